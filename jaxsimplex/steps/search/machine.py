"""`step="adaptive"`: a state machine that slides a ladder along each line to its best steps.

    state = init(plan, setting, ...)
    while state.active.any():
        state = update(plan, state, evaluate(propose(plan, state)))
    result = finalize(plan, state)

The functions are pure, and work on NumPy's arrays or JAX's. `drivers.py` has the loops.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import (
    absolute,
    namespace,
    possibly,
    power_of_two,
    stop_gradient,
    together,
)
from ..lines import Curvatures, Samples, Slopes
from ..noise.model import Noise, input_rounding
from . import stairs, status
from .extrapolate import (
    Deviation,
    Extrapolation,
    Ladder,
    extrapolate,
    tabulate,
)
from .guess import Guess
from .levels import aimed
from .plan import Plan
from .revision import with_revised_noise
from .selection import recorded
from .state import Findings, Setting, State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# Two rungs that fit a parabola show a radius of at most this many top steps.
STEPS_IN_RADIUS = 4


def init(
    plan: Plan,
    setting: Setting,
    first_top: Float[AnyArray, " p"],
    evaluations: Int[AnyArray, ""],
) -> State:
    """The state in which every open line asks for its first ladder."""
    xp, shape = namespace(first_top), (plan.p, plan.outputs)
    zeros, no = xp.zeros(shape, first_top.dtype), xp.zeros(shape, bool)
    nan, inf = zeros + np.nan, zeros + np.inf
    best = Extrapolation(nan, nan, inf, inf, zeros, zeros, zeros, -inf, inf)
    entries = Findings(best, zeros, -inf, inf, ~no, nan, inf, no, -inf, zeros, nan, -inf)
    points = xp.zeros((2 * plan.rungs, plan.p), first_top.dtype)
    values = points[:, :, None] + nan
    measured = zeros if setting.probe is None else xp.fmax(zeros, setting.probe.scatter)
    return State(
        setting=setting,
        entries=entries,
        noise=setting.stated,
        measured=measured,
        deviation=measured,
        contradiction=zeros[0],
        rechecked=no[0],
        offsets=points,
        values=values,
        pair=Samples(points[:2], points[:2], values[:2]) if plan.keep_pair else None,
        first_top=first_top,
        longest_top=points[0],
        active=setting.open,
        level=points[0],
        twin_distance=points[0],
        wanting=~no,
        rounds=zeros[0, 0],
        evaluations=evaluations,
    )


def ladder_of(plan: Plan, state: State) -> Ladder:
    size = state.first_top * power_of_two(state.level)
    return Ladder.within(plan.rungs, size, state.setting.extent, plan.sides)


def propose(plan: Plan, state: State) -> Float[AnyArray, "points p *batch"]:
    """The next round's points, as multiples of each line's direction. 0 stands for no point."""
    xp, ladder = namespace(state.level), ladder_of(plan, state)
    asked = ladder.asked
    if possibly(state.twinned):
        asked = xp.where(state.twinned, stairs.twins(ladder, state.twin_distance), asked)
    return xp.where(state.active & (state.twinned | (state.offsets == 0)), asked, 0)


def update(plan: Plan, state: State, fresh: Samples) -> State:
    """The state after the points that `propose` asked for were evaluated."""
    xp, ladder, samples = namespace(state.level), ladder_of(plan, state), fresh
    if possibly(known := state.offsets != 0):
        samples = Samples(ladder.asked, state.offsets, state.values).where(known, fresh)
    table = tabulate(ladder, samples, state.setting.centre)
    state = with_revised_noise(plan, state, ladder, table, samples, fresh)
    rounding = input_rounding(state.noise.precision, state.setting.extent, plan.eps)
    deviation = Deviation(state.deviation, state.noise.share, 2 * rounding)
    new = together(xp, extrapolate(ladder, table, deviation, plan.order))
    entries, taken = together(xp, recorded(plan, state, ladder, table, new))
    pair = state.pair
    if pair is not None:
        shortest = entries.best.step.min(1)
        renewed = xp.any(taken & (entries.best.step <= shortest[:, None]), 1)
        pair = samples.pair_at(shortest).where(renewed[None], pair)
    state = state._replace(
        entries=entries,
        pair=pair,
        longest_top=xp.maximum(state.longest_top, abs(ladder.top)),
        rounds=state.rounds + 1,
        evaluations=state.evaluations + (fresh.offsets != 0).sum((0, 1), dtype=np.int32),
    )
    state = aimed(plan, state)
    return _with_shared_points(plan, state, ladder, samples) if possibly(state.active) else state


def _with_shared_points(plan: Plan, state: State, ladder: Ladder, samples: Samples) -> State:
    """The state with those points of the next ladder that the latest one already has."""
    old, new = ladder.asked, ladder_of(plan, state).asked
    found = samples.where(new == old, Samples(new, 0 * new, samples.values))
    # All rungs but the lowest are an octave apart, and each has two points.
    for places in (sign * 2 * k for k in range(1, plan.rungs - 1) for sign in (1, -1)):
        if possibly(same := new == _rolled(old, places)):
            found = Samples(*(_rolled(x, places) for x in samples)).where(same, found)
    return state._replace(offsets=found.offsets, values=found.values)


def _rolled(points: Float[AnyArray, "k *rest"], places: int) -> Float[AnyArray, "k *rest"]:
    return namespace(points).concatenate([points[places:], points[:places]])


class SearchResult(NamedTuple):
    """`slopes` has the error and status of the derivative that was sought."""

    slopes: Slopes
    guess: Guess
    noise: Noise
    # The longest top step on each line, which is inf where two rungs settled it.
    longest_top: Float[AnyArray, " p"]
    # The size of x along each line.
    scale: Float[AnyArray, " p"]

    def radius(self) -> PerEntry:
        """The length over which each entry's Taylor series converges.

        Two rungs cannot show that it exceeds the size of x, unless their step had to grow so far.
        """
        xp, guess = namespace(self.longest_top), self.guess
        # The error of two rungs is (slope·share + curvature·step)·share, for share = step / radius.
        slope, half = absolute(guess.slope), absolute(guess.curvature) * guess.top / 2
        share = guess.error / (half + xp.hypot(half, xp.sqrt(slope) * xp.sqrt(guess.error)))
        scale, spanned = self.scale[:, None], STEPS_IN_RADIUS * guess.top
        most = xp.where(spanned > scale, xp.maximum(spanned, 1), scale)
        brief = xp.fmin(guess.top / xp.minimum(share, 1), most)
        return xp.where(self.longest_top[:, None] == np.inf, brief, guess.radius())

    @property
    def curvatures(self) -> Curvatures:
        found, top = self.slopes, self.guess.top
        xp = namespace(top)
        longest = xp.where(found.error < np.inf, top, np.inf).min(1)
        longest = xp.where(longest < np.inf, longest, 0)
        return Curvatures(
            found.slope, found.curvature, found.error, found.status, longest, found.evaluations
        )


def finalize(plan: Plan, state: State) -> SearchResult:
    """One search's slopes, their errors and statuses, and a guess for the next search."""
    xp, entries, pair = namespace(state.level), state.entries, state.pair
    slope, error, codes = status.judge(plan, state)
    best, top = entries.best, state.first_top[:, None] * power_of_two(entries.level)
    step = best.step.min(1)
    deviations = None
    if pair is not None:
        deviations = xp.maximum(state.noise.at(pair.values), state.measured)
    slopes = Slopes(slope, error, best.curvature, codes, step, pair, deviations, state.evaluations)
    trusted = xp.where(best.smooth & (codes == 0), best.error, np.inf)
    guess = Guess(
        top, stop_gradient(slope), stop_gradient(best.curvature), trusted, state.deviation
    )
    return SearchResult(slopes, guess, state.noise, state.longest_top, state.setting.extent.scale)
