"""A proved upper bound on ‖pinv(X)·z‖ that trusts no factorisation. See docs/derivation.md.

T is the matrix or its transpose, whichever is tall (the transpose if it is square), and W = R⁻¹
from a QR of it. T·W is then nearly orthonormal, and how nearly is measured, with the rounding of
the measurement added. native/src/certificate.h has the same steps.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arithmetic import Arithmetic
from ...core.norms import gamma
from ...core.precision import ldexp, parse_format
from ..system import Enclosure
from . import kernels
from .lanes import frobenius, identity, lengths, matmul, redo
from .scaling import Balance, balance

if TYPE_CHECKING:
    from jaxtyping import Float

# A set borrows the shared certificate if that costs its bound less than about this share.
_MOST_BORROWED_BLUR = 0.05


class Certificate(NamedTuple):
    # W, the computed T·W, and |W·Wᵀ|.
    inverse: Float[Array, "k k lanes"]
    basis: Float[Array, "m k lanes"]
    gram: Float[Array, "k k lanes"]
    # At least the length of each row of W, and ‖W‖.
    row_lengths: Float[Array, "k lanes"]
    norm: Float[Array, " lanes"]
    # At most σ_min of the computed T·W, and at least its distance from the exact X·W.
    least: Float[Array, " lanes"]
    blur: Float[Array, " lanes"]


class Misfit(NamedTuple):
    """z = residual + e + s·common, for some |e| ≤ radius and |s| ≤ 1."""

    residual: Float[Array, "p lanes"]
    radius: Float[Array, "p lanes"]
    common: Float[Array, "p lanes"]

    @property
    def size(self) -> Float[Array, "p lanes"]:
        return self.radius + jnp.abs(self.residual) + jnp.abs(self.common)


def _rounding_factor(m: int, k: int, dtype: np.dtype) -> float:
    """Covers the rounding of the sums of positive terms here."""
    return 1 + gamma(2 * m + 4 * k + 16, dtype)


def _inverse_triangle(
    matrix: Float[Array, "m k lanes"], fl: Arithmetic
) -> Float[Array, "k k lanes"]:
    m, k, lanes = matrix.shape
    kernel = kernels.qr_kernel(m, k, fl.format)
    return kernel.invert(
        kernel.triangularise(matrix, jnp.zeros((m, lanes), matrix.dtype), fl)[0], fl
    )


@jax.jit  # traced once for all methods
def certify(
    matrix: Float[Array, "p n lanes"], uncertainty: Float[Array, "p n lanes"]
) -> Certificate:
    """For every X within `uncertainty` of a matrix whose entries are below 2."""
    if matrix.shape[0] <= matrix.shape[1]:
        matrix, uncertainty = matrix.swapaxes(0, 1), uncertainty.swapaxes(0, 1)
    (m, k, _), dtype = matrix.shape, matrix.dtype
    fl = Arithmetic(parse_format(dtype))
    inverse = _inverse_triangle(matrix, fl)
    rounding_factor, underflow = _rounding_factor(m, k, dtype), 4 * m * fl.format.tiny

    basis = matmul(matrix, inverse)
    overlaps = matmul(basis.swapaxes(0, 1), basis)
    # While the defect is below 1, ‖basis‖_F² is below 2k / (1 - γ).
    defect = (
        frobenius(overlaps - identity(k, overlaps)) + 2 * k * gamma(m + 1, dtype) * rounding_factor
    )
    least = jnp.sqrt(1 - rounding_factor * defect) - 2 * fl.format.eps

    uncertainty = gamma(k, dtype) * jnp.abs(matrix) + uncertainty
    row_squares = jnp.sum(inverse * inverse, 1)
    row_lengths = jnp.sqrt(row_squares + underflow)
    blur = rounding_factor * jnp.sum(
        jnp.sqrt(jnp.sum(uncertainty * uncertainty, 0) + underflow) * row_lengths, 0
    )

    # Either norm of W·Wᵀ bounds ‖W‖²: one is tight for orthogonal sets, one for ill-conditioned.
    gram = jnp.abs(matmul(inverse, inverse.swapaxes(0, 1)))
    squared = jnp.minimum(jnp.max(jnp.sum(gram, 1), 0), frobenius(gram))
    norm = rounding_factor * jnp.sqrt(squared + gamma(k + 1, dtype) * jnp.sum(row_squares, 0))
    return Certificate(inverse, basis, gram, row_lengths, norm, least, blur)


def amplify(
    known: Certificate, z: Misfit, drift: Float[Array, " lanes"] | float = 0.0
) -> Float[Array, " lanes"]:
    """At least ‖pinv(X)·z‖ for entries of z below 4, where X may have drifted further from T."""
    (m, k, _), dtype = known.basis.shape, known.basis.dtype
    fl, rounding_factor = Arithmetic(parse_format(dtype)), _rounding_factor(m, k, dtype)
    # Stands for every square and product that underflowed.
    faint = 4 * m * k * math.sqrt(fl.format.tiny)
    blur = known.blur + rounding_factor * drift * known.norm
    least = known.least - blur
    signed = z.common, z.residual
    if len(z.radius) > k:
        rounding = blur + gamma(m, dtype) * math.sqrt(2 * k) * rounding_factor
        size = sum(
            lengths(fl.apply_transposed(known.basis, v)) + rounding * lengths(v) for v in signed
        )
        size = known.norm * (lengths(z.radius) + (size + faint) / least)
    else:
        moved, left = (fl.apply_transposed(known.inverse, v) for v in signed)
        pull = fl.apply(known.gram, z.radius) + 2 * jnp.abs(fl.apply(known.inverse, moved))
        squared = jnp.sum(z.radius * pull + moved * moved, 0) * (1 + 4 * k * gamma(k, dtype))
        rounding = jnp.sum(known.row_lengths * (jnp.abs(z.common) + jnp.abs(z.residual)), 0)
        size = jnp.sqrt(squared) + lengths(left) + gamma(k, dtype) * rounding
        size += faint * (1 + known.norm)
    return jnp.where(least > 0, rounding_factor * size / least, np.inf)


class Reference(NamedTuple):
    """A matrix that a whole batch is close to, balanced, and its certificate."""

    scaling: Balance
    matrix: Float[Array, "p n 1"]
    certificate: Certificate


def reference(matrix: Float[Array, "p n 1"]) -> Reference:
    p, n, _ = matrix.shape
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    scaling = balance(matrix, rows=p <= n, columns=p >= n)
    matrix = scaling.matrix(matrix)
    return Reference(scaling, matrix, certify(matrix, jnp.zeros_like(matrix)))


def _through(known: Certificate, scaling: Balance, z: Misfit, drift: Array | float) -> Array:
    power = scaling.right_side(z.size)[1]
    size = amplify(known, Misfit(*(ldexp(part, scaling.rows - power) for part in z)), drift)
    return ldexp(size, power + jnp.max(scaling.columns, 0))


def _own_bound(matrix: Array, uncertainty: Array, z: Misfit, condition: Array) -> Array:
    p, n, _ = matrix.shape
    # A row that is not finite says nothing, and the rest must then have full rank.
    kept = jnp.isfinite(z.size)
    matrix, uncertainty = (jnp.where(kept[:, None], x, 0) for x in (matrix, uncertainty))
    z = Misfit(*(jnp.where(kept, part, 0) for part in z))
    # Scaling the columns loosens the bound, so it is kept for the sets that need it.
    uneven = ~(condition < parse_format(matrix.dtype).eps ** -0.5)
    scaling = balance(matrix, rows=p <= n, columns=uneven & (p >= n))
    return _through(certify(scaling.matrix(matrix), scaling.matrix(uncertainty)), scaling, z, 0.0)


def bound(
    given: Enclosure,
    solution: Float[Array, "n lanes"],
    condition: Float[Array, " lanes"],
    shared: Reference | None,
    redo_size: int,
) -> Float[Array, " lanes"]:
    """`Solution.bound`, for an enclosure in lanes."""
    (n, lanes), dtype = solution.shape, solution.dtype
    matrix = jnp.broadcast_to(given.matrix, (len(given.matrix), n, lanes))
    p, tiny = len(matrix), parse_format(dtype).tiny
    uncertainty = given.relative * jnp.abs(matrix) + given.absolute
    uncertainty += 0 if given.matrix_radius is None else given.matrix_radius
    terms = matrix * solution
    summing = gamma(n + 1, dtype) * (jnp.abs(given.rhs) + jnp.sum(jnp.abs(terms), 1))
    radius = given.rhs_radius + summing + jnp.sum(uncertainty * jnp.abs(solution), 1)
    common = jnp.broadcast_to(given.common, (p, lanes))
    z = Misfit(given.rhs - jnp.sum(terms, 1), radius + (4 * n + 16) * tiny, common)
    if shared is None:
        return _own_bound(matrix, uncertainty, z, condition)

    scaling, known = shared.scaling, shared.certificate
    drift = frobenius(jnp.abs(scaling.matrix(matrix) - shared.matrix) + scaling.matrix(uncertainty))
    drift += math.sqrt(4 * p * n * tiny)
    borrowed = _through(known, scaling, z, drift)
    strayed = ~((drift * known.norm < _MOST_BORROWED_BLUR) & jnp.isfinite(borrowed))
    parts = matrix, uncertainty, z, condition
    return redo(
        lambda part: _own_bound(*part),
        parts,
        borrowed,
        strayed,
        redo_size,
    )
