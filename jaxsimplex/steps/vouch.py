"""The search's first stage: a quick reading of each ladder, and whether it is beyond doubt.

It reads only the windows that end at the top rung, and knows nothing of poles, kinks or failed
points but that they are not for it. Its doubt costs no calls, so it doubts freely. The native
kernel has the same reading, in vouch.h.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import at_least_of, combine, frozen, namespace, reduce_each
from . import ladder
from .goal import AGREEING, Goal, is_short
from .ladder import Shape, Table
from .lines import Extent, Samples, Slopes
from .noise import ROUNDING
from .plan import MARGIN, Found, Known, Plan, Tolerance
from .probe import Probe

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    PerLine = Float[AnyArray, "p m"]

# An error below this share of the change along a line calls for no status.
CLEAR = 1e-2


class Seen(NamedTuple):
    """All that the first stage evaluated."""

    centre: Float[AnyArray, "m *members"]
    # Whether anything could be evaluated.
    going: Bool[AnyArray, "*members"]
    extent: Extent
    # The length of each ladder's top step.
    top: Float[AnyArray, "p *members"]
    samples: Samples
    known: Known
    check: Probe | None
    tolerance: Tolerance | None
    used: Int[AnyArray, "*members"]


class Judged(NamedTuple):
    slope: PerLine
    curvature: PerLine
    error: PerLine
    step: Float[AnyArray, " p"]
    # The noise's floor and the slack, as the probe and the slopes leave them.
    floor: Float[AnyArray, " m"]
    slack: Float[AnyArray, " m"]
    doubtful: Bool[AnyArray, ""]

    def found(self, plan: Plan, seen: Seen) -> Found:
        noise = seen.known.noise._replace(floor=self.floor)
        pair = seen.samples.pair_at(self.step) if plan.keep_pair else None
        slopes = Slopes(
            self.slope,
            self.error,
            self.curvature,
            namespace(self.error).zeros(self.error.shape, np.int32),
            self.step,
            pair,
            None if pair is None else noise.at(pair.values),
            seen.used,
        )
        return Found(slopes, seen.top, Known(noise, self.slack))


class _Glance(NamedTuple):
    """Each line's best window, with fields as in `Reading`."""

    error: PerLine
    slope: PerLine
    curvature: PerLine
    slope_error: PerLine
    step: PerLine
    # The top rung's change in value.
    change: PerLine
    smooth: Bool[AnyArray, "p m"]
    # Whether too little is to be gained from shorter steps, and from longer ones.
    short_enough: Bool[AnyArray, "p m"]
    long_enough: Bool[AnyArray, "p m"]


def _table(shape: Shape, seen: Seen, at_x: AnyArray) -> tuple[Table, PerLine]:
    """The table, which is NaN on a line with a failed point; and the top rung's change."""
    xp, windows, noise = namespace(at_x), shape.windows, seen.known.noise
    # XLA makes a kernel of each division, so there is only one.
    rises, per_step = seen.samples.values - seen.centre, 1 / seen.top[:, None]
    secants = rises / seen.samples.offsets[..., None]
    found = shape.by_side(lambda weights: combine(weights.signed, secants))
    found = found.reshape(4, 2, -1, *found.shape[1:])
    slope, curvature, terms = found[0, 0], found[0, 1], xp.abs(frozen(found[1:]))
    plain = xp.abs(frozen(rises[-2:]))
    change = xp.maximum(plain[0], plain[1])

    stretch = xp.minimum(ladder.length(seen.extent) * per_step, ladder.MOST_INNER_ROUNDING)
    inside = ROUNDING / 2 * noise.precision * xp.abs(frozen(curvature)) * stretch
    growing = noise.share * change * per_step + inside
    scatter = shape.by_side(
        lambda weights: weights.steady_noise * (at_x * per_step) + weights.growing_noise * growing
    )
    visible = terms[:2] - shape.by_side(lambda weights: weights.term_noise) * scatter
    visible = xp.maximum(visible, 0)
    last, before = (xp.maximum(x[:, 0], x[:, 1] * windows.span) for x in (visible, terms[1:]))
    decay = xp.where(last > 0, last / xp.maximum(before, last), 0)
    # A wide window cannot converge faster than it did without its top rung, but by chance.
    narrower = decay[1] * ((last[0] > 0) & windows.wide)
    odd, even = visible[0, 0], visible[0, 1]
    bend = curvature * (
        per_step if shape.centred is True else xp.copysign(per_step, shape.top[:, None])
    )
    return Table(slope, bend, scatter, odd, even, xp.maximum(decay[0], narrower)), change


