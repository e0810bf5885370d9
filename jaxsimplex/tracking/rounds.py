"""The rounds after a point's first: measuring the noise, adding pairs and searching lines."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import absolute, possibly, repeat, some, when
from ..core.status import Status
from ..steps.noise import probe, spacings
from ..steps.search.machine import STEPS_IN_RADIUS
from .differences import DRIFT
from .entries import Readings
from .memory import ABOVE_ROUNDING, Bending, Derivative
from .point import Point
from .refine import Progress, refined

if TYPE_CHECKING:
    from ..core.typing import AnyArray

# Noise is measured over this many times the steps.
_WIDER = 2
# One measurement lowers the noise by at most this factor, beyond its fall with the value.
_MOST_FALL = 4
# One that raises it by this factor has found something else.
_MOST_RISE = 5
# Enough rounds to search a line, and then to retreat from failed points through eight decades.
_MOST_ROUNDS = 8
# A radius is at most this many times the room between the limits.
_BEYOND_LIMITS = 4
# The radius of a line whose search found none, as a share of the size of x.
_ASSUMED_RADIUS = 0.25


def _with_noise_measured(point: Point, now: Progress) -> Progress:
    lines, xp, last = point.entries.lines, point.entries.lines.xp, now.noise
    span = xp.where(point.open, _WIDER * now.derivative.step / lines.directions.p**0.5, 0)
    scatter = probe.scatter_within(lines, now.extent, span, now.to_measure)
    # Values that are all alike, or that failed, show no fall in the noise.
    most = last.at(xp.maximum(absolute(lines.value), last.size))
    scatter = xp.where(scatter > 0, scatter, most)
    # Five values can lie on a parabola by chance, and rounded ones can do so exactly.
    least = last.noise.at(last.size) * xp.minimum(last.change(lines.value), 1) / _MOST_FALL
    # Unmeasured noise can have made the new slopes far too large.
    size = xp.fmin(absolute(now.derivative.slope), absolute(point.memory.derivative.slope))
    rounding = point.rounding(size, now.curvatures, last.noise.precision)
    # Noise is the same at every length. A wave or many jumps scatter these wider points far more.
    rough = some(scatter > _MOST_RISE * xp.maximum(most, ABOVE_ROUNDING * rounding)) & ~last.jumpy
    return now._replace(
        to_search=point.open & rough,
        contradicted=now.contradicted | rough,
        noise=last.renewed(xp.maximum(scatter, least), rounding, lines.value),
        points=now.points._replace(evaluations=now.points.evaluations + spacings.POINTS),
        to_measure=xp.zeros((), bool),
    )


def _with_points_added(point: Point, now: Progress) -> Progress:
    entries, xp, old = point.entries, point.entries.lines.xp, now.points
    fresh, asked = entries.sample(now.asked, False), now.asked[0] != 0
    if len(old.offsets) == 1:
        old = old._replace(
            asked=xp.concatenate([old.asked, 0 * old.asked]),
            offsets=xp.concatenate([old.offsets, 0 * old.offsets]),
            values=xp.concatenate([old.values, np.nan * old.values]),
        )
    useful, had = (entries.line_any(xp.isfinite(x.values).any(0)) for x in (fresh, old))
    taken = asked & (useful | ~had)
    points = Readings(
        xp.where(taken, fresh.asked, old.asked),
        xp.where(taken, fresh.offsets, old.offsets),
        xp.where(entries.of_lines(taken), fresh.values, old.values),
        old.centre,
        old.evaluations + fresh.evaluations,
    )
    return now._replace(points=points, pairs=now.pairs + asked)


def _with_lines_searched(point: Point, now: Progress) -> Progress:
    entries, lines, xp = point.entries, point.entries.lines, point.entries.lines.xp
    # Where values contradicted what was remembered, two rungs could be misled as before.
    brief = ~(now.contradicted | now.noise.jumpy)
    found, wanted = entries.search(now.to_search, brief), entries.of_lines(now.to_search)
    finite = xp.isfinite(found.slope) & xp.isfinite(found.error)
    lost = entries.line_any(~finite & entries.of_outputs(xp.isfinite(lines.value)))
    usable = wanted & finite
    sound = usable & (found.status == Status.OK.value)

    steepness, bend = absolute(found.slope), absolute(found.curvature)
    visible = steepness + bend * found.radius > found.shown_error
    assumed = _ASSUMED_RADIUS * xp.where(lost, point.extent.scale, point.extent.reach)
    # Where the search had to go beyond x's reach, shorter steps would show only noise.
    assumed = xp.where(
        ~lost & (found.step > point.extent.reach), STEPS_IN_RADIUS * found.step, assumed
    )
    # What a search could not resolve, longer steps than its own would average away.
    telling = (sound & visible) | (finite & (found.status == Status.UNRESOLVED.value))
    radius = 1 / entries.line_max(xp.where(telling, 1 / found.radius, 0))
    radius = xp.minimum(
        xp.where(radius < np.inf, radius, assumed), point.extent.room * _BEYOND_LIMITS
    )
    bend = bend + found.shown_error / entries.of_lines(found.step)
    # A curvature may be small here only by chance, and a path starts with long moves.
    length = entries.of_lines(xp.maximum(radius, point.extent.scale))
    bend = xp.fmax(bend, DRIFT * steepness / length)
    typical = entries.of_outputs(xp.fmax(absolute(lines.value), 1)) / entries.of_lines(radius) ** 2
    curvature, bend = xp.where(sound, found.curvature, 0), xp.where(sound, bend, typical)
    masks = wanted, wanted, wanted, now.to_search
    derivative = Derivative(
        *map(xp.where, masks, (found.slope, found.error, found.status, found.step), now.derivative)
    )

    count = entries.output_sums(usable.astype(bend.dtype))
    deviation = entries.output_sums(xp.where(usable, found.deviation, 0)) / count
    precision = xp.maximum(found.precision, point.stated.precision)
    size = xp.where(xp.isfinite(derivative.slope), absolute(derivative.slope), 0)
    curvatures = Bending(*map(xp.where, masks[1:], (curvature, bend, radius), now.curvatures))
    last = now.noise.renewed(deviation, point.rounding(size, curvatures, precision), lines.value)
    last = last.expired(found.may_wander)
    jumpy = found.jumpy | (last.jumpy & some(point.open & ~now.to_search))
    return now._replace(
        points=now.points._replace(evaluations=now.points.evaluations + found.evaluations),
        derivative=derivative,
        curvatures=curvatures,
        noise=last._replace(
            noise=last.noise._replace(precision=precision), jumpy=jumpy, grain=found.grain
        ),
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
        to_measure=now.to_measure & (spent + spacings.POINTS < budget),
    )


def _with_next_calls(point: Point, now: Progress) -> Progress:
    now = _within_budget(point, now)
    searching = some(now.to_search)
    now = now._replace(to_measure=now.to_measure & ~searching)
    now = when(searching, functools.partial(_with_lines_searched, point), now)
    now = when(now.to_measure, functools.partial(_with_noise_measured, point), now)
    if possibly(now.asked):
        asked = point.affordable(now.asked, now.points.evaluations)
        now = _with_points_added(point, now._replace(asked=asked))
    return now._replace(rounds=now.rounds + 1, asked=0 * now.asked)


def finished_rounds(point: Point, first: Progress) -> Progress:
    """Each turn judges the points so far, and then makes any calls that they ask for."""

    def turn(carry: tuple[AnyArray, Progress]) -> tuple[AnyArray, Progress]:
        now = refined(point, carry[1])
        if not possibly(now.unsure):
            return now.unsure, now
        wanting = some(now.asked != 0) | some(now.to_search) | now.to_measure
        more = wanting & (now.rounds < _MOST_ROUNDS)
        return more, when(more, functools.partial(_with_next_calls, point), now)

    start: tuple[AnyArray, Progress] = ~first.unsure, first
    return repeat(lambda carry: carry[0], turn, start)[1]
