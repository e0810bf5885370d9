"""The paper's C for this library's kernels."""

from __future__ import annotations

import math
from typing import Any

from ..arguments import count
from ..precision import parse_format


def stability_constant(p: int, n: int, dtype: Any = "float32") -> float:
    """A C for which the pseudo-inverse lemma held for both solvers on p×n sets, with a margin.

    It is a fit to `python -m bench.stability`, not a theorem.
    """
    side = math.sqrt(min(count(p, "p"), count(n, "n")))
    if parse_format(dtype).emulated:
        return 2 + 2 * side
    return 2 + 2 * side
