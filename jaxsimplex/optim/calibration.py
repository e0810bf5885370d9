"""Choosing the step from pairs of points at six lengths, which are called rungs.

A rough loss gets the longest step that keeps it near its value, for that smooths it most. A smooth
loss gets the longest at which the slopes still agree with the next rung's. If its curvature is
harmless there too, a pair's second point adds nothing, and is better spent on another direction.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.backend import numpy_rules
from .sizes import Size
from .state import ONE_SIDED, ZerothOrderState

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

DIRECTIONS, RUNGS = 8, 6
# The last is at x.
EVALUATIONS = 2 * RUNGS * DIRECTIONS + 1
_RATIO = 3.0
# The ladder reaches this many rungs above the step, unless that is beyond the cap.
_ABOVE = 3
# The mean loss may rise by this many times a pair's own change. One point alone feels all of it.
_MOST_DRIFT, _MOST_DRIFT_ALONE = 4.5, 1.0
# Slopes that grow by more than this factor from one rung to the next have left the loss's scale.
_MOST_GROWTH = 6
# The rest are shares of the slopes' squares. A loss is smooth if a cubic leaves less than this of
# three rungs, up to the longest useful one.
_SMOOTH = 1e-3
# An error this small is nothing beside the scatter of a few random directions. With one point it is
# only more scatter, so it may be larger.
_HARMLESS, _HARMLESS_ALONE = 5e-4, 0.01
# One point is enough while its error is below this.
_ONE_POINT = 0.1
# Steps stay well inside float32's range.
_SHORTEST, _LONGEST = 1e-30, 1e30


def first_step(size: Size) -> Float[Array, ""]:
    return jnp.where(size.entries > 0, size.entries, 1)


def capped(step: Float[Array, ""], size: Size) -> Float[Array, ""]:
    """Only a loss that is flat over the weights' own size takes the step beyond that, up to 1."""
    return jnp.clip(jnp.minimum(step, jnp.maximum(size.entries, 1)), _SHORTEST, _LONGEST)


def ladder(step: Float[Array, ""], size: Size) -> Float[Array, " rungs"]:
    top = jnp.minimum(step * _RATIO**_ABOVE, jnp.maximum(size.entries, step))
    return top * np.float32(_RATIO) ** np.arange(1 - RUNGS, 1, dtype=np.float32)


def _share(part: Float[Array, "k p"], whole: Float[Array, "k p"]) -> Float[Array, " k"]:
    """Σ part² / Σ whole² over the directions that have values, and inf if there is nothing."""
    known = jnp.isfinite(part + whole)
    part, whole = (jnp.where(known, x, 0) for x in (part, whole))
    unit = jnp.abs(whole).max(1, keepdims=True)
    found = jnp.sum((part / unit) ** 2, 1) / jnp.sum((whole / unit) ** 2, 1)
    return jnp.where((unit[:, 0] > 0) & (known.sum(1) > 2), found, np.inf)


def _last(flags: Bool[Array, " k"]) -> Int[Array, ""]:
    return jnp.max(jnp.where(flags, np.arange(len(flags), dtype=np.int32), -1))


def _longest_useful(
    odd: Float[Array, "k p"], even: Float[Array, "k p"], drift: float
) -> tuple[Array, Array]:
    """The rung, or -1 if even the shortest is too long; and whether the loss is flat there."""
    known = jnp.isfinite(odd)
    flat = 2 * jnp.sum(known & ((odd != 0) | (even != 0)), 1) < known.sum(1)
    rise = jnp.maximum(jnp.nanmean(even, 1, keepdims=True), 0)
    near = _share(rise + 0 * odd, odd) <= drift**2
    growth = jnp.append(0, _share(odd[1:], _RATIO * odd[:-1]))
    exploded = (
        (growth > _MOST_GROWTH**2)
        & (growth < np.inf)
        & jnp.append(False, ~flat[:-1])
        & (rise[:, 0] > 0)
    )
    rung = _last((near | flat) & (jnp.cumsum(exploded) == 0))
    return rung, (rung >= 0) & flat[rung]


def _least(errors: Float[Array, " k"], harmless: float) -> Int[Array, ""]:
    return _last(errors < 2 * errors.min() + harmless)


@jax.jit(static_argnums=(3, 4))
def recalibrated(
    state: ZerothOrderState, losses: Float[Array, " points"], size: Size, method: str, every: int
) -> ZerothOrderState:
    """From the losses on the `ladder`, with the one at x last. A settled step moves half-way."""
    with numpy_rules():
        losses = jnp.where(jnp.isfinite(losses), losses, np.nan)[:EVALUATIONS]
        values, steps = losses[:-1].reshape(RUNGS, DIRECTIONS, 2), ladder(state.step, size)
        centre = jnp.where(jnp.isnan(losses[-1]), jnp.nanmean(values[0]), losses[-1])
        odd, even = (values[..., 0] - values[..., 1]) / 2, jnp.mean(values - centre, -1)
        longest, flat = _longest_useful(
            odd, even, _MOST_DRIFT_ALONE if method == "gsg" else _MOST_DRIFT
        )

        slopes = odd / (steps / steps[0])[:, None].astype(odd.dtype)
        change, size_of_both = jnp.diff(slopes, axis=0), jnp.hypot(slopes[1:], slopes[:-1])
        beyond_cubic = _share(change[1:] / _RATIO**2 - change[:-1], size_of_both[:-1])
        top_of_smooth = _last(beyond_cubic < _SMOOTH) + 2
        smooth = (top_of_smooth > 1) & (top_of_smooth >= longest)
        with_pairs = _share(change, size_of_both)
        # The mean of the losses takes the place of f(x), and removes the curvature's mean.
        bend = even if method == "gsg" else even - jnp.nanmean(even, 1, keepdims=True)
        alone = with_pairs + _share(bend, odd)[:-1]

        searching, own = state.searches > 0, jnp.abs(jnp.log(steps[:-1] / state.step)).argmin()
        # Near a minimum the slopes fall too fast for one point to keep up with them.
        one_sided = smooth & (jnp.where(searching, alone.min(), alone[own]) < _ONE_POINT)
        one_sided &= method == "adaptive"
        best = jnp.where(
            one_sided | (method == "gsg"),
            _least(alone, _HARMLESS_ALONE),
            _least(with_pairs, _HARMLESS),
        )
        # Many small jumps add up as the root of the step. A change that grows more slowly has
        # stopped telling of x.
        saturated = jnp.append(False, _share(odd[1:], odd[:-1]) < _RATIO)[longest] & (longest > 0)
        best = jnp.where(smooth, best, jnp.where(flat, longest + 1, longest - saturated))
        step = steps[0] * _RATIO ** best.astype(np.float32)
        step = jnp.where(searching | one_sided, step, jnp.sqrt(step) * jnp.sqrt(state.step))
        step = capped(jnp.maximum(step, size.least_step), size)

        beyond = (best <= 0) | ((best == RUNGS) & (step > steps[-1]))
        searches = jnp.where(beyond & ~one_sided, jnp.maximum(state.searches - 1, 0), 0)
        # A minibatch that has no finite loss at all says nothing about the step.
        sound = ~jnp.isnan(centre)
        return state._replace(
            step=jnp.where(sound, step, state.step),
            evaluations=state.evaluations + EVALUATIONS,
            searches=jnp.where(sound, jnp.where(one_sided, ONE_SIDED, searches), state.searches),
            countdown=jnp.where(sound & (searches == 0), np.int32(every), 0),
        )
