"""A first attempt for a tracker, which needs each line's scale more than its slope's digits.

Every line gets the top one of two rungs. A line that bends much more than the size of its variable
suggests gets the lower one too. While noise hides the change on every line, the steps grow. A line
whose rungs do not fit a parabola is tried once more with a shorter step. Each of those rounds takes
two calls a line. A line that is still not plainly smooth goes on to whole ladders of eight calls.

Changes in value are compared, and not slopes, so the variables' units do not matter.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import absolute, namespace, repeat, some, stop_gradient
from ..lines import Extent, Lines, Samples
from . import two_rungs
from .extrapolate import Ladder
from .levels import RETRY_SHARE
from .plan import MARGIN, Plan
from .state import State
from .two_rungs import Attempt

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m"]
    PerLine = Float[AnyArray, " p"]
    LineFlag = Bool[AnyArray, " p"]

# The longest first step, as a share of the size of x.
_MOST_SHARE = 1 / 16
# One rung is enough if it suggests a radius of at least this share of the size of x, and of this
# many steps.
_LEAST_RADIUS, _LEAST_STEPS = 1 / 16, 2
# It is not enough if its truncation is above this share of the slope and this many times its noise.
# The noise was then overrated when the step was chosen.
_FINE_TRUNCATION, _FAR_ABOVE_NOISE = 1e-4, 1e5
# Two rungs are enough if what a parabola leaves of them is below this share of the largest change.
_MOST_MISFIT = 1 / 8
# A change is visible from this many deviations, since five points can underestimate them by far.
_VISIBLE = 15
# The factor by which a step grows or shrinks.
_MOVE = 8
# Where measured noise hides every slope, the steps may grow to this multiple of the reach.
_FAR = 2.0**14
# The most calls for each line, and those that may follow the decision to climb once more.
_MOST_CALLS, _AFTER_CLIMB = 24, 6


def _joined(lower: Samples, top: Samples) -> Samples:
    return Samples(*map(namespace(*top).concatenate, zip(lower, top, strict=True)))


def _top_rung(rungs: Samples) -> Samples:
    return Samples(*(x[2:] for x in rungs))


def _on_parabola(ladder: Ladder, top: Samples, centre: Float[AnyArray, " m"]) -> Samples:
    """Both rungs, with the lower one's values from the parabola through x and the top one."""
    asked, (a, b) = ladder.asked[:2], top.offsets[:, :, None]
    first, second = (top.values - centre) / top.offsets[:, :, None]
    secants = first + (second - first) * ((asked[:, :, None] - a) / (b - a))
    return _joined(Samples(asked, asked, centre + asked[:, :, None] * secants), top)


def _over_largest(misfit: PerEntry, change: PerEntry, most: AnyArray | float) -> PerEntry:
    """Over the largest change on the lines whose own misfit is at most the share `most` of it."""
    xp = namespace(misfit)
    return xp.where(misfit <= 0, 0, misfit / xp.where(misfit <= most * change, change, 0).max(0))


def _judge_one_rung(
    attempt: Attempt, scatter: PerEntry, scale: Float[AnyArray, " p"], share: AnyArray
) -> tuple[Bool[AnyArray, " p"], PerEntry]:
    """The lines that need no second rung, and the truncation that one rung cannot show."""
    xp, step = namespace(scatter), attempt.top[:, None]
    slope, curvature = (absolute(stop_gradient(x)) for x in attempt.found[:2])
    bend = curvature * step**2 - 2 * MARGIN * attempt.deviation
    most = xp.minimum(share / _LEAST_RADIUS, 1 / _LEAST_STEPS)
    # The step over the radius, if each Taylor term is the one before it times that.
    ratio = xp.maximum(_over_largest(bend, slope * step, most), step / scale[:, None])
    unseen = (slope * ratio + curvature * step) * ratio
    fine = (ratio**2 <= _FINE_TRUNCATION) | (unseen <= _FAR_ABOVE_NOISE * scatter)
    # A wave can look smooth on one rung by chance, so a line that is far off puts all in doubt.
    plain = ((ratio <= most) & fine).all(1) & ~(ratio > 1 / _LEAST_STEPS).any()
    return plain, unseen


class _Survey(NamedTuple):
    """The state of the loop, in which each round adds one pair of points on some lines."""

    # Each line's top step, its two rungs, and whether the lower one has been evaluated.
    top: PerLine
    rungs: Samples
    complete: LineFlag
    # The next round: a new top step, or 0; and whether to add the lower rung.
    next_top: PerLine
    next_lower: LineFlag
    evaluations: Int[AnyArray, ""]


class _Steps(NamedTuple):
    """The top steps that a survey may take."""

    # The first step is this share of the size of x.
    share: Float[AnyArray, ""]
    first: PerLine
    shortest: PerLine
    longest: PerLine
    # Whether a line that is still flat at the longest step needs no ladder.
    accepts_flat: Bool[AnyArray, ""]

    @classmethod
    def of(cls, plan: Plan, state: State, noisy: Bool[AnyArray, ""]) -> _Steps:
        xp, extent = namespace(state.level), state.setting.extent
        # At the fourth root of the noise a pair's curvature is most accurate.
        share = xp.minimum(two_rungs.noise_level(state, noisy) ** 0.25, _MOST_SHARE)
        first = xp.maximum(xp.minimum(share * extent.scale, state.first_top), extent.resolution)
        # If some lines are left out, they have slopes, and a flat line matters little beside them.
        hiding = noisy & (state.active | extent.cramped).all()
        if not plan.affords(_MOST_CALLS * plan.p):
            return cls(share, first, first, first, ~hiding)
        # Values that are all alike may be stairs, which only whole ladders measure.
        far = xp.where(some(state.measured > 0), _FAR, share) * extent.reach
        longest = xp.where(hiding, far, xp.maximum(state.first_top, RETRY_SHARE * extent.reach))
        return cls(share, first, first / _MOVE, xp.minimum(longest, extent.room), ~hiding)


