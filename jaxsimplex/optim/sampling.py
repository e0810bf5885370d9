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
from .perturbation import LARGEST_ENTRY, Perturbations
from .settings import Settings
from .sizes import Size
from .state import ONE_SIDED, ZerothOrderState

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree, UInt32

    from .loss import Loss
    from .perturbation import Leaves

Carry = TypeVar("Carry")
# An update is skipped if less than this share of its directions have values.
_LEAST_LEFT = 0.25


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
    sides: Int[Array, ""]
    # The points away from x, and all of them.
    moved: Int[Array, ""]
    total: Int[Array, ""]
    seed: UInt32[Array, "2"]

    def point(self, number: Int[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """A point's direction and its signed step."""
        line, side = jnp.divmod(number, self.sides)
        step = self.steps[jnp.minimum(line // self.p, len(self.steps) - 1)]
        return line % self.p, jnp.where(number < self.moved, jnp.where(side == 0, step, -step), 0)


class Measured(NamedTuple):
    # The gradient is the sum of the first p directions times these, over the step.
    weights: Float[Array, " most"]
    p: Int[Array, ""]
    step: Float[Array, ""]
    # Of the finite losses; NaN if too few directions have them.
    mean: Float[Array, ""]

    def is_sound(self, leaves: Leaves, size: Size) -> Bool[Array, ""]:
        """Whether the gradient is sure to be finite, as far as float32 and bfloat16 go."""
        shortest = self.step * jnp.stack([jnp.min(share) for share in size.shares]).min()
        largest = (
            LARGEST_ENTRY * jnp.sum(jnp.abs(self.weights)) / shortest.astype(self.weights.dtype)
        )
        limit = min(float(jnp.finfo(widen(leaf).dtype).max) for leaf in leaves)
        return jnp.isfinite(self.mean) & (largest < min(limit, float(jnp.finfo(largest.dtype).max)))


@jax.jit(static_argnums=(1, 2))
def _weights(
    losses: Float[Array, " points"], method: str, on_axes: bool, one_sided: Bool[Array, ""]
) -> tuple[Float[Array, " most"], Float[Array, ""]]:
    """Each direction's change in the loss, over their number; and the mean loss.

    A direction with a failed point gets 0, and does not count.
    """
    losses = jnp.where(jnp.isfinite(losses), losses, np.nan)
    mean = jnp.nanmean(losses)
    # Differences from the mean, which holds a share of each value, are smaller by that share.
    count = jnp.sum(~jnp.isnan(losses), dtype=losses.dtype)
    from_mean = (losses - mean) * (count / (count - 1))
    if method == "gsg":
        rises = jnp.where(jnp.isnan(losses[-1]) & (not on_axes), from_mean, losses - losses[-1])[
            :-1
        ]
    else:
        rises = (losses[0::2] - losses[1::2]) / 2
    asked = jnp.asarray(len(rises), losses.dtype)
    if method == "adaptive":
        rises = jnp.where(
            one_sided, from_mean, jnp.pad(rises, (0, len(rises)), constant_values=np.nan)
        )
        asked = jnp.where(one_sided, 2 * asked, asked)
    left = jnp.sum(~jnp.isnan(rises), dtype=losses.dtype)
    weights = jnp.where(jnp.isnan(rises), 0, rises / (1 if on_axes else left))
    return weights, jnp.where(left >= _LEAST_LEFT * asked, mean, np.nan)


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    settings: Settings
    loss: Loss
    leaves: Leaves
    size: Size

    @abc.abstractmethod
    def losses(self, kind: str, plan: Round, held: PyTree, found: Array) -> tuple[PyTree, Array]:
        """`found` with the loss at each point of a round, and what is `held` between rounds."""

    @property
    def p(self) -> int:
        return self.settings.direction_count(self.leaves)

    @property
    def method(self) -> str:
        return self.settings.method_for(self.leaves)

    def _round(self, state: ZerothOrderState, seeds: Array, trial: Bool[Array, ""]) -> Round:
        ladder = calibration.ladder(state.step, self.size)
        p, sides, cost = self.p, 1 + self.settings.centred, self.settings.cost(self.p)
        for_trial = [
            calibration.DIRECTIONS,
            2,
            calibration.EVALUATIONS - 1,
            calibration.EVALUATIONS,
        ]
        counts = np.array(
            [for_trial, [p, sides, sides * p, cost], [2 * p, 1, cost, cost]], np.int32
        )
        one_sided = (state.searches == ONE_SIDED) & (self.method == "adaptive")
        own = jnp.where(trial, counts[0], jnp.where(one_sided, counts[2], counts[1]))
        steps = jnp.where(trial, ladder, jnp.maximum(state.step, self.size.least_step))
        return Round._make((steps, *own, jnp.where(trial, seeds[1], seeds[0])))

    def measure(
        self, state: ZerothOrderState, seeds: Array, held: PyTree, calibrating: bool = True
    ) -> tuple[ZerothOrderState, PyTree, Measured]:
        settings, cost, kind = (
            self.settings,
            self.settings.cost(self.p),
            self.settings.kind(self.leaves),
        )
        if settings.adaptive:
            state = state._replace(step=calibration.capped(state.step, self.size))
        calibrating &= settings.adaptive
        found = jnp.zeros(max(cost, calibrating * calibration.EVALUATIONS), working_dtype(jnp))
        every = settings.calibration_period(self.p)

        def one_round(kind: str, number: Array, carry: tuple) -> tuple:
            state, held, found = carry
            held, found = self.losses(kind, self._round(state, seeds, number == 0), held, found)
            if calibrating:
                new = calibration.recalibrated(state, found, self.size, self.method, every)
                state = jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), new, state)
            return state, held, found

        carry, due = (state, held, found), state.countdown <= 0
        if calibrating and kind != "coordinate":
            carry = loop(jnp.where(due, 0, 1), 2, lambda *at: one_round(kind, *at), carry)
        else:
            if calibrating:  # a few axes would miss most of the variables
                carry = when(due, lambda own: one_round("rademacher", jnp.int32(0), own), carry)
            carry = one_round(kind, jnp.int32(1), carry)
        state, held, found = carry
        plan = self._round(state, seeds, jnp.asarray(False))
        weights, mean = _weights(found[:cost], self.method, kind == "coordinate", plan.p > self.p)
        return state, held, Measured(weights, plan.p, plan.steps[0], mean)


@dataclasses.dataclass(frozen=True)
class CopyingSampler(Sampler):
    """Each point is a moved copy of the leaves. What it holds is the pools of normal numbers."""

    def _drawn(self, kind: str, p: Array | int, seed: Array) -> Perturbations:
        # On several devices a pool's window would not stay with its shard, and off the CPU normal
        # numbers are cheap.
        alone = jax.device_count() == 1 and jax.default_backend() == "cpu"
        most = self.p if kind == "orthogonal" else max(2 * self.p, calibration.DIRECTIONS) * alone
        return perturbation.draw(kind, p, self.leaves, seed, self.size.shares, most)

    def blank_pools(self) -> Leaves | None:
        def pools() -> Leaves | None:
            return self._drawn(
                self.settings.kind(self.leaves), self.p, jnp.zeros(2, np.uint32)
            ).pools

        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(pools))

    def losses(self, kind: str, plan: Round, held: PyTree, found: Array) -> tuple[PyTree, Array]:
        directions = self._drawn(kind, plan.p, plan.seed)

        def at(number: Array) -> Array:
            index, step = plan.point(number)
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
def _point(directions: Perturbations, leaves: Leaves, index: Array, step: Array) -> Leaves:
    pairs = zip(leaves, directions.parts(leaves, index), strict=True)
    return perturbation.written_out([moves.moved(leaf, part, step) for leaf, part in pairs])


@jax.jit
def gradient(directions: Perturbations, leaves: Leaves, measured: Measured) -> Leaves:
    """The simplex gradient times n/p, with AᵀA replaced by its mean, which makes it unbiased."""
    rises = measured.weights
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
            weight = perturbation.written_out(rises[index])
            return [moves.accumulated(total, part, weight) for total, part in pairs]

        sums = loop(0, measured.p, add, sums)
    each = zip(sums, leaves, directions.shares, strict=True)
    return [moves.per_step(*both, measured.step * share, directions.kind) for *both, share in each]
