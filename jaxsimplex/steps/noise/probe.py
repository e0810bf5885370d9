"""Measuring noise from a few close points on one line, after Moré and Wild's ECnoise.

The line mixes all the directions, and its points lie on one side of x, so that neither a limit nor
a kink at x is in the way. Its slope also checks, at a fine scale, what longer steps find.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ...core.backend import (
    absolute,
    afresh,
    combine,
    lowest_bit,
    namespace,
    possibly,
    reduce_each,
    repeat,
    select,
    some,
    stop_gradient,
)
from ...core.sequences import evenly_spread
from ..lines import Extent, Lines
from ..search.extrapolate import Extrapolation
from ..weights import fitted, residuals, summable
from .model import ROUNDING, Noise, Stated

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

POINTS = 5
# In float64 the points are at multiples of this share of x.
FINE_UNIT = 2.0**-46
# How far a slope may be from the probe's, in standard deviations, before it is contradicted.
_CONTRADICTING = 10
# The scatter of a fit with one degree of freedom fewer must be this much smaller to be preferred.
_FEWER_FREEDOMS = 4
# A fit without x must be this much better to show that f(x) stands apart, as it does at a jump.
_WITHOUT_X = 300
# From a scatter with three degrees of freedom to an error that a value seldom exceeds.
_SEEN_TO_MOST = 10
# The last bit of a float32, and of a number too short to tell anything by.
_FLOAT32_BIT, _SHORT_BIT = 2.0**-23, 2.0**-16
# A scatter above this share of the value may be a wave that is shorter than the probe. It is one if
# the closest points that there are scatter this many times less.
_SWAMPING, _FINER = 0.02, 30


class _Pattern(NamedTuple):
    # The places are whole multiples of a unit, which is this share of x's size.
    unit: Float[np.ndarray, ""]
    places: Float[np.ndarray, " 5"]
    # From the rises to: three residuals, two stricter ones, two without x, and two slopes.
    weights: Float[np.ndarray, "9 5"]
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
    ) -> _Pattern:
        scatters = summable(residuals(places, 2)), _FEWER_FREEDOMS * summable(strict)
        apart = np.pad(_WITHOUT_X * summable(residuals(places[1:], 2)), ((0, 0), (1, 0)))
        weights = np.vstack([*scatters, apart, slopes])[:, 1:]
        return cls(np.array(unit), places[1:], weights, spans, np.abs(weights[7:]).sum(1))


def _two_scales() -> _Pattern:
    """For float64: three points so near that no ripple passes for noise, and two at 1e-7."""
    places = np.array([0.0, 67, 173, 293, 7_000_003, 16_900_001])
    _, far, bend = fitted(places, 2)
    line = fitted(places[:4], 1)[1]
    near = np.pad(line, (0, 2)) - line @ places[:4] ** 2 * bend
    strict = np.pad(residuals(places[:4], 1), ((0, 0), (0, 2)))
    return _Pattern.of(FINE_UNIT, places, strict, np.stack([near, far]), places[[3, 5]])


def _one_scale() -> _Pattern:
    """For shorter formats. Uneven, so that rounding errors do not repeat from one to the next."""
    places = np.array([0.0, 2, 5, 9, 14, 19])
    slopes = np.stack([fitted(places, 3)[1], fitted(places, 2)[1]])
    return _Pattern.of(3e-6, places, residuals(places, 3), slopes, places[[5, 5]])


_TWO_SCALES, _ONE_SCALE = _two_scales(), _one_scale()


@functools.lru_cache(maxsize=8)
def _irregular(p: int) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """Sizes and signs with no pattern, so that the directions' slopes seldom cancel."""
    sizes = 0.5 + evenly_spread(np.arange(1, p + 1)) / 2
    return sizes, np.sign(0.8 - sizes)


