"""Measuring noise from a few close points on one line, after Moré and Wild's ECnoise.

The points lie on one side of x, so that neither a limit nor a kink at x is in the way. Their slope
also serves as a check, at a fine scale, on what longer steps find.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.backend import contract, frozen, length, namespace, repeat
from .directions import is_coordinate
from .lines import Extent, Lines
from .noise import Noise

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# Uneven, so that rounding errors do not fall into step with the points.
_PLACES = np.array([0.0, 2, 5, 9, 14, 19, 23])
# Where x has the digits for it, fractions of this many parts keep a staircase from aliasing.
_PARTS = 256
_FINE_PLACES = _PLACES + np.array([0, 37, -71, 101, -19, 83, 0]) / _PARTS
POINTS = len(_PLACES) - 1
SPAN = float(_PLACES[-1])
MOST_TRIES = 4
# As a share of x's size: for float64 throughout, and otherwise.
_FINE_SPACING = 3e-7
_COARSE_SPACING = 5e-6


class Probe(NamedTuple):
    """For each output: the line, as weights on the directions, and what was seen along it."""

    weights: Float[Array, "p m"]
    scatter: Float[Array, " m"]
    slope: Float[Array, " m"]
    # What the choice of fit changes in the slope.
    doubt: Float[Array, " m"]
    # The quadratic term over the whole line.
    bend: Float[Array, " m"]
    # The scatter with x itself left out, which a jump at x does not raise.
    smooth_scatter: Float[Array, " m"]
    flat: Bool[Array, " m"]

    def slope_error(self, deviation: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.doubt + deviation * float(np.abs(_fit(_PLACES, 3)[0][1]).sum() / SPAN)


def _fit(places: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices for a polynomial fit's coefficients, and its residual per degree of freedom."""
    powers = np.vander(places / SPAN, degree + 1, increasing=True)
    complement = np.linalg.qr(powers, mode="complete")[0][:, degree + 1 :]
    return np.linalg.pinv(powers), complement.T / np.sqrt(complement.shape[1])


def _read(places: np.ndarray, weights: Float[Array, " p"], rises: Float[Array, "7 m"]) -> Probe:
    xp = namespace(rises)
    sound = xp.all(xp.isfinite(rises), axis=0)
    rises = xp.where(sound, rises, 0)
    # The chord goes first, or the fits' own rounding would pass for noise.
    chord = rises[-1] / SPAN
    rest = rises - places[:, None] * chord

    def apply(matrix: np.ndarray) -> Any:
        return contract("ik,km->im", xp.asarray(matrix, rest.dtype), rest[-matrix.shape[1] :])

    # A higher degree has fewer degrees of freedom, so it must win by a margin.
    scatter = length(apply(_fit(places, 2)[1]))
    for degree, margin in ((3, 3), (4, 20)):
        scatter = xp.minimum(scatter, margin * length(apply(_fit(places, degree)[1])))
    quadratic, cubic = apply(_fit(places, 2)[0]), apply(_fit(places, 3)[0])
    return Probe(
        weights[:, None] + xp.zeros_like(chord),
        xp.where(sound, scatter, np.inf),
        chord + cubic[1] / SPAN,
        xp.where(sound, xp.abs(cubic[1] - quadratic[1]) / SPAN, np.inf),
        xp.abs(quadratic[2]),
        length(apply(_fit(places[1:], 2)[1])),
        sound & xp.all(rises[1:] == rises[1], axis=0),
    )


def _weights(
    lines: Lines, extent: Extent, spacing: Float[Array, ""], parts: int
) -> Float[Array, " p"]:
    xp, p = lines.xp, lines.family.p
    uneven = 0.5 + (np.arange(1, p + 1) * 0.6180339887498949) % 1 / 2
    sizes = xp.maximum(extent.scale * spacing, 2 * parts * extent.resolution) * uneven
    on_axes = is_coordinate(lines.family)
    # Off the axes, a mean of points within the limits is what is sure to be within them.
    sizes = xp.minimum(sizes, extent.room / (2 * SPAN if on_axes else SPAN * p))
    signs = xp.where(
        xp.minimum(extent.ahead, extent.behind) > SPAN * p * sizes,
        np.sign(0.8 - uneven),
        extent.open_side,
    )
    return parts * lines.representable(signs * sizes / parts) if on_axes else signs * sizes


