"""Judging the points so far, and choosing the lines that need a pair or a search."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import absolute, possibly
from ..core.status import Status
from ..steps.lines import Extent
from . import moves
from .differences import MARGIN, Differences, differences, single_error
from .entries import Readings
from .memory import Bending, Derivative, Measurement
from .point import Point

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    LineFlag = Bool[AnyArray, " p"]

# An error of this many times the slopes is of no use, and a search may do better.
_USELESS = 30
# A growing curvature is this many times larger at the end of a move than on average.
_AT_THE_END = 2
# A point that was already evaluated is replaced only if its error is this many times too large.
_WORTH_REDOING = 2
# A pair is repeated if its step was off by more than this factor.
_WRONG_STEP = 4
# The pairs that are added on one line before it is searched.
_MOST_PAIRS = 2
# After a far move, a curvature that has grown by this factor belongs to another region.
_NEW_BEND = 100
# After a point fails, steps on that side are at most this share of it.
_RETREAT = 1 / 64
# A kink is the same while half the jump in its slope is within this factor of the remembered one.
_SAME_KINK = 3


class Progress(NamedTuple):
    """The state of the loop for one point."""

    points: Readings
    derivative: Derivative
    curvatures: Bending
    noise: Measurement
    # The room on each side, which a failed point lessens.
    extent: Extent
    # The pairs that were added on each line, whether it was searched, and whether it is finished.
    pairs: Int[AnyArray, " p"]
    searched: LineFlag
    settled: LineFlag
    # The next round: its points, the lines to search, and whether to measure the noise.
    asked: Float[AnyArray, "k p"]
    to_search: LineFlag
    to_measure: Bool[AnyArray, ""]
    rounds: Int[AnyArray, ""]
    # The lines on which one point would not have been enough.
    need_pairs: LineFlag
    # Whether a short move gave values that no smooth function explains.
    contradicted: Bool[AnyArray, ""]
    # False while one point on each line has been enough, so that NumPy can skip much.
    unsure: Bool[AnyArray, ""]


def refined(point: Point, now: Progress) -> Progress:
    """With the slopes that the points give, and the next round."""
    entries, xp, (_, offsets, values, *_) = point.entries, point.entries.lines.xp, now.points
    deviation = point.deviation(
        now.noise, xp.fmax(absolute(now.derivative.slope), 0), now.curvatures
    )
    found, used = (
        differences(entries, offsets, values, now.curvatures, deviation),
        absolute(offsets[0]),
    )
    if not point.all_open:
        inside = entries.of_lines(point.open)
        slope, error = (xp.where(inside, x, 0) for x in found[:2])
        found = found._replace(slope=slope, error=error)
    implied, jumped, rough, jittery = moves.checked(point, found, deviation, now.rounds == 0)
    jumped = jumped | rough
    now = now._replace(contradicted=now.contradicted | rough, to_measure=now.to_measure | jittery)
    error = found.error
    if possibly(stale := (implied > now.curvatures.bend) & ~entries.of_lines(now.searched)):
        more = (implied - now.curvatures.bend) * entries.of_lines(used * _AT_THE_END)
        error = xp.where(stale & ~found.paired, error + more, error)
        bend = xp.where(stale & (implied < np.inf), implied, now.curvatures.bend)
        now = now._replace(curvatures=point.with_bend(now.curvatures, bend, bend))
    derivative = Derivative(found.slope, error, xp.zeros(error.shape, np.int32), used)
    if len(offsets) == 1 and not (
        possibly(point.memory.derivative.status)
        or possibly(jumped)
        or possibly(point.accuracy_test(found.slope, used)(error))
    ):
        return now._replace(derivative=derivative, unsure=now.unsure | now.to_measure)
    now = _with_pairs_read(point, now._replace(unsure=xp.ones((), bool)), found, derivative)
    return _with_next_round(point, now, found, jumped)


def _with_pairs_read(
    point: Point, now: Progress, found: Differences, derivative: Derivative
) -> Progress:
    entries, old, xp = point.entries, point.memory.derivative, point.entries.lines.xp
    fresh, size = found.paired, absolute(found.curvature)
    if possibly(before := old.status == Status.NOT_SMOOTH.value):
        # A kink that is still at x keeps its status, and its jump in slope is not a curvature.
        half_jump = size * entries.of_lines(derivative.step) / 2
        kink = (
            before
            & fresh
            & (_SAME_KINK * half_jump > old.error)
            & (half_jump < _SAME_KINK * old.error)
        )
        error, status = xp.where(kink, old.error, derivative.error), old.status * kink
        passed = ~kink
        derivative, fresh = derivative._replace(error=error, status=status), fresh & passed
        # Only a search can tell a kink that was left behind from a jump that is still there.
        left = entries.line_any(before & passed) & point.open & ~now.settled
        now = now._replace(to_search=now.to_search | left)
    if possibly(now.settled):
        settled = entries.of_lines(now.settled)
        masks, fresh = (settled, settled, settled, now.settled), fresh & ~settled
        derivative = Derivative(*map(xp.where, masks, now.derivative, derivative))
    bend = size + found.curvature_noise
    curvatures = now.curvatures._replace(
        curvature=xp.where(fresh, found.curvature, now.curvatures.curvature)
    )
    certain = xp.maximum(bend - MARGIN * found.curvature_noise, 0)
    bend, certain = (xp.where(fresh, x, curvatures.bend) for x in (bend, certain))
    curvatures = point.with_bend(curvatures, bend, certain)
    return now._replace(derivative=derivative, curvatures=curvatures)


def _retreated(point: Point, now: Progress, finite: Bool[AnyArray, "*#entries"]) -> Extent:
    """The room that is left on each side of the points that failed where f(x) is `finite`."""
    entries, xp, extent = point.entries, point.entries.lines.xp, now.extent
    for offsets, values in zip(now.points.offsets, now.points.values, strict=True):
        lost = finite & ~xp.isfinite(values) & entries.of_lines(offsets != 0)
        if possibly(lost):
            failed, room = entries.line_any(lost), _RETREAT * absolute(offsets)
            ahead = xp.where(failed & (offsets > 0), room, extent.ahead)
            behind = xp.where(failed & (offsets < 0), room, extent.behind)
            extent = extent._replace(ahead=ahead, behind=behind)
    return extent


def _with_next_round(
    point: Point, now: Progress, found: Differences, jumped: Bool[AnyArray, ""]
) -> Progress:
    entries, derivative, xp = point.entries, now.derivative, point.entries.lines.xp
    finite = entries.of_outputs(xp.isfinite(entries.lines.value))
    known, extent = xp.isfinite(derivative.slope), _retreated(point, now, finite)
    missing = entries.line_any(~known & finite)
    slope = xp.where(known, derivative.slope, 0)
    error = xp.where(known & (derivative.status != Status.NOT_SMOOTH.value), derivative.error, 0)
    steps, deviation = point.steps(now.curvatures, now.noise, slope)
    redo = _WORTH_REDOING if point.requirements.tolerance is None else 1
    fails = point.accuracy_test(slope, steps.single)
    inaccurate = fails(error / redo)

    paired, best = entries.line_any(found.paired), xp.minimum(steps.pair, extent.room)
    off = paired & (derivative.step > _WRONG_STEP * best)
    off |= inaccurate & (~paired | (_WRONG_STEP * derivative.step < best))
    # Nothing is added before the noise is known.
    pending = point.open & ~now.settled & ~now.to_measure
    suspect = off & (now.pairs >= _MOST_PAIRS)
    if possibly(point.far):
        bend, earlier = (
            entries.line_sums(x.bend) for x in (now.curvatures, point.memory.curvatures)
        )
        failed = (extent.ahead < point.extent.ahead) | (extent.behind < point.extent.behind)
        suspect |= point.far & ((bend > _NEW_BEND * earlier) | failed)
    hopeless = inaccurate
    if point.requirements.tolerance is None:
        # At a stationary point any error is larger than the slopes, so it must also matter.
        matters = error * entries.of_lines(now.curvatures.radius) > point.size
        hopeless = fails(error * matters / _USELESS)
    suspect |= hopeless & ~off
    to_search = now.to_search | (pending & suspect & ~missing) | (point.open & jumped)
    to_search &= ~now.searched
    again = pending & (missing | (off & (now.pairs < _MOST_PAIRS)))
    if point.requirements.bounded:
        again |= point.open & ~paired & (now.pairs < _MOST_PAIRS)
    again &= ~to_search & ~extent.cramped
    asked = xp.zeros_like(now.asked)
    if possibly(again):
        asked = xp.where(again, steps.points(again, extent, point.requirements.centred), 0)
        asked = point.affordable(asked, now.points.evaluations)
    alone = single_error(now.curvatures.bend, deviation, entries.of_lines(steps.single))
    need_pairs = fails(xp.where(entries.of_lines(point.open), alone, 0))
    return now._replace(extent=extent, asked=asked, to_search=to_search, need_pairs=need_pairs)
