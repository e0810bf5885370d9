"""`bound` for a gradient that may have been extrapolated. See docs/derivation.md.

One pair on each line proves a bound on its own gradient, and the distance from that to the
gradient returned is added.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..core.backend import frozen, length, namespace, working_precision
from ..linalg.xla.certificate import gamma
from ..simplex.solve import solve
from ..simplex.stencils import gacsg, gsg
from ..steps.directions import MOST_STORED, is_coordinate
from ..steps.fixed import pair_weights
from ..steps.lines import Lines, Pairs, Slopes
from .options import Options

if TYPE_CHECKING:
    from jaxtyping import Float

# Noise that was seen counts too, at this many standard deviations, where it exceeds the stated.
_DEVIATIONS = 3


def _pair_at_step(found: Slopes, centred: bool) -> tuple[Pairs, Float[Array, "k p m"]]:
    """Each line's pair at the step that is reported, and its values' noise."""
    xp = namespace(found.step)
    rung = xp.argmin(xp.abs(xp.abs(found.pairs.offsets[:, 0]) - found.step), axis=0)

    def picked(table: Any) -> Any:
        index = rung.reshape(1, 1, -1, *[1] * (table.ndim - 3))
        return frozen(xp.take_along_axis(table, index, 0)[0, : 2 if centred else 1])

    return Pairs(*map(picked, found.pairs)), picked(found.noise)


def _on_axes(
    pair: Pairs, centre: Any, errors: Any, centre_error: Any, lipschitz: Any, gradient: Any
) -> Float[Array, " m"]:
    """Lagrange's remainder for the slope of the polynomial through x and the pair."""
    xp, dtype = namespace(centre), centre.dtype
    offsets, sizes = pair.offsets, xp.abs(pair.offsets)
    weights = pair_weights(offsets)[..., None]
    if len(offsets) == 1:
        truncation, closeness = lipschitz * sizes[0] / 2, 1.0
    else:
        truncation = lipschitz * sizes[0] * sizes[1] / 6
        closeness = ((sizes[0] + sizes[1]) / xp.abs(offsets[0] - offsets[1]))[:, None]
    relative = gamma(12, dtype) * closeness
    terms, total = weights * (pair.values - centre), xp.sum(xp.abs(weights), axis=0)
    evaluation = xp.sum(xp.abs(weights) * errors, axis=0)
    evaluation += (xp.abs(xp.sum(weights, axis=0)) + relative * total) * centre_error
    rounding = relative * xp.sum(xp.abs(terms), axis=0) + 8 * np.finfo(dtype).tiny * (1 + total)
    distance = xp.abs(gradient.T - xp.sum(terms, axis=0))
    each = (truncation[:, None] + evaluation + rounding + distance) * (1 + relative)
    # A weight near underflow has lost its relative accuracy.
    sound = (relative < 0.01) & (xp.min(xp.abs(weights), axis=0) > 4 * np.finfo(dtype).tiny)
    return length(xp.where(sound, each, np.inf))


def _by_solving(
    lines: Lines, pair: Pairs, worst: Float[Array, " m"], gradient: Any, options: Options
) -> Float[Array, " m"]:
    xp, x, family = lines.xp, frozen(lines.x), lines.family
    if family.p * family.n > MOST_STORED:
        return xp.full_like(worst, np.inf)
    # Made to wait for the gradient: two batched LAPACK calls at once can deadlock JAX 0.10.
    x = xp.where(xp.any(length(gradient, 1) < 0), 0, x)
    points = frozen(lines.targets(pair.asked[..., None] * family.rows(xp.arange(family.p))))
    values = xp.concatenate([frozen(lines.value)[None], *pair.values]).T
    with working_precision(xp):
        stencil = (
            gacsg(x, points[0] - x, x - points[1]) if options.centred else gsg(x, points[0] - x)
        )
        constants = {"lipschitz": options.lipschitz, "hessian_norm": options.hessian_norm}
        found = solve(
            stencil, values, noise=0.0, abs_noise=worst, solver=options.solver, **constants
        )
        same = xp.all(xp.asarray(stencil.points)[1:] == xp.concatenate(points))
    # With few directions a dropped one would shrink the space that the bound speaks of.
    whole = (family.p >= family.n) | xp.all(xp.isfinite(values), axis=1)
    distance = length(gradient - xp.asarray(found.gradient), 1)
    return xp.where(same & whole, xp.asarray(found.bound) + distance, np.inf)


def bound(
    lines: Lines, found: Slopes, gradient: Float[Array, "m n"], shift: Any, options: Options
) -> Float[Array, " m"]:
    """`shift` is how far x is from the caller's, if JAX had to narrow it."""
    xp, centre, gradient = lines.xp, frozen(lines.value), frozen(gradient)
    if options.lipschitz is None or len(found.noise) == 0:
        return xp.full_like(centre, np.inf)
    lipschitz, curvature, absolute = (
        _vouched(xp, given, centre.dtype)
        for given in (options.lipschitz, options.hessian_norm, options.abs_noise)
    )
    outputs = lines.evaluate.outputs
    if options.noise is None:
        relative = outputs.per_entry(lambda fmt: fmt.eps)
        absolute = absolute + outputs.per_entry(lambda fmt: fmt.tiny)
    else:
        relative = _vouched(xp, options.noise, centre.dtype)

    def stated(values: Any) -> Any:
        return xp.where(
            relative < 1, (relative * xp.abs(values) + absolute) / (1 - relative), np.inf
        )

    pair, deviations = _pair_at_step(found, options.centred)
    errors = xp.maximum(stated(pair.values), _DEVIATIONS * deviations)
    centre_error = xp.maximum(stated(centre), _DEVIATIONS * xp.min(deviations, axis=(0, 1)))
    if is_coordinate(lines.family):
        result = _on_axes(pair, centre, errors, centre_error, lipschitz, gradient)
    else:
        worst = xp.max(xp.where(xp.isnan(errors), 0, errors), axis=(0, 1))
        result = _by_solving(lines, pair, xp.maximum(worst, centre_error), gradient, options)
    if shift:
        result += shift * (curvature + lipschitz * shift if options.centred else lipschitz)
    result = result * (1 + gamma(lines.family.n + 16, centre.dtype))
    return xp.where(xp.isnan(result), np.inf, result)


def _vouched(xp: Any, given: Any, dtype: np.dtype) -> Any:
    number = xp.asarray(np.inf if given is None else given).astype(dtype)
    return frozen(xp.where(number >= 0, number, np.inf))
