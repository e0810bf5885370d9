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
    contract,
    lowest_bit,
    namespace,
    possibly,
    reduce_each,
    repeat,
    select,
    some,
    stop_gradient,
)
from ..lines import Extent, Lines
from ..search.extrapolate import Extrapolation
from .model import ROUNDING, Noise, Stated
from .spacings import (
    CLOSE,
    CLOSEST,
    FEWER_FREEDOMS,
    FLOAT32_BIT,
    ONE_SCALE,
    POINTS,
    TWO_SCALES,
    WIDE,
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
# A scatter of this many times the rounding may come from jumps, or a wave that is shorter than the
# probe. It does if closer points scatter this many times less.
_FINER = 8
# It is a wave if points bend by this many times their scatter, or if it is this share of the value.
_BENT, _SWAMPING = 30, 0.02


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

    def contradiction(
        self, found: Extrapolation, margin: AnyArray | float, deviation: Float[AnyArray, "m *batch"]
    ) -> Float[AnyArray, "m *batch"]:
        """By how much the lines' slopes miss the probe's, or 0 if errors and noise explain it."""
        xp, unit, spans = namespace(deviation), self.unit[:, None], self.spans[:, None]
        slope, step = stop_gradient(found.slope), found.step
        terms = [unit * slope, absolute(unit) * found.slope_error]
        # The probe has its own truncation, which matters where a step is not much longer than it.
        steepest = absolute(slope) + absolute(stop_gradient(found.curvature)) * step
        terms.append(steepest * absolute(unit) * (unit / step) ** 2)
        if possibly(unit == 0):
            terms = [xp.where(unit == 0, 0, term) for term in terms]
        along, allowed, truncation = reduce_each("sum", *terms)
        # The near slope was corrected by a bend that the far points gave.
        borrowed = FEWER_FREEDOMS * spans[0] / spans[1] * absolute(self.slopes[1] - self.slopes[0])
        gap = absolute(along - self.slopes) - truncation * spans**2 - (margin * allowed + borrowed)
        noise = _CONTRADICTING * self.gains[:, None] * (deviation + self.input_rounding)
        gap = xp.where(gap > noise, gap, 0)
        return xp.maximum(gap[0], gap[1])


def measure(
    lines: Lines,
    extent: Extent,
    precision: Float[AnyArray, " m"],
    moving: Bool[AnyArray, " p"],
    may_repeat: bool,
    wide: bool = False,
) -> Probe:
    """Evaluate the close points along the lines that are `moving`. `precision` is the values' eps.

    They are evaluated once more, on the other side of x, if one of them fails. In a short format
    closer ones are tried while rounding does not explain their scatter. There the first can be
    `wide`, so that their slope has the digits to check one from only two rungs.
    """
    repeats = may_repeat and (lines.evaluate.skips or not lines.is_float64)
    xp, spacing = lines.xp, afresh(WIDE if wide and repeats else ONE_SCALE, lines.xp)
    hidden: Bool[AnyArray, ""] = xp.zeros((), bool)
    if lines.is_float64:
        # A value of 17 to 24 bits was very likely computed in float32.
        least = lowest_bit(stop_gradient(lines.value)).min()
        hidden = (least >= FLOAT32_BIT) & (least <= _SHORT_BIT)
        spacing = select(~hidden, afresh(TWO_SCALES, xp), spacing)
    span = spacing.places.astype(lines.x.dtype)[-1]
    unit = stop_gradient(unit_step(lines, extent, spacing.unit, span) * moving)
    closer = [afresh(x, xp) for x in (ONE_SCALE, CLOSE, CLOSEST)[not wide :]]
    prober = _Prober(lines, extent, precision, some(moving), hidden, (spacing, *closer))
    return prober.repeated(unit) if repeats else prober.once(spacing, unit)


class _Attempts(NamedTuple):
    found: Probe
    # The next points' place among the spacings, their unit, and whether to evaluate them.
    stage: Int[AnyArray, ""]
    unit: Float[AnyArray, " p"]
    due: Bool[AnyArray, ""]


class _Prober(NamedTuple):
    lines: Lines
    extent: Extent
    precision: Float[AnyArray, " m"]
    wanted: Bool[AnyArray, ""]
    # Whether the spacing was chosen for float32 arithmetic behind float64 values.
    hidden: Bool[AnyArray, ""]
    # The first, and ever closer ones.
    spacings: tuple[Spacing, ...]

    def once(self, spacing: Spacing, unit: Float[AnyArray, " p"]) -> Probe:
        xp, centre, hidden = self.lines.xp, stop_gradient(self.lines.value), self.hidden
        found, values = sums_of(self.lines, spacing, unit, self.wanted)
        scatter, slopes, near_slope, first = scatter_of(found), found[7:9], found[7], values[0]
        if possibly(hidden):
            # If float32 was a wrong guess, the points were too far apart to measure noise.
            scatter = xp.where(hidden & (lowest_bit(values) < FLOAT32_BIT).any(0), np.nan, scatter)
        rounding = ROUNDING / spacing.unit * self.precision * absolute(near_slope)
        # Values that failed refute no rounding.
        coarse = hidden | (first == centre) | (values[1] == first) | xp.isnan(near_slope)
        spans, gains = spacing.spans.astype(centre.dtype), spacing.gains.astype(centre.dtype)
        calls = (POINTS * self.wanted).astype(np.int32)
        noise = scatter, rounding, found[9]
        return Probe(unit, values[-2:], *noise, slopes, spans, gains, coarse, calls)

    def repeated(self, unit: Float[AnyArray, " p"]) -> Probe:
        xp, first = self.lines.xp, functools.partial(self.once, self.spacings[0], unit)
        # A trace makes the first measurement in the loop too, so that its program holds only one.
        found = first() if xp is np else jax.tree.map(xp.zeros_like, jax.eval_shape(first))
        found = found._replace(wavy=xp.zeros(self.lines.value.shape, bool))
        start = _Attempts(found, xp.zeros((), np.int32), unit, self.wanted)
        start = self._with_next(start, self.spacings[0], found) if xp is np else start
        return repeat(lambda now: now.due, self._with_one_more, start).found

    def _spacing(self, stage: Int[AnyArray, ""]) -> Spacing:
        """Beyond the last stage it is all zeros."""
        # On a mesh, XLA would gather from all devices for an index or a choice among constants.
        tables = [self.lines.xp.stack(x) for x in zip(*self.spacings, strict=True)]
        chosen = (stage == np.arange(len(self.spacings))).astype(tables[0].dtype)
        return Spacing._make(contract("k,k...->...", chosen, table) for table in tables)

    def _with_one_more(self, now: _Attempts) -> _Attempts:
        spacing = self._spacing(now.stage)
        last, new = now.found, self.once(spacing, now.unit)
        fell = (_FINER * new.scatter < last.scatter) & ~self._is_swamped(new, spacing)
        # The rounding of larger terms also leaves closer points smooth, but straight.
        wave = self._is_bent(new) | self._is_bent(last)
        wave |= last.scatter > _SWAMPING * self._size(last)
        closer = now.stage >= len(self.spacings) - 2
        wavy = closer & fell & wave
        new = new._replace(evaluations=last.evaluations + new.evaluations, wavy=wavy)
        taken, last = ~closer | wavy.any(), last._replace(evaluations=new.evaluations)
        return self._with_next(now._replace(found=select(taken, new, last)), spacing, new)

    def _with_next(self, now: _Attempts, spacing: Spacing, latest: Probe) -> _Attempts:
        lines, xp, size = self.lines, self.lines.xp, absolute(now.unit)
        # Once there is a wave, its steep slope would excuse much scatter as the rounding of x.
        finer = (now.stage > 0) & (latest.scatter > _FINER * self._rounding(self._size(latest)))
        finer = (finer | self._is_swamped(latest, spacing)).any() & (
            now.stage < len(self.spacings) - 1
        )
        failed = (latest.evaluations == POINTS) & ~some(xp.isfinite(latest.slopes))
        if not possibly(due := finer | (failed & lines.evaluate.skips)):
            return now._replace(due=due)
        closer = size * (self._spacing(now.stage + 1).unit / spacing.unit)
        closer = xp.copysign(xp.minimum(xp.maximum(closer, self.extent.resolution), size), now.unit)
        closer = lines.representable(closer) if lines.on_axes else closer
        other_side = -now.unit if lines.limits is None else now.unit / 2
        return _Attempts(now.found, now.stage + finer, xp.where(finer, closer, other_side), due)

    def _size(self, found: Probe) -> Float[AnyArray, " m"]:
        centre = absolute(stop_gradient(self.lines.value))
        return self.lines.xp.maximum(absolute(found.values).max(0), centre)

    def _rounding(self, size: Float[AnyArray, " m"]) -> Float[AnyArray, " m"]:
        return ROUNDING * self.lines.xp.maximum(self.precision, FLOAT32_BIT) * size

    def _is_swamped(self, found: Probe, spacing: Spacing) -> Bool[AnyArray, " m"]:
        rounding = self._rounding(self._size(found) + absolute(found.slopes[0]) / spacing.unit)
        return (found.scatter > _FINER * rounding) & (self.hidden | (not self.lines.is_float64))

    def _is_bent(self, found: Probe) -> Bool[AnyArray, " m"]:
        rise = found.values[1] - stop_gradient(self.lines.value)
        noise = self.lines.xp.maximum(found.scatter, self._rounding(self._size(found)))
        return absolute(rise - found.spans[1] * found.slopes[1]) > _BENT * noise


def with_noise_seen(lines: Lines, stated: Stated) -> Stated:
    """With an absolute error that covers the close points' scatter, where rounding does not."""
    xp, extent = lines.xp, lines.extent()
    found = measure(lines, extent, stated.eps, lines.usable & ~extent.cramped, False)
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
