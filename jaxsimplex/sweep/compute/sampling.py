"""Random sample sets. Each depends on the seed and its own number alone."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.backend import written_out
from ...core.norms import row_maxima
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
    sideways: Float[Array, "sets p n"] | None
    noise: Float[Array, "sets points"] | None


class Wanted(NamedTuple):
    """The parts of a `Draw` that a sweep has a use for. The others are None."""

    sideways: bool = True
    noise: bool = True


def _sum_along_rows(terms: Float[Array, "k n sets"]) -> Float[Array, "k 1 sets"]:
    if terms.shape[1] > _MOST_WITHOUT_PRODUCTS:
        return terms.sum(1, keepdims=True)
    return functools.reduce(jnp.add, (terms[:, j, None] for j in range(terms.shape[1])))


def _dot(
    one: Float[Array, "#k n sets"], other: Float[Array, "#k n sets"]
) -> Float[Array, "k 1 sets"]:
    return _sum_along_rows(one * other)


def _length(rows: Float[Array, "k n sets"]) -> Float[Array, "k 1 sets"]:
    return jnp.sqrt(_dot(rows, rows))


def _with_spectrum(
    long: Float[Array, "k m sets"], small: Float[Array, "k k sets"], condition: Array
) -> Float[Array, "k m sets"]:
    k = len(small)
    spectrum = condition ** -np.linspace(0, 1, k)[None, :, None]
    long, short = orthonormal(long, passes=1), orthonormal(small, passes=1) * spectrum
    if k <= _MOST_WITHOUT_PRODUCTS:
        return functools.reduce(jnp.add, (short[:, j, None] * long[None, j] for j in range(k)))
    return jnp.einsum("ijs,jms->ims", short, long)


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
    starts, keys = np.cumsum([0, n, 2 * p + 1, p * n, p * n]), streams.keys(seed, indices)

    def places(part: int, *shape: int) -> Int[np.ndarray, "..."]:
        return starts[part] + np.arange(math.prod(shape)).reshape(shape)

    def normal(where: Int[np.ndarray, "..."]) -> Array:
        return streams.normal(streams.uniform(keys, where))

    if condition is None:
        rows = normal(places(2, p, n))
    elif p >= n:
        rows = _with_spectrum(normal(places(2, p, n).T), normal(places(4, n, n).T), condition)
        rows = written_out(rows).swapaxes(0, 1)
    else:
        rows = _with_spectrum(normal(places(2, p, n)), normal(places(4, p, p).T), condition)
    rows /= written_out(jnp.sqrt(row_maxima(_dot(rows, rows).swapaxes(0, 2)).T))[None]
    sideways = noise = None
    if wanted.sideways:
        sideways, unit = normal(places(3, p, n)), rows / _length(rows)
        sideways -= _dot(sideways, unit) * unit
        sideways *= _length(rows) / _length(sideways) if n > 1 else 0
        sideways = written_out(sideways)
    if wanted.noise:
        noise = written_out(streams.uniform(keys, places(1, 2 * p + 1)))
    offsets = written_out(streams.uniform(keys, places(0, n)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), Draw(offsets, rows, sideways, noise))


def orthonormal(rows: Float[Array, "k m sets"], passes: int = 2) -> Float[Array, "k m sets"]:
    """By Gram-Schmidt, since two batched LAPACK calls at once can deadlock JAX 0.10.

    One pass leaves the rows' condition number times eps, which is little for Gaussian rows.
    """
    k = len(rows)

    def project_out(turn: Array, rows: Array) -> Array:
        row, later = rows[turn % k][None], jnp.arange(k)[:, None, None] > turn % k
        shares = written_out(jnp.where(later, _dot(rows, row) / _dot(row, row), 0))
        return rows - row * shares

    def one_set(rows: Array) -> Array:
        def add(j: Array, basis: Array) -> Array:
            row = rows[j]
            for _ in range(2):
                row -= basis @ row @ basis
            return basis.at[j].set(row / jnp.linalg.norm(row))

        return jax.lax.fori_loop(0, k, add, jnp.zeros_like(rows))

    if rows.shape[1] <= _MOST_WITHOUT_PRODUCTS:
        rows = jax.lax.fori_loop(0, passes * k - 1, project_out, rows, unroll=2)
        return rows * written_out(jnp.sqrt(1 / _dot(rows, rows)))
    return jnp.moveaxis(jax.vmap(one_set)(jnp.moveaxis(rows, -1, 0)), 0, -1)


class Region(NamedTuple):
    centre: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    # For each variable. These lengths are in the variables' own `units`.
    diameter: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]
    stretch: float
    # The angle's cosine and sine.
    turn: tuple[float, float]


def stencil(fmt: Format, drawn: Draw, where: Region) -> Stencil:
    """The GACSG's, which holds all that `for_method` needs for the others."""
    # Rounded first, so that the true gradient is taken where the estimate is.
    x = narrow(where.centre + where.spread * drawn.offsets, fmt)
    turned = where.turn[0] * drawn.directions
    if drawn.sideways is not None:
        turned += where.turn[1] * drawn.sideways
    steps = where.diameter * drawn.directions, where.stretch * where.diameter * turned
    return Stencil("gacsg", fmt, x, *(narrow(rows, fmt) for rows in steps))


def for_method(adapted: Stencil, method: str) -> Stencil:
    return (
        adapted
        if method == "gacsg"
        else dataclasses.replace(adapted, method=method, reflections=None)
    )
