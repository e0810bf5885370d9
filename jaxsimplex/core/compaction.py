"""Work that few rows of a batch need, at a cost that follows their number.

Compiled code has fixed shapes, so it takes a fixed number of rows at a time, and pads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import namespace, repeat

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, PyTree

    from .typing import AnyArray

    # Results for some places. A place that is not live is padding, and its result is dropped.
    Work = Callable[[Int[AnyArray, " c"], Bool[AnyArray, " c"]], PyTree]


def redo(needed: Bool[Array, " k"], work: Work, results: PyTree, chunk: int) -> PyTree:
    """The results, with those at the needed places along the last axis replaced by `work`'s."""
    count = len(needed)

    def step(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        marks, places = lax.top_k(state[1].astype(np.float32), min(chunk, count))
        redone = work(places, marks > 0)
        at = ..., jnp.where(marks > 0, places, count)
        return jax.tree.map(
            lambda old, new: old.at[at].set(new, mode="drop", wrap_negative_indices=False),
            state,
            (redone, False),
        )

    return repeat(lambda state: jnp.any(state[1]), step, (results, needed))[0]


class Rows(NamedTuple):
    """Some places along the first axis. Those that are not live are padding."""

    places: Int[AnyArray, " c"]
    live: Bool[AnyArray, " c"]

    @classmethod
    def where(cls, needed: Bool[AnyArray, " k"], most: int) -> Rows:
        if namespace(needed) is np:
            exact = np.flatnonzero(needed)[:most]
            return cls(exact, needed[exact])
        if most >= len(needed):
            return cls(jnp.arange(len(needed), dtype=np.int32), needed)
        marks, places = lax.top_k(needed.astype(np.float32), most)
        return cls(places, marks > 0)

    def take(self, tree: PyTree) -> PyTree:
        """An array of one row is shared by all places."""
        count = len(self.places)

        def taken(x: AnyArray) -> AnyArray:
            return x if len(x) == count else x.repeat(count, 0) if len(x) == 1 else x[self.places]

        return jax.tree.map(taken, tree)

    def put(self, tree: PyTree, rows: PyTree) -> PyTree:
        """The tree with its live rows replaced. NumPy's arrays are changed in place."""

        def replaced(old: AnyArray, new: AnyArray) -> AnyArray:
            if namespace(self.live) is np:
                old[self.places] = new  # type: ignore[index]
                return old
            old, new = jnp.asarray(old), jnp.asarray(new, old.dtype)
            if len(old) == len(self.places):
                return jnp.where(self.live.reshape(-1, *[1] * (old.ndim - 1)), new, old)
            return old.at[jnp.where(self.live, self.places, len(old))].set(new, mode="drop")

        return jax.tree.map(replaced, tree, rows)
