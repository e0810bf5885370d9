"""What a ladder that is rough on both sides of x leads to: the local slope, or the trend.

The search goes on down to shorter steps, where most functions turn smooth little by little. It
takes the trend instead in two cases.

- Twins show many jumps. They are tried at once if the values scatter around a plain trend, and
  otherwise if the function turns smooth more abruptly than its own Taylor terms allow.
- The shorter steps drown in rounding before they show anything but the trend.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import (
    absolute,
    namespace,
    octaves,
    possibly,
    power_of_two,
    seldom,
    select,
    stop_gradient,
)
from ..lines import Samples
from ..noise import twins
from . import drowning, faint, stairs, trend, witness
from .extrapolate import LEAST_DESCENT, Extrapolation, Ladder, Table
from .levels import affordable
from .plan import MARGIN, Plan
from .state import Roughness, State
from .trend import Trend, is_plain

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# A misfit of this many times the scatter is the function's shape, which extrapolation removes.
_SHAPE = 8
# The second test is this many octaves longer than the shortest rough ladder, to hold many jumps.
_LONGER_TEST = 2
# A misfit of this many deviations is too large for the Taylor terms that noise can hide.
_UNMISSABLE = 1e4
# On one side of x, jumps leave less misfit, so a ladder counts as straight this much further up.
_ONE_SIDED_OCTAVES = 2
# A ladder's bend counts from this many times its error, and explains as many times more roughness.
_STRAIGHT = 4
# A test speaks for jumps from this much evidence, and the product of the tests' shares above that
# decides at the second number. A ripple gets so far about once in 20,000 times.
_TELLING, _CONVINCING = 1.5, 50
# Twins that scatter count for this much.
_FROM_NOISE = 8
# Evidence that leaves the question open.
_UNDECIDED = 2
# Noise does not explain a misfit of this many deviations.
_UNEVEN = 10
# A trend that overturned a longer one stays within this many octaves of its own ladder.
_WITHIN_FEATURE = 3


def _noted(
    plan: Plan,
    known: Roughness,
    level: Float[AnyArray, "p 1 *batch"],
    table: Table,
    fit: Trend,
    rough: EntryFlag,
) -> Roughness:
    """With the ladders that are `rough` on both sides."""
    xp = namespace(rough)
    lowest, highest = rough & (level < known.level), rough & (level > known.highest)
    return known._replace(
        level=xp.where(lowest, level, known.level),
        size=xp.where(lowest, table.residual, known.size),
        highest=xp.where(highest, level, known.highest),
        largest=xp.where(rough, xp.maximum(table.residual, known.largest), known.largest),
        trend=xp.where(highest, fit.found.derivative(plan.order), known.trend),
        trend_error=xp.where(highest, fit.found.error, known.trend_error),
        trend_level=xp.where(highest, level, known.trend_level),
    )


def _with_tests_due(
    plan: Plan, state: State, known: Roughness, early: EntryFlag, abrupt: EntryFlag, slope: PerEntry
) -> Roughness:
    xp, setting, first_top = namespace(early), state.setting, state.first_top[:, None]
    abrupt = abrupt & (known.occasions < 2)
    if not possibly(due := (early | abrupt) & (known.evidence <= _CONVINCING)):
        return known
    longest = octaves(xp.minimum(setting.extent.room[:, None], setting.reach), first_top)
    later = xp.maximum(xp.minimum(known.level + _LONGER_TEST, longest), known.level)
    later = xp.maximum(later, xp.floor((later + known.trend_level) / 2))
    level = xp.where(abrupt, later, state.level[:, None])
    top = first_top * power_of_two(level)
    visible = state.deviation / xp.fmax(slope, known.size / top)
    if stairs.are_sought(plan):
        apart = stairs.distance(setting.extent, plan.eps, visible, top)
    else:
        # Kinks are sought only once there is a local curvature to compare with.
        for_kinks = abrupt if plan.order == 2 else None
        apart = twins.distance(setting.extent, plan.eps, visible, for_kinks, top)
    return known._replace(
        test_level=xp.where(due, level, known.test_level),
        apart=xp.where(due, apart, known.apart),
        # Without room for twins, an abrupt change leaves the question open.
        evidence=xp.where(
            due, 1 + (abrupt & (apart == 0) & (known.occasions == 1)), known.evidence
        ),
        occasions=xp.where(abrupt, 2, xp.maximum(known.occasions, early)),
    )


def _as_rough(found: Extrapolation, rough: EntryFlag) -> Extrapolation:
    xp = namespace(rough)
    return found._replace(
        roughness=xp.where(rough, found.slope_error, found.roughness),
        shift=xp.where(rough, -LEAST_DESCENT, found.shift),
        gain=xp.where(rough, np.inf, found.gain),
    )


def read(
    plan: Plan, state: State, ladder: Ladder, table: Table, new: Extrapolation
) -> tuple[Roughness, Extrapolation]:
    """What the round's whole ladders show, and their trend where that is the answer."""
    xp, setting, known, old = (
        namespace(new.error),
        state.setting,
        state.roughness,
        state.entries.best,
    )
    level, value, undecided = (
        state.level[:, None],
        new.derivative(plan.order),
        state.whole[:, None] & ~known.jumpy,
    )
    top = ladder.length[:, None]
    change = table.top_secant * top
    noisy = faint.is_noisy(state, change)
    if stairs.are_sought(plan):  # there the rounding is noise enough
        coarse = faint.allowing_for_a_kink(table, stairs.flattened(table, new))
        new, noisy = select(undecided, coarse, new), xp.ones_like(noisy)
    passed, was_smooth = undecided & new.smooth, old.smooth
    if possibly(overruled := passed & was_smooth & (level < state.entries.level)):
        # A longer ladder that looked smooth has averaged something away, if this one disagrees.
        gap = absolute(value - old.derivative(plan.order))
        overruled &= gap > MARGIN * (new.error + old.error)
        known = known._replace(
            level=xp.where(overruled, state.entries.level, known.level),
            size=xp.where(overruled, gap * old.step**plan.order, known.size),
        )
    wary = noisy | (known.level < np.inf) | state.wavy
    notable, on_grid = (new.roughness > 0) | known.jumpy | wary, state.on_grid
    notable = notable if on_grid is None else notable | on_grid

    def judged(reading: tuple[Roughness, Extrapolation]) -> tuple[Roughness, Extrapolation]:
        known, new = reading
        fit = trend.fitted(ladder, table, state.deviation, setting.extent, plan.order, new)
        noise = faint.noise_on(state, change)
        # An output that is settled must not search again for a ladder that another one asked for.
        # Flat values need longer steps, and a false alarm would keep them from those.
        moving = state.wanting & (new.steepness > 0)
        hidden = faint.has_misfit(state, table, fit, noise, wary & moving)
        hidden |= noisy & moving & faint.stands_apart(plan, state, ladder, fit, noise)
        new = _as_rough(new, passed & hidden)
        smooth = new.smooth
        shapely = smooth & (fit.misfit > _SHAPE * xp.maximum(table.residual, state.deviation))
        # Stairs that are wider than the lowest rung can fit a curve by chance.
        shapely &= table.lowest_secant > 0
        answer = select(known.jumpy & ~shapely & (new.error < np.inf), fit.found, new)

        rough = undecided & (new.roughness > 0) & fit.on_both_sides
        begun = undecided & (known.highest > -np.inf)
        # On a grid, one side often fits a curve by chance.
        both = fit.on_both_sides if on_grid is None else fit.on_both_sides | on_grid
        uneven = rough | (both & (fit.misfit > _UNEVEN * noise))
        known = witness.heard(plan, state, known, fit, begun | rough, uneven)
        known = _noted(plan, known, level, table, fit, rough)
        early = is_plain(fit.found.derivative(plan.order), fit.found.error) & fit.scattered
        early = rough & ((early & (known.occasions == 0)) | (was_smooth & (old.steepness == 0)))
        plain = is_plain(known.trend, known.trend_error)
        gap = known.level - level
        below = undecided & smooth & (gap > 0) & (gap < np.inf)
        unmissable = known.size > state.deviation * xp.minimum(8**gap, _UNMISSABLE)
        # No wave could bend this little here, and make that ladder as rough as it was.
        bend = top * (absolute(stop_gradient(new.curvature)) * top - _STRAIGHT * new.slope_error)
        headroom = xp.where(ladder.on_both_sides, new.headroom, new.headroom + _ONE_SIDED_OCTAVES)
        straight = (headroom >= gap) | (_STRAIGHT * bend * 4**gap < known.size)
        off_trend = absolute(value - known.trend) > MARGIN * (new.error + known.trend_error)
        abrupt = below & straight & (unmissable | (plain & off_trend) | (new.steepness == 0))
        # A smooth ladder climbs only as far as its own terms allow, so it has met a jump or kink.
        climbed = state.wanting & undecided & was_smooth & (level > state.entries.level)
        abrupt |= climbed & ~smooth & (known.size > _UNMISSABLE * state.deviation)
        slope = absolute(stop_gradient(state.entries.fallback_slope))
        # Jumps can make that far steeper than their trend, which would put twins too close.
        slope = xp.fmin(slope, absolute(known.trend)) if plan.order == 1 else slope
        slope = xp.fmax(table.top_secant, slope)
        return _with_tests_due(plan, state, known, early, abrupt, slope), answer

    return seldom(notable, ladder.batched, judged, (known, new))


