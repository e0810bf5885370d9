"""Narrow features that are only a few times as high as the noise.

Extrapolation allows for the worst that noise could do, and so passes over them. The residuals of a
least-squares fit show them at a fraction of that height. `change` is that over a ladder's top step.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, possibly, power_of_two, stop_gradient
from .. import weights
from ..noise.model import Noise
from . import stairs
from .extrapolate import Extrapolation, Ladder, Table
from .plan import MARGIN, Plan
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
# f(x) stands apart if its part of the misfit exceeds the sum of these shares of the noise and of
# the whole misfit. Noise alone gets that far about once in 300 times.
_OF_NOISE, _OF_MISFIT = 0.28, 0.375
# Values on a grid lie on a curve if their misfit is below this many deviations.
_ON_A_CURVE = 1.5
# f(x) is off that curve if its part of the misfit is this many times the others' part.
_APART = 2
# A step at x explains a misfit that is this many times what it leaves.
_EDGE = 8
# Noise below this share of a ladder's change can only hide what is shorter than the probe.
_NEGLIGIBLE = 1e-9
# Just above a power of ten, the last digit is this many times its mean share of a number.
_WIDEST_GAP = 4
# For the curvature beside a kink, and the rounding of its secants.
_KINK_MARGIN = 1.25
# A kink is hidden while its misfit is below the best slope's error over the rough ladder's top
# step. It is harmless below this share of that.
_HARMLESS = 1 / 64
# Noise is coarse from this share of the change over the shortest step. Less hides only tiny kinks.
_COARSE = 1 / 300
# A misfit of under this many deviations is faint.
_FAINT = 10
# A hidden kink, and a faint feature, can move a slope by this many times its error.
_FOR_A_KINK, _FOR_A_FEATURE = 2.5, 4


def is_noisy(state: State, change: PerEntry) -> EntryFlag:
    """Whether the noise, as measured or stated, is far more than the values' rounding."""
    xp, centre = namespace(change), state.setting.centre
    rounding = Noise.of_rounding(state.noise.precision).at(centre)
    if (on_grid := state.on_grid) is not None and possibly(on_grid):
        rounding = xp.where(on_grid, state.noise.at(centre), rounding)
    noise = xp.maximum(state.measured, state.setting.stated.at(centre))
    return noise > _ABOVE_ROUNDING * rounding + _NEGLIGIBLE * change


def noise_on(state: State, change: PerEntry) -> PerEntry:
    """The deviation at the ends of a ladder."""
    return state.deviation + _WIDEST_GAP * state.noise.share * change


def allowing_for_a_kink(table: Table, found: Extrapolation) -> Extrapolation:
    """With an error that covers a kink, where rounding is coarse enough to hide any.

    Wherever the kink lies, the slope at x is between the lowest rung's two secants. It is also no
    further from the ladder's slope than the top rung's two secants are from their mean.
    """
    xp = namespace(found.error)
    to_secants = absolute(stop_gradient(table.secants[:2] - found.slope)).max(0)
    # A rough ladder's error will get only half the margin.
    share = _KINK_MARGIN / xp.where(found.roughness > 0, MARGIN / 2, MARGIN)
    error = xp.fmax(found.error, share * xp.minimum(to_secants, table.top_rung[1]))
    return found._replace(error=error, slope_error=error)


def allowance(plan: Plan, state: State) -> Float[AnyArray, "p m"]:
    """The factor on each error for a kink or a faint feature that the best ladder may have missed.

    Coarse noise can hide a kink at any step. Otherwise one is allowed for if it made another ladder
    rough, since its misfit shrinks with the steps. A faint feature can pass a ladder by chance.
    """
    xp, known, best = namespace(state.level), state.roughness, state.entries.best
    # In 16 bits each ladder's own error has allowed for it.
    coarse = state.deviation > _COARSE * best.step * best.steepness
    factor = xp.where(coarse, 1.0 if stairs.are_sought(plan) else _FOR_A_KINK, 1)
    if not possibly(known.level < np.inf):
        return factor
    top = state.first_top[:, None] * power_of_two(known.level)
    share = known.size / (best.slope_error * top)
    hidden = xp.where(share > _HARMLESS, _FOR_A_KINK, factor)
    hidden = xp.where(known.size < _FAINT * state.deviation, _FOR_A_FEATURE, hidden)
    return xp.where((share > 0) & (share < 1), hidden, factor)


def has_misfit(
    state: State, table: Table, fit: Trend, noise: PerEntry, wary: EntryFlag
) -> EntryFlag:
    """It is looked for where `wary`, and on a grid, whose noise is bounded."""
    xp, counts = namespace(noise), state.may_be_counts
    most = xp.where(wary, _BEYOND_NOISE, np.inf)
    if counts is not None:  # short arithmetic rounds many times
        most = xp.where(counts, _BEYOND_GRID, most)
    return fit.shapeless & (xp.minimum(fit.misfit, 2 * table.residual) > most * noise)


def stands_apart(
    plan: Plan, state: State, ladder: Ladder, fit: Trend, noise: PerEntry
) -> EntryFlag:
    """Whether f(x) is off the ladder's curve, which may be all that shows of a bump or a kink."""
    apart, probe = absolute(fit.misfit_at_x), state.setting.probe
    if probe is not None:
        # An outlier at x would stand apart from every ladder. The correction can only excuse it,
        # since along some lines all values share the noise of f(x).
        weight = ladder.choose(partial(weights.weight_of_x, ladder.rungs, order=plan.order))
        corrected = fit.misfit_at_x + weight[0, :, None] * probe.correction
        apart = namespace(apart).fmin(apart, absolute(corrected))
    return apart > _OF_NOISE * noise + _OF_MISFIT * fit.misfit


def has_a_bump(state: State, fit: Trend, noise: PerEntry) -> EntryFlag | None:
    """Whether only f(x) is off a curve through a grid. A count would wander off it everywhere."""
    if (counts := state.may_be_counts) is None:
        return None
    apart = absolute(fit.misfit_at_x)
    others = fit.misfit - apart
    least = namespace(apart).maximum(_ON_A_CURVE * state.deviation, _APART * others)
    return counts & (others < _ON_A_CURVE * noise) & (apart > least)


def has_an_edge(
    plan: Plan, state: State, ladder: Ladder, table: Table, fit: Trend, noise: PerEntry
) -> EntryFlag:
    """Whether the two sides lie on one curve but for a step between them, as no count's would."""
    sums = ladder.combine(partial(weights.beyond_x, order=plan.order), table.secants)
    left = absolute(stop_gradient(sums)).sum(0) * ladder.length[:, None]
    least, counts = _EDGE * namespace(left).maximum(left, state.deviation), state.may_be_counts
    assert counts is not None
    return counts & (left < noise) & (fit.misfit > least)
