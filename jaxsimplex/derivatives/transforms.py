"""`grad`, `value_and_grad` and `jacobian`, with the conventions of their namesakes in JAX."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.backend import exported, namespace
from ..functions.blackbox import Call
from ..functions.evaluation import Target
from .estimate import per_output
from .options import Options
from .problem import Survey, survey

if TYPE_CHECKING:
    from jaxtyping import PyTree

Argnums = int | Sequence[int]


def determined_entries(found: Survey) -> Any:
    """The flat gradients, with NaN where a status would have warned of an entry."""
    gradient = found.gradients.gradient
    return namespace(gradient).where(found.gradients.determined, gradient, np.nan)


def _places(argnums: Argnums, count: int) -> list[int]:
    numbers = list(argnums) if isinstance(argnums, Sequence) else [argnums]
    if not all(-count <= number < count for number in numbers):
        raise TypeError(f"argnums={argnums} needs more than the {count} positional arguments given")
    places = [number % count for number in numbers]
    if len(set(places)) < len(places):
        raise ValueError(f"argnums must not name an argument twice, got {argnums}")
    return places


def _derivative(
    fun: Callable[..., Any], argnums: Argnums, has_aux: bool, scalar: bool, given: dict[str, Any]
) -> Callable[..., tuple[PyTree, Any, PyTree]]:
    """A function of `fun`'s arguments that gives its value, its aux and its derivative."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    several = isinstance(argnums, Sequence)
    try:
        argnums = tuple(map(operator.index, argnums)) if several else operator.index(argnums)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"argnums must be an int or a sequence of ints, got {argnums!r}") from None
    options = Options.of(given)

    def run(*args: Any, **kwargs: Any) -> tuple[PyTree, Any, PyTree]:
        places = _places(argnums, len(args))

        def call(x: PyTree) -> Call:
            moved = dict(zip(places, x if several else [x], strict=True))
            return tuple(moved.get(*pair) for pair in enumerate(args)), kwargs

        x = tuple(args[place] for place in places) if several else args[places[0]]
        target = Target(
            fun, call, has_aux, scalar_only=scalar, assume_scalar=scalar and not has_aux
        )
        found = survey(target, x, options, "the argument to differentiate")
        derivative = per_output(found, determined_entries(found), found.delivered.unravel)
        return jax.tree.map(exported, found.value), found.aux, derivative

    return run


def _named_after(fun: Callable[..., Any]) -> Callable[[Any], Any]:
    return functools.wraps(fun, updated=())


def value_and_grad(
    fun: Callable[..., Any], argnums: Argnums = 0, has_aux: bool = False, **options: Any
) -> Callable[..., tuple[Any, PyTree]]:
    """`jax.value_and_grad` from function values. The options are `estimate`'s."""
    run = _derivative(fun, argnums, has_aux, True, options)

    @_named_after(fun)
    def both(*args: Any, **kwargs: Any) -> tuple[Any, PyTree]:
        value, aux, gradient = run(*args, **kwargs)
        return ((value, aux) if has_aux else value), gradient

    return both


def _without_value(fun: Callable[..., Any], run: Callable[..., Any], has_aux: bool) -> Any:
    @_named_after(fun)
    def derivative(*args: Any, **kwargs: Any) -> Any:
        _, aux, found = run(*args, **kwargs)
        return (found, aux) if has_aux else found

    return derivative


def grad(
    fun: Callable[..., Any], argnums: Argnums = 0, has_aux: bool = False, **options: Any
) -> Callable[..., Any]:
    """`jax.grad` from function values. The options are `estimate`'s.

    An entry that could not be determined is NaN; `estimate` says why.
    """
    return _without_value(fun, _derivative(fun, argnums, has_aux, True, options), has_aux)


def jacobian(
    fun: Callable[..., Any], argnums: Argnums = 0, has_aux: bool = False, **options: Any
) -> Callable[..., Any]:
    """`jax.jacobian` from function values. All outputs share the points and the factorisation.

    The options are `estimate`'s, and an entry that could not be determined is NaN.
    """
    return _without_value(fun, _derivative(fun, argnums, has_aux, False, options), has_aux)
