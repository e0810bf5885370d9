"""One point of a path: the cheapest rule on each line, and costlier ones where it fails.

1. Each line gets one point, or a pair if one point is predicted to be too inaccurate.
2. A line gets a new pair if its point failed, or if its error is too large and a pair would do
   better. The error grows where the change in the slopes shows that a curvature is stale.
3. A line is searched if its pairs keep contradicting each other. All lines are searched after a
   jump in x or in the value.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ...core.backend import absolute, largest, possibly, repeat, select, some, when
from ...core.status import Status
from .. import probe
from .differences import DRIFT, single_error
from .entries import Entries, Sampled
from .memory import Curvatures, Derivative, Memory
from .point import Point, Requirements
from .refine import Progress, refined

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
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
# Noise is measured over at most this many times the step that it is predicted to call for.
_WIDER = 4
# One measurement lowers the noise by at most this factor, beyond its fall with the value.
_MOST_FALL = 4
# At one point in this many all lines get a pair, so that every curvature is measured again.
_REFRESH_EVERY = 16
# Enough rounds to search a line, and then to retreat from failed points through eight decades.
_MOST_ROUNDS = 8
# Digits explain the noise if it is at most this many times theirs.
_EXPLAINED = 2
# A radius is at most this many times the room between the limits.
_BEYOND_LIMITS = 4
# The radius of a line whose search found none, as a share of the size of x.
_ASSUMED_RADIUS = 0.25


class Followed(NamedTuple):
    derivative: Derivative
    memory: Memory
    value: Float[AnyArray, " m"]
    # Without the call at x.
    evaluations: Int[AnyArray, ""]
    # Gives what is to be added to the errors before they are reported. An objective reports none.
    further_error: Callable[[], PerEntry]


def _first_points(point: Point, wanted: LineFlag) -> tuple[Float[AnyArray, "k p"], PerEntry]:
    """The first round's points, and the deviation that they were chosen for."""
    entries, memory, extent = point.entries, point.memory, point.extent
    xp, curvatures, slope = entries.lines.xp, memory.curvatures, memory.derivative.slope
    if possibly(risen := point.size > _OVERSHOOT * point.earlier):
        # Such a value may have grown as a parabola does, or as an exponential. This lies between.
        growth = xp.where(risen & (point.earlier > 0), point.size / (_OVERSHOOT * point.earlier), 1)
        curvatures = curvatures._replace(bend=curvatures.bend * xp.sqrt(growth))
    steps, deviation = point.steps(curvatures, memory.noise, slope)
    paired = memory.paired | point.far | (_PLUNGE * point.size < point.earlier)
    if possibly(memory.derivative.status):
        paired |= entries.line_any(memory.derivative.status == Status.NOT_SMOOTH.value)
    if point.requirements.budget is not None:
        paired &= paired.cumsum() < point.requirements.budget - len(paired)
    asked = steps.points(paired, extent, point.requirements.centred)
    return xp.where(wanted, asked, 0) if possibly(~wanted) else asked, deviation


def _with_noise_measured(point: Point, now: Progress) -> Progress:
    lines, xp, noise = point.entries.lines, point.entries.lines.xp, now.noise
    slope = xp.where(xp.isfinite(now.derivative.slope), now.derivative.slope, 0)
    # The points must be far enough apart even if the noise has not fallen with |f|.
    larger = noise._replace(power=noise.power * (noise.change(lines.value) > 1))
    wide, narrow = (point.steps(now.curvatures, each, slope)[0].single for each in (larger, noise))
    span = xp.minimum(wide, _WIDER * narrow) / lines.directions.p**0.5
    scatter = probe.scatter_within(lines, now.extent, xp.where(point.open, span, 0), now.to_measure)
    # Values that are all alike, or that failed, give no measurement.
    scatter = xp.where(scatter > 0, scatter, larger.at(lines.value))
    # Five values can lie on a parabola by chance, and rounded ones can do so exactly.
    least = noise._replace(power=noise.power * 0 + (noise.change(lines.value) < 1))
    scatter = xp.maximum(scatter, least.at(lines.value) / _MOST_FALL)
    # Unmeasured noise can have made the new slopes far too large.
    size = xp.minimum(absolute(slope), absolute(point.memory.derivative.slope))
    rounding = point.rounding(size, now.curvatures, noise.precision)
    return now._replace(
        noise=noise.measured(scatter, rounding, lines.value),
        points=now.points._replace(evaluations=now.points.evaluations + probe.POINTS),
        to_measure=xp.zeros((), bool),
    )


