"""One step search from start to end: the probe, the first steps, the rounds and the result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ...core.backend import (
    absolute,
    leading_bits,
    namespace,
    possibly,
    select,
    stop_gradient,
    together,
)
from ...core.status import Status
from ..lines import Extent, Lines, Slopes
from ..noise import attempts, spacings
from ..noise.model import Noise
from ..noise.probe import Probe
from . import drivers, machine
from .extrapolate import Ladder
from .guess import Guess
from .levels import affordable
from .machine import SearchResult
from .plan import CALLS_TO_RAISE, MARGIN, STEP_BITS, Plan, Request
from .state import Setting, State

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
# Two rungs can meet a tolerance that asks for at most this share of the values' digits.
_SHARE_OF_DIGITS = 0.55
# Their top step is at most this share of x, which gives eight digits, or eight times that in noise.
_MOST_BRIEF = 1 / 56
# The least noise level that a function with too few digits is assumed to have, and the most.
_LEAST_NOISY, _MOST_NOISY = 1e-7, 1e-3


def _is_noisy(lines: Lines, noise: Noise, close: Probe | None) -> Bool[AnyArray, ""]:
    size = absolute(stop_gradient(lines.value))
    noisy = (noise.at(lines.value) > _NOISY * size) | (noise.precision > _NOISY)
    if close is not None:
        # A value may be small only because its terms cancel. Noise hardly tilts the far slope.
        size = size + absolute(close.slopes[1]) / spacings.FINE_UNIT
        noisy = noisy | close.coarse | (close.scatter > _NOISY * size)
    return lines.xp.all(noisy)


def _first_top(
    plan: Plan, lines: Lines, extent: Extent, noisy: AnyArray, jumpy: AnyArray | None
) -> Float[AnyArray, " p"]:
    xp, shortest = lines.xp, 2**plan.rungs * extent.resolution
    share = xp.where(noisy, _NOISY_FIRST_STEP[plan.order], _FIRST_STEP[plan.order])
    top = extent.scale if plan.knows_noise else share * extent.scale
    if jumpy is not None:  # such a line adds up two steps, and a trend holds for only one of each
        top = xp.where(jumpy.any(), top / 2, top)
    top = xp.minimum(xp.maximum(top, shortest), extent.room)
    if plan.centred and lines.limits is not None:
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
    ladder = Ladder.within(2, xp.minimum(found.step, extent.room), extent, plan.centred)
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


def _to_save_calls(
    plan: Plan, state: State, noisy: Bool[AnyArray, ""], allowed: AnyArray | bool
) -> State:
    """With two rungs first, if the budget or the tolerance calls for them."""
    xp, setting = namespace(noisy), state.setting
    centre, tolerance = stop_gradient(setting.centre), setting.tolerance
    measured = xp.where(noisy, xp.fmax(state.measured[0] / absolute(centre), _LEAST_NOISY), 0)
    level = xp.minimum(xp.maximum(state.noise.level(centre), measured).max(), _MOST_NOISY)
    share, brief = level ** (1 / (4 + plan.order)), xp.ones((), bool)
    if tolerance is not None and plan.affords():
        # The size of the derivative is not known yet, so `atol` is read as for one of size 1.
        loosest = xp.maximum(*tolerance)
        brief = allowed & (loosest > level ** (_SHARE_OF_DIGITS / plan.order))
        if setting.probe is not None and setting.probe.wavy is not None:
            # A probe that was made again has seen more than rounding, which two rungs could miss.
            brief &= setting.probe.evaluations <= spacings.POINTS
        # The longest steps that can meet it, since short ones may lie between two jumps.
        most = xp.where(noisy, 8 * _MOST_BRIEF, _MOST_BRIEF)
        share = xp.maximum(share, xp.minimum(loosest ** (1 / (4 - plan.order)) / MARGIN, most))
    size = setting.extent.reach if plan.knows_noise else setting.extent.scale
    return machine.briefly(state, brief, xp.minimum(share * size, state.first_top))


def _from_guess(
    plan: Plan, lines: Lines, setting: Setting, guess: Guess
) -> tuple[SearchResult, Bool[AnyArray, " p"]]:
    """Two rungs at the step that the guess suggests, and the lines on which they bear it out."""
    xp, plan, ignored = lines.xp, plan._replace(brief=True), ~lines.xp.isfinite(lines.value)
    wanted = setting.open & ((guess.error < np.inf) | ignored).all(1)
    top = leading_bits(xp.where(wanted, guess.steps(), 1), STEP_BITS)
    state = machine.init(
        plan, setting._replace(open=wanted, tolerance=None), top, xp.ones((), np.int32)
    )
    state = machine.briefly(
        state._replace(measured=state.measured + guess.deviation), xp.ones((), bool), top
    )
    state = machine.update(plan, state, lines.sample(machine.propose(plan, state)))
    found = machine.finalize(plan, state)
    return found, wanted & (guess.is_borne_out(found.guess) | ignored).all(1)


def _searched(
    plan: Plan, lines: Lines, setting: Setting, request: Request, calls: AnyArray
) -> SearchResult:
    """`calls` were made before."""
    probing, extent = plan.probes & setting.open.any(), setting.extent
    if plan.probes and possibly(probing):
        # Its repeats must leave room for two more ladders on every line.
        repeats = plan.affords(attempts.MOST_REPEATS * spacings.POINTS + 4 * plan.rungs * plan.p)
        close = attempts.measure(
            lines, extent, setting.stated.precision, setting.open, repeats, plan.brief
        )
        setting, calls = setting._replace(probe=close), calls + close.evaluations
    noisy = _is_noisy(lines, setting.stated, setting.probe)
    top = _first_top(plan, lines, extent, noisy, request.known_jumps)
    state = machine.init(plan, setting, top, calls, request.known_jumps)
    if request.guess is not None:
        state = state._replace(active=affordable(plan, state.active, calls))
    elif plan.brief:
        state = _to_save_calls(plan, state, noisy, request.brief)
    return drivers.run(plan, lines, state, request.gathers)


def _found(lines: Lines, stated: Noise, request: Request) -> SearchResult:
    xp, plan, extent = lines.xp, Plan.of(lines, request), together(lines.xp, lines.extent())
    noise = stated if request.known_noise is None else request.known_noise
    usable = lines.usable & xp.isfinite(lines.value).any() & ~extent.cramped
    usable = usable if request.wanted is None else usable & request.wanted
    # An exception is caught only if the budget allows shorter steps, and a last call to raise it.
    forgiving = not request.raises or plan.affords(2 * plan.rungs + CALLS_TO_RAISE)
    lines, reach = (
        lines.searching(forgiving),
        extent.reach[:, None] if lines.shared is None else lines.shared.reach,
    )
    setting = Setting(lines.value, extent, reach, usable, noise, None, request.tolerance)
    if request.guess is None:
        found = _searched(plan, lines, setting, request, xp.ones((), np.int32))
    else:
        found, settled = _from_guess(plan, lines, setting, request.guess)
        # The earlier search gives a better guess than the two rungs that confirmed it.
        found = found._replace(
            guess=select(settled[:, None], request.guess, found.guess), brief=found.brief & False
        )
        if possibly(unsettled := usable & ~settled):
            later = _searched(
                plan, lines, setting._replace(open=unsettled), request, found.slopes.evaluations
            )
            # The budget may have had no room for a line's ladder.
            found = later.where(unsettled & (later.slopes.step > 0), found)
    if forgiving and request.raises and lines.evaluate.can_forgive:
        found = found._replace(
            slopes=_raising_if_nothing_helped(plan, lines, setting, found.slopes)
        )
    return found
