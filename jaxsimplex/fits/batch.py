"""Fits for a flat batch of sets: in chunks, on their devices, and with their derivatives."""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..core.backend import numpy_rules
from ..core.batching import Platform, map_chunks, over_sets, set_count
from ..core.fields import as_one_field, for_fields
from ..core.precision import parse_format
from ..core.pytrees import partition
from ..linalg.dispatch import Method
from ..linalg.system import Regressed, Regression
from ..linalg.xla.least_squares import PortableLeastSquares
from .bound import bound
from .model import Allowed, Fitted, Model, Sites, fitted

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Shape
    from .model import Regress


def chunk_size(
    model: Model, method: Method, platform: Platform, shape: Shape, fields: int, bounded: bool
) -> int:
    """For points of shape (sets, m, n)."""
    _, m, n = shape
    columns = n + (n * (n + 1) // 2 if model.degree == 2 else 0)
    kernel = method.on(platform, m, columns)
    if kernel.regresses_in_blocks and model.degree == 1 and not bounded:
        return sys.maxsize  # chunks would only add copies
    copies = columns + fields - 1 if platform.cpu else columns * fields
    return max(1, kernel.chunk_size(m, columns) * columns // copies)


def regress_on(method: Method, platform: Platform) -> Regress:
    return lambda given: method.on(platform, *given.matrix.shape[1:]).regress(given)


def differentiable_regress(given: Regression) -> Regressed:
    """In plain JAX, at the data's full precision."""
    return PortableLeastSquares(parse_format(given.matrix.dtype), "svd", cpu=False).regress(given)


def _fit_chunk(
    model: Model, regress: Regress, exactly: Regress, part: PyTree, may_loop: bool = True
) -> Fitted:
    """`exactly` computes in the data's own dtype."""
    (sites, (values, constants)), size = part, set_count(part)

    def for_each_set(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), tree)

    def fit(values: Array, constants: Allowed | None) -> Fitted:
        found, coefficients = for_each_set(fitted(regress, model, sites, values))
        if constants is None:
            return found
        if values.shape[2] <= coefficients.shape[2]:  # then the samples cannot determine the model
            return found._replace(bound=jnp.full_like(found.value, np.inf))
        each = for_each_set((sites, values, constants, coefficients))
        proved = bound(exactly, model.in_dtype(values.dtype), *each)
        # A slope that is subnormal in the result's dtype is stored as 0.
        proved += 2 * sites.points.shape[2] * float(np.finfo(model.format.carrier).tiny)
        return found._replace(bound=jnp.where(found.rank > 0, proved, np.inf))

    def one_by_one() -> Fitted:
        fields = jax.tree.map(lambda x: x.swapaxes(0, 1)[:, :, None], (values, constants))
        return jax.tree.map(lambda x: x[:, :, 0].swapaxes(0, 1), lax.map(lambda x: fit(*x), fields))

    def as_sets() -> Fitted:
        """The same with copies of the sites, and without a wait for the host after each field."""
        count = values.shape[1]
        copies = jax.tree.map(lambda x: x if len(x) == 1 else jnp.repeat(x, count, 0), sites)
        fields = jax.tree.map(lambda x: x.reshape(-1, 1, *x.shape[2:]), for_each_set(part[1]))
        found = _fit_chunk(model, regress, exactly, (copies, fields))
        return jax.tree.map(lambda x: x.reshape(size, count, *x.shape[2:]), found)

    if values.shape[1] == 1:
        return fit(values, constants)
    # Fields that lack different samples need their own factorisations.
    alike = (jnp.isfinite(values) == jnp.isfinite(values[:, :1])).all()
    return lax.cond(alike, lambda: fit(values, constants), one_by_one if may_loop else as_sets)


@dataclasses.dataclass(frozen=True)
class _Fitter:
    model: Model
    method: Method

    def __call__(self, sets: PyTree, platform: Platform) -> Fitted:
        shape, (values, constants) = sets[0].points.shape, sets[1]
        methods = self.method, self.method._replace(format=parse_format(values.dtype))
        regress, exactly = (regress_on(x, platform) for x in methods)
        run = functools.partial(_fit_chunk, self.model, regress, exactly, may_loop=platform.cpu)
        fields, bounded = values.shape[1], constants is not None
        most = chunk_size(self.model, self.method, platform, shape, fields, bounded)
        return map_chunks(run, sets, most)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def results(model: Model, method: Method, given: tuple[Sites, Array, Allowed | None]) -> Fitted:
    """For sites, values and constants that have the sets on their first axis."""
    sites, values, constants = given
    n, dtype = sites.points.shape[2], values.dtype
    vector, number = jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((), dtype)
    matrix, whole = jax.ShapeDtypeStruct((n, n), dtype), jax.ShapeDtypeStruct((), np.int32)
    hessian, proved = matrix if model.degree == 2 else None, None if constants is None else number
    one = Fitted._make((vector, number, hessian, number, vector, whole, number, whole, proved))

    def run(sites: Sites, fields: PyTree) -> Fitted:
        return over_sets(_Fitter(model, method), (sites, fields), for_fields(one, fields[0]))

    return as_one_field(run, sites, (values, constants))


def change_in(function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    """A function's derivative along those leaves of the tangent that are not symbolic zeros."""
    changes = jax.tree.leaves(tangent)
    moving = [not isinstance(change, SymbolicZero) for change in changes]
    inputs, restore = partition(primal, moving)
    with numpy_rules():
        return jax.jvp(lambda x: function(restore(x)), (inputs,), (partition(changes, moving)[0],))[
            1
        ]


def _results_jvp(model: Model, method: Method, primals: tuple, tangents: tuple) -> tuple:
    found, exact = results(model, method, primals[0]), model.in_dtype(primals[0][1].dtype)

    def plain(given: PyTree) -> Fitted:
        part = given[0], (given[1][:, None], None)
        chunk = _fit_chunk(exact, differentiable_regress, differentiable_regress, part)
        return jax.tree.map(lambda x: x[:, 0], chunk)

    change = change_in(plain, primals[0], tangents[0])
    still = None if found.bound is None else jnp.zeros_like(found.bound)
    return found, change._replace(bound=still)


results.defjvp(_results_jvp, symbolic_zeros=True)
