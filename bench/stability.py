"""Measure the paper's C for each kernel, size and dtype, and hold the default against it."""

from __future__ import annotations

import argparse
import itertools

import jax
import numpy as np

import jaxsimplex as jsx
from testbed.stability import lost_on_equal_entries, needed_constant

from .timing import machine

SHAPES = [(1, 1), (2, 2), (4, 4), (8, 8), (16, 16), (32, 32), (64, 64), (8, 2), (2, 8), (200, 4)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=4000, help="at 4×4; fewer for larger sets")
    parser.add_argument(
        "--dtypes", nargs="+", default=["float64", "float32", "bfloat16", "float16"]
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\ndtype      p×n     svd     qr fields shared  default")
    margin = np.inf
    for dtype in options.dtypes:
        for p, n in SHAPES:
            sets = max(4, min(options.sets, options.sets * 64 // (p * p * n)))
            found = [needed_constant(p, n, dtype, solver, sets) for solver in ("svd", "qr")]
            found.append(needed_constant(p, n, dtype, "svd", sets, "fields"))
            found.append(needed_constant(p, n, dtype, "svd", min(sets, 200), "shared"))
            default = jsx.bounds.stability_constant(p, n, dtype)
            margin = min(margin, default / max(*found, 1e-3))
            cells = "".join(f"{value:7.2f}" for value in (*found, default))
            print(f"{dtype:9}{p:3}×{n:<3}{cells}", flush=True)
    for p, n in ((1, 400), (1, 4000), (4000, 1), (3, 4000), (4000, 3)):
        paths = itertools.product(("native", "xla"), ("svd", "qr"))
        lost = [lost_on_equal_entries(p, n, *path) for path in paths]
        # The lemma allows at least (√2 + 1)·C·eps.
        margin = min(margin, 2.4 * jsx.bounds.stability_constant(p, n) / max(lost))
        print(f"{p}×{n}, equal entries: eps lost by the kernel, then plain JAX", np.round(lost, 1))
    print(f"the default is at least {margin:.2f} times what was needed")
    raise SystemExit(margin < 1)


if __name__ == "__main__":
    main()
