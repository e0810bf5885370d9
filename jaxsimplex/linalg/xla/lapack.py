"""The platform's own SVD and QR (LAPACK, or cuSOLVER on CUDA), for larger sets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from .lanes import Arithmetic, identity, some
from .spectrum import Spectrum

if TYPE_CHECKING:
    from jaxtyping import Float

# CUDA's SVD is batched only up to this side, and takes larger matrices one by one.
BATCHED_SVD_SIDE = 32
_HIGHEST = lax.Precision.HIGHEST


def _stacked(x: Float[Array, "... lanes"]) -> Float[Array, "lanes ..."]:
    return jnp.moveaxis(x, -1, 0)


def _in_lanes(x: Float[Array, "lanes ..."]) -> Float[Array, "... lanes"]:
    return jnp.moveaxis(x, 0, -1)


def _finite(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    # An inf can hang LAPACK's SVD for good.
    return jnp.where(jnp.isfinite(x), x, 0)


def _apply(
    stack: Float[Array, "lanes i j"], vector: Float[Array, "lanes j"]
) -> Float[Array, "lanes i"]:
    return jnp.einsum("lij,lj->li", stack, vector, precision=_HIGHEST)


def _qr_shrinks(p: int, n: int) -> bool:
    return min(p, n) <= BATCHED_SVD_SIDE < max(p, n)


def svd(
    matrix: Float[Array, "p n lanes"], rhs: Float[Array, "p lanes"], fl: Arithmetic
) -> Spectrum:
    """The SVD with non-finite entries read as zero; callers must flag those sets themselves."""
    p, n, _ = matrix.shape
    basis = None
    if _qr_shrinks(p, n) and p > n:
        matrix, rhs = triangularise(matrix, rhs, fl)
    stack = _stacked(matrix)
    if _qr_shrinks(p, n) and p < n:
        # The triangle is formed from the basis, or LAPACK would build that while it runs the SVD.
        # Two batched calls at once can deadlock JAX 0.10.
        basis = jnp.linalg.qr(stack.mT)[0]
        stack = jnp.matmul(stack, basis, precision=_HIGHEST)
    stack = _finite(stack)
    left, values, vectors = jnp.linalg.svd(stack, full_matrices=False)
    projections = _apply(left.mT, rhs.T)
    # LAPACK stops up to a hundred eps short of diagonal, which one refinement makes up.
    clear = values > values[:, :1] * fl.format.eps**0.5
    solution = _apply(vectors.mT, jnp.where(clear, projections / values, 0))
    projections += jnp.where(clear, _apply(left.mT, rhs.T - _apply(stack, solution)), 0)
    if basis is not None:
        vectors = jnp.matmul(vectors, basis.mT, precision=_HIGHEST)
    return Spectrum(values.T, _in_lanes(vectors), projections.T, ~some(jnp.isnan(values.T)))


def singular_values(matrix: Float[Array, "p n lanes"]) -> Float[Array, "k lanes"]:
    p, n, _ = matrix.shape
    stack = _stacked(matrix)
    if _qr_shrinks(p, n):
        stack = jnp.linalg.qr(stack if p > n else stack.mT, mode="r")
    return jnp.linalg.svd(_finite(stack), compute_uv=False).T


def triangularise(
    matrix: Float[Array, "m k lanes"], rhs: Float[Array, "m lanes"], fl: Arithmetic
) -> tuple[Float[Array, "k k lanes"], Float[Array, "k lanes"]]:
    """R and the first k entries of Qᵀ·rhs, for m ≥ k."""
    k = matrix.shape[1]
    work = _stacked(jnp.concatenate([matrix, rhs[:, None]], axis=1))
    work = _in_lanes(jnp.linalg.qr(work, mode="r"))
    return work[:k, :k], work[:k, k]


def invert(triangle: Float[Array, "k k lanes"], fl: Arithmetic) -> Float[Array, "k k lanes"]:
    unit = _stacked(identity(triangle.shape[0], triangle))
    return _in_lanes(lax.linalg.triangular_solve(_stacked(triangle), unit, left_side=True))
