"""The kernel's operations on a CUDA device.

Each call launches up to two builds. The easy one solves the sets that are plainly of full rank, and
marks the rest. The whole one then solves those, in fewer threads that each have more memory.
"""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from ....core.precision import parse_format
from ..kernel import KernelCall, KernelLeastSquares
from ..loader import CUDA_HANDLER
from . import compiler

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, PyTree

DRIVER = "libcuda.so.1"
# A set with up to this many entries, in its matrix and its right sides, is compiled for its own
# shape and kept in registers. Beyond a 12×12 set's, compiling takes too long.
_MOST_IN_REGISTERS = 168
# For each thread. The driver then reserves under 1 GB for the 270,336 threads of an H100.
MOST_STACK_BYTES = 3584
_WARP = 32
# Threads with scratch memory: enough to fill a large GPU, and the most that they may take.
_MOST_THREADS, _MOST_SCRATCH_BYTES = 2**17, 2**31
# In the hardware's formats hard sets are rare. Their threads are one for this many sets, or as many
# as this memory holds if that is more.
_SETS_FOR_A_HARD_THREAD, _LEAST_HARD_BYTES = 64, 2**26
# Sets at a time, and the bytes of their matrices. Every array then has fewer than 2**31 entries.
_MOST_SETS, _CHUNK_BYTES = 2**27, 2**31


class Launch(NamedTuple):
    program: compiler.Program
    # The entries of XLA's scratch memory for each thread, and the threads that it should have.
    entries: int
    threads: int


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
        least, most = (self.library.scratch_entries(p, n, call.sides, x) for x in (True, False))
        threads = min(sets, _MOST_THREADS)
        first, whole = (
            Launch(easy, least, threads),
            Launch(easy._replace(easy_only=False), most, threads),
        )
        # These need about twice the registers, or the code.
        heavy = dtype == np.float64 or fmt != held or easy.bounded
        if registers and p * (n + call.sides) * (1 + heavy) <= _MOST_IN_REGISTERS:
            first = Launch(easy._replace(in_registers=least, fixed=_fixed(call)), 0, 0)
        if call.operation == "extremes":
            return [first]
        if call.all_hard:
            return [whole]
        if fmt == held:
            few = max(sets // _SETS_FOR_A_HARD_THREAD, _LEAST_HARD_BYTES // (most * dtype.itemsize))
            whole = whole._replace(threads=min(threads, few))
        return [first, whole]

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
            attributes[f"{name}_entries"] = np.int64(each.entries)
            # The cubin travels in the program, so that JAX can cache and serialise both together.
            attributes[f"{name}_sm_{architecture}"] = hashlib.sha256(code).digest() + code
        scratch = jax.ShapeDtypeStruct((max(_scratch(x, dtype) for x, _ in cubins),), dtype)
        return call.through(CUDA_HANDLER, scratch, **attributes)[:-1]


def _scratch(wanted: Launch, dtype: np.dtype) -> int:
    """The entries for whole warps of a pass's threads."""
    each = _WARP * wanted.entries
    fitting = _MOST_SCRATCH_BYTES // max(1, each * dtype.itemsize)
    return each * max(1, min(-(-wanted.threads // _WARP), fitting))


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
