"""Choosing the implementation: the native kernel where it can run, and plain JAX elsewhere."""

from __future__ import annotations

from typing import NamedTuple

from ..core.arguments import one_of
from ..core.batching import Platform
from ..core.precision import Format
from .native import loader
from .native.kernel import NativeLeastSquares
from .system import LeastSquares
from .xla import fused
from .xla.least_squares import PortableLeastSquares

IMPLEMENTATIONS = ("native", "xla")
# Beyond this shorter side LAPACK's blocked routines overtake the kernel's (bench/speed.py).
_MOST_NATIVE_SIDE = 1024


def check_implementation(implementation: str | None) -> str | None:
    if implementation is not None:
        one_of(implementation, "implementation", IMPLEMENTATIONS)
    if implementation == "native" and isinstance(missing := loader.load(), loader.Missing):
        raise RuntimeError(
            f"implementation='native' needs jaxsimplex's C++ kernel, but {missing.cause}. "
            f"{missing.remedy}, or leave implementation out to run in plain JAX"
        )
    return implementation


def describe(implementation: str | None, cpu: bool) -> str:
    """What `implementation` comes to, in a few words for a person."""
    if implementation == "xla" or not cpu:
        return "plain JAX"
    library = loader.load()
    if isinstance(library, loader.Missing):
        return f"plain JAX, since the native kernel is missing: {library.cause}"
    return f"the native kernel ({library.instruction_set})"


def library_on(platform: Platform) -> loader.Library | None:
    """The native kernel, if it can run there."""
    # An exported program may run where the kernel is not installed.
    library = loader.load() if platform.cpu and not platform.exported else None
    return library if isinstance(library, loader.Library) else None


class Method(NamedTuple):
    """How the caller wants systems solved."""

    format: Format
    solver: str = "svd"
    implementation: str | None = None

    def library(self, platform: Platform) -> loader.Library | None:
        """The native kernel, if it is wanted and can run there."""
        if self.implementation == "native" and not (platform.cpu or platform.exported):
            raise ValueError("implementation='native' is for CPUs; leave it out on this device")
        return None if self.implementation == "xla" else library_on(platform)

    def on(self, platform: Platform, p: int, n: int, regressing: bool = False) -> LeastSquares:
        library = self.library(platform)
        blocked = min(p, n) > _MOST_NATIVE_SIDE and not self.format.emulated
        if not platform.cpu and fused.suits(p, n, self.solver) and not regressing:
            return fused.FusedLeastSquares(self.format, self.solver, platform.cpu)
        if not platform.cpu and fused.suits_regression(p, n) and regressing:
            return fused.FusedRegression(self.format, self.solver, platform.cpu)
        if library is None or (blocked and self.implementation is None):
            return PortableLeastSquares(self.format, self.solver, platform.cpu)
        return NativeLeastSquares(self.format, self.solver, library)
