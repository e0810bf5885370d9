"""How often `estimate` is wrong without saying so, on functions built to mislead it."""

from __future__ import annotations

import argparse

import numpy as np

import jaxsimplex as jsx
from testbed.misleading import draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    found: dict[str, list[tuple[float, ...]]] = {}
    for _ in range(options.draws):
        for kind, (fun, x, truth) in draws(rng):
            with np.errstate(all="ignore"):
                est = jsx.estimate(jsx.blackbox(fun), x)
            unit = np.max(np.abs(truth)) or 1
            error = np.linalg.norm(np.atleast_1d(est.gradient - truth) / unit)
            row = error, est.error / unit, est.status != 0, est.evaluations / np.size(x)
            found.setdefault(kind, []).append(tuple(map(float, row)))
    print("kind                   digits   calls  flagged  covered  silent, 10 times over")
    for kind, rows in found.items():
        error, claimed, flagged, calls = np.array(rows).T
        digits = -np.log10(np.maximum(np.median(error), 1e-16))
        silent = (flagged == 0) & ~(error <= 10 * claimed)
        print(
            f"{kind:22}{digits:7.1f}{np.median(calls):8.0f}{flagged.mean():9.1%}"
            f"{np.mean(error <= claimed):9.1%}{silent.mean():9.1%}"
        )


if __name__ == "__main__":
    main()
