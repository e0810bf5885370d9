"""Calls, time and memory for the sparse Jacobian of a five-point grid."""

from __future__ import annotations

import resource
import time

import numpy as np
import scipy.sparse

import jaxsimplex as jsx

from .timing import machine


def bratu(side: int):
    """The residual of Bratu's equation on a square grid, a point, and the exact Jacobian there."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, source = scipy.sparse.kronsum(line, line, format="csr"), 6 / (side + 1) ** 2
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    x = np.outer(wave, wave).ravel()
    exact = laplacian - scipy.sparse.diags_array(source * np.exp(x))
    return lambda u: laplacian @ u - source * np.exp(u), x, exact.tocsr()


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
