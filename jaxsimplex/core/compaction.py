"""Work that few rows of a batch need, at a cost that follows their number.

Compiled code has fixed shapes, so it takes a fixed number of rows at a time, and pads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import repeat

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, PyTree

    # Results for some places. A place that is not live is padding, and its result is dropped.
    Work = Callable[[Int[Array, " c"], Bool[Array, " c"]], PyTree]


def redo(needed: Bool[Array, " k"], work: Work, results: PyTree, chunk: int) -> PyTree:
    """The results, with those at the needed places replaced by `work`'s, along their last axis."""
    count = len(needed)

    def step(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        marks, places = lax.top_k(state[1].astype(np.float32), min(chunk, count))
        redone = work(places, marks > 0)
        live = jnp.where(marks > 0, places, count)
        return jax.tree.map(
            lambda old, new: old.at[..., live].set(new, mode="drop", wrap_negative_indices=False),
            state,
            (redone, False),
        )

    return repeat(lambda state: jnp.any(state[1]), step, (results, needed))[0]
