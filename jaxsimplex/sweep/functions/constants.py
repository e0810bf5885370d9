"""A function's Lipschitz constants over the region that a cell samples: known, or estimated."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .problems import Problem

if TYPE_CHECKING:
    from jaxtyping import Float

_SAMPLES = 256
_ITERATIONS = 12


def _largest_norms(
    fun: Callable[[Array], Array], points: Float[Array, "k n"], starts: Float[Array, "k n"]
) -> Float[Array, "2"]:
    """The largest 2-norms of the second and third derivatives, by power iteration at each point."""

    def images(x: Array, v: Array) -> Array:
        """H·v and T[v, v, ·]."""
        return jnp.stack(jax.jvp(lambda y: jax.jvp(jax.grad(fun), (y,), (v,))[1], (x,), (v,)))

    def iterate(x: Array, start: Array, order: Array) -> Array:
        def step(v: Array, _: None) -> tuple[Array, Array]:
            image = images(x, v / jnp.linalg.norm(v))[order]
            return image, jnp.linalg.norm(image)

        sizes = lax.scan(step, start, length=_ITERATIONS)[1]
        return jnp.max(jnp.where(jnp.isnan(sizes), 0, sizes))

    both = jax.vmap(iterate, (None, None, 0))
    return jnp.max(jax.vmap(both, (0, 0, None))(points, starts, jnp.arange(2)), axis=0)


def constants_of(
    problem: Problem, centre: np.ndarray, spread: np.ndarray
) -> Callable[[float], tuple[float, float]]:
    """The Hessian's norm and its Lipschitz constant, within a radius of the box centre ± spread."""
    if (known := problem.constants) is not None:
        return lambda radius: known(float(np.max(np.abs(centre) + spread)) + radius)
    rng = np.random.default_rng(0)
    corners, outward, starts = rng.normal(size=(3, _SAMPLES, len(centre)))
    outward *= np.minimum(1, 2 * rng.uniform(size=(_SAMPLES, 1))) / np.linalg.norm(
        outward, axis=1, keepdims=True
    )
    inside = centre + spread * np.clip(corners, -1, 1)
    largest = jax.jit(lambda points: _largest_norms(problem.fun, points, starts))

    def estimated(radius: float) -> tuple[float, float]:
        second, third = np.asarray(largest(inside + radius * outward)).tolist()
        return second, third

    return estimated
