"""Random sample sets. Each depends on the seed and its own number alone."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.precision import Format, narrow
from ...simplex.stencils import Stencil

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Draw(NamedTuple):
    """What all cells of one shape share, so that they differ by their settings and not by luck."""

    offsets: Float[Array, "sets n"]
    # The longest has length 1.
    directions: Float[Array, "sets p n"]
    # Each as long as its direction, and at right angles to it.
    sideways: Float[Array, "sets p n"]
    noise: Float[Array, "sets 2p+1"]


def _length(rows: Float[Array, "... n"]) -> Float[Array, "... 1"]:
    return jnp.linalg.norm(rows, axis=-1, keepdims=True)


def draw(
    seed: Int[Array, ""], indices: Int[Array, " sets"], p: int, n: int, condition: Array | None
) -> Draw:
    """Gaussian directions, or ones whose singular values fall evenly from 1 to 1 / condition."""
    k = min(p, n)
    edges = np.cumsum([n, 2 * p + 1, p * n, p * n])

    def one(index: Array) -> Draw:
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
        normal = jax.random.normal(key, (edges[-1] + k * k,), np.float64)
        offsets, noise, rows, sideways, small = jnp.split(normal, edges)
        rows, sideways = rows.reshape(p, n), sideways.reshape(p, n)
        if condition is not None:
            tall = orthonormal(rows if p >= n else rows.T) * condition ** -np.linspace(0, 1, k)
            tall = tall @ orthonormal(small.reshape(k, k))
            rows = tall if p >= n else tall.T
        rows /= jnp.max(_length(rows))
        unit = rows / _length(rows)
        sideways -= jnp.sum(sideways * unit, axis=-1, keepdims=True) * unit
        sideways = sideways * (_length(rows) / _length(sideways)) if n > 1 else 0 * rows
        offsets, noise = (jax.lax.erf(z / 2**0.5) for z in (offsets, noise))  # uniform in (-1, 1)
        return Draw(offsets, rows, sideways, noise)

    return jax.vmap(one)(indices)


def orthonormal(columns: Float[Array, "m k"]) -> Float[Array, "m k"]:
    """By Gram-Schmidt, twice over. Two batched LAPACK calls at once can deadlock JAX 0.10."""

    def add(j: Array, basis: Array) -> Array:
        column = columns[:, j]
        for _ in range(2):
            column -= jnp.sum(basis * jnp.sum(basis * column[:, None], axis=0), axis=1)
        return jnp.where(
            jnp.arange(basis.shape[1]) == j, (column / _length(column))[:, None], basis
        )

    return jax.lax.fori_loop(0, columns.shape[1], add, jnp.zeros_like(columns))


class Placement(NamedTuple):
    centre: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    diameter: float
    stretch: float
    angle: float


def stencil(fmt: Format, drawn: Draw, where: Placement) -> Stencil:
    """The GACSG's, which holds all that `for_method` needs for the others."""
    # Rounded first, so that the true gradient is taken where the estimate is.
    x = narrow(where.centre + where.spread * drawn.offsets, fmt)
    turned = jnp.cos(where.angle) * drawn.directions + jnp.sin(where.angle) * drawn.sideways
    steps = where.diameter * drawn.directions, where.stretch * where.diameter * turned
    return Stencil("gacsg", fmt, x, *(narrow(rows, fmt) for rows in steps))


def for_method(adapted: Stencil, method: str) -> Stencil:
    return (
        adapted
        if method == "gacsg"
        else dataclasses.replace(adapted, method=method, reflections=None)
    )
