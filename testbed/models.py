"""Random models of the kinds that people fit, with parameters of every size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

POINTS = 24


def _peak(xp, t, height, centre, width):
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2)


def _line_shape(xp, t, height, centre, width):
    return height / (1 + ((t - centre) / width) ** 2)


def _edge(xp, t, height, centre, width):
    return height * (1 + xp.tanh((t - centre) / width)) / 2


# Each has its formula, and the role of each parameter, which sets that parameter's units.
SHAPES = {
    "peak": (_peak, "height centre width"),
    "line shape": (_line_shape, "height centre width"),
    "edge": (_edge, "height centre width"),
    "decay": (lambda xp, t, a, k: a * xp.exp(-k * (t - t[0])), "height rate"),
    "rise": (lambda xp, t, a, k: a * (1 - xp.exp(-k * (t - t[0]))), "height rate"),
    "saturation": (lambda xp, t, a, w: a * (t - t[0]) / (w + (t - t[0])), "height width"),
    "wave": (lambda xp, t, a, k, s: a * xp.sin(k * (t - t[0]) + s), "height rate number"),
    "power": (lambda xp, t, a, w, e: a * (1 + (t - t[0]) / w) ** -e, "height width number"),
    "offset": (lambda xp, t, a: a + 0 * t, "offset"),
}


class Model(NamedTuple):
    name: str
    # Of the parameters, and of `numpy` or `jax.numpy`.
    residuals: Callable
    x: np.ndarray

    def jacobian(self) -> np.ndarray:
        """By automatic differentiation."""
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return np.asarray(jax.jacfwd(self.residuals)(self.x, jnp))


def _draw(rng: np.random.Generator) -> Model:
    def size(low: float, high: float) -> float:
        return 10 ** rng.uniform(low, high)

    span, height = size(-9, 9), size(-9, 9)
    start = span * rng.choice([0, -0.5, size(0, 5)])
    t = start + span * np.linspace(0, 1, POINTS)
    roles = {
        "height": lambda: height * rng.choice([-1, 1]) * size(-1, 1),
        "centre": lambda: start + span * rng.uniform(0.2, 0.8),
        "width": lambda: span * size(-1.8, -0.3),
        "rate": lambda: size(-0.5, 1.3) / span,
        "number": lambda: rng.uniform(0.3, 3),
        "offset": lambda: height * rng.choice([0, size(-14, -6), size(-2, 2)]),
    }
    names = rng.choice(list(SHAPES), rng.integers(1, 4)).tolist()
    parts = [[roles[role]() for role in SHAPES[name][1].split()] for name in names]
    x, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])

    def model(p, xp):
        pairs = zip(names, xp.split(p, ends[:-1]), strict=True)
        return sum(SHAPES[name][0](xp, t, *own) for name, own in pairs)

    # The model by itself, residuals that vanish, or residuals from data with a scatter of 1%.
    data = (
        model(x, np) * rng.choice([0, 1, 1]) * (1 + rng.choice([0, 0.01]) * rng.normal(size=POINTS))
    )
    return Model(" + ".join(names), lambda p, xp=np: model(p, xp) - data, x)


def models(seed: int, count: int) -> Iterator[Model]:
    rng = np.random.default_rng(seed)
    return (_draw(rng) for _ in range(count))


def column_errors(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each entry's error, as a share of the largest entry in its column."""
    largest = np.abs(truth).max(0)
    return np.abs(np.asarray(found) - truth) / np.where(largest > 0, largest, 1)