class _State(NamedTuple):
    best: Probe
    noise: Noise
    spacing: Float[Array, ""]
    going: Bool[Array, ""]
    tries: Int[Array, ""]


def _better(old: Probe, new: Probe, shrink: Any, deviation: Any) -> Bool[Array, " m"]:
    """Whether a narrower probe shows that the old one took the function's shape for noise.

    Between the steps of a staircase a probe is quiet too, but it has neither the old slope nor
    the curvature that would explain the old scatter.
    """
    xp = namespace(old.scatter)
    agrees = xp.abs(new.slope / shrink - old.slope) < 3 * old.slope_error(deviation)
    curved = new.bend > 0.1 * old.scatter * shrink**2
    return (
        ~new.flat & (new.scatter < old.scatter / 10) & (agrees | curved | (old.scatter == np.inf))
    )


def probe(
    lines: Lines, extent: Extent, noise: Noise, eps: float, tries: int
) -> tuple[Probe, Noise, Any]:
    """The probe that stood, the noise with what it showed, and the calls that it took."""
    xp, centre = lines.xp, frozen(lines.value)
    live = xp.isfinite(centre)
    fine = set(lines.layout.dtypes) == {np.dtype("float64")}
    places, parts = (_FINE_PLACES, _PARTS) if fine else (_PLACES, 1)
    first = _FINE_SPACING if fine and eps < 1e-15 else _COARSE_SPACING
    beyond = xp.asarray(places[1:], centre.dtype)

    def advance(state: _State) -> _State:
        weights = _weights(lines, extent, state.spacing, parts)
        line = lines.family.combine(weights[None])
        wanted = xp.full(POINTS, state.going)
        values = frozen(lines.evaluate(lambda i: lines.moved(beyond[i, None] * line), wanted))
        noise = state.noise.seeing(values, centre, eps)
        old, new = (
            state.best,
            _read(places, weights, xp.concatenate([centre[None], values]) - centre),
        )

        shrink = length(new.weights) / length(old.weights)
        deviation = xp.maximum(old.scatter, noise.at(centre))
        taken = (state.tries == 0) | (old.flat & (shrink > 1) & (new.scatter < np.inf))
        taken |= (shrink < 1) & _better(old, new, shrink, deviation)
        best = jax.tree.map(lambda a, b: xp.where(taken, a, b), new, old)

        # Rounding x itself moves f by eps·Σ|xᵢ·∂ᵢf|.
        rounding = noise.precision * xp.abs(best.slope) / state.spacing
        expected = noise.at(xp.abs(centre) + SPAN * xp.abs(best.slope)) + rounding
        wild = best.scatter > 1e-4 * xp.abs(centre) + 30 * noise.at(centre)
        narrow = xp.any(live & ~new.flat & xp.where(taken, best.scatter > 300 * expected, wild))
        narrow &= xp.any(extent.scale * state.spacing > 30 * parts * extent.resolution)
        narrow &= state.spacing <= first
        widen = xp.all(~live | best.flat) & xp.any(live & ~noise.quantised) & (state.tries < 2)
        spacing = state.spacing * xp.where(widen, 100, 1e-3)
        going = (narrow | widen) & (state.tries + 1 < tries)
        return _State(best, noise, spacing, going, state.tries + 1)

    blank = _read(
        places, xp.ones_like(extent.scale), xp.full((POINTS + 1, len(centre)), np.nan, centre.dtype)
    )
    going = lines.usable & xp.any(live) & xp.any(extent.room > 0) & (tries > 0)
    start = _State(
        blank._replace(weights=0 * blank.weights),
        noise,
        xp.asarray(first, centre.dtype),
        going,
        xp.asarray(0, np.int32),
    )
    best, noise, _, _, used = repeat(lambda state: state.going, advance, start)
    jump = best.smooth_scatter < 1e-3 * best.scatter
    measured = xp.where(jump, best.smooth_scatter, best.scatter)
    return (
        best,
        noise._replace(measured=xp.where(best.scatter < np.inf, measured, 0)),
        POINTS * used,
    )
