"""Choosing the step: the longest at which slopes still agree with those at the next rung.

Below it they are noise, or zero on a staircase; above it they are curvature. A rough loss has no
such step, and gets the longest that keeps it near its value, for that smooths it most.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.backend import numpy_rules
from .moves import Size
from .state import ZerothOrderState

if TYPE_CHECKING:
    from jaxtyping import Float

DIRECTIONS = 8
RUNGS = 6
_RATIO = 3.0
# Disagreement this small is nothing beside the scatter of a few random directions.
_HARMLESS = 1e-3
# From about this least disagreement up, a loss counts as rough.
_ROUGH = 0.05
# The first step, as a share of the parameters' size.
_FIRST_STEP = 0.01
# Steps stay well inside float32's range.
_SHORTEST, _LONGEST = 1e-30, 1e30


def evaluations(centred: bool) -> int:
    return (1 + centred) * RUNGS * DIRECTIONS + 1


def first_step(size: Size) -> Float[Array, ""]:
    return _FIRST_STEP * jnp.where(size.entries > 0, size.entries, 1)


def ladder(step: Float[Array, ""]) -> Float[Array, " rungs"]:
    return step * np.float32(_RATIO) ** (np.arange(RUNGS, dtype=np.float32) - (RUNGS - 1) / 2)


def longest_useful(size: Size) -> Float[Array, ""]:
    """Only a loss that is still flat there would take the step further."""
    return jnp.maximum(size.entries, 1) / _RATIO


def rises(values: Float[Array, "*k p sides"], centre: Float[Array, ""]) -> Float[Array, "*k p"]:
    """The change in the loss over one step."""
    centred = values.shape[-1] == 2
    return (values[..., 0] - values[..., 1]) / 2 if centred else values[..., 0] - centre


def _disagreement(slopes: Float[Array, "k p"]) -> Float[Array, " k-1"]:
    """Between neighbouring rungs: 0 for the same slopes, and 1 for unrelated ones or none."""
    size = jnp.max(jnp.maximum(jnp.abs(slopes[1:]), jnp.abs(slopes[:-1])), axis=1, keepdims=True)
    short, long = slopes[:-1] / size, slopes[1:] / size
    found = jnp.sum((short - long) ** 2, axis=1) / jnp.sum(short**2 + long**2, axis=1)
    finite = jnp.all(jnp.isfinite(slopes), axis=1)
    return jnp.where(finite[1:] & finite[:-1], jnp.where(size[:, 0] == 0, 1, found), np.inf)


def _best_rung(values: Array, centre: Array, steps: Array, size: Size) -> tuple[Array, Array]:
    """Its index, and whether any rung could be judged."""
    change, centred = rises(values, centre), values.shape[-1] == 2
    disagreement = _disagreement(change / steps[:, None].astype(change.dtype))
    # Far from x many a loss grows in proportion to the step, where slopes would agree again.
    drift = jnp.abs(jnp.mean(values, axis=(1, 2)) - centre)
    near = drift <= jnp.abs(centre) + centred * jnp.mean(jnp.abs(change), axis=1)
    near &= steps <= longest_useful(size)
    flat = 2 * jnp.count_nonzero(change, axis=1) < DIRECTIONS
    allowed = jnp.cumsum(~(near | flat))[:-1] == 0
    least = jnp.min(jnp.where(allowed, disagreement, np.inf))
    fit = allowed & (disagreement < least * (1 + least / _ROUGH) + _HARMLESS)
    return jnp.max(jnp.where(fit, np.arange(RUNGS - 1), 0)), least < np.inf


@jax.jit(static_argnums=(3, 4))
def recalibrated(
    state: ZerothOrderState, losses: Float[Array, " points"], size: Size, centred: bool, every: int
) -> ZerothOrderState:
    """From the losses on the `ladder`, with the one at x last. A settled step moves half-way."""
    with numpy_rules():
        count = evaluations(centred)
        values, centre = losses[: count - 1].reshape(RUNGS, DIRECTIONS, -1), losses[count - 1]
        best, judged = _best_rung(values, centre, ladder(state.step), size)
        move = (best - (RUNGS - 2) // 2).astype(np.float32)
        step = state.step * _RATIO ** jnp.where((state.searches == 0) & judged, move / 2, move)
        step = jnp.clip(step, jnp.maximum(size.least_step, _SHORTEST), _LONGEST)
        inside = (best > 0) & (best < RUNGS - 2)
        searches = jnp.where(inside, 0, jnp.maximum(state.searches - 1, 0))
        # A minibatch that is non-finite at x itself says nothing about the step.
        sound = jnp.isfinite(centre)
        return state._replace(
            step=jnp.where(sound, step, state.step),
            evaluations=state.evaluations + count,
            searches=jnp.where(sound, searches, state.searches),
            countdown=jnp.where(sound & (searches == 0), np.int32(every), 0),
        )
