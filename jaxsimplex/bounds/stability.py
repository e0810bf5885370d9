"""The paper's C for this library's kernels."""

from __future__ import annotations

import math
from typing import Any

from ..core.arguments import count
from ..core.precision import parse_format


def stability_constant(p: int, n: int, dtype: Any = "float32") -> float:
    """A C for which the pseudo-inverse lemma held on p×n sets in this format, with a margin.

    It is a fit to `python -m bench.stability`, not a theorem. One curve covers both solvers and
    every format that was measured.
    """
    parse_format(dtype)
    return 2 + 2 * math.sqrt(min(count(p, "p"), count(n, "n")))
