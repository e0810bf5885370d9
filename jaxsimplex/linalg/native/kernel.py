"""The native kernel's handlers as JAX operations."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.batching import set_count
from ...core.recording import Recording
from .. import thresholds
from ..system import Enclosure, LeastSquares, Regressed, Regression, Solution, System, TakeSets
from .loader import Library

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

# Of each array of matrices that XLA writes and the kernel reads. With more, a call's memory passes
# 32 MB, and glibc maps it afresh each time. With less, handing work between threads takes over.
_CHUNK_BYTES = 2**22
# So that the largest sets still keep the threads busy.
_LEAST_CHUNK = 16
# The same for each array with one number for each row, of which a solve with a bound has two.
_ROWS_BYTES = 2**23
# `kSummary` in src/task.h.
_SUMMARY = 6


@dataclasses.dataclass(frozen=True)
class NativeLeastSquares(LeastSquares[Array]):
    library: Library

    def chunk_size(self, p: int, n: int) -> int:
        return max(_LEAST_CHUNK, _CHUNK_BYTES // (p * n * np.dtype(self.format.carrier).itemsize))

    def placed_size(self, p: int, n: int, fields: int = 1) -> int:
        """The kernel forms their systems from the caller's arrays, which chunks would copy."""
        return _ROWS_BYTES // (p * fields * np.dtype(self.format.carrier).itemsize)

    @property
    def regresses_in_blocks(self) -> bool:
        return True

    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> Float[Array, " size"]:
        like = jax.ShapeDtypeStruct((self.library.shared_size(*matrix.shape[1:]),), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_factorise", like)
        return call(matrix, instruction_set=self.library.pinned_set)

    def extremes(self, matrix: Float[Array, "sets p n"]) -> Float[Array, "sets 2"]:
        like = jax.ShapeDtypeStruct((len(matrix), 2), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_extremes", like)
        return call(matrix, instruction_set=self.library.pinned_set)

    def _settings(self, p: int, n: int) -> dict[str, PyTree]:
        fmt = self.format
        return {
            "instruction_set": self.library.pinned_set,
            "svd": self.solver == "svd",
            "exponent_bits": np.int32(fmt.exponent_bits),
            "mantissa_bits": np.int32(fmt.mantissa_bits),
            "subnormals": fmt.tiny > float(np.finfo(fmt.carrier).tiny),
            "headroom": np.int32(thresholds.headroom(p, n, fmt)),
            "rank_cutoff": thresholds.rank_cutoff(p, n, fmt),
            "easy_condition": thresholds.easy_condition(p, n, fmt),
            "resolution": thresholds.resolution(p, n, fmt),
        }

    def regress(self, given: Regression) -> Regressed:
        (_, p, n), sets, dtype = given.matrix.shape, set_count(given), given.matrix.dtype
        fields, own = (p, 0) if given.rhs is None else (given.rhs.shape[1], sets)
        shapes = (
            (sets, fields, n),
            (sets, _SUMMARY),
            (own, n),
            (own, n),
            (own, fields),
            (own, fields),
        )
        arrays = given.matrix, given.weights, given.rhs, given.rounding, *given.how
        settings = self._settings(p, n) | {"rank_cutoff": thresholds.svd_cutoff(p, n, self.format)}
        like = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        solution, summary, *rest = jax.ffi.ffi_call("jaxsimplex_regress", like)(
            *(jnp.zeros(0, dtype) if x is None else x.astype(dtype) for x in arrays),
            constant=np.int32(given.constant),
            relative=given.relative,
            **settings,
        )
        status, rows, rank, wanted = (summary[:, i].astype(np.int32) for i in range(4))
        rest = [jnp.zeros((sets, 0), dtype)] * 4 if given.rhs is None else rest
        return Regressed(
            solution, status, rows, rank, wanted, summary[:, 4] > 0, summary[:, 5], *rest
        )

    def multiply(
        self,
        matrix: Float[Array, "sets p n"],
        places: Int[Array, "sets p+1"],
        values: Float[Array, "size fields"],
    ) -> Float[Array, "sets fields n"]:
        like = jax.ShapeDtypeStruct((len(matrix), values.shape[1], matrix.shape[2]), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_multiply", like)
        return call(matrix, places, values, instruction_set=self.library.pinned_set)

    def solve_fields(self, system: System, take: TakeSets | None = None) -> Solution:
        return self.solve(system)

    def solve(
        self,
        system: System,
        enclosure: Enclosure | None = None,
        factors: Array | None = None,
        take: TakeSets | None = None,
    ) -> Solution:
        sets, (_, p, n) = set_count((system, enclosure)), system.matrix.shape
        optional = [factors, None, None, None, None, None]
        if enclosure is not None:
            # The kernel loads a system once if its bound is about the same one.
            same = enclosure.matrix is system.matrix and enclosure.rhs is system.rhs
            optional[1:3] = (None, None) if same else (enclosure.matrix, enclosure.rhs)
            optional[3:] = enclosure.matrix_radius, enclosure.rhs_radius, enclosure.common
        placed = system.placement
        rhs = system.rhs if placed is None else placed.values
        rhs = rhs if rhs.ndim == 3 else rhs[:, None]
        given: tuple[Array | None, ...] = (system.matrix, system.nominal, rhs, None)
        if placed is not None:
            given = (None, placed.steps, rhs, placed.origin)
        each, dtype = (sets, rhs.shape[1]), rhs.dtype
        results = (
            jax.ShapeDtypeStruct((*each, n), dtype),
            jax.ShapeDtypeStruct(each, dtype),
            jax.ShapeDtypeStruct(each, np.int32),
            jax.ShapeDtypeStruct((0 if enclosure is None else sets,), dtype),
        )
        *found, bound = jax.ffi.ffi_call("jaxsimplex_solve", results)(
            *(jnp.zeros(0, dtype) if array is None else array for array in (*given, *optional)),
            centred=placed is not None and placed.centred,
            relative=0.0 if enclosure is None else enclosure.relative,
            absolute=0.0 if enclosure is None else enclosure.absolute,
            **self._settings(p, n),
        )
        solution, condition, status = found if system.rhs.ndim == 3 else (x[:, 0] for x in found)
        return Solution(solution, condition, status, None if enclosure is None else bound)


def play_on_sets(
    library: Library,
    recording: Recording,
    arrays: Sequence[Array],
    places: Int[Array, " c"] | None = None,
) -> Sequence[Array]:
    """The leaves of a tape's result for each set. The tape has no loops and no stops.

    With `places`, the sets are those rows of the first array, and the result replaces them in it.
    """
    program, like = recording.program, recording.traced_like(arrays, (set_count(arrays),))
    # The constants go as pairs of words, which JAX cannot narrow.
    tape = program.code[...], program.constants.view(np.int32)
    in_place = {} if places is None else {len(tape) + 1: 0}
    return jax.ffi.ffi_call("jaxsimplex_play_on_sets", like, input_output_aliases=in_place)(
        *tape,
        np.zeros(0, np.int32) if places is None else places,
        *arrays,
        size=np.int64(program.size),
        results=np.int64(program.results.start),
        instruction_set=library.pinned_set,
    )