def _tested(
    plan: Plan, state: State, ladder: Ladder, fresh: Samples, known: Roughness
) -> Roughness:
    """With the evidence of the round's twins. A test that settles nothing is made again."""
    xp, best = namespace(state.level), state.entries.best
    asked = state.twinned[:, None] & (known.apart > 0) & (known.test_level == state.level[:, None])
    if stairs.are_sought(plan):
        shown, zeros = stairs.are_shown(best, state.setting.centre, fresh), 0 * known.apart
        tested = known._replace(apart=zeros, evidence=xp.where(shown, np.inf, zeros))
        return select(asked, tested, known)
    local = None
    if plan.order == 2:
        local = xp.where(best.smooth, stop_gradient(best.curvature), np.nan), MARGIN * best.error
    latest, jumped, noisy, blind, flat_stairs = twins.evidence(
        ladder, fresh, state.deviation, state.noise.share, known.largest, local
    )
    noisy &= ~state.wavy
    last_chance = known.occasions == 2
    seeing = ~(blind & last_chance)
    latest = xp.where(noisy, _FROM_NOISE, xp.fmax(latest / _TELLING, 0))
    evidence = xp.where(asked & seeing, known.evidence * latest, known.evidence)
    # A short wave scatters too, but not between closer twins.
    closer = twins.closest(state.setting.extent, plan.eps, ladder.length)
    apart = xp.where((evidence > 1) & seeing, xp.where(noisy, closer, known.apart), 0)
    # The test may have crossed too few jumps. On flat stairs, even the longest ladder may have.
    highest = octaves(state.setting.extent.room, state.first_top)[:, None]
    longer = xp.where(flat_stairs, xp.minimum(known.level + _LONGER_TEST, highest), -np.inf)
    longer = xp.where(last_chance, xp.maximum(longer, known.trend_level), longer)
    again = asked & (evidence <= 1) & (longer > known.test_level)
    apart = xp.where(again, known.apart * xp.where(flat_stairs, 2**_LONGER_TEST, 1), apart)
    return known._replace(
        # Twins that explain the whole misfit leave no room for a feature.
        next_witness=xp.where(asked & noisy, np.inf, known.next_witness),
        jumped=xp.where(asked, jumped, known.jumped),
        test_level=xp.where(again, longer, known.test_level),
        apart=xp.where(asked, apart, known.apart),
        evidence=xp.where(again, known.evidence, evidence),
    )


