"""The paper's stability constant C, as the solvers need it."""

from __future__ import annotations

import jax
import numpy as np

import jaxsimplex as jsx

from .sets import conditioned


def lost_on_equal_entries(
    p: int, n: int, implementation: str, solver: str, sets: int = 32
) -> float:
    """The worst error over κ·eps in float32, on sets whose entries differ only in their signs."""
    rng = np.random.default_rng(0)
    rows = np.float32(rng.choice([-1, 1], (sets, p, n)) * rng.uniform(1, 2, (sets, 1, 1)))
    wide = rows.astype(float)
    values = np.float32(wide @ (np.ones((n, 1)) if p > n else wide[:, 0, :, None]))
    stencil = jsx.gsg(np.zeros(n, "float32"), rows)
    padded = np.pad(values[..., 0], ((0, 0), (1, 0)))
    found = jsx.solve(stencil, padded, solver=solver, implementation=implementation).gradient
    exact = (np.linalg.pinv(wide) @ values)[..., 0]
    off = np.linalg.norm(np.asarray(found) - exact, axis=1) / np.linalg.norm(exact, axis=1)
    return float(np.max(off / np.linalg.cond(wide)) / np.finfo("float32").eps)


def needed_constant(
    p: int, n: int, dtype: str, solver: str, sets: int, way: str = "apart"
) -> float:
    """The least C for which the pseudo-inverse lemma holds on all of some random sets.

    A set's right sides are solved "apart", as "fields" of one set, or with "shared" directions.
    """
    rng = np.random.default_rng(p * 1000 + n)
    eps = float(jax.numpy.finfo(dtype).eps)
    # Well-conditioned sets need the largest C, so half are orthogonal.
    kappa = np.where(np.arange(sets) % 2, 1, (0.01 / eps) ** rng.uniform(size=sets))
    rows = conditioned(rng, p, n, np.maximum(kappa, 1)).astype(dtype)
    unit = np.eye(p + 1)[1:].astype(dtype)

    def inverse(directions: np.ndarray) -> np.ndarray:
        stencil = jsx.gsg(np.zeros(n, dtype), directions)
        return np.asarray(jsx.solve(stencil, unit, solver=solver, dtype=dtype).gradient)

    if way == "shared":
        computed = np.stack([inverse(one) for one in rows])
    else:
        computed = inverse(rows[:, None].repeat(p if way == "apart" else 1, 1))
    wide = rows.astype(np.longdouble)
    exact = np.linalg.pinv(rows.astype(float), rcond=0).astype(np.longdouble)
    for _ in range(2):  # Newton steps in extended precision, so that float64 can be judged too
        exact = 2 * exact - exact @ wide @ exact
    error = np.linalg.norm((computed.mT.astype(np.longdouble) - exact).astype(float), 2, (1, 2))
    values = np.linalg.svd(rows.astype(float), compute_uv=False)
    kappa, relative = values[:, 0] / values[:, -1], error * values[:, -1]
    # The lemma, solved for C·eps with its factor 1 / (1 - C·eps) taken as 1.
    return float(np.max(relative / (np.sqrt(2) * kappa + 1 + relative * kappa)) / eps)
