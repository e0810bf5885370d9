"""Which kernel, and how many sets at a time, for a size, format and platform.

The CPU's limits come from bench/speed.py. The others are reasoned, not measured.
"""

from __future__ import annotations

import math
from types import ModuleType

from ..core.precision import Format
from .xla import householder, jacobi, lapack


def in_lanes(p: int, n: int, fmt: Format) -> bool:
    """LAPACK has no 16-bit routines, so emulated formats use our own kernels at every size."""
    return fmt.emulated or (min(p, n) <= 16 and max(p, n) <= 64)


def svd_kernel(p: int, n: int, fmt: Format) -> ModuleType:
    return jacobi if in_lanes(p, n, fmt) else lapack


def qr_kernel(p: int, n: int, fmt: Format) -> ModuleType:
    return householder if in_lanes(p, n, fmt) else lapack


def chunk_size(p: int, n: int, fmt: Format, lanes: bool) -> int:
    """Sets per chunk: a power of two whose working arrays stay in a CPU's second-level cache."""
    budget = 2**17 if lanes else 2**22
    fitting = budget // (p * (n + 1) * fmt.carrier.itemsize)
    least = 16 if lanes and p * n <= 2**16 else 1
    return min(1024, max(least, 2 ** int(math.log2(max(fitting, 1)))))


def rescue_size(p: int, n: int, fmt: Format, cpu: bool) -> int:
    """Hard sets per pass. They are rare at full precision, and a pass costs as if it were full."""
    most, entries = ((128, 2**14) if fmt.emulated else (8, 2**9)) if cpu else (1024, 2**22)
    return max(1, min(most, entries // (p * n)))


def rank_cutoff(p: int, n: int, fmt: Format) -> float:
    """Singular values below this share of the largest cannot be told from rounding error."""
    if fmt.emulated:
        return min(0.5, fmt.eps * (2 if p > n else 1))
    return fmt.eps * max(2.0, math.sqrt(max(p, n)))


def easy_condition(p: int, n: int, fmt: Format) -> float:
    """Up to this condition number a set is plainly of full rank and needs no balancing."""
    return min(fmt.eps**-0.75, 0.5 / rank_cutoff(p, n, fmt))
