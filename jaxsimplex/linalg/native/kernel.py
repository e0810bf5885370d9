"""The native kernel's handlers as JAX operations."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.batching import set_count
from ...core.precision import parse_format
from .. import thresholds
from ..system import (
    Constant,
    Enclosure,
    Form,
    LeastSquares,
    Regressed,
    Regression,
    Solution,
    System,
)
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
_ENCLOSURE = "matrix", "rhs", "matrix_radius", "rhs_radius", "common"


class KernelCall(NamedTuple):
    """What arguments.h turns into a task. Its names are those of the task's members."""

    operation: str
    p: int
    n: int
    # The right sides of each set.
    sides: int
    arrays: dict[str, Array | None]
    results: Sequence[jax.ShapeDtypeStruct]
    settings: dict[str, PyTree]
    options: dict[str, PyTree]
    # Whether no set can take the fast path.
    all_hard: bool = False

    def through(
        self, handler: str, *more_results: jax.ShapeDtypeStruct, **attributes: PyTree
    ) -> Sequence[Array]:
        dtype = self.results[0].dtype
        arrays = (jnp.zeros(0, dtype) if x is None else x for x in self.arrays.values())
        call = jax.ffi.ffi_call(handler, [*self.results, *more_results])
        return call(*arrays, **self.settings, **self.options, **attributes)


@dataclasses.dataclass(frozen=True)
class KernelLeastSquares(LeastSquares[Array]):
    """The operations that the kernel has on every device."""

    library: Library

    @abc.abstractmethod
    def _run(self, call: KernelCall) -> Sequence[Array]: ...

    def _settings(self, p: int, n: int) -> dict[str, PyTree]:
        fmt = self.format
        return {
            "svd": self.solver == "svd",
            "exponent_bits": np.int32(fmt.exponent_bits),
            "mantissa_bits": np.int32(fmt.mantissa_bits),
            "subnormals": fmt.tiny > float(np.finfo(fmt.carrier).tiny),
            "headroom": np.int32(thresholds.headroom(p, n, fmt)),
            "rank_cutoff": thresholds.rank_cutoff(p, n, fmt),
            "easy_condition": thresholds.easy_condition(p, n, fmt),
            "resolution": thresholds.resolution(p, n, fmt),
        }

    def extremes(self, matrix: Float[Array, "sets p n"]) -> Float[Array, "sets 2"]:
        sets, p, n = matrix.shape
        like = [jax.ShapeDtypeStruct((sets, 2), matrix.dtype)]
        return self._run(KernelCall("extremes", p, n, 0, {"matrix": matrix}, like, {}, {}))[0]

    def regress(self, given: Regression) -> Regressed:
        (_, p, n), sets, dtype = given.matrix.shape, set_count(given), given.matrix.dtype
        sides = 0 if given.rhs is None else given.rhs.shape[1]
        fields, own = (sides, sets) if sides else (p, 0)
        shapes = (sets, fields, n), (sets, _SUMMARY), *[(own, n)] * 2, *[(own, fields)] * 2
        arrays = {name: getattr(given, name) for name in ("matrix", "weights", "rhs", "rounding")}
        wide = p - (given.constant == Constant.FIRST_ROW) < n
        call = KernelCall(
            "regress",
            p,
            n,
            sides,
            {
                k: v if v is None else v.astype(dtype)
                for k, v in (arrays | given.how._asdict()).items()
            },
            [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes],
            self._settings(p, n) | {"rank_cutoff": thresholds.svd_cutoff(p, n, self.format)},
            {"constant": np.int32(given.constant), "relative": given.relative},
            all_hard=wide or given.how.asked or self.format != parse_format(dtype),
        )
        solution, summary, *rest = self._run(call)
        status, rows, rank, wanted = (summary[:, i].astype(np.int32) for i in range(4))
        rest = [jnp.zeros((sets, 0), dtype)] * 4 if given.rhs is None else rest
        return Regressed(
            solution, status, rows, rank, wanted, summary[:, 4] > 0, summary[:, 5], *rest
        )

    def solve_fields(self, system: System) -> Solution:
        return self.solve(system)

    def solve(
        self, system: System, enclosure: Enclosure | None = None, factors: Array | None = None
    ) -> Solution:
        sets, (_, p, n) = set_count((system, enclosure)), system.matrix.shape
        placed = system.placement
        rhs = system.rhs if placed is None else placed.values
        rhs = rhs if rhs.ndim == 3 else rhs[:, None]
        arrays = {
            "matrix": system.matrix if placed is None else None,
            "nominal": system.nominal if placed is None else placed.steps,
            "rhs": rhs,
            "origin": None if placed is None else placed.origin,
            "reflections": None if placed is None else placed.reflections,
            "shared": factors,
        }
        within = {name: getattr(enclosure, name, None) for name in _ENCLOSURE}
        # The kernel loads a system once if its bound is about the same one.
        if within["matrix"] is system.matrix and within["rhs"] is system.rhs:
            within |= {"matrix": None, "rhs": None}
        arrays |= {f"enclosure.{name}": array for name, array in within.items()}
        each, dtype = (sets, rhs.shape[1]), rhs.dtype
        results = (
            jax.ShapeDtypeStruct((*each, n), dtype),
            jax.ShapeDtypeStruct(each, dtype),
            jax.ShapeDtypeStruct(each, np.int32),
            jax.ShapeDtypeStruct((0 if enclosure is None else sets,), dtype),
        )
        options: dict[str, PyTree] = {"form": np.int32(placed.form if placed else Form.GIVEN)}
        if enclosure is not None:
            options |= {"relative": enclosure.relative, "absolute": enclosure.absolute}
        settings = self._settings(p, n)
        *found, bound = self._run(
            KernelCall("solve", p, n, rhs.shape[1], arrays, results, settings, options)
        )
        solution, condition, status = found if system.rhs.ndim == 3 else (x[:, 0] for x in found)
        return Solution(solution, condition, status, None if enclosure is None else bound)


@dataclasses.dataclass(frozen=True)
class CpuLeastSquares(KernelLeastSquares):
    def chunk_size(self, p: int, n: int) -> int:
        return max(_LEAST_CHUNK, _CHUNK_BYTES // (p * n * np.dtype(self.format.carrier).itemsize))

    def placed_size(self, p: int, n: int, fields: int = 1) -> int:
        """The kernel forms their systems from the caller's arrays, which chunks would copy."""
        return _ROWS_BYTES // (p * fields * np.dtype(self.format.carrier).itemsize)

    @property
    def regresses_in_blocks(self) -> bool:
        return True

    def _run(self, call: KernelCall) -> Sequence[Array]:
        return call.through(f"jaxsimplex_{call.operation}", instruction_set=self.library.pinned_set)

    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> Float[Array, " size"]:
        like = jax.ShapeDtypeStruct((self.library.shared_size(*matrix.shape[1:]),), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_factorise", like)
        return call(matrix, instruction_set=self.library.pinned_set)

    def multiply(
        self,
        matrix: Float[Array, "sets p n"],
        places: Int[Array, "sets p+1"],
        values: Float[Array, "size fields"],
    ) -> Float[Array, "sets fields n"]:
        like = jax.ShapeDtypeStruct((len(matrix), values.shape[1], matrix.shape[2]), matrix.dtype)
        call = jax.ffi.ffi_call("jaxsimplex_multiply", like)
        return call(matrix, places, values, instruction_set=self.library.pinned_set)
