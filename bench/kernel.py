"""The CPU kernel beside that of another commit: its speed at each size, and its time to install."""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx

from .released import run_at
from .speed import check, make_sets, ours, peers, set_count
from .timing import interleaved, machine

SHAPES = [(n, n) for n in (2, 4, 5, 7, 8, 16, 32, 64)]
SHAPES += [(12, 6), (16, 4), (4, 16), (128, 8), (8, 128)]
DTYPES = ["float32", "float64"]
# The solver, whether the sets share their directions, and the constants.
PATHS = {
    "svd": ("svd", False, {}),
    "qr": ("qr", False, {}),
    "shared": ("svd", True, {}),
    "bound": ("svd", False, {"lipschitz": 1.0}),
}


def record_times(path: str) -> None:
    """Of whichever jaxsimplex this process has imported."""
    jax.config.update("jax_enable_x64", True)
    times = []
    for dtype, (p, n) in itertools.product(DTYPES, SHAPES):
        runs = {}
        for name, (solver, shared, constants) in PATHS.items():
            *given, _ = make_sets(set_count(p, n), p, n, dtype, shared)
            runs[name] = functools.partial(ours(solver, **constants), *given)
        times.append(list(interleaved(runs, 21).values()))
    Path(path).write_text(json.dumps(times))


def against(commit: str, rounds: int) -> None:
    """Two versions cannot share a process, so their processes take turns."""
    times = {commit: [], None: []}
    with tempfile.NamedTemporaryFile("r") as file:
        for _, version in itertools.product(range(rounds), times):
            run_at(version, f"from bench.kernel import record_times; record_times({file.name!r})")
            times[version].append(json.loads(Path(file.name).read_text()))
    ratios = np.median(times[commit], 0) / np.median(times[None], 0)
    print(f"speed over {commit}'s" + "".join(f"{name:>8}" for name in PATHS))
    for (dtype, (p, n)), row in zip(itertools.product(DTYPES, SHAPES), ratios, strict=True):
        print(f"{dtype} {f'{p}x{n}':12}" + "".join(f"{x:8.2f}" for x in row))
    means = np.exp(np.log(ratios).mean(0))
    print("geometric mean      " + "".join(f"{x:8.2f}" for x in means), flush=True)


def adapted(n: int = 8) -> None:
    x, steps, *_ = make_sets(set_count(n, n), n, n, "float32")
    runs = {}
    for stencil, given in ((jsx.gcsg, (x, steps)), (jsx.gacsg, (x, steps, 1.5 * steps))):
        run = jax.jit(lambda values, *own, stencil=stencil: jsx.solve(stencil(*own), values))
        values = jnp.sum(jnp.sin(stencil(*given).points), -1)
        runs[stencil.__name__] = functools.partial(run, values, *given)
    times = interleaved(runs, 201)
    print(f"{n}x{n}: the GACSG's time over the GCSG's {times['gacsg'] / times['gcsg']:.2f}")


def large(n: int, count: int = 128) -> None:
    *given, steps = make_sets(count, n, n, "float32")
    runs = {"pinv": peers(steps.astype("float32"), np.asarray(given[2][:, 1:]))["vmap(pinv)"]}
    for solver in ("svd", "qr"):
        runs[solver] = functools.partial(ours(solver), *given)
        check(solver, np.asarray(runs[solver]().gradient), steps, given[2], "float32")
    times = interleaved(runs)
    ratios = (f"{solver} {times['pinv'] / times[solver]:.1f}" for solver in ("svd", "qr"))
    print(f"{n}x{n}: speed over vmap(pinv):", *ratios, flush=True)


def seconds_to_install(commit: str) -> float:
    """Processor time, without the packages that jaxsimplex depends on."""

    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    commit = subprocess.check_output(["git", "rev-parse", commit], text=True).strip()
    before, source = used(), f"git+{Path.cwd().as_uri()}@{commit}"
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-cache-dir"]
        subprocess.run([*pip, "--target", folder, source], check=True)
    return used() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--install", action="store_true", help="also time installing HEAD and it")
    options = parser.parse_args()
    print(machine())
    adapted()
    for n in (100, 200):
        large(n)
    if options.against:
        against(options.against, options.rounds)
    for commit in filter(None, ("HEAD", options.against) * options.install):
        print(f"installing {commit} takes {seconds_to_install(commit):.0f} s of processor time")


if __name__ == "__main__":
    main()
