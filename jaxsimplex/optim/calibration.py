"""Choosing the step: the longest at which slopes still agree with those at the next rung.

Below it they are noise, or zero on a staircase; above it they are curvature. A rough loss has no
such step, and gets the longest that keeps it near its value, for that smooths it most.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from .perturbation import least_step, root_mean_square
from .sampling import Sampler

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from .perturbation import Leaves

DIRECTIONS = 8
_RUNGS = 6
_RATIO = 3.0
# Disagreement this small is nothing beside the scatter of a few random directions.
_HARMLESS = 1e-3
# From about this least disagreement up, a loss counts as rough.
_ROUGH = 0.05


def evaluations(centred: bool) -> int:
    return (1 + centred) * _RUNGS * DIRECTIONS + 1


def first_step(leaves: Leaves) -> Float[Array, ""]:
    """A hundredth of the parameters' root mean square, or of 1 if they are all zero."""
    size = root_mean_square(leaves)
    return 0.01 * jnp.where(size > 0, size, 1)


def _disagreement(slopes: Float[Array, "k p"]) -> Float[Array, " k-1"]:
    """Between neighbouring rungs: 0 for the same slopes, and 1 for unrelated ones or none."""
    size = jnp.max(jnp.maximum(jnp.abs(slopes[1:]), jnp.abs(slopes[:-1])), axis=1, keepdims=True)
    short, long = slopes[:-1] / size, slopes[1:] / size
    found = jnp.sum((short - long) ** 2, axis=1) / jnp.sum(short**2 + long**2, axis=1)
    finite = jnp.all(jnp.isfinite(slopes), axis=1)
    return jnp.where(finite[1:] & finite[:-1], jnp.where(size[:, 0] == 0, 1, found), np.inf)


def calibrate(
    sampler: Sampler, step: Float[Array, ""], settled: Bool[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """A better step, whether it lay inside the ladder, and whether the loss at x was finite.

    A `settled` step moves only half-way.
    """
    places = np.arange(_RUNGS, dtype=np.float32) - (_RUNGS - 1) / 2
    steps = step * np.float32(_RATIO) ** places
    values, centre = sampler.values(steps, centre=True)
    rises = sampler.rises(values, centre)
    disagreement = _disagreement(rises / steps[:, None].astype(rises.dtype))

    # Far from x many a loss grows in proportion to the step, where slopes would agree again.
    drift = jnp.abs(jnp.mean(values, axis=(1, 2)) - centre)
    near = drift <= jnp.abs(centre) + sampler.centred * jnp.mean(jnp.abs(rises), axis=1)
    near &= steps <= jnp.maximum(root_mean_square(sampler.leaves), 1) / _RATIO
    flat = 2 * jnp.count_nonzero(rises, axis=1) < DIRECTIONS
    allowed = jnp.cumsum(~(near | flat))[:-1] == 0
    least = jnp.min(jnp.where(allowed, disagreement, np.inf))
    fit = allowed & (disagreement < least * (1 + least / _ROUGH) + _HARMLESS)

    best = jnp.max(jnp.where(fit, np.arange(_RUNGS - 1), 0))
    move = (best - (_RUNGS - 2) // 2).astype(np.float32)
    moved = step * _RATIO ** jnp.where(settled & (least < np.inf), move / 2, move)
    moved = jnp.clip(moved, jnp.maximum(least_step(sampler.leaves), 1e-30), 1e30)
    return moved, (best > 0) & (best < _RUNGS - 2), jnp.isfinite(centre[0])
