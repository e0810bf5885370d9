"""The search's second stage, for all doubtful members of a batch at once.

It reads every window of their ladders, looks for stairs if something is unexplained, and slides the
ladders of the lines that want more. Each step keeps the books and asks for the next points, so it
can run in NumPy even when the function is compiled.

What concerns a whole member has the members on its last axis. A line that slides is a row.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import frozen, map_rows, namespace
from ..core.books import owned
from ..core.compaction import Rows
from ..core.norms import norm
from . import ladder, staircase
from .goal import Goal
from .handover import Raw, members_first, members_last
from .ladder import Reading, Shape
from .lines import MIXED, Samples
from .noise import ROUNDING
from .plan import LEAST_SECOND_STAGE, Found, Known, Plan
from .sliding import Line, Slider, State, Track
from .verdict import mismatch, verdict
from .vouch import Seen

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.typing import AnyArray

# Entries of a ladder's table to hold at once, for each window.
MOST_READ = 2**16
# A reading is taken again if the noise turns out this many times what it allowed for.
_STALE = 2


class Ask(NamedTuple):
    """Whether any rows are to be sampled, each one's member, and `Lines.sample`'s arguments."""

    more: Bool[ArrayLike, ""]
    member: Int[AnyArray, " c"]
    line: Int[AnyArray, " c"]
    asked: Float[AnyArray, "c k"]
    mixtures: Float[AnyArray, "c p"] | None


class _Case(NamedTuple):
    """The members under review, and the reading of their first ladders."""

    members: Rows
    seen: Seen
    first: Reading


class _Looking(NamedTuple):
    case: _Case
    # For each member: whether it has yet to look, its points, its noise and its calls.
    each: tuple[AnyArray, AnyArray, PyTree, AnyArray]
    asked: Rows


class _Sliding(NamedTuple):
    case: _Case
    lines: Line
    state: State
    hard: Bool[AnyArray, " lines"]
    asked: Rows


def _as_rows(tree: PyTree) -> PyTree:
    """From (p, ..., members) to one row for each line."""
    return jax.tree.map(
        lambda x: x.transpose(-1, *range(x.ndim - 1)).reshape(-1, *x.shape[1:-1]), tree
    )


@dataclasses.dataclass(frozen=True)
class Review:
    """The steps, each from a state and what was served to the next state and an `Ask`."""

    plan: Plan
    members: int
    most_members: int
    most_lines: int

    def _by_member(self, tree: PyTree) -> PyTree:
        def apart(x: AnyArray) -> AnyArray:
            return x.reshape(-1, self.plan.p, *x.shape[1:]).transpose(*range(1, x.ndim + 1), 0)

        return jax.tree.map(apart, tree)

    def _on_each_line(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.T.repeat(self.plan.p, axis=0), tree)

    def read(self, _: None, given: tuple[AnyArray, Raw]) -> tuple[_Case, tuple]:
        plan, xp = self.plan, namespace(given[0])
        members = Rows.where(given[0], self.members)
        seen = owned(members_last(members.take(given[1]))).seen(plan)
        noise, slack = seen.known

        def part(top: AnyArray, samples: Samples, extent: PyTree, known: tuple) -> Reading:
            shape = Shape.within(plan.rungs, top, extent, plan.sides)
            centre, noise, slack = known
            return ladder.read(shape, samples.swapped(), extent, centre, noise, slack, plan.order)

        rows = _as_rows((seen.top, seen.samples.swapped(), seen.extent))
        known = self._on_each_line((seen.centre, noise, slack))
        first = self._by_member(map_rows(part, (*rows, known), max(1, MOST_READ // plan.outputs)))
        # Along the probe the slopes may have cancelled; the lines' own tell what rounding x can do.
        levers = xp.where(first.gain < np.inf, first.size(1) * seen.extent.scale[:, None], 0)
        slack = xp.maximum(slack, ROUNDING * noise.precision * norm(levers))
        check = seen.check and seen.check._replace(slack=slack)
        seen = seen._replace(
            going=seen.going & members.live, known=Known(noise, slack), check=check
        )
        return _Case(members, seen, first), ()

    def start_looking(self, case: _Case, _: tuple) -> tuple[_Looking, Ask]:
        seen, budget = case.seen, self.plan.budget
        assert seen.check is not None
        noise, gap = seen.known.noise, mismatch(seen.check, case.first)
        wanted = staircase.points_wanted(seen.check, gap, case.first, noise, frozen(seen.centre))
        waiting = seen.going & wanted.any(0)
        if budget is not None:
            waiting &= seen.used + staircase.POINTS + LEAST_SECOND_STAGE <= budget
        return self._next_look(case, owned(members_first((waiting, wanted, noise, seen.used))))

    def _next_look(self, case: _Case, each: tuple) -> tuple[_Looking, Ask]:
        rows = Rows.where(each[0], self.most_members)
        member, wanted = rows.take((case.members.places, each[1]))
        extent = members_last(rows.take(members_first(case.seen.extent)))
        units = members_first(staircase.units(extent, self.plan))
        places = staircase.places(self.plan.eps).astype(units.dtype)
        wanted = (wanted & rows.live[:, None]).reshape(-1, *places.shape)
        asked = (wanted * places).swapaxes(1, 2).reshape(-1, len(places))
        line = namespace(member).full(len(asked), MIXED)
        mixtures = units.reshape(-1, self.plan.p)
        ask = Ask(rows.live.any(), member.repeat(staircase.SCALES), line, asked, mixtures)
        return _Looking(case, each, rows), ask

    def look(self, now: _Looking, served: tuple[AnyArray, AnyArray]) -> tuple[_Looking, Ask]:
        (waiting, wanted, noise, used), centre = now.asked.take((now.each, now.case.seen.centre.T))
        count, outputs = centre.shape
        values = frozen(owned(served[1][: count * staircase.SCALES, : staircase.PER_SCALE]))
        values = values.reshape(count, staircase.SCALES, -1, outputs).swapaxes(1, 2)
        values, centre, noise = members_last(
            (values.reshape(count, -1, outputs), frozen(centre), noise)
        )
        noise = members_first(
            staircase.measure(values, centre, noise, self.plan.eps, self.plan.value_eps)
        )
        each = now.asked.put(now.each, (~waiting, wanted, noise, used + self.plan.cost(wanted)))
        return self._next_look(now.case, each)

    def _forced(self, seen: Seen, first: Reading) -> tuple[AnyArray, AnyArray]:
        """A slope that the probe contradicts is read again at the probe's own scale.

        These are the outputs that it contradicts, and each line's level for that, or NaN.
        """
        xp, check = namespace(seen.top), seen.check
        if check is None:
            return xp.zeros(seen.centre.shape, bool), xp.full_like(seen.top, np.nan)
        against = check.contradicts(mismatch(check, first), seen.known.noise.at(seen.centre))
        against &= ~(first.roughness > 0).any(0)
        near, far = xp.any(against, 1)
        span = xp.where(near, check.spans[0], check.spans[1]) * xp.abs(check.unit)
        level = xp.minimum(xp.round(xp.log2(span / seen.top)) + self.plan.rungs - 2, -1)
        return xp.any(against, 0), xp.where((near | far) & (span > 0), level, np.nan)

    def start_sliding(self, now: _Case | _Looking, _: tuple) -> tuple[_Sliding, Ask]:
        case = now.case if isinstance(now, _Looking) else now
        plan, seen, xp, centre = self.plan, case.seen, namespace(case.seen.top), case.seen.centre
        assumed = seen.known.noise.at(centre)
        if isinstance(now, _Looking):
            noise, used = members_last(now.each[2:])
            seen = seen._replace(known=seen.known._replace(noise=noise), used=used)
        noise = seen.known.noise
        raised = xp.fmax(noise.at(centre) / assumed, 1)
        stale = raised > _STALE
        best = case.first.noisier(xp.where(stale, 1, raised))
        goal = Goal.after(best, plan, seen.tolerance, noise.level(centre), centre, seen.extent)
        wanting = goal.wants_more(best, seen.extent, plan.order, plan.worth_entering)
        contradicted, forced = self._forced(seen, case.first)
        hard = ((wanting | stale) & xp.isfinite(centre)).any(1) | ~xp.isnan(forced)
        hard &= seen.going & ~seen.extent.cramped & plan.roomy
        allowance = None
        if plan.budget is not None:
            spare = plan.budget - seen.used - 2
            hard &= xp.cumsum(hard, axis=0) * 2 * plan.sliding_rungs <= spare
            allowance = spare // xp.maximum(hard.sum(0), 1)

        goal = _as_rows(Goal(*(x + xp.zeros_like(best.error) for x in goal)))
        own = self._on_each_line((centre, *seen.known, allowance))
        lines = Line(_as_rows(seen.top), _as_rows(seen.extent), goal, *own)
        best, samples, forced, hard = _as_rows((best, seen.samples.swapped(), forced, hard))
        stale, contradicted = self._on_each_line((stale, contradicted))
        state = owned(Slider(plan, lines).start(best, samples, stale, contradicted, forced, hard))
        return self._next_slide(case._replace(seen=seen), lines, state, hard)

    def _ask(self, case: _Case, rows: Rows, asked: Float[AnyArray, "c k"]) -> Ask:
        member, line = divmod(rows.places, self.plan.p)
        asked = namespace(asked).where(rows.live[:, None], asked, 0)
        return Ask(rows.live.any(), case.members.places[member], line, asked, None)

    def _next_slide(
        self, case: _Case, lines: Line, state: State, hard: AnyArray
    ) -> tuple[_Sliding, Ask]:
        rows = Rows.where(state.active, self.most_lines)
        own, now = rows.take((lines, state))
        asked = Slider(self.plan, own).wanted(now).T
        return _Sliding(case, lines, state, hard, rows), self._ask(case, rows, asked)

    def slide(self, now: _Sliding, served: tuple[AnyArray, AnyArray]) -> tuple[_Sliding, Ask]:
        rows = now.asked
        offsets, values = owned(
            [x[: len(rows.live), : 2 * self.plan.sliding_rungs] for x in served]
        )
        lines, state = rows.take((now.lines, now.state))
        state = rows.put(now.state, Slider(self.plan, lines).advance(state, offsets, values))
        return self._next_slide(now.case, now.lines, state, now.hard)

    def start_insisting(self, now: _Sliding, _: tuple) -> tuple[_Sliding, Ask]:
        """Where no shorter step helped, call once more and let the function's exception through."""
        xp, best, p = namespace(now.hard), now.state.track.best, self.plan.p
        failed = (now.hard & (best.error == np.inf).all(1)).reshape(-1, p)
        first = xp.arange(p) == failed.argmax(1)[:, None]
        rows = Rows.where((failed & first).ravel(), self.members)
        extent, step = rows.take((now.lines.extent, best.step))
        shape = Shape.within(2, xp.minimum(step.min(1), extent.room), extent, self.plan.sides)
        return now._replace(asked=rows), self._ask(now.case, rows, shape.asked[-2:].T)

    def insist(self, now: _Sliding, served: tuple[AnyArray, AnyArray]) -> tuple[_Sliding, tuple]:
        rows, track = now.asked, now.state.track
        offsets, values = owned([x[: len(rows.live)] for x in served])
        error, spent = rows.take((track.best.error, track.calls))
        # Compiled code drops a call whose result is not used.
        error = namespace(error).where(values[:, 0] < np.inf, np.inf, error)
        spent = spent + self.plan.cost(offsets != 0)
        error, spent = rows.put((track.best.error, track.calls), (error, spent))
        track = track._replace(best=track.best._replace(error=error), calls=spent)
        return now._replace(state=now.state._replace(track=track)), ()

    def conclude(self, now: _Sliding, _: tuple) -> tuple[None, Found]:
        case, xp = now.case, namespace(now.hard)
        track: Track = self._by_member(now.state.track)
        found = members_first(verdict(case.seen, case.first, track, self.plan.order))
        if len(case.members.live) == self.members:
            return None, found
        blank = jax.tree.map(lambda x: xp.zeros((self.members, *x.shape[1:]), x.dtype), found)
        return None, case.members.put(blank, found)
