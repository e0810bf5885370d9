"""How far `bound` is above the true error, and above the largest error that its constants allow."""

from __future__ import annotations

import itertools

import numpy as np

import jaxsimplex as jsx

from .sets import conditioned, stencil

SETS, N = 2000, 8


def floor(s: jsx.Stencil, values: np.ndarray) -> np.ndarray:
    """The largest error that is attained by any signs of the noise and a function with ν = 1.

    The function is the best of a family, so this is at most the true floor.
    """
    inverse, weights = np.linalg.pinv(np.asarray(s.A, float).mT), np.asarray(s.B, float)
    steps = np.asarray(s.points, float) - np.asarray(s.x, float)[:, None]
    gains = inverse @ weights
    noise = gains * (np.finfo("float32").eps * np.abs(values))[:, None]
    # The direction that noise can push furthest, from all signs of the rows' errors.
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=N))).T
    pushes = inverse @ (corners * (np.abs(weights) @ np.abs(values)[..., None]))
    way = np.take_along_axis(pushes, np.linalg.norm(pushes, axis=1).argmax(1)[:, None, None], 2)
    for _ in range(6):
        pull = (way.mT @ gains)[:, 0]
        bends, axes = np.linalg.eigh((steps.mT * pull[:, None]) @ steps)
        if s.method == "gsg":  # Σ ±(axis·y)²/2, which is the worst that there is
            terms = ((steps @ axes) ** 2 * np.sign(bends)[:, None]).sum(-1) / 2
        else:  # Σ ±(axis·y)³/6, over orthogonal axes near the directions that pull most
            order = np.argsort(-np.abs(pull[:, 1 : N + 1]), 1)[..., None]
            axes = np.linalg.qr(np.take_along_axis(steps[:, 1 : N + 1], order, 1).mT)[0]
            cubes = (steps @ axes) ** 3 / 6
            terms = (cubes * np.sign(pull[:, None] @ cubes)).sum(-1)
        way = noise @ np.sign(pull)[..., None] + gains @ terms[..., None]
    return np.linalg.norm(way[..., 0], axis=1)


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
            "bound/floor": np.median(bound / floor(s, values)),
            "paper/bound": np.nanmedian(paper / bound),
        }
