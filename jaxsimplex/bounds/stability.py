"""The paper's C for this library's kernels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..core.arguments import count
from ..core.precision import parse_format

if TYPE_CHECKING:
    from ..core.precision import FormatLike


def stability_constant(p: int, n: int, dtype: FormatLike = "float32") -> float:
    """A C for which the pseudo-inverse lemma held on p×n sets in this format, with a margin.

        2 + 2·√min(p, n) + ⌊max(p, n)/6⌋

    It is a fit to `python -m bench.stability`, not a theorem. One curve covers both solvers,
    the kernel and plain JAX. The last term is for plain JAX's long sums, whose order depends on the
    processor: adding m equal terms one by one loses under m/6 eps. Formats other than float32 and
    float64 add in pairs, and lack it.

    Args:
        p: the number of directions.
        n: the number of variables.
        dtype: the format.

    Returns:
        C, as a float.

    Examples:
        >>> jsx.bounds.stability_constant(4, 9)
        7.0
    """
    short, long = sorted((count(p, "p"), count(n, "n")))
    return 2 + 2 * math.sqrt(short) + (0 if parse_format(dtype).emulated else long // 6)
