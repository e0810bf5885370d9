"""`estimate_hessian` at its defaults against other tools, on the black boxes of bench/peers.py."""

from __future__ import annotations

import argparse
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx
from testbed.problems import Problem, badly_scaled_fits
from testbed.scoring import MODES, Score, cases

from .adaptive import smooth
from .peers import summary
from .timing import interleaved, machine


def ours(fun, x):
    found = jsx.estimate_hessian(jsx.blackbox(fun), x)
    return found.hessian, found.error


def numdifftools(fun, x):
    from numdifftools import Hessian

    found = Hessian(fun, full_output=True)(x)
    return found.estimate, np.linalg.norm(found.error_estimate)


def scipy_differentiate(fun, x):
    from scipy.differentiate import hessian

    found = hessian(lambda points: np.apply_along_axis(fun, 0, points), x)
    return found.ddf, np.linalg.norm(found.error)


def statsmodels(fun, x):
    from statsmodels.tools.numdiff import approx_hess

    return approx_hess(x, fun), np.nan


TOOLS = {
    "jaxsimplex": ours,
    "numdifftools": numdifftools,
    "scipy.differentiate": scipy_differentiate,
    "statsmodels": statsmodels,
}


@functools.cache
def truth(fun, point: tuple) -> np.ndarray:
    """Sixth-order differences of complex-step gradients, all in extended precision."""
    x = np.array(point, np.longdouble)

    def gradient(y):
        return np.array(
            [fun(z).imag * 1e60 for z in y + 1e-60j * np.eye(len(x), dtype=np.clongdouble)]
        )

    def column(step):
        rises = [gradient(x + k * step) - gradient(x - k * step) for k in (1, 2, 3)]
        return (45 * rises[0] - 9 * rises[1] + rises[2]) / (60 * step.sum())

    sizes = 2.0 ** np.floor(np.log2(np.where(x == 0, 1, abs(x)).astype(float)) - 17)
    return np.array(list(map(column, np.diag(sizes))), float)


def score(tool, problem: Problem, mode: str) -> Score:
    """Calls are counted for each distinct entry."""
    dtype, through = MODES[mode]
    x = problem.x.astype("float32" if "float32" in mode else dtype).astype(dtype)
    calls = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found, claimed = tool(
            lambda y: (calls.append(0), through(problem.fun, np.asarray(y)))[1], x
        )
        exact = truth(problem.fun, tuple(x))
        error = np.linalg.norm(np.asarray(found, float) - exact)
        digits = np.clip(np.nan_to_num(-np.log10(error / np.linalg.norm(exact))), 0, 16)
        cover = np.inf if error == 0 or claimed == np.inf else float(claimed) / error
    return Score(digits, len(calls) / (len(x) * (len(x) + 1) / 2), cover)


def speed() -> None:
    for n in (2, 8, 24):
        x = np.linspace(0.5, 1.5, n)
        runs = {k: functools.partial(TOOLS[k], smooth, x) for k in ("jaxsimplex", "numdifftools")}
        times = interleaved(runs)
        print(
            f"n = {n}: {times['numdifftools'] / times['jaxsimplex']:.1f} times numdifftools' speed"
        )
    with jax.enable_x64(True):
        start = time.perf_counter()
        jax.jit(jsx.hessian(lambda y: smooth(y, jnp))).lower(np.ones(8)).compile()
    print(f"compiling under jit, n = 8: {time.perf_counter() - start:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the moved starting points")
    parser.add_argument("--tools", nargs="*", default=list(TOOLS))
    options = parser.parse_args()
    chosen = cases(options.seed) + badly_scaled_fits(options.seed)
    print(f"{machine()}; {len(chosen)} Hessians")
    for mode in ("float64", "float32", "6 digits"):
        print(f"\n{mode:20} digits  worst 10%   calls  covered  error/true")
        for name in options.tools:
            print(f"{name:20}{summary([score(TOOLS[name], p, mode) for p in chosen])}", flush=True)
    speed()


if __name__ == "__main__":
    main()
