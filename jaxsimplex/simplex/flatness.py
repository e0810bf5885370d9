"""Given points that lie in a plane but for their rounding, which must not pass for a direction."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.precision import widen
from ..core.status import Status
from ..linalg.system import LeastSquares, Regression, Solution, System
from .linear_system import Sets

if TYPE_CHECKING:
    from jaxtyping import Float


def rounding_of(
    sets: Sets, points: Float[Array, "#sets k n"], dtype: np.dtype
) -> Float[Array, "#sets k n"]:
    """The spacing of the numbers at some of the sampled points."""
    assert sets._sampled is not None
    # Offsets that were taken before the points were narrowed are finer than those points.
    offsets = widen(sets._sampled[:, 1:]) - widen(sets.x)[:, None]
    narrowed = (jnp.abs(offsets - sets.directions) > 0).any((1, 2), keepdims=True)
    own = jnp.where(narrowed, dtype.type(np.finfo(float).eps), sets.format.eps)
    sizes = jnp.abs(widen(points, dtype))
    return jnp.where(sizes < np.inf, sizes, 0) * own


def checked(sets: Sets, system: System, found: Solution, kernel: LeastSquares) -> Solution:
    """The solutions, with the minimum-norm one within the plane wherever the points are flat."""
    p, dtype, size = system.matrix.shape[1], system.rhs.dtype, len(found.status)
    x, condition = widen(sets.x, dtype), found.condition.reshape(size, -1)
    printing = jnp.zeros((1, 1), dtype) if sets._printing is None else widen(sets._printing, dtype)
    rounding = jnp.where(jnp.isfinite(x), jnp.abs(x), 0) * sets.format.eps + printing
    largest = jnp.where(jnp.isfinite(system.matrix), jnp.abs(system.matrix), 0).max((1, 2))
    unreliable = ~(condition * (rounding.sum(1, keepdims=True) * p**0.5) < largest[:, None])

    def examined() -> Solution:
        own = system.matrix[:, None], rounding_of(sets, sets.x[:, None], dtype) + printing[:, None]
        # Each field may have lost other rows, so each is a set of its own here.
        matrix, radius, rhs = (
            jnp.broadcast_to(a, condition.shape + a.shape[2:]).reshape(-1, *a.shape[2:])
            for a in (*own, system.rhs.reshape(len(system.rhs), -1, 1, p))
        )
        within = kernel.regress(Regression(matrix, jnp.ones((1, p), dtype), rhs, radius))
        short = within.rank < jnp.minimum(within.rows, matrix.shape[2])
        flat = (short & unreliable.ravel()).reshape(found.status.shape)
        return Solution(
            jnp.where(
                flat[..., None], within.solution.reshape(found.solution.shape), found.solution
            ),
            jnp.where(flat, np.inf, found.condition),
            jnp.where(flat & (found.status == 0), np.int32(Status.RANK_DEFICIENT), found.status),
            None if found.bound is None else jnp.where(flat, np.inf, found.bound),
        )

    return kernel.if_needed(unreliable.any(), examined, found)
