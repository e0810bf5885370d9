"""`GradientOperator`: applying the factorised cells to values, and bounding the result."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import upper_constant
from ..core.backend import numpy_rules
from ..core.norms import gamma, norm
from ..core.precision import parse_format, widen
from ..linalg.dispatch import Method
from . import cells
from .arguments import sample_array
from .fit import in_format, over_batch
from .given import DIFFERENCE_ROUNDINGS, Given, float_dtype, real_parts, without_narrowing
from .model import Allowed, Doubt, Model, Sites

if TYPE_CHECKING:
    import scipy.sparse
    from jax.typing import ArrayLike
    from jaxtyping import Float, Inexact, Int, Num, PyTree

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
    # Operators that were pickled by version 0.1 lack these two.
    _doubt: Doubt | None = None
    # For the cells that have too many neighbours, and that have none in the arrays above.
    _fuller: tuple[GradientOperator, ...] = ()

    def __call__(self, values: Num[ArrayLike, "N *fields"]) -> Inexact[Array, "N *fields n"]:
        """The gradient at every point, for real or complex values with one row for each.

        A NaN makes NaN the gradients of the cells that use it. A masked value is left out, and the
        cells that would have used it are fitted again.
        """
        table = self._table(values)
        mask = np.ma.getmaskarray(np.asanyarray(values)) if np.ma.is_masked(values) else None

        def work() -> Array:
            found = self._gradients(self._fields(table), mask)
            if table.dtype.kind != "c":
                return found
            return lax.complex(*jnp.unstack(widen(found), axis=-2))

        return self._without_narrowing(work, table)

    def bound(
        self,
        values: Num[ArrayLike, "N *fields"],
        *,
        lipschitz: Float[ArrayLike, "..."],
        noise: Float[ArrayLike, "..."] | None = None,
        abs_noise: Float[ArrayLike, "..."] = 0.0,
    ) -> Float[Array, "N *fields"]:
        """A guarantee on the 2-norm error of each gradient that calling the operator gives.

        The constants are those of `fit`. Each is a number, or broadcasts to the values' shape and
        belongs to its own value. A cell takes the largest `lipschitz` of its points. This
        factorises the cells again, and takes several times as long as building the operator.
        """
        table = self._table(values)
        mask = np.ma.getmaskarray(np.asanyarray(values)) if np.ma.is_masked(values) else None
        named = {"lipschitz": lipschitz, "noise": noise, "abs_noise": abs_noise}

        def work() -> Array:
            fields = self._fields(table)
            known = {
                name: None
                if value is None
                else upper_constant(value, name, fields.dtype, table.shape)
                for name, value in named.items()
            }
            return _bounds(self, fields, self._gradients(fields, mask), table.shape, **known)

        return self._without_narrowing(work, table, named)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix of shape (N·n, N), whose row i·n + k gives point i's slope along axis k.

        It is float64, in which each row adds up to 0, so a constant in the values does no harm.
        """
        import scipy.sparse

        def of_table(own: GradientOperator) -> scipy.sparse.csr_array:
            matrix, places = np.asarray(own._matrix, float), np.asarray(own._places, int)
            count, n = len(self.status), matrix.shape[2]
            entries = np.concatenate([-matrix.sum(1, keepdims=True), matrix], 1)
            where = np.broadcast_arrays(places[:, :1, None] * n + np.arange(n), places[..., None])
            given = entries.ravel(), tuple(x.ravel() for x in where)
            return scipy.sparse.csr_array(given, (count * n, count))

        return sum(map(of_table, self._fuller), of_table(self))

    def _table(self, values: object) -> Num[AnyArray, "N *fields"]:
        table = sample_array(values, "values", "N", may_be_complex=True)
        if len(table) != len(self._matrix):
            raise ValueError(
                f"values must have shape ({len(self._matrix)}, ...), one row for each point, "
                f"got {table.shape}"
            )
        return table

    def _without_narrowing(self, work: Callable, table: AnyArray, rest: PyTree = None) -> Array:
        data = [table, self._matrix] if isinstance(table, np.ndarray) else []
        return without_narrowing(work, data, (self, rest))

    def _fields(self, table: Num[AnyArray, "N *fields"]) -> Given:
        """The two parts of complex values are on a further axis."""
        dtype = float_dtype(table, self._matrix)
        return Given.of(real_parts(table, -1) if table.dtype.kind == "c" else table, dtype)

    def _arithmetic(self) -> tuple[Model, Method]:
        """With float32 for float64, where JAX cannot hold that."""
        fmt = self._model.format
        if (held := jax.dtypes.canonicalize_dtype(fmt.carrier)) != fmt.carrier:
            fmt = parse_format(held)
        return dataclasses.replace(self._model, format=fmt), self._method._replace(format=fmt)

    def _on_every_table(self, work: Callable[[GradientOperator], Array]) -> Array:
        found = work(self)
        for own in self._fuller:
            found = found.at[own._places[:, 0]].set(work(own))
        return found

    def _gradients(self, fields: Given, mask: np.ndarray | None) -> Float[Array, "N *fields n"]:
        model, method = self._arithmetic()

        def of_table(own: GradientOperator) -> Array:
            found = cells.gradients(method, own._matrix, own._places, fields)
            return found if mask is None else own._around_masks(found, fields, mask)

        return in_format(self._on_every_table(of_table), model.format)

    def _sites(self, dtype: np.dtype) -> Sites:
        own = jax.tree.map(jnp.asarray, self._cells)
        doubt = self._doubt or Doubt(own.rounding, self._model.point_eps + 0 * own.rounding, None)
        # JAX may have narrowed the offsets since they were taken.
        relative = doubt.relative + gamma(DIFFERENCE_ROUNDINGS, own.offsets.dtype)
        sites = own.with_own_points()._replace(
            doubt=doubt._replace(relative=jnp.atleast_2d(relative))
        )
        return jax.tree.map(
            lambda x: jnp.broadcast_to(
                x.astype(dtype) if x.dtype.kind == "f" else x, (len(own.offsets), *x.shape[1:])
            ),
            sites,
        )

    def _around_masks(self, found: Array, fields: Given, mask: np.ndarray) -> Array:
        places, mask, shape = np.asarray(self._places), mask.reshape(len(mask), -1), found.shape
        found = found.reshape(len(places), -1, shape[-1])
        cell, field = np.nonzero(mask.repeat(found.shape[1] // mask.shape[1], 1)[places].any(1))
        sites, rank = jax.tree.map(lambda x: x[cell], self._sites(fields.dtype)), self.rank[cell]
        if (rank < found.shape[2]).any():  # so that a surface stays one
            sites = sites._replace(how=sites.how._replace(rank=jnp.asarray(rank)))
        values = fields.map(lambda x: x.reshape(len(x), -1)[places[cell], field[:, None]])
        again = over_batch(*self._arithmetic(), sites, values.minus(values.map(lambda x: x[:, :1])))
        whole = (again.rank >= rank)[:, None]
        mended = jnp.where(whole, again.gradient.astype(found.dtype), np.nan)
        return found.at[cell, field].set(mended).reshape(shape)


@functools.partial(jax.jit, static_argnums=3)
def _bounds(
    operator: GradientOperator,
    fields: Given,
    gradients: Float[Array, "N *fields n"],
    shape: tuple[int, ...],
    lipschitz: Array,
    noise: Array | None,
    abs_noise: Array,
) -> Float[Array, "..."]:
    """The bound of a new fit of each cell, plus the distance from that fit to the gradients."""
    count, n, dtype = shape[0], gradients.shape[-1], fields.dtype
    parts, gradients = gradients.ndim - len(shape), gradients.reshape(count, -1, n)
    fields = fields.map(lambda x: x.reshape(count, -1))

    def for_each_part(x: Array) -> Float[Array, "N fields"]:
        return jnp.broadcast_to(x, shape).reshape(count, -1).repeat(parts, 1)

    def of_table(own: GradientOperator) -> Array:
        def in_cells(x: Float[Array, "N fields"]) -> Float[Array, "cells fields m"]:
            return x[own._places].mT

        values, sites = fields.map(in_cells), jax.tree.map(lambda x: x[:, None], own._sites(dtype))
        rises = values.minus(values.map(lambda x: x[..., :1]))
        rounding = gamma(DIFFERENCE_ROUNDINGS, dtype) * jnp.abs(rises)
        stated = Allowed(in_cells(curving).max(2, keepdims=True), in_cells(errors) + rounding)
        again = over_batch(*operator._arithmetic(), sites, rises, stated)
        found = gradients[own._places[:, 0]].astype(dtype)
        return again.bound + norm(found - again.gradient.astype(dtype), 2)

    with numpy_rules():
        sizes = for_each_part(jnp.abs(fields.rounded()).reshape(*shape, parts).sum(-1))
        curving, noise, abs_noise = jax.tree.map(for_each_part, (lipschitz, noise, abs_noise))
        errors = fields.errors(sizes, noise, abs_noise, True, 0)
        total = operator._on_every_table(of_table).reshape(*shape, parts).sum(-1)
        return jnp.where(jnp.isnan(total), np.inf, total * (1 + gamma(n + 10, dtype)))
