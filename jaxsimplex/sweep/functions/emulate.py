"""Running a JAX function as a machine with another format would: every operation rounded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ...core.precision import Format, round_to
from ...linalg.xla.lanes import Arithmetic

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}
_CONTROL_FLOW = ("scan", "while", "cond")


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)


def _rounded(x: Any, fmt: Format) -> Any:
    return round_to(jnp.asarray(x), fmt) if _is_float(x) else x


def _sum(x: Array, axes: Sequence[int], fmt: Format) -> Array:
    if x.size == 0:
        return jnp.sum(x, tuple(axes))
    for axis in sorted(axes, reverse=True):
        x = Arithmetic(fmt).pairwise_sum(x, axis)
    return x


def _product(a: Array, b: Array, dimension_numbers: Any, fmt: Format) -> Array:
    """`dot_general`, with the contracted axes kept as batch axes and then summed."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    terms = lax.dot_general(
        a, b, (((), ()), ((*a_summed, *a_batch), (*b_summed, *b_batch))), lax.Precision.HIGHEST
    )
    return _sum(round_to(terms, fmt), range(len(a_summed)), fmt)


def _rewritten(param: Any, fmt: Format) -> Any:
    if type(param) is tuple:
        return tuple(_rewritten(item, fmt) for item in param)
    if not isinstance(param, ClosedJaxpr):
        return param
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in param.in_avals]
    return jax.make_jaxpr(lambda *args: _run(param, args, fmt))(*shapes)


def _apply(equation: JaxprEqn, args: list[Any], fmt: Format) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], args, fmt)
    if name == "reduce_sum" and _is_float(args[0]):
        return [_sum(args[0], params["axes"], fmt)]
    if name == "dot_general" and all(map(_is_float, args)):
        dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        return [
            _product(args[0].astype(dtype), args[1].astype(dtype), params["dimension_numbers"], fmt)
        ]
    if name in _CONTROL_FLOW:
        params = {key: _rewritten(value, fmt) for key, value in params.items()}
    results = equation.primitive.bind(*args, **params)
    return [
        _rounded(x, fmt) for x in (results if equation.primitive.multiple_results else [results])
    ]


def _run(program: Jaxpr | ClosedJaxpr, args: Sequence[Any], fmt: Format) -> list[Any]:
    jaxpr: Any = getattr(program, "jaxpr", program)
    constants = [_rounded(x, fmt) for x in getattr(program, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atom: Any) -> Any:
        return _rounded(atom.val, fmt) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), fmt)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def emulated(fun: Callable[[Array], Array], fmt: Format) -> Callable[[Array], Array]:
    """`fun` with its argument, its constants and each primitive's result rounded to `fmt`.

    Sums and matrix products are rounded term by term and added pairwise. Any other primitive, be
    it a sine or a cumulative sum, counts as one operation.
    """
    return lambda x: _run(jax.make_jaxpr(fun)(x), [round_to(x, fmt)], fmt)[0]
