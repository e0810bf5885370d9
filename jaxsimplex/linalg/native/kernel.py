"""The native kernel's handlers as JAX operations."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.batching import set_count
from .. import thresholds
from ..system import Enclosure, LeastSquares, Solution, System
from .loader import Library

if TYPE_CHECKING:
    from jaxtyping import Float

# Of each array of matrices that XLA writes and the kernel reads. With more, a call's memory passes
# 32 MB, and glibc maps it afresh each time. With less, handing work between threads takes over.
_CHUNK_BYTES = 2**22
# So that the largest sets still keep the threads busy.
_LEAST_CHUNK = 16


@dataclasses.dataclass(frozen=True)
class NativeLeastSquares(LeastSquares[Array]):
    library: Library

    def chunk_size(self, p: int, n: int) -> int:
        return max(_LEAST_CHUNK, _CHUNK_BYTES // (p * n * np.dtype(self.format.carrier).itemsize))

    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> Float[Array, " size"]:
        like = jax.ShapeDtypeStruct((self.library.shared_size(*matrix.shape[1:]),), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_factorise", like)
        return call(matrix, instruction_set=self.library.pinned_set)

    def extremes(self, matrix: Float[Array, "sets p n"]) -> Float[Array, "sets 2"]:
        like = jax.ShapeDtypeStruct((len(matrix), 2), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_extremes", like)
        return call(matrix, instruction_set=self.library.pinned_set)

    def solve(
        self, system: System, enclosure: Enclosure | None = None, factors: Array | None = None
    ) -> Solution:
        sets, (_, p, n), dtype = (
            set_count((system, enclosure)),
            system.matrix.shape,
            system.rhs.dtype,
        )
        fmt, optional = self.format, [factors, None, None, None, None, None]
        if enclosure is not None:
            # The kernel loads a system once if its bound is about the same one.
            same = enclosure.matrix is system.matrix and enclosure.rhs is system.rhs
            optional[1:3] = (None, None) if same else (enclosure.matrix, enclosure.rhs)
            optional[3:] = enclosure.matrix_radius, enclosure.rhs_radius, enclosure.common
        placed = system.placement
        given: tuple[Array | None, ...] = (system.matrix, system.nominal, system.rhs, None)
        if placed is not None:
            given = (None, placed.steps, system.rhs, placed.origin)
        results = (
            jax.ShapeDtypeStruct((sets, n), dtype),
            jax.ShapeDtypeStruct((sets,), dtype),
            jax.ShapeDtypeStruct((sets,), np.int32),
            jax.ShapeDtypeStruct((0 if enclosure is None else sets,), dtype),
        )
        solution, condition, status, bound = jax.ffi.ffi_call("jaxsimplex_solve", results)(
            *(jnp.zeros(0, dtype) if array is None else array for array in (*given, *optional)),
            centred=placed is not None and placed.centred,
            instruction_set=self.library.pinned_set,
            svd=self.solver == "svd",
            exponent_bits=np.int32(fmt.exponent_bits),
            mantissa_bits=np.int32(fmt.mantissa_bits),
            subnormals=fmt.tiny > float(np.finfo(fmt.carrier).tiny),
            headroom=np.int32(thresholds.headroom(p, n, fmt)),
            rank_cutoff=thresholds.rank_cutoff(p, n, fmt),
            easy_condition=thresholds.easy_condition(p, n, fmt),
            resolution=thresholds.resolution(p, n, fmt),
            relative=0.0 if enclosure is None else enclosure.relative,
            absolute=0.0 if enclosure is None else enclosure.absolute,
        )
        return Solution(solution, condition, status, None if enclosure is None else bound)