def _sampled(plan: Plan, lines: Lines, extent: Extent, now: _Survey) -> _Survey:
    xp, moved = lines.xp, now.next_top > 0
    top = xp.where(moved, now.next_top, now.top)
    asked = two_rungs.placed(plan, extent, top).asked
    pair = lines.sample(xp.where(moved, asked[2:], xp.where(now.next_lower, asked[:2], 0)))
    missing = Samples(asked[:2], 0 * asked[:2], np.nan * pair.values)
    rungs = _joined(pair, _top_rung(now.rungs)).where(now.next_lower[None], now.rungs)
    return now._replace(
        top=top,
        rungs=_joined(missing, pair).where(moved[None], rungs),
        complete=(now.complete | now.next_lower) & ~moved,
        evaluations=now.evaluations + (pair.offsets != 0).sum(dtype=np.int32),
    )


def _judged(
    plan: Plan, lines: Lines, state: State, steps: _Steps, now: _Survey
) -> tuple[Attempt, _Survey]:
    """What the rungs give, and the next round."""
    xp, extent, wanted = lines.xp, state.setting.extent, state.active
    ladder, top = two_rungs.placed(plan, extent, now.top), _top_rung(now.rungs)
    both, noise = now.complete, two_rungs.shown_noise(plan, state, top.values)
    samples = now.rungs.where(both[None], _on_parabola(ladder, top, lines.value))
    attempt, scatter = two_rungs.read(plan, lines, state, noise, ladder, samples)
    plain, unseen = _judge_one_rung(attempt, scatter, extent.scale, steps.share)
    plain &= ~both & (now.top == steps.first)

    found, step = attempt.found, attempt.top[:, None]
    misfit, change = (found.error - 2 * scatter) * step, found.steepness * step
    descended = now.top < steps.first
    fits = (_over_largest(misfit, change, _MOST_MISFIT) <= _MOST_MISFIT).all(1)
    # A shorter step makes a kink small beside the other lines, but not beside its own.
    fits &= ~descended | (misfit <= _MOST_MISFIT * change).all(1)
    visible = (change > _VISIBLE * attempt.deviation).any()
    longer = xp.minimum(xp.maximum(_MOVE * now.top, steps.share * extent.reach), steps.longest)
    may_climb = longer > 2 * now.top
    faint = wanted & ~(visible | both | descended) & (found.error < np.inf).all(1)
    flat = faint & steps.accepts_flat & ~may_climb & (now.top > steps.first)
    climbs = faint & may_climb & (now.evaluations <= (_MOST_CALLS - _AFTER_CLIMB) * plan.p)
    descends = wanted & both & ~fits & (now.top == steps.first) & (steps.shortest < now.top)

    # One rung cannot show how a faint change is spread over the step.
    unseen = xp.where(flat[:, None], found.steepness, xp.where(plain[:, None], unseen, 0))
    found = found._replace(error=found.error + unseen, slope_error=found.slope_error + unseen)
    settled = (wanted & fits & visible) | flat
    return attempt._replace(samples=now.rungs, found=found, settled=settled), now._replace(
        next_top=xp.where(climbs, longer, xp.where(descends, steps.shortest, 0)),
        next_lower=wanted & ~(plain | both | climbs | flat),
    )


def surveyed(
    plan: Plan, lines: Lines, state: State, noisy: Bool[AnyArray, ""]
) -> tuple[Attempt, State]:
    """The attempt, and the state with the calls for the rungs that were replaced."""
    xp, steps, none = lines.xp, _Steps.of(plan, state, noisy), 0 * state.offsets[:4]
    no = xp.zeros_like(state.active)
    rungs = Samples(none, none, state.values[:4])
    start = _Survey(steps.first, rungs, no, steps.first * state.active, no, 0 * state.evaluations)

    def one_round(now: _Survey) -> _Survey:
        now = _sampled(plan, lines, state.setting.extent, now)
        return _judged(plan, lines, state, steps, now)[1]

    last = repeat(lambda now: some((now.next_top > 0) | now.next_lower), one_round, start)
    attempt = _judged(plan, lines, state, steps, last)[0]
    if (probe := state.setting.probe) is not None:
        # Stairs that the digits do not show leave the probe flat. Only whole ladders measure them.
        gap = probe.contradiction(attempt.found, 2 * MARGIN, attempt.deviation.max(0))
        attempt = attempt._replace(settled=attempt.settled & ~(gap > 0).any())
    replaced = last.evaluations - (last.rungs.offsets != 0).sum(dtype=np.int32)
    return attempt, state._replace(evaluations=state.evaluations + replaced)
