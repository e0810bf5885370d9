"""How far `bound` is above the true error and below the paper's, in float32 at n = p = 8."""

from __future__ import annotations

import jax
import numpy as np

import jaxsimplex as jsx
from tests.sets import METHODS, conditioned, stencil

from .timing import machine

SETS, N = 4000, 8


def measure(method: str, kind: str, diameter: float, sets: int = SETS) -> dict[str, float]:
    """On f = Σ sin xᵢ, whose constants are all 1, evaluated in float64 and rounded once."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(sets, N)).astype("float32")
    rows = (
        rng.normal(size=(sets, N, N))
        if kind == "gaussian"
        else conditioned(rng, N, N, np.ones(sets))
    )
    rows *= diameter / np.linalg.norm(rows, axis=-1).max(axis=-1)[:, None, None]
    s = stencil(method, x, rows.astype("float32"), (0.75 * rows).astype("float32"))
    values = np.sin(np.asarray(s.points, float)).sum(axis=-1).astype("float32")
    found = jsx.solve(s, values, lipschitz=1.0, hessian_norm=1.0)
    error = np.linalg.norm(np.asarray(found.gradient) - np.cos(x.astype(float)), axis=-1)
    bound, paper = (
        np.asarray(found.bound),
        np.asarray(jsx.bounds.total(s, values, 1.0, hessian_norm=1.0)),
    )
    with np.errstate(invalid="ignore"):
        return {
            "error": np.median(error),
            "finite": np.isfinite(bound).mean(),
            "bound/error": np.median(bound / error),
            "paper/bound": np.nanmedian(paper / bound),
        }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(machine(), "\nmedians at the best diameter; paper/bound at a tenth of it")
    for method in METHODS:
        for kind in ("gaussian", "orthogonal"):
            ladder = {d: measure(method, kind, d) for d in 10 ** np.arange(-5, 0, 0.25)}
            diameters = list(ladder)
            best = int(np.argmin([row["error"] for row in ladder.values()]))
            row = ladder[diameters[best]]
            print(
                f"{method:6}{kind:11} diameter {diameters[best]:.1e}  finite {row['finite']:.2%}  "
                f"bound/error {row['bound/error']:.1f}  "
                f"paper/bound {ladder[diameters[best - 4]]['paper/bound']:.0f}"
            )


if __name__ == "__main__":
    main()
