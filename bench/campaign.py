"""Look for a set whose true error exceeds `bound`, among over a million hostile ones."""

from __future__ import annotations

import argparse
import itertools

import jax
import numpy as np

from tests.campaign import trial
from tests.sets import DTYPES, METHODS

from .timing import machine

SHAPES = [(1, 1), (2, 2), (3, 7), (7, 3), (8, 8), (20, 20)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=2000, help="for each seed of each case")
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\ndtype    method          sets   finite  violations  largest error/bound")
    grand = np.zeros(3, int)
    for index, (dtype, method) in enumerate(itertools.product(DTYPES, [*METHODS, "from_points"])):
        counts, closest = np.zeros(3, int), 0.0
        for place, (p, n) in enumerate(SHAPES):
            # The variants take turns, so that each meets every shape, method and dtype.
            variant = [{}, {"solver": "qr"}, {"shared": True}, {}, {"native": False}][
                (index + place) % 5
            ]
            sets = options.sets // (8 if p * n > 100 else 1)
            for seed in range(options.seeds):
                found = trial([index, place, seed], method, p, n, dtype, sets, **variant)
                finite = np.isfinite(found.bound)
                counts += sets, finite.sum(), found.violations
                closest = max(closest, np.max(found.error[finite] / found.bound[finite], initial=0))
        jax.clear_caches()
        grand += counts
        print(
            f"{dtype:9}{method:12}{counts[0]:8}{counts[1]:9}{counts[2]:12}{closest:12.4f}",
            flush=True,
        )
    print(f"{grand[0]} sets, {grand[1]} finite bounds, {grand[2]} violations")
    raise SystemExit(int(grand[2] > 0))


if __name__ == "__main__":
    main()
