"""Many jumps that are too small for twins to show, since rounding hides them at short steps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, possibly, power_of_two
from ..noise.model import ROUNDING
from . import second_order, stairs
from .plan import MARGIN, Plan
from .state import Roughness, State
from .trend import is_plain, wandering
from .witness import rougher

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# The error of a count's trend is seldom below this share of the root of its change.
_LEAST_WANDERING = {1: 1 / 8, 2: 3 / 4}
# A random walk's misfit stays hidden under this many deviations, which count every rounding.
_HIDDEN = 20
# Between many jumps or kinks, a derivative is off their trend by less than this multiple of it.
_SAME_SIZE = 1.5
# A local slope is poor if its error is above these shares of the trend's error, and of the trend.
_NO_BETTER, _POOR = 0.3, 1e-3
# Jumps that a ladder does not show move its slope by fewer than this many times its error.
_MOST_ERRORS = 7
# On a grid, that multiple is lower by as much as the witness is rougher than a random walk.
_MOST_ODDNESS = 16


def is_drowned(plan: Plan, state: State, known: Roughness) -> tuple[EntryFlag, EntryFlag] | None:
    """Whether many jumps have sunk into the rounding, and whether they may have. None says neither.

    A random walk's misfit falls with the root of the step. On a grid or in float32, the shorter
    ladders' deviation can then hide it. In float64 or under true noise, any more misfit is a narrow
    feature, and in 16 bits one kink would give the same values.
    """
    on_grid = state.on_grid
    is_short = plan.value_eps > np.finfo(float).eps and not stairs.are_sought(plan)
    coarse, probe = is_short or on_grid, state.setting.probe
    if coarse is None:
        return None
    if probe is not None and probe.noisy is not None:
        coarse = coarse & ~probe.noisy
    if not possibly(coarse):
        return None
    xp, best, level = namespace(state.level), state.entries.best, state.entries.level
    size, flat = absolute(known.trend), best.steepness == 0
    hidden = _HIDDEN * state.deviation
    sunk = known.largest < hidden * wandering(known.highest, level)
    off_trend = absolute(best.derivative(plan.order) - known.trend)
    alike = off_trend < _SAME_SIZE * size
    if plan.order == 2:  # the misfit of many kinks starts higher, and falls faster
        sunk |= alike
    sunk &= known.size < hidden * wandering(known.level, level)
    if on_grid is not None:
        # A count differs from its mean by about the root of its change. A ripple need not.
        span = (state.first_top[:, None] * power_of_two(known.trend_level)) ** plan.order
        least = _LEAST_WANDERING[plan.order] * xp.sqrt(state.deviation / ROUNDING * size / span)
        sunk = xp.where(on_grid, flat | (known.trend_error > least), sunk)
    sunk &= best.error > xp.maximum(_NO_BETTER * known.trend_error, _POOR * size)
    # Jumps that the best ladder hides explain only so much of its distance from the trend. They
    # also scatter the longer ladders, where a bump can leave all values but f(x) on a curve.
    explained = off_trend < xp.maximum(_MOST_ERRORS * best.error, MARGIN * known.trend_error)
    explained &= known.occasions > 0
    if plan.order == 2:
        explained &= ~second_order.is_off(state, known, best.slope, best.slope_error)
    if on_grid is not None:
        oddness = off_trend * rougher(plan.order, known, best.error, level)
        explained &= ~(on_grid & (oddness > _MOST_ODDNESS * best.error))
    # Values that stand still beneath a trend are stairs, unless twins have shown otherwise.
    stepped = flat & (known.occasions == 2) & (known.evidence > 1) & (known.apart == 0)
    below = coarse & best.smooth & (level < known.trend_level) & ~state.wavy
    below = below if known.at_x_only is None else below & ~known.at_x_only
    below &= is_plain(known.trend, known.trend_error)
    return below & ((sunk & explained) | stepped), below & sunk & alike
