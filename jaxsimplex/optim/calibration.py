"""Choosing the step: the longest at which slopes still agree with those at the next rung.

Below it they are noise, or zero on a staircase; above it they are curvature.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..precision import widen
from .sampling import Sampler

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from .perturbation import Leaves

_RATIO = 3.0
_RUNGS = 6
_DIRECTIONS = 8
EVALUATIONS = 2 * _RUNGS * _DIRECTIONS
# Disagreement this small is nothing beside the scatter of a few random directions.
_HARMLESS = 1e-3


def first_step(leaves: Leaves) -> Float[Array, ""]:
    """A hundredth of the parameters' root mean square, or of 1 if they are all zero."""
    squares = sum(jnp.sum(jnp.square(widen(leaf).astype(np.float32))) for leaf in leaves)
    size = jnp.sqrt(squares / sum(leaf.size for leaf in leaves))
    return 0.01 * jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def calibrate(
    sampler: Sampler, step: Float[Array, ""], settled: Bool[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """A better step, and whether it lay inside the ladder. A `settled` one moves only half-way."""
    places = np.arange(_RUNGS, dtype=np.float32) - (_RUNGS - 1) / 2
    steps = step * np.float32(_RATIO) ** places
    values = sampler.pairs(steps, _DIRECTIONS)
    slopes = (values[..., 0] - values[..., 1]) / steps[:, None].astype(values.dtype)
    size = jnp.max(jnp.maximum(jnp.abs(slopes[1:]), jnp.abs(slopes[:-1])), axis=1, keepdims=True)
    short, long = slopes[:-1] / size, slopes[1:] / size
    disagreement = jnp.sum((short - long) ** 2, axis=1) / jnp.sum(short**2 + long**2, axis=1)
    finite = jnp.all(jnp.isfinite(slopes), axis=1)
    disagreement = jnp.where(size[:, 0] == 0, 1, disagreement)
    disagreement = jnp.where(finite[1:] & finite[:-1], disagreement, np.inf)

    least = jnp.min(disagreement)
    fit = disagreement <= 1.2 * least + _HARMLESS
    best = jnp.where(least < np.inf, jnp.max(jnp.where(fit, np.arange(_RUNGS - 1), 0)), 0)
    move = (best - (_RUNGS - 2) // 2).astype(np.float32)
    inside = (best > 0) & (best < _RUNGS - 2)
    moved = step * _RATIO ** jnp.where(settled & (least < np.inf), move / 2, move)
    return jnp.clip(moved, 1e-30, 1e30), inside
