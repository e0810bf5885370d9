"""The fast path: one factorisation a set, which also reports the sets that need more care."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.arithmetic import Arithmetic
from ...core.norms import magnitude
from ...core.precision import ldexp, power_of_two, widest
from .. import thresholds
from . import kernels
from .lanes import frobenius, matmul
from .spectrum import Decomposition

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Attempt(NamedTuple):
    """Solutions that stand only where `easy` is set."""

    solution: Float[Array, "n *fields lanes"]
    condition: Float[Array, " lanes"]
    easy: Bool[Array, "*fields lanes"]


@jax.jit(static_argnums=(3, 4))  # traced once for all methods
def solve(
    matrix: Float[Array, "p n lanes"],
    nominal: Float[Array, "p n lanes"],
    rhs: Float[Array, "p lanes"],
    fl: Arithmetic,
    solver: str,
) -> Attempt:
    """pinv(matrix) @ rhs. `nominal` is the matrix before its points were rounded."""
    p, n, _ = matrix.shape
    matrix_power = magnitude(matrix, (0, 1))
    rhs_power = magnitude(rhs)
    headroom = thresholds.headroom(p, n, fl.format)
    scale = power_of_two(-matrix_power, matrix.dtype)[None, None]
    scaled = fl.enter(matrix * scale * 2.0**headroom)
    scaled_rhs = fl.enter(rhs * power_of_two(-rhs_power, rhs.dtype)[None])

    by_kernel = _by_svd if solver == "svd" else _by_qr
    solution, top, bottom = by_kernel(scaled, scaled_rhs, fl)

    wide = widest(solution.dtype, matrix.dtype)
    solution = ldexp(solution.astype(wide), (rhs_power - matrix_power + headroom)[None])
    solution = fl.enter(solution)
    moved = frobenius((matrix - nominal) * scale) * 2.0**headroom
    easy = is_easy(p, n, top, bottom, moved, fl) & ~jnp.any(~jnp.isfinite(solution), 0)
    return Attempt(solution, top / bottom, easy)


def solve_fields(
    matrix: Float[Array, "p n lanes"],
    nominal: Float[Array, "p n lanes"],
    rhs: Float[Array, "p fields lanes"],
    decompose: Callable[[Array], Decomposition],
    fl: Arithmetic,
) -> Attempt:
    """`solve` for several right sides, which each have their own place in `solution` and `easy`."""
    scale = power_of_two(-magnitude(matrix, (0, 1)), matrix.dtype)
    left, values, right = decompose(matrix * scale)

    def inverted(sides: Array) -> Array:
        return matmul(right, matmul(left.swapaxes(0, 1), sides) / values[:, None]) * scale

    solution = inverted(rhs)
    solution += inverted(rhs - matmul(matrix, solution))
    top, bottom = values.max(0), values.min(0)
    easy = is_easy(
        len(matrix), matrix.shape[1], top, bottom, frobenius((matrix - nominal) * scale), fl
    )
    return Attempt(solution, top / bottom, easy & jnp.isfinite(solution).all(0))


def is_easy(p: int, n: int, top: Array, bottom: Array, moved: Array, fl: Arithmetic) -> Array:
    """If rounding moved the matrix by more than σ_min, it may have made or hidden a dependence.

    A non-finite entry makes `moved` NaN, which fails the test too.
    """
    most = thresholds.easy_condition(p, n, fl.format)
    return (top < most * bottom) & (2 * moved.astype(bottom.dtype) < bottom)


def _by_svd(
    matrix: Float[Array, "p n lanes"], rhs: Float[Array, "p lanes"], fl: Arithmetic
) -> tuple[Float[Array, "n lanes"], Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The solution, σ_max and σ_min."""
    p, n, _ = matrix.shape
    spectrum = kernels.svd_kernel(p, n, fl.format).svd(matrix, rhs, fl)
    bottom = jnp.where(spectrum.converged, jnp.min(spectrum.values, 0), 0)
    return spectrum.solution(fl), jnp.max(spectrum.values, 0), bottom


def _by_qr(
    matrix: Float[Array, "p n lanes"], rhs: Float[Array, "p lanes"], fl: Arithmetic
) -> tuple[Float[Array, "n lanes"], Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The solution, an upper estimate of σ_max and a lower one of σ_min."""
    p, n, lanes = matrix.shape
    kernel = kernels.qr_kernel(p, n, fl.format)
    if p >= n:
        triangle, rhs = kernel.triangularise(matrix, rhs, fl)
    else:
        unused = jnp.zeros((n, lanes), matrix.dtype)
        triangle, _ = kernel.triangularise(matrix.swapaxes(0, 1), unused, fl)
    inverse = kernel.invert(triangle, fl)

    def pseudo_inverse(vector: Array) -> Array:
        if p >= n:
            return fl.apply(inverse, vector)
        return fl.apply_transposed(matrix, fl.apply(inverse, fl.apply_transposed(inverse, vector)))

    # Multiplying by an inverse leaves a larger residual than substitution; one step removes it.
    first = pseudo_inverse(rhs)
    residual = fl(rhs - fl.apply(triangle if p >= n else matrix, first))
    return fl(first + pseudo_inverse(residual)), frobenius(triangle), 1 / frobenius(inverse)
