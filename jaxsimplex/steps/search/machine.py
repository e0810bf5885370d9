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
    namespace,
    octaves,
    possibly,
    power_of_two,
    rows_at,
    select,
    some,
    stop_gradient,
    together,
)
from ..lines import Curvatures, Samples, Slopes
from ..noise import twins
from ..noise.model import Noise, input_rounding
from . import faint, jumps, roughness, status, stopping
from .extrapolate import (
    Deviation,
    Extrapolation,
    Ladder,
    extrapolate,
    of_two_rungs,
    tabulate,
)
from .guess import Guess
from .levels import aimed, lowest_level, with_whole_ladders
from .plan import MARGIN, Plan
from .revision import with_revised_noise
from .selection import recorded
from .state import Findings, Roughness, Setting, State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# Two rungs that fit a parabola show a radius of at most this many top steps.
STEPS_IN_RADIUS = 4
# Their error, as a share of the slope, is (top step / radius)³ over this number.
_TWO_RUNGS_CONSTANT = 9
# A side on which every point failed keeps this share of the top step as its room.
_FAILED_ROOM = 2.0**-13


def init(
    plan: Plan,
    setting: Setting,
    first_top: Float[AnyArray, " p"],
    evaluations: Int[AnyArray, ""],
    jumpy: Bool[AnyArray, " m"] | None = None,
) -> State:
    """The state in which every open line asks for its first ladder."""
    xp, shape = namespace(first_top), (plan.p, plan.outputs)
    zeros, no = xp.zeros(shape, first_top.dtype), xp.zeros(shape, bool)
    nan, inf, lowest = zeros + np.nan, zeros + np.inf, zeros - np.inf
    yes, jumpy = ~no, no if jumpy is None else no | jumpy
    best = Extrapolation(nan, nan, inf, inf, zeros, zeros, zeros, lowest, inf, zeros)
    points = xp.zeros((2 * plan.rungs, plan.p), first_top.dtype)
    values, per_line = points[:, :, None] + nan, points[0]
    measured = zeros if setting.probe is None else xp.fmax(zeros, setting.probe.scatter)
    slope, at_x_only = nan if plan.order == 2 else None, no if plan.reads_digits else None
    rough, trend, witness = (inf, zeros, lowest, zeros), (nan, inf, lowest), (nan, inf, inf, lowest)
    verdict, test = (zeros, no, at_x_only), (zeros, zeros, zeros, zeros, nan)
    return State(
        setting=setting,
        entries=Findings(best, zeros, lowest, inf, yes, nan, inf, no, zeros),
        roughness=Roughness(*rough, *trend, *witness, slope, slope, *verdict, *test, jumpy),
        noise=setting.stated,
        grid=zeros if plan.reads_digits else None,
        measured=measured,
        deviation=measured,
        contradiction=zeros[0],
        rechecked=no[0],
        offsets=points,
        values=values,
        kept=Samples(points, points, values) if plan.reads_digits else None,
        pair=Samples(points[:2], points[:2], values[:2]) if plan.keep_pair else None,
        first_top=first_top,
        longest_top=per_line,
        brief=no[:, 0] if plan.brief else None,
        active=setting.open,
        level=per_line,
        twin_distance=per_line,
        wanting=yes,
        rounds=zeros[0, 0],
        evaluations=evaluations,
    )


def briefly(state: State, brief: Bool[AnyArray, ""], top: Float[AnyArray, " p"]) -> State:
    """The first state, but if `brief` with only two rungs on each line, at about this top step."""
    xp, extent = namespace(top), state.setting.extent
    top = xp.minimum(xp.maximum(top, 8 * extent.resolution), extent.room)
    level = xp.where(brief, octaves(top, state.first_top), 0)
    entries = state.entries._replace(level=state.entries.level + level[:, None])
    return state._replace(entries=entries, level=level, brief=brief & state.active)


def ladder_of(plan: Plan, state: State) -> Ladder:
    size = state.first_top * power_of_two(state.level)
    return Ladder.within(plan.rungs, size, state.setting.extent, plan.centred)


