"""Stairs in a 16-bit format, which has too few digits for twins to give local slopes.

There the evidence is values that stand exactly still: beside x, and again far from it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace
from ..lines import Extent, Samples
from .extrapolate import Extrapolation, Table
from .plan import Plan

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]

# A ladder's slope is nil if the top rung's secant is this many times as steep.
_NIL = 16
# Twins are this many roundings of x apart, or enough for the trend to add this many deviations.
_ROUNDINGS, _SIGNAL = 2, 8


def are_sought(plan: Plan) -> bool:
    return plan.order == 1 and max(plan.eps, plan.value_eps) > float(np.finfo(np.float32).eps)


def flattened(table: Table, found: Extrapolation) -> Extrapolation:
    """A ladder that stands still beside x counts as flat, so that a longer one is tried.

    Its jumps may not lead to a flat one, as they would in a longer format. Rounding lets a curve
    pass through one at the top rung, and no steps may be short enough to avoid one near x.
    """
    nil = table.top_secant > _NIL * absolute(found.derivative(1))
    far = found.smooth & (table.lowest_secant == 0) & nil
    near = (table.secants[:2] == 0).any(0) & (table.lowest_secant > 2 * table.top_secant)
    return found._replace(steepness=namespace(far).where(far | near, 0, found.steepness))


def distance(extent: Extent, eps: float, visible: PerEntry, top: PerEntry) -> PerEntry:
    """As `twins.distance`."""
    xp = namespace(top)
    apart = xp.maximum(_ROUNDINGS * eps * (extent.scale[:, None] + top), _SIGNAL * visible)
    return xp.where(_SIGNAL * apart < top, apart, 0)


def are_shown(
    best: Extrapolation, centre: Float[AnyArray, "m *batch"], twins: Samples
) -> Bool[AnyArray, "p m *batch"]:
    """Whether x is on one stair and some twins are on another. A dead zone is a single stair."""
    points, partners = twins.values[:4], twins.values[4:8][::-1]
    return (best.steepness == 0) & ((points == partners) & (points != centre)).any(0)
