"""`FitEstimate.bound`, which is checked after the fact. docs/derivation.md proves it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.backend import contract
from ..core.norms import divide, gamma, magnitude, norm
from ..core.precision import power_of_two
from ..linalg.system import Constant, Regularisation
from ..simplex.constants import times
from .model import Allowed, Model, Sites, inverse, quadratic_terms, usable

if TYPE_CHECKING:
    from jaxtyping import Float

    from .model import Regress

# Roundings in one entry of the design matrix: of narrowing the points, of their offsets, of a
# quadratic term's product and factor, and of the difference between two rows.
_ROW_ROUNDINGS = 12
# Roundings in the bound's own sums, products and roots, beyond those that grow with its size.
_LAST_ROUNDINGS = 96


def _product(a: Float[Array, "sets i j"], b: Float[Array, "sets j k"]) -> Float[Array, "sets i k"]:
    return contract("sij,sjk->sik", a, b)


def _remainders(
    offsets: Float[Array, "sets m n"], lipschitz: Float[Array, "sets fields 1"], degree: int
) -> Float[Array, "sets m fields"]:
    """Taylor's remainder at each sample, for offsets that are at least the true ones' sizes."""
    n, tiny = offsets.shape[2], float(np.finfo(offsets.dtype).tiny)
    distance = norm(offsets, 2)[..., None] * (1 + gamma(n + _ROW_ROUNDINGS, offsets.dtype))
    # The constant goes first, and stays above underflow, so that no factor is lost by itself.
    remainder = lipschitz.mT
    for order in range(1, degree + 2):
        remainder = times(remainder, distance + 4 * n * tiny) / order + tiny * (lipschitz.mT > 0)
    return remainder


def _features(
    offsets: Float[Array, "sets m n"],
    moved: Float[Array, "sets m n"],
    with_at: Float[Array, "sets m n"],
    degree: int,
) -> tuple[Array, Array]:
    """The design matrix, and how far each entry can be from the exact one.

    The points are off by `moved`, and their offsets by `with_at`. The error of `at` is in all the
    linear terms alike, and so leaves their differences.
    """
    relative, tiny = gamma(_ROW_ROUNDINGS, offsets.dtype), float(np.finfo(offsets.dtype).tiny)
    sizes = jnp.abs(offsets)
    uncertainty = relative * sizes + moved + 4 * tiny
    if degree == 1:
        return offsets, uncertainty
    terms, (first, second) = quadratic_terms(offsets), np.triu_indices(offsets.shape[2])
    more = relative * jnp.abs(terms) + 8 * tiny * (1 + (sizes + with_at).max(2, keepdims=True))
    # The terms' factors are at most √½.
    crossed = with_at[..., first] * (sizes + with_at)[..., second]
    more += 0.71 * (crossed + sizes[..., first] * with_at[..., second])
    return jnp.concatenate([offsets, terms], 2), jnp.concatenate([uncertainty, more], 2)


def bound(
    regress: Regress,
    model: Model,
    sites: Sites,
    values: Float[Array, "sets fields m"],
    stated: Allowed,
    coefficients: Float[Array, "sets fields columns"],
) -> Float[Array, "sets fields"]:
    """At least the 2-norm error of the slopes among any coefficients. No array may be shared."""
    (_, m, n), dtype, columns = sites.points.shape, values.dtype, coefficients.shape[2]
    kept, tiny = usable(model, sites, values), float(np.finfo(dtype).tiny)
    sites = sites._replace(weights=jnp.where(kept, sites.weights, 0), how=Regularisation())
    # Differences are taken from one sample: the first, or else the heaviest.
    reference = sites.weights.argmax(1)[:, None, None] * (model.constant == Constant.FREE)

    def only_kept(rows: Array) -> Array:
        return jnp.where(kept[..., None], rows, 0)

    def of_reference(rows: Array) -> Array:
        return jnp.take_along_axis(rows, reference, 1)

    offsets, values = only_kept(sites.points - sites.at[:, None]), only_kept(values.mT)
    assert sites.doubt is not None
    absolute, relative, of_at = jax.tree.map(lambda x: x[:, None], sites.doubt)
    moved = only_kept(absolute + relative * jnp.abs(sites.points))
    with_at = only_kept(moved + (absolute if of_at is None else of_at) + 4 * tiny)
    features, uncertainty = _features(offsets, moved, with_at, model.degree)
    matrix, uncertainty = (
        only_kept(features - of_reference(features)),
        only_kept(uncertainty + of_reference(uncertainty)),
    )
    sides = only_kept(values - of_reference(values))
    remainders = _remainders(jnp.abs(offsets) + with_at, stated.lipschitz, model.degree)
    errors = only_kept(remainders + stated.errors.mT)
    # The reference's own row is exactly zero, wherever its point is.
    uncertainty = jnp.where(np.arange(m)[:, None] == reference, 0, uncertainty)

    # The residual, and how far it can be from the exact one.
    short, long = gamma(columns + 3, dtype), gamma(m + 3, dtype)
    residual = sides - _product(matrix, coefficients.mT)
    radius = _product(uncertainty + short * jnp.abs(matrix), jnp.abs(coefficients).mT)
    radius += short * jnp.abs(sides) + errors + long * jnp.abs(residual) + (2 * columns + 8) * tiny

    # Any matrix would do as the inverse. It is taken in units in which the columns are even.
    power = magnitude(matrix, 1)[:, None]
    unit, per_unit = power_of_two(power, dtype), power_of_two(-power, dtype)
    weights = (inverse(regress, model, sites).matrix * unit).mT
    matrix, uncertainty = matrix * per_unit, uncertainty * per_unit + 2 * tiny
    sizes, flushed = jnp.abs(weights), 4 * m * tiny
    defect = jnp.abs(jnp.eye(columns, dtype=dtype) - _product(weights, matrix))
    defect += _product(sizes, uncertainty + long * jnp.abs(matrix)) + flushed
    # The reference's error is in every row, so it counts only as far as the weights do not cancel.
    common = jnp.abs(only_kept(weights.mT).sum(1)) + long * sizes.sum(2) + flushed
    first = jnp.abs(_product(weights, residual)) + _product(sizes, radius) + flushed
    first += common[..., None] * of_reference(errors)

    last, rows = 1 + gamma(2 * m + 6 * columns + _LAST_ROUNDINGS, dtype), norm(defect, 2)
    contraction = norm(rows, 1)[:, None] * last
    whole = divide(norm(first, 1) * last, 1 - contraction)
    each = first + rows[..., None] * whole[:, None] + tiny
    result = norm((each * per_unit.mT)[:, :n], 1) * last + 4 * n * tiny
    # If the constants are true, no residual is larger than this.
    allowed = _product(jnp.abs(matrix) + uncertainty, each) + radius + of_reference(errors)
    refuted = (jnp.abs(residual) > last**2 * allowed).any(1)
    return jnp.where((contraction < 1) & ~refuted & ~jnp.isnan(result), result, np.inf)
