"""A weighted least-squares plane or quadratic through each set of samples.

With degree 2 the plane is fitted to the values and to each quadratic term, and the terms'
remainders are fitted to the values' remainder. Their coefficients' least norm is then the Hessian's
least Frobenius norm.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import contract
from ..core.norms import norm, row_sums
from ..core.precision import Format, parse_format, round_to
from ..core.status import Status
from ..linalg.system import Constant, Regressed, Regression, Regularisation
from ..linalg.xla.regression import root

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    Regress = Callable[[Regression], Regressed]

# The roundings that subtracting its plane leaves in a quadratic term.
_REMAINDER_ROUNDINGS = 8


@dataclasses.dataclass(frozen=True)
class Model:
    """What is fitted, and in which arithmetic."""

    constant: Constant
    degree: int
    format: Format
    # The eps of the points' format.
    point_eps: float

    def in_dtype(self, dtype: np.dtype) -> Model:
        return dataclasses.replace(self, format=parse_format(dtype))


class Doubt(NamedTuple):
    """How far the coordinates can be from those at which the function was evaluated."""

    # A point's are off by at most `absolute`, plus `relative` times their size in `Sites`.
    absolute: Float[Array, "*#batch n"]
    relative: Float[Array, "*#batch n"]
    # None stands for `absolute`, where the place is the point at 0.
    at: Float[Array, "*#batch n"] | None


class Allowed(NamedTuple):
    """What the caller's constants allow."""

    lipschitz: Float[Array, "*#batch 1"]
    # How far each value can be from the true one.
    errors: Float[Array, "*#batch m"]


class Sites(NamedTuple):
    """All that a fit needs but the values."""

    points: Float[Array, "#sets m n"]
    weights: Float[Array, "#sets m"]
    at: Float[Array, "#sets n"]
    # The rounding that the points had before they were moved to be near 0.
    rounding: Float[Array, "#sets n"]
    how: Regularisation
    # Only a bound needs it.
    doubt: Doubt | None = None


def usable(
    model: Model, sites: Sites, values: Float[Array, "#sets fields m"] | None
) -> Bool[Array, "sets m"]:
    found = (sites.weights > 0) & (sites.weights < np.inf) & jnp.isfinite(sites.points).all(2)
    found = found if values is None else found & jnp.isfinite(values[:, 0])
    return found & found[:, :1] if model.constant == Constant.FIRST_ROW else found


def quadratic_terms(offsets: Float[Array, "sets m n"]) -> Float[Array, "sets m terms"]:
    """Scaled so that the 2-norm of their coefficients is the Hessian's Frobenius norm."""
    first, second = np.triu_indices(offsets.shape[2])
    shares = np.where(first == second, 0.5, 0.5**0.5).astype(offsets.dtype)
    return offsets[..., first] * offsets[..., second] * shares


def _hessian_of(
    terms: Float[Array, "sets fields terms"], n: int
) -> Float[Array, "sets fields n n"]:
    places = np.zeros((n, n), np.int32)
    places[np.triu_indices(n)] = np.arange(terms.shape[2])
    shares = np.where(np.eye(n), 1, 0.5**0.5).astype(terms.dtype)
    return terms[..., np.maximum(places, places.T)] * shares


def _times(a: Float[Array, "#sets i j"], b: Float[Array, "#sets j k"]) -> Float[Array, "sets i k"]:
    return contract("...ij,...jk->...ik", a, b)


def _plane(model: Model, sites: Sites, values: Array | None) -> Regression:
    points, weights, _, rounding, how, _ = sites
    return Regression(points, weights, values, rounding, how, model.constant, model.point_eps)


