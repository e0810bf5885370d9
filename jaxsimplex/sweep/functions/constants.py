"""A function's Lipschitz constants over the region that a cell samples: known, or estimated."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...simplex.hessian_stencils import gcsh
from ...simplex.solve_hessian import solve_hessian
from .subject import Subject

if TYPE_CHECKING:
    from jaxtyping import Float

    Norms = Callable[[Float[np.ndarray, "k n"]], Float[np.ndarray, "2"]]

_SAMPLES = 256
_ITERATIONS = 12
# Third derivatives take about this many times the memory of the function and its gradient.
_MEMORY_FACTOR = 8
# Without autodiff: fewer points, the most directions of each Hessian, and its step as a share of x.
_SAMPLES_BY_VALUES, _MOST_DIRECTIONS, _STEP = 32, 8, 2e-3


def _by_autodiff(subject: Subject, starts: Float[np.ndarray, "k n"]) -> Norms:
    """The largest 2-norms of the second and third derivatives, by power iteration at each point."""
    assert subject.autodiff is not None
    gradient = subject.autodiff(subject.fun)

    def iterate(x: Array, start: Array, order: Array) -> Array:
        def step(v: Array, _: None) -> tuple[Array, Array]:
            v = v / jnp.linalg.norm(v)
            # H·v and T[v, v, ·].
            image = jnp.stack(jax.jvp(lambda y: jax.jvp(gradient, (y,), (v,))[1], (x,), (v,)))[
                order
            ]
            return image, jnp.linalg.norm(image)

        sizes = lax.scan(step, start, length=_ITERATIONS)[1]
        return jnp.max(jnp.where(jnp.isnan(sizes), 0, sizes))

    def both(pair: Array) -> Array:
        x, start = jnp.split(pair, 2)
        return jax.vmap(iterate, (None, None, 0))(x, start, jnp.arange(2))

    def largest(points: Array) -> Array:
        return jnp.max(subject.mapped(both, jnp.hstack([points, starts]), _MEMORY_FACTOR), axis=0)

    return jax.jit(largest).lower(starts).compile()


def _by_values(subject: Subject, starts: Float[np.ndarray, "k n"]) -> Norms:
    """The same from simplex Hessians at each point and a little way off."""
    n, k = starts.shape[1], _SAMPLES_BY_VALUES
    size = np.where(subject.x == 0, 1, np.abs(subject.x) / subject.units)
    rows = np.eye(n) if n <= _MOST_DIRECTIONS else np.linalg.qr(starts[:_MOST_DIRECTIONS].T)[0].T
    moves = 8 * _STEP * size * starts[:k] / np.linalg.norm(starts[:k], axis=1, keepdims=True)
    compiled = jax.jit(lambda points: subject.mapped(subject.fun, points))

    def largest(points: np.ndarray) -> np.ndarray:
        s = gcsh(np.stack([points[:k], points[:k] + moves]), _STEP * size * rows)
        values = (
            subject.on_host(s.points * subject.units) if subject.black_box else compiled(s.points)
        )
        here, there = np.asarray(solve_hessian(s, values).hessian)
        change = (there - here) / np.linalg.norm(moves, axis=1)[:, None, None]
        # A random direction sees about 1/√n of a third derivative.
        both = np.nan_to_num([here, change * n**0.5], posinf=0, neginf=0)
        return np.linalg.norm(both, 2, axis=(2, 3)).max(1)

    return largest


def constants_of(
    subject: Subject, centre: Float[np.ndarray, " n"], spread: Float[np.ndarray, " n"]
) -> Callable[[float], tuple[float, float]]:
    """The Hessian's norm and its Lipschitz constant, within a radius of the box centre ± spread."""
    if has_known_constants(subject):
        known = subject.problem.constants
        assert known is not None
        return lambda radius: known(float(np.max(np.abs(centre) + spread)) + radius)
    rng = np.random.default_rng(0)
    corners, outward, starts = rng.normal(size=(3, _SAMPLES, len(centre)))
    lengths = np.minimum(1, 2 * rng.uniform(size=(_SAMPLES, 1)))
    outward *= lengths / np.linalg.norm(outward, axis=1, keepdims=True)
    inside = centre + spread * np.clip(corners, -1, 1)
    try:
        largest = _by_autodiff(subject, starts)
    except Exception:  # there is none, or a custom rule has no derivatives of its own
        largest = _by_values(subject, starts)

    @functools.cache
    def estimated(radius: float) -> tuple[float, float]:
        second, third = np.asarray(largest(inside + radius * outward)).tolist()
        return second, third

    return estimated


def has_known_constants(subject: Subject) -> bool:
    return subject.problem.constants is not None and bool(np.all(subject.units == 1))
