"""The adaptive step's speed beside its peers, all at their defaults, on cheap smooth functions."""

from __future__ import annotations

import argparse
import functools
import re
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import rosen

import jaxsimplex as jsx
from testbed.problems import CLASSICS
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


def batched() -> None:
    from scipy.differentiate import jacobian

    jax.config.update("jax_enable_x64", True)
    x = np.random.default_rng(0).normal(size=(N, POINTS))
    points = jnp.asarray(x.T)
    start = time.perf_counter()
    ours = jax.jit(jax.vmap(jsx.grad(lambda y: smooth(y, jnp)))).lower(points)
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


def _fit(x: np.ndarray) -> float:
    t = np.linspace(0, 1, 50)
    return np.sum((np.exp(-np.outer(t, x * x)).sum(1) - np.cos(t)) ** 2)


FUNCTIONS = {
    "sines": smooth,
    "Rosenbrock": rosen,
    "log-sum-exp": lambda x: np.log(np.sum(np.exp(x))),
    "Ackley": CLASSICS["ackley"][0],
    "decays": _fit,
}


def eager(n: int) -> None:
    from jacobi import jacobi
    from numdifftools import Gradient

    points, ratios = np.random.default_rng(0).normal(size=(max(3, 64 // n), n)), {}
    for name, fun in FUNCTIONS.items():
        tools = {
            "estimate": lambda x, fun=fun: jsx.estimate(jsx.blackbox(fun), x).gradient,
            "numdifftools": lambda x, fun=fun: Gradient(fun)(x),
            "jacobi": lambda x, fun=fun: jacobi(fun, x)[0],
        }
        times = interleaved({k: lambda f=tool: list(map(f, points)) for k, tool in tools.items()})
        ours = times.pop("estimate")
        ratios[name] = min(times.values()) / ours
    each = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
    mean = statistics.geometric_mean(ratios.values())
    print(f"one black box, n = {n}: {mean:.2f} times the faster peer's speed ({each})")


def programs(n: int = 65) -> None:
    """Their StableHLO operations other than constants and broadcasts, and the time to compile."""
    fun, x = functools.partial(smooth, xp=jnp), np.linspace(1, 2, n)
    track = jsx.tracker(fun)
    jobs = {"grad": (jsx.grad(fun), x), "a tracker's update": (track.update, track.init(x), x)}
    for name, (function, *arguments) in jobs.items():
        start = time.perf_counter()
        lowered = jax.jit(function).lower(*arguments)
        lowered.compile()
        taken, kinds = time.perf_counter() - start, r"(?!constant|broadcast_in_dim)"
        count = len(re.findall(rf'= "?(?:stablehlo|chlo)\.{kinds}', lowered.as_text()))
        print(f"{name}, n = {n}: {count} operations, compiled in {taken:.1f} s")


_JOB = """
import numpy as np, jaxsimplex as jsx
from scipy.optimize import minimize, rosen
assert minimize(jsx.objective(rosen), np.zeros({}), jac=True, method="L-BFGS-B").fun < 1e-6
"""


def whole_jobs(commit: str) -> None:
    """L-BFGS-B on Rosenbrock's function in a fresh process, with its imports."""
    for n in (2, 10, 50):
        runs = {x: functools.partial(run_at, x, _JOB.format(n)) for x in (None, commit)}
        now, then = interleaved(runs, 5).values()
        print(f"a whole job, n = {n}: {now:.2f} s, and {then:.2f} s at {commit}")


def reuse() -> None:
    """The calls that a tolerance saves, and a guess from a point 0.1% away."""
    rng, rows = np.random.default_rng(0), []
    for problem in cases(0):
        box, n = jsx.blackbox(problem.fun), len(problem.x)
        full, loose = (jsx.estimate(box, problem.x, rtol=rtol) for rtol in (None, 1e-3))
        x = problem.x + 1e-3 * rng.normal(size=n) * np.where(problem.x == 0, 1, problem.x)
        again, truth = jsx.estimate(box, x, guess=full.guess), problem.gradient(x)
        error = np.linalg.norm(again.gradient - truth)
        digits = -np.log10(max(error / np.linalg.norm(truth), 1e-16))
        share = loose.evaluations / full.evaluations
        rows.append((share, again.evaluations / n, digits, error <= again.error))
    share, calls, digits, covered = np.array(rows, float).T
    print(f"calls with rtol=1e-3: a median of {np.median(share):.2f} of the default's")
    print(
        f"from a guess: a median of {np.median(calls):.1f} calls a variable (mean "
        f"{calls.mean():.1f}) and {np.median(digits):.1f} digits, covered {covered.mean():.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["batched", "programs", "eager", "reuse"])
    parser.add_argument("--against", metavar="COMMIT", help="also the batch and whole jobs then")
    options = parser.parse_args()
    parts = options.parts
    jax.config.update("jax_enable_x64", True)
    print(machine())
    if "batched" in parts:
        batched()
    if options.against:
        print(f"at {options.against}:", flush=True)
        run_at(options.against, "from bench.adaptive import batched; batched()")
        whole_jobs(options.against)
    if "programs" in parts:
        programs()
    for n in (2, 8, 64) if "eager" in parts else ():
        eager(n)
    if "reuse" in parts:
        with np.errstate(all="ignore"):
            reuse()


if __name__ == "__main__":
    main()
