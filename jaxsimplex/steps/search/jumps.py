"""Deciding whether an entry has many jumps, so that its answer is the trend.

Tests with twins gather evidence until it convinces or fails. Jumps that are too small for twins can
drown in the rounding instead. Either way, the trend then waits until a witness has borne it out.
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
from . import drowning, stairs
from .extrapolate import Ladder, Table
from .plan import MARGIN, Plan
from .state import Roughness, State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# The second test is this many octaves longer than the shortest rough ladder, to hold many jumps.
_LONGER_TEST = 2
# A test that a wave spoilt is made again this many octaves shorter.
_SHORTER_TEST = 5
# A test speaks for jumps from this much evidence, and the product of the tests' shares above that
# decides at the second number. A ripple gets so far about once in 20,000 times.
_TELLING, _CONVINCING = 1.5, 50
# Twins that scatter count for this much.
_FROM_NOISE = 8
# Evidence that leaves the question open.
_UNDECIDED = 2
# A trend that overturned a longer one stays within this many octaves of its own ladder.
_WITHIN_FEATURE = 3


def with_tests_due(
    plan: Plan, state: State, known: Roughness, early: EntryFlag, abrupt: EntryFlag, table: Table
) -> Roughness:
    """A test is `early` for scatter around a plain trend, and later for an `abrupt` calm."""
    xp, setting, first_top = namespace(early), state.setting, state.first_top[:, None]
    abrupt = abrupt & (known.occasions < 2)
    if not possibly(due := (early | abrupt) & (known.evidence <= _CONVINCING)):
        return known
    longest = octaves(xp.minimum(setting.extent.room[:, None], setting.reach), first_top)
    later = xp.maximum(xp.minimum(known.level + _LONGER_TEST, longest), known.level)
    later = xp.maximum(later, xp.floor((later + known.trend_level) / 2))
    if plan.order == 2:  # beyond a trend that overturned another, kinks may be few or uneven
        later = xp.where(known.vouched, xp.minimum(later, known.trend_level), later)
    level = xp.where(abrupt, later, state.level[:, None])
    top = first_top * power_of_two(level)
    slope = absolute(stop_gradient(state.entries.fallback_slope))
    # Jumps can make that far steeper than their trend, which would put twins too close.
    slope = xp.fmin(slope, absolute(known.trend)) if plan.order == 1 else slope
    visible = state.deviation / xp.fmax(xp.fmax(table.top_secant, slope), known.size / top)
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


def _retry(
    plan: Plan, state: State, known: Roughness, shown: twins.Evidence, last_chance: EntryFlag
) -> tuple[PerEntry, EntryFlag]:
    """The level at which a test that fails deserves another try, and whether it does."""
    xp, tried = namespace(state.level), known.test_level
    # It may have crossed too few jumps. On flat stairs, even the longest ladder may have.
    highest = octaves(state.setting.extent.room, state.first_top)[:, None]
    level = xp.where(shown.flat_stairs, xp.minimum(known.level + _LONGER_TEST, highest), -np.inf)
    level = xp.where(last_chance, xp.maximum(level, known.trend_level), level)
    if plan.order == 2:  # a wave that twins can follow would pass for many kinks
        return level, level > tried
    # A wave may have hidden the jumps, if a shorter ladder was still rough. That is tried first.
    hidden = last_chance & shown.swinging & (known.witness_level < known.highest)
    hidden &= (known.level < tried) & (tried != known.trend_level)
    return xp.where(hidden, tried - _SHORTER_TEST, level), hidden | (level > tried)


def _tested(
    plan: Plan, state: State, ladder: Ladder, fresh: Samples, known: Roughness
) -> Roughness:
    """With the evidence of the round's twins. A test that settles nothing is made again."""
    xp, best = namespace(state.level), state.entries.best
    asked = (known.apart > 0) & (known.test_level == state.level[:, None]) & state.twinned[:, None]
    if stairs.are_sought(plan):
        stepped, zeros = stairs.are_shown(best, state.setting.centre, fresh), 0 * known.apart
        tested = known._replace(apart=zeros, evidence=xp.where(stepped, np.inf, zeros))
        return select(asked, tested, known)
    local = None
    if plan.order == 2:
        local = xp.where(best.smooth, stop_gradient(best.curvature), np.nan), MARGIN * best.error
    shown = twins.evidence(ladder, fresh, state.deviation, state.noise.share, known.largest, local)
    noisy, last_chance = shown.noisy & ~state.wavy, known.occasions == 2
    seeing = ~(shown.blind & last_chance)
    latest = xp.where(noisy, _FROM_NOISE, xp.fmax(shown.left_over / _TELLING, 0))
    evidence = xp.where(asked & seeing, known.evidence * latest, known.evidence)
    # A short wave scatters too, but not between closer twins.
    closer = twins.closest(state.setting.extent, plan.eps, ladder.length)
    apart = xp.where((evidence > 1) & seeing, xp.where(noisy, closer, known.apart), 0)
    level, again = _retry(plan, state, known, shown, last_chance)
    again &= asked & (evidence <= 1)
    apart = xp.where(again, known.apart * xp.where(shown.flat_stairs, 2**_LONGER_TEST, 1), apart)
    return known._replace(
        # Twins that explain the whole misfit leave no room for a feature.
        next_witness=xp.where(asked & noisy, np.inf, known.next_witness),
        jumped=xp.where(asked, shown.jumped, known.jumped),
        test_level=xp.where(again, level, known.test_level),
        apart=xp.where(asked, apart, known.apart),
        evidence=xp.where(again, 1, evidence),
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
    # Twins may have needed longer steps than any rough ladder had, to cross enough jumps.
    found, level = known.evidence > _CONVINCING, xp.maximum(known.test_level, known.trend_level)
    if (verdict := drowning.is_drowned(plan, state, known)) is not None:
        found, level = found | verdict[0], xp.where(found, level, known.trend_level)
        least = _UNDECIDED * (verdict[1] & (known.apart == 0))
        known = known._replace(evidence=xp.maximum(known.evidence, least))
    if not possibly(found := found & ~known.jumpy):
        return state._replace(roughness=known), False
    known = known._replace(apart=xp.where(found, 0, known.apart))
    waiting = found & (known.next_witness < np.inf) & (known.next_witness >= lowest)
    found &= ~waiting
    overturned = known.trend_level < known.highest
    level = xp.where(overturned, known.trend_level, level)
    ceiling = xp.where(overturned, level + _WITHIN_FEATURE, np.inf)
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


def with_trends_so_far(plan: Plan, state: State) -> State:
    """An entry with many jumps gets the trend that is known, if no round was left for its own."""
    xp, entries, known = namespace(state.level), state.entries, state.roughness
    cut = xp.where(known.jumpy, entries.provisional, known.evidence > _CONVINCING)
    if not possibly(cut := cut & (known.trend_error < np.inf)):
        return state
    best = entries.best
    trend = best._replace(
        error=known.trend_error,
        step=state.first_top[:, None] * power_of_two(known.trend_level),
        roughness=xp.zeros_like(best.roughness),
        gain=xp.ones_like(best.gain),
    )
    if plan.order == 1:
        trend = trend._replace(slope=known.trend, slope_error=known.trend_error)
    else:
        trend = trend._replace(curvature=known.trend)
    entries = entries._replace(best=select(cut, trend, best))
    return state._replace(entries=entries, roughness=known._replace(jumpy=known.jumpy | cut))
