"""From a flat batch of sets and values to their gradients, and to those gradients' derivatives."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..core.arithmetic import Arithmetic
from ..core.backend import numpy_rules
from ..core.batching import Platform, map_chunks, over_sets, set_count
from ..core.fields import as_one_field, for_fields
from ..core.precision import Format, narrow, parse_format, widen, widest
from ..core.pytrees import partition
from ..core.status import Status
from ..linalg.dispatch import Method
from ..linalg.pseudo_inverse import apply_pseudo_inverse
from ..linalg.system import Form, LeastSquares, Placement, Solution, System
from . import flatness, residual_bound
from .constants import Constants
from .linear_system import Sets, differences, is_placed_in, nominal_rows, rows

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import Shape

_FORMS = {"gsg": Form.ONE_SIDED, "gcsg": Form.CENTRED, "gacsg": Form.ADAPTED}


class Batch(NamedTuple):
    sets: Sets
    values: Float[Array, "#sets *fields points"]
    constants: Constants | None

    def dtype(self, fmt: Format) -> np.dtype:
        """What M, δ and the bound are held in."""
        return widest(self.sets.format.carrier, self.values.dtype, fmt.carrier)


class Results(NamedTuple):
    solution: Float[Array, "sets *shape"]
    status: Int[Array, " sets"]
    condition: Float[Array, " sets"]
    # None without constants.
    bound: Float[Array, " sets"] | None

    @classmethod
    def of_one_set(cls, shape: Shape, fmt: Format, bound: np.dtype | None) -> Results:
        """The shapes and dtypes."""
        like = jax.ShapeDtypeStruct
        scalars = (None if x is None else like((), x) for x in (np.int32, fmt.carrier, bound))
        return cls._make((like(shape, fmt.storage), *scalars))


def forming(fmt: Format, dtype: np.dtype) -> Arithmetic:
    """For forming a system: the format's digits, but the range that the data needs."""
    held = parse_format(dtype)
    return Arithmetic(Format(held.exponent_bits, fmt.mantissa_bits) if fmt.emulated else held)


def _has_placement(batch: Batch, fmt: Format) -> bool:
    sets = batch.sets
    plain = sets.method in _FORMS and sets._sampled is None
    return plain and fmt == sets.format and is_placed_in(sets, batch.dtype(fmt))


def _system(batch: Batch, fmt: Format) -> System:
    sets, dtype = batch.sets, batch.dtype(fmt)
    fl, values = forming(fmt, dtype), widen(batch.values, dtype)
    rhs, placement = differences(sets, values, fl), None
    if _has_placement(batch, fmt):
        placement = Placement(
            sets.x, sets.directions, values, sets.reflections, _FORMS[sets.method]
        )
    return System(rows(sets, fl, dtype), nominal_rows(sets, fl, dtype), rhs, placement)


def _system_of_fields(batch: Batch, fmt: Format) -> System:
    rhs = _system(batch._replace(sets=batch.sets._map(lambda x, _: x[:, None])), fmt).rhs
    matrix, nominal, _, placement = _system(batch._replace(values=batch.values[:, 0]), fmt)
    if placement is not None:
        placement = dataclasses.replace(placement, values=widen(batch.values, rhs.dtype))
    return System(matrix, nominal, rhs, placement)


def _placed_size(batch: Batch, fmt: Format, kernel: LeastSquares, fields: int = 1) -> int:
    """The most sets to solve without chunks, because XLA writes out no matrix for them."""
    # The bound of adapted pairs has a radius for each entry.
    written = batch.sets.method == "gacsg" and batch.constants is not None
    _, p, n = batch.sets.directions.shape
    return kernel.placed_size(p, n, fields) if _has_placement(batch, fmt) and not written else 0


def _common_matrix(batch: Batch, fmt: Format) -> Float[Array, "1 p n"] | None:
    """The matrix that every set's is close to, if they share their directions."""
    steps = batch.sets.directions, batch.sets.reflections
    # In 16 bits rounding moves the points too far for one factorisation to serve them all.
    if fmt.emulated or set_count(steps) > 1 or set_count(batch) == 1:
        return None
    first = _system(jax.tree.map(lambda x: x[:1], batch), fmt)
    return first.matrix if len(batch.sets.x) == 1 else first.nominal


