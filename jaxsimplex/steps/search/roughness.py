"""What a ladder that is rough on both sides of x leads to: the local slope, or the trend.

The search goes on down to shorter steps, where most functions turn smooth little by little. It takes
the trend instead in two cases.

- Twins show many jumps. They are tried at once if the values scatter around a plain trend, and
  otherwise if the function turns smooth more abruptly than its own Taylor terms allow.
- The shorter steps drown in rounding before they show anything but the trend.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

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
from ..noise.model import ROUNDING
from . import trend
from .extrapolate import LEAST_DESCENT, Extrapolation, Ladder, Table
from .plan import MARGIN, Plan
from .state import Roughness, State
from .trend import Trend

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# Rounding to a grid is bounded, so a misfit of this many of its deviations is more than rounding.
_BEYOND_GRID = 2
# A misfit of this many times the scatter is the function's shape, which extrapolation removes.
_SHAPE = 8
# The second test is this many octaves longer than the shortest rough ladder, to hold many jumps.
_LONGER_TEST = 2
# A count's misfit is seldom below this share of the root of its change.
_LEAST_WANDERING = 1 / 16
# A trend is plain from this many times its error, which is five standard deviations of white noise.
_PLAIN = 1.2
# A local slope is poor if its error is above the trend's, and above this share of it.
_POOR = 1e-3
# A misfit of this many deviations is too large for the Taylor terms that noise can hide.
_UNMISSABLE = 1e4
# A test speaks for jumps from this much evidence, and the product of the tests' shares above that
# decides at the second number. A ripple gets so far about once in 20,000 times.
_TELLING, _CONVINCING = 1.5, 50


def unknown(zeros: PerEntry, jumpy: EntryFlag) -> Roughness:
    inf, nan = zeros + np.inf, zeros + np.nan
    return Roughness(inf, zeros, nan, inf, -inf, zeros, zeros, zeros, zeros, jumpy)


class Reading(NamedTuple):
    known: Roughness
    # The ladder's extrapolation, or its trend where that is the answer.
    found: Extrapolation
    # The entries that turn out to have many jumps.
    jumpy: EntryFlag


def _noted(
    plan: Plan, known: Roughness, level: Float[AnyArray, "p 1 *batch"], table: Table, fit: Trend, rough: EntryFlag
) -> Roughness:
    """With the ladders that are `rough` on both sides."""
    xp, slope, error = namespace(rough), fit.found.derivative(plan.order), fit.found.error
    lowest = rough & (level < known.level)
    first = rough & fit.scattered & (level > known.trend_level)
    return known._replace(
        level=xp.where(lowest, level, known.level),
        size=xp.where(lowest, table.residual, known.size),
        trend=xp.where(first, slope, known.trend),
        trend_error=xp.where(first, error, known.trend_error),
        trend_level=xp.where(first, level, known.trend_level),
    )


def _with_tests_due(
    plan: Plan, state: State, known: Roughness, early: EntryFlag, abrupt: EntryFlag, slope: PerEntry
) -> Roughness:
    xp, setting, first_top = namespace(early), state.setting, state.first_top[:, None]
    early, abrupt = early & (known.occasions == 0), abrupt & (known.occasions < 2)
    if not possibly(due := early | abrupt):
        return known
    longest = octaves(xp.minimum(setting.extent.room[:, None], setting.reach), first_top)
    later = xp.maximum(xp.minimum(known.level + _LONGER_TEST, longest), known.level)
    later = xp.maximum(later, xp.floor((later + known.trend_level) / 2))
    level = xp.where(abrupt, later, state.level[:, None])
    top = first_top * power_of_two(level)
    visible = state.deviation / xp.fmax(slope, known.size / top)
    apart = twins.distance(setting.extent, plan.eps, visible, plan.order, top)
    return known._replace(
        test_level=xp.where(due, level, known.test_level),
        apart=xp.where(due, apart, known.apart),
        # Without room for twins, an abrupt change leaves the question open.
        evidence=xp.where(due, 1 + (abrupt & (apart == 0)), known.evidence),
        occasions=xp.where(abrupt, 2, known.occasions + early),
    )


def _with_counts_marked(
    state: State, top: Float[AnyArray, "p 1 *batch"], table: Table, fit: Trend, new: Extrapolation, on_grid: EntryFlag
) -> Extrapolation:
    """A count differs from its mean by about the root of its change, which makes it rough."""
    xp = namespace(top)
    wandering = xp.sqrt(state.deviation / ROUNDING * table.top_secant * top)
    counted = on_grid & new.smooth & fit.scattered & (fit.misfit < wandering)
    counted &= fit.misfit > xp.maximum(_BEYOND_GRID * state.deviation, _LEAST_WANDERING * wandering)
    return new._replace(
        roughness=xp.where(counted, new.slope_error, new.roughness),
        shift=xp.where(counted, -LEAST_DESCENT, new.shift),
        gain=xp.where(counted, np.inf, new.gain),
    )


def read(plan: Plan, state: State, ladder: Ladder, table: Table, new: Extrapolation) -> Reading:
    """What the round's whole ladders show."""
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
    if possibly(overruled := undecided & old.smooth & new.smooth & (level < state.entries.level)):
        # A longer ladder that looked smooth has averaged something away, if this one disagrees.
        gap = absolute(value - old.derivative(plan.order))
        overruled &= gap > MARGIN * (new.error + old.error)
        known = known._replace(
            level=xp.where(overruled, state.entries.level, known.level),
            size=xp.where(overruled, gap * old.step**plan.order, known.size),
        )
    notable, on_grid = (new.roughness > 0) | known.jumpy | (known.level < np.inf), state.on_grid
    notable = notable if on_grid is None else notable | on_grid

    def judged(reading: Reading) -> Reading:
        known, new, _ = reading
        fit = trend.fitted(ladder, table, state.deviation, setting.extent, plan.order, new)
        if on_grid is not None:
            new = _with_counts_marked(
                state, absolute(ladder.top)[:, None], table, fit, new, on_grid & undecided
            )
        shapely = new.smooth & (fit.misfit > _SHAPE * xp.maximum(table.residual, state.deviation))
        answer = select(known.jumpy & ~shapely & (new.error < np.inf), fit.found, new)

        rough = undecided & (new.roughness > 0) & fit.on_both_sides
        known = _noted(plan, known, level, table, fit, rough)
        plain = absolute(known.trend) > _PLAIN * known.trend_error
        early = rough & (
            (plain & (known.trend_level == level)) | (old.smooth & (old.steepness == 0))
        )
        gap = known.level - level
        below = undecided & new.smooth & (gap > 0) & (gap < np.inf)
        unmissable = known.size > state.deviation * xp.minimum(8**gap, _UNMISSABLE)
        abrupt = below & (new.headroom >= gap) & (unmissable | (new.steepness == 0))
        slope = xp.fmax(
            *(absolute(stop_gradient(x)) for x in (new.slope, state.entries.fallback_slope))
        )
        known = _with_tests_due(plan, state, known, early, abrupt, slope)

        # Over shorter steps a random walk strays further from its trend.
        strayed = known.trend_error * xp.exp2((known.trend_level - level) / 2)
        drowned = below & plain & (new.error > xp.maximum(known.trend_error, _POOR * absolute(known.trend)))
        return Reading(
            known,
            answer,
            drowned & (absolute(value - known.trend) < MARGIN * (new.error + strayed)),
        )

    return seldom(notable, ladder.batched, judged, Reading(known, new, known.jumpy))