class _Quadratic:
    """The quadratic terms, their planes, and the system for what remains of them."""

    def __init__(
        self, regress: Regress, model: Model, sites: Sites, kept: Bool[Array, "sets m"]
    ) -> None:
        self.ridge, sets, n = sites.how.ridge, len(kept), sites.points.shape[2]
        sites = sites._replace(weights=jnp.where(kept, sites.weights, 0))
        self.kept, offsets = (
            kept[:, None],
            jnp.where(kept[..., None], sites.points - sites.at[:, None], 0),
        )
        terms = quadratic_terms(offsets)
        self.planes = regress(_plane(model, sites, terms.mT))
        self.centred = jnp.where(kept[..., None], sites.points - self.planes.centre[:, None], 0)
        weights = sites.weights * (
            np.arange(kept.shape[1]) >= (model.constant == Constant.FIRST_ROW)
        )

        points = jnp.where(kept[..., None], jnp.abs(sites.points), 0) * model.point_eps
        moved, (first, second) = points + sites.rounding[:, None], np.triu_indices(n)
        uncertainty = moved[..., first] * jnp.abs(offsets[..., second]) + moved[
            ..., second
        ] * jnp.abs(offsets[..., first])
        sizes = jnp.abs(terms) + _times(jnp.abs(self.centred), jnp.abs(self.planes.solution).mT)
        uncertainty += _REMAINDER_ROUNDINGS * model.format.eps * sizes
        if self.ridge is not None:
            weights = jnp.concatenate(
                [weights, jnp.broadcast_to(self.ridge[:, None], (sets, n))], 1
            )
        roots = jnp.sqrt(lax.stop_gradient(weights))
        rounding = jnp.nan_to_num(
            norm(roots[:, : kept.shape[1], None] * uncertainty, 1) / norm(roots, 1)[:, None]
        )
        # In r directions a quadratic has this many terms. The others would amplify its remainder.
        rank = jax.tree.map(
            lambda r: jnp.minimum(r, n) * (jnp.minimum(r, n) + 1) // 2, sites.how.rank
        )
        self.system = Regression(
            self.remainder(terms.mT, self.planes).mT,
            weights,
            None,
            lax.stop_gradient(rounding),
            Regularisation(rank=rank),
        )

    def remainder(
        self, values: Float[Array, "#sets k m"], planes: Regressed
    ) -> Float[Array, "sets k rows"]:
        """What the planes leave of the values, with the ridge's rows after it."""
        rest = values - planes.level[..., None] - _times(planes.solution, self.centred.mT)
        rest = jnp.where(self.kept, rest, 0)
        return rest if self.ridge is None else jnp.concatenate([rest, -planes.solution], 2)


class Inverse(NamedTuple):
    """The weight of each sample's value in each slope, and then in each quadratic term.

    The weights apply to the values' differences from any one of them.
    """

    matrix: Float[Array, "sets m columns"]
    plane: Regressed


def inverse(regress: Regress, model: Model, sites: Sites) -> Inverse:
    plane = regress(_plane(model, sites, None))
    if model.degree == 1:
        return Inverse(plane.solution, plane)
    kept = usable(model, sites, None)
    quadratic = _Quadratic(regress, model, sites, jnp.broadcast_to(kept, plane.solution.shape[:2]))
    of_rows, m = regress(quadratic.system).solution, kept.shape[1]
    through = _times(quadratic.centred.mT, of_rows[:, :m])
    through += 0 if sites.how.ridge is None else of_rows[:, m:]
    bends = of_rows[:, :m] - _times(plane.solution, through)
    slopes = plane.solution - _times(bends, quadratic.planes.solution)
    return Inverse(jnp.concatenate([slopes, bends], 2), plane)


def status_of(
    plane: Regressed, n: int, possible: Array | int, sides: int
) -> tuple[Int[Array, " sets"], Float[Array, " sets"]]:
    """The status and the condition number, if a rank of `possible` is to be expected.

    `sides` is the number of singular values.
    """
    wanted = jnp.minimum(jnp.where(plane.wanted < sides, plane.wanted, n), possible)
    short = (plane.rank < wanted) | (plane.rank == 0)
    status = jnp.where(short & (plane.status == 0), np.int32(Status.RANK_DEFICIENT), plane.status)
    return status, jnp.where(short, np.inf, plane.condition)


