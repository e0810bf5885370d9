"""Choosing, for each entry, between its best extrapolation and a new one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, possibly, select, stop_gradient
from .extrapolate import (
    LEAST_DESCENT,
    Extrapolation,
    Ladder,
)
from .plan import Plan
from .state import Findings, State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# Two extrapolations agree if they are within this many times the sum of their errors.
_AGREEING = 4
# A kink's roughness and mean slope change by less than this share of it from one scale to another.
_STEADY = 0.15
# Roughness is fading while each descent divides the error by this much. The last may be one octave.
_FADING = 1.5
# A longer ladder overrules flat values, or counts beyond x's reach, only if its derivative is this
# many times its error. A bounded function looks flat from far away. Stairs and jumps need less.
_OUTSTANDING, _OUTSTANDING_IF_COARSE = 16, 3
# An entry that starts again takes any ladder that is fewer than this many octaves too short.
_NEAR_ENOUGH = 3
# A longer trend is taken while its error is below this multiple of the shorter one's.
_TREND_SLACK = 1.6


def recorded(
    plan: Plan, state: State, ladder: Ladder, new: Extrapolation
) -> tuple[Findings, EntryFlag]:
    """The entries with the new extrapolation in place wherever it is preferred, and where that is.

    Shorter steps overrule longer ones, unless their values have stopped changing.
    """
    xp, setting, entries = namespace(state.level), state.setting, state.entries
    old, level, active = entries.best, state.level[:, None], state.sampled[:, None]
    taken = first = active & entries.provisional & (level > entries.level - _NEAR_ENOUGH)
    floor, ceiling, faded_from = entries.floor, entries.ceiling, entries.faded_from

    if possibly(held := ~entries.provisional):
        compared = active & held
        lower, higher = compared & (level < entries.level), compared & (level > entries.level)
        gap = absolute(new.derivative(plan.order) - old.derivative(plan.order))
        smooth, was_smooth = new.smooth, old.smooth
        agrees = smooth & (gap <= _AGREEING * (new.error + old.error))
        # A trend's error is uncertain, and a longer one is mostly the better.
        slack = 1 + (_TREND_SLACK - 1) * (higher & state.roughness.jumpy & (ceiling == np.inf))
        better = agrees & (new.error < slack * old.error)
        flat, was_flat = smooth & (new.steepness == 0), was_smooth & (old.steepness == 0)
        coarse = (
            state.roughness.jumpy
            if (on_grid := state.on_grid) is None
            else state.roughness.jumpy | on_grid
        )
        outstanding = (
            absolute(new.derivative(plan.order))
            > xp.where(coarse, _OUTSTANDING_IF_COARSE, _OUTSTANDING) * new.error
        )

        overrules = (new.error < np.inf) & ~(was_smooth & (agrees | flat))
        overrules |= old.error == np.inf
        near = ladder.length[:, None] <= setting.reach
        unchanged = (new.slope == 0) & (new.curvature == 0)
        clear = ~higher | near | unchanged | outstanding
        # One that is not clear may be a step on the way up, but it does not cut the error.
        improves = better & (clear | (new.shift >= LEAST_DESCENT))
        improves |= was_flat & smooth & (outstanding | (unchanged & near))
        taken = first | (lower & (better | (state.wanting & overrules)))
        taken |= higher & was_smooth & improves

        new = new._replace(
            error=xp.where(clear, new.error, xp.maximum(new.error, old.error)),
            slope_error=xp.where(
                clear, new.slope_error, xp.maximum(new.slope_error, old.slope_error)
            ),
        )

        # Roughness that is the same at two scales is a kink, which is left while it still shows.
        moved = gap if plan.order == 1 else absolute(stop_gradient(new.slope - old.slope))
        change = absolute(new.roughness - old.roughness) + moved
        descended, left = taken & lower, ~taken
        kink = descended & (change < _STEADY * new.roughness) & (new.shift >= -LEAST_DESCENT)
        floor = xp.where(taken & (floor >= level), -np.inf, floor)
        floor = xp.where(taken & higher, entries.level, floor)
        floor = xp.where(lower & left, xp.maximum(floor, level), floor)
        floor = xp.where(kink, level - 1, floor)
        ceiling = xp.where(taken & (ceiling <= level), np.inf, ceiling)
        ceiling = xp.where(descended, entries.level, ceiling)
        ceiling = xp.where(higher & left, xp.minimum(ceiling, level), ceiling)
        fading = lower & (_FADING * new.error < old.error) & (old.error < np.inf)
        faded_from = xp.where(
            taken, xp.where(fading, xp.maximum(faded_from, old.error), 0), faded_from
        )

    # At a kink every ladder has about the same error, and the longer ones have less noise.
    least = active & (new.slope_error < (1 - _STEADY) * entries.fallback_error)
    return Findings(
        best=select(taken, new, old),
        level=xp.where(taken, level, entries.level),
        floor=floor,
        ceiling=ceiling,
        provisional=entries.provisional & ~first,
        fallback_slope=xp.where(least, new.slope, entries.fallback_slope),
        fallback_error=xp.where(least, new.slope_error, entries.fallback_error),
        fallback_rough=xp.where(least, new.roughness > 0, entries.fallback_rough),
        faded_from=faded_from,
    ), taken
