"""`gradient_operator`: a fit at every point of a mesh or a cloud, factorised only once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import as_array, is_narrowed, upper_constant, without_mask
from ..core.backend import namespace, numpy_rules
from ..core.norms import gamma, norm, row_sums
from ..core.precision import parse_format, requested_format, widest
from ..core.status import Status
from ..linalg.dispatch import Method, check_implementation
from ..linalg.system import Constant, Regularisation
from ..simplex.constants import Constants, completed, into_float32
from . import arguments, cells
from .arguments import held, real_array
from .fit import FitEstimate, in_format, over_batch
from .model import Model, Sites

if TYPE_CHECKING:
    import scipy.sparse
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int, PyTree

    from ..core.precision import FormatLike
    from ..core.typing import AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GradientOperator:
    """What `gradient_operator` returns: a pytree that maps values at the points to gradients.

    A cell is one point with its neighbours.

    Attributes:
        status: a `Status` code for each cell.
        condition: the condition number of each cell's weighted offsets.
        rank: the number of directions in which each cell has a slope.

    Examples:
        >>> op = jsx.gradient_operator([[0.0], [1.0], [3.0]], [[1], [0], [1]])
        >>> print(op(jnp.array([0.0, 1.0, 9.0])).ravel().round(3), op.status)
        [1. 1. 4.] [0 0 0]
    """

    status: Int[Array, " N"]
    condition: Float[Array, " N"]
    rank: Int[Array, " N"]
    # The weight of each neighbour's rise in each slope.
    _matrix: Float[Array, "N m n"]
    # Each cell's own point and then its neighbours. An absent one is the point itself.
    _places: Int[Array, "N m+1"]
    _cells: cells.Cells
    _model: Model = dataclasses.field(metadata={"static": True})
    _method: Method = dataclasses.field(metadata={"static": True})

    def __call__(self, values: Float[ArrayLike, "N *fields"]) -> Float[Array, "N *fields n"]:
        """The gradient at every point, for values with the points on their first axis.

        A NaN makes NaN the gradients of the cells that use it. A masked value is left out, and the
        cells that would have used it are fitted again.
        """
        table = self._table(values)
        whole = self._differenced(table)[0]
        found = cells.gradients(self._method, self._matrix, self._places, whole)
        if np.ma.is_masked(values):
            mask = np.ma.getmaskarray(np.asanyarray(values))
            found = self._around_masks(found, whole, mask)
        return in_format(found, self._model.format)

    def bound(
        self,
        values: Float[ArrayLike, "N *fields"],
        *,
        lipschitz: Float[ArrayLike, "..."],
        noise: Float[ArrayLike, "..."] | None = None,
        abs_noise: Float[ArrayLike, "..."] = 0.0,
    ) -> Float[Array, "N *fields"]:
        """A guarantee on the 2-norm error of each gradient that calling the operator gives.

        The constants are those of `fit`. Each is a number, or broadcasts to the values' shape. This
        factorises the cells again, so it takes about as long as building the operator.
        """
        table, dtype = self._table(values), self._matrix.dtype
        named = {"lipschitz": lipschitz, "noise": noise, "abs_noise": abs_noise}
        known = {
            k: upper_constant(v, k, dtype, table.shape) for k, v in named.items() if v is not None
        }
        constants = jax.tree.map(
            lambda x: namespace(x).broadcast_to(x, table.shape).reshape(len(table), -1),
            completed(known, parse_format(table.dtype), dtype),
        )
        whole, constants = self._differenced(table, constants)
        flat = whole.reshape(len(table), -1)
        with numpy_rules():
            own = jax.tree.map(lambda x: x[:, None], self._sites(self._cells))
            again = self._fitted(own, flat[self._places].swapaxes(1, 2), constants)
            found = self(values).reshape(again.gradient.shape).astype(dtype)
            apart = norm(found - again.gradient.astype(dtype), 2)
            total = (again.bound + apart) * (1 + gamma(found.shape[2] + 8, dtype))
            return jnp.where(jnp.isnan(total), np.inf, total).reshape(table.shape)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix of shape (N·n, N), whose row i·n + k gives point i's slope along axis k."""
        import scipy.sparse

        matrix, places = np.asarray(self._matrix), np.asarray(self._places)
        count, m, n = matrix.shape
        entries = np.concatenate([-matrix.sum(1, keepdims=True), matrix], 1).swapaxes(1, 2)
        columns, starts = np.repeat(places, n, 0).ravel(), np.arange(count * n + 1) * (m + 1)
        found = scipy.sparse.csr_array((entries.ravel(), columns, starts), (count * n, count))
        found.sum_duplicates()
        return found

    def _table(self, values: object) -> Float[AnyArray, "N *fields"]:
        table = real_array(values, "values", "N")
        if len(table) != len(self._matrix):
            raise ValueError(
                f"values must have shape ({len(self._matrix)}, ...), one row for each point, "
                f"got {table.shape}"
            )
        return table

    def _differenced(
        self, table: AnyArray, constants: Constants | None = None
    ) -> tuple[Float[Array, "N *fields"], Constants | None]:
        if isinstance(table, np.ndarray) and is_narrowed(table):
            flat = table.reshape(len(table), math.prod(table.shape[1:]))
            rows, constants = into_float32(flat.T, constants, True)
            table = rows.T.reshape(table.shape)
        dtype = widest(jax.dtypes.canonicalize_dtype(table.dtype), self._matrix.dtype)
        return held(table, dtype), constants

    def _sites(self, own: cells.Cells) -> Sites:
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(own.offsets), *x.shape[1:])), own.with_own_points()
        )

    def _fitted(self, sites: Sites, values: Array, constants: Constants | None) -> FitEstimate:
        wider = jax.tree.map(
            lambda x: x.astype(values.dtype) if x.dtype.kind == "f" else x, (sites, constants)
        )
        return over_batch(self._model, self._method, wider[0], values, wider[1], None)

    def _around_masks(self, found: Array, values: Array, mask: np.ndarray) -> Array:
        places, flat = np.asarray(self._places), values.reshape(len(values), -1)
        cell, field = np.nonzero(mask.reshape(flat.shape)[places].any(1))
        sites = jax.tree.map(lambda x: x[cell], self._sites(self._cells))
        again = self._fitted(sites, flat[places[cell], field[:, None]], None)
        whole = (again.rank >= self.rank[cell])[:, None]
        mended = jnp.where(whole, again.gradient.astype(found.dtype), np.nan)
        return found.reshape(*flat.shape, -1).at[cell, field].set(mended).reshape(found.shape)


