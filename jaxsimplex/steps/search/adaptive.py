"""One step search from start to end: the probe, the first steps, the rounds and the result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ...core.backend import absolute, leading_bits, possibly, stop_gradient, together
from ...core.status import Status
from ..lines import Extent, Lines, Slopes
from ..noise import probe
from ..noise.model import Noise
from ..noise.probe import Probe
from . import drivers, machine, survey, two_rungs
from .extrapolate import Ladder
from .levels import aimed
from .machine import SearchResult
from .plan import CALLS_TO_RAISE, STEP_BITS, Plan, Request
from .state import Setting

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

# The first top step as a share of x's size, for the derivative of each order. Noise favours longer
# steps. None of them changes the sign of x, for which a black box may fail.
_FIRST_STEP, _NOISY_FIRST_STEP = {1: 0.14, 2: 0.28}, {1: 0.45, 2: 0.7}
# The noise, as a share of the value, from which a function counts as noisy.
_NOISY = 1e-10
# One side amplifies noise as much as centred steps this many times shorter would.
_ONE_SIDED_NOISE = 32


def _is_noisy(lines: Lines, noise: Noise, close: Probe | None) -> Bool[AnyArray, ""]:
    least = _NOISY * absolute(stop_gradient(lines.value))
    noisy = (noise.at(lines.value) > least) | (noise.precision > _NOISY)
    return lines.xp.all(noisy if close is None else noisy | close.coarse | (close.scatter > least))


def _first_top(plan: Plan, lines: Lines, extent: Extent, noisy: AnyArray) -> Float[AnyArray, " p"]:
    xp, shortest = lines.xp, 2**plan.rungs * extent.resolution
    share = xp.where(noisy, _NOISY_FIRST_STEP[plan.order], _FIRST_STEP[plan.order])
    top = extent.scale if plan.knows_noise else share * extent.scale
    top = xp.minimum(xp.maximum(top, shortest), extent.room)
    if plan.sides is None:
        fits = extent.near_room > xp.maximum(top / _ONE_SIDED_NOISE, shortest)
        top = xp.where(fits, xp.minimum(top, extent.near_room), top)
    return leading_bits(top, STEP_BITS)


def _raising_if_nothing_helped(plan: Plan, lines: Lines, setting: Setting, found: Slopes) -> Slopes:
    """Where no shorter step gave a value, call once more and let the exception through."""
    xp, extent = lines.xp, setting.extent
    if not possibly(lost := found.status == Status.NONFINITE_VALUE.value):
        return found
    failed = setting.open & lost.all(1)
    first = failed & (failed.cumsum() == 1)
    ladder = Ladder.within(2, xp.minimum(found.step, extent.room), extent, plan.sides)
    pair = lines.searching(False).sample(xp.where(first, ladder.asked[-2:], 0))
    calls = found.evaluations + (pair.offsets != 0).sum(dtype=np.int32)
    # Compiled code drops a call whose result is not used, so these are set to what they were.
    same = failed[:, None] & (pair.values[0] < np.inf)
    return found._replace(
        slope=xp.where(same, np.nan, found.slope),
        error=xp.where(same, np.inf, found.error),
        status=xp.where(same, Status.NONFINITE_VALUE.value, found.status),
        evaluations=calls,
    )


def find(lines: Lines, stated: Noise, request: Request) -> SearchResult:
    if lines.xp is np:
        return _found(lines, stated, request)
    # `vmap` takes one program faster than its operations one by one, even under `jit`.
    return jax.jit(lambda: _found(lines, stated, request))()


def _found(lines: Lines, stated: Noise, request: Request) -> SearchResult:
    xp, plan, extent = lines.xp, Plan.of(lines, request), together(lines.xp, lines.extent())
    noise = stated if request.known_noise is None else request.known_noise
    usable = lines.usable & xp.isfinite(lines.value).any() & ~extent.cramped
    usable = usable if request.wanted is None else usable & request.wanted
    # An exception is caught only if the budget allows shorter steps, and a last call to raise it.
    forgiving = not request.raises or plan.affords(2 * plan.rungs + CALLS_TO_RAISE)
    lines, attempt, unsettled = lines.searching(forgiving), None, usable
    if request.guess is not None:
        attempt = two_rungs.from_guess(plan, lines, extent, noise, request.guess, usable)
        unsettled = usable & ~attempt.settled

    close, probing = None, plan.probes & unsettled.any()
    if plan.probes and possibly(probing):
        close = probe.measure(lines, extent, noise.precision, probing, request.wanted)
    reach = extent.reach[:, None] if lines.shared is None else lines.shared.reach
    setting = Setting(lines.value, extent, reach, usable, noise, close, request.tolerance)
    noisy, calls = _is_noisy(lines, noise, close), (1 + probe.POINTS * probing).astype(np.int32)
    state = machine.init(plan, setting, _first_top(plan, lines, extent, noisy), calls)
    if attempt is None and request.survey and plan.affords():
        attempt, state = survey.surveyed(plan, lines, state, noisy)
    if attempt is None and (request.tolerance is not None or not plan.affords()):
        attempt = two_rungs.to_save_calls(plan, lines, state, noisy)
    if attempt is not None:
        state = aimed(plan, two_rungs.adopted(state, attempt))

    found = drivers.run(plan, lines, state)
    if forgiving and request.raises and lines.evaluate.can_forgive:
        found = found._replace(
            slopes=_raising_if_nothing_helped(plan, lines, setting, found.slopes)
        )
    if request.guess is not None and attempt is not None:
        # The earlier search gives a better guess than the two rungs that confirmed it.
        kept = attempt.settled[:, None] & (found.longest_top == np.inf)[:, None]
        guess = jax.tree.map(lambda a, b: xp.where(kept, a, b), request.guess, found.guess)
        found = found._replace(guess=guess)
    return found
