"""Finding out what a function is, from its program and a few calls, before it is swept."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr

from ...core.precision import parse_format
from ...derivatives.estimate import estimate
from ...functions.blackbox import BlackBox, blackbox
from ..settings import MOST_VARIABLES, SweepError
from .emulate import emulated, equations
from .loading import one_line
from .problems import Specimen
from .subject import Subject, near

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from .problems import ScalarFunction

# The bytes that one evaluation of many points may take. Several programs hold such memory in turn.
_MEMORY = 2**28
# A loop in a short format may run this many times as long as it does in float64 at x.
_PATIENCE = 8
# Autodiff may be this many times the estimate's error away from it and still count as the truth.
_AGREEING = 100


class SweepWarning(UserWarning):
    """The function limits what a sweep can show, as when it casts to a narrower format inside.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jsx.sweep.SweepWarning)
        ...     print(len(jsx.sweep.run("sines", method="gsg", precision="fp32", diameter=0.1)))
        1
    """


def _program(fun: ScalarFunction, n: int) -> ClosedJaxpr | None:
    """None for a function that JAX cannot trace."""
    if isinstance(fun, BlackBox):
        return None
    try:
        return jax.make_jaxpr(fun)(jax.ShapeDtypeStruct((n,), np.float64))
    except Exception:
        return None


def _index_fault(fun: ScalarFunction, x: Float[np.ndarray, " n"]) -> tuple[str, int] | None:
    """An index past the end of x, which JAX would clamp, and the n that would hold it."""
    message = None
    if _program(fun, len(x)) is None:
        try:
            with np.errstate(all="ignore"):
                fun(x.copy())  # type: ignore[arg-type]
        except Exception as error:  # any other is reported when the function is inspected
            message = str(error) if isinstance(error, IndexError) else None
    else:
        with contextlib.suppress(Exception):  # checkify does not take every program
            message = jax.jit(checkify.checkify(fun, checkify.index_checks))(x)[0].get()
    found = re.search(r"index (-?\d+) is out of bounds for axis 0 with size (\d+)", message or "")
    if found is None or int(found[2]) > len(x) or (int(found[2]) < len(x) - 1):
        return None
    index, size = int(found[1]), int(found[2])
    # JAX reports a negative index after adding the size to it.
    index -= size * (index < 0 and "indexing" in str(message))
    return f"index {index}", len(x) + (index + 1 - size if index >= 0 else -index - size)


def own_size(name: str, problem: Specimen, n: int, fixed: bool) -> int:
    """n, raised to hold every index that the function uses unless it is `fixed`."""
    while not problem.built_in and (fault := _index_fault(problem.fun, np.ones(n))):
        if fixed or fault[1] > MOST_VARIABLES:
            raise SweepError(
                f"{name} uses {fault[0]}, which is past the end of {n} variables; give --dim "
                f"{fault[1]} or more, and as many numbers or one in --x"
            )
        n = fault[1]
    return n


def _first_values(subject: Subject, program: ClosedJaxpr | None) -> list[float]:
    name, n, fun = subject.name, len(subject.x), subject.problem.fun
    try:
        with np.errstate(all="ignore"):
            result = jax.eval_shape(fun, subject.x) if program else subject.box(subject.x)
    except (Exception, SystemExit) as error:
        raise SweepError(
            f"{name} could not be called on a vector of {n}: {one_line(error)}; it must take one "
            "vector, whose length --dim or --x sets"
        ) from error
    like = np.asarray(result) if np.isscalar(result) else result
    if not hasattr(like, "dtype"):
        raise SweepError(f"{name} must return one float, got {type(result).__name__}")
    kinds = (jnp.floating,) if program else (jnp.floating, jnp.integer)
    if like.shape != () or not any(jnp.issubdtype(like.dtype, kind) for kind in kinds):
        raise SweepError(
            f"{name} must return one float for a vector of {n}, got {like.dtype}{list(like.shape)}"
        )
    if program is None and jnp.issubdtype(like.dtype, jnp.floating) and like.dtype != np.float64:
        _warn_of_cast(name, like.dtype)
    points = near(subject.x)
    values = (
        np.asarray(jax.jit(jax.vmap(fun))(points), float) if program else subject.on_host(points)
    )
    if not np.all(np.isfinite(values)):
        raise SweepError(
            f"{name} is not finite near {subject.x.tolist()}; choose another point with --x"
        )
    return values.tolist()


def _warn_of_cast(name: str, narrower: object) -> None:
    message = (
        f"{name} casts to {narrower} inside, so wider precisions gain nothing there and the "
        "bounds, which are not told of it, can be exceeded"
    )
    warnings.warn(message, SweepWarning, stacklevel=4)


def _look_for_casts(name: str, program: ClosedJaxpr) -> None:
    casts = set()
    for equation in equations(program):
        params: PyTree = equation.params
        if equation.primitive.name == "reduce_precision" and params["mantissa_bits"] < 52:
            casts.add(f"e{params['exponent_bits']}m{params['mantissa_bits']}")
        elif equation.primitive.name == "convert_element_type":
            old: PyTree = equation.invars[0].aval
            new = jnp.dtype(params["new_dtype"])
            floats = all(jnp.issubdtype(dtype, jnp.floating) for dtype in (old.dtype, new))
            if floats and new.itemsize < old.dtype.itemsize and not old.weak_type:
                casts.add(new.name)
    if casts:
        _warn_of_cast(name, " and ".join(sorted(casts)))


def _autodiff(subject: Subject, custom: bool) -> Callable[[ScalarFunction], Callable] | None:
    """A mode that works. A `custom` rule may say anything, so it is held against the values."""
    fun, x = subject.problem.fun, near(subject.x)[0]
    for mode in (jax.grad, jax.jacfwd):
        try:
            jax.eval_shape(mode(fun), x)
        except Exception:
            continue
        if not custom:
            return mode
        found = estimate(blackbox(jax.jit(fun)), x)
        gap = np.linalg.norm(jax.jit(mode(fun))(x) - found.gradient)
        return mode if gap <= _AGREEING * found.error else None
    return None


def _most_iterations(subject: Subject) -> int:
    fun, points, most = subject.problem.fun, near(subject.x), 2**6
    while (
        most < 2**27 and not np.isfinite(jax.jit(jax.vmap(emulated(fun, None, most)))(points)).all()
    ):
        most *= _PATIENCE
    return most * _PATIENCE


def _most_points(subject: Subject, program: ClosedJaxpr) -> int:
    """From the compiled function's memory, unless its arrays are too small to matter."""
    sizes = (
        getattr(v.aval, "size", 0) for e in equations(program) for v in (*e.invars, *e.outvars)
    )
    if (each := 8 * sum(sizes)) < _MEMORY // 2**15:
        return _MEMORY // max(each, 1)
    fun, n, trial = subject.problem.fun, len(subject.x), 16

    def everything(x: jax.Array) -> tuple:
        rounded = emulated(fun, parse_format("float32"))(x)
        return fun(x), rounded, subject.autodiff and subject.autodiff(fun)(x)

    compiled = (
        jax.jit(jax.vmap(everything)).lower(jax.ShapeDtypeStruct((trial, n), np.float64)).compile()
    )
    memory: PyTree = compiled.memory_analysis()
    return max(1, _MEMORY // max(1, math.ceil(memory.temp_size_in_bytes / trial)))


def inspect(
    name: str, problem: Specimen, x: Float[np.ndarray, " n"], units: Float[np.ndarray, " n"]
) -> tuple[Subject, list[float]]:
    """The subject, and its values at a few points, by which a resumed run notices a change."""
    n = len(x)
    if n != (problem.only or n) or n % problem.block:
        needs = problem.only or f"a multiple of {problem.block}"
        raise SweepError(f"{name} takes {needs} variables, got dim {n}")
    program = _program(problem.fun, n)
    subject = Subject(name, problem, x, units, black_box=program is None)
    values = _first_values(subject, program)
    if program is None:
        return subject, values
    if problem.built_in:
        return dataclasses.replace(subject, autodiff=jax.grad), values
    _look_for_casts(name, program)
    used = {equation.primitive.name for equation in equations(program)}
    custom = any(primitive.startswith("custom_") for primitive in used)
    calls_out = any("callback" in primitive or "ffi" in primitive for primitive in used)
    subject = dataclasses.replace(subject, autodiff=_autodiff(subject, custom), calls_out=calls_out)
    if "while" in used:
        subject = dataclasses.replace(subject, most_iterations=_most_iterations(subject))
    return dataclasses.replace(subject, most_points=_most_points(subject, program)), values
