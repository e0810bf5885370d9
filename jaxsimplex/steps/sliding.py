"""Sliding a line's ladder up or down until its error stops falling.

A ladder's level is the number of octaves from its first place. Each output keeps its best reading,
and a bracket of levels that could still improve it. Lines are independent of each other.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import frozen, namespace, power_of_two
from . import ladder
from .goal import AGREEING, Goal
from .ladder import Reading, Shape
from .lines import Extent, Samples
from .noise import Noise
from .plan import Plan

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    PerLine = Float[AnyArray, "p m"]

# Enough to plunge through the whole range of steps and bisect the way back.
_MOST_ROUNDS = 12
# Octaves of the first plunge from a rough ladder; each later one is longer by this factor.
_FIRST_PLUNGE, _PLUNGE_GROWTH = 5, 1.6
# A smooth ladder refutes a kink only if it could have seen one this many times fainter.
_REFUTING = 4
# A kink's roughness and mean slope change by less than this share of it from one scale to another.
_STEADY = 0.15
# A shorter ladder that is worse, but could gain this much by going on down, is not held by noise.
_BEYOND_NOISE = 100
# Past x's reach a reading must be this many times its error. A bounded function is flat from afar.
_OUTSTANDING = 16


class Line(NamedTuple):
    """What stays the same as a line slides. The lines come first on every axis."""

    # The first ladder's top step.
    top: Float[AnyArray, " p"]
    extent: Extent
    goal: Goal
    centre: PerLine
    noise: Noise
    slack: PerLine
    # The most calls.
    allowance: Int[AnyArray, " p"] | None


class Track(NamedTuple):
    """What the search knows of each line."""

    best: Reading
    # A pair at or within the shortest step that any output rests on, if a bound needs it.
    pair: Samples | None
    calls: Int[AnyArray, " p"]
    # Outputs that had to stop while they still wanted to move.
    unfinished: Bool[AnyArray, "p m"]


class State(NamedTuple):
    track: Track
    # The latest ladder, whose values a neighbouring one can use again.
    level: Float[AnyArray, " p"]
    samples: Samples | None
    # Each output's best level, and the nearest levels that were tried and were no better.
    at: PerLine
    floor: PerLine
    ceiling: PerLine
    # Outputs whose reading was taken with too little noise in mind.
    stale: Bool[AnyArray, "p m"]
    target: Float[AnyArray, " p"]
    active: Bool[AnyArray, " p"]
    rounds: Int[AnyArray, " p"]


@dataclasses.dataclass(frozen=True)
class Slider:
    plan: Plan
    line: Line

    def start(
        self,
        best: Reading,
        samples: Samples,
        stale: Bool[AnyArray, "p m"],
        contradicted: Bool[AnyArray, "p m"],
        first_level: Float[AnyArray, " p"],
        live: Bool[AnyArray, " p"],
    ) -> State:
        """`first_level` is a level that `contradicted` outputs must try, or NaN."""
        xp, plan = namespace(live), self.plan
        zero, count = xp.zeros_like(best.error), xp.zeros(len(live), np.int32)
        pair = samples.swapped().pair_at(best.step.min(1)).swapped() if plan.keep_pair else None
        track = Track(best, pair, count, best.gain == np.inf)
        kept = None
        if plan.skips:
            spare = (0, 0), (2 * (plan.sliding_rungs - plan.rungs), 0), (0, 0)
            kept = Samples(*(xp.pad(x, spare[: x.ndim]) if spare[1][0] else x for x in samples))
        bracket = zero, zero - np.inf, zero + np.inf
        state = self._aimed(
            State(track, zero[:, 0], kept, *bracket, stale, zero[:, 0], live, count)
        )
        forced = ~xp.isnan(first_level)
        wanting = xp.where(forced[:, None], contradicted, state.track.unfinished)
        return state._replace(
            track=track._replace(unfinished=xp.where(live[:, None], wanting, track.unfinished)),
            target=xp.where(forced, xp.maximum(first_level, self._range()[0]), state.target),
            active=live & (state.active | forced),
        )

    def _range(self) -> tuple[Float[AnyArray, " p"], Float[AnyArray, " p"]]:
        xp, extent, top = namespace(self.line.top), self.line.extent, self.line.top
        # At zero the resolution is no limit, but no function has a scale as fine as this.
        finest = xp.maximum(2 * extent.resolution, extent.scale * self.plan.eps**1.5)
        lowest = xp.minimum(xp.ceil(xp.log2(finest / top)) + self.plan.sliding_rungs - 1, 0)
        return lowest, xp.floor(xp.log2(extent.room / top))

    def _aimed(self, state: State) -> State:
        """The state with the level that the neediest output of each line asks for."""
        xp, best, at = namespace(state.at), state.track.best, state.at
        plan, line = self.plan, self.line
        lowest, highest = (bound[:, None] for bound in self._range())
        plunge = xp.round(_FIRST_PLUNGE * _PLUNGE_GROWTH ** state.rounds[:, None].astype(at.dtype))
        target = xp.clip(at + xp.maximum(best.shift, -plunge), lowest, highest)
        target = xp.where(target >= state.ceiling, xp.floor((at + state.ceiling) / 2), target)
        target = xp.where(target <= state.floor, xp.ceil((at + state.floor) / 2), target)
        room = xp.exp2(plan.order * (xp.minimum(state.ceiling - 1, highest) - at))
        best = best._replace(gain=xp.where(best.shift > 0, xp.minimum(best.gain, room), best.gain))
        wanting = line.goal.wants_more(best, line.extent, plan.order, plan.worth_staying)
        wanting = (wanting & (target != at)) | state.stale
        wanting &= xp.isfinite(line.centre)
        target = xp.where(state.stale, at, target)
        # The shortest steps go first, since what they find can overrule the others.
        target = xp.where(wanting, target, np.inf).min(1)
        going = (target < np.inf) & (state.rounds < _MOST_ROUNDS) & state.active
        if line.allowance is not None:
            going &= state.track.calls + 2 * plan.sliding_rungs <= line.allowance
        return state._replace(
            track=state.track._replace(unfinished=wanting),
            target=xp.where(going, target, state.level),
            active=going,
        )

    def _shape(self, level: Float[AnyArray, " p"]) -> Shape:
        size = self.line.top * power_of_two(level)
        return Shape.within(self.plan.sliding_rungs, size, self.line.extent, self.plan.sides)

    def wanted(self, state: State) -> Float[AnyArray, "points p"]:
        """The next ladder's points, with 0 for those that are not to be evaluated."""
        xp, asked, old = namespace(state.at), self._shape(state.target).asked, state.samples
        wanted = state.active & (xp.abs(asked) >= self.line.extent.resolution)
        if old is not None:
            wanted &= ~((asked[..., None] == old.asked) & (old.offsets != 0)).any(-1)
        return xp.where(wanted, asked, 0)

    def advance(
        self, state: State, offsets: Float[AnyArray, "p k"], values: Float[AnyArray, "p k m"]
    ) -> State:
        """With the points that were `wanted`."""
        xp, (best, pair, calls, wanting), order = namespace(state.at), state.track, self.plan.order
        line, level, shape = self.line, state.target[:, None], self._shape(state.target)
        fresh, cost = Samples(shape.asked.T, offsets, values), self.plan.cost(offsets != 0)
        kept = None if state.samples is None else _joined(state.samples, fresh)
        samples = (fresh if kept is None else kept).swapped()
        new = ladder.read(shape, samples, line.extent, line.centre, line.noise, line.slack, order)

        lower, higher = (state.active[:, None] & x for x in (level < state.at, level > state.at))
        unchanged = (new.slope == 0) & (new.curvature == 0)
        near = new.longest <= line.extent.reach[:, None]
        clear = ~higher | near | unchanged | (new.size(order) > _OUTSTANDING * new.error)
        # One that is not clear may be a step on the way up, but it does not cut the error.
        rising = higher & (clear | (new.shift >= ladder.LEAST_DESCENT))
        taken = _prefers(new, best, order, lower, rising, wanting)
        new = new._replace(
            error=xp.where(clear, new.error, best.error),
            slope_error=xp.where(clear, new.slope_error, best.slope_error),
        )
        taken |= state.stale & (level == state.at) & state.active[:, None]
        # Roughness that is the same at two scales is a kink, which is left while it still shows.
        change = xp.abs(new.roughness - best.roughness) + xp.abs(frozen(new.slope - best.slope))
        steady = change < _STEADY * new.roughness
        fading = taken & lower & steady & (new.shift >= -ladder.LEAST_DESCENT)
        floor = xp.where(taken & higher, state.at, xp.where(~taken & lower, level, -np.inf))
        ceiling = xp.where(taken & lower, state.at, xp.where(~taken & higher, level, np.inf))
        best = Reading(*(xp.where(taken, a, b) for a, b in zip(new, best, strict=True)))
        if pair is not None:
            renewed = (taken & (best.step <= best.step.min(1, keepdims=True))).any(1)
            pair = jax.tree.map(
                lambda a, b: xp.where(renewed.reshape(-1, *[1] * (a.ndim - 1)), a, b),
                samples.pair_at(best.step.min(1)).swapped(),
                pair,
            )
        at = xp.where(taken, level, state.at)
        floor = xp.maximum(xp.where(state.floor < at, state.floor, -np.inf), floor)
        return self._aimed(
            state._replace(
                track=Track(best, pair, calls + cost * state.active, wanting),
                level=state.target,
                samples=kept,
                at=at,
                floor=xp.where(fading, level - 1, floor),
                ceiling=xp.minimum(xp.where(state.ceiling > at, state.ceiling, np.inf), ceiling),
                stale=state.stale & ~taken,
                rounds=state.rounds + 1,
            )
        )


