"""A first attempt with two rungs, which takes four calls a line.

It is made when a guess says where the steps belong, when the tolerance is loose, or when the budget
has no room for more. Lines that it does not settle go on to whole ladders.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import absolute, leading_bits, namespace, possibly, select, stop_gradient
from ..lines import Extent, Lines, Samples
from ..noise.model import Noise, input_rounding, of_digits
from . import stopping
from .extrapolate import Extrapolation, Ladder, Table, failure, tabulate
from .guess import Guess
from .plan import MARGIN, STEP_BITS, Plan
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m"]

# A guess fits while the terms, the slope and the noise are within this factor of what it predicts.
_FITTING = 16
# Two rungs can meet a tolerance that asks for at most this share of the values' digits.
_SHARE_OF_DIGITS = 0.55
# The least noise level that a function with too few digits is assumed to have, and the most.
_LEAST_NOISY, _MOST_NOISY = 1e-7, 1e-3


class Attempt(NamedTuple):
    top: Float[AnyArray, " p"]
    samples: Samples
    found: Extrapolation
    noise: Noise
    deviation: PerEntry
    # The lines that need no whole ladder.
    settled: Bool[AnyArray, " p"]


def placed(plan: Plan, extent: Extent, top: Float[AnyArray, " p"]) -> Ladder:
    """Two rungs, as near these top steps as rounding and the limits allow."""
    xp = namespace(top)
    top = xp.minimum(xp.maximum(top, 8 * extent.resolution), extent.room)
    return Ladder.within(2, leading_bits(top, STEP_BITS), extent, plan.sides)


def _sampled(lines: Lines, ladder: Ladder, wanted: Bool[AnyArray, " p"]) -> Samples:
    return lines.sample(lines.xp.where(wanted, ladder.asked, 0))


def _deviation(plan: Plan, lines: Lines, extent: Extent, noise: Noise, table: Table) -> AnyArray:
    slope = lines.xp.nan_to_num(absolute(stop_gradient(table.slope[0])), posinf=0)
    inside = slope * input_rounding(noise.precision, extent, plan.eps)
    return noise.at(lines.value) + (inside if plan.knows_noise else inside.sum(0))


def _read(
    plan: Plan, ladder: Ladder, table: Table, noise: Noise, deviation: AnyArray, discount: AnyArray
) -> tuple[Extrapolation, PerEntry]:
    """The extrapolation, and its noise. `discount` is the share of the odd term that is left.

    Two rungs cannot tell a Taylor term from noise, so the even term counts in full.
    """
    xp, gains, top = namespace(table.slope), ladder.gains, absolute(ladder.top)[:, None]
    (odd, even), change = table.last[:, 0], table.top_secant
    scatter = gains.steady[0] * deviation / top + gains.growing[0] * noise.share * change
    error = slope_error = scatter + even + discount * odd
    if plan.order == 2:
        error = xp.where(ladder.on_both_sides, scatter + even, error) * gains.curvature[0] / top
    steepness, zeros = xp.fmax(change - 6 * deviation / top, 0), xp.zeros_like(error)
    step = zeros + top * ladder.lowest_share
    found = Extrapolation(
        table.slope[0], table.curvature[0], error, slope_error, step, zeros, steepness, zeros, zeros
    )
    return select(xp.isfinite(error + found.slope), found, failure(step)), scatter


def from_guess(
    plan: Plan, lines: Lines, extent: Extent, noise: Noise, guess: Guess, wanted: AnyArray
) -> Attempt:
    """Two rungs at the step that the guess suggests, checked against what it predicts."""
    xp, radius = lines.xp, guess.radius()
    size = xp.maximum(absolute(guess.slope), absolute(guess.curvature) * radius)
    # The even term, size·(step / radius)³, equals the noise at this step.
    assumed = xp.maximum(guess.deviation, guess.error * guess.top / _FITTING)
    steps = xp.fmin(radius * (assumed / (size * radius)) ** 0.25, guess.top / 2)
    usable = guess.error < np.inf
    wanted = wanted & (usable | ~xp.isfinite(lines.value)).all(1)
    top = xp.where(usable, steps, np.inf).min(1)
    ladder = placed(plan, extent, top)
    samples = _sampled(lines, ladder, wanted)
    table = tabulate(ladder, samples, lines.value)

    rounding, share = (
        _deviation(plan, lines, extent, noise, table),
        absolute(ladder.top)[:, None] / radius,
    )
    deviation = xp.maximum(rounding, guess.deviation)
    found, scatter = _read(plan, ladder, table, noise, deviation, share**2)
    now = xp.maximum(
        absolute(stop_gradient(found.slope)), absolute(stop_gradient(found.curvature)) * radius
    )
    odd, even = table.last[:, 0] - MARGIN * scatter
    fits = (odd <= _FITTING * size * share**2) & (even <= _FITTING * size * share**3)
    fits &= (now <= _FITTING * (size + scatter)) & (size <= _FITTING * (now + scatter))
    fits &= rounding <= _FITTING * assumed
    settled = wanted & (fits | ~xp.isfinite(lines.value)).all(1)
    return Attempt(absolute(ladder.top), samples, found, noise, deviation, settled)


def noise_level(state: State, noisy: AnyArray) -> Float[AnyArray, ""]:
    """The noise as a share of the value, before any line has been evaluated."""
    xp, centre = namespace(state.level), stop_gradient(state.setting.centre)
    level = xp.fmax(state.noise.level(centre), state.measured[0] / absolute(centre))
    return xp.maximum(xp.minimum(level.max(), _MOST_NOISY), noisy * _LEAST_NOISY)


def shown_noise(plan: Plan, state: State, values: Float[AnyArray, "k p m"]) -> Noise:
    """The noise, with what the digits of some of these values show."""
    setting, centre = state.setting, stop_gradient(state.setting.centre)
    probe = setting.probe
    if plan.knows_noise or not (probe is None or possibly(probe.coarse)):
        return state.noise
    values = namespace(values).concatenate([centre[None], values[:, :3].reshape(-1, len(centre))])
    digits = setting.stated.at_least(of_digits(values, plan.value_eps, 1))
    return digits if probe is None else select(probe.coarse, digits, state.noise)


def read(
    plan: Plan, lines: Lines, state: State, noise: Noise, ladder: Ladder, samples: Samples
) -> tuple[Attempt, PerEntry]:
    """What two rungs give without a guess, with no line settled; and the slopes' noise."""
    xp, table = lines.xp, tabulate(ladder, samples, lines.value)
    rounding = _deviation(plan, lines, state.setting.extent, noise, table)
    deviation = xp.maximum(rounding, state.measured)
    found, scatter = _read(plan, ladder, table, noise, deviation, xp.ones(()))
    none = xp.zeros_like(state.active)
    return Attempt(absolute(ladder.top), samples, found, noise, deviation, none), scatter


