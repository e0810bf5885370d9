"""Running the second stage: how many rows a round takes, and the sampling that serves them."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.backend import namespace
from ..core.books import Stage, in_rounds
from ..core.members import Batch, Service, only_if
from . import staircase
from .handover import Raw
from .lines import Lines
from .plan import Found, Plan
from .review import MOST_READ, Ask, Review

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.members import Served
    from ..core.typing import AnyArray

# A round of compiled code costs as if it were full, so it takes only this share of the lines; but a
# few at least.
_SHARE_OF_LINES, _FEWEST_AT_ONCE = 1 / 64, 8


def _sizes(plan: Plan, batch: Batch) -> tuple[int, int]:
    """The most members that look for stairs in one round, and the most lines that slide."""
    members = len(batch.needed)
    if not batch.gathers and namespace(batch.needed) is not np:
        return members, members * plan.p
    each = max(1, min(plan.chunk // (2 * plan.sliding_rungs), MOST_READ // plan.outputs, plan.p))
    if plan.skips:
        return members, members * each
    lines = min(members * each, max(_FEWEST_AT_ONCE, int(members * plan.p * _SHARE_OF_LINES)))
    return min(members, max(1, lines // staircase.SCALES)), lines


def _points_a_row(plan: Plan) -> int:
    return max(2 * plan.sliding_rungs, staircase.PER_SCALE * plan.looks_for_stairs)


def _ask_like(plan: Plan, rows: int, points: int, mixes: bool, dtype: np.dtype) -> Ask:
    like: PyTree = jax.ShapeDtypeStruct
    index, mixtures = like((rows,), np.int32), like((rows, plan.p), dtype) if mixes else None
    return Ask(np.zeros((), bool), index, index, like((rows, points), dtype), mixtures)


def _filled(ask: Ask, like: Ask) -> Ask:
    """With zeros for the points and the mixtures that it has no use for."""
    xp, (rows, points) = namespace(ask.asked), ask.asked.shape
    if ask.mixtures is None and like.mixtures is not None:
        ask = ask._replace(mixtures=xp.zeros((rows, like.mixtures.shape[1]), ask.asked.dtype))
    spare = like.asked.shape[1] - points
    return ask._replace(asked=xp.pad(ask.asked, ((0, 0), (0, spare)))) if spare else ask


def _served(service: Served, ask: Ask) -> tuple[AnyArray, AnyArray]:
    return service(*ask[1:])


def _run(plan: Plan, batch: Batch) -> Found:
    members, books, (sample, *insist) = len(batch.needed), batch.books, batch.services
    review, dtype = Review(plan, members, *_sizes(plan, batch)), batch.like.longest.dtype

    def stage(start: PyTree, step: PyTree, rows: int, points: int, mixes: bool) -> Stage:
        if batch.gathers:  # the service was traced once, for every stage's rows
            points, mixes = _points_a_row(plan), plan.looks_for_stairs
        like = _ask_like(plan, rows, points, mixes, dtype)

        def filling(own: PyTree, state: PyTree, served: PyTree) -> tuple[PyTree, Ask]:
            state, ask = own(state, served)
            return state, _filled(ask, like)

        return Stage(functools.partial(filling, start), functools.partial(filling, step), like)

    looking = review.most_members * staircase.SCALES, staircase.PER_SCALE, True
    sliding = review.most_lines, 2 * plan.sliding_rungs, False
    stages = [stage(review.start_looking, review.look, *looking)] * plan.looks_for_stairs
    stages.append(stage(review.start_sliding, review.slide, *sliding))
    state, _ = books(review.read, None, (batch.needed, batch.given), ())
    state = in_rounds(books, stages, functools.partial(_served, sample), state)
    for service in insist:
        like = _ask_like(plan, members if batch.gathers else plan.p, 2, False, dtype)
        state, ask = books(review.start_insisting, state, (), like)
        if len(ask.member):
            state, _ = books(review.insist, state, _served(service, ask), ())
    return books(review.conclude, state, (), batch.like)[1]


def _sampler(lines: Lines, points: int, mixes: bool) -> Service:
    def sample(
        line: Int[AnyArray, " c"],
        asked: Float[AnyArray, "c k"],
        mixtures: Float[AnyArray, "c p"] | None,
    ) -> tuple[Float[AnyArray, "c k"], Float[AnyArray, "c k m"]]:
        return lines.sample(asked.T, asked.T != 0, line, mixtures)[0].swapped()[1:]

    weights = np.zeros((1, lines.directions.p), lines.x.dtype) if mixes else None
    return Service(sample, (np.zeros(1, np.int32), np.zeros((1, points), lines.x.dtype), weights))


def if_doubtful(
    doubtful: Bool[AnyArray, ""], plan: Plan, lines: Lines, raw: Raw, found: Found, host: bool
) -> Found:
    """`found`, or the review's result. With `host` its books may be kept outside the program."""
    lines = lines._replace(usable=np.array(True))  # an unusable x is asked for no points
    services = [_sampler(lines, _points_a_row(plan), plan.looks_for_stairs)]
    if plan.can_forgive and plan.roomy:
        services.append(_sampler(lines.searching(False), 2, False))
    # Calls to a black box are made from one device in any case.
    where = {"may_use_host": host, "divisible": not plan.skips}
    return only_if(doubtful, functools.partial(_run, plan), raw, services, found, **where)