def _joined(old: Samples, fresh: Samples) -> Samples:
    """A ladder, from the points that an earlier one shares with it and the others."""
    xp, asked = namespace(fresh.asked), fresh.asked
    same = (asked[..., None] == old.asked[:, None]) & (old.offsets[:, None] != 0)
    known, source = same.any(-1), (xp.arange(len(asked))[:, None], same.argmax(-1))
    offsets = xp.where(known, old.offsets[source], fresh.offsets)
    return Samples(asked, offsets, xp.where(known[..., None], old.values[source], fresh.values))


def _prefers(
    new: Reading, old: Reading, order: int, lower: AnyArray, higher: AnyArray, asked: AnyArray
) -> Bool[AnyArray, "p m"]:
    """Whether a new reading replaces an old one. Shorter steps have the last word."""
    xp = namespace(new.error)
    gap = xp.abs(frozen(new.slope - old.slope if order == 1 else new.curvature - old.curvature))
    agrees = gap <= AGREEING * (new.error + old.error)
    smooth, was_smooth = new.gain < np.inf, old.gain < np.inf
    better = smooth & agrees & (new.error * xp.where(was_smooth, 1, _REFUTING) < old.error)
    unsettled = was_smooth & (new.gain > _BEYOND_NOISE) & (new.shift < 0)
    overrules = (old.error == np.inf) | ((new.error < np.inf) & (~(smooth & agrees) | unsettled))
    return (lower & (better | (asked & overrules))) | (higher & better & was_smooth)
