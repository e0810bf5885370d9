"""When a set counts as easy, and when as short of rank. Both implementations take these."""

from __future__ import annotations

import math

from ..core.precision import Format

# Up to this many rows a wide set is solved by Jacobi's method on every platform.
_MOST_GRADED_ROWS = 32


def rank_cutoff(p: int, n: int, fmt: Format) -> float:
    """Singular values below this share of the largest cannot be told from rounding error."""
    if fmt.emulated:
        return min(0.5, fmt.eps * (2 if p > n else 1))
    return fmt.eps * max(2.0, math.sqrt(max(p, n)))


def easy_condition(p: int, n: int, fmt: Format) -> float:
    """Up to this condition number a set is plainly of full rank and needs no balancing."""
    return min(fmt.eps**-0.75, 0.5 / rank_cutoff(p, n, fmt))


def is_graded(p: int, n: int, fmt: Format) -> bool:
    """The minimum norm forbids scaling a wide set's variables, but Jacobi does not need it."""
    return p < n and (p <= _MOST_GRADED_ROWS or fmt.emulated)


def resolution(p: int, n: int, fmt: Format) -> float:
    """`rank_cutoff` for a set that is known to have full row rank."""
    cutoff = rank_cutoff(p, n, fmt)
    return min(cutoff, math.sqrt(fmt.tiny / fmt.eps)) if is_graded(p, n, fmt) else cutoff


def headroom(p: int, n: int, fmt: Format) -> int:
    """The exponent for a matrix's largest entry that best uses a narrow format's range."""
    if fmt.exponent_bits >= 8:
        return 0
    return int((fmt.max_exponent - math.log2(8 * p * n)) // 2)


def svd_cutoff(p: int, n: int, fmt: Format) -> float:
    """`rank_cutoff` for a whole SVD, whose many rotations leave more rounding in a zero."""
    return rank_cutoff(p, n, fmt) * (1 if fmt.emulated else 4)
