"""The kernel's operations on a CUDA device."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ....core.precision import parse_format
from ..kernel import KernelCall, KernelLeastSquares
from ..loader import CUDA_HANDLER, Depth
from . import compiler
from .passes import Batch, Launch

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, PyTree

DRIVER = "libcuda.so.1"
# A set with up to this many entries, in its matrix and its right sides, is compiled for its own
# shape and kept in registers. Beyond a 12×12 set's, compiling takes too long.
_MOST_IN_REGISTERS = 168
# For each thread. The driver then reserves under 1 GB for the 270,336 threads of an H100.
MOST_STACK_BYTES = 3584
# Sets at a time, and the bytes of their matrices. Every array then has fewer than 2**31 entries.
_MOST_SETS, _CHUNK_BYTES = 2**27, 2**31


@dataclasses.dataclass(frozen=True)
class CudaLeastSquares(KernelLeastSquares):
    # Ten times the compute capability of each kind of GPU that the program may run on.
    architectures: tuple[int, ...]

    def chunk_size(self, p: int, n: int) -> int:
        most = _CHUNK_BYTES // (p * n * np.dtype(self.format.carrier).itemsize)
        return max(1, min(_MOST_SETS, most))

    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> None:  # type: ignore[override]
        """Every thread would wait while one factorised the shared matrix, so each does its own."""

    def if_needed(
        self, needed: Bool[Array, ""], work: Callable[[], PyTree], otherwise: PyTree
    ) -> PyTree:
        """A branch would make the device wait for the host."""
        return work()

    def passes(self, call: KernelCall, registers: bool = True) -> list[Launch]:
        p, n, sets, dtype = call.p, call.n, call.results[0].shape[0], call.results[0].dtype
        fmt, held = self.format, parse_format(dtype)
        fmt = held if call.operation == "extremes" else fmt
        easy = compiler.Program(
            "fields" if call.operation == "solve" and call.sides > 1 else call.operation,
            "double" if dtype == np.float64 else "float",
            (fmt.exponent_bits, fmt.mantissa_bits),
            bounded=call.arrays.get("enclosure.rhs_radius") is not None,
        )
        plain = easy.operation == "solve" and fmt == held and not easy.bounded
        least, most = (
            self.library.scratch_entries(p, n, call.sides, depth)
            for depth in (Depth.PLAIN_SOLVE if plain else Depth.EASY, Depth.WHOLE)
        )
        batch = Batch(sets, p * (n + call.sides), dtype, self.architectures)
        first = batch.in_memory(easy, least)
        # These need about twice the registers, or the code.
        heavy = dtype == np.float64 or fmt != held or easy.bounded
        if registers and batch.size * (1 + heavy) <= _MOST_IN_REGISTERS:
            first = batch.in_registers(easy._replace(in_registers=least, fixed=_fixed(call)))
        if call.operation == "extremes":
            return [first]
        rare = fmt == held and not call.all_hard
        whole = batch.in_memory(easy._replace(easy_only=False), most, rare)
        return [whole] if call.all_hard else [first, whole]

    def compiled(self, call: KernelCall) -> dict[tuple[Launch, int], compiler.Cubin]:
        """Each pass for each architecture. A set that did not fit the registers gets scratch."""
        for registers in (True, False):
            wanted = list(itertools.product(self.passes(call, registers), self.architectures))
            with ThreadPoolExecutor() as pool:
                made = list(pool.map(lambda x: compiler.cubin(x[0].program, x[1]), wanted))
            if all(cubin.stack_bytes <= MOST_STACK_BYTES for cubin in made):
                break
        return dict(zip(wanted, made, strict=True))

    def _run(self, call: KernelCall) -> Sequence[Array]:
        cubins, dtype = self.compiled(call), call.results[0].dtype
        attributes: dict[str, PyTree] = {"operation": call.operation, "driver": DRIVER}
        for (each, architecture), (code, *_) in cubins.items():
            name = "easy" if each.program.easy_only else "whole"
            attributes |= {
                f"{name}_blocks": np.int64(each.blocks),
                f"{name}_entries": np.int64(each.entries),
                f"{name}_in_teams": each.program.in_teams,
                f"{name}_in_fast_memory": each.program.in_fast_memory,
            }
            # The cubin travels in the program, so that JAX can cache and serialise both together.
            attributes[f"{name}_sm_{architecture}"] = hashlib.sha256(code).digest() + code
        scratch = jax.ShapeDtypeStruct((max(x.scratch for x, _ in cubins),), dtype)
        pending = jax.ShapeDtypeStruct((1 + call.results[0].shape[0],), np.int32)
        return call.through(CUDA_HANDLER, scratch, pending, **attributes)[:-2]


def _fixed(call: KernelCall) -> tuple[tuple[str, int], ...]:
    """Every size and choice in the call's task, but not the number of sets."""
    arrays = {name: x for name, x in call.arrays.items() if name != "shared"}
    entries = {name: 0 if x is None else math.prod(x.shape[1:]) for name, x in arrays.items()}
    sizes = {"p": call.p, "n": call.n}
    if call.operation != "extremes":
        sizes["fields"] = call.results[0].shape[1]
    settings = {f"settings.{name}": value for name, value in call.settings.items()}
    whole = (bool, np.integer)
    chosen = {k: int(v) for k, v in (call.options | settings).items() if isinstance(v, whole)}
    return tuple((sizes | entries | chosen).items())
