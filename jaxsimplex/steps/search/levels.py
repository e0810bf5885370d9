"""Choosing the lines and the levels of the next round."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import (
    absolute,
    namespace,
    octaves,
    possibly,
    power_of_two,
    stop_gradient,
    together,
)
from . import stopping
from .extrapolate import (
    LEAST_DESCENT,
)
from .plan import CALLS_TO_RAISE, MARGIN, Plan
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# Enough to descend through the whole range of steps, test for jumps, and bisect the way back.
_MOST_ROUNDS = 20
# Octaves of the first descent from a rough ladder. Later ones add this share of the way so far.
_FIRST_DESCENT, _FURTHER_DESCENT = 5, 0.62
_BRIEF_CLIMB = 2
# A ladder shorter than this share of x's reach may be flat only because its steps are too short.
_SHORT = 1 / 64
# The top step, as a share of the reach, at which such a line is tried again.
_RETRY_SHARE = 1 / 8
# Flat values are accepted once a ladder this many octaves longer has proved too long.
_FLAT_BRACKET = 8
# Five points underestimate the noise by this factor about once in 10,000 times.
_UNDERESTIMATE = 30
# Steps of few bits can be multiples of the stairs' width. This factor gives them all their bits.
_IRREGULAR = 0.9 + np.pi / 100


def lowest_level(plan: Plan, state: State) -> Float[AnyArray, "p 1 *batch"]:
    xp, extent = namespace(state.level), state.setting.extent
    # At zero the resolution is no limit, but no function has a scale as fine as this.
    finest = xp.maximum(2 * extent.resolution, extent.scale * plan.eps**1.5)
    return xp.minimum(octaves(finest, state.first_top) + plan.rungs, 0)[:, None]


def _targets(
    plan: Plan, state: State, worth: PerEntry, lowest: AnyArray, has_value: AnyArray
) -> PerEntry:
    """The level that each entry asks for next, or inf if no gain is `worth` it."""
    xp, setting, entries = namespace(state.level), state.setting, state.entries
    best, level, extent = entries.best, entries.level, setting.extent
    highest = octaves(extent.room, state.first_top)[:, None]
    at_reach = octaves(setting.reach, state.first_top[:, None])

    descent = _FIRST_DESCENT - xp.ceil(_FURTHER_DESCENT * xp.minimum(level, 0))
    # Beyond x's reach the step grows slowly if the function is hardly above its noise.
    change = best.steepness * state.first_top[:, None] * power_of_two(level)
    standing = (
        octaves(absolute(stop_gradient(setting.centre)) + change, state.deviation) - LEAST_DESCENT
    )
    to_reach = at_reach - level
    climb = xp.fmax(xp.maximum(standing, to_reach), 1)
    # Values that stand still try the reach first, unless they are already within an octave of it.
    still = best.steepness == 0
    climb = xp.where(still & (to_reach > 1), to_reach, climb)
    if state.brief is not None:  # two rungs show little of what lies further out
        climb = xp.where(state.brief[:, None] & ~still, _BRIEF_CLIMB, climb)
    target = level + xp.minimum(xp.maximum(best.shift, -descent), climb)
    target = xp.minimum(xp.maximum(target, lowest), highest)
    halfway_up = xp.floor((level + entries.ceiling) / 2)
    target = xp.where(target >= entries.ceiling, halfway_up, target)
    target = xp.where(target <= entries.floor, xp.ceil((level + entries.floor) / 2), target)
    headroom = power_of_two(plan.order * (xp.minimum(entries.ceiling - 1, highest) - level))
    gain = xp.where(best.shift > 0, xp.minimum(best.gain, headroom), best.gain)
    wanting = stopping.wants_more(plan, state, best, gain, worth) & (target != level)
    target = xp.where(wanting, target, np.inf)

    # Values that do not change at a short step are no evidence, however small their error.
    flat = (best.error < np.inf) & still
    if not possibly(flat):
        return target
    short = flat & (level < at_reach + np.log2(_SHORT).item())
    # A variable that changes nothing at all may be rounded, with stairs as wide as its reach.
    idle = (flat | ~has_value).all(1, keepdims=True) & (not plan.knows_noise)
    longest = xp.minimum(at_reach, highest)
    retry, tried = (
        xp.minimum(at_reach + np.log2(_RETRY_SHARE).item(), highest),
        octaves(state.longest_top, state.first_top)[:, None],
    )
    capped = entries.ceiling < np.inf
    apart = capped & (entries.ceiling - level > _FLAT_BRACKET)
    target = xp.where(short & apart, halfway_up, target)
    target = xp.where(
        idle & ((target == np.inf) | capped) & (tried < longest),
        longest,
        target,
    )
    return xp.where(short & (tried < retry - 1), retry, target)


def aimed(plan: Plan, state: State, waiting: EntryFlag | bool, lowest: AnyArray) -> State:
    """The state with the next round's levels. Some entries may be `waiting` for a witness."""
    xp, setting, entries = namespace(state.level), state.setting, state.entries
    best, probe, first_top = entries.best, setting.probe, state.first_top
    target = xp.full_like(best.error, np.inf)
    worth, has_value = stopping.least_gain(plan, state), xp.isfinite(setting.centre)
    if possibly((best.gain > worth) | (best.steepness == 0)):
        target = _targets(plan, state, worth, lowest, has_value)
    if possibly(suspect := state.roughness.apart > 0):
        target = xp.where(suspect, state.roughness.test_level, target)
    if possibly(waiting):
        target = xp.where(waiting, state.roughness.next_witness, target)
    if possibly(entries.provisional):
        target = xp.where(entries.provisional, entries.level, target)
    wanting = (target < np.inf) & setting.open[:, None] & has_value

    target, wanting = together(xp, (target, wanting))

    contradiction, rechecked = state.contradiction, state.rechecked
    if probe is not None:
        # Five points can underestimate the noise by far. The ladders' errors then show more of it.
        most, margin = _UNDERESTIMATE, 2 * MARGIN
        if state.brief is not None:  # two rungs are cheap to complete, so less doubt will do
            most, margin = (
                xp.where(state.brief.any(0), *x) for x in ((1, most), (MARGIN / 2, margin))
            )
        deviation = xp.fmin(best.slope_error * best.step / MARGIN, most * state.deviation)
        deviation = xp.maximum(state.deviation, deviation)
        deviation = xp.where(state.roughness.jumpy, np.inf, deviation).max(0)
        contradiction = probe.contradiction(best, margin, deviation)
        if possibly(contradicted := contradiction > 0):
            if state.brief is not None:
                unfit = state.brief & contradicted.any(0)
                state = with_whole_ladders(state, unfit)
                target = xp.where(unfit[:, None], state.entries.level, target)
                wanting = wanting | (unfit[:, None] & has_value)
            recheck = contradicted & ~rechecked & ~wanting.any((0, 1))
            # Something finer than the ladders is hidden by their truncation. Shorter ones show it.
            shorter = xp.maximum(entries.level - _FIRST_DESCENT, lowest)
            again = recheck & setting.open[:, None] & (shorter < entries.level)
            target, wanting = xp.where(again, shorter, target), wanting | again
            first_top = xp.where(again.any(1), first_top * _IRREGULAR, first_top)
            rechecked = rechecked | recheck

    active = wanting.any(1)
    state = state._replace(
        contradiction=contradiction, rechecked=rechecked, wanting=wanting, active=active
    )
    if not possibly(active):
        return state
    # The shortest steps go first, since what they find can overrule the others.
    active = affordable(plan, active & (state.rounds < _MOST_ROUNDS), state.evaluations)
    level = xp.where(active, xp.where(wanting, target, np.inf).min(1), state.level)
    apart = xp.where(state.roughness.test_level == level[:, None], state.roughness.apart, 0).max(1)
    return state._replace(
        first_top=first_top, active=active, level=level, twin_distance=apart * active
    )


def with_whole_ladders(state: State, unfit: Bool[AnyArray, "p *batch"]) -> State:
    """The lines for which two rungs were not enough start again, no shorter than at level 0."""
    xp, entries = namespace(unfit), state.entries
    assert state.brief is not None
    entries = entries._replace(
        level=xp.where(unfit[:, None], xp.maximum(state.level[:, None], 0), entries.level),
        provisional=entries.provisional | unfit[:, None],
        fallback_error=xp.where(unfit[:, None], np.inf, entries.fallback_error),
    )
    return state._replace(entries=entries, brief=state.brief & ~unfit)


def affordable(
    plan: Plan, wanted: Bool[AnyArray, "p *batch"], evaluations: Int[AnyArray, "*batch"]
) -> Bool[AnyArray, "p *batch"]:
    """As many of the wanted lines as the budget has room for."""
    if plan.budget is None:
        return wanted
    spare = plan.budget - CALLS_TO_RAISE - evaluations
    return wanted & (2 * plan.rungs * wanted.cumsum(0, dtype=np.int32) <= spare)
