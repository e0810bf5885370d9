"""The loops that run a step search. None of its rules are written here.

- Eagerly, a Python loop runs on NumPy's arrays.
- Under a trace, a `while_loop` does the same. A black box skips the points that are not asked for.
- A traced function cannot skip a point, and under `vmap` a loop runs until its slowest element is
  done. So the third driver takes the whole batch, and gathers the elements that are unfinished.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.backend import numpy_rules, repeat, some
from ...core.batching import Platform, over_sets, set_count
from ...core.closures import Converted, convert
from ...core.packing import Packing
from ..lines import Lines, Samples
from .machine import SearchResult, finalize, propose, update
from .plan import Plan
from .state import State

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ...core.typing import AnyArray

    Row = Float[AnyArray, "width *batch"]

# On a CPU and elsewhere: the entries of the batch elements in one round, and the parts into which
# it divides a batch at least. A CPU's arrays should stay in the cache, and its round costs as if it
# were full. An accelerator waits for the host after each round, so it takes whole batches.
_ROUND = {True: (2**10, 8), False: (2**20, 1)}


def run(plan: Plan, lines: Lines, state: State, gathers: bool) -> SearchResult:
    """The result once no line is active."""
    # A program whose types name a mesh's axes cannot be moved to other elements' devices.
    mesh = jax.sharding.get_abstract_mesh()
    may_gather = gathers and not (lines.evaluate.skips or mesh.manual_axes or mesh.explicit_axes)
    sample = _gatherable(plan, lines) if may_gather else None
    if sample is not None:
        return finalize(plan, _gathered(plan, state, sample))

    def one_round(now: State) -> State:
        fresh = lines.sample(propose(plan, now))
        # A traced function fails for a reason, and a budget has no calls to spare.
        if lines.evaluate.skips and plan.budget is None:
            fresh, calls = lines.with_failures_replaced(fresh, now.setting.extent)
            now = now._replace(evaluations=now.evaluations + calls)
        return update(plan, now, fresh)

    return finalize(plan, repeat(lambda now: some(now.active), one_round, state))


def _gathered(plan: Plan, state: State, sample: _Sample) -> State:
    """The search with its state as one row of numbers, which takes few kernels to move."""
    rows = _Rows.of(plan, state)
    one = jax.tree.map(lambda x: jnp.asarray(x)[None], (sample.captured, rows.packed(state)))
    gathering = _Gathering(rows, sample.function, sample.lines_at_once)
    return rows.packing.unpack(_across_members(gathering, one)[0])[-1]


@dataclasses.dataclass(frozen=True)
class _Rows:
    """The state machine on packed states.

    A row starts with its urgency, which is 0 once it is finished.
    """

    plan: Plan
    packing: Packing

    @classmethod
    def of(cls, plan: Plan, state: State) -> _Rows:
        return cls(plan, Packing.of((state.rounds, state)))

    def packed(self, state: State) -> Row:
        # Elements that have had the fewest rounds go first, so that the hard ones end up together.
        urgency = state.active.any(0) / (1 + state.rounds)
        return self.packing.pack((urgency, state))


class _Sample(NamedTuple):
    """`Lines.sample` for some lines at once, and the tracers that it closed over."""

    function: Converted
    captured: list[AnyArray]
    lines_at_once: int


def _gatherable(plan: Plan, lines: Lines) -> _Sample | None:
    """None for a function with effects, such as a print or a `psum`."""
    count = min(plan.p, max(1, lines.evaluate.chunk // (2 * plan.rungs)))
    asked, index = np.zeros((2 * plan.rungs, count), lines.x.dtype), np.zeros(count, np.int32)
    function, captured = convert(lines.sample, asked, *[index] * (count < plan.p))
    return None if function.effects else _Sample(function, captured, count)


def _transposed(rows: Array) -> Array:
    """The transpose, stored as such. XLA would only relabel the axes, and then read across rows."""
    return lax.optimization_barrier(rows.T.ravel()).reshape(rows.shape[::-1])


def _take(rows: Array, places: Int[Array, " c"], columns: int | None = None) -> Array:
    """Some rows, or their first columns. A single row is shared by all."""
    own = () if columns is None else (slice(columns),)
    if len(rows) == 1:
        return jnp.repeat(rows[:, *own], len(places), 0)
    return rows.at[places, *own].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _put(rows: Array, places: Int[Array, " c"], new: AnyArray) -> Array:
    how: PyTree = {"unique_indices": True, "wrap_negative_indices": False}
    return rows.at[places].set(new, mode="promise_in_bounds", **how)


@dataclasses.dataclass(frozen=True, eq=False)
class _Gathering:
    """The search for a whole batch. Each element's state is one row of numbers."""

    rows: _Rows
    sample: Converted
    # The lines of one element that `sample` evaluates at once.
    lines_at_once: int

    def __call__(self, sets: PyTree, platform: Platform | None = None) -> Float[Array, "k width"]:
        (captured, states), batch_size, plan = sets, set_count(sets), self.rows.plan
        at_once, parts = _ROUND[platform is None or platform.cpu]
        count = min(-(-batch_size // parts), max(1, at_once // (plan.p * plan.outputs)))

        def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (table, urgency), chosen = carry, lax.top_k(carry[1], count)[1]
            data = [x[0] if len(x) == 1 else _take(x, chosen) for x in captured]
            axes = [None if len(x) == 1 else 0 for x in captured]
            # The rules have the batch on the last axis.
            _, state = self.rows.packing.unpack(_transposed(_take(table, chosen)))
            later = update(plan, state, self._sampled(data, axes, propose(plan, state)))
            table = _put(table, chosen, self.rows.packed(later).T)
            return table, _put(urgency, chosen, _take(table, chosen, 1)[:, 0].astype(np.float32))

        table = jnp.broadcast_to(states, (batch_size, states.shape[1]))
        start = table, table[:, 0].astype(np.float32)
        return lax.while_loop(lambda carry: carry[1].max() > 0, one_round, start)[0]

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

        values = jnp.zeros((k, p, self.rows.plan.outputs, count), asked.dtype)
        blank = [jnp.zeros_like(asked), values]
        return Samples(asked, *lax.fori_loop(0, -(-p // lines), add_block, blank))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _across_members(gathering: _Gathering, one: PyTree) -> Float[Array, "1 width"]:
    return over_sets(gathering, one, jax.ShapeDtypeStruct(one[-1].shape[1:], one[-1].dtype))


@_across_members.defjvp
def _member_by_member(gathering: _Gathering, primals: tuple, tangents: tuple) -> tuple:
    with numpy_rules():
        return jax.jvp(gathering, primals, tangents)
