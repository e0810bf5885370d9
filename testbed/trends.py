"""Scoring a differentiation tool on the simulators."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsimplex as jsx

from .simulators import Function, Simulator

# The share by which an entry may miss a trend, and a local slope.
TREND, LOCAL = 0.25, 1e-5
# The deviation of each of a tracker's three moves, as a share of x.
MOVE = 0.01


class Answer(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray
    error: Any = np.nan
    flagged: Any = False
    # For each gradient, if not all the calls count.
    calls: float | None = None


def estimate(fun: Function, x: np.ndarray) -> Answer:
    found = jsx.estimate(jsx.blackbox(fun), x)
    return Answer(x, found.gradient, found.entry_error, found.entry_status != 0)


def tracker(fun: Function, x: np.ndarray) -> Answer:
    """At the third point after the first. The calls leave out that at each point itself."""
    track, rng, calls = jsx.tracker(jsx.blackbox(fun)), np.random.default_rng(x.view("uint32")), []
    state = track.init(x)
    for _ in range(3):
        x = (x * (1 + MOVE * rng.normal(size=len(x)))).astype(x.dtype)
        found, state = track.update(state, x)
        calls.append(found.evaluations - 1)
    return Answer(x, found.gradient, found.entry_error, found.entry_status != 0, np.median(calls))


def arriving(fun: Function, x: np.ndarray) -> Answer:
    """A tracker that starts 30% away and comes to x in ever shorter moves, as an optimiser does."""
    track, calls = jsx.tracker(jsx.blackbox(fun)), []
    state = track.init(x * x.dtype.type(1.3))
    for share in 1.2, 1.1, 1.03, 1.01, 1.003, 1:
        found, state = track.update(state, x * x.dtype.type(share))
        calls.append(found.evaluations - 1)
    return Answer(x, found.gradient, found.entry_error, found.entry_status != 0, np.mean(calls))


def hessian(fun: Function, x: np.ndarray) -> Answer:
    """For a kind that went through `simulators.second_order`."""
    found = jsx.estimate_hessian(jsx.blackbox(fun), x)
    return Answer(x, found.hessian, found.entry_error, found.status != 0)


class Score(NamedTuple):
    # Of the worst entry, as a share of it.
    miss: float
    covered: bool
    # Over a quarter off and outside the error, with no status.
    silently_wrong: bool
    calls: float


def score(
    tool: Callable[..., Answer], kind: Callable[..., Simulator], seed: int, dtype: str = "float64"
) -> Score:
    """x and the values are rounded to `dtype`."""
    simulator, calls = kind(np.random.default_rng(seed)), 0

    def counted(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return np.dtype(dtype).type(simulator.fun(np.array(x, float, ndmin=1)))

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = tool(counted, simulator.x.astype(dtype))
    truth = simulator.gradient(found.x.astype(float))
    off = np.nan_to_num(abs(np.asarray(found.gradient) - truth), nan=np.inf)
    silent = (off > TREND * abs(truth)) & (off > found.error) & ~np.asarray(found.flagged)
    each = (found.calls or calls) / len(truth)
    return Score(np.max(off / abs(truth)), np.all(off <= found.error), silent.any(), each)
