"""The careful path, for the few sets that are non-finite, badly scaled or short of rank."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from ...core.status import Status, first_status
from .. import thresholds
from . import jacobi, lapack
from .scaling import Balance, balance

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Pass(NamedTuple):
    """What one SVD of a set found."""

    rank: Int[Array, " lanes"]
    condition: Float[Array, " lanes"]
    scaling: Balance
    solution: Float[Array, "n lanes"]
    converged: Bool[Array, " lanes"]


# Rank is judged free of units, on the nominal matrix and on the real one, so that rounding the
# points cannot raise it. The solve may use only the scaling that leaves pinv's answer unchanged.
_NOMINAL_RANK, _REAL_RANK, _CONDITION, _SOLVE = range(4)


def _count(x: Bool[Array, "size *rest"]) -> Int[Array, "*rest"]:
    return jnp.sum(x, 0, dtype=np.int32)


def _places(values: Float[Array, "k lanes"]) -> Int[Array, "k lanes"]:
    """Each value's position in descending order."""
    earlier = np.tri(len(values), k=-1, dtype=bool).T[..., None]
    return _count(
        jnp.where(earlier, values[:, None] >= values[None], values[:, None] > values[None])
    )


def lost_steps(
    matrix: Float[Array, "p n #lanes"], nominal: Float[Array, "p n #lanes"]
) -> Bool[Array, " lanes"]:
    """Whether rounding wiped out a whole direction, or every step in some variable."""
    rows, columns = (
        jnp.any(jnp.any(nominal != 0, axis) & ~jnp.any(matrix != 0, axis), 0) for axis in (1, 0)
    )
    return rows | columns


def _examine(
    matrix: Float[Array, "p n lanes"],
    nominal: Float[Array, "p n lanes"],
    rhs: Float[Array, "p lanes"],
    fl: Arithmetic,
) -> list[Pass]:
    """The four passes over a finite system. They share one loop body, which is compiled once."""
    p, n, lanes = matrix.shape
    cutoff = thresholds.rank_cutoff(p, n, fl.format)
    used_rows, used_columns = (_count(jnp.any(matrix != 0, axis)) for axis in (1, 0))
    graded, resolution = (
        thresholds.is_graded(p, n, fl.format),
        thresholds.resolution(p, n, fl.format),
    )

    def run(rank: Array, stage: Array) -> tuple[Array, Pass]:
        source = jnp.where(stage == _NOMINAL_RANK, nominal, matrix)
        ranking, solving = stage <= _REAL_RANK, stage == _SOLVE
        scaling = balance(
            source,
            rows=ranking | (solving & (rank == used_rows)),
            columns=ranking | (solving & (rank == used_columns)),
            target=thresholds.headroom(p, n, fl.format),
        )
        scaled_rhs, power = scaling.right_side(rhs)
        system = fl.enter(scaling.matrix(source)), fl.enter(scaled_rhs), fl
        if graded or fl.format.emulated:
            spectrum = jacobi.svd(*system, negligible=resolution / 4)
            places = _places(spectrum.values)
        else:
            spectrum = lapack.svd(*system)
            places = jnp.arange(min(p, n), dtype=np.int32)[:, None]
        top = jnp.max(spectrum.values, 0)
        floor = top * jnp.where(solving & (rank == used_rows), resolution, cutoff).astype(top.dtype)
        wanted = places < rank[None]
        keep = wanted & (spectrum.values > floor[None])
        solution = scaling.solution(spectrum.solution(fl, keep).astype(matrix.dtype), power)
        condition = top / jnp.min(jnp.where(wanted, spectrum.values, np.inf), 0)
        found = Pass(_count(keep), condition, scaling, fl.enter(solution), spectrum.converged)
        return jnp.where(ranking, found.rank, rank), found

    start = jnp.full(lanes, min(p, n), np.int32)
    passes = lax.scan(run, start, jnp.arange(_SOLVE + 1, dtype=np.int32))[1]
    return [jax.tree.map(operator.itemgetter(stage), passes) for stage in range(_SOLVE + 1)]


@jax.jit(static_argnums=3)  # traced once for all methods
def solve(
    matrix: Float[Array, "p n lanes"],
    nominal: Float[Array, "p n lanes"],
    rhs: Float[Array, "p lanes"],
    fl: Arithmetic,
) -> tuple[Float[Array, "n lanes"], Float[Array, " lanes"], Int[Array, " lanes"]]:
    """The minimum-norm solution over the finite rows, its condition number and its status."""
    bad_point, bad_value = jnp.any(~jnp.isfinite(matrix), 1), ~jnp.isfinite(rhs)
    kept = ~(bad_point | bad_value)
    matrix, nominal = (jnp.where(kept[:, None], x, 0) for x in (matrix, nominal))
    rhs = jnp.where(kept & jnp.any(matrix != 0, 1), rhs, 0)
    intended, real, plain, final = _examine(matrix, nominal, rhs, fl)

    deficient = (final.rank < jnp.minimum(_count(kept), matrix.shape[1])) | (final.rank == 0)
    condition = final.scaling.condition(plain.condition, final.condition)
    status = first_status(
        (jnp.any(bad_point, 0), Status.NONFINITE_POINT),
        (jnp.any(bad_value, 0), Status.NONFINITE_VALUE),
        (lost_steps(matrix, nominal) | (real.rank < intended.rank), Status.STEP_LOST),
        (deficient, Status.RANK_DEFICIENT),
        (jnp.any(~jnp.isfinite(final.solution), 0), Status.OVERFLOW),
        (~final.converged, Status.NOT_CONVERGED),
    )
    return final.solution, jnp.where(deficient, np.inf, condition), status  # type: ignore[return-value]
