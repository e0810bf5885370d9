"""Choosing the implementation: the native kernel where it can run, and plain JAX elsewhere."""

from __future__ import annotations

from typing import NamedTuple

import jax

from ..core.arguments import one_of
from ..core.batching import Platform
from ..core.precision import Format
from .native import loader
from .native.cuda import devices
from .native.cuda.kernel import CudaLeastSquares
from .native.kernel import CpuLeastSquares
from .system import LeastSquares
from .xla.least_squares import PortableLeastSquares

IMPLEMENTATIONS = ("native", "xla")
# Beyond this shorter side LAPACK's blocked routines overtake the kernel's (bench/speed.py).
_MOST_CPU_SIDE = 1024
# Beyond this shorter side, or so many entries, a set is too much for one thread of a GPU. Scratch
# memory comes for 32 threads at a time, which for one such set is up to 200 MB in float32.
_MOST_CUDA_SIDE, _MOST_CUDA_ENTRIES = 64, 2**14


def _refusal(missing: loader.Missing) -> RuntimeError:
    return RuntimeError(
        f"implementation='native' needs jaxsimplex's C++ kernel, but {missing.cause}. "
        f"{missing.remedy}, or leave implementation out to run in plain JAX"
    )


def check_implementation(implementation: str | None) -> str | None:
    if implementation is not None:
        one_of(implementation, "implementation", IMPLEMENTATIONS)
    if implementation == "native" and isinstance(missing := loader.load(), loader.Missing):
        raise _refusal(missing)
    return implementation


def _gpus(implementation: str | None) -> devices.Gpus | loader.Missing:
    found = devices.find() if implementation == "native" else devices.by_default()
    if implementation == "native" and isinstance(found, loader.Missing):
        raise _refusal(found)
    return found


def describe(implementation: str | None) -> str:
    """What `implementation` comes to on JAX's default device, in a few words for a person."""
    on_cpu = jax.default_backend() == "cpu"
    if implementation == "xla" or not (on_cpu or devices.one_of_each_kind()):
        return "plain JAX"
    found = loader.load() if on_cpu else _gpus(implementation)
    if isinstance(found, loader.Missing):
        return f"plain JAX, since the native kernel is missing: {found.cause}"
    build = "CUDA" if isinstance(found, devices.Gpus) else found.instruction_set
    return f"the native kernel ({build})"


class Method(NamedTuple):
    """How the caller wants systems solved."""

    format: Format
    solver: str = "svd"
    implementation: str | None = None

    def library(self, platform: Platform) -> loader.Library | None:
        """The native kernel for CPUs, if it is wanted and can run there."""
        library = loader.load() if platform.cpu and self._wants_kernel(platform) else None
        return library if isinstance(library, loader.Library) else None

    def on(self, platform: Platform, p: int, n: int) -> LeastSquares:
        kernel = self._kernel(platform, p, n) if self._wants_kernel(platform) else None
        return kernel or PortableLeastSquares(self.format, self.solver, platform.cpu)

    def _wants_kernel(self, platform: Platform) -> bool:
        # An exported program may run where the kernel is not installed.
        return self.implementation != "xla" and not platform.exported

    def _kernel(self, platform: Platform, p: int, n: int) -> LeastSquares | None:
        asked = self.implementation == "native"
        if platform.cpu:
            suits = min(p, n) <= _MOST_CPU_SIDE or self.format.emulated
            library = self.library(platform) if asked or suits else None
            return None if library is None else CpuLeastSquares(self.format, self.solver, library)
        if platform.name == "cuda":
            suits = min(p, n) <= _MOST_CUDA_SIDE and p * n <= _MOST_CUDA_ENTRIES
            if (asked or suits) and isinstance(gpus := _gpus(self.implementation), devices.Gpus):
                return CudaLeastSquares(self.format, self.solver, gpus.library, gpus.architectures)
        elif asked:
            raise ValueError(
                "implementation='native' is for CPUs and CUDA devices; leave it out on this one"
            )
        return None
