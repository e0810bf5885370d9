"""Telling many jumps from a function's own shape, by its local slopes.

A twin very close to each of four points gives the local slope there. A continuous function changes
between two of the points by what its slopes add up to. Whatever is left over was jumped.

- With many jumps, most of the three stretches between the points have something left over.
- With one jump, one stretch has. On a ripple or beside kinks, the slopes scatter too much to tell.
- Under noise, or if a value depends on earlier calls, twins differ by as much as a ladder is rough.
- For a second derivative, the jumps of the slope count too.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import absolute, namespace, stop_gradient
from ...core.sequences import evenly_spread
from .. import weights
from ..lines import Extent, Samples
from ..search.extrapolate import Ladder

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]

# As shares of the top step, on both sides of x and on one. They share no period with each other.
_PLACES = {True: np.array([-1, -1 / np.e, 1 / np.pi, 0.9]), False: np.sqrt([0.02, 0.19, 0.53, 1])}
# A twin's distance in roundings of x: enough for a local slope, but too close for any wave to pass
# for noise. Shorter formats than float64 have few to spare.
_ROUNDINGS, _ROUNDINGS_IF_SHORT = 2**13, 8
# Twins that scatter are tried again this many times closer than that.
_CLOSER = 16
# It is far enough for the trend to change the value by this many deviations, or at least that.
_SIGNAL, _LEAST_SIGNAL = 256, 16
# It is at most this share of the top step, or it would often straddle a jump or a kink.
_MOST_SHARE = 2.0**-11
# The twins' scatter explains a roughness up to this many times as large. Both are uncertain.
_SAME_NOISE = 4
# One pair straddles a jump if the other three scatter this many times less.
_LONE = 30
# Rounding blinds a test if it could make this share of the slope, and nothing is this far above it.
_BLINDING, _CLEAR = 1 / 4, 4
# Slopes swing if they scatter by this share of the secant.
_SWING = 1 / 16
# A jump between twins this close suggests many, and counts as this much left over.
_STRADDLED = 2
# Kinks are many if no stretch has under this share of the largest one's.
_EVEN_SHARE = 1 / 16
# Slopes that change this many times less than the local curvature implies turn back, as in a wave.
# Its error excuses that only if they change by this many times their scatter.
_TURNING_BACK, _ORDERLY = 4, 8


def _least_share(eps: float) -> float:
    return eps * (_ROUNDINGS if eps == np.finfo(float).eps else _ROUNDINGS_IF_SHORT)


def closest(
    extent: Extent, eps: float, top: Float[AnyArray, "p *batch"]
) -> Float[AnyArray, "p 1 *batch"]:
    """The distance at which noise still shows, but no wave does."""
    xp = namespace(top)
    shortest = max(_least_share(eps) / _CLOSER, eps) * (extent.scale + top)
    return xp.maximum(shortest, extent.resolution)[:, None]


def distance(
    extent: Extent,
    eps: float,
    visible: PerEntry,
    for_kinks: Bool[AnyArray, "p m *batch"] | None,
    top: PerEntry,
) -> Float[AnyArray, "p m *batch"]:
    """How far apart twins should be, or 0 if none would show anything.

    Over the length `visible` the function changes by one deviation.
    """
    xp, most = namespace(visible), _MOST_SHARE * top
    apart = xp.maximum(
        _least_share(eps) * xp.maximum(extent.scale[:, None], top), _SIGNAL * visible
    )
    if for_kinks is not None:  # the slopes' own changes need more digits
        apart = xp.where(for_kinks, xp.maximum(apart, most / 8), apart)
    roomy = most >= xp.maximum(2 * extent.resolution[:, None], _LEAST_SIGNAL * visible)
    return xp.where(roomy, xp.minimum(apart, most), 0)


def placed(ladder: Ladder, rounds: Float[AnyArray, "*batch"]) -> Ladder:
    """A little shorter, and in each round by another share, so that no wave fits two tests."""
    share = 1 - evenly_spread(rounds) / 2
    return ladder._replace(top=ladder.top * share, length=ladder.length * share)


def points(
    ladder: Ladder, apart: Float[AnyArray, "p *batch"]
) -> Float[AnyArray, "points p *batch"]:
    """The four points, then their twins, and 0 for the rest of a round.

    The twins come in reverse order, so a solver that resumes reaches each from the other side.
    """

    def shares(centred: bool) -> np.ndarray:
        return np.concatenate(
            [_PLACES[centred], _PLACES[centred][::-1], np.zeros(2 * ladder.rungs - 8)]
        )

    places = ladder.choose(shares) * ladder.top
    is_twin = (np.arange(len(places)) // 4 == 1).reshape(-1, *[1] * apart.ndim)
    return places - is_twin * apart * namespace(places).sign(places)


@functools.cache
def _slope_sums(_: int, centred: bool) -> Float[np.ndarray, "12 4"]:
    """From the local slopes to a line's mean on each stretch, its residuals, and their slopes.

    The last rows give the residual of a line through all but one.
    """
    places = _PLACES[centred]
    means = np.vander((places[1:] + places[:-1]) / 2, 2, increasing=True) @ weights.fitted(
        places, 1
    )
    changes = np.diff(np.eye(4), axis=0) / np.diff(places)[:, None]
    others = [np.insert(weights.residuals(np.delete(places, k), 1), k, 0) for k in range(4)]
    return np.vstack([means, weights.summable(weights.residuals(places, 1)), changes, others])


def _middle(three: Float[AnyArray, "3 *rest"]) -> Float[AnyArray, "*rest"]:
    xp, (a, b, c) = namespace(three), three
    return xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))


class Evidence(NamedTuple):
    # What most stretches have left over, in units of the slopes' scatter. Without jumps it exceeds
    # r about once in (2r)² times.
    left_over: PerEntry
    # The same as a slope.
    jumped: PerEntry
    # Whether the twins show noise, and whether rounding keeps them from showing anything.
    noisy: Bool[AnyArray, "p m *batch"]
    blind: Bool[AnyArray, "p m *batch"]
    # Whether the points have different values, but each has that of its twin.
    flat_stairs: Bool[AnyArray, "p m *batch"]
    # Whether the local slopes differ so much that jumps which matter could hide among them.
    swinging: Bool[AnyArray, "p m *batch"]


def evidence(
    ladder: Ladder,
    twins: Samples,
    deviation: PerEntry,
    share: Float[AnyArray, "m *batch"],
    roughness: PerEntry,
    curvature: tuple[PerEntry, PerEntry] | None,
) -> Evidence:
    """The known noise is `deviation` at x, and `share` of a value.

    `curvature` is the local one with its error if it is sought, and NaN until it is known.
    """
    xp, offsets, values = (
        namespace(deviation),
        twins.offsets[:, :, None],
        stop_gradient(twins.values),
    )
    apart = offsets[7:3:-1] - offsets[:4]
    sums = ladder.combine(_slope_sums, (values[7:3:-1] - values[:4]) / apart)
    secants = (values[1:4] - values[:3]) / (offsets[1:4] - offsets[:3])
    scatter, gap = absolute(sums[3:5]).sum(0), absolute(apart[0])
    rounding = 2 * (deviation + share * absolute(values[:4]).max(0)) / gap
    jumped = _middle(absolute(secants - sums[:3]))
    found = jumped / xp.maximum(scatter, rounding)
    middle = secants[1]
    size = absolute(middle)
    wild = scatter > _LEAST_SIGNAL * absolute(secants.sum(0) - 3 * middle)
    excess = scatter - rounding
    straddled = wild & (_LONE * absolute(sums[8:]).min(0) < excess)
    noisy = wild & ~straddled & (_SAME_NOISE * excess * gap > roughness)
    found = xp.where(straddled, xp.maximum(found, _STRADDLED), found)
    blind = (rounding > _BLINDING * size) & ~noisy
    blind &= xp.maximum(found, scatter / rounding) < _CLEAR
    if curvature is not None:
        changes, (local, error) = sums[5:8], (x * ladder.top[:, None] for x in curvature)
        kinks = absolute(changes - local)
        # A smooth curvature also differs from the local one, but in opposite ways on the two sides.
        least = xp.minimum(kinks.min(0), absolute((changes[0] + changes[2]) / 2 - local))
        many = least > _EVEN_SHARE * kinks.max(0) + _LEAST_SIGNAL * rounding
        most = absolute(changes).max(0)
        certain = absolute(local) - absolute(error) * (most > _ORDERLY * scatter)
        found = xp.where(many & (_TURNING_BACK * most > certain), np.inf, found)
    flat_stairs = (scatter == 0) & (secants != 0).any(0)
    return Evidence(found, jumped, noisy, blind, flat_stairs, excess > _SWING * size)
