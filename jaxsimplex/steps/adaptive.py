"""`step="adaptive"`: grow a ladder of steps on each line until more calls would not pay."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.backend import frozen, length, map_indices, namespace, repeat
from ..core.status import Status, first_status
from . import ladder, probe, steering
from .lines import Extent, Lines, Pairs, Slopes
from .noise import Noise
from .steering import Reading

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_RUNGS = 8
_MOST_ROUNDS = 16
# Calls for each direction within which small gains are still pursued.
_EFFORT = 12
_FIRST_STEP = 0.22
_PLUNGE = 8
# The inner point of a one-sided pair, as a share of the outer.
_INNER = 0.7
# From a standard deviation and a predicted term to an error that is seldom exceeded.
_MARGIN = 4


class _Search(NamedTuple):
    pairs: Pairs
    noise: Noise
    reading: Reading
    # The shortest step above the ladder at which the function was not finite.
    ceiling: Float[Array, " p"]
    steps: Float[Array, " p"]
    active: Bool[Array, " p"]
    used: Int[Array, ""]
    rounds: Int[Array, ""]


def _sizes(pairs: Pairs) -> Float[Array, "K p"]:
    xp = namespace(pairs.offsets)
    return xp.where(pairs.offsets[:, 0] == 0, np.inf, xp.abs(pairs.offsets[:, 0]))


def _shortened(steps: Float[Array, " p"], extent: Extent) -> Float[Array, " p"]:
    """Steps of 12 bits, so that x ± step is exact even where the function narrows x."""
    xp = namespace(steps)
    mantissa, power = xp.frexp(steps)
    short = xp.ldexp((2 * xp.ceil(mantissa * 2**11) - 1) / 2**12, power)
    return xp.minimum(xp.where(steps < extent.scale, short, steps), extent.room)


def _pair(steps: Float[Array, " p"], extent: Extent, centred: bool) -> Float[Array, "2 p"]:
    xp = namespace(steps)
    both = centred & (steps <= xp.minimum(extent.ahead, extent.behind))
    outer = xp.where(steps <= extent.ahead, steps, -steps)
    return xp.stack([outer, outer * xp.where(both, -1, _INNER)])


def _inserted(pairs: Pairs, new: Pairs) -> Pairs:
    """The ladder in order with the new rung. A full one gives up the end it moves away from."""
    xp = namespace(new.offsets)
    joined = jax.tree.map(lambda old, rung: xp.concatenate([old, rung[None]]), pairs, new)
    sizes = _sizes(joined)
    order = xp.argsort(sizes, axis=0)
    if len(order) > _RUNGS:
        rising = xp.all(sizes < np.inf, axis=0) & (order[-1] == _RUNGS)
        order = xp.where(rising, order[1:], order[:-1])
    return Pairs(
        *(
            xp.take_along_axis(x, order.reshape(len(order), 1, -1, *[1] * (x.ndim - 3)), 0)
            for x in joined
        )
    )


def _deviations(lines: Lines, pairs: Pairs, noise: Noise, resolution: Any) -> tuple[Any, Any, Any]:
    """The odd and even parts of each rung's rise, and each value's noise."""
    xp = lines.xp
    outer, inner = pairs.offsets[:, 0, :, None], pairs.offsets[:, 1, :, None]
    rises = frozen(pairs.values - lines.value)
    even = (rises[:, 0] - rises[:, 1] * (outer / inner)) * (outer / (outer - inner))
    odd, even = xp.abs(rises[:, 0] - even), xp.abs(even)
    # Away from a stationary point, rounding inside the function grows with its slope.
    stretch = xp.minimum(resolution[:, None] / np.finfo(outer.dtype).eps / xp.abs(outer), 8)
    inside = xp.nan_to_num(0.3 * noise.precision * stretch * even, posinf=0)
    return odd, even, noise.at(pairs.values) + inside[:, None]


def _read(lines: Lines, state: _Search, extent: Extent, planned: Any) -> Reading:
    xp, noise, centre = lines.xp, state.noise, lines.value
    deviation = noise.at(centre)
    signal = xp.maximum(xp.abs(frozen(centre)), deviation * xp.minimum(1 / noise.precision, 1e5))

    def on_lines(index: Any) -> Reading:
        pairs = Pairs(*(x[:, :, index] for x in state.pairs))
        odd, even, deviations = _deviations(lines, pairs, noise, extent.resolution[index])
        found = ladder.windows(pairs.offsets, pairs.values - centre, deviations, deviation)
        parts = odd, even, xp.max(deviations, axis=1) + deviation
        return steering.read(
            found, _sizes(pairs)[..., None], *parts, signal, state.ceiling[index, None], planned
        )

    return map_indices(xp, on_lines, lines.family.p, max(1, 2**14 // len(centre)))


def _known(reading: Reading) -> tuple[Any, Any]:
    xp = namespace(reading.slope)
    found = reading.error < np.inf
    return xp.where(found, frozen(reading.slope), 0), xp.where(found, reading.error, 0)


def _mismatch(reading: Reading, check: probe.Probe, deviation: Any) -> Float[Array, " m"]:
    """By how much the probe's slope contradicts the ladders', beyond both their errors."""
    xp = namespace(reading.slope)
    slope, error = _known(reading)
    gap = xp.abs(xp.sum(check.weights * slope, axis=0) - check.slope)
    allowed = check.slope_error(deviation) + xp.sum(xp.abs(check.weights) * error, axis=0)
    complete = xp.all((reading.error < np.inf) | (check.weights == 0), axis=0)
    return xp.where(complete & (gap > 10 * allowed), gap, 0)


def _wishes(
    lines: Lines, state: _Search, extent: Extent, check: probe.Probe
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Each line's next step and its claim to it: 2 or more is a need, and 0 is no wish."""
    xp, reading, noise = lines.xp, state.reading, state.noise
    centre, sizes = frozen(lines.value), _sizes(state.pairs)
    slope, error = _known(reading)
    deviation = noise.at(centre)
    tolerance = xp.sqrt(xp.fmin(xp.fmax(deviation / xp.abs(centre), noise.precision), 1e-5))
    share = xp.nan_to_num(error / xp.max(error, axis=0))
    gain, step, reach = reading.gain, reading.next_step, _FIRST_STEP * extent.reach[:, None]

    needed = ((gain > 8) & (share > 0.3)) | ((gain > 3) & (error > tolerance * xp.abs(slope)))
    claim = xp.where(needed, 2 + share, xp.where((gain > 1.3) & (share > 0.1), share, 0))
    exact = error <= lines.evaluate.inputs.per_entry(lambda fmt: fmt.eps).min() * xp.abs(slope)
    claim = xp.where(exact, 0, claim)

    # A flat line is followed to the size of x or 1, and further only if its noise could hide
    # something that matters.
    longest = xp.max(xp.where(sizes < np.inf, sizes, 0), axis=0)[:, None]
    flat = (reading.steepness == 0) & (reading.error < np.inf)
    whole = length(xp.where(xp.abs(slope) > 3 * error, slope, 0))
    hiding = error > tolerance * xp.where(whole > 0, whole, 1)
    short = flat & (4 * longest < reach) & (state.ceiling[:, None] > reach)
    step = xp.where(short, reach, step)
    step = xp.where(flat & ~hiding & ~short & (step > longest), longest / steering.RATIO, step)
    claim = xp.where(flat & ~hiding, 0, claim)
    claim = xp.where(short | ~reading.confirmed, 3, claim)

    # Roughness far above the noise is structure at a finer scale, however small it looks here.
    lowest = sizes[0, :, None]
    step = xp.where(reading.kinked, xp.minimum(step, lowest / _PLUNGE), step)
    claim = xp.where(reading.kinked, 3, claim)

    # A slope that the probe contradicts gets two rungs at the probe's own scale.
    second = sizes[min(1, len(sizes) - 1), :, None]
    fine = probe.SPAN * xp.abs(check.weights)
    unchecked = (_mismatch(reading, check, deviation) > 0) & (second > 8 * fine) & (fine > 0)
    step = xp.where(unchecked, xp.minimum(fine, lowest / 2), step)
    claim = xp.where(unchecked, 4, claim)

    # Below the probe's spacing the function is known to be smooth, or to be noise.
    least = xp.abs(check.weights) / 16
    # But the probe looks to one side, so a kink is followed down for as long as it would show.
    showing = xp.maximum(1e4 * deviation / xp.abs(xp.where(slope == 0, 1, slope)), least / 1024)
    least = xp.where(reading.kinked, xp.fmin(showing, least), least)
    least = xp.maximum(4 * extent.resolution[:, None], least)
    jitter = 1 + 0.12 * ((state.rounds * 0.618) % 1 - 0.5)
    step = xp.minimum(xp.maximum(step * jitter, least), extent.room[:, None])
    taken = xp.concatenate([sizes, state.ceiling[None]])[..., None]
    repeated = xp.any((taken < 1.3 * step) & (step < 1.3 * taken), axis=0)
    claim = xp.where(repeated | ~xp.isfinite(centre) | ~xp.isfinite(step), 0, claim)
    neediest = xp.argmax(claim, axis=1)[:, None]
    return tuple(xp.take_along_axis(x, neediest, 1)[:, 0] for x in (step, claim))


