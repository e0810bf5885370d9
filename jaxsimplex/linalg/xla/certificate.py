"""A proved upper bound on ‖pinv(M)‖₂ that trusts no factorisation. See docs/derivation.md.

For a tall T and any W, σ_min(T) ≥ σ_min(T·W) / ‖W‖. W = R⁻¹ from a QR makes T·W nearly
orthonormal, and how nearly is measured, with the rounding of the measurement added.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.batching import redo
from ...core.precision import parse_format
from .. import dispatch as choose
from .lanes import Arithmetic, frobenius, identity, inner, largest, matmul, total
from .scaling import balance

if TYPE_CHECKING:
    from jaxtyping import Float

# A set that is within this share of σ_min of the shared matrix borrows its certificate.
_NEAR = 0.25


def gamma(operations: int, dtype: np.dtype) -> float:
    """The most relative error that this many roundings can build up (Higham's γ)."""
    first_order = operations * float(np.finfo(dtype).eps) / 2
    return first_order / (1 - first_order) if first_order < 1 else np.inf


@jax.jit  # traced once for all methods
def inverse_norm(
    matrix: Float[Array, "p n lanes"], uncertainty: Float[Array, "p n lanes"]
) -> Float[Array, " lanes"]:
    """At least ‖pinv(X)‖₂ for every X within `uncertainty` of a matrix with entries below 2.

    It is inf unless every such X is shown to have full rank.
    """
    if matrix.shape[0] < matrix.shape[1]:
        matrix, uncertainty = matrix.swapaxes(0, 1), uncertainty.swapaxes(0, 1)
    m, k, lanes = matrix.shape
    dtype = matrix.dtype
    fl = Arithmetic(parse_format(dtype))
    kernel = choose.qr_kernel(m, k, fl.format)
    inverse = kernel.invert(kernel.triangularise(matrix, jnp.zeros((m, lanes), dtype), fl)[0], fl)
    slack = 1 + gamma(2 * (m + k) + 16, dtype)

    basis = matmul(matrix, inverse)
    gram = matmul(basis.swapaxes(0, 1), basis)
    # While the defect is below 1, ‖basis‖_F² is below 2k / (1 - γ).
    defect = slack * (frobenius(gram - identity(k, gram)) + 2 * k * gamma(m + 1, dtype) * slack)
    doubt = gamma(k, dtype) * jnp.abs(matrix) + uncertainty
    # The floor stands for squares and products that underflowed.
    doubt_columns = jnp.sqrt(inner(doubt, doubt) + 4 * m * fl.format.tiny)
    row_squares = inner(inverse, inverse, 1)
    blur = slack * total(doubt_columns * jnp.sqrt(row_squares + k * fl.format.tiny))
    least = jnp.sqrt(1 - defect) - blur - 2 * fl.format.eps

    # Either norm of W·Wᵀ bounds ‖W‖²: one is tight for orthogonal sets, one for ill-conditioned.
    outer = matmul(inverse, inverse.swapaxes(0, 1))
    squared = jnp.minimum(largest(total(jnp.abs(outer), 1)), frobenius(outer))
    squared += gamma(k + 1, dtype) * total(row_squares)
    return jnp.where(least > 0, slack * jnp.sqrt(squared) / least, np.inf)


class Reference(NamedTuple):
    """A balanced matrix that a whole batch is close to, and its `inverse_norm`."""

    matrix: Float[Array, "p n 1"]
    inverse_norm: Float[Array, " 1"]


def reference(matrix: Float[Array, "p n 1"]) -> Reference:
    p, n, _ = matrix.shape
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    matrix = balance(matrix, rows=p <= n, columns=p >= n).matrix(matrix)
    return Reference(matrix, inverse_norm(matrix, jnp.zeros_like(matrix)))


def inverse_norm_near(
    shared: Reference, matrix: Float[Array, "p n lanes"], uncertainty: Float[Array, "p n lanes"]
) -> Float[Array, " lanes"]:
    """`inverse_norm` by Weyl's inequality, with a factorisation only for sets that strayed."""
    (p, n, _), fmt = matrix.shape, parse_format(matrix.dtype)
    slack = 1 + gamma(p + n + 16, matrix.dtype)
    # The floor stands for squares that underflowed.
    distance = frobenius(jnp.abs(matrix - shared.matrix) + uncertainty) + math.sqrt(
        4 * p * n * fmt.tiny
    )
    drift = slack * distance * shared.inverse_norm
    near = slack * shared.inverse_norm / (1 - drift)
    size = choose.rescue_size(p, n, fmt, cpu=True) * 8
    return redo(
        lambda pair: inverse_norm(*pair), (matrix, uncertainty), near, ~(drift < _NEAR), size, -1
    )