@dataclasses.dataclass(frozen=True)
class _Solver:
    method: Method

    def __call__(self, batch: Batch, platform: Platform) -> Results:
        fmt, (_, p, n) = self.method.format, batch.sets.directions.shape
        kernel, common = self.method.on(platform, p, n), _common_matrix(batch, fmt)
        library = self.method.library(platform)
        factors = None if common is None else kernel.factorise(common, batch.constants is not None)

        def solve(part: Batch) -> Results:
            sets, values, constants = part
            system, enclosure, bound = _system(part, fmt), None, None
            if constants is not None:
                exact = _system(part, parse_format(part.dtype(fmt))) if fmt.emulated else system
                enclosure = residual_bound.enclosure(
                    sets, exact.matrix, exact.rhs, values, constants, library
                )
            found = kernel.solve(system, enclosure, factors)
            if enclosure is not None and constants is not None and found.bound is not None:
                bound = residual_bound.bound(sets, enclosure, found.bound, constants)
            return self._checked(part, system, found._replace(bound=bound), platform)

        if set_count(batch) <= _placed_size(batch, fmt, kernel):
            return solve(batch)
        return map_chunks(solve, batch, kernel.chunk_size(p, n))

    def _checked(self, part: Batch, system: System, found: Solution, platform: Platform) -> Results:
        """With the failures that the linear system alone does not show."""
        fmt, size = self.method.format, set_count(part)
        found = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), found)
        if part.sets.method == "gsg" and part.sets._sampled is not None:
            _, p, n = system.matrix.shape
            exact = self.method._replace(format=parse_format(system.rhs.dtype))
            found = flatness.checked(part.sets, system, found, exact.on(platform, p, n))
        status = found.status
        if part.sets.method in ("gcsg", "gacsg"):
            # A centred pair may not use f(x), but a pole there must not pass for a gradient.
            pole = ~jnp.isfinite(part.values[..., 0]) & (status == Status.OK.value)
            status = jnp.where(pole, np.int32(Status.NONFINITE_VALUE), status)
        gradient = narrow(found.solution, fmt) if part.sets._sampled is not None else found.solution
        condition = found.condition.astype(fmt.carrier)
        return Results(gradient.astype(fmt.storage), status, condition, found.bound)


@dataclasses.dataclass(frozen=True)
class _FieldSolver(_Solver):
    """For values with an axis of fields after that of the sets."""

    def __call__(self, batch: Batch, platform: Platform) -> Results:
        fmt, (_, p, n), fields = (
            self.method.format,
            batch.sets.directions.shape,
            batch.values.shape[1],
        )
        kernel = self.method.on(platform, p, n)

        def solve(part: Batch) -> Results:
            system = _system_of_fields(part, fmt)
            found = kernel.solve_fields(system)
            return self._checked(part, system, found, platform)

        if set_count(batch) <= _placed_size(batch, fmt, kernel, fields):
            return solve(batch)
        return map_chunks(solve, batch, max(1, kernel.chunk_size(p, n) * n // (n + fields)))


def has_fields(sets: Shape, constants: Constants | None, method: Method) -> bool:
    """Whether values that differ along other axes than the sets' are solved for together.

    One set for the whole batch has a faster way still, in `_common_matrix`.
    """
    return math.prod(sets) > 1 and constants is None and not method.format.emulated


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def results(batch: Batch, method: Method) -> Results:
    """Everything about each set. Only the gradient has a derivative."""
    bound = None if batch.constants is None else batch.dtype(method.format)
    one = Results.of_one_set(batch.sets.x.shape[1:], method.format, bound)
    if not has_fields((set_count(batch.sets),), batch.constants, method):
        return over_sets(_Solver(method), batch, one)

    def solve(sets: Sets, values: Float[Array, "#sets fields points"]) -> Results:
        if values.shape[1] == 1:
            found = over_sets(_Solver(method), Batch(sets, values[:, 0], None), one)
            return jax.tree.map(lambda x: x[:, None], found)
        return over_sets(_FieldSolver(method), Batch(sets, values, None), for_fields(one, values))

    return as_one_field(solve, batch.sets, batch.values)


def _differentiable_gradients(batch: Batch, method: Method) -> Float[Array, "sets n"]:
    """The same map in operations that JAX can differentiate, at the data's full precision."""
    fmt = parse_format(batch.dtype(method.format))
    matrix, _, rhs, _ = _system(batch, fmt)
    kept = jnp.all(jnp.isfinite(matrix), -1) & jnp.isfinite(rhs)
    matrix, rhs = jnp.where(kept[..., None], matrix, 0), jnp.where(kept, rhs, 0)
    return apply_pseudo_inverse(matrix, rhs, method._replace(format=fmt))


def results_jvp(
    solve: Callable[[PyTree, Method], Results],
    differentiable: Callable[[PyTree, Method], Array],
    method: Method,
    primals: tuple[PyTree],
    tangents: tuple[PyTree],
) -> tuple[Results, Results]:
    """`solve`'s results, with the derivative of the `differentiable` form of its solution."""
    found = solve(primals[0], method)
    changes = jax.tree.leaves(tangents[0])
    moving = [not isinstance(change, SymbolicZero) for change in changes]
    inputs, restore = partition(primals[0], moving)
    with numpy_rules():
        _, change = jax.jvp(
            lambda leaves: differentiable(restore(leaves), method),
            (inputs,),
            (partition(changes, moving)[0],),
        )
    change = jnp.broadcast_to(change, found.solution.shape).astype(found.solution.dtype)
    status = np.zeros(found.status.shape, jax.dtypes.float0)
    return found, jax.tree.map(jnp.zeros_like, found)._replace(solution=change, status=status)


results.defjvp(
    functools.partial(results_jvp, results, _differentiable_gradients), symbolic_zeros=True
)
