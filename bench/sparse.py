"""Calls, time and memory for the sparse Jacobian of a five-point grid."""

from __future__ import annotations

import resource
import time

import jaxsimplex as jsx
from testbed.grids import bratu

from .timing import machine


def main() -> None:
    print(machine())
    for side in (71, 317):
        fun, x, exact = bratu(side)
        calls = []
        box = jsx.blackbox(lambda u, fun=fun, calls=calls: (calls.append(0), fun(u))[1])
        start = time.perf_counter()
        found = jsx.jacobian(box, sparsity=exact)(x)
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        print(
            f"{len(x):,} unknowns: {len(calls)} calls, {seconds:.1f} s, largest error "
            f"{abs(found - exact).max():.0e}, peak memory {peak.ru_maxrss * 1024 / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    main()
