"""Revising the hypothesis about the noise with the values of each round."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jax import lax

from ...core.backend import (
    absolute,
    namespace,
    possibly,
    select,
    stop_gradient,
    together,
)
from ..lines import Samples
from ..noise.model import Noise, input_rounding, of_digits
from . import stairs
from .extrapolate import (
    Ladder,
    Table,
)
from .plan import Plan
from .state import Setting, State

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


def _with_ladders_digits(plan: Plan, setting: Setting, samples: Samples) -> Noise:
    """The noise that the digits show, for the outputs whose close values had too few."""
    xp, centre, probe = namespace(setting.centre), setting.centre, setting.probe
    close = [centre[None]] if probe is None else [centre[None], probe.values]
    far = samples.values[-2:, : _DIGIT_SAMPLES // 2].reshape(-1, *centre.shape)
    lower = samples.values[: min(_DIGIT_SAMPLES - len(far), len(samples.values) - 2), 0]
    values = xp.concatenate([*close, far, lower])
    coarse = xp.ones(centre.shape, bool) if probe is None else probe.coarse

    def read(values: AnyArray) -> Noise:
        return of_digits(values, plan.value_eps, sum(map(len, close)))

    if centre.ndim == 1:
        shown = read(values)
    else:  # a batch that was gathered can skip this, and seldom needs it
        some = coarse.ravel()[coarse.argmax()]
        shown = lax.cond(some, read, lambda x: Noise(*[xp.zeros_like(x[0])] * 3), values)
    return together(xp, select(coarse, setting.stated.at_least(shown), setting.stated))


def with_revised_noise(
    plan: Plan, state: State, ladder: Ladder, table: Table, samples: Samples, twins: Samples
) -> State:
    """The state with its hypothesis about the noise revised by this round's values."""
    xp, setting, entries = namespace(state.level), state.setting, state.entries
    noise, measured, probe = state.noise, state.measured, setting.probe
    if not plan.knows_noise and (probe is None or possibly(probe.coarse)):
        noise = _with_ladders_digits(plan, setting, samples)

    changing = table.top_secant > 0
    refuted = changing & (_FAR_BELOW * table.residual < measured)
    if possibly(refuted):
        refuted &= state.active[:, None]
        measured = xp.where(refuted, _ABOVE_RESIDUAL * table.residual, measured)
    if possibly(state.twinned):
        tested = state.twinned[:, None] & (entries.suspect_level == state.level[:, None])
        found = xp.where(
            tested, stairs.deviation(ladder, table, samples, twins, state.deviation), 0
        )
        found, measured = together(xp, (found, xp.maximum(measured, found)))
        entries = entries._replace(
            provisional=entries.provisional | (found > 0),
            fallback_error=xp.where(found > 0, np.inf, entries.fallback_error),
            floor=xp.where(found > 0, -np.inf, entries.floor),
            ceiling=xp.where(found > 0, np.inf, entries.ceiling),
            suspect_level=xp.where(tested, np.nan, entries.suspect_level),
            cleared_level=xp.where(
                tested & (found == 0), entries.suspect_level, entries.cleared_level
            ),
        )

    # Rounding x inside the function moves a value by about eps·Σ|gᵢ·xᵢ|.
    slope = absolute(stop_gradient(table.slope[0]))
    slope = xp.where(table.last[0, 0] + table.last[1, 0] < slope / _CONVINCING, slope, 0)
    if possibly(entries.best.smooth):
        slope = xp.where(entries.level < state.level[:, None], 0, slope)
        slope = xp.where(entries.best.smooth, absolute(stop_gradient(entries.best.slope)), slope)
    inside = slope * input_rounding(noise.precision, setting.extent, plan.eps)
    inside = inside if plan.knows_noise else inside.sum(0)
    deviation = xp.maximum(noise.at(setting.centre) + inside, measured)
    return state._replace(entries=entries, noise=noise, measured=measured, deviation=deviation)
