"""Scoring a differentiation tool on the standard problems, in several precisions."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsimplex as jsx

from .problems import Problem, problems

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
