"""One-sided Jacobi SVD, with one set in each vector lane.

Rotations make the rows of M orthogonal, which leaves diag(σ)·Vᵀ. The right side is rotated as an
extra column and ends as Uᵀ·rhs, so U is never built.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from .. import thresholds
from . import householder
from .lanes import identity, matmul
from .spectrum import Decomposition, Spectrum

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# Ten sweeps are seldom exceeded; in a short format the sweeps may never converge.
_MAX_SWEEPS = 30


def svd(
    matrix: Float[Array, "p n lanes"],
    rhs: Float[Array, "p lanes"],
    fl: Arithmetic,
    negligible: float | None = None,
) -> Spectrum:
    """The SVD of a scaled matrix. Rows shorter than `negligible` are taken as zero."""
    if matrix.shape[0] > matrix.shape[1]:
        matrix, rhs = householder.triangularise(matrix, rhs, fl)
    p, n, lanes = matrix.shape
    if negligible is None:
        negligible = fl.format.eps / 4 * 2.0 ** thresholds.headroom(p, n, fl.format)
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    unsettled = jnp.zeros(lanes, bool)
    if p > 1:
        rows, unsettled = _orthogonalise(rows, n, fl, max(negligible**2, fl.format.tiny / 16))
    values = fl(jnp.sqrt(fl.dot(rows[:, :n], rows[:, :n], 1)))
    vectors = fl(rows[:, :n] / jnp.where(values > 0, values, 1)[:, None])
    return Spectrum(values, vectors, rows[:, n], ~unsettled)


def decompose(matrix: Float[Array, "p n lanes"], fl: Arithmetic) -> Decomposition:
    """The whole SVD of a scaled matrix. The identity is rotated along, and ends as a factor."""
    wide = matrix.shape[0] <= matrix.shape[1]
    short = matrix if wide else matrix.swapaxes(0, 1)
    k, n, lanes = short.shape
    rows = jnp.concatenate([short, identity(k, short)], axis=1)
    unsettled = jnp.zeros(lanes, bool)
    if k > 1:
        negligible = fl.format.eps / 4 * 2.0 ** thresholds.headroom(k, n, fl.format)
        floor = max(negligible**2, fl.format.tiny / 16)
        rows, unsettled = _orthogonalise(rows, n, fl, floor, to_the_end=True)
    values = fl(jnp.sqrt(fl.dot(rows[:, :n], rows[:, :n], 1)))
    long = fl(rows[:, :n] / jnp.where(values > 0, values, 1)[:, None]).swapaxes(0, 1)
    square, values = rows[:, n:].swapaxes(0, 1), jnp.where(unsettled, np.nan, values)
    return Decomposition(square, values, long) if wide else Decomposition(long, values, square)


def _orthogonalise(
    rows: Float[Array, "p columns lanes"],
    n: int,
    fl: Arithmetic,
    floor: float,
    to_the_end: bool = False,
) -> tuple[Float[Array, "p columns lanes"], Bool[Array, " lanes"]]:
    """Of the first n columns. `to_the_end` adds a sweep, which squares the cosines that remain."""
    p, _, lanes = rows.shape
    rows = jnp.pad(rows, ((0, p % 2), (0, 0), (0, 0)))

    def sweep(state: tuple) -> tuple:
        rows, active, oblique, done = state
        rows = lax.fori_loop(
            0, len(rows) - 1, lambda _, rows: _round(rows, n, active, fl, floor), rows
        )
        still = active & _oblique(rows[:, :n], fl, floor)
        return rows, still | (oblique & to_the_end), still, done + 1

    rows, _, oblique, _ = lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[3] < _MAX_SWEEPS),
        sweep,
        (rows, jnp.ones(lanes, bool), jnp.ones(lanes, bool), np.int32(0)),
    )
    return rows[:p], oblique


def _oblique(
    rows: Float[Array, "p n lanes"], fl: Arithmetic, floor: float
) -> Bool[Array, " lanes"]:
    """Whether two rows still have a cosine that `Spectrum.solution` cannot square away."""
    p, eps = len(rows), fl.format.eps
    squares = jnp.sum(rows * rows, 1)
    # Twice the floor, so that no row is judged here that `_round` might skip.
    weights = jnp.where(squares > 2 * floor, lax.rsqrt(squares), 0)
    cosines = jnp.abs(matmul(rows, rows.swapaxes(0, 1))) * weights[:, None] * weights[None]
    cosines = jnp.where(np.eye(p, dtype=bool)[..., None], 0, cosines)
    return jnp.max(cosines, (0, 1)) > max(math.sqrt(eps / p), 2 * eps)


def _round(
    rows: Float[Array, "p columns lanes"],
    n: int,
    active: Bool[Array, " lanes"],
    fl: Arithmetic,
    floor: float,
) -> Float[Array, "p columns lanes"]:
    """Make each row of the upper half orthogonal to its partner below, then change partners."""
    pairs = len(rows) // 2
    u, v = rows[:pairs, :n], rows[pairs:, :n]
    uu, vv, uv = fl.dot(u, u, 1), fl.dot(v, v, 1), fl.dot(u, v, 1)
    # A finished set is not rotated, so its result does not depend on its neighbours.
    turning = active[None] & (lax.min(uu, vv) > floor) & (lax.abs(uv) > floor * fl.format.eps**0.5)
    tangent = jnp.where(turning, _tangent(fl(vv - uu), 2 * uv, fl, floor), 0)[:, None]
    cosine = fl(1 / fl(jnp.sqrt(fl(1 + fl(tangent * tangent)))))

    def rotated(start: int, stop: int, lower: bool) -> Array:
        own, other = rows[start:stop], rows[pairs + start : pairs + stop]
        shear = tangent[start:stop]
        mixed = other + fl(shear * own) if lower else own - fl(shear * other)
        return fl(cosine[start:stop] * fl(mixed))

    # Round-robin: in one sweep every two rows meet, and all return to their places.
    order = [(0, 1, False), (0, 1, True)]
    if pairs > 1:
        order += [(1, pairs - 1, False), (1, pairs, True), (pairs - 1, pairs, False)]
    return jnp.concatenate([rotated(*part) for part in order])


def _tangent(gap: Array, twice_dot: Array, fl: Arithmetic, floor: float) -> Array:
    """The smaller root t of t² + 2·(gap / twice_dot)·t = 1."""
    if fl.format.exponent_bits < 8 or (floor * fl.format.eps**0.5) ** 2 < fl.format.tiny:
        size = lax.max(lax.abs(gap), lax.abs(twice_dot))  # or the squares could leave the range
        gap, twice_dot = fl(gap / size), fl(twice_dot / size)
    radius = fl(lax.sqrt(fl(fl(gap * gap) + fl(twice_dot * twice_dot))))
    return fl(twice_dot / fl(gap + jnp.copysign(radius, gap)))
