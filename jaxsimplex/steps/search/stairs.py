"""Telling rounding inside a function from the function's own shape.

Rounding makes all or part of a function a staircase. Between two stairs it is smooth, with the
wrong slope, so shorter steps would find a confident wrong answer. The test evaluates a twin very
close to each of six points along a rough ladder, which gives the local slope there.

- On a staircase the local slopes lie on a smooth curve that misses the ladder's own slope.
- Under noise the twins differ by as much as the ladder is rough.
- On a ripple, beside a kink and in a dead zone, neither holds.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, power_of_two, stop_gradient
from .. import weights
from ..lines import Extent, Samples
from .extrapolate import Ladder, Table
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

# A twin's distance in roundings of x: enough for a local slope, but too close for any wave to pass
# for noise. Shorter formats than float64 have few to spare.
_TWIN_ROUNDINGS, _TWIN_ROUNDINGS_IF_SHORT = 2**13, 8
# It is far enough for the trend to change the value by this many deviations.
_TWIN_SIGNAL = 8
# It is also at most this share of the top step, or a kink would pass for noise.
_MOST_TWIN_SHARE = 2.0**-11
# One point of each rung, since a wave's slopes at x + h and x - h are not independent.
_TWINNED = [0, 3, 4, 7]
# Places that share no period with the ladder's, as shares of its top step. A wave's period can
# divide the steps of the ladder, whose rungs are mostly multiples of one length.
_FRESH = np.array([1 / np.e, -(0.5**0.5)])
# The change along a ladder must be this many times its residual for a trend to be visible.
_TREND = 20
# The top rung's secants may be this many times as steep as the lowest's. A parabola's are 7 times.
_NEAR_TREND = 16
# Below this share of that change, a residual that does not converge is too small for a Taylor term.
_TOO_SMALL_FOR_TRUNCATION = 1e-5
# The trend must miss the local slopes by this many of its deviations, and by this many of theirs.
# Theirs rests on three degrees of freedom, so a ripple gets that far once in 10,000 times.
_OFF_THE_TREND, _OFF_THE_FIT = 4, 30
# The twins' scatter explains a residual up to this many times as large. Both are uncertain.
_SAME_NOISE = 16
# Stairs that are this many times a twin's rise are straddled by one test in 500.
_MOST_RISES = 1000
# The residual has two degrees of freedom, so it is raised by this factor to serve as a deviation.
_CAUTION = 1.5


def _twinned_places(rungs: int, centred: bool) -> Float[np.ndarray, " points"]:
    """The four points of the ladder, the fresh ones twice, and 0 for the rest of a round."""
    fresh = _FRESH if centred else absolute(_FRESH)
    places = np.concatenate([weights.places(rungs, centred)[_TWINNED], fresh, fresh])
    return np.pad(places, (0, 2 * rungs - len(places)))


@functools.cache
def _local_slope_fit(rungs: int, centred: bool) -> Float[np.ndarray, "sums 6"]:
    """From the local slopes to a parabola's slope at x, and to its residuals.

    The residuals come twice: scaled to the slopes' deviation, and to that of the fitted slope.
    """
    places = _twinned_places(rungs, centred)[:6]
    at_x, misfit = weights.fitted(places, 2)[0], weights.summable(weights.residuals(places, 2))
    return np.vstack([at_x, misfit, misfit * np.linalg.norm(at_x)])


def twin_distances(state: State, eps: float) -> Float[AnyArray, "p m *batch"]:
    """How far apart each entry wants its twins, or 0 if it wants none at its line's level."""
    xp, entries, extent = namespace(state.level), state.entries, state.setting.extent
    top = (state.first_top * power_of_two(state.level))[:, None]
    share = eps * (_TWIN_ROUNDINGS if eps == np.finfo(float).eps else _TWIN_ROUNDINGS_IF_SHORT)
    least = xp.maximum(
        share * xp.maximum(extent.scale[:, None], top), 2 * extent.resolution[:, None]
    )
    visible = _TWIN_SIGNAL * state.deviation / absolute(stop_gradient(entries.fallback_slope))
    apart = xp.minimum(
        xp.maximum(least, xp.where(visible < top, visible, 0)), _MOST_TWIN_SHARE * top
    )
    return xp.where(entries.suspect_level == state.level[:, None], apart, 0)


def twins(ladder: Ladder, apart: Float[AnyArray, "p *batch"]) -> Float[AnyArray, "points p *batch"]:
    """The twins of four of the ladder's points, two fresh points, and the twins of those."""
    places = ladder.at(functools.partial(_twinned_places, ladder.rungs))
    moved = np.isin(np.arange(len(places)), (0, 1, 2, 3, 6, 7)).reshape(-1, *[1] * apart.ndim)
    return places - namespace(places).where(moved, apart, 0) * namespace(places).sign(places)


def can_be_tested(ladder: Ladder, table: Table, extent: Extent) -> Bool[AnyArray, "p m *batch"]:
    """Whether there is a trend to compare with, and room for twins."""
    top = absolute(ladder.top)[:, None]
    roomy = _MOST_TWIN_SHARE * top >= 2 * extent.resolution[:, None]
    # A change that the lowest rung does not share comes from further out, as from a peak's flank.
    shared = _NEAR_TREND * table.lowest_secant > table.top_secant
    return roomy & shared & (table.top_secant * top > _TREND * table.residual)


def is_faint(ladder: Ladder, table: Table) -> Bool[AnyArray, "p m *batch"]:
    """Whether a rough ladder cannot be that of a smooth function at too long a step."""
    change = table.top_secant * absolute(ladder.top)[:, None]
    return table.residual < _TOO_SMALL_FOR_TRUNCATION * change


def deviation(
    ladder: Ladder, table: Table, samples: Samples, twins: Samples, known: AnyArray
) -> Float[AnyArray, "p m *batch"]:
    """The deviation of the stairs or the noise that the twins reveal, or 0 if there is neither.

    `known` is the deviation so far. A difference between twins that is below it shows nothing.
    """
    xp = namespace(table.slope)
    apart, rises = (
        stop_gradient(
            xp.concatenate(
                [*(new[i : i + 1] - old[k] for i, k in enumerate(_TWINNED)), new[6:8] - new[4:6]]
            )
        )
        for new, old in zip(twins[1:], samples[1:], strict=True)
    )
    apart = apart[:, :, None]
    fit = ladder.combine(_local_slope_fit, rises / apart)
    free = len(fit) // 2
    sizes = absolute(fit)
    scatter, uncertainty = sum(sizes[1 : 1 + free]) * absolute(apart[0]), sum(sizes[1 + free :])
    trend_error = ladder.gains.spread * table.residual / absolute(ladder.top)[:, None]
    miss = absolute(fit[0] - stop_gradient(table.slope[0]))
    stairs = miss > _OFF_THE_TREND * trend_error + _OFF_THE_FIT * uncertainty
    stairs &= miss * absolute(apart[0]) > known
    # A jump or a dead zone at x makes longer steps miss by less. Stairs do not.
    stairs &= 2 * absolute(fit[0] - stop_gradient(table.slope[-1])) > miss
    # Twins scatter if they straddle stairs, which are then not much higher than the trend's rise.
    rise = table.top_secant * absolute(apart[0])
    noisy = table.residual < xp.minimum(_SAME_NOISE * scatter, _MOST_RISES * (known + rise))
    return xp.where(stairs | noisy, xp.maximum(_CAUTION * table.residual, scatter), 0)
