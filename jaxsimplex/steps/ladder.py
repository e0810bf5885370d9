"""Extrapolation over a ladder of pairs on each line, with an error for every choice of rungs.

Window (i, j) is the rungs i to j, shortest step first. Its slope is that of the polynomial through
their points and x: for centred pairs, Richardson's extrapolation of the GCSG.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from ..core.backend import contract, frozen, namespace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    PerWindow = Float[Array, "K K p m"]

# Taylor terms that fall off more slowly than this from rung to rung are not converging.
CONVERGING = 0.3
# Multiples of its noise beyond which a term is taken as real, and as beyond doubt.
_VISIBLE = 2
_CERTAIN = 20


class Windows(NamedTuple):
    slope: PerWindow
    noise: PerWindow
    truncation: PerWindow
    # Noise, truncation, and whatever shorter steps hold against the window. inf if it is unusable.
    error: PerWindow
    # The ratio of the last Taylor terms to those two orders before: about (step / radius)².
    decay: PerWindow
    # The change in slope that the lowest rung makes.
    drop: PerWindow
    # The gap between the slopes on the two sides that the polynomial cannot explain.
    kink: PerWindow
    trusted: Bool[Array, "K K p m"]


def _weights(offsets: Float[Array, "K 2 p"]) -> Float[Array, "K K 2K p"]:
    """Lagrange weights that take each window's secant slopes to offset zero."""
    xp, rungs = namespace(offsets), len(offsets)
    nodes = offsets.reshape(2 * rungs, -1)
    factors = xp.where(
        np.eye(2 * rungs, dtype=bool)[..., None], 1, nodes[:, None] / (nodes[:, None] - nodes)
    )
    by_rung = factors[0::2] * factors[1::2]
    low, high, own = np.ix_(np.arange(rungs), np.arange(rungs), np.arange(2 * rungs) // 2)
    products = xp.cumprod(xp.where((high >= low)[..., None], by_rung, 1), axis=1)
    return xp.where(((low <= own) & (own <= high))[..., None], products, 0)


def _shifted(table: Any, axis: int, by: int) -> Any:
    return namespace(table).roll(table, by, axis)


def _most_below(table: Any) -> Any:
    """Entry i is the largest of the entries before it along the first axis."""
    xp, rungs = namespace(table), len(table)
    earlier = np.tri(rungs, k=-1, dtype=bool).reshape(rungs, rungs, *[1] * (table.ndim - 1))
    return xp.max(xp.where(earlier, table, -np.inf), axis=1)


def windows(
    offsets: Float[Array, "K 2 p"],
    rises: Float[Array, "K 2 p m"],
    deviations: Float[Array, "K 2 p m"],
    centre_deviation: Float[Array, " m"],
) -> Windows:
    """`rises` are the values less f(x), NaN for a rung that is empty or failed."""
    xp, (rungs, _, p, m) = namespace(rises), rises.shape
    secants = rises / offsets[..., None]
    bad = ~xp.all(xp.isfinite(secants), axis=1)
    secants = xp.where(bad[:, None], 0, xp.where(xp.isfinite(secants), secants, 0))
    offsets = xp.where(offsets == 0, 1, offsets)
    weights = _weights(offsets)
    unsound = ~xp.all(xp.isfinite(weights), axis=2)
    weights = xp.where(xp.isfinite(weights), weights, 0)
    nodes, deviations = offsets.reshape(-1, p), deviations.reshape(-1, p, m)

    # Sums are taken around the lowest rung's slope, which keeps the weights' rounding out.
    base = xp.mean(secants, axis=1)
    around = secants.reshape(1, -1, p, m) - base[:, None]
    slope = base[:, None] + contract("ijap,iapm->ijpm", weights, around)
    plain, around = frozen(slope), frozen(around)
    # How far the polynomial through the window's points alone misses f(x).
    miss = xp.abs(contract("ijap,iapm->ijpm", weights * nodes, around))
    miss_noise = contract("ijap,apm->ijpm", xp.abs(weights), deviations) + centre_deviation
    noise = contract("ijap,apm->ijpm", xp.abs(weights / nodes), deviations)
    noise += xp.abs(xp.sum(weights / nodes, axis=2))[..., None] * centre_deviation

    low, high = (index[..., None, None] for index in np.ix_(range(rungs), range(rungs)))
    failures = xp.cumsum((high >= low) & bad, axis=1)
    usable = (high >= low) & (failures == 0) & ~unsound[..., None]
    steps = xp.abs(offsets[:, 0, :, None])
    shortest, span = steps[:, None], steps[None] / steps[:, None]

    drop = xp.where(high > low, xp.abs(plain - _shifted(plain, 0, -1)), xp.abs(plain))
    drop_noise = noise + xp.where(high > low, _shifted(noise, 0, -1), 0)
    odd = xp.maximum(drop - _VISIBLE * drop_noise, 0)
    even = xp.maximum(miss - _VISIBLE * miss_noise, 0) / shortest
    last = xp.maximum(odd, even * span)
    before = xp.maximum(_shifted(drop, 1, 1), _shifted(miss, 1, 1) / shortest * span)
    decay = xp.where(last > 0, xp.minimum(last / before, 1), 0)
    decay = xp.where(high > low, xp.where(xp.isnan(decay), 1, decay), 0)
    # A window that claims a wide radius must be borne out by the next rung up.
    wider = xp.where(usable & (high > low), decay / span**2, 0)
    borne_out = xp.where((high > low) & (high < rungs - 1), _shifted(wider, 1, -1) * span**2, 0)
    decay = xp.where(last > 0, xp.fmax(decay, borne_out), 0)
    predicted = xp.maximum(odd * decay / span, even * xp.sqrt(decay)) / span
    converging = (decay < CONVERGING) & (high > low)
    truncation = xp.where(converging, predicted, xp.maximum(xp.where(high > low, odd, 0), even))
    own = xp.where(usable, noise + truncation, np.inf)
    own = xp.where(xp.isnan(own), np.inf, own)

    # Shorter steps have the last word (Lepski's rule): a window must agree with all that start
    # lower, and is no smoother than they are.
    several = usable & (high > low)
    floor = xp.max(xp.where(several, plain - 3 * own, -np.inf), axis=1)
    ceiling = xp.max(xp.where(several, -plain - 3 * own, -np.inf), axis=1)
    outside = xp.maximum(_most_below(floor)[:, None] - plain, _most_below(ceiling)[:, None] + plain)
    kink = xp.where(several, xp.maximum(miss - _CERTAIN * miss_noise, 0) / shortest, 0)
    objection = xp.maximum(xp.maximum(2 * outside, _most_below(kink)), 0)
    error = xp.where(usable, own + objection, np.inf)

    rough = (kink > 0) | (drop > _CERTAIN * drop_noise)
    trusted = several & (converging | ~rough) & (objection <= 10 * own)
    error = xp.where(xp.isnan(error), np.inf, error)
    kink = xp.where(converging, 0, kink)
    return Windows(slope, noise, truncation + objection, error, decay, odd, kink, trusted)
