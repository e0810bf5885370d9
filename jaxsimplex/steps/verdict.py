"""From the readings that a search ended with to each line's error and status."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import frozen, namespace
from ..core.norms import norm
from ..core.status import Status, first_status
from .ladder import Reading
from .lines import Slopes
from .plan import MARGIN, Found
from .sliding import Track
from .vouch import Seen

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray
    from .probe import Probe

# A kink or a contradiction gets a status if it is at least this share of the gradient.
_SIGNIFICANT = 1e-3


def mismatch(check: Probe, best: Reading) -> Float[AnyArray, "2 m members"]:
    return check.mismatch(best.slope, 2 * MARGIN * best.slope_error, best.curvature, best.step)


def verdict(seen: Seen, first: Reading, track: Track, order: int) -> Found:
    xp, best, centre = namespace(seen.top), track.best, frozen(seen.centre)
    extent, check, known = seen.extent, seen.check, seen.known
    found, rough = best.error < np.inf, best.roughness > 0
    size = xp.where(found, best.size(1), 0)
    # Half the margin takes a kink's error to both of its slopes.
    margin = xp.where(rough, MARGIN / 2, MARGIN)
    slope_error = margin * best.slope_error + np.finfo(size.dtype).eps * size
    steepness = xp.where(found, best.steepness, 0).max(0)
    typical = xp.maximum(norm(size), steepness)
    unexplained = rough & track.unfinished
    if check is not None:
        gap = mismatch(check, best)
        against = check.contradicts(gap, known.noise.at(centre))
        slope_error += 2 * xp.fmax(xp.where(against, gap, 0).max(0) / norm(check.unit), 0)
        unexplained |= (against[0] | (against[1] & (typical > 0))) & ~rough.any(0)
    error = slope_error
    if order == 2:
        error = margin * best.error + xp.where(unexplained, slope_error / best.step, 0)

    # Roughness that faded on the way down belongs to a higher derivative.
    faded = (best.roughness < _SIGNIFICANT * first.roughness) & (
        best.steepness < _SIGNIFICANT * first.steepness
    )
    significant = (slope_error > _SIGNIFICANT * typical) & ~(rough & faded & (order == 1))
    vague = slope_error > xp.where(steepness > 0, typical / 2, xp.maximum(typical, 1))
    if order == 2:
        bend = norm(xp.where(found, best.size(2), 0))
        vague |= error > xp.maximum(bend, xp.maximum(typical, 1) / extent.scale[:, None])
        significant |= (error > _SIGNIFICANT * bend) & (error > _SIGNIFICANT * first.error)
    status = first_status(
        (~found & extent.cramped[:, None] & xp.isfinite(centre), Status.NO_ROOM),
        (~found, Status.NONFINITE_VALUE),
        (rough & significant & ~unexplained, Status.NOT_SMOOTH),
        (significant & (vague | unexplained), Status.UNRESOLVED),
    )
    step = xp.where(found, best.step, np.inf).min(1)
    pair = None if track.pair is None else track.pair.swapped()
    slopes = Slopes(
        best.slope,
        error,
        best.curvature,
        status,
        xp.where(step < np.inf, step, 0),
        pair,
        None if pair is None else known.noise.at(pair.values),
        seen.used + track.calls.sum(0),
    )
    longest = xp.where(found, best.longest, np.inf).min(1)
    return Found(slopes, xp.where(longest < np.inf, longest, 0), known)
