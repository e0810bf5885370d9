"""Trends of seeded simulators, and local slopes that must be kept, beside other tools."""

from __future__ import annotations

import argparse
import functools
import itertools
import multiprocessing
import warnings
from collections.abc import Callable, Sequence

import numpy as np

import jaxsimplex as jsx
from testbed import scoring, simulators, trends
from testbed.trends import Answer

from .timing import machine

# As shares of x.
STEPS = 10 ** np.arange(-9, -0.2, 0.5)


def _or_nan(fun: simulators.Function) -> simulators.Function:
    """The peers would stop at an exception, which only the user's own wrapper could prevent."""
    return jsx.blackbox(fun, on_error="nan")


def numdifftools(fun: simulators.Function, x: np.ndarray) -> Answer:
    from numdifftools import Gradient

    found = Gradient(_or_nan(fun), full_output=True)(x)
    return Answer(x, found.estimate, found.error_estimate)


def jacobi(fun: simulators.Function, x: np.ndarray) -> Answer:
    from jacobi import jacobi

    return Answer(x, *jacobi(_or_nan(fun), x))


def fixed(share: float, fun: simulators.Function, x: np.ndarray) -> Answer:
    steps = np.diag(share * abs(x))
    return Answer(x, np.array([(fun(x + h) - fun(x - h)) / (2 * h.sum()) for h in steps]))


TOOLS = {
    "estimate": trends.estimate,
    "tracker": trends.tracker,
    "numdifftools": numdifftools,
    "jacobi": jacobi,
}
OTHERS = {
    "rough, held out": simulators.ROUGH["held out"],
    "narrow": simulators.NARROW["tuning"],
    "kinked": simulators.KINKED,
}


def summary(seeds: range, dtype: str, limit: float, tool: Callable, kind: Callable) -> list[float]:
    """The shares that are right, covered and silently wrong, and the median calls."""
    scores = [trends.score(tool, kind, seed, dtype) for seed in seeds]
    miss, covered, silent, calls = np.array(scores, float).T
    return [np.mean(miss <= limit), covered.mean(), silent.mean(), np.median(calls)]


def of_kind(seeds: range, dtype: str, limit: float, kind: Callable) -> np.ndarray:
    """For each tool, and last for the best fixed step."""
    row = functools.partial(summary, seeds, dtype, limit, kind=kind)
    best = max(row(functools.partial(fixed, share)) for share in STEPS)
    return np.array([*map(row, TOOLS.values()), best])


def print_table(title: str, columns: list[str], kinds: Sequence[Callable], rows: list) -> None:
    print(f"\n{title:20}" + "".join(f"{x:>23}" for x in columns))
    whole = np.c_[np.mean(rows, 0)[:, :3], np.median(rows, 0)[:, 3]]
    for label, row in zip([*(k.__name__ for k in kinds), "all"], [*rows, whole], strict=True):
        cells = (f"{a:7.1%}{b:5.0%}{c:7.1%}{d:4.0f}" for a, b, c, d in row)
        print(f"{label:20}{''.join(cells)}", flush=True)


def other_uses(seeds: range, dtype: str, kind: Callable) -> list[list[float]]:
    """A Hessian, one with a mixed entry, and a tracker that comes from afar.

    Among kinks a tracker rightly has the program's own slope, which is not quite the trend's.
    """
    row, both = functools.partial(summary, seeds, dtype, trends.TREND), kind
    if len(kind(np.random.default_rng(0)).x) == 1:
        both = functools.partial(simulators.of_two_variables, kind)
    seconds = (functools.partial(simulators.second_order, x) for x in (kind, both))
    return [*(row(trends.hessian, x) for x in seconds), row(trends.arriving, kind)]


def faint_features(draws: int, first: int, dtype: str) -> None:
    """The share of silently wrong answers, by the feature's height in deviations of the noise."""

    def silent(tool: Callable, kind: Callable, **options: object) -> str:
        kind, seeds = functools.partial(kind, **options), range(first, first + draws)
        return (
            f"{np.mean([trends.score(tool, kind, x, dtype).silently_wrong for x in seeds]):10.1%}"
        )

    tools = trends.estimate, trends.tracker
    shapes = {"wave": np.sin, "edge": np.tanh, "bump": lambda u: np.exp(-u * u / 2)}
    for title, printed in ("narrow, under noise", False), ("narrow, printed", True):
        print(f"\n{title:20}{'3 to 9':>10}{'10 to 30':>10}{'30 to 90':>10}{'100 to 300':>12}")
        for tool, (name, shape) in itertools.product(tools, shapes.items()):
            kind = functools.partial(simulators.narrow_feature, shape=shape, printed=printed)
            row = "".join(silent(tool, kind, lowest=x) for x in (3, 10, 30, 100))
            print(f"{f'{tool.__name__}, {name}':20}{row}")
    print(f"\n{'a kink, under noise':20}{'0.01':>10}{'0.001':>10}{'0.0001':>10}")
    for tool in tools:
        row = (silent(tool, simulators.noisy_kink, noise=x) for x in (1e-2, 1e-3, 1e-4))
        print(f"{tool.__name__:20}{''.join(row)}")


def checks(rng: np.random.Generator) -> None:
    """`check_grad` on right gradients, and on those with one entry 1% off."""

    def passes(fun: simulators.Function, gradient: np.ndarray, x: np.ndarray) -> object:
        try:
            return jsx.check_grad(fun, gradient, x)
        except AssertionError:
            return None

    for mode, (dtype, through) in scoring.MODES.items():
        right, caught = [], []
        for problem in scoring.cases(0) + scoring.cases(1)[52:]:
            x = problem.x.astype("float32" if "float32" in mode else dtype).astype(dtype)
            fun, truth = functools.partial(through, problem.fun), problem.gradient(x.astype(float))
            right.append(found := passes(fun, truth, x))
            # An entry is resolved if its error is below a quarter of the mistake.
            resolved = np.flatnonzero(400 * found.entry_error < abs(truth)) if found else []
            if len(resolved):
                wrong = truth * (1 + 0.01 * (np.arange(len(x)) == rng.choice(resolved)))
                caught.append(passes(fun, wrong, x) is None)
        print(
            f"check_grad, {mode}: passes {np.mean([r is not None for r in right]):.1%} of "
            f"{len(right)}, catches {np.mean(caught):.1%} of {len(caught)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=60, help="of each kind")
    parser.add_argument("--seed", type=int, default=1000, help="of the first draw")
    parser.add_argument("--dtype", default="float64", help="of x and the values")
    options = parser.parse_args()
    print(f"{machine()}\nright, covered, silently wrong, and the median calls for each variable")
    groups = {
        "rough": (simulators.ROUGH, trends.TREND),
        "narrow": (simulators.NARROW, trends.TREND),
        "local": (simulators.LOCAL, trends.LOCAL),
    }
    seeds = range(options.seed, options.seed + options.draws)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for group, (sets, limit) in groups.items():
            for name, kinds in sets.items():
                rows = pool.map(functools.partial(of_kind, seeds, options.dtype, limit), kinds, 1)
                print_table(f"{group}, {name}", [*TOOLS, "best step"], kinds, rows)
        for name, kinds in OTHERS.items():
            rows = pool.map(functools.partial(other_uses, seeds, options.dtype), kinds, 1)
            print_table(name, ["Hessian", "of two variables", "arriving tracker"], kinds, rows)
    faint_features(5 * options.draws, options.seed, options.dtype)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        checks(np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
