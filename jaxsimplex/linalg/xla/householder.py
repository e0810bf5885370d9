"""Householder QR and triangular inversion, with one set in each vector lane.

Both loop over full-size masked arrays. That costs some arithmetic, and keeps compile time flat.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from .lanes import identity

if TYPE_CHECKING:
    from jaxtyping import Float


def _at(x: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def triangularise(
    matrix: Float[Array, "m k lanes"], rhs: Float[Array, "m lanes"], fl: Arithmetic
) -> tuple[Float[Array, "k k lanes"], Float[Array, "k lanes"]]:
    """R and the first k entries of Qᵀ·rhs, for m ≥ k."""
    m, k, _ = matrix.shape
    row = jnp.arange(m, dtype=np.int32)[:, None]

    def reflect(j: Array, work: Array) -> Array:
        column = jnp.where(row >= j, _at(work, j, 1), 0)
        pivot = _at(column, j, 0)
        length = jnp.copysign(fl(jnp.sqrt(fl.dot(column, column))), pivot)
        head = jnp.where(length != 0, fl(pivot + length), 1)
        weight = jnp.where(length != 0, fl(head / length), 0)
        normal = jnp.where(row == j, 1, fl(column / head[None]))
        overlap = fl(weight[None] * fl.apply_transposed(work, normal))
        return fl(work - fl(normal[:, None] * overlap[None]))

    work = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    work = lax.fori_loop(np.int32(0), np.int32(min(k, m - 1)), reflect, work)
    return jnp.where(np.tri(k, dtype=bool).T[..., None], work[:k, :k], 0), work[:k, k]


def invert(triangle: Float[Array, "k k lanes"], fl: Arithmetic) -> Float[Array, "k k lanes"]:
    """The inverse of an upper triangle, by column operations that turn it into the identity."""
    k = triangle.shape[0]
    column = jnp.arange(k, dtype=np.int32)[None, :, None]

    def eliminate(j: Array, inverse: Array) -> Array:
        row = _at(triangle, j, 0)
        finished = fl(_at(inverse, j, 1) / _at(row, j, 0)[None])[:, None]
        return jnp.where(column == j, finished, fl(inverse - fl(finished * row[None])))

    return lax.fori_loop(np.int32(0), np.int32(k), eliminate, identity(k, triangle))
