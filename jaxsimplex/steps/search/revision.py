"""Revising the hypothesis about the noise with the values of each round."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import (
    absolute,
    namespace,
    possibly,
    select,
    stop_gradient,
    together,
)
from ..lines import Samples
from ..noise.model import ROUNDING, grid_gap, input_rounding, of_digits
from .extrapolate import (
    Table,
)
from .plan import Plan
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# A residual this many times below the measured deviation refutes it; by chance that happens once in
# 100,000 times. The deviation then falls to this many times the residual.
_FAR_BELOW, _ABOVE_RESIDUAL = 300, 30
# A slope must be this many times its last terms to count towards the noise. A jump's is not.
_CONVINCING = 10
# Values from the ladders whose digits are examined.
_DIGIT_SAMPLES = 10
# Ladders that were rough count for nothing once the noise has grown by this factor.
_NEW_NOISE = 30
# A grid would leave a misfit of more than its gap over this number.
_MOST_GAP = 100
# It is not that of the values' own format if its gap is this many times theirs.
_LEAST_GAP = 8


def _with_digits(plan: Plan, state: State, table: Table, samples: Samples) -> State:
    """With the noise that the digits show, for the outputs whose close values had too few."""
    xp, setting = namespace(state.level), state.setting
    centre, probe = setting.centre, setting.probe
    close = centre[None] if probe is None else xp.concatenate([centre[None], probe.values])
    coarse = xp.ones(centre.shape, bool) if probe is None else probe.coarse

    far = samples.values[-2:, : _DIGIT_SAMPLES // 2].reshape(-1, *centre.shape)
    lower = samples.values[:-2, 0][len(far) - _DIGIT_SAMPLES - 1 :]
    shown, grid = (
        of_digits(xp.concatenate([close, far, lower]), plan.value_eps, len(close)),
        state.grid,
    )
    if probe is not None and grid is not None and plan.working_eps == np.finfo(float).eps:
        # A ladder's round steps put a parabola's values on a grid too, but the probe's do not.
        both = xp.concatenate([samples.values, probe.values[:, None] + 0 * grid])
        gap = grid_gap(centre, both, coarse)
        misfit = table.last[:, -1].sum(0) * absolute(samples.asked[-2, :, None])
        least = xp.where(close == centre, np.inf, absolute(close - centre)).min(0)
        own = _LEAST_GAP * plan.value_eps * absolute(stop_gradient(centre))
        grid = xp.where((gap > own) & (gap < xp.minimum(2 * least, _MOST_GAP * misfit)), gap, grid)
    # Values that are all alike refute nothing that earlier ones showed.
    alike = ~xp.any(absolute(samples.values - centre) > 0, (0, 1))
    noise = select(
        coarse, select(alike, state.noise, setting.stated).at_least(shown), setting.stated
    )
    return state._replace(noise=together(xp, noise), grid=grid)


def with_revised_noise(plan: Plan, state: State, table: Table, samples: Samples) -> State:
    """The state with its hypothesis about the noise revised by this round's values."""
    xp, setting, entries = namespace(state.level), state.setting, state.entries
    if plan.reads_digits and (setting.probe is None or possibly(setting.probe.coarse)):
        state = _with_digits(plan, state, table, samples)
    noise, measured = state.noise, state.measured

    refuted = (table.top_secant > 0) & (_FAR_BELOW * table.residual < measured)
    if possibly(refuted):
        refuted &= state.whole[:, None] & ~state.roughness.jumpy
        measured = xp.where(refuted, _ABOVE_RESIDUAL * table.residual, measured)

    # Rounding x inside the function moves a value by about eps·Σ|gᵢ·xᵢ|.
    slope = absolute(stop_gradient(table.slope[0]))
    slope = xp.where(table.odd + table.even < slope / _CONVINCING, slope, 0)
    if possibly(smooth := entries.best.smooth):
        slope = xp.where(entries.level < state.level[:, None], 0, slope)
        slope = xp.where(smooth, absolute(stop_gradient(entries.best.slope)), slope)
    inside = slope * input_rounding(noise.precision, setting.extent, plan.eps)
    inside = inside if plan.knows_noise else inside.sum(0)
    deviation = xp.maximum(noise.at(setting.centre) + inside, measured)
    if state.grid is not None and possibly(
        state.grid > 0
    ):  # a line that shows no grid may just be too short for it
        deviation = xp.maximum(
            deviation, ROUNDING * xp.where(state.grid > 0, state.grid, state.grid.max(0))
        )
    # The noise may have been found to be larger after an entry's best round.
    best = entries.best
    error = xp.fmax(best.error, deviation / best.step**plan.order)
    ceiling = xp.where(deviation > _NEW_NOISE * state.deviation, np.inf, entries.ceiling)
    return state._replace(
        entries=entries._replace(best=best._replace(error=error), ceiling=ceiling),
        measured=measured,
        deviation=deviation,
    )
