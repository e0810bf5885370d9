"""The platform's own SVD and QR (LAPACK, or cuSOLVER on CUDA), for larger sets."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from .lanes import from_lanes, to_lanes
from .spectrum import Decomposition, Spectrum

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

# CUDA's SVD is batched only up to this side, and takes larger matrices one by one.
_BATCHED_SVD_SIDE = 32
_HIGHEST = lax.Precision.HIGHEST


def _each(routine: Callable[[Array], PyTree], stack: Float[Array, "lanes i j"]) -> PyTree:
    """On a CPU one matrix at a time: a batched call waits for XLA's threads from one of them, and
    two at once deadlock JAX 0.10."""
    return lax.platform_dependent(stack, cpu=lambda x: lax.map(routine, x), default=routine)


def _triangle(stack: Float[Array, "... i j"]) -> Float[Array, "... k j"]:
    return jnp.linalg.qr(stack, mode="r")


def _finite(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    # LAPACK's SVD may never return if it is given an inf.
    return jnp.where(jnp.isfinite(x), x, 0)


def _apply(
    stack: Float[Array, "lanes i j"], vector: Float[Array, "lanes j"]
) -> Float[Array, "lanes i"]:
    return jnp.einsum("lij,lj->li", stack, vector, precision=_HIGHEST)


def _qr_shrinks(p: int, n: int) -> bool:
    return min(p, n) <= _BATCHED_SVD_SIDE < max(p, n)


def svd(
    matrix: Float[Array, "p n lanes"], rhs: Float[Array, "p lanes"], fl: Arithmetic
) -> Spectrum:
    """The SVD with non-finite entries read as zero; callers must flag those sets themselves."""
    p, n, _ = matrix.shape
    basis = None
    if _qr_shrinks(p, n) and p > n:
        matrix, rhs = triangularise(matrix, rhs, fl)
    stack = from_lanes(matrix)
    if _qr_shrinks(p, n) and p < n:
        basis, triangle = _each(lambda x: tuple(jnp.linalg.qr(x)), stack.mT)
        stack = triangle.mT
    stack = _finite(stack)
    left, values, vectors = _each(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), stack)
    projections = _apply(left.mT, rhs.T)
    # LAPACK stops up to a hundred eps short of diagonal, which one refinement makes up.
    clear = values > values[:, :1] * fl.format.eps**0.5
    solution = _apply(vectors.mT, jnp.where(clear, projections / values, 0))
    projections += jnp.where(clear, _apply(left.mT, rhs.T - _apply(stack, solution)), 0)
    if basis is not None:
        vectors = jnp.matmul(vectors, basis.mT, precision=_HIGHEST)
    return Spectrum(values.T, to_lanes(vectors), projections.T, ~jnp.any(jnp.isnan(values.T), 0))


def decompose(matrix: Float[Array, "p n lanes"], fl: Arithmetic) -> Decomposition:
    """The whole SVD of a finite matrix."""
    p, n, _ = matrix.shape
    stack, basis = from_lanes(matrix) if p >= n else from_lanes(matrix).mT, None
    if _qr_shrinks(p, n):
        basis, stack = _each(lambda x: tuple(jnp.linalg.qr(x)), stack)
    long, values, short = _each(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), stack)
    long = long if basis is None else jnp.matmul(basis, long, precision=_HIGHEST)
    left, right = (long, short.mT) if p >= n else (short.mT, long)
    return to_lanes(Decomposition(left, values, right))


def singular_values(matrix: Float[Array, "p n lanes"]) -> Float[Array, "k lanes"]:
    p, n, _ = matrix.shape
    stack = from_lanes(matrix)
    if _qr_shrinks(p, n):
        stack = _each(_triangle, stack if p > n else stack.mT)
    return _each(jnp.linalg.svdvals, _finite(stack)).T


def triangularise(
    matrix: Float[Array, "m k lanes"], rhs: Float[Array, "m lanes"], fl: Arithmetic
) -> tuple[Float[Array, "k k lanes"], Float[Array, "k lanes"]]:
    """R and the first k entries of Qᵀ·rhs, for m ≥ k."""
    k = matrix.shape[1]
    work = from_lanes(jnp.concatenate([matrix, rhs[:, None]], axis=1))
    work = to_lanes(_each(_triangle, work))
    return work[:k, :k], work[:k, k]


def invert(triangle: Float[Array, "k k lanes"], fl: Arithmetic) -> Float[Array, "k k lanes"]:
    def inverse(upper: Array) -> Array:
        unit = jnp.broadcast_to(jnp.eye(len(triangle), dtype=upper.dtype), upper.shape)
        return lax.linalg.triangular_solve(upper, unit, left_side=True)

    return to_lanes(_each(inverse, from_lanes(triangle)))
