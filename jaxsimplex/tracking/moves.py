"""What the move from the previous point shows at no cost."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ..core.backend import absolute, largest, possibly, some
from .differences import MARGIN, Differences
from .point import Point

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    Flag = Bool[AnyArray, ""]

# A change in value is a jump if it is this many times what the slopes at both ends explain.
_UNEXPLAINED = 10
# A move is short up to this share of the radius.
_SHORT = 1 / 8
# Over a short move, it may miss their mean by this share of itself, beyond what their errors allow.
_OFF_THE_MEAN = 0.2
# A slope's change counts as coming from at least this share of the longest move, in radii.
_SADDLE = 0.1
# Over a short move, no smooth function's curvature grows by this factor.
_SUDDEN_BEND = 20
# The share of two slopes' errors by which the known noise may part them over a short move. The rest
# is mostly truncation, which is alike at both ends.
_FROM_NOISE = 1 / 3


class Checks(NamedTuple):
    # The least curvature with which a convex function's slopes could have changed as they did.
    implied: PerEntry
    # Whether the value changed by far more than the slopes explain.
    jumped: Flag
    # Whether a short move shows that the function is not smooth, or noisier than was measured.
    rough: Flag
    jittery: Flag


def checked(point: Point, found: Differences, deviation: PerEntry, first: Flag) -> Checks:
    """The flags are set only in a point's `first` round, since later ones act on them."""
    entries, lines, memory = point.entries, point.entries.lines, point.memory
    xp, distance, old = lines.xp, entries.of_lines(point.distance), memory.derivative
    change, errors = absolute(found.slope - old.slope), found.error + old.error
    seen, work = xp.maximum(change - errors, 0), entries.output_sums(change * distance)
    # A saddle's slopes can change with no work, so the move's length in radii also sets a limit.
    _, bend, radius = memory.curvatures
    least = change * entries.of_lines(
        radius * (_SADDLE * (point.distance / (radius + ~point.open)).max())
    )
    implied, no = seen * (seen / xp.maximum(entries.of_outputs(work), least)), xp.zeros((), bool)
    if lines.directions.p < lines.directions.n:
        return Checks(implied, no, no, no)
    doubt, noise = work + entries.output_sums(errors * distance), (2 * MARGIN) * deviation
    explained = doubt + 2 * entries.output_sums(absolute(old.slope) * distance)
    # The largest output decides, since a narrow peak can pass through a small one unseen.
    rise = lines.value - memory.value
    size = absolute(rise)
    jumped = largest(size) > _UNEXPLAINED * largest(entries.of_outputs(explained) + noise)
    jumped, short = first & jumped, first & (point.distance <= _SHORT * radius).all()
    if not (lines.on_axes and possibly(short)):
        return Checks(implied, jumped, no, no)

    # Slopes that are those between two jumps do not add up to the change over a longer move.
    missed = rise - entries.output_sums(
        (found.slope + old.slope) * entries.of_lines(point.move / 2)
    )
    # A trend's noise is that of long steps, and would hide a narrow feature that a move has met.
    slack = memory.measurement.grain * (entries.of_outputs(_OFF_THE_MEAN * size) + noise)
    allowed = entries.of_outputs(doubt / 2) + slack
    rough = largest(absolute(missed)) > largest(allowed)
    # Nor does a smooth function's slope change far more than its curvature allows.
    rough |= some(implied > _SUDDEN_BEND * bend)
    jittery = memory.measurement.is_noisy & ~memory.measurement.jumpy
    if possibly(jittery):
        # A convex function's mixed derivative is at most the root of its two curvatures' product.
        roots = xp.sqrt(bend)
        bent = roots * entries.of_outputs(2 * entries.output_sums(roots * distance))
        jittery &= some(change > _FROM_NOISE * errors + bent)
    return Checks(implied, jumped, short & rough, short & jittery)
