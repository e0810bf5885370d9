"""One point of a path: the cheapest rule on each line, and costlier ones where it fails.

1. Each line gets one point, or a pair if one point is predicted to be too inaccurate.
2. A line gets a new pair if its point failed, or if its error is too large and a pair would do
   better. The error grows where the change in the slopes shows that a curvature is stale.
3. A line is searched if its pairs keep contradicting each other. All lines are searched after a
   jump in x or in the value, when the slopes do not add up to the change over the last move, and
   when the noise turns out to be far larger at the steps' length than close to x.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import absolute, largest, possibly, some
from ..core.status import Status
from .entries import Entries
from .memory import Bending, Derivative, Memory
from .point import Point, Requirements
from .refine import Progress
from .rounds import finished_rounds

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    EntryFlag = Bool[AnyArray, "*entries"]
    LineFlag = Bool[AnyArray, " p"]

# A move of this many radii is a jump.
_JUMP = 100
# A value that grows or falls by this factor at once has a new scale.
_NEW_SCALE = 1e8
# A point whose value is this many times the last is not remembered, unless the next stays within
# the second factor of it.
_OVERSHOOT, _STAYING = 30, 3
# After a value falls by this factor at once, the curvatures may have fallen with it.
_PLUNGE = 1e3
# A value that changes by less than this share has stalled, and better slopes may restart it.
_STALLED = 1e-9
# At one point in this many all lines get a pair, so that every curvature is measured again.
_REFRESH_EVERY = 16
_SEARCH_EVERY = 4 * _REFRESH_EVERY


class Followed(NamedTuple):
    """The slopes, with the errors that chose the rules; and all that led to them."""

    derivative: Derivative
    memory: Memory
    point: Point
    progress: Progress

    @property
    def evaluations(self) -> Int[AnyArray, ""]:
        """Without the call at x."""
        return self.progress.points.evaluations

    def with_whole_errors(self) -> Derivative:
        now = self.progress
        further = self.point.further_error(now.derivative, now.curvatures, now.noise)
        return self.derivative._replace(error=self.derivative.error + further)


def _first_points(point: Point, wanted: LineFlag) -> Float[AnyArray, "k p"]:
    entries, memory, extent = point.entries, point.memory, point.extent
    xp, curvatures, slope = entries.lines.xp, memory.curvatures, memory.derivative.slope
    if possibly(risen := point.size > (ordinary := _OVERSHOOT * point.earlier)):
        # Such a value may have grown as a parabola does, or as an exponential. This lies between.
        growth = xp.where(risen & (point.earlier > 0), point.size / ordinary, 1)
        curvatures = curvatures._replace(bend=curvatures.bend * xp.sqrt(growth))
    steps = point.steps(curvatures, memory.measurement, slope)[0]
    paired = memory.paired | point.far | (_PLUNGE * point.size < point.earlier)
    paired |= memory.measurement.jumpy | point.requirements.bounded
    if possibly(memory.derivative.status):
        paired |= entries.line_any(memory.derivative.status == Status.NOT_SMOOTH.value)
    if point.requirements.budget is not None:
        paired &= paired.cumsum() < point.requirements.budget - len(paired)
    asked = steps.points(paired, extent, point.requirements.centred)
    return xp.where(wanted, asked, 0) if possibly(~wanted) else asked


def _jumps(point: Point, changed: Bool[AnyArray, ""]) -> LineFlag:
    """The lines to search without trying the remembered steps."""
    memory, lines, distance = point.memory, point.entries.lines, point.distance
    radius, earlier, last = memory.curvatures.radius, point.earlier, memory.measurement
    jumped = distance >= _JUMP * radius
    if possibly(~(point.size <= _NEW_SCALE * earlier)):
        # The earlier value may have been small only because it passed through zero.
        change = (absolute(memory.derivative.slope) * point.entries.of_lines(radius)).max()
        changed = changed | ~(point.size <= _NEW_SCALE * (earlier + change))
    changed = changed | ((point.size > 0) & (_NEW_SCALE * point.size < earlier))
    if possibly(jumped):
        reach = lines.xp.maximum(absolute(memory.x), 1) if lines.on_axes else radius
        far = (distance > _JUMP * reach) | (point.requirements.budget is not None)
        changed = changed | (jumped & point.open & far).any()
    if possibly(last.jumpy):
        changed = changed | (last.jumpy & last.is_stale(lines.value, memory.value))
    if not lines.on_axes:  # then no move can check the slopes
        changed = changed | (memory.points % _SEARCH_EVERY == _SEARCH_EVERY - 1)
    return (jumped | changed) & point.open


def follow(
    entries: Entries,
    requirements: Requirements,
    memory: Memory,
    changed: Bool[AnyArray, ""],
    has_value: bool,
) -> Followed:
    """The slopes at `entries.lines.x`. `changed` says that the function is no longer the same.

    Without `has_value` the lines hold the previous value, and x is evaluated with the first points.
    """
    lines, xp, extent = entries.lines, entries.lines.xp, entries.lines.extent()
    point = Point(entries, requirements, memory, extent)
    to_search, no, zero = _jumps(point, changed), xp.zeros(len(extent.scale), bool), np.int32(0)
    # The first update needs no calls if it is at the point and the value that `init` had.
    same, repeated = no, (memory.points == 0) & ~some(lines.x != memory.x)
    if possibly(repeated):
        same = repeated & (lines.value == memory.value).all() & ~to_search
    asked = _first_points(point, point.open & ~(to_search | same))
    points = entries.sample(asked, not has_value)
    if not has_value:
        point = dataclasses.replace(point, entries=entries.with_value(points.centre))
        same, to_search = same & (points.centre == memory.value).all(), _jumps(point, changed)

    now = Progress(
        points=points,
        derivative=memory.derivative,
        curvatures=memory.curvatures,
        noise=memory.measurement,
        extent=extent,
        pairs=no.astype(np.int32),
        searched=no,
        settled=same,
        asked=0 * asked,
        to_search=to_search,
        to_measure=memory.measurement.is_stale(points.centre, memory.value) & lines.usable,
        rounds=xp.asarray(zero),
        need_pairs=no,
        contradicted=xp.zeros((), bool),
        unsure=xp.zeros((), bool),
    )
    now = finished_rounds(point, now)
    return _finished(point, now, possibly(now.unsure), changed)


def _remembered(point: Point, now: Progress, known: EntryFlag | None) -> Memory:
    """`known` marks the finite slopes, if any may not be."""
    lines, old, derivative = point.entries.lines, point.memory, now.derivative
    xp, curvatures, count = lines.xp, now.curvatures, old.points + 1
    if lines.on_axes:
        # The radius grows with its variable.
        grown = xp.fmax(point.lever / xp.maximum(absolute(old.x), curvatures.radius), 1)
        curvatures = Bending(
            *curvatures[:2],
            curvatures.radius * (grown if known is None else xp.where(now.searched, 1, grown)),
        )
    stalled = largest(absolute(lines.value - old.value)) < _STALLED * point.size
    paired = point.open & ((stalled & some(point.distance)) | (count % _REFRESH_EVERY == 0))
    paired |= now.need_pairs
    if known is not None:
        error = xp.where(known, derivative.error, np.inf)
        derivative = derivative._replace(slope=xp.where(known, derivative.slope, 0), error=error)
    noise = now.noise._replace(age=now.noise.age + 1)
    return Memory(
        lines.x, lines.value, derivative, curvatures, noise, count, 0 * point.size, paired
    )


def _finished(point: Point, now: Progress, unsure: bool, changed: Bool[AnyArray, ""]) -> Followed:
    entries, lines, old, derivative = (
        point.entries,
        point.entries.lines,
        point.memory,
        now.derivative,
    )
    xp, size = lines.xp, point.size
    finite = xp.isfinite(derivative.slope)
    memory = _remembered(point, now, finite if unsure else None)
    # A line search returns from a far higher value, and needs what was known before it.
    overshoot = size > _OVERSHOOT * point.earlier
    if possibly(overshoot):
        staying = absolute(xp.log(size / old.overshoot)) < np.log(_STAYING)
        overshoot &= ~(staying | changed)
    # A point without a value is not remembered either.
    if possibly(forgotten := overshoot | ~(size < np.inf) | ~lines.usable):
        old = old._replace(overshoot=xp.where(overshoot, size, 0))
        memory = jax.tree.map(lambda a, b: xp.where(forgotten, a, b), old, memory)
    if unsure or not point.all_open:
        inside = entries.of_lines(point.open)
        known = inside & finite & entries.of_outputs(xp.isfinite(lines.value))
        reason = xp.where(inside, Status.NONFINITE_VALUE.value, Status.NO_ROOM.value)
        derivative = Derivative(
            xp.where(known, derivative.slope, np.nan),
            xp.where(known, derivative.error, np.inf),
            xp.where(known, derivative.status, reason).astype(np.int32),
            derivative.step,
        )
    return Followed(derivative, memory, point, now)
