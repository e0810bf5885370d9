"""The loops that run a step search. None of its rules are written here.

- Eagerly, a Python loop runs on NumPy's arrays, or is recorded on a tape.
- Under a trace, a `while_loop` does the same. A black box skips the points that are not asked for.
- A traced function cannot skip a point, and under `vmap` a loop runs until its slowest element is
  done. So the third driver takes the whole batch, and gathers the elements that are unfinished.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import numpy_rules, repeat, some
from ..core.batching import Platform, over_sets, set_count
from ..core.closures import Converted, convert
from ..core.packing import Packing
from .lines import Lines, Samples
from .plan import Plan
from .search import propose, update
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import AnyArray

# Entries of the batch elements in one round. On a CPU their arrays should stay in the cache.
_ENTRIES_AT_ONCE = {True: 2**10, False: 2**20}
# A round costs as if it were full, so it takes at most one in this many of the elements.
_PARTS = 8


def run(plan: Plan, lines: Lines, state: State) -> State:
    """The state once no line is active."""
    # A program whose types name a mesh's axes cannot be moved to other elements' devices.
    mesh = jax.sharding.get_abstract_mesh()
    may_gather = not (lines.evaluate.skips or mesh.manual_axes or mesh.explicit_axes)
    if may_gather and (found := _gathering(plan, lines, state)) is not None:
        return found

    def one_round(now: State) -> State:
        later = update(plan, now, lines.sample(propose(plan, now)))
        return later if lines.xp is np else _like(now, later)

    return repeat(lambda now: some(now.active), one_round, state)


def _like(old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: b.astype(a.dtype), old, new)


def _transposed(rows: Array) -> Array:
    """The transpose, stored as such. XLA would only relabel the axes, and then read across rows."""
    return lax.optimization_barrier(rows.T.ravel()).reshape(rows.shape[::-1])


def _take(rows: Array, places: Int[Array, " c"]) -> Array:
    """The batch is on the first axis, where one row is shared by all."""
    if len(rows) == 1:
        return jnp.broadcast_to(rows, (len(places), *rows.shape[1:]))
    return rows.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True, eq=False)
class _Gathering:
    """The search for a whole batch. Each element's state is one row of numbers."""

    plan: Plan
    sample: Converted
    packing: Packing
    # The lines of one element that `sample` evaluates at once.
    lines_at_once: int

    def __call__(self, sets: PyTree, platform: Platform | None = None) -> Float[Array, "k width"]:
        (captured, states), batch_size = sets, set_count(sets)
        at_once = _ENTRIES_AT_ONCE[platform is None or platform.cpu]
        count = min(-(-batch_size // _PARTS), max(1, at_once // (self.plan.p * self.plan.outputs)))

        def choose(states: Array) -> tuple[Array, Array, Array]:
            return states, *lax.top_k(states[:, 0].astype(np.float32), count)

        def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            states, _, chosen = carry
            own = self.packing.unpack(_transposed(_take(states, chosen)))[1]
            data = [x[0] if len(x) == 1 else _take(x, chosen) for x in captured]
            axes = [None if len(x) == 1 else 0 for x in captured]
            fresh = self._sampled(data, axes, propose(self.plan, own))
            rows = self.packing.pack(_ranked(update(self.plan, own, fresh))).T
            how: PyTree = {"unique_indices": True, "wrap_negative_indices": False}
            return choose(states.at[chosen].set(rows, mode="promise_in_bounds", **how))

        start = choose(jnp.broadcast_to(states, (batch_size, states.shape[1])))
        return lax.while_loop(lambda carry: carry[1][0] > 0, one_round, start)[0]

    def _sampled(
        self, data: list[Array], axes: list[int | None], asked: Float[AnyArray, "k p c"]
    ) -> Samples:
        """The values, from those blocks of lines that ask for any."""
        (k, p, count), lines = asked.shape, self.lines_at_once
        if lines == p:
            return jax.vmap(self.sample, (axes, -1), -1)(data, asked)

        def add_block(block: Array, found: list[Array]) -> list[Array]:
            # The last block overlaps its neighbour.
            start = jnp.minimum(block * lines, p - lines).astype(np.int32)
            part = lax.dynamic_slice_in_dim(asked, start, lines, 1)
            each = jax.vmap(self.sample, (axes, -1, None), -1)
            new = lax.cond(
                abs(part).max() > 0,
                lambda: list(each(data, part, start + np.arange(lines, dtype=np.int32))[1:]),
                lambda: [jnp.zeros_like(x[:, :lines]) for x in found],
            )
            pairs = zip(found, new, strict=True)
            return [lax.dynamic_update_slice_in_dim(*pair, start, 1) for pair in pairs]

        blank = [jnp.zeros_like(asked), jnp.zeros((k, p, self.plan.outputs, count), asked.dtype)]
        return Samples(asked, *lax.fori_loop(0, -(-p // lines), add_block, blank))


def _ranked(state: State) -> tuple[Float[Array, "*batch"], State]:
    """The state, led by its urgency, which is 0 once it is finished.

    Elements that have had the fewest rounds go first, so that the hard ones end up together.
    """
    return jnp.where(state.active.any(0), 1 / (1 + state.rounds), 0), state


def _gathering(plan: Plan, lines: Lines, state: State) -> State | None:
    """The third driver, or None for a function with effects, such as a print or a `psum`."""
    count = min(plan.p, max(1, lines.evaluate.chunk // (2 * plan.rungs)))
    asked, index = np.zeros((2 * plan.rungs, count), lines.x.dtype), np.zeros(count, np.int32)
    sample, captured = convert(lines.sample, asked, *[index] * (count < plan.p))
    if sample.effects:
        return None
    packing = Packing.of(_ranked(state), lines.x.dtype)
    one = jax.tree.map(lambda x: jnp.asarray(x)[None], (captured, packing.pack(_ranked(state))))
    found = _across_members(_Gathering(plan, sample, packing, count), one)
    return packing.unpack(found[0])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _across_members(gathering: _Gathering, one: PyTree) -> Float[Array, "1 width"]:
    return over_sets(gathering, one, jax.ShapeDtypeStruct(one[-1].shape[1:], one[-1].dtype))


@_across_members.defjvp
def _member_by_member(gathering: _Gathering, primals: tuple, tangents: tuple) -> tuple:
    with numpy_rules():
        return jax.jvp(gathering, primals, tangents)
