"""Where `solve` spends its time: the share of each of XLA's kernels."""

from __future__ import annotations

import argparse
import collections
import tempfile
from pathlib import Path

import jax

from .speed import make_sets, ours, set_count
from .timing import machine


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int)
    parser.add_argument("--solver", default="svd")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--bound", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    n, run = options.n, ours(options.solver, lipschitz=1.0 if options.bound else None)
    *inputs, _ = make_sets(set_count(n, n), n, n, options.dtype)
    jax.block_until_ready(run(*inputs))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run(*inputs))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    times: collections.Counter[str] = collections.Counter()
    for event in (e for plane in profile.planes for line in plane.lines for e in line.events):
        if "hlo_op" in dict(event.stats) and not event.name.startswith(("while", "cond", "call")):
            times[event.name] += event.duration_ns
    print(machine())
    for name, taken in times.most_common(10):
        print(f"{taken / times.total():6.1%}  {name}")


if __name__ == "__main__":
    main()