def _awaits_witness(plan: Plan, state: State, known: Roughness, lowest: AnyArray) -> EntryFlag:
    due = (known.next_witness < np.inf) & (known.next_witness >= lowest)
    if plan.budget is None:
        return due
    # The budget must leave a round for the trend itself, unless that is already in doubt.
    later = state.evaluations + 2 * plan.rungs * plan.p
    return due & (
        affordable(plan, state.setting.open, later)[:, None] | witness.objects(plan.order, known)
    )


def concluded(
    plan: Plan, state: State, ladder: Ladder, fresh: Samples, lowest: AnyArray
) -> tuple[State, EntryFlag | bool]:
    """The state after the round's twins, and the entries whose trend waits for a witness.

    Any other entry with many jumps starts again, for its trend.
    """
    xp, entries = namespace(state.level), state.entries
    if not possibly(state.roughness.level < np.inf):
        return state, False
    test = functools.partial(_tested, plan, state, twins.placed(ladder, state.rounds - 1), fresh)
    known = seldom(state.twinned, ladder.batched, test, state.roughness)
    found = known.evidence > _CONVINCING
    if (verdict := drowning.is_drowned(plan, state, known)) is not None:
        found = found | verdict[0]
        known = known._replace(evidence=xp.maximum(known.evidence, _UNDECIDED * verdict[1]))
    if not possibly(found := found & ~known.jumpy):
        return state._replace(roughness=known), False
    known = known._replace(apart=xp.where(found, 0, known.apart))
    waiting = found & _awaits_witness(plan, state, known, lowest)
    found &= ~waiting
    level = xp.where(known.highest > -np.inf, known.trend_level, known.test_level)
    ceiling = xp.where(level < known.highest, level + _WITHIN_FEATURE, np.inf)
    entries = entries._replace(
        level=xp.where(found, level, entries.level),
        provisional=entries.provisional | found,
        fallback_error=xp.where(found, np.inf, entries.fallback_error),
        floor=xp.where(found, -np.inf, entries.floor),
        ceiling=xp.where(found, ceiling, entries.ceiling),
    )
    measured = xp.where(found, xp.maximum(state.measured, known.largest), state.measured)
    state = state._replace(measured=measured, deviation=xp.maximum(state.deviation, measured))
    known = known._replace(jumpy=known.jumpy | found)
    return state._replace(entries=entries, roughness=known), waiting
