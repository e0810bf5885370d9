"""Shorter ladders as witnesses, which must bear a trend out before it is returned.

Many jumps make a function stray from its trend as a random walk does, so a fit's error grows with
the root of how much shorter its ladder is. A narrow feature among the jumps breaks that pattern.
Witnesses are therefore called, each shorter than the last, until one follows the pattern or is
smooth. One that contradicts the trend, or knows it far better, takes its place. One that merely
disagrees may be chance or a feature, so the trend's error is made to reach all that it allows.
`second_order.py` has what differs for a second derivative.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, octaves, stop_gradient
from . import second_order
from .extrapolate import LEAST_DESCENT
from .plan import MARGIN, Plan
from .state import Roughness, State
from .trend import Trend, expected_error, wandering

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p #m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# A witness agrees with the trend up to the first multiple of its error, and contradicts it from the
# second. A random walk gets so far about once in 100 times.
_AGREEING, _CONTRADICTING = 2.5, 5
# It disagrees from this multiple, for each order. A few kinks mislead more often than a few jumps.
_DISAGREEING = {1: _AGREEING, 2: _CONTRADICTING}
# That counts only if its own derivative is this many times its error.
_TELLING = 3
# It knows the trend better if its error is this many times smaller.
_BETTER = 3
# It follows the pattern if its error is within these factors of a random walk's.
_SMOOTHER, _ROUGHER = 3, 2
# A ladder can stand in for a witness that would have been this many octaves longer.
_LEEWAY = 3
# On a grid, no witness is called between two that are this many octaves apart.
_ADJACENT = 2
# A witness is near the local slope if it is this many times further from the trend.
_FURTHER = 3
# Jumps add less to the slope than this multiple of what twins measured.
_MOST_JUMPED = 3
# The trend's misfit counts as at least this share of what its witness's implies.
_LEAST_MISFIT = 0.7


def rougher(order: int, known: Roughness, error: PerEntry, level: PerEntry) -> PerEntry:
    """The latest witness's error, over what the trend's and a shorter ladder's would make it."""
    above = expected_error(order, known.trend_error, known.trend_level, known.witness_level)
    beneath = expected_error(order, error, level, known.witness_level)
    return known.witness_error / namespace(error).sqrt(above * beneath)


def _reach(
    order: int, size: PerEntry, off: PerEntry, error: PerEntry, counted: EntryFlag
) -> PerEntry:
    """How far from the trend a ladder that disagrees allows the truth to be, and otherwise 0."""
    disagrees = counted & (off > _DISAGREEING[order] * error) & (size > _TELLING * error)
    return namespace(off).where(disagrees, off + MARGIN * error, 0)


def dissent(plan: Plan, known: Roughness) -> PerEntry:
    """As in `Roughness`. A witness that the budget left without a verdict counts as disagreeing."""
    if plan.budget is None:
        return known.dissent
    xp, error = namespace(known.dissent), MARGIN * known.witness_error
    unheard = (known.next_witness < np.inf) & (known.witness_level < known.trend_level)
    reach = xp.where(unheard, absolute(known.witness - known.trend) + error, 0)
    return xp.maximum(known.dissent, reach)


