"""Measuring noise from a few close points on one line, after Moré and Wild's ECnoise.

The line mixes all the directions, and its points lie on one side of x, so that neither a limit nor
a kink at x is in the way. Its slope also checks, at a fine scale, what longer steps find.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import (
    absolute,
    afresh,
    lowest_bit,
    namespace,
    possibly,
    reduce_each,
    select,
    some,
    stop_gradient,
)
from ..lines import Extent, Lines
from ..search.extrapolate import Extrapolation
from .model import ROUNDING, Noise, Stated
from .spacings import (
    FEWER_FREEDOMS,
    FLOAT32_BIT,
    ONE_SCALE,
    POINTS,
    TWO_SCALES,
    Spacing,
    scatter_of,
    sums_of,
    unit_step,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

# How far a slope may be from the probe's, in standard deviations, before it is contradicted.
_CONTRADICTING = 10
# From a scatter with three degrees of freedom to an error that a value seldom exceeds.
_SEEN_TO_MOST = 10
# The last bit of a number that is too short to tell anything by.
_SHORT_BIT = 2.0**-16


class Probe(NamedTuple):
    """The measurements from the close points. If they were not evaluated, the numbers are NaN."""

    # The unit step, as weights on the directions.
    unit: Float[AnyArray, "p *batch"]
    # The two farthest values. Their places are irregular, so their digits are informative.
    values: Float[AnyArray, "2 m *batch"]
    # The noise's standard deviation, and what rounding x alone would make it.
    scatter: Float[AnyArray, "m *batch"]
    input_rounding: Float[AnyArray, "m *batch"]
    # What to add to f(x) to take out most of its own noise.
    correction: Float[AnyArray, "m *batch"]
    # The near and the far slope, the units that each spans, and its error for a deviation of 1.
    slopes: Float[AnyArray, "2 m *batch"]
    spans: Float[AnyArray, "2 *batch"]
    gains: Float[AnyArray, "2 *batch"]
    # Whether the values seem to have fewer digits than their dtype.
    coarse: Bool[AnyArray, "m *batch"]
    evaluations: Int[AnyArray, "*batch"]
    # Whether only closer points could follow a wave. None if they could not be tried.
    wavy: Bool[AnyArray, "m *batch"] | None = None
    # Whether even the closest scatter by far more than rounding, which no jumps would do.
    noisy: Bool[AnyArray, "m *batch"] | None = None

    def contradiction(
        self, found: Extrapolation, margin: AnyArray | float, deviation: Float[AnyArray, "m *batch"]
    ) -> Float[AnyArray, "m *batch"]:
        """By how much the lines' slopes miss the probe's, or 0 if errors and noise explain it."""
        xp, unit, spans = namespace(deviation), self.unit[:, None], self.spans[:, None]
        slope, step = stop_gradient(found.slope), found.step
        length = absolute(unit)
        terms = [unit * slope, length * found.slope_error]
        # The probe has its own truncation, which matters where a step is not much longer than it.
        steepest = absolute(slope) + absolute(stop_gradient(found.curvature)) * step
        terms.append(steepest * length * (unit / step) ** 2)
        if possibly(unmoved := unit == 0):
            terms = [xp.where(unmoved, 0, term) for term in terms]
        along, allowed, truncation = reduce_each("sum", *terms)
        # The near slope was corrected by a bend that the far points gave.
        borrowed = FEWER_FREEDOMS * spans[:1] / spans[1:] * absolute(xp.diff(self.slopes, axis=0))
        gap = absolute(along - self.slopes) - truncation * spans**2 - (margin * allowed + borrowed)
        noise = _CONTRADICTING * self.gains[:, None] * (deviation + self.input_rounding)
        gap = xp.where(gap > noise, gap, 0)
        return xp.maximum(gap[0], gap[1])


class Prober(NamedTuple):
    lines: Lines
    extent: Extent
    # The values' eps.
    precision: Float[AnyArray, " m"]
    wanted: Bool[AnyArray, ""]
    # Whether float32 arithmetic seems to lie behind float64 values.
    hidden: Bool[AnyArray, ""]
    # The points to try first.
    spacing: Spacing
    unit: Float[AnyArray, " p"]

    @classmethod
    def of(
        cls,
        lines: Lines,
        extent: Extent,
        precision: Float[AnyArray, " m"],
        moving: Bool[AnyArray, " p"],
        if_short: Spacing = ONE_SCALE,
    ) -> Prober:
        """Along the lines that are `moving`. `if_short` is for formats shorter than float64."""
        xp, spacing = lines.xp, afresh(if_short, lines.xp)
        hidden: Bool[AnyArray, ""] = xp.zeros((), bool)
        if lines.is_float64:
            # A value of 17 to 24 bits was very likely computed in float32.
            least = lowest_bit(stop_gradient(lines.value)).min()
            hidden = (least >= FLOAT32_BIT) & (least <= _SHORT_BIT)
            spacing = select(~hidden, afresh(TWO_SCALES, xp), spacing)
        span = spacing.places.astype(lines.x.dtype)[-1]
        unit = stop_gradient(unit_step(lines, extent, spacing.unit, span) * moving)
        return cls(lines, extent, precision, some(moving), hidden, spacing, unit)

    def first(self) -> Probe:
        return self.once(self.spacing, self.unit)

    def once(self, spacing: Spacing, unit: Float[AnyArray, " p"]) -> Probe:
        xp, centre, hidden = self.lines.xp, stop_gradient(self.lines.value), self.hidden
        found, values = sums_of(self.lines, spacing, unit, self.wanted)
        scatter, near_slope, nearest = scatter_of(found), found[7], values[0]
        if possibly(hidden):
            # If float32 was a wrong guess, the points were too far apart to measure noise.
            scatter = xp.where(hidden & (lowest_bit(values) < FLOAT32_BIT).any(0), np.nan, scatter)
        rounding = ROUNDING / spacing.unit * self.precision * absolute(near_slope)
        # Values that failed refute no rounding.
        coarse = hidden | (nearest == centre) | (values[1] == nearest) | xp.isnan(near_slope)
        spans, gains = spacing.spans.astype(centre.dtype), spacing.gains.astype(centre.dtype)
        noise, calls = (scatter, rounding, found[9]), (POINTS * self.wanted).astype(np.int32)
        return Probe(unit, values[-2:], *noise, found[7:9], spans, gains, coarse, calls)


def with_noise_seen(lines: Lines, stated: Stated) -> Stated:
    """With an absolute error that covers the close points' scatter, where rounding does not."""
    xp, extent = lines.xp, lines.extent()
    found = Prober.of(lines, extent, stated.eps, lines.usable & ~extent.cramped).first()
    seen = found.scatter > FEWER_FREEDOMS * (
        Noise.of(stated, lines.value).at(lines.value) + found.input_rounding
    )
    most = xp.where(seen, _SEEN_TO_MOST * found.scatter, 0).max()
    return stated._replace(absolute=xp.maximum(stated.absolute, most))


def scatter_within(
    lines: Lines, extent: Extent, span: Float[AnyArray, " p"], wanted: Bool[AnyArray, ""]
) -> Float[AnyArray, " m"]:
    """The noise's deviation, from points that go up to `span` along each line."""
    spacing, last = afresh(ONE_SCALE, lines.xp), ONE_SCALE.places[-1].item()
    unit = stop_gradient(unit_step(lines, extent, span / (last * extent.scale), last) * (span > 0))
    return scatter_of(sums_of(lines, spacing, unit, wanted)[0])