def _checked_neighbours(neighbours: PyTree, count: int) -> Int[AnyArray, "N m"]:
    ragged = isinstance(neighbours, list | tuple) or getattr(neighbours, "dtype", None) == np.dtype(
        object
    )
    if ragged and all(np.ndim(row) == 1 for row in neighbours):
        widths = np.array([len(row) for row in neighbours], int)
        entries = [index for row in neighbours for index in row]
        neighbours = np.full(
            (len(widths), max(widths.max(initial=0), 1)),
            -1,
            np.result_type(np.array(entries or [0]), int),
        )
        neighbours[np.arange(neighbours.shape[1]) < widths[:, None]] = entries
    array = as_array(without_mask(neighbours, -1), "neighbours")
    if array.dtype.kind not in "iu":
        raise TypeError(f"neighbours must hold integers, got {array.dtype}")
    if array.ndim != 2 or len(array) != count or array.shape[1] == 0:
        raise ValueError(
            f"neighbours must have shape ({count}, m), one row for each point, got {array.shape}"
        )
    if (
        arguments.is_known(array)
        and not -1 <= np.min(known := np.asarray(array)) <= np.max(known) < count
    ):
        row, column = np.argwhere((known < -1) | (known >= count))[0]
        raise ValueError(
            f"neighbours[{row}, {column}] is {known[row, column]}, which is out of range for "
            f"{count} points; use -1 where there is no neighbour"
        )
    return array


