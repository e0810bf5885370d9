"""The adaptive step's speed beside its peers, all at their defaults, on a cheap smooth function."""

from __future__ import annotations

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx
from testbed.scoring import cases

from .released import run_at
from .timing import interleaved, machine

POINTS, N = 4096, 8


def smooth(x, xp=np):
    """Of variables along the first axis, as SciPy passes them."""
    return xp.sum(xp.sin(x), axis=0) + xp.sum(x[1:] * x[:-1], axis=0)


def truth(x: np.ndarray) -> np.ndarray:
    neighbours = np.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))
    return np.cos(x) + neighbours[2:] + neighbours[:-2]


def digits(found: np.ndarray, x: np.ndarray) -> float:
    errors = np.linalg.norm(found - truth(x), axis=0) / np.linalg.norm(truth(x), axis=0)
    return float(-np.log10(np.median(errors)))


def batched(implementation: str | None = None) -> None:
    from scipy.differentiate import jacobian

    jax.config.update("jax_enable_x64", True)
    x = np.random.default_rng(0).normal(size=(N, POINTS))
    points, options = jnp.asarray(x.T), {"implementation": implementation} if implementation else {}
    start = time.perf_counter()
    ours = jax.jit(jax.vmap(jsx.grad(lambda y: smooth(y, jnp), **options))).lower(points)
    traced = time.perf_counter()
    compiled = ours.compile()
    print(f"compiling: {time.perf_counter() - start:.1f} s, of which tracing {traced - start:.1f}")
    times = interleaved({"ours": lambda: compiled(points), "scipy": lambda: jacobian(smooth, x).df})
    print(
        f"{POINTS} gradients, n = {N}: {times['scipy'] / times['ours']:.2g} times as fast as "
        f"scipy.differentiate ({times['ours'] / POINTS * 1e6:.1f} us each), at "
        f"{digits(np.asarray(compiled(points)).T, x):.1f} digits against "
        f"{digits(jacobian(smooth, x).df, x):.1f}"
    )


def eager(n: int) -> None:
    from jacobi import jacobi
    from numdifftools import Gradient

    points = np.random.default_rng(0).normal(size=(max(3, 64 // n), n))
    tools = {
        "estimate": lambda x: jsx.estimate(jsx.blackbox(smooth), x).gradient,
        "numdifftools": lambda x: Gradient(smooth)(x),
        "jacobi": lambda x: jacobi(smooth, x)[0],
    }
    times = interleaved({k: lambda tool=tool: list(map(tool, points)) for k, tool in tools.items()})
    ours = times.pop("estimate")
    ratios = ", ".join(f"{seconds / ours:.2f} times {name}" for name, seconds in times.items())
    print(f"one black box, n = {n}: {ratios} ({ours / len(points) * 1e3:.2f} ms)")


def tolerance() -> None:
    calls = [
        [jsx.estimate(jsx.blackbox(p.fun), p.x, rtol=rtol).evaluations for rtol in (1e-3, None)]
        for p in cases(0)
    ]
    loose, default = np.array(calls).T
    print(f"calls with rtol=1e-3: a median of {np.median(loose / default):.2f} of the default's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["batched", "eager", "tolerance"])
    parser.add_argument("--against", metavar="COMMIT", help="also the batch as it was then")
    parser.add_argument("--implementation", choices=["xla"])
    options = parser.parse_args()
    parts = options.parts
    jax.config.update("jax_enable_x64", True)
    print(machine())
    if "batched" in parts:
        batched(options.implementation)
    if options.against:
        print(f"at {options.against}:", flush=True)
        run_at(options.against, "from bench.adaptive import batched; batched()")
    for n in (2, 8, 64) if "eager" in parts else ():
        eager(n)
    if "tolerance" in parts:
        with np.errstate(all="ignore"):
            tolerance()


if __name__ == "__main__":
    main()
