"""Reading what each ladder shows of a function that is rough on both sides of x.

The search goes on down to shorter steps, where most functions turn smooth little by little. On
the way it looks for the signs of many jumps in `signs.py`, and `jumps.py` then decides.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import (
    absolute,
    namespace,
    possibly,
    seldom,
    select,
    stop_gradient,
)
from . import faint, jumps, signs, stairs, trend, witness
from .extrapolate import LEAST_DESCENT, Extrapolation, Ladder, Table
from .plan import MARGIN, Plan
from .state import Roughness, State
from .trend import Trend

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# A misfit of this many times the scatter is the function's shape, which extrapolation removes.
_SHAPE = 8
# Noise does not explain a misfit of this many deviations.
_UNEVEN = 10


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
    if known.trend_slope is not None:
        slope = xp.where(highest, stop_gradient(fit.found.slope), known.trend_slope)
        known = known._replace(trend_slope=slope)
    return known._replace(
        level=xp.where(lowest, level, known.level),
        size=xp.where(lowest, table.residual, known.size),
        highest=xp.where(highest, level, known.highest),
        largest=xp.where(rough, xp.maximum(table.residual, known.largest), known.largest),
        trend=xp.where(highest, fit.found.derivative(plan.order), known.trend),
        trend_error=xp.where(highest, fit.found.error, known.trend_error),
        trend_level=xp.where(highest, level, known.trend_level),
    )


def _as_rough(found: Extrapolation, rough: EntryFlag) -> Extrapolation:
    xp = namespace(rough)
    return found._replace(
        roughness=xp.where(rough, found.slope_error, found.roughness),
        shift=xp.where(rough, -LEAST_DESCENT, found.shift),
        gain=xp.where(rough, np.inf, found.gain),
    )


def _answer(
    plan: Plan, state: State, table: Table, fit: Trend, new: Extrapolation
) -> Extrapolation:
    """Among many jumps it is the fit, unless extrapolation follows the ladder far better."""
    xp, found = namespace(new.error), fit.found
    shapely = new.smooth & (fit.misfit > _SHAPE * xp.maximum(table.residual, state.deviation))
    # Stairs that are wider than the lowest rung can fit a curve by chance.
    shapely &= table.lowest_secant > 0
    if plan.knows_noise:  # the earlier search has found how far the trend holds
        found = found._replace(shift=0 * found.shift, gain=xp.ones_like(found.gain))
    return select(state.roughness.jumpy & ~shapely & (new.error < np.inf), found, new)


def read(
    plan: Plan, state: State, ladder: Ladder, table: Table, new: Extrapolation
) -> tuple[Roughness, Extrapolation]:
    """What the round's whole ladders show, and their trend where that is the answer."""
    xp, known, old = namespace(new.error), state.roughness, state.entries.best
    level, value = state.level[:, None], new.derivative(plan.order)
    undecided = state.whole[:, None] & ~known.jumpy
    change = table.top_secant * ladder.length[:, None]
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
        fit = trend.fitted(ladder, table, state.deviation, state.setting.extent, plan.order, new)
        noise = faint.noise_on(state, change)
        # An output that is settled must not search again for a ladder that another one asked for.
        # Flat values need longer steps, and a false alarm would keep them from those.
        moving = state.wanting & (new.steepness > 0)
        hidden = faint.has_misfit(state, table, fit, noise, wary & moving)
        hidden |= noisy & moving & faint.stands_apart(plan, state, ladder, fit, noise)
        bump = faint.has_a_bump(state, fit, noise)
        new = _as_rough(new, passed & (hidden if bump is None else hidden | (bump & moving)))

        calm = new.smooth | signs.has_collapsed(known, fit)
        rough = undecided & (new.roughness > 0) & fit.on_both_sides & ~calm
        if bump is not None and known.at_x_only is not None and possibly(rough):
            edge = faint.has_an_edge(plan, state, ladder, table, fit, noise)
            known = known._replace(at_x_only=known.at_x_only | (rough & (bump | edge)))
        begun = undecided & (known.highest > -np.inf)
        # On a grid, one side often fits a curve by chance.
        both = fit.on_both_sides if on_grid is None else fit.on_both_sides | on_grid
        uneven = rough | (both & (fit.misfit > _UNEVEN * noise))
        known = witness.heard(plan, state, known, fit, begun | rough, uneven)
        known = _noted(plan, known, level, table, fit, rough)
        early = rough & signs.is_early(plan, state, known, fit)
        abrupt = undecided & signs.is_abrupt(plan, state, known, ladder, new, calm)
        known = jumps.with_tests_due(plan, state, known, early, abrupt, table)
        return known, _answer(plan, state, table, fit, new)

    return seldom(notable, ladder.batched, judged, (known, new))
