"""A wider look at the noise, for a function that the first probe and ladder could not explain.

Rounding inside a function makes all or part of it a staircase. Between two stairs it is perfectly
smooth, with the wrong slope, so a fine probe misses it. A staircase differs from a ripple or a kink
in having that same fine slope everywhere, while its trend has another.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import combine, namespace
from ..core.norms import norm
from .ladder import Reading
from .lines import Extent
from .noise import Noise, with_digits
from .plan import NOISY, Plan
from .probe import Probe, fitted, residuals, unit_step

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

# Not whole numbers, or stairs as wide as the spacing would lie on a straight line.
_PLACES = np.array([2.14, 4.72, 9.39, 13.93, 19.32, 23])
# x is left out of the fits, so that a jump at x is not taken for noise.
_WEIGHTS = np.vstack([residuals(_PLACES, 2), fitted(_PLACES - _PLACES.mean(), 2)[1]])
# The finest and the widest spacing, as shares of x's size. Wider stairs are taken as meant.
_FINEST, _WIDEST, SCALES = 2e-8, 4e-3, 3
# Each scale has its places, and for the fine slope a twin beside x and beside the last two.
PER_SCALE = len(_PLACES) + 3
POINTS = SCALES * PER_SCALE
_TWIN_ULPS = 2.0**13
# The two fine slopes must agree this much better than either does with the trend.
_ALIKE = 100
# One jump makes a trend of about 4 times the scatter; this many means several stairs.
_SEVERAL_STAIRS = 15
# Of the five gaps between places, those across which a pure staircase must change.
_SEVERAL_LEVELS = 3
# A scatter within this factor of the known noise is more of the same noise.
_SAME_NOISE = 8
# How many times steeper than the trend the probe must be to rule out stairs.
_STEEPER = 4


def points_wanted(
    check: Probe, mismatch: AnyArray, first: Reading, noise: Noise, centre: AnyArray
) -> Bool[AnyArray, "points members"]:
    """All of them to look for stairs, and only the finest scale's to measure loud noise better."""
    xp = namespace(centre)
    # A line that is far too long has an error that would hide a contradiction on another.
    hidden = ((first.roughness > 0).sum(0) > 1 - check.coarse) & (noise.share < NOISY)
    suspect = check.contradicts(mismatch, noise.at(centre)).any(0) | hidden
    # Between stairs a function is flatter than its trend; at a pole or in a wave it is steeper.
    trend = (xp.abs(check.unit[:, None]) * first.steepness).sum(0)
    stairs = (suspect & ~(xp.abs(check.slopes[0]) > _STEEPER * trend)).any(0)
    place, scale = np.divmod(np.arange(POINTS)[:, None], SCALES)
    return stairs | (check.is_loud(noise, centre).any(0) & (scale == 0) & (place < len(_PLACES)))


@functools.cache
def _spacings(eps: float) -> tuple[Float[np.ndarray, " scales"], Float[np.ndarray, " scales"]]:
    """Each scale's spacing as a share of x's size, and its twins' distance in spacings."""
    shares = np.geomspace(min(max(_FINEST, 100 * eps), _WIDEST), _WIDEST, SCALES)
    return shares, np.minimum(min(_TWIN_ULPS * eps, shares[0]) / shares, 1)


def units(extent: Extent, plan: Plan) -> Float[AnyArray, "scales p members"]:
    """Each scale's unit step, as weights on the directions."""
    shares = _spacings(plan.eps)[0].astype(extent.scale.dtype)
    return unit_step(extent, plan.on_axes, plan.limited, shares[:, None, None], _PLACES[-1] + 1)


def places(eps: float) -> Float[np.ndarray, "places scales"]:
    """Each scale's points, as multiples of its unit step."""
    twins = _spacings(eps)[1]
    return np.vstack([np.tile(_PLACES[:, None], SCALES), twins, _PLACES[-2:, None] + twins])


def measure(
    values: Float[AnyArray, "points m members"],
    centre: Float[AnyArray, "m members"],
    noise: Noise,
    eps: float,
    value_eps: float,
) -> Noise:
    """The noise, raised to the height of the stairs if there are any."""
    xp, twins = namespace(values), _spacings(eps)[1][:, None, None]
    noise = with_digits(noise, xp.concatenate([centre[None], values[: -3 * SCALES]]), value_eps)
    rises = (values - centre).reshape(-1, SCALES, *centre.shape)
    chord = rises[-4] / _PLACES[-1]
    found = combine(_WEIGHTS, rises[:-3] - _PLACES[:, None, None, None] * chord)
    scatter, trend = norm(found[:-1]), found[-1] + chord
    here, there = rises[-3] / twins, (rises[-2:] - rises[-5:-3]) / twins
    excess = abs(trend - here)
    known = noise.at(centre)
    stairs = (_ALIKE * abs(here - there).max(0) < excess) & (
        excess * _PLACES[-1] > _SEVERAL_STAIRS * scatter
    )
    stairs &= excess * twins > _SAME_NOISE * known
    # A function that is all staircase is plain to see, even if one twin crosses a stair.
    flat = (there == 0).sum(0) + (here == 0) >= 2
    stairs |= flat & ((rises[1:-3] != rises[:-4]).sum(0) >= _SEVERAL_LEVELS)
    # The finest scale that shows stairs has the least of the function's own shape in its scatter.
    height = xp.where(stairs, scatter, np.inf).min(0)
    same = xp.where(scatter < _SAME_NOISE * known, scatter, 0).max(0)
    return noise.at_least(xp.where(height < np.inf, xp.maximum(height, same), same))
