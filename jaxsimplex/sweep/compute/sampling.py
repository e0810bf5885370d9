"""Random sample sets. Each depends on the seed and its own number alone."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.backend import written_out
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


def _sum_along_rows(terms: Float[Array, "k n sets"]) -> Float[Array, "k 1 sets"]:
    if terms.shape[1] > _MOST_WITHOUT_PRODUCTS:
        return terms.sum(1, keepdims=True)
    return functools.reduce(jnp.add, jnp.split(terms, terms.shape[1], 1))


def _dot(
    one: Float[Array, "#k n sets"], other: Float[Array, "#k n sets"]
) -> Float[Array, "k 1 sets"]:
    return _sum_along_rows(one * other)


def _length(rows: Float[Array, "k n sets"]) -> Float[Array, "k 1 sets"]:
    return jnp.sqrt(_dot(rows, rows))


def _with_spectrum(
    rows: Float[Array, "p n sets"], small: Float[Array, "k k sets"], condition: Array
) -> Float[Array, "p n sets"]:
    tall, k = len(rows) >= rows.shape[1], len(small)
    long = orthonormal(rows.swapaxes(0, 1) if tall else rows, passes=1)
    spectrum = condition ** -np.linspace(0, 1, k)[None, :, None]
    short = orthonormal(small.swapaxes(0, 1), passes=1) * spectrum
    if k <= _MOST_WITHOUT_PRODUCTS:
        rows = functools.reduce(jnp.add, (short[:, j, None] * long[None, j] for j in range(k)))
    else:
        rows = jnp.einsum("ijs,jms->ims", short, long)
    return rows.swapaxes(0, 1) if tall else rows


def draw(
    seed: Int[Array, ""],
    indices: Int[Array, " sets"],
    p: int,
    n: int,
    condition: Array | None,
    wanted: Wanted,
) -> Draw:
    """Gaussian directions, or ones whose singular values fall evenly from 1 to 1 / condition.

    The sets lie along the last axis until the end, so that XLA fills its vectors with them.
    """
    k, sets = min(p, n), len(indices)
    starts, keys = np.cumsum([0, n, 2 * p + 1, p * n, p * n]), streams.keys(seed, indices)

    def normal(part: int, *shape: int) -> Array:
        return streams.normal(streams.uniform(keys, starts[part], shape))

    rows = normal(2, p, n)
    if condition is not None:
        rows = _with_spectrum(rows, normal(4, k, k), condition)
    rows /= _length(rows).max(0, keepdims=True)
    sideways, noise = jnp.zeros_like(rows), jnp.zeros((2 * p + 1, sets))
    if wanted.sideways and n > 1:
        sideways, unit = normal(3, p, n), rows / _length(rows)
        sideways -= _dot(sideways, unit) * unit
        sideways *= _length(rows) / _length(sideways)
    if wanted.noise:
        noise = streams.uniform(keys, starts[1], (2 * p + 1,))
    parts = written_out([streams.uniform(keys, starts[0], (n,)), rows, sideways, noise])
    return Draw._make(jnp.moveaxis(part, -1, 0) for part in parts)


def orthonormal(rows: Float[Array, "k m sets"], passes: int = 2) -> Float[Array, "k m sets"]:
    """By Gram-Schmidt, since two batched LAPACK calls at once can deadlock JAX 0.10.

    One pass leaves the rows' condition number times eps, which is little for Gaussian rows.
    """
    k = len(rows)

    def project_out(turn: Array, rows: Array) -> Array:
        row, later = rows[turn % k][None], jnp.arange(k)[:, None, None] - turn % k
        overlaps = _dot(rows, row)
        inverse = 1 / overlaps[turn % k][None]
        shares = jnp.where(later > 0, overlaps * inverse, 0)
        return jnp.where(later == 0, row * jnp.sqrt(inverse), rows - row * shares)

    def one_set(rows: Array) -> Array:
        def add(j: Array, basis: Array) -> Array:
            row = rows[j]
            for _ in range(2):
                row -= basis @ row @ basis
            return basis.at[j].set(row / jnp.linalg.norm(row))

        return jax.lax.fori_loop(0, k, add, jnp.zeros_like(rows))

    if rows.shape[1] <= _MOST_WITHOUT_PRODUCTS:
        return jax.lax.fori_loop(0, passes * k, project_out, rows, unroll=2)
    return jnp.moveaxis(jax.vmap(one_set)(jnp.moveaxis(rows, -1, 0)), 0, -1)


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
