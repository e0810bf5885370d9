"""Narrow features that are only a few times as high as the noise.

Extrapolation allows for the worst that noise could do, and so passes over them. The residuals of a
least-squares fit show them at a fraction of that height. `change` is that over a ladder's top step.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import namespace, possibly
from ..noise.model import Noise
from .extrapolate import LEAST_DESCENT, Extrapolation, Table
from .state import State
from .trend import Trend

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# The deviations from which a misfit is roughness: on a grid, and once a ladder has been rough or
# the noise is this many times the rounding.
_BEYOND_GRID, _BEYOND_NOISE, _ABOVE_ROUNDING = 2.5, 4, 30
# f(x) stands apart if its part of the misfit is this share of the noise and the whole misfit
# together. Noise alone gets that far about once in 100 times.
_APART = 0.37
# Noise below this share of a ladder's change can only hide what is shorter than the probe.
_NEGLIGIBLE = 1e-9
# Just above a power of ten, the last digit is this many times its mean share of a number.
_WIDEST_GAP = 4


def is_noisy(state: State, change: PerEntry) -> EntryFlag:
    """Whether the noise, as measured or stated, is far more than the values' rounding."""
    xp, centre = namespace(change), state.setting.centre
    rounding = Noise.of_rounding(state.noise.precision).at(centre)
    if (on_grid := state.on_grid) is not None and possibly(on_grid):
        rounding = xp.where(on_grid, state.noise.at(centre), rounding)
    noise = xp.maximum(state.measured, state.setting.stated.at(centre))
    return noise > _ABOVE_ROUNDING * rounding + _NEGLIGIBLE * change


def stricter(
    state: State,
    table: Table,
    fit: Trend,
    new: Extrapolation,
    change: PerEntry,
    undecided: EntryFlag,
    wary: EntryFlag,
    noisy: EntryFlag,
) -> Extrapolation:
    """A smaller misfit counts as roughness where `wary`, and on a grid, whose noise is bounded.

    Where it is `noisy`, all that shows of a narrow bump or a kink may be that f(x) stands apart.
    """
    xp, counts = namespace(new.error), state.may_be_counts
    noise = state.deviation + _WIDEST_GAP * state.noise.share * change
    # An output that is settled must not search again for a ladder that another one asked for.
    most = xp.where(wary & state.wanting, _BEYOND_NOISE, np.inf)
    if counts is not None:  # short arithmetic rounds many times
        most = xp.where(counts, _BEYOND_GRID, most)
    rough = fit.shapeless & (xp.minimum(fit.misfit, 2 * table.residual) > most * noise)
    apart = fit.misfit_at_x > _APART * (noise + fit.misfit)
    rough = new.smooth & undecided & (rough | (apart & noisy & state.wanting))
    return new._replace(
        roughness=xp.where(rough, new.slope_error, new.roughness),
        shift=xp.where(rough, -LEAST_DESCENT, new.shift),
        gain=xp.where(rough, np.inf, new.gain),
    )
