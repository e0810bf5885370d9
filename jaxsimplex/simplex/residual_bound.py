"""`Estimate.bound`: what the residual of a computed gradient proves. See docs/derivation.md."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.precision import ldexp, parse_format, widen
from ..linalg.xla.certificate import Reference, gamma, inverse_norm, inverse_norm_near
from ..linalg.xla.lanes import Arithmetic, largest, magnitude, norm, some, stored, total
from ..linalg.xla.scaling import balance
from . import linear_system as systems

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    PerRow = Float[Array, "p lanes"]


class Constants(NamedTuple):
    """What the caller vouches for. An unknown one is inf."""

    lipschitz: Float[Array, " #lanes"]
    hessian_norm: Float[Array, " #lanes"]
    noise: Float[Array, " #lanes"]
    abs_noise: Float[Array, " #lanes"]
    truncation: Float[Array, " #lanes"]


def value_errors(
    values: Float[Array, "..."], noise: Array, abs_noise: Array
) -> Float[Array, "..."]:
    """How far each value can be from the true one, given noise relative to the true one."""
    errors = (noise * jnp.abs(values) + abs_noise) / (1 - noise)
    return jnp.where(noise < 1, errors + 2 * np.finfo(values.dtype).tiny, np.inf)


def _times(constant: Array, size: Array) -> Array:
    """A product in which an unknown constant is not needed if its cofactor is exactly zero."""
    return jnp.where(size == 0, 0, constant * size)


def _subtraction_error(a: Array, b: Array) -> Array:
    """(a - b) less its rounded value, exactly (Knuth's two-sum)."""
    rounded = a - b
    from_b = rounded - a
    return (a - (rounded - from_b)) - (b + from_b)


def _mismatch(sets: systems.Sets, dtype: np.dtype, octaves: Array) -> Float[Array, "p n lanes"]:
    """At least |2**octaves·d - d̃| for the exact d and d̃, and zero only where that is zero."""
    x, plus, minus = systems.ends(sets, dtype)
    high = ldexp(plus - x, octaves) - (x - minus)
    low = ldexp(_subtraction_error(plus, x), octaves) - _subtraction_error(x, minus)
    fmt = parse_format(sets.format.carrier)
    # Down here the two-sum itself can underflow.
    faint = [(end != 0) & (jnp.abs(end) < fmt.tiny / fmt.eps) for end in (x, plus, minus)]
    unsure = (faint[0] | faint[1] | faint[2]) & ((plus != x) | (minus != x))
    return jnp.abs(high) + jnp.abs(low) + unsure.astype(dtype) * (8 * fmt.tiny)


def _along_one_axis(forward: Array, backward: Array) -> Bool[Array, "p lanes"]:
    return total(((forward != 0) | (backward != 0)).astype(np.int32), 1) <= 1


def _truncation_rows(
    sets: systems.Sets, values: Array, errors: Array, weight: Array, constants: Constants
) -> PerRow:
    """At least |M·∇f - δ| in each row, for exact values."""
    dtype = values.dtype
    forward, backward = systems.displacements(sets, dtype)
    p, n, _ = forward.shape
    tiny = np.finfo(dtype).tiny
    ahead, behind = norm(forward, 1) + n * tiny, norm(backward, 1) + n * tiny
    lipschitz, curvature = constants.lipschitz[None], constants.hessian_norm[None]
    # Products run from the constant outwards, so that a power of a short step cannot underflow.
    if sets.method == "gsg":
        return lipschitz * ahead * ahead / 2
    cubic_ahead, cubic_behind = (lipschitz * size * size * size / 6 for size in (ahead, behind))
    on_axis = _along_one_axis(forward, backward)

    if sets.method == "gcsg":
        lopsided = norm(_mismatch(sets, dtype, jnp.zeros((), np.int32)), 1)
        # Along an axis the only entry of the Hessian that matters shows in the values.
        rises = values[1 : p + 1] - values[:1], values[p + 1 :] - values[:1]
        doubts = (
            cubic + error + errors[:1] + 4 * np.finfo(dtype).eps * jnp.abs(rise)
            for cubic, error, rise in zip(
                (cubic_ahead, cubic_behind),
                (errors[1 : p + 1], errors[p + 1 :]),
                rises,
                strict=True,
            )
        )
        bend = jnp.abs(rises[0] / ahead + rises[1] / behind)
        bend += sum(doubt / size for doubt, size in zip(doubts, (ahead, behind), strict=True))
        seen = jnp.where(on_axis & (jnp.minimum(ahead, behind) > n * tiny * 2.0**60), bend, np.inf)
        quadratic = _times(jnp.fmin(curvature * (ahead + behind) / 2, seen), lopsided)
        return quadratic + cubic_ahead + cubic_behind

    octaves = (magnitude(backward, 1) - magnitude(forward, 1))[:, None]
    parallel = on_axis | ~some(_mismatch(sets, dtype, octaves) != 0, 1)
    sine = jnp.sin(systems.angles(forward, backward)) + gamma(4 * n + 32, dtype)
    sine += 4 * n * tiny / jnp.minimum(ahead, behind)
    quadratic = jnp.where(parallel, 0, curvature * behind * behind * sine)
    return quadratic + weight * cubic_ahead + cubic_behind


class _Rounding(NamedTuple):
    """Per-row bounds that depend on the method: the values' effect on δ, and M's and δ's own."""

    evaluation: PerRow
    matrix: Float[Array, "p n lanes"]
    rhs: PerRow


def _rounding(
    sets: systems.Sets, matrix: Array, rhs: Array, values: Array, errors: Array, weight: Array
) -> _Rounding:
    p, n, _ = matrix.shape
    dtype = values.dtype
    # Aᵀ and B that were handed in may already have been rounded once, in the stencil's type.
    given = gamma(1, sets.format.carrier if sets._sampled is not None else dtype)
    if sets.method == "general":
        sizes = total(jnp.abs(systems.weighted_terms(sets, values)), 1)
        evaluation = total(jnp.abs(systems.weighted_terms(sets, errors)), 1)
        summing = gamma(len(values), dtype)
        return _Rounding(
            evaluation * (1 + summing + given),
            given * jnp.abs(matrix),
            (summing + given) * (1 + summing) * sizes,
        )
    plus, minus = errors[1 : p + 1], errors[:1] if sets.method == "gsg" else errors[p + 1 :]
    if sets.method != "gacsg":
        return _Rounding(plus + minus, given * jnp.abs(matrix), given * jnp.abs(rhs))
    forward, backward = systems.displacements(sets, dtype)
    relative = gamma(2 * n + 12, dtype)
    rises = weight * jnp.abs(values[1 : p + 1] - values[:1]) + jnp.abs(values[p + 1 :] - values[:1])
    centre = (jnp.abs(1 - weight) + relative * weight) * errors[:1]
    # A k² near underflow has lost its relative accuracy.
    relative_rows = jnp.where(weight > np.finfo(dtype).tiny ** 0.5, relative, np.inf)
    return _Rounding(
        weight * plus + minus + centre,
        relative * (weight[:, None] * jnp.abs(forward) + jnp.abs(backward)),
        relative_rows * rises,
    )


def _residual_rows(matrix: Array, rhs: Array, gradient: Array, rounding: _Rounding) -> PerRow:
    """At least |δ - M·g| for the exact M and δ of these values."""
    n = matrix.shape[1]
    tiny = np.finfo(matrix.dtype).tiny
    terms = matrix * gradient[None]
    summing = gamma(n + 1, matrix.dtype) * (jnp.abs(rhs) + total(jnp.abs(terms), 1))
    moved = total(rounding.matrix * jnp.abs(gradient)[None], 1)
    return jnp.abs(rhs - total(terms, 1)) + summing + moved + rounding.rhs + (4 * n + 16) * tiny


def _shift_error(sets: systems.Sets, constants: Constants) -> Float[Array, " #lanes"]:
    """How much the gradient can change between the caller's x and the stored one."""
    if sets._shift is None:
        return jnp.zeros_like(constants.lipschitz)
    shift = widen(sets._shift, constants.lipschitz.dtype)
    if sets.method == "gsg":
        return _times(constants.lipschitz, shift)
    return _times(constants.hessian_norm + constants.lipschitz * shift, shift)


def bound(
    sets: systems.Sets,
    values: Float[Array, "q+1 lanes"],
    gradient: Float[Array, "n lanes"],
    constants: Constants,
    shared: Reference | None = None,
) -> Float[Array, " lanes"]:
    """At least the 2-norm of ∇f - gradient within col(A), however `gradient` was computed."""
    dtype = constants.lipschitz.dtype
    fl = Arithmetic(parse_format(dtype))
    tiny = fl.format.tiny
    values, gradient = widen(values, dtype), widen(gradient, dtype)
    matrix, rhs = systems.rows(sets, fl, dtype), systems.differences(sets, values, fl)
    p, n, _ = matrix.shape
    weight = jnp.ones_like(rhs)
    if sets.method == "gacsg":
        weight = systems.squared_stretch(*systems.displacements(sets, dtype), fl)

    errors = value_errors(values, constants.noise[None], constants.abs_noise[None])
    rounding = _rounding(sets, matrix, rhs, values, errors, weight)
    flushed = (1 + weight[:, None]) * (4 * np.finfo(sets.format.carrier).tiny).astype(dtype)
    rounding = rounding._replace(matrix=rounding.matrix + flushed)
    misfit = rounding.evaluation + _residual_rows(matrix, rhs, gradient, rounding)
    if sets.method == "general":
        outside = constants.truncation
    else:
        misfit += _truncation_rows(sets, values, errors, weight, constants)
        outside = _shift_error(sets, constants)

    # A dropped direction says nothing; the rest must then span col(A) for a finite bound.
    # The caller's own truncation term speaks of all rows, so there nothing may be dropped.
    kept = jnp.isfinite(rhs) & ~some(~jnp.isfinite(matrix), 1) & some(matrix != 0, 1)
    if sets.method == "general":
        outside = jnp.where(
            some(~jnp.isfinite(rhs) | some(~jnp.isfinite(matrix), 1)), np.inf, outside
        )
    matrix, doubt = (jnp.where(kept[:, None], x, 0) for x in (matrix, rounding.matrix))
    misfit = jnp.where(kept, misfit, 0)

    scaling = balance(matrix, rows=p <= n, columns=p >= n)
    misfit, power = scaling.right_side(misfit)
    *scaled, size = stored((scaling.matrix(matrix), scaling.matrix(doubt), norm(misfit)))
    amplified = size * stored(
        inverse_norm(*scaled) if shared is None else inverse_norm_near(shared, *scaled)
    )
    result = ldexp(amplified, power + largest(scaling.columns)) + outside
    result = result * (1 + gamma(p + 6 * n + 64, dtype)) + 2 * tiny
    return jnp.where(jnp.isnan(result), np.inf, result)
