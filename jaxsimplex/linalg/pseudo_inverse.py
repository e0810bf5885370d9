"""pinv(M)·b as an operation that JAX can differentiate in both modes, to any order.

Its derivative (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973) is made of further solves with M
and Mᵀ, so no pseudo-inverse is built and the same kernels serve.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from ..core.backend import contract, numpy_rules
from ..core.batching import (
    Platform,
    compile_when_eager,
    flatten_batch,
    map_chunks,
    over_sets,
    set_count,
)
from ..core.jax_support import register_batching
from ..core.status import Status
from .dispatch import Method
from .system import System

if TYPE_CHECKING:
    from jaxtyping import Float

_apply = Primitive("jaxsimplex_apply_pseudo_inverse")
_apply.multiple_results = True


def apply_pseudo_inverse(
    matrix: Float[Array, "*#batch p n"], rhs: Float[Array, "*#batch p"], method: Method
) -> Float[Array, "*batch n"]:
    """For finite arrays in the method's format, with as many leading axes as each other."""
    batch = np.broadcast_shapes(matrix.shape[:-2], rhs.shape[:-1])
    return _apply.bind(matrix, jnp.broadcast_to(rhs, (*batch, rhs.shape[-1])), method=method)[0]


@dataclasses.dataclass(frozen=True)
class _Solutions:
    method: Method

    def __call__(self, sets: tuple[Array, Array], platform: Platform) -> tuple[Array, Array]:
        _, p, n = sets[0].shape
        kernel = self.method.on(platform, p, n)
        common = len(sets[0]) == 1 and set_count(sets) > 1
        shared = kernel.factorise(sets[0], bounded=False) if common else None

        def solve(part: tuple[Array, Array]) -> tuple[Array, Array]:
            found = kernel.solve(System(part[0], *part), factors=shared)
            return found.solution, found.status

        return map_chunks(solve, sets, kernel.chunk_size(p, n))


def _solve(matrix: Array, rhs: Array, *, method: Method) -> tuple[Array, Array]:
    batch, n = rhs.shape[:-1], matrix.shape[-1]
    like = jax.ShapeDtypeStruct((n,), rhs.dtype), jax.ShapeDtypeStruct((), np.int32)
    sets = flatten_batch(matrix, 2, batch), rhs.reshape(math.prod(batch), rhs.shape[-1])
    solution, status = over_sets(_Solutions(method), sets, like)
    # The kernels drop a row whose right side is not finite, which would hide a NaN in a tangent.
    sound = (status != Status.NONFINITE_VALUE.value)[:, None]
    return jnp.where(sound, solution, np.nan).reshape(*batch, n), status.reshape(batch)


@_apply.def_abstract_eval
def _result_types(matrix: ShapedArray, rhs: ShapedArray, *, method: Method) -> list[ShapedArray]:
    batch = rhs.shape[:-1]
    return [ShapedArray((*batch, matrix.shape[-1]), rhs.dtype), ShapedArray(batch, np.int32)]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, method: Method
) -> tuple[Sequence[Array], Sequence[Array | ad.Zero]]:
    (matrix, rhs), (turn, push) = primals, tangents
    solution, status = _apply.bind(matrix, rhs, method=method)
    still = ad.Zero(jax.typeof(status).to_tangent_aval())
    if isinstance(turn, ad.Zero):
        return (solution, status), (_apply.bind(matrix, push, method=method)[0], still)

    def times(factor: Array, vector: Array) -> Array:
        return contract("...ij,...j->...i", factor, vector)

    def transposed_solve(vector: Array) -> Array:
        return apply_pseudo_inverse(matrix.mT, vector, method)

    with numpy_rules():
        (p, n), deficient = matrix.shape[-2:], (status != Status.OK.value)[..., None]
        # Each vanishes at full rank, and is then kept out, for it would amplify its own rounding.
        residual = jnp.where(deficient | (p > n), rhs - times(matrix, solution), 0)
        multiplier = jnp.where(deficient | (p < n), transposed_solve(solution), 0)
        sideways = times(turn.mT, multiplier)
        change = transposed_solve(times(turn.mT, residual))
        change = change - times(turn, solution) - times(matrix, sideways)
        change = change if isinstance(push, ad.Zero) else change + push
        return (solution, status), (apply_pseudo_inverse(matrix, change, method) + sideways, still)


def _transpose(
    cotangents: Sequence[Array | ad.Zero], matrix: Array, rhs: ad.UndefinedPrimal, *, method: Method
) -> tuple[None, Array | ad.Zero]:
    if isinstance(cotangents[0], ad.Zero):
        return None, ad.Zero(rhs.aval)
    return None, _apply.bind(matrix.mT, cotangents[0], method=method)[0]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, method: Method
) -> tuple[Sequence[Array], tuple[int, int]]:
    matrix, rhs = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    )
    rhs = jnp.broadcast_to(rhs, (set_count((matrix, rhs)), *rhs.shape[1:]))
    return _apply.bind(matrix, rhs, method=method), (0, 0)


compile_when_eager(_apply)
ad.primitive_jvps[_apply] = _jvp
ad.primitive_transposes[_apply] = _transpose
register_batching(_apply, _batch)
mlir.register_lowering(_apply, mlir.lower_fun(_solve, multiple_results=True))