def propose(plan: Plan, state: State) -> Float[AnyArray, "points p *batch"]:
    """The next round's points, as multiples of each line's direction. 0 stands for no point."""
    xp, ladder = namespace(state.level), ladder_of(plan, state)
    wanted = state.active & (state.offsets == 0)
    if state.brief is not None:
        wanted &= ladder.top_two | ~state.brief
    asked = xp.where(wanted, ladder.asked, 0)
    if possibly(twinned := state.twinned):
        asked = xp.where(
            twinned,
            twins.points(twins.placed(ladder, state.rounds), state.twin_distance),
            asked,
        )
    return asked


def update(plan: Plan, state: State, fresh: Samples) -> State:
    """The state after the points that `propose` asked for were evaluated."""
    xp, ladder, samples = namespace(state.level), ladder_of(plan, state), fresh
    if possibly(known := (state.offsets != 0) | state.twinned):
        samples = Samples(ladder.asked, state.offsets, state.values).where(known, fresh)
    table = tabulate(ladder, samples, state.setting.centre, state.brief)
    state = with_revised_noise(plan, state, table, samples)
    rounding = input_rounding(state.noise.precision, state.setting.extent, plan.eps)
    deviation = Deviation(state.deviation, state.noise.share, 2 * rounding)
    new, unfit = together(xp, extrapolate(ladder, table, deviation, plan.order)), None
    if state.brief is not None and possibly(state.brief):
        short, misfit = of_two_rungs(ladder, table, deviation, plan.order, new)
        new = select(state.brief[:, None], short, new)
        unfit = state.brief & state.sampled & ~stopping.two_rungs_do(plan, state, new, misfit)
    known_roughness, new = roughness.read(plan, state, ladder, table, new)
    entries, taken = together(xp, recorded(plan, state, ladder, new))
    pair = state.pair
    if pair is not None:
        shortest = entries.best.step.min(1)
        renewed = xp.any(taken & (entries.best.step <= shortest[:, None]), 1)
        pair = samples.pair_at(shortest).where(renewed[None], pair)
    state = state._replace(
        entries=entries,
        roughness=known_roughness,
        pair=pair,
        longest_top=xp.maximum(state.longest_top, ladder.length),
        rounds=state.rounds + 1,
        evaluations=state.evaluations + (fresh.offsets != 0).sum((0, 1), dtype=np.int32),
    )
    if state.kept is not None and possibly(
        trendy := known_roughness.trend_level == state.level[:, None]
    ):
        state = state._replace(kept=samples.where((state.whole & trendy.any(1))[None], state.kept))
    lowest = lowest_level(plan, state)
    state, waiting = jumps.concluded(plan, state, ladder, fresh, lowest)
    state = _off_failed_sides(state, ladder, samples)
    state = aimed(
        plan, state if unfit is None else with_whole_ladders(state, unfit), waiting, lowest
    )
    return _with_shared_points(plan, state, ladder, samples) if possibly(state.active) else state


def _off_failed_sides(state: State, ladder: Ladder, samples: Samples) -> State:
    """At the edge of a domain, an entry that is not yet smooth tries the other side of x."""
    xp, entries, extent = namespace(state.level), state.entries, state.setting.extent
    if not possibly(lost := ~entries.best.smooth & state.sampled[:, None]):
        return state
    ahead, behind = xp.isfinite(samples.values).reshape(-1, 2, *lost.shape).any(0)
    lost &= (ahead != behind) & ladder.on_both_sides & (state.level[:, None] <= entries.level)
    room, failed_ahead = _FAILED_ROOM * ladder.top, (lost & behind).any(1)
    extent = extent._replace(
        ahead=xp.where(failed_ahead, room, extent.ahead),
        behind=xp.where((lost & ahead).any(1) & ~failed_ahead, room, extent.behind),
    )
    entries = entries._replace(
        level=xp.where(lost, state.level[:, None], entries.level),
        floor=xp.where(lost, -np.inf, entries.floor),
        provisional=entries.provisional | lost,
    )
    return state._replace(entries=entries, setting=state.setting._replace(extent=extent))


