"""What a line's ladder says now, and which step would teach it most.

A rung that is too long still cancels a Taylor term, while one that is too short is only noise. So
the ladder starts high and descends as far as the terms' decay says it must.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from ..core.backend import frozen, namespace
from .ladder import CONVERGING, Windows

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    PerLine = Float[Array, "p m"]

# Between neighbouring rungs.
RATIO = 2.0
_LONGEST_LEAP = 4096.0


class Reading(NamedTuple):
    """The best window of each line and output, and the step to try next."""

    slope: PerLine
    error: PerLine
    step: PerLine
    curvature: PerLine
    # The steepest secant that stands above the noise.
    steepness: PerLine
    kinked: Bool[Array, "p m"]
    confirmed: Bool[Array, "p m"]
    next_step: PerLine
    # The factor by which `next_step` and its successors should cut the error.
    gain: PerLine


def _pick(table: Any, index: Any) -> Any:
    """table[index[p, m], ..., p, m], for a table whose last two axes broadcast to (p, m)."""
    xp = namespace(table)
    table = xp.broadcast_to(table, table.shape[:-2] + index.shape)
    index = xp.clip(index, 0, len(table) - 1).reshape((1,) * (table.ndim - 2) + index.shape)
    return xp.take_along_axis(table, index, axis=0)[0]


def _last(flags: Bool[Array, "K p m"]) -> Any:
    """The highest index that is set, or -1."""
    xp = namespace(flags)
    return xp.max(xp.where(flags, np.arange(len(flags))[:, None, None], -1), axis=0)


def _descent(found: Windows, span: PerLine, planned: Any) -> tuple[PerLine, PerLine]:
    """The next step as a share of a window's shortest, and the gain, with `planned` rungs to come.

    Each new rung h multiplies the truncation by (h / radius)², and the noise grows as 1 / h.
    """
    xp = namespace(span)
    excess = xp.log(found.truncation / found.noise)
    radius = xp.log(span) - xp.log(xp.maximum(found.decay, 1e-12)) / 2
    spread = planned * (planned - 1) * np.log(RATIO)
    lowest = xp.exp(
        (2 * planned * radius - excess - xp.log(2 * planned) - spread) / (2 * planned + 1)
    )
    share = xp.clip(1.3 * lowest * RATIO ** (planned - 1), 1 / 256, 1 / RATIO)
    return share, found.error / found.noise * xp.minimum(lowest, 1 / RATIO)


def read(
    found: Windows,
    steps: Float[Array, "K p 1"],
    odd: Float[Array, "K p m"],
    even: Float[Array, "K p m"],
    deviation: Float[Array, "K p m"],
    signal: Float[Array, " m"],
    ceiling: Float[Array, "p 1"],
    planned: Any,
) -> Reading:
    """`odd` and `even` are the parts of each rung's rise; past `signal` noise grows with them."""
    xp, rungs = namespace(odd), len(steps)
    low, high = np.ix_(range(rungs), range(rungs))
    filled = xp.isfinite(odd)
    count, highest = xp.sum(filled, axis=0), _last(filled)

    # One rung cannot see its own truncation, so it answers only when no two can.
    several = xp.where((high > low)[..., None, None], found.error, np.inf)
    errors = xp.where(xp.any(several < np.inf, axis=(0, 1)), several, found.error)
    choice = xp.argmin(errors.reshape(-1, *count.shape), axis=0)
    slope, error = (_pick(x.reshape(-1, *count.shape), choice) for x in (found.slope, errors))
    step = _pick(steps, choice // rungs)
    curvature = 2 * _pick(even, choice // rungs) / step / step
    odd, even = (xp.where(filled, xp.maximum(part - 3 * deviation, 0), 0) for part in (odd, even))
    steepness = xp.max((odd + even) / steps, axis=0)
    kink = xp.max(found.kink, axis=(0, 1))

    # The highest rung at which the function still looks like a polynomial, and its windows.
    top = _last(xp.any(found.trusted & (high - low <= 2)[..., None, None], axis=0))
    lost = (top < 0) & (count != 1)
    top = xp.where(top < 0, highest, top)
    chain = Windows(*(_pick(frozen(table).swapaxes(0, 1), top) for table in found))
    quiet = _last(
        (chain.truncation <= chain.noise) & (chain.error < np.inf) & (low[..., None] < top)
    )
    loud = xp.where(quiet < 0, xp.argmax(chain.error < np.inf, axis=0), quiet + 1)
    at_quiet, at_loud = (Windows(*(_pick(table, i) for table in chain)) for i in (quiet, loud))
    top_step, loud_step, quiet_step = (_pick(steps, i) for i in (top, loud, quiet))

    share, gain = _descent(at_loud, top_step / loud_step, planned)
    alone = loud == top
    share, gain = xp.where(alone, 1 / RATIO, share), xp.where(alone, np.inf, gain)
    halfway = xp.sqrt(quiet_step / loud_step)
    garbled = xp.where(alone, at_quiet.drop > CONVERGING * steepness, at_loud.decay >= CONVERGING)
    share = xp.where(
        quiet < 0, share, xp.where(garbled, halfway, xp.maximum(share, RATIO * halfway**2))
    )
    gain = xp.where(quiet < 0, gain, xp.where(alone | garbled, 1 / halfway, share / halfway**2))
    down = (quiet < 0) | (loud_step > 0.8 * RATIO**2 * quiet_step)

    # Going up pays until the values' own size sets the noise, or the Taylor terms stop decaying.
    top_odd, top_even = _pick(odd, top), _pick(even, top)
    useful = xp.fmin(signal / top_odd, xp.sqrt(signal / top_even))
    useful = xp.where(xp.isnan(useful), np.inf, useful)
    decay = xp.where(quiet < 0, 0, xp.maximum(at_quiet.decay, at_loud.decay))
    straight = (top_even == 0) & ((count == 1) | (alone & (at_quiet.drop == 0)))
    leap = xp.minimum(
        xp.minimum(useful, xp.sqrt(0.1 / decay)), xp.where(straight, _LONGEST_LEAP, 8)
    )
    blocked = xp.minimum(ceiling, xp.where(top < highest, _pick(steps, top + 1), np.inf))
    leap = xp.minimum(leap, xp.sqrt(blocked / top_step))
    down &= ~(straight & (leap > 16))
    rise = xp.where((leap < RATIO**2) | ((planned < 2) & (leap <= 8)), RATIO, leap)
    rise_gain = xp.where(leap < 0.8 * RATIO, 1, xp.maximum(leap, RATIO))

    # With nothing smooth in sight, each plunge is longer than the last.
    plunge = xp.minimum(steps[0], ceiling) / xp.minimum(4.0 ** xp.maximum(count - 0.5, 1.5), 1024)
    next_step = xp.where(lost, plunge, xp.where(down, loud_step * share, top_step * rise))
    gain = xp.where(lost, np.inf, xp.where(down, gain, rise_gain))
    settled = (quiet >= 0) & (at_quiet.decay == 0)
    confirmed = ~lost & ((count >= 3) | ((count == 2) & settled))
    kinked = (kink > 0) & (error > kink / 4)
    return Reading(
        slope,
        error,
        step,
        curvature,
        steepness,
        kinked,
        confirmed,
        next_step,
        xp.where(xp.isnan(gain), 1, gain),
    )