def _tested(
    plan: Plan, state: State, ladder: Ladder, fresh: Samples, known: Roughness
) -> Roughness:
    """With the evidence of the round's twins. A test that leaves the question open is made again."""
    xp, best = namespace(state.level), state.entries.best
    asked = state.twinned[:, None] & (known.apart > 0) & (known.test_level == state.level[:, None])
    local = (
        xp.where(best.smooth, stop_gradient(best.curvature), np.nan) if plan.order == 2 else None
    )
    latest = twins.evidence(ladder, fresh, state.deviation, state.noise.share, known.size, local)
    evidence = xp.where(asked, xp.fmax(known.evidence * latest / _TELLING, 0), known.evidence)
    return known._replace(
        apart=xp.where(asked & (evidence <= 1), 0, known.apart), evidence=evidence
    )


def concluded(
    plan: Plan, state: State, ladder: Ladder, fresh: Samples, drowned: EntryFlag
) -> State:
    """The state after the round's twins. An entry with many jumps starts again, for its trend."""
    xp, entries, ladder = namespace(drowned), state.entries, twins.placed(ladder, state.rounds - 1)
    test = functools.partial(_tested, plan, state, ladder, fresh)
    known = seldom(state.twinned, ladder.batched, test, state.roughness)
    if not possibly(found := (drowned | (known.evidence > _CONVINCING)) & ~known.jumpy):
        return state._replace(roughness=known)
    level = xp.where(drowned, known.trend_level, xp.maximum(known.test_level, known.trend_level))
    entries = entries._replace(
        level=xp.where(found, level, entries.level),
        provisional=entries.provisional | found,
        fallback_error=xp.where(found, np.inf, entries.fallback_error),
        floor=xp.where(found, -np.inf, entries.floor),
        ceiling=xp.where(found, np.inf, entries.ceiling),
    )
    known = known._replace(jumpy=known.jumpy | found, apart=xp.where(found, 0, known.apart))
    measured = xp.where(found, xp.maximum(state.measured, known.size), state.measured)
    return state._replace(entries=entries, roughness=known, measured=measured)