def _with_shared_points(plan: Plan, state: State, ladder: Ladder, samples: Samples) -> State:
    """The state with those points of the next ladder that an earlier one already has."""
    xp, own = namespace(state.level), np.arange(2 * plan.rungs).reshape(-1, *[1] * state.level.ndim)
    # All rungs but the lowest are an octave apart, and each has two points.
    new = ladder_of(plan, state)
    places = own + 2 * octaves(new.length, ladder.length).astype(np.int32)
    asked, offsets = (rows_at(x, places) for x in (ladder.asked, samples.offsets))
    values = rows_at(samples.values, places[:, :, None])
    known = Samples(asked, offsets, values)
    if state.kept is not None and possibly(again := state.kept.asked == new.asked):
        known = state.kept.where(again, known)
    return state._replace(
        offsets=xp.where(known.asked == new.asked, known.offsets, 0), values=known.values
    )


class SearchResult(NamedTuple):
    """`slopes` has the error and status of the derivative that was sought."""

    slopes: Slopes
    guess: Guess
    noise: Noise
    # The entries that are trends of many jumps, and the lines that had only two rungs.
    jumpy: EntryFlag
    brief: Bool[AnyArray, " p"]
    # Whether two rungs had values on a grid. If those are counts, they wander by many of its gaps.
    may_wander: Bool[AnyArray, ""]
    # The size of x along each line, and the shortest step that counted for each entry.
    scale: Float[AnyArray, " p"]
    step: PerEntry
    # The factor by which each error was raised, for roughness that its ladder may have missed.
    allowance: PerEntry
    # The share of the deviation that is left at short steps. It is below 1 only for a trend.
    grain: Float[AnyArray, ""]

    def radius(self) -> PerEntry:
        """The length over which each entry's Taylor series converges, or its trend holds.

        Two rungs cannot show that it exceeds the size of x, unless their step had to grow so far.
        """
        xp, guess = namespace(self.scale), self.guess
        reached = xp.fmin(xp.cbrt(_TWO_RUNGS_CONSTANT * guess.error / guess.size), 1.0)
        most = xp.maximum(STEPS_IN_RADIUS * guess.top, self.scale[:, None])
        brief = xp.fmin(guess.top / reached, most)
        local = xp.where(self.brief[:, None], brief, guess.radius())
        return xp.where(self.jumpy, STEPS_IN_RADIUS * self.step, local)

    def where(self, lines: Bool[AnyArray, " p"], other: SearchResult) -> SearchResult:
        """This result on some lines and the other on the rest, with this one's noise and calls."""
        guess = select(lines[:, None], self.guess, other.guess)
        return self._replace(slopes=self.slopes.where(lines, other.slopes), guess=guess)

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
    state = jumps.with_trends_so_far(plan, state)
    xp, entries, pair = namespace(state.level), state.entries, state.pair
    slope, error, codes = status.judge(plan, state)
    best, top = entries.best, state.first_top[:, None] * power_of_two(entries.level)
    step, jumpy = best.step.min(1), state.roughness.jumpy
    local = best.smooth & ~jumpy
    allowance = xp.where(local, faint.allowance(plan, state), 1)
    deviations = None
    if pair is not None:
        deviations = xp.maximum(state.noise.at(pair.values), state.measured)
    slopes = Slopes(
        slope, allowance * error, best.curvature, codes, step, pair, deviations, state.evaluations
    )
    trusted = xp.where(local & (codes == 0), best.error, np.inf)
    deviation = state.deviation
    if plan.order == 1:  # a trend's error shows how rough the function is at its step
        deviation = xp.fmax(deviation, jumpy * (error / MARGIN) * best.step)
    guess = Guess(top, stop_gradient(slope), stop_gradient(best.curvature), trusted, deviation)
    brief = xp.zeros_like(state.active) if state.brief is None else state.brief
    counts = state.may_be_counts
    may_wander = np.zeros((), bool) if counts is None else some(counts & brief[:, None])
    lengths = state.setting.extent.scale, best.step
    grain = xp.fmin(xp.where(jumpy, state.roughness.size, deviation).max() / deviation.max(), 1)
    return SearchResult(
        slopes, guess, state.noise, jumpy, brief, may_wander, *lengths, allowance, grain
    )
