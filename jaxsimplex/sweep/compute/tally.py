"""A cell's statistics as whole counts, which add up the same in any order and in fixed memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Int

MEASURES = ("error", "gradient_norm", "bound", "paper_bound", "minimal_diameter")
_QUANTILES = {"q10": 0.1, "median": 0.5, "q90": 0.9, "q99": 0.99, "max": 1.0}
_COUNTS = (
    "flagged",
    "bound_exceeded",
    "paper_bound_exceeded",
    "bound_finite",
    "paper_bound_finite",
)
# Bins half a percent either side of their middles, from 2**-400 to 2**400, with 0 and inf outside.
_PER_OCTAVE = 64
_MIDDLE = 400 * _PER_OCTAVE
_BINS = 2 * _MIDDLE + 1
STATISTICS = (
    *(f"error_{name}" for name in _QUANTILES),
    *(f"{m}_median" for m in MEASURES[1:]),
    *_COUNTS,
)


def no_counts() -> Int[np.ndarray, " counts"]:
    return np.zeros(_BINS * len(MEASURES) + len(_COUNTS), np.int64)


def tally(
    counts: Int[np.ndarray, " counts"],
    results: Float[np.ndarray, "sets 6"],
    truth_error: Float[np.ndarray, " sets"] | float = 0.0,
) -> None:
    """Add some sets to the counts, in place, since there are far more bins than sets in a chunk.

    `results` has a column for each measure and one for the status. NaN counts as inf.
    No error counts as smaller than `truth_error`, and no bound as exceeded by less.
    """
    sizes = np.fmin(results.T[:-1], np.inf, order="C")
    error = np.where(np.isfinite(truth_error), sizes[0] - np.nan_to_num(truth_error), 0)
    sizes[0] = np.maximum(sizes[0], truth_error)
    with np.errstate(divide="ignore"):
        bins = np.clip(np.rint(np.log2(sizes) * _PER_OCTAVE) + _MIDDLE, 0, _BINS - 1).astype(int)
    np.add.at(counts, (bins + _BINS * np.arange(len(MEASURES))[:, None]).ravel(), 1)
    _, _, bound, paper, _ = sizes
    events = results[:, -1] != 0, error > bound, error > paper, bound < np.inf, paper < np.inf
    counts[-len(_COUNTS) :] += list(map(np.count_nonzero, events))


def _quantile(cumulative: Int[np.ndarray, " bins"], share: float) -> float:
    place = int(np.searchsorted(cumulative, share * cumulative[-1]))
    if place in (0, _BINS - 1):
        return np.inf if place else 0.0
    return float(f"{2 ** ((place - _MIDDLE) / _PER_OCTAVE):.4g}")


def statistics(counts: Int[np.ndarray, " counts"]) -> dict[str, float]:
    """Quantiles, and each kind of event as a share of the sets."""
    error, *others = np.cumsum(counts[: -len(_COUNTS)].reshape(len(MEASURES), _BINS), axis=1)
    found = [_quantile(error, share) for share in _QUANTILES.values()]
    found += [_quantile(cumulative, 0.5) for cumulative in others]
    found += (counts[-len(_COUNTS) :] / error[-1]).tolist()
    return dict(zip(STATISTICS, found, strict=True))
