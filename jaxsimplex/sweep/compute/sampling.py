"""Random sample sets. Each depends on the seed and its own number alone."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.norms import row_sums
from ...core.precision import Format, narrow
from ...simplex.stencils import Stencil
from . import streams

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# On rows up to this long, XLA's matrix products take longer to start than to run.
_MOST_WITHOUT_PRODUCTS = 16


class Draw(NamedTuple):
    """What all cells of one shape share, so that they differ by their settings and not by luck."""

    offsets: Float[Array, "sets n"]
    # The longest has length 1.
    directions: Float[Array, "sets p n"]
    # Each as long as its direction, and at right angles to it.
    sideways: Float[Array, "sets p n"]
    noise: Float[Array, "sets points"]


class Wanted(NamedTuple):
    """The parts of a `Draw` that a sweep has a use for. The others are zero."""

    sideways: bool = True
    noise: bool = True


def _dot(one: Float[Array, "#k n"], other: Float[Array, "#k n"]) -> Float[Array, "k 1"]:
    return row_sums(one * other)[:, None]


def _length(rows: Float[Array, "k n"]) -> Float[Array, "k 1"]:
    return jnp.sqrt(_dot(rows, rows))


def draw(
    seed: Int[Array, ""],
    indices: Int[Array, " sets"],
    p: int,
    n: int,
    condition: Array | None,
    wanted: Wanted,
) -> Draw:
    """Gaussian directions, or ones whose singular values fall evenly from 1 to 1 / condition."""
    k = min(p, n)
    sizes = n, 2 * p + 1, p * n, p * n, k * k
    used = np.array([True, wanted.noise, True, wanted.sideways, condition is not None])

    def one(index: Array) -> Draw:
        numbers = streams.uniform(seed, index, np.flatnonzero(used.repeat(sizes)))
        offsets, noise, rest = jnp.split(numbers, np.cumsum(used * sizes)[:2])
        rows, sideways, small = jnp.split(streams.normal(rest), np.cumsum((used * sizes)[2:4]))
        rows = rows.reshape(p, n)
        if condition is not None:
            long = orthonormal(rows.T if p >= n else rows)
            short = orthonormal(small.reshape(k, k).T) * condition ** -np.linspace([0], [1], k).T
            few = k <= _MOST_WITHOUT_PRODUCTS
            rows = row_sums(short[:, None] * long.T[None]) if few else short @ long
            rows = rows.T if p >= n else rows
        rows /= jnp.max(_length(rows))
        if wanted.sideways and n > 1:
            sideways, unit = sideways.reshape(p, n), rows / _length(rows)
            sideways -= _dot(sideways, unit) * unit
            sideways *= _length(rows) / _length(sideways)
        else:
            sideways = jnp.zeros_like(rows)
        return Draw(offsets, rows, sideways, noise if wanted.noise else jnp.zeros(2 * p + 1))

    return jax.vmap(one)(indices)


def orthonormal(rows: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """By Gram-Schmidt, twice over. Two batched LAPACK calls at once can deadlock JAX 0.10."""
    k = len(rows)

    def project_out(turn: Array, rows: Array) -> Array:
        row, later = rows[turn % k][None], jnp.arange(k)[:, None] - turn % k
        overlaps = _dot(rows, row)
        own = overlaps[turn % k][None]
        rest = rows - row * jnp.where(later > 0, overlaps / own, 0)
        return jnp.where(later == 0, row * jax.lax.rsqrt(own), rest)

    def add(j: Array, basis: Array) -> Array:
        row = rows[j]
        for _ in range(2):
            row -= basis @ row @ basis
        return basis.at[j].set(row / jnp.linalg.norm(row))

    if rows.shape[1] <= _MOST_WITHOUT_PRODUCTS:
        return jax.lax.fori_loop(0, 2 * k, project_out, rows)
    return jax.lax.fori_loop(0, k, add, jnp.zeros_like(rows))


class Placement(NamedTuple):
    centre: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    # For each variable. These lengths are in the variables' own `units`.
    diameter: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]
    stretch: float
    # The angle's cosine and sine.
    turn: tuple[float, float]


def stencil(fmt: Format, drawn: Draw, where: Placement) -> Stencil:
    """The GACSG's, which holds all that `for_method` needs for the others."""
    # Rounded first, so that the true gradient is taken where the estimate is.
    x = narrow(where.centre + where.spread * drawn.offsets, fmt)
    turned = where.turn[0] * drawn.directions + where.turn[1] * drawn.sideways
    steps = where.diameter * drawn.directions, where.stretch * where.diameter * turned
    return Stencil("gacsg", fmt, x, *(narrow(rows, fmt) for rows in steps))


def for_method(adapted: Stencil, method: str) -> Stencil:
    return (
        adapted
        if method == "gacsg"
        else dataclasses.replace(adapted, method=method, reflections=None)
    )