def climb(plan: Plan) -> tuple[float, float]:
    """For the least climb that would pay: the factor on the steps, and that on the last term."""
    octaves, rungs = math.log2(plan.worth_entering) / plan.order, plan.rungs
    return 2.0 ** (int(octaves) + 1), 2 ** ((2 * rungs + 1) * octaves - rungs * (rungs - 1))


def _glance(plan: Plan, seen: Seen, at_x: Float[AnyArray, " m"]) -> _Glance:
    xp, order, rungs, top = namespace(at_x), plan.order, plan.rungs, seen.top[:, None]
    shape = Shape.within(rungs, seen.top, seen.extent, plan.sides, top_only=True)
    table, change = _table(shape, seen, at_x)
    scatter, truncation, slope_errors = ladder.errors(shape, table, order)
    error, slope, curvature, slope_error, step = at_least_of(
        scatter + truncation, table.slope, table.curvature, slope_errors, top * shape.windows.step
    )
    smooth = table.decay[0] < ladder.CONVERGING
    if rungs == 2:  # two rungs have only their even terms to compare
        smooth |= table.even[0] * shape.windows.span[0] < table.odd[0]

    # As `ladder.read` judges a climb: by the values' size, and by the terms that would grow.
    longer, growth = climb(plan)
    rise = xp.abs(frozen(curvature)) * top * top * (longer**2 / 2)
    rise = rise if order == 2 else xp.maximum(rise, change * longer)
    terms = functools.reduce(xp.maximum, table.decay) ** rungs * growth * change
    long_enough = (rise * seen.known.noise.share > at_x) | (terms > table.noise[0] * top)
    short_enough = error <= 2 * plan.worth_entering * scatter[0]
    return _Glance(
        error, slope, curvature, slope_error, step, change, smooth, short_enough, long_enough
    )


def _settled(plan: Plan, seen: Seen, best: _Glance) -> Bool[AnyArray, "p m"]:
    """The lines that a review would leave as they are, and give no status."""
    xp, error, top = namespace(seen.top), best.error, seen.top[:, None]
    clear = error * top**plan.order < CLEAR / MARGIN * best.change
    done = clear & best.short_enough & best.long_enough
    if xp is np and done.all():
        return best.smooth

    size = xp.abs(frozen(best.slope if plan.order == 1 else best.curvature))
    shown = xp.where(size > MARGIN * error, size, 0)
    whole, remaining = reduce_each("max", shown, xp.where(done, error, 0))
    goal = Goal.given(plan, seen.tolerance, seen.known.noise.level(seen.centre), whole, remaining)
    flat = (size <= AGREEING * error) & best.short_enough & ~is_short(best.step, seen.extent)
    allowed = xp.where(flat, goal.harmless, xp.minimum(goal.negligible, goal.loose * size))
    # An error that the caller allows may still call for a status.
    enough = xp.minimum(xp.maximum(goal.enough, goal.rtol * size), CLEAR * whole)
    return best.smooth & (done | (error <= xp.maximum(allowed, enough)))


def vouch(plan: Plan, seen: Seen) -> Judged:
    xp, centre, (noise, slack) = namespace(seen.top), frozen(seen.centre), seen.known
    at_x = noise.at(centre)
    best = _glance(plan, seen, at_x)
    sound, slope = _settled(plan, seen, best), xp.abs(frozen(best.slope))
    # Along the probe the slopes may have cancelled; the lines' own tell what rounding x can do.
    lever = (slope * seen.extent.scale[:, None]).max(0)
    slack = xp.maximum(slack, ROUNDING * noise.precision * lever)
    if seen.check is not None:
        check = seen.check._replace(slack=slack)
        margin = 2 * MARGIN * best.slope_error
        against = check.contradicts(
            check.mismatch(best.slope, margin, best.curvature, best.step), at_x
        )
        sound = sound & ~(against[0] | against[1] | check.coarse | check.is_loud(noise, centre))

    error = MARGIN * best.error
    if plan.order == 1:
        error = error + np.finfo(error.dtype).eps * slope
    doubtful = xp.any(~sound)
    return Judged(best.slope, best.curvature, error, best.step.min(1), noise.floor, slack, doubtful)
