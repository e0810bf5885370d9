"""Minimisation problems in several modes of noise, and runs of an optimiser on them."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .problems import Problem, problems

# The share of the possible decrease that may remain, and the calls over n + 1 to get there in.
TESTS = (1e-3, 50), (1e-6, 300)
MODES = "float64", "float32", "6 digits", "relative 1e-3", "additive"
RANDOM_MODES = MODES[3:]
# The additive noise's deviation, as a share of the value at the start.
ADDITIVE = 1e-8
# The deviation of a moved start, as a share of each variable, or of 1 where that is 0.
MOVE = 0.05
# Boxes that cut off the minimum, or that keep the function defined.
BOXES = {
    "rosenbrock": ([-2] * 6, [0.5, 2, 0.8, 2, 2, 2]),
    "beale": ([0.6, 0.5], [10, 100]),
    "helical-valley": ([-100, -1, -1], [0.8, 1, 1]),
    "box": ([0, 5, 0], [2, 10, 20]),
    "wood": ([-100] * 4, [0, 10, 100, 100]),
    "biggs": ([0, 0, 0, 1, 0, 0], [2, 8, 1, 7, 5, 5]),
    "chebyquad": ([0, 0, 0.1] + [0] * 5, [0.2, 0.3, 0.4] + [1] * 5),
    "brown-dennis": ([-10, 0, -100, -20], [100, 15, 0, 0.2]),
    "kowalik-osborne": ([0, 0.3, 0, 0], [1] * 4),
    "entropy": ([1e-9] * 4, [1, 0.3, 1, 1]),
}
# These have no minimum that a local method is meant to find.
_LEFT_OUT = "entropy", "log-sum-exp", "humps"


class Task(NamedTuple):
    problem: Problem
    bounds: np.ndarray | None
    # A third of the tasks played no part in choosing any constant of the library.
    held_out: bool

    @property
    def limits(self) -> dict[str, np.ndarray]:
        return (
            {} if self.bounds is None else {"lower": self.bounds[:, 0], "upper": self.bounds[:, 1]}
        )

    def moved(self, seed: list[int]) -> Task:
        """With a nearby start, from which rounding errors and the optimiser's path are others."""
        x, rng = self.problem.x, np.random.default_rng([*seed, 1])
        x = x + MOVE * np.where(x == 0, 1, x) * rng.normal(size=len(x))
        x = x if self.bounds is None else np.clip(x, *self.bounds.T)
        return self._replace(problem=self.problem._replace(x=x))


def tasks() -> list[Task]:
    named = {problem.name: problem for problem in problems()}
    found = [(p, None) for name, p in named.items() if name not in _LEFT_OUT]
    for name, box in BOXES.items():
        found.append((named[name]._replace(name=f"{name}, bounded"), np.array(box, float).T))
    return [Task(*pair, place % 3 == 2) for place, pair in enumerate(found)]


class _OutOfCalls(Exception):
    pass


class Run:
    """A task's function in one mode. It records the true value at each call, up to a budget."""

    def __init__(self, task: Task, mode: str, seed: int | list[int] = 0) -> None:
        self.task, self.mode, self.rng = task, mode, np.random.default_rng(seed)
        self.x = task.problem.x.astype("float32" if mode == "float32" else float)
        self.start, self.history = float(task.problem.fun(task.problem.x)), []
        self.budget = TESTS[-1][1] * (len(self.x) + 1)

    def charge(self, value: float, calls: int = 1) -> None:
        if len(self.history) >= self.budget:
            raise _OutOfCalls
        self.history += [value] * calls

    def __call__(self, x: np.ndarray) -> float:
        value = float(self.task.problem.fun(np.asarray(x, float)))
        self.charge(value)
        if self.mode == "float32":
            return self.task.problem.fun(np.asarray(x, "float32"))
        if self.mode == "6 digits":
            return float(f"{value:.6g}")
        if self.mode == "relative 1e-3":
            return value * (1 + 1e-3 * self.rng.normal())
        return value + (self.mode == "additive") * ADDITIVE * abs(self.start) * self.rng.normal()

    def lbfgsb(self, fun: Callable, jac: object) -> None:
        """L-BFGS-B, with its own stopping tests turned off so that only the budget ends it."""
        options = {"ftol": 0, "gtol": 0, "maxfun": 10**9, "maxiter": 10**9}
        minimize(fun, self.x, jac=jac, method="L-BFGS-B", bounds=self.task.bounds, options=options)

    def best_so_far(self, solver: Callable[[Run], None]) -> np.ndarray:
        """The least true value after each call of the solver."""
        with contextlib.suppress(_OutOfCalls), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            solver(self)
        return np.fmin.accumulate([self.start, *self.history])[1:]


def exact(run: Run) -> None:
    """The noisy values with the true gradient, charged n + 1 calls."""

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        value = run(x)
        run.charge(run.history[-1], len(x))
        return value, run.task.problem.gradient(np.asarray(x, float))

    run.lbfgsb(both, True)


def calls_to_solve(history: np.ndarray, run: Run, least: float, share: float) -> float:
    """Over n + 1, by Moré and Wild's test; inf if it was never met."""
    solved = np.flatnonzero(history <= least + share * (run.start - least))
    return (solved[0] + 1) / (len(run.x) + 1) if len(solved) else np.inf
