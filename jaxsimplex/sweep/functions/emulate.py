"""Running a JAX function as a machine with another format would: every operation rounded."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ...core.arithmetic import Arithmetic
from ...core.norms import row_sums
from ...core.precision import Format, round_to, x64_enabled

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .problems import Scalar, ScalarFunction, Vector

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


def equations(program: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """All of a program's, and of those that it calls."""
    for equation in getattr(program, "jaxpr", program).eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from equations(inner)


def is_float(x: PyTree) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)


def _as_declared(value: PyTree, variable: PyTree) -> PyTree:
    """JAX remembers a NumPy constant in the dtype that it had in whichever mode first met it."""
    wide = getattr(value, "dtype", None) in (np.float64, np.int64)
    narrowed = wide and not x64_enabled()
    return (
        np.array(value, jax.dtypes.canonicalize_dtype(variable.aval.dtype)) if narrowed else value
    )


@dataclasses.dataclass(frozen=True)
class _Machine:
    # None leaves each operation in its own dtype.
    format: Format | None
    most_iterations: Array | int

    def rounded(self, x: PyTree) -> PyTree:
        return round_to(jnp.asarray(x), self.format) if self.format and is_float(x) else x

    def sum(self, x: Array, axes: Sequence[int]) -> Array:
        if x.size == 0:
            return jnp.sum(x, tuple(axes))
        for axis in sorted(axes, reverse=True):
            if self.format is None:
                x = row_sums(jnp.moveaxis(x, axis, -1))
            else:
                x = Arithmetic(self.format).pairwise_sum(x, axis)
        return x

    def product(self, a: Array, b: Array, dimension_numbers: lax.DotDimensionNumbers) -> Array:
        """`dot_general`, with the contracted axes kept as batch axes and then summed."""
        (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
        kept = ((), ()), ((*a_summed, *a_batch), (*b_summed, *b_batch))
        return self.sum(
            self.rounded(lax.dot_general(a, b, kept, lax.Precision.HIGHEST)), range(len(a_summed))
        )

    def loop(self, params: PyTree, args: list[Array]) -> list[Array]:
        """A `while`, whose test may ask for digits that the format lacks. It then ends in NaN."""
        for_test, for_body = params["cond_nconsts"], params["body_nconsts"]

        def going(carry: list[Array]) -> Array:
            return self.run(params["cond_jaxpr"], [*args[:for_test], *carry])[0]

        def advance(state: tuple) -> tuple:
            constants = args[for_test : for_test + for_body]
            return state[0] + 1, self.run(params["body_jaxpr"], [*constants, *state[1]])

        first = np.int32(0), args[for_test + for_body :]
        count, carry = lax.while_loop(
            lambda s: going(s[1]) & (s[0] < self.most_iterations), advance, first
        )
        return [
            jnp.where(count < self.most_iterations, x, np.nan) if is_float(x) else x for x in carry
        ]

    def rewritten(self, param: PyTree) -> PyTree:
        if type(param) is tuple:
            return tuple(map(self.rewritten, param))
        if not isinstance(param, ClosedJaxpr):
            return param
        shapes = [
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in param.in_avals
        ]
        return jax.make_jaxpr(lambda *args: self.run(param, args))(*shapes)

    def apply(self, equation: JaxprEqn, args: list[Array]) -> Sequence[Array]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params[_CALLS[name]], args)
        if name == "while":
            return self.loop(params, args)
        if name == "reduce_sum" and is_float(args[0]):
            return [self.sum(args[0], params["axes"])]
        if self.format and name == "dot_general" and all(map(is_float, args)):
            dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
            return [
                self.product(
                    args[0].astype(dtype), args[1].astype(dtype), params["dimension_numbers"]
                )
            ]
        if name in ("scan", "cond"):
            params = {key: self.rewritten(value) for key, value in params.items()}
        results = equation.primitive.bind(*args, **params)
        return list(
            map(self.rounded, results if equation.primitive.multiple_results else [results])
        )

    def run(self, program: Jaxpr | ClosedJaxpr, args: Sequence[Array]) -> list[Array]:
        jaxpr: PyTree = getattr(program, "jaxpr", program)
        pairs = zip(getattr(program, "consts", ()), jaxpr.constvars, strict=True)
        constants = [self.rounded(_as_declared(value, variable)) for value, variable in pairs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def read(atom: PyTree) -> Array:
            return (
                self.rounded(_as_declared(atom.val, atom))
                if isinstance(atom, Literal)
                else known[atom]
            )

        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def emulated(
    fun: ScalarFunction, fmt: Format | None, most_iterations: int = 2**31 - 1
) -> ScalarFunction:
    """`fun` with its argument, its constants and each primitive's result rounded to `fmt`.

    Sums and matrix products are rounded term by term and added pairwise. Any other primitive, be
    it a sine or a cumulative sum, counts as one operation.
    """
    machine = _Machine(fmt, most_iterations)

    def run(x: Vector) -> Scalar:
        return machine.run(jax.make_jaxpr(fun)(x), [machine.rounded(x)])[0]

    return run
