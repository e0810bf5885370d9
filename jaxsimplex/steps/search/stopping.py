"""Which entries would gain enough from another ladder to justify its evaluations."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...core.backend import absolute, namespace, possibly, reduce_each, stop_gradient, together
from .extrapolate import Extrapolation
from .plan import MARGIN, Plan, Tolerance
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]

# The least gain for which a line takes a second round, and for which it takes each later one.
# An entry without a digit gets the second on the easier terms.
_WORTH_STARTING, _WORTH_CONTINUING = 6, 1.9
# An error is negligible below this share of the largest that will remain in any case.
_NEGLIGIBLE = 0.5
# So is one within this many roundings of the whole gradient.
_FEW_ROUNDINGS = 32
# However small beside the others, each entry is pursued to this share of the values' digits.
_OWN_DIGITS = {1: 0.75, 2: 0.6}
# For that purpose the values count as having at least five digits.
_MOST_NOISE_LEVEL = 1e-5
# Beyond the reach of x they count as having three.
_MOST_FAR_LEVEL = 1e-3
# Two rungs must fit a parabola to within this share of their change, whatever the tolerance.
_MOST_MISFIT = 1 / 16
# Where a step changes the values by fewer deviations than this, a misfit that meets the tolerance
# may still be that of counts, which wander, or of a narrow feature.
_FEW_DEVIATIONS = 1500


def tolerated(plan: Plan, tolerance: Tolerance, size: PerEntry, whole: AnyArray) -> PerEntry:
    """Each entry's share of the error that the caller allows. `whole` is the largest `size`."""
    shared = (tolerance.atol + tolerance.rtol * whole) / plan.p**0.5
    return namespace(size).maximum(shared, tolerance.rtol * size) / (2 * MARGIN)


def least_gain(plan: Plan, state: State) -> PerEntry:
    """The factor by which a round must cut an error to be worth its calls."""
    starting = _WORTH_STARTING / plan.order
    best = state.entries.best
    vague = (best.steepness > 0) & (MARGIN * best.slope_error > best.steepness / 2)
    worth = starting + ((state.rounds > 1) | vague) * (_WORTH_CONTINUING - starting)
    # Among many outputs one would always gain a little, and a round evaluates them all.
    return worth * plan.outputs**0.25


def wants_more(
    plan: Plan, state: State, best: Extrapolation, gain: PerEntry, worth: PerEntry
) -> Bool[AnyArray, "p m *batch"]:
    """`gain` is the factor by which the next ladder should cut each entry's error."""
    xp, setting, error = namespace(gain), state.setting, best.error
    wanting = gain > worth
    if not possibly(wanting):
        return wanting

    size, smooth = absolute(best.derivative(plan.order)), best.smooth
    hidden = ~(size > MARGIN * error)
    whole, remaining = reduce_each(
        "max", xp.where(smooth & ~hidden, size, 0), xp.where(smooth, error / xp.maximum(gain, 1), 0)
    )
    negligible = _NEGLIGIBLE * xp.maximum(remaining, _FEW_ROUNDINGS * plan.eps * whole)
    value = absolute(stop_gradient(setting.centre))
    level = xp.minimum(state.noise.level(setting.centre), _MOST_NOISE_LEVEL)
    negligible, own_share, harmless = together(
        xp, (negligible, level ** _OWN_DIGITS[plan.order], xp.sqrt(level))
    )
    allowed = xp.minimum(negligible, own_share * size)
    climbs = best.shift > 0
    if possibly(far := climbs & (2 * best.step > setting.reach)):
        # Steps beyond the reach are a risk to the function, so only missing digits call for them.
        coarseness = xp.fmin(state.deviation / value, _MOST_FAR_LEVEL)
        allowed = xp.where(far, coarseness ** _OWN_DIGITS[plan.order] * size, allowed)
    if possibly(hidden):
        # Where no derivative shows, f is taken to change by its size, or 1, within reach.
        expected = xp.minimum(value, 1) / setting.reach**plan.order
        if plan.order == 2:
            expected = xp.fmax(expected, absolute(stop_gradient(best.slope)) / setting.reach)
        harmless = harmless * xp.where(whole > 0, whole, expected)
        allowed = xp.where(hidden & climbs, harmless, allowed)
    # Within a rounding of the derivative itself nothing is left to gain.
    enough = plan.eps * size
    if setting.tolerance is not None:
        # A rough ladder that was left would be taken for a kink, and a short trend is unsure.
        met = xp.where(
            smooth & ~state.roughness.jumpy, tolerated(plan, setting.tolerance, size, whole), 0
        )
        enough = xp.maximum(enough, met)
    return wanting & ~(error <= enough) & ((error > allowed) | ~smooth)


def two_rungs_do(
    plan: Plan, state: State, found: Extrapolation, misfit: PerEntry
) -> Bool[AnyArray, "p *batch"]:
    """The lines that need no whole ladder. `misfit` is what a parabola leaves above the noise."""
    xp, setting = namespace(misfit), state.setting
    if setting.tolerance is None:
        return xp.zeros_like(state.active)
    size = absolute(found.derivative(plan.order))
    whole = xp.where(size > MARGIN * found.error, size, 0).max(0)
    met = found.error <= tolerated(plan, setting.tolerance, size, whole)
    met &= misfit <= _MOST_MISFIT * found.steepness
    met &= found.step * found.steepness > _FEW_DEVIATIONS * state.deviation
    fits = found.smooth & ((misfit == 0) | met)
    return (fits | ~xp.isfinite(setting.centre)).all(1)