def _with_points_added(point: Point, now: Progress) -> Progress:
    entries, xp, old = point.entries, point.entries.lines.xp, now.points
    fresh, asked = entries.sample(now.asked, False), now.asked[0] != 0
    if len(old.offsets) == 1:
        old = old._replace(
            offsets=xp.concatenate([old.offsets, 0 * old.offsets]),
            values=xp.concatenate([old.values, np.nan * old.values]),
        )
    useful, had = (entries.line_any(xp.isfinite(x.values).any(0)) for x in (fresh, old))
    taken = asked & (useful | ~had)
    points = Sampled(
        xp.where(taken, fresh.offsets, old.offsets),
        xp.where(entries.of_lines(taken), fresh.values, old.values),
        old.centre,
        old.evaluations + fresh.evaluations,
    )
    return now._replace(points=points, pairs=now.pairs + asked)


def _with_lines_searched(point: Point, now: Progress) -> Progress:
    entries, lines, xp = point.entries, point.entries.lines, point.entries.lines.xp
    found, wanted = entries.search(now.to_search), entries.of_lines(now.to_search)
    finite = xp.isfinite(found.slope) & xp.isfinite(found.error)
    lost = entries.line_any(~finite & entries.of_outputs(xp.isfinite(lines.value)))
    sound = wanted & finite & (found.status == Status.OK.value)

    visible = absolute(found.slope) + absolute(found.curvature) * found.radius > found.error
    assumed = _ASSUMED_RADIUS * xp.where(lost, point.extent.scale, point.extent.reach)
    radius = 1 / entries.line_max(xp.where(sound & visible, 1 / found.radius, 0))
    radius = xp.minimum(
        xp.where(radius < np.inf, radius, assumed), point.extent.room * _BEYOND_LIMITS
    )
    bend = absolute(found.curvature) + found.error / entries.of_lines(found.step)
    # A curvature may be small here only by chance, and a path starts with long moves.
    length = entries.of_lines(xp.maximum(radius, point.extent.scale))
    bend = xp.fmax(bend, DRIFT * absolute(found.slope) / length)
    typical = entries.of_outputs(xp.fmax(absolute(lines.value), 1)) / entries.of_lines(radius) ** 2
    curvature, bend = xp.where(sound, found.curvature, 0), xp.where(sound, bend, typical)
    masks = wanted, wanted, wanted, now.to_search
    derivative = Derivative(*map(xp.where, masks, (*found[:3], found.step), now.derivative))

    count = entries.output_sums((wanted & finite).astype(bend.dtype))
    deviation = entries.output_sums(xp.where(wanted & finite, found.deviation, 0)) / count
    precision = xp.maximum(found.noise.precision, point.stated.precision)
    size = xp.where(xp.isfinite(derivative.slope), absolute(derivative.slope), 0)
    curvatures = Curvatures(*map(xp.where, masks[1:], (curvature, bend, radius), now.curvatures))
    noise = now.noise.measured(deviation, point.rounding(size, curvatures, precision), lines.value)
    explained = deviation <= _EXPLAINED * found.noise.at(lines.value)
    printed = xp.all(explained & (found.noise.floor > point.stated.floor))
    return now._replace(
        points=now.points._replace(evaluations=now.points.evaluations + found.evaluations),
        derivative=derivative,
        curvatures=curvatures,
        noise=noise._replace(precision=precision, printed=printed),
        searched=now.searched | now.to_search,
        settled=now.settled | (now.to_search & ~lost),
        to_search=xp.zeros_like(now.to_search),
    )


def _within_budget(point: Point, now: Progress) -> Progress:
    """A search needs the whole budget, so once calls were spent it waits for the next point."""
    xp, spent, budget = point.entries.lines.xp, now.points.evaluations, point.requirements.budget
    if budget is None:
        return now
    later = now.to_search & (spent > 0)
    status = xp.where(point.entries.of_lines(later), Status.UNRESOLVED.value, now.derivative.status)
    return now._replace(
        derivative=now.derivative._replace(status=status),
        curvatures=now.curvatures._replace(radius=xp.where(later, 0, now.curvatures.radius)),
        settled=now.settled | later,
        to_search=now.to_search & ~later,
        to_measure=now.to_measure & (spent + probe.POINTS < budget),
    )


