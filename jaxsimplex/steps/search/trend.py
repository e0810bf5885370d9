"""The trend of a rough ladder: a least-squares fit, whose residuals are the noise at that length.

Between many jumps a function wanders off its trend as a random walk does, so no one deviation holds
for every step. Each ladder therefore measures its own.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

from ...core.backend import absolute, log2, namespace, octaves, stop_gradient, traced_once
from .. import weights
from ..lines import Extent
from .extrapolate import Extrapolation, Ladder, Table
from .plan import MARGIN

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    # Levels may be those of whole lines.
    Level = Float[AnyArray, "p #m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# The error, in the standard deviations that independent noise would give. A random walk leaves
# small residuals, and for it this is about three. Many kinks leave smaller ones still.
_DEVIATIONS = {1: 18, 2: 120}
# A fit for a curvature knows its slope to this share of the `slope_error` that it reports.
SLOPE_SHARE = _DEVIATIONS[1] / _DEVIATIONS[2]
# The higher fit gets half the weight once it differs from the lower by this many variances.
_HALF_WEIGHT = 8
# The most octaves to climb at once.
_MOST_CLIMB = 3.0
# A trend that is known to this share of its size does not try steps that change the sign of x.
_WELL_KNOWN = 0.5
# That holds unless its step is below this share of the reach.
_TINY = 1e-4
# While noise leaves more than this share open, the next octave is worth a try too.
_KNOWN = 0.1
# One side is smooth if it has under this share of the other's misfit, or only noise while the other
# has this many deviations.
_ONE_SIDE, _STANDING_OUT = 1e-3, 30
# Scattered values leave at least this share of their misfit to the last Taylor terms, and this
# share of the even term's to the odd one. Only the even term has f(x), which may stand apart.
_IN_LAST_TERMS, _IN_ODD_TERM = 1 / 6, 1 / 30
# A trend is plain from this many times its error, which is five standard deviations of white noise.
_PLAIN = 1.2


class Trend(NamedTuple):
    found: Extrapolation
    # The deviation of the values from the fit, and the signed part of it that depends on f(x).
    misfit: PerEntry
    misfit_at_x: PerEntry
    # Whether neither side of x is smooth, and whether the misfit is more than a Taylor term. The
    # values are scattered if both hold, and not only because f(x) stands apart.
    on_both_sides: EntryFlag
    shapeless: EntryFlag
    scattered: EntryFlag


@traced_once
def is_plain(slope: PerEntry, error: PerEntry) -> EntryFlag:
    return absolute(slope) > _PLAIN * error


@traced_once
def wandering(longer: Level, shorter: Level) -> Level:
    """How many times further a random walk strays over the steps of one level than of another."""
    return namespace(longer).exp2((longer - shorter) / 2)


def expected_error(order: int, error: PerEntry, level: Level, at: Level) -> PerEntry:
    """What the error of a random walk's fit at one level would be `at` another."""
    root = wandering(level, at)
    return error * (root if order == 1 else root**3)


def fitted(
    ladder: Ladder, table: Table, least: PerEntry, extent: Extent, order: int, plain: Extrapolation
) -> Trend:
    """`least` is the known deviation, and `plain` the extrapolation."""
    xp, top = namespace(table.slope), ladder.length[:, None]
    sums = ladder.combine(functools.partial(weights.regressions, order=order), table.secants)
    sizes = absolute(stop_gradient(sums[4:]))
    misfit = sizes[2:].sum(0) * top
    gains = ladder.choose(functools.partial(weights.regression_gains, ladder.rungs, order=order))
    noise, spread = gains[:, :, None] * (xp.maximum(misfit, least) / top)

    # All in the units of the slope.
    higher = sums[2:4] - sums[:2]
    added = absolute(stop_gradient(higher[order - 1]))
    weight = 1 / (1 + _HALF_WEIGHT * (spread / added) ** 2)
    weight = xp.fmax(weight, 0)
    both = sums[:2] + weight * higher
    slope, bend = absolute(stop_gradient(both))
    size = xp.maximum(slope, bend) if order == 1 else bend
    # Each Taylor term is taken to be the same share of the one before it.
    cubic = weight * added
    if order == 1:
        cubic = xp.fmax(cubic, xp.minimum(bend * (bend / size) / 6, added + 3 * spread))
    beyond = xp.fmin(cubic * (cubic / size), cubic)
    scatter = _DEVIATIONS[order] * noise * (1 + weight / 2)
    error = (scatter + (1 - weight) * added + beyond) / MARGIN

    doubt = MARGIN * error
    up = log2(scatter / beyond) / (4 + order) + (doubt > _KNOWN * size)
    up = xp.fmin(xp.floor(up), _MOST_CLIMB)
    within = octaves(extent.scale[:, None], top)
    up = xp.maximum(xp.where(doubt < _WELL_KNOWN * size, xp.minimum(up, within), up), 0)
    # The size of a tiny variable says nothing of the function's scale.
    up = xp.where(top < _TINY * extent.reach[:, None], xp.maximum(up, plain.shift), up)
    # Too few stairs were crossed if only the longer steps met any.
    up = xp.where((table.lowest_secant == 0) & (table.top_secant > 0), xp.maximum(up, 1), up)
    found = plain._replace(
        slope=both[0],
        curvature=both[1] / ladder.top[:, None],
        error=error if order == 1 else error / top,
        slope_error=error,
        step=xp.broadcast_to(top, plain.step.shape),
        roughness=0 * plain.roughness,
        shift=up,
        gain=xp.exp2(order * up),
    )
    sides = sizes[:2] * top
    smoother, rougher = sides.min(0), sides.max(0)
    on_both_sides = (
        smoother > xp.where(rougher > _STANDING_OUT * least, 2 * least, 0) + _ONE_SIDE * rougher
    )
    shapeless = table.residual > _IN_LAST_TERMS * misfit
    scattered = on_both_sides & shapeless & (table.odd > _IN_ODD_TERM * table.even)
    at_x = stop_gradient(sums[6]) * ladder.top[:, None]
    return Trend(found, misfit, at_x, on_both_sides, shapeless, scattered)
