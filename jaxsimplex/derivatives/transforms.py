"""`grad`, `value_and_grad`, `jacobian` and `hessian`, with the conventions of JAX's own."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..core.backend import exported, numpy_rules
from ..core.pytrees import flatten
from ..functions.calls import Call
from ..functions.evaluation import Target
from .hessians import check_hessian_options, estimate_hessians
from .jacobians import estimate_jacobian
from .options import Options
from .patterns import Pattern
from .sparse import estimate_sparse_jacobian

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Function

    # The value, the aux and the derivative.
    Triple = tuple[PyTree, PyTree, PyTree]
    Derive = Callable[[Target, PyTree, Options], Triple]

Argnums = int | Sequence[int]
_NAME = "the argument to differentiate"


def _dense(target: Target, x: PyTree, options: Options) -> Triple:
    found = estimate_jacobian(target, x, options, _NAME)
    problem = found.problem
    with numpy_rules():
        derivative = problem.per_entry(found.determined, found.layout)
    return exported(problem.value), problem.aux, exported(derivative)


def _second(pattern: Pattern | None, target: Target, x: PyTree, options: Options) -> Triple:
    found = estimate_hessians(target, x, options, _NAME, pattern)
    hessian = found.per_pair(found.hessian, found.layout, pattern)
    return None, found.problem.aux, exported(hessian)


def _sparse(pattern: Pattern, target: Target, x: PyTree, options: Options) -> Triple:
    problem, entries = estimate_sparse_jacobian(target, x, pattern, options, _NAME)
    return None, problem.aux, exported(pattern.filled(entries))


def _is_whole(leaf: PyTree) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, int) or not (dtype is None or jnp.issubdtype(dtype, jnp.inexact))


def _around_integers(target: Target, x: PyTree, options: Options) -> Triple:
    """`_dense` with the integer leaves held still. Their gradients are `float0`, as in JAX."""
    leaves, restore = flatten(x, every_dataclass=True)
    whole = list(map(_is_whole, leaves))

    def merged(floats: PyTree, fill: Callable[[PyTree], PyTree]) -> PyTree:
        moving = iter(flatten(floats, every_dataclass=True)[0])
        pairs = zip(leaves, whole, strict=True)
        return restore(fill(leaf) if still else next(moving) for leaf, still in pairs)

    if all(whole):
        value, aux, found = *target.split(target.run(x)), None
    else:
        floats = restore(None if still else leaf for leaf, still in zip(leaves, whole, strict=True))
        around = dataclasses.replace(target, call=lambda y: target.call(merged(y, lambda z: z)))
        value, aux, found = _dense(around, floats, options)
    return value, aux, merged(found, lambda leaf: np.zeros(np.shape(leaf), jax.dtypes.float0))


def _places(argnums: Argnums, count: int) -> list[int]:
    numbers = list(argnums) if isinstance(argnums, Sequence) else [argnums]
    if not all(-count <= number < count for number in numbers):
        raise TypeError(f"argnums={argnums} needs more than the {count} positional arguments given")
    places = [number % count for number in numbers]
    if len(set(places)) < len(places):
        raise ValueError(f"argnums must not name an argument twice, got {argnums}")
    return places


def _transform(
    derive: Derive,
    fun: Function,
    argnums: Argnums,
    has_aux: bool,
    options: Options,
    scalar: bool = False,
    with_value: bool = False,
) -> Function:
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    several = isinstance(argnums, Sequence)
    try:
        argnums = tuple(map(operator.index, argnums)) if several else operator.index(argnums)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"argnums must be an int or a sequence of ints, got {argnums!r}") from None

    @functools.wraps(fun, updated=())
    def derivative(*args: PyTree, **kwargs: PyTree) -> PyTree:
        places = _places(argnums, len(args))

        def call(x: PyTree) -> Call:
            moved = list(args)
            for place, value in zip(places, x if several else [x], strict=True):
                moved[place] = value
            return tuple(moved), kwargs

        x = tuple(args[place] for place in places) if several else args[places[0]]
        target = Target(fun, call, has_aux, scalar, assume_scalar=scalar and not has_aux)
        value, aux, found = derive(target, x, options)
        if with_value:
            return ((value, aux) if has_aux else value), found
        return (found, aux) if has_aux else found

    return derivative


def grad(
    fun: Function,
    argnums: Argnums = 0,
    has_aux: bool = False,
    *,
    allow_int: bool = False,
    **options: PyTree,
) -> Function:
    """`jax.grad` from function values alone, by the method of `estimate`.

    Args:
        fun: a function that JAX can trace, or a `blackbox`.
        argnums: the position of the argument to differentiate with respect to, or a tuple of
            positions.
        has_aux: whether `fun` returns a pair, whose second part is passed through.
        allow_int: whether integer leaves are held fixed and get `float0` zeros, instead of raising.
        **options: those of `estimate`.

    Returns:
        A function with the arguments of `fun` that gives the gradient, as a pytree like the chosen
        argument. With `has_aux` it gives the pair (gradient, aux). An entry that could not be
        determined is NaN, and `estimate` says why.

    Raises:
        ValueError: if an option is invalid.
        TypeError: from the returned function, if `fun` does not return one real number or cannot be
            traced.

    Examples:
        >>> slopes = jsx.grad(lambda x, power: jnp.sum(x**power))(jnp.array([1.0, 2.0]), 3)
        >>> print(np.round(slopes.tolist(), 3))
        [ 3. 12.]
    """
    derive = _around_integers if allow_int else _dense
    return _transform(derive, fun, argnums, has_aux, Options.of(options), scalar=True)


def value_and_grad(
    fun: Function,
    argnums: Argnums = 0,
    has_aux: bool = False,
    *,
    allow_int: bool = False,
    **options: PyTree,
) -> Function:
    """`jax.value_and_grad` from function values alone, by the method of `estimate`.

    Args:
        fun: a function that JAX can trace, or a `blackbox`.
        argnums: the position of the argument to differentiate with respect to, or a tuple of
            positions.
        has_aux: whether `fun` returns a pair, whose second part is passed through.
        allow_int: whether integer leaves are held fixed and get `float0` zeros, instead of raising.
        **options: those of `estimate`.

    Returns:
        A function with the arguments of `fun` that gives the pair (value, gradient). With `has_aux`
        the value is the pair that `fun` returned. An entry that could not be determined is NaN, and
        `estimate` says why.

    Raises:
        ValueError: if an option is invalid.
        TypeError: from the returned function, if `fun` does not return one real number or cannot be
            traced.

    Examples:
        >>> value, slope = jsx.value_and_grad(jnp.exp)(0.0)
        >>> print(value, f"{slope:.4f}")
        1.0 1.0000
    """
    derive = _around_integers if allow_int else _dense
    return _transform(derive, fun, argnums, has_aux, Options.of(options), True, with_value=True)


def jacobian(
    fun: Function,
    argnums: Argnums = 0,
    has_aux: bool = False,
    *,
    sparsity: PyTree = None,
    **options: PyTree,
) -> Function:
    """`jax.jacobian` from function values alone: ∂funᵢ/∂xⱼ, with the output's axes first.

    All outputs share the same evaluations, and may be complex.

    Args:
        fun: a function that JAX can trace, or a `blackbox`.
        argnums: the position of the argument to differentiate with respect to, or a tuple of
            positions.
        has_aux: whether `fun` returns a pair, whose second part is passed through.
        sparsity: an (m, n) pattern of the entries that can be non-zero: a dense array, a SciPy
            matrix or a BCOO. Columns that share no row are then moved together, which saves calls.
        **options: those of `estimate`.

    Returns:
        A function with the arguments of `fun` that gives the Jacobian. With `sparsity` it is of the
        pattern's kind, except that under a trace a SciPy pattern gives a BCOO. An entry that could
        not be determined is NaN, and `estimate` says why.

    Raises:
        ValueError: if an option is invalid; and from the returned function, if the pattern leaves
            out an entry or the result would be too large. Under a trace a wrong pattern gives NaN
            instead.

    Examples:
        >>> squares = jsx.jacobian(lambda x: x * x, sparsity=np.eye(2))
        >>> print(squares(jnp.array([1.0, 2.0])).round(3).tolist())
        [[2.0, 0.0], [0.0, 4.0]]
    """
    derive = _dense if sparsity is None else functools.partial(_sparse, Pattern.of(sparsity))
    return _transform(derive, fun, argnums, has_aux, Options.of(options))


def hessian(
    fun: Function,
    argnums: Argnums = 0,
    has_aux: bool = False,
    *,
    sparsity: PyTree = None,
    **options: PyTree,
) -> Function:
    """`jax.hessian` from function values alone, by the method of `estimate_hessian`.

    Args:
        fun: a function that JAX can trace, or a `blackbox`.
        argnums: the position of the argument to differentiate with respect to, or a tuple of
            positions.
        has_aux: whether `fun` returns a pair, whose second part is passed through.
        sparsity: an (n, n) pattern, as in `estimate_hessian`.
        **options: those of `estimate_hessian`.

    Returns:
        A function with the arguments of `fun` that gives ∂²fun/∂xᵢ∂xⱼ, exactly symmetric and with
        the output's axes first. An entry that could not be determined is NaN.

    Raises:
        ValueError: if an option is invalid; and from the returned function, if the pattern leaves
            out an entry or the result would be too large. Under a trace a wrong pattern gives NaN
            instead.

    Examples:
        >>> print(jsx.hessian(lambda x: x[0] ** 2 * x[1])(jnp.array([1.0, 2.0]))[0].round(2))
        [4. 2.]
    """
    derive = functools.partial(_second, None if sparsity is None else Pattern.of(sparsity))
    return _transform(derive, fun, argnums, has_aux, check_hessian_options(options))
