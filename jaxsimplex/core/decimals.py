"""The last decimal of points that were read from text, which can make a plane look thick.

Only NumPy's float64 is read. That is how such points arrive, and under a trace reading them would
take several times as long as fitting them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from .typing import AnyArray

# float64 holds a number of this many digits to within this share of the last.
_DIGITS, _SLACK = 12, 1e-3
# Exact points may have few decimals too. So a coordinate counts as rounded only if it spans so many
# of its last digit, for each variable, that a simplex is seldom flat by chance. Each further point
# makes that rarer.
_STEPS_OF_SIMPLEX, _FEWEST_STEPS = 3000, 30


def _least_unit(sizes: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return 10 ** (np.floor(np.log10(np.where(sizes > 1e-200, sizes, 1))) + 1 - _DIGITS)


def _common_step(counts: Float[np.ndarray, "sets m n"]) -> Float[np.ndarray, "sets 1"]:
    """The decimal step of which all a set's counts are multiples, or 0 if they are not whole."""
    whole = np.round(counts)
    step = np.gcd(np.gcd.reduce(whole.astype(np.int64), (1, 2)), 10**_DIGITS)
    return (step * (abs(counts - whole) < _SLACK).all((1, 2)))[:, None]


def printing_error(
    points: Float[AnyArray, "*#batch m n"], present: Bool[np.ndarray, "*#batch m"] | bool = True
) -> Float[np.ndarray, "*batch n"] | None:
    """Half of each coordinate's last digit, or 0. Whole numbers count as exact."""
    if not isinstance(points, np.ndarray) or points.dtype != np.float64:
        return None
    *batch, m, n = shape = np.broadcast_shapes(points.shape, (*np.shape(present), 1))
    x = np.broadcast_to(points, shape).reshape(-1, m, n)
    used = np.broadcast_to(present, shape[:-1]).reshape(-1, m, 1)
    # One number rules out nearly every set that was not printed.
    last = np.where(used[:, -1:] & np.isfinite(x[:, -1:, -1:]), x[:, -1:, -1:], 0)
    sets = np.flatnonzero(_common_step(last / _least_unit(abs(last))))
    used = used[sets] & np.isfinite(x[sets]).all(2, keepdims=True)
    own = np.where(used, x[sets], 0)

    # A format prints either the same decimals of every number, or as many digits of each.
    sizes = abs(own).max(1)
    unit = _least_unit(sizes.max(1, keepdims=True))
    digit = np.maximum(
        unit * _common_step(own / unit[..., None]),
        _least_unit(sizes) * _common_step(own / _least_unit(abs(own))),
    )
    extent = own.max(1, where=used, initial=-np.inf) - own.min(1, where=used, initial=np.inf)
    steps = np.maximum(_STEPS_OF_SIMPLEX * 0.1 ** (used.sum(1) - n - 1).clip(0), _FEWEST_STEPS)
    rounded = (extent >= n * steps * digit) & (own != own.round()).any(1)
    found = np.zeros((len(x), n))
    found[sets] = np.where(rounded, digit / 2, 0)
    return found.reshape(*batch, n)
