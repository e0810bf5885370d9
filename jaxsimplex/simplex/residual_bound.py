"""`Estimate.bound`: what the residual of a computed gradient proves. See docs/derivation.md.

The true gradient solves some system near the computed one. This module says how near, and
`linalg` how far that lets the solution move.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arithmetic import Arithmetic
from ..core.norms import gamma, norm
from ..core.precision import is_subnormal, parse_format, widen
from ..linalg.system import Enclosure
from . import truncation
from .constants import ONE_ROUNDING, Constants, fits_float32, spacing_if_short, times, value_errors
from .flatness import rounding_of
from .linear_system import Sets, by_side, displacements, squared_stretch, weighted_terms
from .step_measures import flush_error, measures

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..linalg.native.loader import Library
    from .linear_system import PerRow, Rows, Values

# Roundings in the positive sums and products that make up a bound, beyond those that grow with its
# size. They include a constant's own, if JAX narrowed it on the way into a `jit`.
_LAST_ROUNDINGS = 64 + 3 * truncation.ROOT_ROUNDINGS


def _of_general(sets: Sets, values: Values, errors: Values, given: float) -> tuple[PerRow, PerRow]:
    """The radius of each row, and the part of it that the first value moves all together."""
    assert sets._weights is not None
    count, flushed = values.shape[-1], flush_error(sets)
    summing = gamma(count, values.dtype)
    sizes = jnp.sum(jnp.abs(weighted_terms(sets, values)), -1)
    spread = weighted_terms(sets, errors)
    radius = jnp.sum(jnp.abs(spread[..., 1:]), -1) * (1 + summing + given)
    radius += 2 * given * jnp.abs(spread[..., 0]) + (summing + given) * (1 + summing) * sizes
    # Any weight may be a subnormal that was read as zero, and any product may have underflowed.
    reach = (jnp.abs(values) + errors)[..., None, :]
    counted = jnp.isfinite(reach) | is_subnormal(sets._weights)
    return radius + jnp.sum(jnp.where(counted, flushed * (reach + 1), 0), -1), spread[..., 0]


def _moved(sets: Sets, dtype: np.dtype) -> Float[Array, "#sets points n"]:
    """Sampled points were rounded once: to float32, if it holds all of a coordinate."""
    assert sets._sampled is not None
    spacing = rounding_of(sets, sets._sampled, dtype)
    if sets.format.carrier == np.float64:
        short = fits_float32(sets._sampled).all(1, keepdims=True)
        eps = jnp.asarray(sets.format.eps, dtype)
        spacing = spacing * (spacing_if_short(short, eps, 0 * eps)[0] / eps)
    return ONE_ROUNDING * spacing + sets.format.tiny * sets.format.eps


def _of_rounded_points(sets: Sets, matrix: Rows, constants: Constants) -> tuple[Rows, PerRow]:
    """How far the points' rounding moves the steps, and what it adds to their remainders."""
    each = _moved(sets, matrix.dtype)
    moved = each[:, 1:] + each[:, :1]
    reach, lipschitz = norm(moved, -1), jnp.asarray(constants.lipschitz)[..., None]
    return moved, times(times(lipschitz, norm(matrix, -1) + reach), reach)


def enclosure(
    sets: Sets,
    matrix: Rows,
    rhs: PerRow,
    values: Values,
    constants: Constants,
    library: Library | None,
) -> Enclosure:
    """Around M and δ as they were formed in the dtype of the constants."""
    dtype, (p, n) = rhs.dtype, matrix.shape[-2:]
    flushed, tiny = flush_error(sets), np.finfo(parse_format(values.dtype).carrier).tiny
    values = widen(values, dtype)
    noise, abs_noise = (jnp.asarray(x)[..., None] for x in (constants.noise, constants.abs_noise))
    errors = value_errors(values, noise, abs_noise, float(tiny))
    # Aᵀ and B that were handed in may already have been rounded, in the stencil's type.
    given = gamma(2, sets.format.carrier) if sets._sampled is not None else gamma(1, dtype)
    if sets.method == "general":
        radius, common = _of_general(sets, values, errors, given)
        return Enclosure(matrix, rhs, None, radius, common, given, flushed)

    steps, (centre, plus, minus) = measures(sets, dtype, library), by_side(errors, p)
    if sets.method != "gacsg":
        radius = truncation.row_errors(sets, steps, values, errors, None, constants)
        radius = radius + plus + gamma(1, dtype) * jnp.abs(rhs)
        if sets._sampled is not None:
            moved, farther = _of_rounded_points(sets, matrix, constants)
            return Enclosure(matrix, rhs, moved, radius + farther, centre, given, flushed)
        if sets.method == "gsg":  # whose rows all share the value at x
            return Enclosure(matrix, rhs, None, radius, centre, given, flushed)
        return Enclosure(
            matrix, rhs, None, radius + minus, jnp.zeros((1, 1), dtype), given, flushed
        )

    forward, backward = displacements(sets, dtype)
    weight = squared_stretch(forward, backward, Arithmetic(parse_format(dtype)))
    relative, (middle, ahead, behind) = gamma(2 * n + 12, dtype), by_side(values, p)
    rises = weight * (jnp.abs(ahead - middle) + centre) + jnp.abs(behind - middle) + centre
    radius = truncation.row_errors(sets, steps, values, errors, weight, constants)
    radius = radius + weight * plus + minus + relative * rises
    # A k² near underflow has lost its relative accuracy.
    radius = jnp.where(weight > np.finfo(dtype).tiny ** 0.5, radius, np.inf)
    spans = weight[..., None] * (relative * jnp.abs(forward) + flushed) + relative * jnp.abs(
        backward
    )
    return Enclosure(matrix, rhs, spans, radius, (1 - weight) * centre, 0.0, 2 * flushed)


def bound(
    sets: Sets, within: Enclosure, amplified: Float[Array, " sets"], constants: Constants
) -> Float[Array, " sets"]:
    """At least the 2-norm of the gradient's error within col(A), from `Solution.bound`."""
    (p, n), dtype = within.matrix.shape[-2:], amplified.dtype
    if sets.method == "general":
        # The caller's own term speaks of all rows, so none may have been dropped.
        whole = jnp.isfinite(within.rhs_radius + within.common + within.rhs)
        whole &= jnp.all(jnp.isfinite(within.matrix), -1)
        outside = jnp.where(jnp.all(whole, -1), constants.truncation, np.inf)
    else:
        known = jnp.asarray(constants.lipschitz), jnp.asarray(constants.hessian_norm)
        outside = truncation.shift_error(sets, *known)
        if sets._sampled is not None:  # the first point was rounded too
            outside += times(known[0], norm(_moved(sets, dtype)[:, 0], -1))
    result = (amplified + outside) * (1 + gamma(p + 6 * n + _LAST_ROUNDINGS, dtype))
    return jnp.where(jnp.isnan(result), np.inf, result + 4 * np.finfo(dtype).tiny)