class Probe(NamedTuple):
    """The measurements from the close points. If they were not evaluated, the numbers are NaN."""

    # The unit step, as weights on the directions.
    unit: Float[AnyArray, "p *batch"]
    # The two farthest values. Their places are irregular, so their digits are informative.
    values: Float[AnyArray, "2 m *batch"]
    # The noise's standard deviation, and what rounding x alone would make it.
    scatter: Float[AnyArray, "m *batch"]
    input_rounding: Float[AnyArray, "m *batch"]
    # The near and the far slope, the units that each spans, and its error for a deviation of 1.
    slopes: Float[AnyArray, "2 m *batch"]
    spans: Float[AnyArray, "2 *batch"]
    gains: Float[AnyArray, "2 *batch"]
    # Whether the values seem to have fewer digits than their dtype.
    coarse: Bool[AnyArray, "m *batch"]
    evaluations: Int[AnyArray, "*batch"]

    def contradiction(
        self, found: Extrapolation, margin: AnyArray | float, deviation: Float[AnyArray, "m *batch"]
    ) -> Float[AnyArray, "m *batch"]:
        """By how much the lines' slopes miss the probe's, or 0 if errors and noise explain it."""
        xp, unit, spans = namespace(deviation), self.unit[:, None], self.spans[:, None]
        slope, step = stop_gradient(found.slope), found.step
        terms = [unit * slope, absolute(unit) * found.slope_error]
        # The probe has its own truncation, which matters where a step is not much longer than it.
        terms.append(
            (absolute(slope) + absolute(stop_gradient(found.curvature)) * step) * (unit / step) ** 2
        )
        if possibly(unit == 0):
            terms = [xp.where(unit == 0, 0, term) for term in terms]
        along, allowed, truncation = reduce_each("sum", *terms)
        # The near slope was corrected by a bend that the far points gave.
        borrowed = _FEWER_FREEDOMS * spans[0] / spans[1] * absolute(self.slopes[1] - self.slopes[0])
        gap = absolute(along - self.slopes) - truncation * spans**2 - (margin * allowed + borrowed)
        noise = _CONTRADICTING * self.gains[:, None] * (deviation + self.input_rounding)
        gap = xp.where(gap > noise, gap, 0)
        return xp.maximum(gap[0], gap[1])