class Fitted(NamedTuple):
    """`FitEstimate` documents each field."""

    gradient: Float[Array, "sets fields n"]
    value: Float[Array, "sets fields"]
    hessian: Float[Array, "sets fields n n"] | None
    residual: Float[Array, "sets fields"]
    standard_error: Float[Array, "sets fields n"]
    status: Int[Array, "sets fields"]
    condition: Float[Array, "sets fields"]
    rank: Int[Array, "sets fields"]
    bound: Float[Array, "sets fields"] | None


def fitted(
    regress: Regress, model: Model, sites: Sites, values: Float[Array, "#sets fields m"]
) -> tuple[Fitted, Float[Array, "sets fields columns"]]:
    """The fit and its coefficients. All fields must lack the same samples."""
    plane, (_, m, n) = regress(_plane(model, sites, values)), sites.points.shape
    slopes, level, residual, spread = plane.solution, plane.level, plane.residual, plane.spread
    skipped, used, bends, hessian = (
        int(model.constant == Constant.FIRST_ROW),
        1 + plane.rank,
        None,
        None,
    )
    if model.degree == 2:
        kept = jnp.broadcast_to(usable(model, sites, values), (len(slopes), m))
        quadratic = _Quadratic(regress, model, sites, kept)
        second = regress(
            dataclasses.replace(quadratic.system, rhs=quadratic.remainder(values, plane))
        )
        bends, used = second.solution, used + second.rank
        slopes, hessian = slopes - _times(bends, quadratic.planes.solution), _hessian_of(bends, n)
        level -= _times(bends, quadratic.planes.level[..., None])[..., 0]
        residual = second.residual
        if sites.how.ridge is not None:
            residual = root(residual**2 - sites.how.ridge[:, None] * jnp.sum(slopes**2, 2))
        own = sites._replace(weights=jnp.where(kept, sites.weights, 0))
        each = inverse(regress, model, lax.stop_gradient(own)).matrix[:, skipped:, :n]
        spread = norm(each * jnp.where(kept, lax.rsqrt(sites.weights), 0)[:, skipped:, None], 1)
    slopes, freedom = round_to(slopes, model.format), (plane.rows - used)[:, None, None]
    scatter = spread[:, None] * residual[..., None] * lax.rsqrt(freedom.astype(slopes.dtype))
    possible = n if m > n else jnp.maximum(plane.rows - 1, 1)
    status, condition = (x[:, None] for x in status_of(plane, n, possible, min(m - skipped, n)))
    overflow, empty = (
        (status == 0) & jnp.isnan(row_sums(0 * slopes)),
        (plane.rank == 0)[:, None, None],
    )
    # At a place that is not a number, only a plane has a gradient.
    nowhere = (jnp.isnan(row_sums(0 * sites.at)) & (plane.rows > 0))[:, None]
    status = jnp.where(nowhere, np.int32(Status.NONFINITE_POINT), status)
    overflow, empty = overflow & ~nowhere, empty | (nowhere[..., None] & (model.degree == 2))
    value = level + row_sums((sites.at - plane.centre)[:, None] * slopes)
    found = Fitted(
        gradient=jnp.where(empty, np.nan, slopes),
        value=jnp.where(plane.rows[:, None] == 0, np.nan, value),
        hessian=None if hessian is None else jnp.where(empty[..., None], np.nan, hessian),
        residual=residual,
        standard_error=lax.stop_gradient(jnp.where((freedom > 0) & ~empty, scatter, np.inf)),
        status=jnp.where(overflow, np.int32(Status.OVERFLOW), status),
        condition=jnp.broadcast_to(condition, value.shape),
        rank=jnp.broadcast_to(plane.rank[:, None], value.shape),
        bound=None,
    )
    return found, slopes if bends is None else jnp.concatenate([slopes, bends], 2)
