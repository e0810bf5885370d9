"""Measure the paper's C for each kernel, size and dtype, and hold the default against it."""

from __future__ import annotations

import argparse

import jax
import numpy as np

import jaxsimplex as jsx
from tests.sets import conditioned

from .timing import machine

SHAPES = [(1, 1), (2, 2), (4, 4), (8, 8), (16, 16), (32, 32), (64, 64), (8, 2), (2, 8), (200, 4)]


def needed_constant(
    p: int, n: int, dtype: str, solver: str, sets: int, shared: bool = False
) -> float:
    """The least C for which the pseudo-inverse lemma holds on all of some random sets."""
    rng = np.random.default_rng(p * 1000 + n)
    eps = float(jax.numpy.finfo(dtype).eps)
    # Well-conditioned sets need the largest C, so half are orthogonal.
    kappa = np.where(np.arange(sets) % 2, 1, (0.01 / eps) ** rng.uniform(size=sets))
    rows = conditioned(rng, p, n, np.maximum(kappa, 1)).astype(dtype)
    unit = np.eye(p + 1)[1:].astype(dtype)

    def inverse(directions: np.ndarray) -> np.ndarray:
        stencil = jsx.gsg(np.zeros(n, dtype), directions)
        return np.asarray(jsx.solve(stencil, unit, solver=solver, dtype=dtype).gradient)

    computed = np.stack([inverse(one) for one in rows]) if shared else inverse(rows[:, None])
    wide = rows.astype(np.longdouble)
    exact = np.linalg.pinv(rows.astype(float), rcond=0).astype(np.longdouble)
    for _ in range(2):  # Newton steps in extended precision, so that float64 can be judged too
        exact = 2 * exact - exact @ wide @ exact
    error = np.linalg.norm((computed.mT.astype(np.longdouble) - exact).astype(float), 2, (1, 2))
    values = np.linalg.svd(rows.astype(float), compute_uv=False)
    kappa, relative = values[:, 0] / values[:, -1], error * values[:, -1]
    # The lemma, solved for C·eps with its factor 1 / (1 - C·eps) taken as 1.
    return float(np.max(relative / (np.sqrt(2) * kappa + 1 + relative * kappa)) / eps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=4000, help="at 4×4; fewer for larger sets")
    parser.add_argument(
        "--dtypes", nargs="+", default=["float64", "float32", "bfloat16", "float16"]
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\ndtype      p×n     svd    qr  shared  default")
    margin = np.inf
    for dtype in options.dtypes:
        for p, n in SHAPES:
            sets = max(4, min(options.sets, options.sets * 64 // (p * p * n)))
            found = [needed_constant(p, n, dtype, solver, sets) for solver in ("svd", "qr")]
            found.append(needed_constant(p, n, dtype, "svd", min(sets, 200), shared=True))
            default = jsx.bounds.stability_constant(p, n, dtype)
            margin = min(margin, default / max(*found, 1e-3))
            cells = "".join(f"{value:7.2f}" for value in (*found, default))
            print(f"{dtype:9}{p:3}×{n:<3}{cells}", flush=True)
    print(f"the default is at least {margin:.2f} times what was needed")
    raise SystemExit(margin < 1)


if __name__ == "__main__":
    main()
