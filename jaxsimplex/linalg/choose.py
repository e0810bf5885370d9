"""Which kernel, and how many sets at a time, for a size, format and platform.

The CPU's limits come from bench/crossover.py. The others are reasoned, not measured.
"""

from __future__ import annotations

import math
from types import ModuleType

from ..precision import Format
from . import householder, jacobi, lapack

# The most sets at a time where there is no cache to stay in.
UNCHUNKED = 2**31 - 1


def svd_kernel(p: int, n: int, fmt: Format) -> ModuleType:
    """LAPACK has no 16-bit routines, so emulated formats use Jacobi at every size."""
    side = 16 if fmt.name == "float32" else 12
    return jacobi if fmt.emulated or (min(p, n) <= side and max(p, n) <= 64) else lapack


def qr_kernel(p: int, n: int, fmt: Format) -> ModuleType:
    return householder if fmt.emulated or (min(p, n) <= 16 and max(p, n) <= 64) else lapack


def chunk_size(p: int, n: int, fmt: Format, in_lanes: bool, cpu: bool) -> int:
    """Sets per chunk: a power of two whose working arrays stay in a CPU's second-level cache."""
    if not cpu:
        return UNCHUNKED
    budget = 2**17 if in_lanes else 2**22
    fitting = budget // (p * (n + 1) * fmt.carrier.itemsize)
    least = 16 if in_lanes and p * n <= 2**16 else 1
    return min(1024, max(least, 2 ** int(math.log2(max(fitting, 1)))))


def rescue_size(p: int, n: int, fmt: Format, cpu: bool) -> int:
    """Hard sets per pass. They are rare at full precision, and a pass costs as if it were full."""
    most = (128 if fmt.emulated else 8) if cpu else 1024
    return max(1, min(most, (2**14 if cpu else 2**22) // (p * n)))


def rank_cutoff(p: int, n: int, fmt: Format) -> float:
    """Singular values below this share of the largest cannot be told from rounding error."""
    if fmt.emulated:
        return min(0.5, fmt.eps * (2 if p > n else 1))
    return fmt.eps * max(2.0, math.sqrt(max(p, n)))


def easy_condition(p: int, n: int, fmt: Format) -> float:
    """Up to this condition number a set is plainly of full rank and needs no balancing."""
    return min(fmt.eps**-0.75, 0.5 / rank_cutoff(p, n, fmt))
