"""How far `bound` is above the true error and the floor, in float32 at n = p = 8.

The floor is the largest error that the same constants allow, so no bound can be below it.
"""

from __future__ import annotations

import jax
import numpy as np

from testbed.sets import METHODS
from testbed.tightness import measure

from .timing import machine


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\nmedians at the best diameter, but paper/bound at a tenth of it")
    print("bound/floor at a tenth of it, where rounding rules, at it, and at ten times it")
    for method in METHODS:
        for kind in ("gaussian", "orthogonal"):
            ladder = {d: measure(method, kind, d) for d in 10 ** np.arange(-5, 0.3, 0.25)}
            diameters = list(ladder)
            best = int(np.argmin([row["error"] for row in ladder.values()]))
            row = ladder[diameters[best]]
            print(
                f"{method:6}{kind:11} diameter {diameters[best]:.1e}  finite {row['finite']:.2%}  "
                f"bound/error {row['bound/error']:.1f}  "
                f"paper/bound {ladder[diameters[best - 4]]['paper/bound']:.0f}  bound/floor",
                *(f"{ladder[diameters[best + away]]['bound/floor']:.2f}" for away in (-4, 0, 4)),
            )


if __name__ == "__main__":
    main()