def _unit_step(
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


def measure(
    lines: Lines,
    extent: Extent,
    precision: Float[AnyArray, " m"],
    moving: Bool[AnyArray, " p"],
    may_repeat: bool,
) -> Probe:
    """Evaluate the close points along the lines that are `moving`. `precision` is the values' eps.

    They are evaluated once more, on the other side of x, if one of them fails. In a short format
    that is also done, as close to x as can be, if their scatter is much of the value.
    """
    xp, pattern = lines.xp, afresh(_ONE_SCALE, lines.xp)
    hidden: Bool[AnyArray, ""] = xp.zeros((), bool)
    if lines.is_float64:
        # A value of 17 to 24 bits was very likely computed in float32.
        least = lowest_bit(stop_gradient(lines.value)).min()
        hidden = (least >= _FLOAT32_BIT) & (least <= _SHORT_BIT)
        pattern = select(~hidden, afresh(_TWO_SCALES, xp), pattern)
    places = pattern.places.astype(lines.x.dtype)
    unit = stop_gradient(_unit_step(lines, extent, pattern.unit, places[-1]) * moving)

    def measured(unit: Float[AnyArray, " p"]) -> Probe:
        return _probed(lines, pattern, unit, precision, some(moving), hidden)

    def swamped(found: Probe) -> Bool[AnyArray, ""]:
        sizes = xp.maximum(absolute(found.values).max(0), absolute(lines.value))
        return (found.scatter > _SWAMPING * sizes).any() & (not lines.is_float64)

    def failed(found: Probe) -> Bool[AnyArray, ""] | bool:
        return lines.evaluate.skips and (found.evaluations > 0) & ~some(xp.isfinite(found.slopes))

    def once_more(last: Probe) -> Probe:
        closest = xp.copysign(xp.minimum(2 * extent.resolution, absolute(unit)), unit)
        other_side = -unit if lines.limits is None else unit / 2
        found = measured(xp.where(swamped(last), closest, xp.where(failed(last), other_side, unit)))
        noise = swamped(last) & ~(_FINER * found.scatter < last.scatter).any()
        return select(noise, last, found)._replace(evaluations=last.evaluations + found.evaluations)

    if not may_repeat or (lines.is_float64 and not lines.evaluate.skips):
        return measured(unit)
    # A trace makes the first measurement in the loop too, so that its program holds only one.
    first = measured(unit) if xp is np else _unmeasured(jax.eval_shape(measured, unit))
    return repeat(
        lambda now: (
            moving.any()
            & (
                (now.evaluations == 0)
                | ((now.evaluations == POINTS) & (failed(now) | swamped(now)))
            )
        ),
        once_more,
        first,
    )


def _unmeasured(like: Probe) -> Probe:
    return jax.tree.map(jax.numpy.zeros_like, like)


def with_noise_seen(lines: Lines, stated: Stated) -> Stated:
    """With an absolute error that covers the close points' scatter, where rounding does not."""
    xp, extent = lines.xp, lines.extent()
    found = measure(lines, extent, stated.eps, lines.usable & ~extent.cramped, False)
    seen = found.scatter > _FEWER_FREEDOMS * (
        Noise.of(stated, lines.value).at(lines.value) + found.input_rounding
    )
    most = xp.where(seen, _SEEN_TO_MOST * found.scatter, 0).max()
    return stated._replace(absolute=xp.maximum(stated.absolute, most))


def scatter_within(
    lines: Lines, extent: Extent, span: Float[AnyArray, " p"], wanted: Bool[AnyArray, ""]
) -> Float[AnyArray, " m"]:
    """The noise's deviation, from points that go up to `span` along each line."""
    pattern, last = afresh(_ONE_SCALE, lines.xp), _ONE_SCALE.places[-1].item()
    unit = stop_gradient(_unit_step(lines, extent, span / (last * extent.scale), last) * (span > 0))
    return _scatter(_sums(lines, pattern, unit, wanted)[0])


def _sums(
    lines: Lines, pattern: _Pattern, unit: Float[AnyArray, " p"], wanted: Bool[AnyArray, ""]
) -> tuple[Float[AnyArray, "9 m"], Float[AnyArray, "5 m"]]:
    """The sums that the pattern's weights give, and the values."""
    xp, centre = lines.xp, stop_gradient(lines.value)
    places, line = pattern.places.astype(centre.dtype), lines.directions.combine(unit[None])
    values = stop_gradient(
        lines.evaluate(
            lambda t: lines.moved(t[:, None] * line), [places], xp.broadcast_to(wanted, (POINTS,))
        )
    )
    # The chord goes first, or the weights' own rounding would pass for noise.
    chord = (values[-1] - centre) / places[-1]
    found = combine(pattern.weights, values - centre - places[:, None] * chord)
    return found + (np.arange(9) >= 7)[:, None] * chord, values


def _scatter(sums: Float[AnyArray, "9 m"]) -> Float[AnyArray, " m"]:
    return combine(np.repeat(np.eye(3), [3, 2, 2], 1), absolute(sums[:7])).min(0)


def _probed(
    lines: Lines,
    pattern: _Pattern,
    unit: Float[AnyArray, " p"],
    precision: Float[AnyArray, " m"],
    wanted: Bool[AnyArray, ""],
    hidden: Bool[AnyArray, ""],
) -> Probe:
    """`hidden` says that the pattern was chosen for float32 arithmetic behind float64 values."""
    xp, centre, (found, values) = (
        lines.xp,
        stop_gradient(lines.value),
        _sums(lines, pattern, unit, wanted),
    )
    scatter, slopes = _scatter(found), found[7:]
    if possibly(hidden):
        # If float32 was a wrong guess, the points were too far apart to measure noise.
        scatter = xp.where(hidden & (lowest_bit(values) < _FLOAT32_BIT).any(0), np.nan, scatter)
    rounding = ROUNDING / pattern.unit * precision * absolute(slopes[0])
    # Values that failed refute no rounding.
    coarse = hidden | (values[0] == centre) | (values[1] == values[0]) | xp.isnan(slopes[0])
    spans, gains = pattern.spans.astype(centre.dtype), pattern.gains.astype(centre.dtype)
    calls = (POINTS * wanted).astype(np.int32)
    return Probe(unit, values[-2:], scatter, rounding, slopes, spans, gains, coarse, calls)
