"""The signs in a ladder that call for a test for many jumps.

They are suspected early if the values scatter around a plain trend. Otherwise they are suspected if
the function turns smooth more abruptly than its own Taylor terms allow.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, stop_gradient
from .extrapolate import Extrapolation, Ladder
from .plan import MARGIN, Plan
from .state import Roughness, State
from .trend import SLOPE_SHARE, Trend, is_plain, wandering

if TYPE_CHECKING:
    from jaxtyping import Bool

    from ...core.typing import AnyArray

    EntryFlag = Bool[AnyArray, "p m *batch"]

# A misfit of this many deviations is too large for the Taylor terms that noise can hide.
_UNMISSABLE = 1e4
# On one side of x, jumps leave less misfit, so a ladder counts as straight this much further up.
_ONE_SIDED_OCTAVES = 2
# Neither a kink's misfit nor a random walk's falls by this factor in one descent.
_COLLAPSE = 1e9
# A ladder's bend counts from this many times its error, and explains as many times more roughness.
_STRAIGHT = 4


def has_collapsed(known: Roughness, fit: Trend) -> EntryFlag:
    """Whether the misfit has all but gone. What is left is rounding that the probe did not show."""
    return _COLLAPSE * fit.misfit < known.size


def is_early(plan: Plan, state: State, known: Roughness, fit: Trend) -> EntryFlag:
    """For a ladder that is rough on both sides. Values that stood still at x are a sign too."""
    old, plain = state.entries.best, is_plain(fit.found.derivative(plan.order), fit.found.error)
    if plan.order == 2:  # jumps seldom leave a curvature plain
        plain |= is_plain(stop_gradient(fit.found.slope), SLOPE_SHARE * fit.found.slope_error)
    return (plain & fit.scattered & (known.occasions == 0)) | (old.smooth & (old.steepness == 0))


def is_abrupt(
    plan: Plan, state: State, known: Roughness, ladder: Ladder, new: Extrapolation, calm: EntryFlag
) -> EntryFlag:
    """Whether no Taylor series leads from a `calm` ladder to the shortest rough one above it."""
    xp, old, level = namespace(calm), state.entries.best, state.level[:, None]
    gap, top = known.level - level, ladder.length[:, None]
    unmissable = known.size > state.deviation * xp.minimum(8**gap, _UNMISSABLE)
    # No wave could bend this little here, and make that ladder as rough as it was.
    bend = top * (absolute(stop_gradient(new.curvature)) * top - _STRAIGHT * new.slope_error)
    headroom = xp.where(ladder.on_both_sides, new.headroom, new.headroom + _ONE_SIDED_OCTAVES)
    # That ladder may have crossed only the smallest jumps, so the longer ones count too.
    size = xp.maximum(known.size, known.largest / wandering(known.highest, known.level))
    straight = (headroom >= gap) | (_STRAIGHT * bend * 4**gap < size)
    off_trend = absolute(new.derivative(plan.order) - known.trend)
    off_trend = is_plain(known.trend, known.trend_error) & (
        off_trend > MARGIN * (new.error + known.trend_error)
    )
    below = calm & (gap > 0) & (gap < np.inf)
    # A wave excuses nothing once a witness has followed it, or has wandered as no wave does.
    straight |= off_trend & known.vouched
    descended = below & straight & (unmissable | off_trend | (new.steepness == 0))
    # A smooth ladder climbs only as far as its own terms allow, so it has met a jump or a kink.
    climbed = state.wanting & old.smooth & (old.steepness > 0) & (level > state.entries.level)
    climbed &= (new.roughness > 0) & (known.size > _UNMISSABLE * state.deviation)
    return descended | climbed