def to_save_calls(plan: Plan, lines: Lines, state: State, noisy: AnyArray) -> Attempt:
    """Two rungs at the theory's step, if the budget or the tolerance calls for them."""
    xp, extent, tolerance = lines.xp, state.setting.extent, state.setting.tolerance
    level = noise_level(state, noisy)
    share, wanted = level ** (1 / (4 + plan.order)), state.active
    if plan.affords():
        assert tolerance is not None
        # The size of the derivative is not known yet, so `atol` is read as for one of size 1.
        loosest = xp.maximum(*tolerance)
        wanted = wanted & (loosest > level ** (_SHARE_OF_DIGITS / plan.order))
        share = xp.minimum(share, xp.sqrt(loosest) / (2 * MARGIN))
    top = xp.minimum(share * (extent.reach if plan.knows_noise else extent.scale), state.first_top)
    ladder = placed(plan, extent, top)
    samples = _sampled(lines, ladder, wanted)
    attempt = read(plan, lines, state, shown_noise(plan, state, samples.values), ladder, samples)[0]
    if tolerance is None:
        return attempt
    found = attempt.found
    size = absolute(found.derivative(plan.order))
    whole = xp.where(size > MARGIN * found.error, size, 0).max(0)
    met = found.error <= stopping.tolerated(plan, tolerance, size, whole)
    return attempt._replace(settled=wanted & met.all(1) & (found.steepness > 0).any(1))


def adopted(state: State, attempt: Attempt) -> State:
    """The state with the attempt as its best so far."""
    xp, entries, found = namespace(state.level), state.entries, attempt.found
    settled, zeros = attempt.settled[:, None], xp.zeros_like(entries.level)
    level = xp.round(xp.log2(attempt.top / state.first_top))[:, None] + zeros
    entries = entries._replace(
        best=found,
        level=xp.where(found.error < np.inf, level, 0),
        provisional=entries.provisional & ~settled,
    )
    return state._replace(
        entries=entries,
        noise=attempt.noise,
        deviation=xp.maximum(state.deviation, attempt.deviation),
        pair=state.pair and Samples(*(stop_gradient(x[:2]) for x in attempt.samples)),
        longest_top=xp.where(attempt.settled, np.inf, state.longest_top),
        evaluations=state.evaluations + (attempt.samples.offsets != 0).sum(dtype=np.int32),
    )
