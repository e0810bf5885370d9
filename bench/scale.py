"""The default sweep and one cell of ten million sets: their time, memory and profile."""

from __future__ import annotations

import argparse
import collections
import contextlib
import io
import os
import resource
import runpy
import sys
import tempfile
import time

from .released import run_at

CELL = {"method": "gcsg", "precision": "float32", "diameter": 1e-3}


def report(what: str, start: float) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"  {what}: {time.perf_counter() - start:.1f} s, peak {peak / 1e9:.2f} GB", flush=True)


def default() -> None:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        sys.argv[1:] = ["sweep", "--out", folder]
        try:
            runpy.run_module("jaxsimplex")
        except SystemExit as stop:
            assert not stop.code
    report("the default sweep", start)


def large() -> None:
    from jaxsimplex import sweep

    start = time.perf_counter()
    sweep.run("rosenbrock", sets=10**7, **CELL)
    report("ten million sets", start)


def profile() -> None:
    """Each stage's share, with each waited for and its first call, which compiles, left out."""
    import jax

    from jaxsimplex import sweep
    from jaxsimplex.sweep.compute import engine, tally

    # On one core the stages take turns, so none is charged for waiting on another.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    taken = collections.defaultdict(list)

    def timed(name, function):
        def run(*arguments):
            start = time.perf_counter()
            found = jax.block_until_ready(function(*arguments))
            taken[name].append(time.perf_counter() - start)
            return found

        return run

    def ready(function):
        return argparse.Namespace(result=lambda: function)

    class Profiled(engine.Engine):
        def _stage(self, p, n, function, *static):
            stage = super()._stage(p, n, function, *static)
            name = (static[0] if function.__name__ == "by_method" else function).__name__
            return stage if name in ("estimate", "judge") else timed(name.strip("_"), stage)

        def _estimator(self, cell):
            return ready(timed("solve", super()._estimator(cell).result()))

        def _judge(self, cell):
            return ready(timed("judge", super()._judge(cell).result()))

    sweep.runner.Engine, tally.tally = Profiled, timed("tally", tally.tally)
    sweep.run("rosenbrock", sets=10**6, **CELL)
    sums = {name: sum(times[1:]) for name, times in taken.items()}
    print("  " + ", ".join(f"{k} {v / sum(sums.values()):.0%}" for k, v in sums.items()))


def main() -> None:
    from .timing import machine

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also measure the package as it was")
    against = parser.parse_args().against
    print(machine())
    for commit in (None, against) if against else (None,):
        print(commit or "now", flush=True)
        for part in ("default", "large") if commit else ("default", "large", "profile"):
            run_at(commit, f"from bench import scale; scale.{part}()")


if __name__ == "__main__":
    main()
