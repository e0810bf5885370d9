"""`estimate` at its defaults against other differentiation tools, on black boxes."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsimplex as jsx

from .problems import Problem, problems
from .timing import machine

# The dtype of x, and what the black box makes of a problem's function.
MODES: dict[str, tuple[str, Callable[..., Any]]] = {
    "float64": ("float64", lambda fun, x: fun(x)),
    "float32": ("float32", lambda fun, x: fun(x.astype("float32"))),
    "float32, hidden": ("float64", lambda fun, x: float(fun(x.astype("float32")))),
    "6 digits": ("float64", lambda fun, x: float(f"{fun(x):.6g}")),
}


def ours(fun: Any, x: np.ndarray) -> tuple[Any, Any]:
    found = jsx.estimate(jsx.blackbox(fun), x)
    return found.gradient, found.error


def scipy_differentiate(fun: Any, x: np.ndarray) -> tuple[Any, Any]:
    from scipy.differentiate import jacobian

    found = jacobian(lambda points: np.apply_along_axis(fun, 0, points), x)
    return found.df, np.linalg.norm(found.error)


def scipy_three_point(fun: Any, x: np.ndarray) -> tuple[Any, Any]:
    from scipy.optimize import minimize

    return minimize(fun, x, jac="3-point", method="BFGS", options={"maxiter": 0}).jac, np.nan


def numdifftools(fun: Any, x: np.ndarray) -> tuple[Any, Any]:
    from numdifftools import Gradient

    found = Gradient(fun, full_output=True)(x)
    return found.estimate, np.linalg.norm(found.error_estimate)


def jacobi(fun: Any, x: np.ndarray) -> tuple[Any, Any]:
    from jacobi import jacobi

    gradient, error = jacobi(fun, x)
    return gradient, np.linalg.norm(error)


TOOLS = {
    "jaxsimplex": ours,
    "scipy.differentiate": scipy_differentiate,
    "SciPy 3-point": scipy_three_point,
    "numdifftools": numdifftools,
    "jacobi": jacobi,
}


class Score(NamedTuple):
    digits: float
    calls: float
    # The tool's own error estimate over its true error.
    cover: float


def score(tool: Callable[..., Any], problem: Problem, mode: str) -> Score:
    dtype, through = MODES[mode]
    x = problem.x.astype("float32" if "float32" in mode else dtype).astype(dtype)
    calls = 0

    def counted(point: Any) -> Any:
        nonlocal calls
        calls += 1
        return through(problem.fun, np.asarray(point))

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        gradient, claimed = tool(counted, x.copy())
        truth = problem.gradient(x)
        error = np.linalg.norm(np.asarray(gradient, float).ravel() - truth)
        digits = np.clip(np.nan_to_num(-np.log10(error / np.linalg.norm(truth))), 0, 16)
        return Score(digits, calls / len(x), np.inf if error == 0 else float(claimed) / error)


def cases(seed: int) -> list[Problem]:
    """Each problem at its starting point, and at one up to 10% away."""
    rng, found = np.random.default_rng(seed), problems()
    moves = (rng.uniform(-0.1, 0.1, len(p.x)) * np.where(p.x == 0, 1, p.x) for p in found)
    return found + [p._replace(x=p.x + move) for p, move in zip(found, moves, strict=True)]


def summary(scores: list[Score]) -> str:
    digits, calls, cover = np.array(scores).T
    text = f"{np.median(digits):7.1f}{np.quantile(digits, 0.1):12.1f}{np.median(calls):8.1f}"
    if np.all(np.isnan(cover)):
        return text
    return text + f"{np.mean(cover >= 1):9.0%}{np.nanmedian(cover):12.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the moved starting points")
    chosen = cases(parser.parse_args().seed)
    print(f"{machine()}; {len(chosen) // 2} problems at 2 points each")
    for mode in MODES:
        print(f"\n{mode:20} digits  worst 10%   calls  covered  error/true")
        for name, tool in TOOLS.items():
            print(f"{name:20}{summary([score(tool, p, mode) for p in chosen])}", flush=True)


if __name__ == "__main__":
    main()
