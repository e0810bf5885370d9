"""A first attempt for a tracker, which needs each line's scale more than its slope's digits.

Every line gets the top one of two rungs. A line that bends much more than the size of its variable
suggests gets the lower one too. One that is still not plainly smooth goes on to whole ladders.
Changes in value are compared, and not slopes, so the variables' units do not matter.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import absolute, namespace, possibly, stop_gradient
from . import two_rungs
from .extrapolate import Ladder
from .lines import Lines, Samples
from .plan import MARGIN, Plan
from .state import State
from .two_rungs import Attempt

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m"]

# The longest top step, as a share of the size of x.
_MOST_SHARE = 1 / 16
# One rung is enough if it suggests a radius of at least this share of the size of x, and of this
# many steps.
_LEAST_RADIUS, _LEAST_STEPS = 1 / 16, 2
# It is not enough if its truncation is above this share of the slope and this many times its noise.
# The noise was then overrated when the step was chosen.
_FINE_TRUNCATION, _FAR_ABOVE_NOISE = 1e-4, 1e5
# Two rungs are enough if what a parabola leaves of them is below this share of the largest change.
_MOST_MISFIT = 1 / 8


def _joined(lower: Samples, top: Samples) -> Samples:
    return Samples(*map(namespace(*top).concatenate, zip(lower, top, strict=True)))


def _on_parabola(ladder: Ladder, top: Samples, centre: Float[AnyArray, " m"]) -> Samples:
    """Both rungs, with the lower one's values from the parabola through x and the top one."""
    asked, (a, b) = ladder.asked[:2], top.offsets[:, :, None]
    first, second = (top.values - centre) / top.offsets[:, :, None]
    secants = first + (second - first) * ((asked[:, :, None] - a) / (b - a))
    return _joined(Samples(asked, asked, centre + asked[:, :, None] * secants), top)


def _over_largest(misfit: PerEntry, change: PerEntry, most: AnyArray | float) -> PerEntry:
    """Over the largest change on the lines whose own misfit is at most the share `most` of it."""
    xp = namespace(misfit)
    return xp.where(misfit <= 0, 0, misfit / xp.where(misfit <= most * change, change, 0).max(0))


def _judge_one_rung(
    attempt: Attempt, scatter: PerEntry, scale: Float[AnyArray, " p"], share: AnyArray
) -> tuple[Bool[AnyArray, " p"], PerEntry]:
    """The lines that need no second rung, and the truncation that one rung cannot show."""
    xp, step = namespace(scatter), attempt.top[:, None]
    slope, curvature = (absolute(stop_gradient(x)) for x in attempt.found[:2])
    bend = curvature * step**2 - 2 * MARGIN * attempt.deviation
    most = xp.minimum(share / _LEAST_RADIUS, 1 / _LEAST_STEPS)
    # The step over the radius, if each Taylor term is the one before it times that.
    ratio = xp.maximum(_over_largest(bend, slope * step, most), step / scale[:, None])
    unseen = (slope * ratio + curvature * step) * ratio
    fine = (ratio**2 <= _FINE_TRUNCATION) | (unseen <= _FAR_ABOVE_NOISE * scatter)
    # A wave can look smooth on one rung by chance, so a line that is far off puts all in doubt.
    plain = ((ratio <= most) & fine).all(1) & ~(ratio > 1 / _LEAST_STEPS).any()
    return plain, xp.where(plain[:, None], unseen, 0)


def surveyed(plan: Plan, lines: Lines, state: State, noisy: Bool[AnyArray, ""]) -> Attempt:
    xp, extent, wanted = lines.xp, state.setting.extent, state.active
    # At the fourth root of the noise a pair's curvature is most accurate.
    share = xp.minimum(two_rungs.noise_level(state, noisy) ** 0.25, _MOST_SHARE)
    ladder = two_rungs.placed(plan, extent, xp.minimum(share * extent.scale, state.first_top))
    asked = xp.where(wanted, ladder.asked, 0)
    top = lines.sample(asked[2:])
    noise = two_rungs.shown_noise(plan, state, top.values)
    samples = _on_parabola(ladder, top, lines.value)
    attempt, scatter = two_rungs.read(plan, lines, state, noise, ladder, samples)
    plain, unseen = _judge_one_rung(attempt, scatter, extent.scale, share)

    lower = Samples(asked[:2], 0 * asked[:2], np.nan * samples.values[:2])
    if possibly(doubtful := wanted & ~plain):
        lower = lines.sample(xp.where(doubtful, asked[:2], 0))
        both = _joined(lower, top).where(doubtful[None], samples)
        attempt, scatter = two_rungs.read(plan, lines, state, noise, ladder, both)
    found, step = attempt.found, attempt.top[:, None]
    misfit = _over_largest((found.error - 2 * scatter) * step, found.steepness * step, _MOST_MISFIT)
    settled = wanted & (misfit <= _MOST_MISFIT).all(1) & (found.steepness > 0).any()
    found = found._replace(error=found.error + unseen, slope_error=found.slope_error + unseen)
    if (probe := state.setting.probe) is not None:
        # Stairs that the digits do not show leave the probe flat. Only whole ladders measure them.
        settled &= ~(probe.contradiction(found, 2 * MARGIN, attempt.deviation.max(0)) > 0).any()
    return attempt._replace(samples=_joined(lower, top), found=found, settled=settled)
