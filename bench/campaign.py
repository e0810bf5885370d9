"""Look for a set whose true error exceeds its bound, among 100 million hostile ones."""

from __future__ import annotations

import argparse
import collections
import contextlib

import jax
import numpy as np

from testbed.campaign import plan

from .released import run_at

# For each part: its trials, its share of the sets, and the sets in one batch.
PARTS = {
    "estimate": (plan.of_estimate, 2e-4, 200),
    "paper": (plan.of_paper, 0.005, 10_000),
    "hessians": (plan.of_hessians, 0.012, 10_000),
    "operator": (plan.of_operators, 0.004, 10_000),
    "fit": (plan.of_fits, 0.1, 20_000),
    "solve": (plan.of_solve, 1.0, 20_000),
}
# The share of the sets that plain JAX takes. It is some ten times slower, and compiles for seconds.
PORTABLE = 0.02


def faults(sets: int) -> None:
    for name, trial in plan.FAULTS.items():
        count = sets // 50 if trial.run is plan.estimates else sets
        print(f"{name:34}{trial(0, count).violations:6} violations in {count} sets", flush=True)


def run_part(name: str, sets: int, share: tuple[int, int], portable: int) -> collections.Counter:
    make, fraction, batch = PARTS[name]
    trials, counts, closest = list(make()), collections.Counter(), 0.0
    # Small shapes get more sets, so that each trial takes about as long.
    costs = np.array(
        [(4 + np.prod([a for a in t.arguments if type(a) is int])) ** 1.5 for t in trials]
    )
    wanted = sets * fraction / costs / np.sum(1 / costs)
    for index in range(share[0], len(trials), share[1]):
        trial, size = trials[index], int(min(batch, max(wanted[index], 100)))
        rounds = int(np.ceil(wanted[index] / size))
        on_both = name in ("solve", "hessians", "fit") and portable > 0 and index % portable == 0
        for seed in range(rounds + on_both * int(np.ceil(PORTABLE * portable * rounds))):
            path = "xla" if seed >= rounds else None
            found = trial([index, seed], size, path)
            finite = np.isfinite(found.bound)
            counts.update(sets=size, finite=finite.sum(), violations=found.violations)
            counts.update(ordinary=found.ordinary.sum(), sure=finite[found.ordinary].sum())
            counts.update(portable=size * bool(path))
            closest = max(closest, np.nanmax(found.error[finite] / found.bound[finite], initial=0))
            if found.violations:
                print(f"  {found.violations} in {trial}, seed {[index, seed]}, {size} sets, {path}")
        jax.clear_caches()
    print(
        f"{name:9}{counts['sets']:12,}{counts['portable']:12,}{counts['finite']:12,}"
        f"{counts['sure'] / counts['ordinary']:10.2%}{counts['violations']:12}{closest:12.6f}",
        flush=True,
    )
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=float, default=1e8)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--share", type=int, nargs=2, default=(0, 1), metavar=("I", "OF"))
    parser.add_argument(
        "--portable", type=int, default=4, help="one trial in this many, in plain JAX too"
    )
    parser.add_argument("--against", metavar="COMMIT", help="look for the known faults in a commit")
    parser.add_argument(
        "--cuda", action="store_true", help="the CUDA kernel alone, on a simulated GPU if need be"
    )
    options = parser.parse_args()
    if options.against:
        return run_at(options.against, "from bench.campaign import faults; faults(100_000)")
    # Earlier commits, which import this file, lack what these need.
    from testbed.simulated import on_cuda

    from .timing import machine

    portable = 0 if options.cuda else options.portable
    # For all threads, since a black box is called from XLA's.
    jax.config.update("jax_enable_x64", True)
    print(machine())
    print("part             sets   plain JAX      finite  ordinary  violations  error/bound")
    with on_cuda() if options.cuda else contextlib.nullcontext():
        sets, share = int(options.sets), options.share
        found = [run_part(name, sets, share, portable) for name in options.parts]
    raise SystemExit(int(any(counts["violations"] for counts in found)))


if __name__ == "__main__":
    main()
