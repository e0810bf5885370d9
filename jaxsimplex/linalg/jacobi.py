"""One-sided Jacobi SVD, with one set in each vector lane.

Rotations make the rows of M orthogonal, which leaves diag(σ)·Vᵀ. The right side rides along as
an extra column and ends as Uᵀ·rhs, so U is never built.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import householder
from .lanes import Arithmetic, some
from .spectrum import Spectrum

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    Half = Float[Array, "pairs n+1 lanes"]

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
        negligible = fl.format.eps / 4 * 2.0 ** fl.headroom(p * n)
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    unsettled = jnp.zeros(lanes, bool)
    if p > 1:
        rows, unsettled = _orthogonalise(rows, fl, max(negligible**2, fl.format.tiny / 16))
    values = fl(jnp.sqrt(fl.dot(rows[:, :n], rows[:, :n], 1)))
    vectors = fl(rows[:, :n] / jnp.where(values > 0, values, 1)[:, None])
    return Spectrum(values, vectors, rows[:, n], ~unsettled)


def _orthogonalise(
    rows: Float[Array, "p n+1 lanes"], fl: Arithmetic, floor: float
) -> tuple[Float[Array, "p n+1 lanes"], Bool[Array, " lanes"]]:
    p, _, lanes = rows.shape
    pairs = (p + 1) // 2
    rows = jnp.pad(rows, ((0, p % 2), (0, 0), (0, 0)))

    def sweep(state: tuple) -> tuple:
        upper, lower, active, done = state

        def one_round(_: int, state: tuple) -> tuple:
            upper, lower, oblique = state
            upper, lower, still = _rotate(upper, lower, active, fl, floor)
            return *_next_partners(upper, lower), oblique | still

        start = (upper, lower, jnp.zeros((pairs, lanes), bool))
        upper, lower, oblique = lax.fori_loop(0, 2 * pairs - 1, one_round, start)
        return upper, lower, active & some(oblique), done + 1

    upper, lower, active, _ = lax.while_loop(
        lambda state: jnp.any(state[2]) & (state[3] < _MAX_SWEEPS),
        sweep,
        (rows[:pairs], rows[pairs:], jnp.ones(lanes, bool), np.int32(0)),
    )
    return jnp.concatenate([upper, lower])[:p], active


def _rotate(
    upper: Half, lower: Half, active: Bool[Array, " lanes"], fl: Arithmetic, floor: float
) -> tuple[Half, Half, Bool[Array, "pairs lanes"]]:
    """Make each upper row orthogonal to its lower partner, and say which were far from it."""
    u, v = upper[:, :-1], lower[:, :-1]
    uu, vv, uv = fl.dot(u, u, 1), fl.dot(v, v, 1), fl.dot(u, v, 1)
    # A finished set stands still, so its result does not depend on its neighbours.
    turning = active[None] & (jnp.minimum(uu, vv) > floor) & (uv != 0)
    tangent = jnp.where(turning, _tangent(fl(vv - uu), 2 * uv, fl), 0)
    cosine = fl(1 / fl(jnp.sqrt(fl(1 + fl(tangent * tangent)))))
    # Cosines below √eps may stay: `Spectrum.solution` squares them.
    oblique = turning & (uv * uv > fl.format.eps / 2 * uu * vv)
    tangent, cosine = tangent[:, None], cosine[:, None]
    return (
        fl(cosine * fl(upper - fl(tangent * lower))),
        fl(cosine * fl(lower + fl(tangent * upper))),
        oblique,
    )


def _tangent(gap: Array, twice_dot: Array, fl: Arithmetic) -> Array:
    """The smaller root t of t² + 2·(gap / twice_dot)·t = 1."""
    size = jnp.maximum(jnp.abs(gap), jnp.abs(twice_dot))
    gap, twice_dot = fl(gap / size), fl(twice_dot / size)
    radius = fl(jnp.sqrt(fl(fl(gap * gap) + fl(twice_dot * twice_dot))))
    return fl(twice_dot / fl(gap + jnp.copysign(radius, gap)))


def _next_partners(upper: Half, lower: Half) -> tuple[Half, Half]:
    """A round-robin move: in one sweep every two rows meet, and all return to their places."""
    if upper.shape[0] == 1:
        return upper, lower
    return (
        jnp.concatenate([upper[:1], lower[:1], upper[1:-1]]),
        jnp.concatenate([lower[1:], upper[-1:]]),
    )