def _granted(lines: Lines, claim: Any, used: Any, limit: int) -> Bool[Array, " p"]:
    xp, p = lines.xp, len(claim)
    # Where idle lines cost as much as the others, a round is bought whole.
    cost = 2 * (xp.argsort(xp.argsort(-claim)) + 1) if lines.evaluate.skips else 2 * p
    granted = (claim > 0) & (used + cost <= xp.where(claim >= 2, limit, min(limit, _EFFORT * p)))
    return granted if lines.evaluate.skips else (claim > 0) & xp.any(granted)


def _first_step(noise: Noise, centre: Float[Array, " m"], rungs: int) -> Any:
    """As a share of x's size. A ladder that cannot afford to search starts where it should end."""
    if rungs > 4:
        return _FIRST_STEP
    xp = namespace(centre)
    level = xp.fmin(xp.fmax(noise.at(centre) / xp.abs(frozen(centre)), noise.precision), 1e-3)
    return xp.minimum(xp.max(level) ** (1 / (2 * rungs + 1)), _FIRST_STEP)


def least_budget(p: int) -> int:
    """With fewer calls than two rungs take, one stencil at the theory's diameter is better."""
    return 1 + 4 * p


def slopes(lines: Lines, noise: Noise, eps: float, centred: bool, budget: int | None) -> Slopes:
    xp, extent, p = lines.xp, lines.extent(), lines.family.p
    centre, live = lines.value, lines.xp.isfinite(lines.value)
    limit = 2**31 - 1 if budget is None else budget
    tries = min(probe.MOST_TRIES, max(0, limit - 1 - 4 * p) // probe.POINTS)
    if tries > 1:  # further probes must leave room for a ladder
        tries = max(1, min(tries, (limit - 1 - 8 * p) // probe.POINTS))
    check, noise, probed = probe.probe(lines, extent, noise, eps, tries)
    rungs_in_effort = xp.round((min(limit, _EFFORT * p) - 1 - probe.POINTS) / (2 * p))

    def advance(state: _Search) -> _Search:
        steps = _shortened(state.steps, extent)
        new, cost = lines.sample(_pair(steps, extent, centred), state.active)
        tried = new.offsets[0] != 0
        failed = tried & ~xp.any(xp.all(xp.isfinite(new.values), axis=0) & live, axis=1)
        pairs = _inserted(state.pairs, new._replace(offsets=xp.where(failed, 0, new.offsets)))
        above = xp.all((_sizes(pairs) < steps) | (_sizes(pairs) == np.inf), axis=0)
        state = state._replace(
            pairs=pairs,
            noise=state.noise.seeing(new.values.reshape(2 * p, -1), centre, eps),
            ceiling=xp.where(failed & above, xp.minimum(state.ceiling, steps), state.ceiling),
            used=state.used + cost,
            rounds=state.rounds + 1,
        )
        planned = xp.clip(xp.maximum(rungs_in_effort, 4) - state.rounds, 1, 3).astype(centre.dtype)
        state = state._replace(reading=_read(lines, state, extent, planned))
        steps, claim = _wishes(lines, state, extent, check)
        # Each failure in a row on an empty ladder lengthens the next plunge.
        empty = _sizes(pairs)[0] == np.inf
        steps = xp.maximum(
            steps * xp.where(empty, 0.25 ** xp.minimum(state.rounds - 1, 4), 1),
            4 * extent.resolution,
        )
        claim = xp.where(
            (tried | ~state.active) & (extent.room > 0) & (state.rounds < _MOST_ROUNDS), claim, 0
        )
        return state._replace(
            steps=steps.astype(centre.dtype), active=_granted(lines, claim, state.used, limit)
        )

    # NumPy's ladder can grow; a traced loop needs its full size from the start.
    blank = xp.zeros((0 if xp is np else _RUNGS, 2, p), centre.dtype)
    nothing = xp.full((p, len(centre)), np.nan, centre.dtype)
    never = xp.zeros(nothing.shape, bool)
    unread = Reading._make([nothing] * len(Reading._fields))
    state = _Search(
        Pairs(blank, blank, blank[..., None] + nothing),
        noise,
        unread._replace(error=xp.full_like(nothing, np.inf), kinked=never, confirmed=never),
        xp.full(p, np.inf, centre.dtype),
        xp.maximum(
            _first_step(noise, centre, limit // (2 * p)) * extent.scale, 4 * extent.resolution
        ),
        lines.usable & xp.any(live) & (extent.room > 0),
        1 + probed,
        xp.asarray(0, np.int32),
    )
    state = repeat(lambda state: xp.any(state.active), advance, state)
    return _conclude(lines, state, extent, check)


def _conclude(lines: Lines, state: _Search, extent: Extent, check: probe.Probe) -> Slopes:
    xp, reading, noise = lines.xp, state.reading, state.noise
    found = reading.error < np.inf
    slope, error = _known(reading)
    # A lone rung has no measure of its truncation; x's size stands in for the function's scale.
    lone = xp.sum(_sizes(state.pairs) < np.inf, axis=0)[:, None] < 2
    error = _MARGIN * error + xp.where(
        lone & found, xp.abs(slope) * (reading.step / extent.scale[:, None]) ** 2, 0
    )
    error = xp.where(reading.kinked, error / 2, error)
    mismatch = _mismatch(reading, check, noise.at(lines.value))
    contradicted = (mismatch > 0) & ~xp.any(reading.kinked, axis=0)
    error += xp.where(contradicted, 2 * mismatch / length(check.weights), 0)

    typical = xp.maximum(length(slope), xp.max(xp.where(found, reading.steepness, 0), axis=0))
    vague = error > xp.where(
        xp.any(reading.steepness > 0, axis=0), typical / 2, xp.maximum(typical, 1)
    )
    status = first_status(
        (
            ~xp.isfinite(lines.value) | (~found & (state.ceiling < np.inf)[:, None]),
            Status.NONFINITE_VALUE,
        ),
        (~found & (extent.room < 8 * extent.resolution)[:, None], Status.NO_ROOM),
        (~found, Status.NONFINITE_VALUE),
        (reading.kinked & (error > 1e-3 * typical), Status.NOT_SMOOTH),
        (vague | (contradicted & (error > 1e-3 * typical)), Status.UNRESOLVED),
    )
    step = xp.min(xp.where(found, reading.step, np.inf), axis=1)
    return Slopes(
        xp.where(found, reading.slope, np.nan),
        xp.where(found, error, np.inf),
        reading.curvature,
        status,
        xp.where(step < np.inf, step, 0),
        state.pairs,
        noise.at(state.pairs.values),
        state.used,
    )