def _with_verdict(
    order: int, state: State, known: Roughness, fit: Trend, called: EntryFlag, uneven: EntryFlag
) -> Roughness:
    """With the latest witness judged, now that a shorter ladder shows what it was worth.

    One that crossed too few jumps had the local slope. One that is merely near that slope may
    have crossed only the smallest jumps. Neither overturns the trend.
    """
    xp, new, off = namespace(called), fit.found, absolute(known.witness - known.trend)
    gap = absolute(new.derivative(order) - known.witness)
    was_local = called & (new.error < known.witness_error) & (gap < MARGIN * known.witness_error)
    near_local = ~uneven & (_FURTHER * (gap + MARGIN * new.error) < off)
    missed: PerEntry | float = 0.0
    if order == 1:  # missing every jump explains only so much, once twins have measured them
        most = _MOST_JUMPED * known.jumped
        missed = xp.where(was_local, most, 0)  # if it overturns the trend all the same
        was_local, near_local = was_local & ~(off > most), near_local & (off < most)
        objects = off > _CONTRADICTING * known.witness_error
        objects |= _BETTER * known.witness_error < known.trend_error
    else:
        objects = second_order.objects(state, known, fit)
    overturned = called & objects & ~(was_local | near_local)
    if known.trend_slope is not None and known.witness_slope is not None:
        slope = xp.where(overturned, known.witness_slope, known.trend_slope)
        known = known._replace(trend_slope=slope)
    return known._replace(
        trend=xp.where(overturned, known.witness, known.trend),
        trend_error=xp.where(overturned, known.witness_error, known.trend_error),
        trend_level=xp.where(overturned, known.witness_level, known.trend_level),
        largest=xp.where(overturned, known.size, known.largest),
        # What the longer ladders averaged away may be jumps too.
        jumped=xp.where(overturned, known.jumped + off, known.jumped),
        dissent=xp.where(overturned, missed, known.dissent),
        vouched=known.vouched | overturned,
    )


def heard(
    plan: Plan, state: State, known: Roughness, fit: Trend, whole: EntryFlag, uneven: EntryFlag
) -> Roughness:
    """With the round's `whole` ladders. They are `uneven` if their misfit is more than noise."""
    xp, level = namespace(whole), state.level[:, None]
    value, error = fit.found.derivative(plan.order), fit.found.error
    called = whole & (level < known.witness_level) & (level >= known.next_witness - _LEEWAY)
    known = _with_verdict(plan.order, state, known, fit, called, uneven)
    size, off = absolute(value), absolute(value - known.trend)
    new, on_grid = called & uneven, state.on_grid
    # A calm ladder has the local slope, but not on a grid, where nothing lies between the jumps.
    counted = new if on_grid is None else whole & (uneven | on_grid) & (level < known.trend_level)
    credible = error if plan.order == 1 else second_order.credible_error(state, known, fit, uneven)
    reach = _reach(plan.order, size, off, credible, counted)

    expected = expected_error(plan.order, known.witness_error, known.witness_level, level)
    steady = (off < _AGREEING * xp.minimum(error, expected)) & (_SMOOTHER * error > expected)
    if known.witness_slope is not None:
        steady &= second_order.bears_out(state, known, fit)
        slope = xp.where(new, stop_gradient(fit.found.slope), known.witness_slope)
        known = known._replace(witness_slope=slope)
    wanders = called & steady & fit.scattered & (error < _ROUGHER * expected)
    if plan.order == 2:
        wanders |= new & second_order.confirms(known, fit)
    # A feature that this misfit could hide matters only if it is about this much narrower.
    descent = octaves(2 * size, error)
    following = level - xp.fmax(descent if plan.order == 1 else descent // 2, LEAST_DESCENT)
    following = xp.where(uneven & ~wanders, following, np.inf)
    if on_grid is not None:
        # There a count is never calm between jumps, so a sudden calm may be a feature's flank.
        calm = on_grid & ~(uneven | steady) & (known.witness_level - level > _ADJACENT)
        following = xp.where(calm, (level + known.witness_level) // 2, following)
    # The trend's own ladder may have fitted a curve by chance.
    grown = _LEAST_MISFIT * fit.misfit * wandering(known.trend_level, level)
    return known._replace(
        largest=xp.where(wanders, xp.maximum(known.largest, grown), known.largest),
        witness=xp.where(new, value, known.witness),
        witness_error=xp.where(new, error, known.witness_error),
        witness_level=xp.where(new, level, known.witness_level),
        next_witness=xp.where(called, following, known.next_witness),
        dissent=xp.maximum(known.dissent, reach),
        vouched=known.vouched | wanders,
    )
