"""Where the probe's five points lie, and the sums of their values that give noise and slopes."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import absolute, afresh, combine, stop_gradient
from ...core.sequences import evenly_spread
from ..lines import Extent, Lines
from ..weights import fitted, residuals, summable

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

POINTS = 5
# In float64 the points are at multiples of this share of x.
FINE_UNIT = 2.0**-46
# The last bit of a float32.
FLOAT32_BIT = 2.0**-23
# The scatter of a fit with one degree of freedom fewer must be this much smaller to be preferred.
FEWER_FREEDOMS = 4
# A fit without x must be this much better to show that f(x) stands apart, as it does at a jump.
_WITHOUT_X = 300


class Spacing(NamedTuple):
    # The places are whole multiples of a unit, which is this share of x's size.
    unit: Float[np.ndarray, ""]
    places: Float[np.ndarray, " 5"]
    # From the rises to: three residuals, two stricter ones, two without x, two slopes, and the
    # fit's rise at x itself.
    weights: Float[np.ndarray, "10 5"]
    spans: Float[np.ndarray, " 2"]
    gains: Float[np.ndarray, " 2"]

    @classmethod
    def of(
        cls,
        unit: float,
        places: np.ndarray,
        strict: np.ndarray,
        slopes: np.ndarray,
        spans: np.ndarray,
    ) -> Spacing:
        scatters = summable(residuals(places, 2)), FEWER_FREEDOMS * summable(strict)
        apart = np.pad(_WITHOUT_X * summable(residuals(places[1:], 2)), ((0, 0), (1, 0)))
        weights = np.vstack([*scatters, apart, slopes, fitted(places, 2)[0]])[:, 1:]
        return cls(np.array(unit), places[1:], weights, spans, np.abs(weights[7:9]).sum(1))


def _two_scales() -> Spacing:
    """For float64: three points so near that no ripple passes for noise, and two at 1e-7."""
    places = np.array([0.0, 67, 173, 293, 7_000_003, 16_900_001])
    _, far, bend = fitted(places, 2)
    line = fitted(places[:4], 1)[1]
    near = np.pad(line, (0, 2)) - line @ places[:4] ** 2 * bend
    strict = np.pad(residuals(places[:4], 1), ((0, 0), (0, 2)))
    return Spacing.of(FINE_UNIT, places, strict, np.stack([near, far]), places[[3, 5]])


def _one_scale(unit: float, *multiples: float) -> Spacing:
    places = np.array([0.0, *multiples])
    slopes = np.stack([fitted(places, 3)[1], fitted(places, 2)[1]])
    return Spacing.of(unit, places, residuals(places, 3), slopes, places[[5, 5]])


def _aside(*multiples: float) -> Spacing:
    """A group of points some way from x, whose sums leave x out. It keeps the unit in use."""
    places = np.array(multiples, float)
    strict = np.pad(residuals(places, 2), ((0, 0), (1, 0))) / FEWER_FREEDOMS
    slopes = np.pad(fitted(places, 1)[[1, 1]], ((0, 0), (1, 0)))
    return Spacing.of(FLOAT32_BIT, np.append(0, places), strict, slopes, places[[4, 4]])


# Shorter formats have one scale. It is uneven, so that rounding errors do not repeat along it.
TWO_SCALES, ONE_SCALE = _two_scales(), _one_scale(3e-6, 2, 5, 9, 14, 19)
CLOSE = _one_scale(1e-6, 1, 3, 4, 7, 9)
CLOSEST = _one_scale(FLOAT32_BIT, 1, 2, 3, 4, 6)
ASIDE = _aside(31, 32, 34, 35, 37)
# These reach as far as a tracker's steps do.
WIDE = ONE_SCALE._replace(unit=10 * ONE_SCALE.unit)


@functools.lru_cache(maxsize=8)
def _irregular(p: int) -> tuple[Float[AnyArray, " p"], Float[AnyArray, " p"]]:
    """Sizes and signs with no pattern, so that the directions' slopes seldom cancel."""
    sizes = 0.5 + evenly_spread(np.arange(1, p + 1)) / 2
    return sizes, np.sign(0.8 - sizes)


def unit_step(
    lines: Lines, extent: Extent, share: AnyArray | float, span: AnyArray | float
) -> AnyArray:
    """Weights on the directions for a step of about `share` of x, with room for `span` of them."""
    xp, p = lines.xp, lines.directions.p
    uneven, signs = afresh(_irregular(p), xp)
    sizes = xp.maximum(extent.scale * share, 2 * extent.resolution) * uneven
    # Off the axes, a mean of points within the limits is what is sure to be within them.
    span = span * (2 if lines.on_axes else p)
    sizes = xp.minimum(sizes, extent.room / span)
    if lines.limits is not None:
        signs = xp.where(extent.near_room > span * sizes, signs, extent.open_side)
    return lines.representable(signs * sizes) if lines.on_axes else signs * sizes


def sums_of(
    lines: Lines, spacing: Spacing, unit: Float[AnyArray, " p"], wanted: Bool[AnyArray, ""]
) -> tuple[Float[AnyArray, "10 m"], Float[AnyArray, "5 m"]]:
    """The sums that the spacing's weights give, and the values."""
    xp, centre = lines.xp, stop_gradient(lines.value)
    places, line = spacing.places.astype(centre.dtype), lines.directions.combine(unit[None])
    values = stop_gradient(
        lines.evaluate(
            lambda t: lines.moved(t[:, None] * line), [places], xp.broadcast_to(wanted, (POINTS,))
        )
    )
    # The chord goes first, or the weights' own rounding would pass for noise.
    chord = (values[-1] - centre) / places[-1]
    found = combine(spacing.weights, values - centre - places[:, None] * chord)
    return found + np.isin(np.arange(10), (7, 8))[:, None] * chord, values


def scatter_of(sums: Float[AnyArray, "10 m"]) -> Float[AnyArray, " m"]:
    return combine(np.repeat(np.eye(3), [3, 2, 2], 1), absolute(sums[:7])).min(0)