def gradient_operator(
    points: Float[ArrayLike, "N n"],
    neighbours: Int[ArrayLike, "N m"],
    *,
    weights: Float[ArrayLike, "N m"] | Callable[[Array], Array] | None = None,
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
        points: shape (N, n).
        neighbours: shape (N, m), the indices of each point's neighbours, with -1 for none; or a
            list of lists of any lengths. They come from your mesh or from SciPy's `KDTree`. A
            neighbour at the point itself is ignored.
        weights: an array like `neighbours`, or a function that gives one from the distances d. The
            default is 1/d², without which a fit fails on stretched, curved cells.
        degree: 2 fits a quadratic, whose gradient is accurate to second order.
        rcond: as in `fit`.
        rank: as in `fit`. With 2, points on a surface in space give gradients along the surface.
        ridge: as in `fit`.
        dtype: as in `solve`.
        implementation: as in `solve`.

    Returns:
        A `GradientOperator`. A cell whose neighbours do not span every direction has the status
        `RANK_DEFICIENT` and the gradient of least norm. A cell with no neighbours gives NaN.

    Raises:
        ValueError: for an index out of range, or a weight that is negative or not finite. Under a
            trace these give the statuses `BAD_INDEX` and `BAD_WEIGHT`.

    Examples:
        >>> x = np.float32([[0, 0], [1, 0], [0, 1], [1, 1]])
        >>> op = jsx.gradient_operator(x, [[1, 2], [0, 3], [0, 3], [1, 2]])
        >>> print(np.float64(op(3 * x[:, 0] - x[:, 1])[0]).round(3))
        [ 3. -1.]
    """
    x = real_array(points, "points", "N, n")
    if x.ndim != 2:
        raise ValueError(
            f"points must have shape (N, n), got {x.shape}; use vmap for several meshes"
        )
    indices = _checked_neighbours(neighbours, len(x))
    own = jax.dtypes.canonicalize_dtype(widest(x.dtype, np.float32))
    fmt = parse_format(own) if dtype is None else requested_format(dtype)
    wide = widest(own, fmt.carrier)
    how = arguments.regularisation(rcond, rank, ridge, wide)
    for name, option in how._asdict().items():
        if option is not None and option.shape not in ((), (len(x),)):
            raise ValueError(
                f"{name} must be a number or have shape ({len(x)},), got {option.shape}"
            )
    how = Regularisation(*jax.tree.map(lambda option: option.reshape(-1), tuple(how)))
    degree = arguments.checked_degree(degree, indices.shape[1] + 1, x.shape[1])
    method = Method(fmt, "svd", check_implementation(implementation))
    model = Model(Constant.FIRST_ROW, degree, fmt, parse_format(wide).eps)

    eps, listed = parse_format(x.dtype).eps, jnp.asarray(indices, np.int32)
    if isinstance(x, np.ndarray) and is_narrowed(x) and arguments.is_known(indices):
        # Subtract first, while the digits are there.
        with np.errstate(invalid="ignore"):
            known = np.asarray(indices)
            offsets = held(np.where(known[..., None] < 0, 0, x[known] - x[:, None]), wide)
        rounding = held(eps * abs(x), wide)
    else:
        eps = max(eps, model.point_eps) if is_narrowed(x) else eps
        offsets, rounding = cells.offsets_of(held(x, wide), listed, eps)
    if callable(weights):
        distances = norm(offsets, 2)
        absent = ~((distances > 0) & (distances < np.inf))
        weights = jnp.where(absent, 1, weights(jnp.where(absent, 1, distances)))
    shares = None if weights is None else arguments.checked_weights(weights, "m")
    if shares is not None and shares.shape not in (indices.shape, indices.shape[1:]):
        raise ValueError(
            f"weights must have the shape of neighbours, {indices.shape}, got {shares.shape}"
        )
    shares = None if shares is None else jnp.broadcast_to(held(shares, wide), indices.shape)
    given = cells.Cells(offsets, shares, rounding, how)
    # The compiled function does not return the cells, since it would copy them.
    found, places = _built(model, method, given, listed)
    return GradientOperator(
        found.status, found.condition, found.rank, found.matrix, places, given, model, method
    )


@jax.jit(static_argnums=(0, 1))
def _built(
    model: Model, method: Method, own: cells.Cells, indices: Int[Array, "N m"]
) -> tuple[cells.Factorised, Int[Array, "N m+1"]]:
    with numpy_rules():
        count, weights = len(indices), own.weights
        listed = (indices >= 0) & (indices < count)
        found, sizes = cells.factorised(model, method, own), row_sums(own.offsets, jnp.abs)
        used, itself = (sizes > 0) & (sizes < np.inf), jnp.arange(count, dtype=np.int32)[:, None]
        used &= True if weights is None else (weights > 0) & (weights < np.inf)
        # The sum gives the first column the others' sharding.
        places = jnp.concatenate([itself + 0 * indices[:, :1], jnp.where(used, indices, itself)], 1)
        stray = (~listed & (indices != -1)).any(1)
        status = jnp.where(stray, np.int32(Status.BAD_INDEX), found.status)
    return found._replace(status=status), places