def _one_round(point: Point, before: Progress) -> Progress:
    xp, now = point.entries.lines.xp, _within_budget(point, before)
    searching = some(now.to_search)
    now = now._replace(to_measure=now.to_measure & ~searching)
    now = when(searching, functools.partial(_with_lines_searched, point), now)
    now = when(now.to_measure, functools.partial(_with_noise_measured, point), now)
    if possibly(now.asked):
        asked = point.affordable(now.asked, now.points.evaluations)
        now = _with_points_added(point, now._replace(asked=asked))
    size = xp.where(xp.isfinite(now.derivative.slope), absolute(now.derivative.slope), 0)
    now = now._replace(rounds=now.rounds + 1, asked=0 * now.asked)
    now = refined(point, now, point.deviation(now.noise, size, now.curvatures))[0]
    return now if xp is np else jax.tree.map(lambda a, b: b.astype(a.dtype), before, now)


def _is_unfinished(now: Progress) -> Bool[AnyArray, ""]:
    wanting = now.asked.any() | now.to_search.any() | now.to_measure
    return wanting & (now.rounds < _MOST_ROUNDS)


def _jumps(point: Point, changed: Bool[AnyArray, ""]) -> LineFlag:
    """The lines to search without trying the remembered steps."""
    memory, lines, distance = point.memory, point.entries.lines, point.distance
    radius, earlier = memory.curvatures.radius, point.earlier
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
    # The same point with the same value needs no calls.
    same, repeated = no, ~some(lines.x != memory.x)
    if possibly(repeated):
        same = repeated & (lines.value == memory.value).all() & ~to_search
    asked, deviation = _first_points(point, point.open & ~(to_search | same))
    points = entries.sample(asked, not has_value)
    if not has_value:
        point = dataclasses.replace(point, entries=entries.with_value(points.centre))
        same, to_search = same & (points.centre == memory.value).all(), _jumps(point, changed)
    noise = memory.noise
    if possibly(noise.printed):
        values = xp.concatenate([points.centre[None], entries.some_values(points.values[0])])
        eps = lines.evaluate.outputs.finest_eps
        noise = select(noise.printed, noise.with_digits(values, eps), noise)
    if noise is not memory.noise or not has_value:
        deviation = point.deviation(noise, absolute(memory.derivative.slope), memory.curvatures)

    now = Progress(
        points=points,
        derivative=memory.derivative,
        curvatures=memory.curvatures,
        noise=noise,
        extent=extent,
        pairs=no.astype(np.int32),
        searched=no,
        settled=same,
        asked=0 * asked,
        to_search=to_search,
        to_measure=noise.is_stale(points.centre, memory.value) & lines.usable,
        rounds=xp.asarray(zero),
    )
    now, unsure = refined(point, now, deviation)
    if unsure:
        now = repeat(_is_unfinished, functools.partial(_one_round, point), now)
    return _finished(point, now, unsure, changed)


def _remembered(point: Point, now: Progress, unsure: bool) -> Memory:
    entries, lines, old, derivative = (
        point.entries,
        point.entries.lines,
        point.memory,
        now.derivative,
    )
    xp, curvatures, count = lines.xp, now.curvatures, old.points + 1
    if lines.on_axes:
        # The radius grows with its variable.
        grown = xp.fmax(point.lever / xp.maximum(absolute(old.x), curvatures.radius), 1)
        curvatures = Curvatures(
            *curvatures[:2],
            curvatures.radius * (xp.where(now.searched, 1, grown) if unsure else grown),
        )
    stalled = largest(absolute(lines.value - old.value)) < _STALLED * point.size
    paired = point.open & ((stalled & some(point.distance)) | (count % _REFRESH_EVERY == 0))
    if unsure:
        known = xp.isfinite(derivative.slope)
        error = xp.where(known, derivative.error, np.inf)
        derivative = derivative._replace(slope=xp.where(known, derivative.slope, 0), error=error)
        steps, deviation = point.steps(curvatures, now.noise, derivative.slope)
        error = single_error(curvatures.bend, deviation, entries.of_lines(steps.single))
        error = xp.where(entries.of_lines(point.open), error, 0)
        paired |= point.inaccurate(error, derivative.slope, steps.single)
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
    xp, size, memory = lines.xp, point.size, _remembered(point, now, unsure)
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
        known = (
            inside & xp.isfinite(derivative.slope) & entries.of_outputs(xp.isfinite(lines.value))
        )
        reason = xp.where(inside, Status.NONFINITE_VALUE.value, Status.NO_ROOM.value)
        derivative = Derivative(
            xp.where(known, derivative.slope, np.nan),
            xp.where(known, derivative.error, np.inf),
            xp.where(known, derivative.status, reason).astype(np.int32),
            derivative.step,
        )
    further = functools.partial(point.further_error, now.derivative, now.curvatures, now.noise)
    return Followed(derivative, memory, lines.value, now.points.evaluations, further)
