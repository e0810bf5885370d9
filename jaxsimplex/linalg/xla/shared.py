"""One factorisation for a whole batch whose matrices differ only by the rounding of their points.

Iterative refinement against each set's real matrix converges to that set's own solution.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from ...core.precision import ldexp
from .. import thresholds
from . import lapack
from .direct import Attempt
from .lanes import frobenius
from .scaling import Balance, balance

if TYPE_CHECKING:
    from jaxtyping import Float

# A set whose error a step of refinement would shrink by less than this is solved on its own.
_WORST_CONTRACTION = 0.6


class Factorisation(NamedTuple):
    scaling: Balance
    balanced: Float[Array, "p n 1"]
    left: Float[Array, "p k"]
    values: Float[Array, " k"]
    right: Float[Array, "k n"]
    condition: Float[Array, " 1"]


def _product(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def factorise(matrix: Float[Array, "p n 1"], fl: Arithmetic) -> Factorisation:
    p, n, _ = matrix.shape
    # A non-finite entry must not reach LAPACK; `solve` meets it again and gives those sets up.
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    scaling = balance(matrix, rows=p <= n, columns=p >= n)
    balanced = fl.enter(scaling.matrix(matrix))
    left, values, right = jnp.linalg.svd(balanced[..., 0], full_matrices=False)
    own = values[:1] / values[-1:]

    def unbalanced() -> Array:
        plain = lapack.singular_values(
            fl.enter(ldexp(matrix, jnp.min(scaling.rows, 0)[None, None]))
        )
        return scaling.condition(plain[0] / plain[-1], own)

    condition = lax.cond(scaling.spread()[0] > 0, unbalanced, lambda: own)
    return Factorisation(scaling, balanced, left, values, right, condition)


def solve(
    factors: Factorisation,
    matrix: Float[Array, "p n #lanes"],
    rhs: Float[Array, "p lanes"],
    fl: Arithmetic,
    solver: str,
) -> Attempt:
    """pinv(matrix) @ rhs, for matrices close to the factorised one."""
    p, n, _ = matrix.shape
    scaling, balanced, left, values, right, condition = factors
    wide, eps = matrix.dtype, fl.format.eps
    matrix = fl.enter(matrix * scaling.matrix(jnp.ones((p, n, 1), wide)))
    rhs, power = scaling.right_side(rhs)
    rhs = fl.enter(rhs)

    own_condition = values[0] / values[-1]
    change = matrix - balanced
    drift = frobenius(change) / values[-1]
    contraction = (drift if p == n else drift * (2 + drift)) + 4 * eps * own_condition
    easy = (contraction < _WORST_CONTRACTION) & (
        own_condition < thresholds.easy_condition(p, n, fl.format)
    )
    inverse = _product(right.T / values[None], left.T)

    def times(vector: Array, transposed: bool = False) -> Array:
        if matrix.shape[-1] == 1:
            return _product(matrix[..., 0].T if transposed else matrix[..., 0], vector)
        return (fl.apply_transposed if transposed else fl.apply)(matrix, vector)

    def correction(residual: Array) -> Array:
        # Off the square the real matrix must enter, or the limit would be the nominal one's
        # least-squares weighting or row space.
        if p == n:
            return _product(inverse, residual)
        if p > n:
            half = right / values[:, None]
            return _product(half.T, _product(half, times(residual, transposed=True)))
        half = left / values[None]
        return times(_product(half, _product(half.T, residual)), transposed=True)

    def refine(state: tuple) -> tuple:
        solution, active, remaining = state
        step = jnp.where(active[None], correction(rhs - times(solution)), 0)
        solution = solution + step
        wanted = eps * jnp.maximum(1, own_condition / 8) * jnp.max(jnp.abs(solution), 0)
        remaining = remaining * contraction
        unfinished = (contraction * jnp.max(jnp.abs(step), 0) > wanted) & (remaining > eps)
        return solution, active & unfinished, remaining

    active = jnp.broadcast_to(easy, rhs.shape[1:])
    start = (correction(rhs), active, contraction)
    solution = lax.while_loop(lambda state: jnp.any(state[1]), refine, start)[0]
    solution = fl.enter(scaling.solution(solution.astype(wide), power))

    if solver == "qr":  # whose condition number is an upper estimate
        condition = condition * (1 + drift) / (1 - drift)
    else:  # first-order changes in σ_max and σ_min
        top, bottom = (
            1 + jnp.sum(change * jnp.outer(left[:, i], right[i])[..., None], (0, 1)) / values[i]
            for i in (0, -1)
        )
        condition = jnp.maximum(1, condition * top / bottom)
    easy = active & ~jnp.any(~jnp.isfinite(solution), 0)
    return Attempt(solution, jnp.broadcast_to(condition, np.shape(easy)), easy)
