"""The loss at an update's points: first those of a calibration, if one is due, then the estimate's.

Both are rounds of one loop, so that a compiled update holds the loss only once.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import is_traced
from ..core.backend import is_staging, repeat, working_dtype
from ..core.precision import widen
from . import calibration, moves, perturbation
from .moves import Size
from .perturbation import LARGEST_ENTRY, Directions
from .settings import Settings
from .state import ZerothOrderState

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree, UInt32

    from .loss import Loss
    from .perturbation import Leaves

Carry = TypeVar("Carry")


def loop(
    start: Array | int, stop: Array | int, body: Callable[[Array, Carry], Carry], carry: Carry
) -> Carry:
    """`lax.fori_loop`, or Python's outside `jit`, where JAX's would be compiled at every update."""
    if not (is_staging() or is_traced((start, stop, carry))):
        for index in range(int(start), int(stop)):
            carry = body(jnp.int32(index), carry)
        return carry
    first = jnp.asarray(start, np.int32), carry
    return repeat(lambda at: at[0] < stop, lambda at: (at[0] + 1, body(*at)), first)[1]


def when(wanted: Bool[Array, ""], change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    return loop(0, wanted.astype(np.int32), lambda _, same: change(same), carry)


class Round(NamedTuple):
    """Every direction at each of a few steps, on one side or both, and last perhaps x itself."""

    steps: Float[Array, " rungs"]
    p: Int[Array, ""]
    # The points away from x, and all of them.
    moved: Int[Array, ""]
    total: Int[Array, ""]
    seed: UInt32[Array, "2"]

    def point(self, number: Int[Array, ""], sides: int) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """A point's direction and its signed step."""
        line, side = jnp.divmod(number, sides)
        step = self.steps[jnp.minimum(line // self.p, len(self.steps) - 1)]
        return line % self.p, jnp.where(number < self.moved, jnp.where(side == 0, step, -step), 0)


class Measured(NamedTuple):
    # The change in the loss over one step along each direction, and that step.
    rises: Float[Array, " p"]
    step: Float[Array, ""]
    mean: Float[Array, ""]

    def is_sound(self, leaves: Leaves) -> Bool[Array, ""]:
        """Whether the gradient is sure to be finite, as far as float32 and bfloat16 go."""
        largest = LARGEST_ENTRY * jnp.mean(jnp.abs(self.rises)) / self.step.astype(self.rises.dtype)
        limit = min(float(jnp.finfo(widen(leaf).dtype).max) for leaf in leaves)
        return jnp.isfinite(self.mean) & (largest < min(limit, float(jnp.finfo(largest.dtype).max)))


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    settings: Settings
    loss: Loss
    size: Size
    p: int

    @abc.abstractmethod
    def losses(self, kind: str, plan: Round, held: PyTree, found: Array) -> tuple[PyTree, Array]:
        """`found` with the loss at each point of a round, and what is `held` between rounds."""

    def usable(self, step: Float[Array, ""]) -> Float[Array, ""]:
        return step

    @property
    def sides(self) -> int:
        return 1 + self.settings.centred

    def _round(self, state: ZerothOrderState, seeds: Array, trial: Bool[Array, ""]) -> Round:
        ladder, own = calibration.ladder(state.step), jnp.maximum(state.step, self.size.least_step)
        on_ladder = calibration.evaluations(self.settings.centred)
        for_trial = [calibration.DIRECTIONS, on_ladder - 1, on_ladder]
        for_estimate = [self.p, self.sides * self.p, self.settings.cost(self.p)]
        p, moved, total = jnp.where(trial, *np.array([for_trial, for_estimate], np.int32))
        seed = jnp.where(trial, seeds[1], seeds[0])
        return Round(jnp.where(trial, ladder, own), p, moved, total, seed)

    def measure(
        self, state: ZerothOrderState, seeds: Array, held: PyTree, calibrating: bool = True
    ) -> tuple[ZerothOrderState, PyTree, Measured]:
        settings, cost = self.settings, self.settings.cost(self.p)
        calibrating &= settings.adaptive
        size = max(cost, calibrating * calibration.evaluations(settings.centred))
        found = jnp.zeros(size, working_dtype(jnp))
        every = settings.calibration_period(self.p)

        def one_round(kind: str, number: Array, carry: tuple) -> tuple:
            state, held, found = carry
            held, found = self.losses(kind, self._round(state, seeds, number == 0), held, found)
            if calibrating:
                new = calibration.recalibrated(state, found, self.size, settings.centred, every)
                new = new._replace(step=self.usable(new.step))
                state = jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), new, state)
            return state, held, found

        carry, due = (state, held, found), state.countdown <= 0
        if calibrating and settings.trial_kind == settings.directions:
            first = jnp.where(due, 0, 1)
            carry = loop(first, 2, lambda *at: one_round(settings.directions, *at), carry)
        else:
            if calibrating:
                carry = when(
                    due, lambda own: one_round(settings.trial_kind, jnp.int32(0), own), carry
                )
            carry = one_round(settings.directions, jnp.int32(1), carry)
        state, held, found = carry
        values = found[: self.sides * self.p].reshape(self.p, self.sides)
        step = jnp.maximum(state.step, self.size.least_step)
        return (
            state,
            held,
            Measured(calibration.rises(values, found[cost - 1]), step, jnp.mean(found[:cost])),
        )


