"""The careful path, for the few sets that are non-finite, badly scaled or short of rank."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..precision import ldexp
from ..status import Status, first_status
from . import choose, jacobi, lapack
from .lanes import Arithmetic, largest, some
from .scaling import Balance, balance

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Solution(NamedTuple):
    solution: Float[Array, "n lanes"]
    condition: Float[Array, " lanes"]
    status: Int[Array, " lanes"]


def _count(x: Bool[Array, "size lanes"]) -> Int[Array, " lanes"]:
    return jnp.sum(x, axis=0, dtype=np.int32)


def _singular_values(
    matrix: Float[Array, "p n lanes"], fl: Arithmetic, balanced: bool
) -> Float[Array, "k lanes"]:
    p, n, lanes = matrix.shape
    scaling = balance(matrix, rows=balanced, columns=balanced, target=fl.headroom(p * n))
    matrix = fl.enter(scaling.matrix(matrix))
    if fl.format.emulated:
        return jacobi.svd(matrix, jnp.zeros((p, lanes), matrix.dtype), fl).values
    return lapack.singular_values(matrix)


def _ratio(values: Float[Array, "k lanes"], rank: Int[Array, " lanes"] | int) -> Array:
    """The largest singular value over the rank-th."""
    return largest(values) / largest(jnp.where(_place(values) >= jnp.reshape(rank - 1, (1, -1)), values, 0))


def _place(values: Float[Array, "k lanes"]) -> Int[Array, "k lanes"]:
    """Each value's position in descending order."""
    earlier = np.tri(len(values), k=-1, dtype=bool).T[..., None]
    ahead = (values[:, None] > values[None]) | ((values[:, None] == values[None]) & earlier)
    return jnp.sum(ahead, axis=0, dtype=np.int32)


def unbalanced_condition(
    matrix: Float[Array, "p n lanes"],
    balanced_condition: Float[Array, " lanes"],
    scaling: Balance,
    fl: Arithmetic,
    rank: Int[Array, " lanes"] | None = None,
) -> Float[Array, " lanes"]:
    """The matrix's own condition number; past 1/eps, held to what its balanced form allows."""
    values = _singular_values(matrix, fl, balanced=False)
    direct = _ratio(values, len(values) if rank is None else rank)
    return jnp.fmin(direct, ldexp(balanced_condition, scaling.spread()))


def lost_steps(
    matrix: Float[Array, "p n lanes"], nominal: Float[Array, "p n #lanes"]
) -> Bool[Array, " lanes"]:
    """Whether rounding wiped out a whole direction, or every step in some variable."""
    rows, columns = (some(some(nominal != 0, axis) & ~some(matrix != 0, axis)) for axis in (1, 0))
    return rows | columns


class Ranking(NamedTuple):
    rank: Int[Array, " lanes"]
    lost_to_rounding: Bool[Array, " lanes"]
    full_rows: Bool[Array, " lanes"]
    scaling: Balance


def ranked_balance(
    matrix: Float[Array, "p n lanes"], nominal: Float[Array, "p n lanes"], fl: Arithmetic
) -> Ranking:
    """The rank, and all the scaling that leaves the pseudo-inverse solution unchanged at it.

    Rank is judged free of units, and rounding the points is not allowed to raise it.
    """
    p, n, lanes = matrix.shape
    values = _singular_values(jnp.concatenate([matrix, nominal], axis=-1), fl, balanced=True)
    ranks = _count(values > choose.rank_cutoff(p, n, fl.format) * largest(values)[None])
    rank = jnp.minimum(ranks[:lanes], ranks[lanes:])
    full_rows, full_columns = (rank == _count(jnp.any(matrix != 0, axis)) for axis in (1, 0))
    scaling = balance(matrix, rows=full_rows, columns=full_columns, target=fl.headroom(p * n))
    return Ranking(rank, rank < ranks[lanes:], full_rows, scaling)


def solve(
    matrix: Float[Array, "p n lanes"],
    nominal: Float[Array, "p n lanes"],
    rhs: Float[Array, "p lanes"],
    fl: Arithmetic,
) -> Solution:
    """The minimum-norm solution over the finite rows, with the status that explains it."""
    p, n, lanes = matrix.shape
    bad_point = jnp.any(~jnp.isfinite(matrix), axis=1)
    bad_value = ~jnp.isfinite(rhs)
    kept = ~(bad_point | bad_value)
    matrix, nominal = (jnp.where(kept[:, None], x, 0) for x in (matrix, nominal))
    rhs = jnp.where(jnp.any(matrix != 0, axis=1), rhs, 0)

    rank, rank_lost, full_rows, scaling = ranked_balance(matrix, nominal, fl)
    cutoff = choose.rank_cutoff(p, n, fl.format)
    scaled_rhs, power = scaling.right_side(rhs)
    system = fl.enter(scaling.matrix(matrix)), fl.enter(scaled_rhs), fl
    floor = jnp.full(lanes, cutoff, fl.format.carrier)
    if p < n and (p <= lapack.BATCHED_SVD_SIDE or fl.format.emulated):
        # The minimum norm forbids scaling a wide set's variables, but Jacobi does not need it.
        resolution = min(cutoff, math.sqrt(fl.format.tiny / fl.format.eps))
        spectrum = jacobi.svd(*system, negligible=resolution / 4)
        floor = jnp.where(full_rows, resolution, floor)
    else:
        spectrum = (jacobi if fl.format.emulated else lapack).svd(*system)
    keep = _place(spectrum.values) < rank[None]
    keep &= spectrum.values > (floor * largest(spectrum.values))[None]
    solution = spectrum.solution(fl, keep).astype(matrix.dtype)
    solution = fl.enter(scaling.solution(solution, power))

    rank = _count(keep)
    deficient = (rank < jnp.minimum(_count(kept), n)) | (rank == 0)
    condition = unbalanced_condition(matrix, _ratio(spectrum.values, rank), scaling, fl, rank)
    status = first_status(
        (jnp.any(bad_point, axis=0), Status.NONFINITE_POINT),
        (jnp.any(bad_value, axis=0), Status.NONFINITE_VALUE),
        (lost_steps(matrix, nominal) | rank_lost, Status.STEP_LOST),
        (deficient, Status.RANK_DEFICIENT),
        (jnp.any(~jnp.isfinite(solution), axis=0), Status.OVERFLOW),
        (~spectrum.converged, Status.NOT_CONVERGED),
    )
    return Solution(solution, jnp.where(deficient, np.inf, condition), status)
