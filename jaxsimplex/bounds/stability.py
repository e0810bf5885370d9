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

        2 + 2·√min(p, n)

    It is a fit to `python -m bench.stability`, not a theorem. One curve covers both solvers and
    every format that was measured.

    Args:
        p: the number of directions.
        n: the number of variables.
        dtype: the format.

    Returns:
        C, as a float.

    Examples:
        >>> jsx.bounds.stability_constant(4, 9)
        6.0
    """
    parse_format(dtype)
    return 2 + 2 * math.sqrt(min(count(p, "p"), count(n, "n")))
