"""Sums, norms and products along the leading axes of arrays whose last axis is the batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core import compaction

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, PyTree

    from ...core.typing import AnyArray

# Up to this side a product is summed entry by entry, which fuses; a library's call does not.
_MOST_FUSED_SIDE = 16


def to_lanes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def from_lanes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def lengths(x: Float[Array, "..."], axis: int | tuple[int, ...] = 0) -> Float[Array, "..."]:
    """The 2-norm of entries that are scaled into range."""
    return jnp.sqrt(jnp.sum(x * x, axis))


def frobenius(x: Float[Array, "i j lanes"]) -> Float[Array, " lanes"]:
    """Row by row, so that the rounding grows with i + j and not with i·j."""
    return lengths(lax.optimization_barrier(lengths(x, 1)))


def matmul(
    a: Float[Array, "i j #lanes"], b: Float[Array, "j k #lanes"]
) -> Float[Array, "i k #lanes"]:
    if max(a.shape[0], *b.shape[:2]) <= _MOST_FUSED_SIDE:
        return jnp.sum(a[:, :, None] * b[None], 1)
    return jnp.einsum("ijl,jkl->ikl", a, b, precision=lax.Precision.HIGHEST)


def identity(size: int, like: Float[Array, "... lanes"]) -> Float[Array, "size size lanes"]:
    return jnp.broadcast_to(
        jnp.eye(size, dtype=like.dtype)[..., None], (size, size, like.shape[-1])
    )


def redo(
    function: Callable[[PyTree], PyTree],
    tree: PyTree,
    results: PyTree,
    chosen: Bool[Array, " lanes"],
    chunk: int,
) -> PyTree:
    """Replace the chosen sets' results by the function's, at a cost that follows their number."""

    def work(places: AnyArray, _: AnyArray) -> PyTree:
        return function(jax.tree.map(lambda x: jnp.take(x, places, -1, mode="clip"), tree))

    return compaction.redo(chosen, work, results, chunk)
