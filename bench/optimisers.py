"""Data profiles (Moré and Wild, SIAM J. Optim. 20, 2009) of L-BFGS-B with several gradients."""

from __future__ import annotations

import argparse
import functools
import multiprocessing

import numpy as np
from scipy.optimize import Bounds, minimize

import jaxsimplex as jsx
from testbed.minimisation import MODES, RANDOM_MODES, TESTS, Run, calls_to_solve, exact, tasks

from .timing import interleaved, machine


def ours(run: Run) -> None:
    run.lbfgsb(jsx.objective(run, **run.task.limits), True)


def cobyqa(run: Run) -> None:
    bounds = None if run.task.bounds is None else Bounds(*run.task.bounds.T)
    options = {"maxfev": run.budget, "maxiter": 10**9, "final_tr_radius": 1e-10}
    minimize(run, run.x.astype(float), method="COBYQA", bounds=bounds, options=options)


SOLVERS = {
    "exact gradients": exact,
    "jaxsimplex": ours,
    "SciPy 2-point": lambda run: run.lbfgsb(run, "2-point"),
    "SciPy 3-point": lambda run: run.lbfgsb(run, "3-point"),
    "COBYQA": cobyqa,
}


def gradient_scores(run: Run) -> list[tuple[float, bool]]:
    """Each gradient's calls over n + 1, and whether its `error` covered the truth."""
    track, scores, state = jsx.tracker(jsx.blackbox(run), **run.task.limits), [], None

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal state
        before, state = len(run.history), state or track.init(x)
        found, state = track.update(state, x)
        off = np.linalg.norm(found.gradient - run.task.problem.gradient(x.astype(float)))
        scores.append(((len(run.history) - before) / (len(x) + 1), not off > found.error))
        return float(found.value), np.array(found.gradient)

    run.best_so_far(lambda run: run.lbfgsb(both, True))
    return scores


def one_task(names: list[str], mode: str, moved: bool, seed: list[int]) -> tuple[np.ndarray, list]:
    """Each solver's calls to pass each test, and our gradients' scores.

    The seed starts with the task's number, so that one unlucky draw does not reach every task.
    """
    task = tasks()[seed[0]].moved(seed) if moved else tasks()[seed[0]]
    histories = [Run(task, mode, seed).best_so_far(SOLVERS[name]) for name in names]
    # As in Moré and Wild, the target is the least value that any solver found in this mode.
    least, run = min(history[-1] for history in histories), Run(task, mode, seed)
    calls = [[calls_to_solve(h, run, least, share) for share, _ in TESTS] for h in histories]
    return np.array(calls), gradient_scores(run)


def over_exact(names: list[str], solved: np.ndarray) -> str:
    """Our counts over those of exact gradients, with the standard error that the draws leave.

    `solved` has an axis each for the problems, the draws, the solvers and the tests.
    """
    if not {"jaxsimplex", "exact gradients"} <= set(names):
        return ""
    own, peer = (solved[:, :, names.index(name)] for name in ("jaxsimplex", "exact gradients"))
    own, peer = own.sum(0), peer.sum(0)
    ratios = own.mean(0) / peer.mean(0)
    errors = (own - ratios * peer).std(0) / len(own) ** 0.5 / peer.mean(0)
    return "".join(
        f"{ratio:7.1%} ± {error:4.1%}" for ratio, error in zip(ratios, errors, strict=True)
    )


def draw(names: list[str], calls: dict[str, np.ndarray], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, len(calls), figsize=(13, 5.2), sharey=True, layout="constrained", squeeze=False
    )
    for row, (share, budget) in enumerate(TESTS):
        budgets = np.linspace(0, budget, 200)
        for axis, mode in zip(axes[row], calls, strict=True):
            for place, name in enumerate(names):
                solved = (calls[mode][:, place, row, None] <= budgets).mean(0)
                axis.plot(budgets, solved, label=name, linewidth=2.5 if name == "jaxsimplex" else 1)
            axis.set(title=f"{mode}, τ = {share:g}", xlabel="calls / (n + 1)", ylim=(0, 1))
        axes[row, 0].set_ylabel("share of problems solved")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=80)


def own_time(n: int = 10) -> None:
    """Beyond the function's, along a slow path."""
    from scipy.optimize._numdiff import approx_derivative

    def fun(x: np.ndarray) -> float:
        return x @ x

    path = np.linspace(1, 2, n) + 1e-3 * np.arange(240)[:, None]
    objective = jsx.objective(fun)
    times = interleaved(
        {
            "ours": lambda: [objective(x)[0] for x in path][0],
            "scipy": lambda: [approx_derivative(fun, x, "2-point") for x in path][0],
            "function": lambda: [fun(x) for x in path for _ in range(n + 1)][0],
        },
        rounds=15,
    )
    own, peer = ((times[name] - times["function"]) / len(path) for name in ("ours", "scipy"))
    print(f"own time at n = {n}: {own * 1e6:.0f} us, {own / peer:.1f} times approx_derivative's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="*", default=["tuning", "held out"])
    parser.add_argument("--solvers", nargs="*", default=list(SOLVERS))
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument("--draws", type=int, default=32, help="of the noise, for each problem")
    parser.add_argument("--modes", nargs="*", default=list(MODES), choices=MODES)
    parser.add_argument("--moved", action="store_true", help="also draw the start, in every mode")
    parser.add_argument("--picture", help="a file for the data profiles of all the problems")
    options = parser.parse_args()
    names, every = options.solvers, {mode: [] for mode in options.modes}
    print(machine())
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for kind in options.sets:
            chosen = [i for i, task in enumerate(tasks()) if task.held_out == (kind == "held out")]
            print(f"\n{len(chosen)} problems, {kind}: solved at {TESTS}")
            heads = "".join(f"{name:>17}" for name in names)
            print(" " * 14 + heads + "   calls  covered  ours over exact")
            for mode in options.modes:
                draws = options.draws if options.moved or mode in RANDOM_MODES else 1
                seeds = [[i, options.seed + k] for i in chosen for k in range(draws)]
                work = functools.partial(one_task, names, mode, options.moved)
                calls, scores = zip(*pool.map(work, seeds, 1), strict=True)
                every[mode] += calls
                solved = np.array(calls) <= [budget for _, budget in TESTS]
                ratios = over_exact(names, solved.reshape(len(chosen), draws, *solved.shape[1:]))
                cost, covered = np.concatenate(scores).T
                counts = "".join(f"{f'{a:.3g}, {b:.3g}':>17}" for a, b in solved.sum(0) / draws)
                own = f"{np.median(cost):8.2f}{covered.mean():9.0%}"
                print(f"{mode:14}{counts}{own}{ratios}", flush=True)
    if options.picture:
        draw(names, {mode: np.array(calls) for mode, calls in every.items()}, options.picture)
    own_time()


if __name__ == "__main__":
    main()
