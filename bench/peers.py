"""`estimate` at its defaults against other differentiation tools, on black boxes."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from testbed.scoring import MODES, Score, cases, ours, score

from .timing import machine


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