@dataclasses.dataclass(frozen=True)
class CopyingSampler(Sampler):
    """Each point is a moved copy of the leaves. What it holds is the pools of normal numbers."""

    leaves: Leaves

    @property
    def _pool_room(self) -> int:
        # On several devices a pool's window would not stay with its shard, and off the CPU normal
        # numbers are cheap.
        alone = jax.device_count() == 1 and jax.default_backend() == "cpu"
        return max(self.p, calibration.DIRECTIONS) * alone

    def blank_pools(self) -> Leaves | None:
        def pools() -> Leaves | None:
            seed, kind = jnp.zeros(2, np.uint32), self.settings.directions
            return perturbation.draw(kind, self.p, self.leaves, seed, self._pool_room).pools

        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(pools))

    def losses(self, kind: str, plan: Round, held: PyTree, found: Array) -> tuple[PyTree, Array]:
        directions = perturbation.draw(kind, plan.p, self.leaves, plan.seed, self._pool_room)

        def at(number: Array) -> Array:
            index, step = plan.point(number, self.sides)
            return self.loss(_point(directions, self.leaves, index, step)).astype(found.dtype)

        chunk = min(self.settings.chunk_size, self.settings.cost(self.p))
        whole = plan.total // chunk
        if chunk > 1:

            def several(part: Array, found: Array) -> Array:
                values = jax.vmap(at)(part * chunk + jnp.arange(chunk, dtype=np.int32))
                return lax.dynamic_update_slice_in_dim(found, values, part * chunk, 0)

            found = loop(0, whole, several, found)
        first = whole * chunk if chunk > 1 else 0
        return directions.pools, loop(first, plan.total, lambda i, own: own.at[i].set(at(i)), found)


@jax.jit
def _point(directions: Directions, leaves: Leaves, index: Array, step: Array) -> Leaves:
    pairs = zip(leaves, directions.parts(leaves, index), strict=True)
    return perturbation.written_out([moves.moved(leaf, part, step) for leaf, part in pairs])


@jax.jit
def gradient(directions: Directions, leaves: Leaves, measured: Measured) -> Leaves:
    """The simplex gradient times n/p, with AᵀA replaced by its mean, which makes it unbiased."""
    rises = measured.rises
    # Zeros that wait for the losses; XLA would make plain ones first, and hold them all along.
    zero = perturbation.written_out(0 * rises[0])
    sums = [jnp.zeros_like(wide) + zero.astype(wide.dtype) for wide in map(widen, leaves)]
    if directions.kind == "coordinate":
        parts = jnp.split(rises, np.cumsum([leaf.size for leaf in leaves])[:-1])
        sums = [
            s + part.reshape(s.shape).astype(s.dtype) for part, s in zip(parts, sums, strict=True)
        ]
    else:

        def add(index: Array, sums: Leaves) -> Leaves:
            pairs = zip(sums, directions.parts(leaves, index), strict=True)
            weight = perturbation.written_out(rises[index] / len(rises))
            return [moves.accumulated(total, part, weight) for total, part in pairs]

        sums = loop(0, len(rises), add, sums)
    pairs = zip(sums, leaves, strict=True)
    return [moves.per_step(total, leaf, measured.step, directions.kind) for total, leaf in pairs]
