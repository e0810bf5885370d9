"""Which factorisation serves a size and a format."""

from __future__ import annotations

from types import ModuleType

from ...core.precision import Format
from . import householder, jacobi, lapack

# Beyond these sides the loops over whole masked arrays do too much needless arithmetic.
_MOST_SHORT_SIDE, _MOST_LONG_SIDE = 16, 64


def in_lanes(p: int, n: int, fmt: Format) -> bool:
    """LAPACK has no 16-bit routines, so emulated formats use our own kernels at every size."""
    return fmt.emulated or (min(p, n) <= _MOST_SHORT_SIDE and max(p, n) <= _MOST_LONG_SIDE)


def svd_kernel(p: int, n: int, fmt: Format) -> ModuleType:
    return jacobi if in_lanes(p, n, fmt) else lapack


def qr_kernel(p: int, n: int, fmt: Format) -> ModuleType:
    return householder if in_lanes(p, n, fmt) else lapack
