"""`gradient_operator`: a fit at every point of a mesh or a cloud, factorised only once."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import numpy_rules, written_out
from ..core.norms import norm, row_maxima
from ..core.precision import parse_format, requested_format, widest
from ..core.status import Status, first_status
from ..linalg.dispatch import Method, check_implementation
from ..linalg.system import Constant, Regularisation
from . import arguments, cells, geometry
from .arguments import held, sample_array
from .geometry import Kind
from .given import Given, float_dtype, without_narrowing
from .model import Model
from .neighbours import Neighbours, checked, shaped_weights, weights_by_table
from .operator import GradientOperator

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float, Int, PyTree, Real

    from ..core.precision import FormatLike
    from ..core.typing import AnyArray


def gradient_operator(
    points: Real[ArrayLike, "N n"],
    neighbours: Int[ArrayLike, "N m"],
    *,
    weights: Float[ArrayLike, "N m"] | Callable[[Array], Array] | None = None,
    period: Float[ArrayLike, "..."] | None = None,
    degree: int = 1,
    rcond: Float[ArrayLike, "..."] | None = None,
    rank: Int[ArrayLike, "..."] | None = None,
    ridge: Float[ArrayLike, "..."] = 0.0,
    dtype: FormatLike | None = None,
    implementation: str | None = None,
) -> GradientOperator:
    """A linear map from values on a mesh or a point cloud to the gradient at every point.

        gradientᵢ minimises  Σⱼ wᵢⱼ·(g·(xⱼ - xᵢ) - (vⱼ - vᵢ))²  over the neighbours j of point i

    This is `fit` with `intercept=False` at each point. The factorisations are done once, here. The
    operator is a pytree, and works under `jit`, `vmap` and `grad`.

    Args:
        points: shape (N, n). They may be integers or times, and keep their digits as in `fit`.
        neighbours: shape (N, m), the indices of each point's neighbours, with -1 or N for none; a
            list of lists of any lengths; or a SciPy sparse matrix of shape (N, N), with an entry
            for each neighbour. One that is the point itself, to within rounding, is ignored.
        weights: an array or lists like `neighbours`; a sparse matrix of shape (N, N); or a function
            of the distances d, which has a row for each of some or all of the cells. The default is
            1/d², without which a fit fails on stretched, curved cells.
        period: as in `fit`.
        degree: 2 fits a quadratic, whose gradient is accurate to second order.
        rcond: as in `fit`.
        rank: the number of directions in which the cloud extends. By default it is found from the
            points: 1 on a curve, 2 on a surface, and otherwise n.
        ridge: as in `fit`.
        dtype: as in `solve`.
        implementation: as in `solve`.

    Returns:
        A `GradientOperator`. A cell on a curve or a surface, or whose neighbours do not span every
        direction, has the status `RANK_DEFICIENT` and the gradient along them. A cloud that may
        be either a thin volume or a surface with noise has `THIN_LAYER`, unless `rank` is given. A
        cell with no neighbours gives NaN.

    Raises:
        ValueError: for an index out of range, or a weight that is negative or not finite. Under a
            trace these give the statuses `BAD_INDEX` and `BAD_WEIGHT`.

    Examples:
        >>> x = np.float32([[0, 0], [1, 0], [0, 1], [1, 1]])
        >>> op = jsx.gradient_operator(x, [[1, 2], [0, 3], [0, 3], [1, 2]])
        >>> print(np.float64(op(3 * x[:, 0] - x[:, 1])[0]).round(3))
        [ 3. -1.]
    """
    x = sample_array(points, "points", "N, n")
    if x.ndim != 2:
        raise ValueError(
            f"points must have shape (N, n), got {x.shape}; use vmap for several meshes"
        )
    tables = checked(neighbours, len(x))
    shown: PyTree = None
    if callable(weights):
        # A call shows whether the function holds traced numbers, or an array with a row for each
        # point, which needs every cell in one table.
        shown = weights(jnp.ones(tables[0].indices.shape if len(tables) == 1 else (1, 1)))
        if len(tables) > 1 and np.size(shown) > 1:
            tables = checked(neighbours, len(x), in_one_table=True)
    each: list[PyTree] = [weights] * len(tables)
    if weights is not None and not callable(weights):
        shown = each = weights_by_table(weights, neighbours, tables)
    width = max(table.indices.shape[1] for table in tables)
    degree = arguments.checked_degree(degree, width + 1, x.shape[1])

    def work() -> GradientOperator:
        own = float_dtype(x)
        fmt = parse_format(own) if dtype is None else requested_format(dtype)
        given = Given.of(x, wide := widest(own, fmt.carrier))
        model = Model(Constant.FIRST_ROW, degree, fmt, max(given.eps, parse_format(wide).eps))
        method = Method(fmt, "svd", check_implementation(implementation))
        how = _for_each_cell(arguments.regularisation(rcond, rank, ridge, wide), len(x))
        periods = arguments.checked_period(period, x.shape[1], wide)
        return _operator(model, method, given, tables, each, how, periods)

    return without_narrowing(work, [x], (tables, shown, period, rcond, rank, ridge), np.asarray)


def _for_each_cell(how: Regularisation, count: int) -> Regularisation:
    for name, option in how._asdict().items():
        if option is not None and option.shape not in ((), (count,)):
            raise ValueError(
                f"{name} must be a number or have shape ({count},), got {option.shape}"
            )
    return jax.tree.map(lambda option: option.reshape(-1), how)


def _weights_of(
    weights: PyTree, offsets: Float[Array, "cells m n"]
) -> Float[Array, "cells m"] | None:
    if weights is None:
        return None
    if callable(weights):
        distances = norm(offsets, 2)
        absent = ~((distances > 0) & (distances < np.inf))
        weights = jnp.where(absent, 1, weights(jnp.where(absent, 1, distances)))
        weights = shaped_weights(weights, absent.shape)
    return jnp.broadcast_to(held(weights, offsets.dtype), offsets.shape[:2])


def _operator(
    model: Model,
    method: Method,
    points: Given,
    tables: list[Neighbours],
    weights: list[PyTree],
    how: Regularisation,
    period: Float[Array, " n"] | None,
) -> GradientOperator:
    clouds = [
        geometry.Cloud(points, rows, jnp.asarray(indices, np.int32), period)
        for rows, indices in tables
    ]
    # XLA takes the offsets while NumPy makes the survey.
    seen = [cloud.seen() for cloud in clouds]
    survey, built = geometry.surveyed(points, tables[0].indices, period), []
    dimension = (
        int(survey.spread.dimension) if arguments.is_known(survey.spread.dimension) else None
    )
    # Without a ridge, any multiple of the weights will do.
    unit = jnp.asarray(survey.spacing) if how.ridge is None else None
    for cloud, shares, (offsets, rounding, doubt) in zip(clouds, weights, seen, strict=True):
        own_how = jax.tree.map(lambda x, r=cloud.rows: x if r is None or len(x) == 1 else x[r], how)
        own = cells.Cells(offsets, _weights_of(shares, offsets), rounding, own_how, unit=unit)
        # The compiled function does not return the cells, since it would copy them.
        found, places, apart = _built(model, method, dimension, own, cloud, survey)
        parts = found.status, found.condition, found.rank, found.matrix, places
        built.append(GradientOperator(*parts, own._replace(apart=apart), model, method, doubt))
    whole = dataclasses.replace(built[0], _fuller=tuple(built[1:]))
    for table, part in zip(tables[1:], built[1:], strict=True):
        new = {"status": part.status, "condition": part.condition, "rank": part.rank, "_matrix": 0}
        merged = {name: getattr(whole, name).at[table.rows].set(x) for name, x in new.items()}
        whole = dataclasses.replace(whole, **merged)
    return whole


def _factorised(
    model: Model, method: Method, own: cells.Cells, dimension: int | Int[AnyArray, ""]
) -> cells.Factorised:
    def in_volume() -> cells.Factorised:
        return cells.factorised(model, method, own)

    def on_surface() -> cells.Factorised:
        how = own.how._replace(rank=jnp.full(1, dimension, np.int32))
        found = cells.factorised(model, method, own._replace(how=how))
        status = jnp.where(found.status == 0, np.int32(Status.RANK_DEFICIENT), found.status)
        return found._replace(status=status, condition=found.condition + np.inf)

    n = own.offsets.shape[2]
    if own.how.rank is not None or n == 1:
        return in_volume()
    if isinstance(dimension, int):
        return on_surface() if dimension < n else in_volume()
    return lax.cond(dimension < n, on_surface, in_volume)


@jax.jit(static_argnums=(0, 1, 2))
def _built(
    model: Model,
    method: Method,
    dimension: int | None,
    own: cells.Cells,
    cloud: geometry.Cloud,
    survey: geometry.Survey,
) -> tuple[cells.Factorised, Int[Array, "cells m+1"], Bool[Array, "cells m"]]:
    """With the places of each cell's values, and `Cells.apart`. A traced `dimension` is None."""
    with numpy_rules():
        rows, indices = cloud.rows, cloud.indices
        kinds = written_out(cloud.kinds(survey, own.offsets, own.rounding))
        own = own._replace(apart=(apart := kinds != Kind.ABSENT.value))
        found = _factorised(model, method, own, dimension or survey.spread.dimension)
        if own.weights is not None:
            counted = (own.weights > 0) & (own.weights < np.inf)
            kinds *= (counted | (kinds == Kind.OUT_OF_RANGE.value)).astype(np.int8)
        used = (kinds == Kind.NEAR.value) | (kinds == Kind.FAR.value)
        itself = (jnp.arange(len(indices)) if rows is None else rows).astype(np.int32)[:, None]
        # The sum gives the first column the others' sharding.
        places = jnp.concatenate([itself + 0 * indices[:, :1], jnp.where(used, indices, itself)], 1)
        worst = row_maxima(kinds)
        fault = first_status(
            (worst == Kind.OUT_OF_RANGE.value, Status.BAD_INDEX),
            (worst == Kind.FAR.value, Status.FAR_NEIGHBOUR),
            (
                survey.spread.ambiguous & (own.how.rank is None) & (found.status == 0),
                Status.THIN_LAYER,
            ),
        )
        return found._replace(status=jnp.where(fault > 0, fault, found.status)), places, apart
