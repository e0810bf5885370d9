"""Running a kernel over a flat batch of sets: in chunks, on chosen sets, and under `vmap`.

A leaf whose leading axis has length 1 is shared by all sets and is never copied.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.xla.lanes import once

if TYPE_CHECKING:
    from jaxtyping import Bool, PyTree


def to_lanes(tree: PyTree) -> PyTree:
    """Move the batch axis last."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def in_lanes(kernel: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A function of batch-first sets, from a kernel that takes and returns lanes."""

    def run(tree: PyTree) -> PyTree:
        results = kernel(jax.tree.map(once, to_lanes(tree)))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

    return run


def one_by_one(kernel: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`in_lanes` with one lane at a time, so that each matrix stays contiguous, as LAPACK wants."""

    def run(tree: PyTree) -> PyTree:
        size = set_count(tree)
        whole = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:]))[..., None], tree)
        return jax.tree.map(lambda x: x[..., 0], jax.vmap(kernel)(whole))

    return run


def map_by_platform(
    kernel: Callable[[bool], Callable[[Any], Any]], tree: PyTree, chunk: int
) -> PyTree:
    """Apply `kernel(cpu)` to a CPU's chunk of sets at a time, and elsewhere to all at once."""
    if set_count(tree) < 2 * chunk:  # not worth tracing twice
        return kernel(True)(tree)
    return lax.platform_dependent(
        cpu=lambda: map_chunks(kernel(True), tree, chunk), default=lambda: kernel(False)(tree)
    )


def set_count(tree: PyTree) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


def map_chunks(kernel: Callable[[Any], Any], tree: PyTree, chunk: int) -> PyTree:
    """Apply a function of sets to `chunk` of them at a time, if there are at least so many."""
    size = set_count(tree)
    kernel = jax.jit(kernel)  # traced once, for the shapes and for the loop

    def cut(start: Any) -> PyTree:
        return jax.tree.map(
            lambda x: x if len(x) == 1 else lax.dynamic_slice_in_dim(x, start, chunk), tree
        )

    def step(index: Array, results: PyTree) -> PyTree:
        # The last chunk overlaps its neighbour, which saves padding a copy of the inputs.
        start = jnp.minimum(index * chunk, size - chunk)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            kernel(cut(start)),
        )

    shapes = kernel.eval_shape(cut(0))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-size // chunk), step, empty)


def redo(
    kernel: Callable[[Any], Any],
    tree: PyTree,
    results: PyTree,
    chosen: Bool[Array, " lanes"],
    chunk: int,
    axis: int,
) -> PyTree:
    """Replace the chosen sets' results by the kernel's, at a cost that follows their number.

    The sets lie along `axis`, which is 0 or -1.
    """
    lanes = len(chosen)

    def step(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        results, pending = state
        marks, places = lax.top_k(pending.astype(np.float32), min(chunk, lanes))
        redone = kernel(jax.tree.map(lambda x: jnp.take(x, places, axis, mode="clip"), tree))
        places = jnp.where(marks > 0, places, lanes)
        where = (places, ...) if axis == 0 else (..., places)
        return jax.tree.map(
            lambda old, new: old.at[where].set(new, mode="drop", wrap_negative_indices=False),
            (results, pending),
            (redone, False),
        )

    return lax.while_loop(lambda state: jnp.any(state[1]), step, (results, chosen))[0]


def flatten_batch(x: Array, set_rank: int, batch: tuple[int, ...]) -> Array:
    """Merge the axes before the last `set_rank` into one, of length 1 if the leaf is shared."""
    own, per_set = x.shape[: x.ndim - set_rank], x.shape[x.ndim - set_rank :]
    if math.prod(own) == 1:
        return x.reshape(1, *per_set)
    return jnp.broadcast_to(x, batch + per_set).reshape(math.prod(batch), *per_set)


def absorbing_vmap(over_sets: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let `vmap` lengthen the flat batch, so that it reaches the same kernels as leading axes."""
    wrapped = jax.custom_batching.custom_vmap(over_sets)

    @wrapped.def_vmap
    def rule(outer: int, mapped: list[PyTree], tree: PyTree) -> tuple[PyTree, PyTree]:
        tree = jax.tree.map(lambda x, is_mapped: x if is_mapped else x[None], tree, mapped[0])
        inner = max(x.shape[1] for x in jax.tree.leaves(tree))
        if outer == 0:
            one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)
            shapes = jax.eval_shape(over_sets, one)
            results = jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)
        else:
            flat = jax.tree.map(lambda x: flatten_batch(x, x.ndim - 2, (outer, inner)), tree)
            results = jax.tree.map(
                lambda x: jnp.broadcast_to(x, (outer * inner, *x.shape[1:])).reshape(
                    outer, inner, *x.shape[1:]
                ),
                wrapped(flat),
            )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
