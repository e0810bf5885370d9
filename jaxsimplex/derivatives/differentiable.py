"""`differentiable`: a function whose derivatives, for JAX, are our estimates."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..core.arguments import is_leaf, is_traced
from ..core.backend import contract, full_products, is_staging, numpy_rules
from ..core.closures import convert
from ..core.pytrees import flatten, lift_traced, map_leaves
from ..functions.blackbox import BlackBox
from ..functions.calls import Call
from ..functions.evaluation import Target, tracing
from ..functions.results import as_floats
from ..functions.variables import Layout
from .hessians import estimate_hessians
from .jacobians import estimate_jacobian
from .options import Options

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from ..core.pytrees import Restore
    from ..core.typing import AnyArray, Function

    Leaves = Sequence[AnyArray]
    Rule = Callable[[Leaves, Leaves], tuple[PyTree, PyTree]]

_NAME = "the argument to differentiate"


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A function of a flat list of arrays, the first few of which make up its first argument."""

    fun: Function
    call: Callable[[Leaves], Call]
    options: Callable[[Leaves], Options]
    # The first argument's places and containers, if all its leaves are floats.
    first: list[int]
    as_first: Restore
    # The places of the options.
    settings: range

    def value(self, leaves: Leaves) -> PyTree:
        call = self.call(leaves)
        if not isinstance(self.fun, BlackBox):
            return self.fun(*call[0], **call[1])
        if not (is_traced(call) or is_staging()):
            return map_leaves(jnp.asarray, as_floats(self.fun.eager(call)))
        if not self.first:
            return self.fun.traced(call, as_floats(self.fun.expected(call, call)))
        (target, x), options = self.target(leaves, self.first), self.options(leaves)
        return self.fun.traced(call, target.expected(x, options.lower, options.upper))

    def target(self, leaves: Leaves, places: list[int]) -> tuple[Target, PyTree]:
        """x is the first argument, or a list of leaves, or a pair of those two."""

        def call(x: PyTree) -> Call:
            moved = dict(zip(places, jax.tree.leaves(x), strict=True))
            return self.call([moved.get(*pair) for pair in enumerate(leaves)])

        x: PyTree = [leaves[place] for place in places]
        if self.first and places[: len(self.first)] == self.first:
            others = x[len(self.first) :]
            x = (self.as_first(x), others) if others else self.as_first(x)
        return Target(self.fun, call, assume_scalar=False, trains=True), x

    def moving(self, tangents: Leaves) -> list[int]:
        still = (isinstance(tangent, SymbolicZero) for tangent in tangents)
        return [i for i, zero in enumerate(still) if not zero and i not in self.settings]

    def groups(self, moving: list[int], options: Options) -> list[list[int]]:
        """The leaves to estimate together. Options shaped like x speak of the first argument."""
        if not options.describe_x:
            return [moving]
        if not self.first:
            raise TypeError("limits, steps and directions need a first argument made of floats")
        others = [place for place in moving if place not in self.first]
        return [self.first] * (others != moving) + [others] * bool(others)

    def jacobian(self, places: list[int], *leaves: AnyArray) -> tuple[PyTree, Float[Array, "m n"]]:
        options = self.options(leaves)
        options = options if places == self.first else options.for_any_x()
        found = estimate_jacobian(*self.target(leaves, places), options, _NAME)
        return map_leaves(jnp.asarray, (found.problem.value, found.gradients.gradient))

    def hessian(self, places: list[int], *leaves: AnyArray) -> tuple[PyTree, Array, Array]:
        options = self.options(leaves)
        if not set(self.first) & set(places):
            options = options.for_any_x()
        elif places != self.first and options.describe_x:
            options = dataclasses.replace(
                options, lower=(options.lower, None), upper=(options.upper, None)
            )
        found = estimate_hessians(*self.target(leaves, places), options, _NAME)
        return map_leaves(jnp.asarray, (found.problem.value, found.gradient, found.hessian))

    def with_share_of_budget(self, share: float) -> _Flat:
        def options(leaves: Leaves) -> Options:
            whole = self.options(leaves)
            budget = whole.max_evaluations and max(1, int(whole.max_evaluations * share))
            return dataclasses.replace(whole, max_evaluations=budget)

        return self if share == 1 else dataclasses.replace(self, options=options)

    def of(self, function: Function) -> _Flat:
        """Another function of the same leaves."""
        return dataclasses.replace(self, fun=function, call=lambda given: (tuple(given), {}))


def _with_rule(function: Function, rule: Rule) -> Function:
    apply = jax.custom_jvp(lambda *leaves: function(*leaves))
    apply.defjvp(rule, symbolic_zeros=True)
    return apply


def _estimated(flat: _Flat) -> Function:
    return _with_rule(lambda *leaves: flat.value(leaves), functools.partial(_by_jacobian, flat))


def _columns(leaves: Leaves, places: list[int]) -> dict[int, slice]:
    edges = np.cumsum([0, *(np.size(leaves[place]) for place in places)]).tolist()
    return {place: slice(*edges[i : i + 2]) for i, place in enumerate(places)}


def _applied(derivative: Array, columns: dict[int, slice], tangents: dict[int, AnyArray]) -> Array:
    """The product of the derivative's last axis with the tangents that it has columns for."""
    flat = {i: jnp.ravel(tangents[i]).astype(derivative.dtype) for i in columns if i in tangents}
    terms = [contract("...n,n->...", derivative[..., columns[i]], x) for i, x in flat.items()]
    return functools.reduce(jnp.add, terms)


def _like(value: PyTree, flat: Float[Array, " m"]) -> PyTree:
    return Layout.of_outputs(value).unravel(flat)


def _by_jacobian(flat: _Flat, leaves: Leaves, tangents: Leaves) -> tuple[PyTree, PyTree]:
    moving = {place: tangents[place] for place in flat.moving(tangents)}
    if not moving:
        value = _estimated(flat)(*leaves)
        return value, jax.tree.map(jnp.zeros_like, value)
    changes = []
    groups = flat.groups(list(moving), flat.options(leaves))
    sizes = [sum(np.size(leaves[place]) for place in places) for places in groups]
    for places, size in zip(groups, sizes, strict=True):
        own = flat.with_share_of_budget(size / sum(sizes))
        # The Jacobian gets a rule too, or a second derivative would see through it.
        rule = functools.partial(_by_hessian, own, places)
        value, jacobian = _with_rule(functools.partial(own.jacobian, places), rule)(*leaves)
        changes.append(_applied(jacobian, _columns(leaves, places), moving))
    with numpy_rules():
        return value, _like(value, functools.reduce(jnp.add, changes))


def _by_hessian(
    flat: _Flat, places: list[int], leaves: Leaves, tangents: Leaves
) -> tuple[PyTree, PyTree]:
    """The rule for the pair of a value and its Jacobian with respect to `places`."""
    options, moving = flat.options(leaves), {i: tangents[i] for i in flat.moving(tangents)}
    involved, first = {*places, *moving}, {*flat.first}
    both = sorted(involved | first if options.describe_x and involved & first else involved)
    n = sum(np.size(leaves[place]) for place in both)
    on_axes = options.directions is None or str(options.directions) == "coordinate"
    own_steps = not is_leaf(options.step) or np.ndim(options.step) > 0
    affordable = options.max_evaluations is None or options.max_evaluations > n * n + n
    if not (moving and on_axes and affordable) or (own_steps and both != flat.first):
        return _by_jacobian(flat.of(functools.partial(flat.jacobian, places)), leaves, tangents)

    value, gradient, hessian = _estimated(flat.of(functools.partial(flat.hessian, both)))(*leaves)
    columns = _columns(leaves, both)

    def own(derivative: Array) -> Array:
        return jnp.concatenate([derivative[:, columns[place]] for place in places], axis=1)

    with numpy_rules():
        change = _like(value, _applied(gradient, columns, moving))
        return (value, own(gradient)), (change, _applied(own(hessian), columns, moving))


def _is_float(leaf: object) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def _converted(fun: Function, leaves: Leaves, restore: Restore) -> tuple[Function, Leaves]:
    """`fun` of its leaves and then of what it closes over, which can be differentiated too."""

    def of_leaves(*given: AnyArray) -> PyTree:
        positional, named = restore(given)
        return fun(*positional, **named)

    with tracing(), full_products():
        converted, captured = convert(of_leaves, *leaves)
    count = len(leaves)
    return lambda *given: converted(given[count:], *given[:count]), [*leaves, *captured]


def differentiable(fun: Function, **options: PyTree) -> Function:
    """Make `fun` differentiable for JAX, with its estimated Jacobian J as the rule ḟ = J·ẋ.

    Each derivative builds the whole Jacobian of one call. For a batch, map the result with
    `jax.vmap` instead of passing it the whole batch. In float32 and 16-bit formats it seeks only
    the accuracy that training can use, which for a smooth function takes four calls for each input.

    Args:
        fun: a function that JAX can trace, or a `blackbox`, with float outputs of any shape.
        **options: those of `estimate`. `lower`, `upper`, a pytree of steps and an array of
            directions describe the first argument.

    Returns:
        A function with the values of `fun`, which `jax.grad` and `jax.jvp` can differentiate with
        respect to any argument. `jax.hessian` gets the result of `estimate_hessian`. It gives its
        best finite slope: the mean of both sides at a kink, and the trend of a quantiser. An entry
        is NaN only if no point near x has a value.

    Raises:
        ValueError: if an option is invalid.

    Examples:
        >>> cube = jsx.differentiable(jsx.blackbox(lambda t: np.power(t, 3)))
        >>> print(f"{jax.grad(lambda t: 2 * cube(t))(2.0):.2f}")
        24.00
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    checked = Options.of(options)

    @functools.wraps(fun, updated=())
    def wrapped(*args: PyTree, **kwargs: PyTree) -> PyTree:
        if isinstance(fun, BlackBox) and not (is_traced((args, kwargs)) or is_staging()):
            return fun(*args, **kwargs)
        own, as_first = flatten(args[0] if args else ())
        first = list(range(len(own) * all(map(_is_float, own))))
        leaves, restore = lift_traced((args, kwargs), len(first))
        callee = fun
        if not isinstance(fun, BlackBox):
            callee, leaves = _converted(fun, leaves, restore)  # type: ignore[assignment]
            restore = lambda given: (tuple(given), {})  # noqa: E731
        # The rule may run after this trace has ended, so it must not close over a tracer.
        settings, restore_options = lift_traced(vars(checked))
        count = len(leaves)
        flat = _Flat(
            callee,
            lambda given: restore(given[:count]),
            lambda given: Options(**restore_options(given[count:])),
            first,
            as_first,
            range(count, count + len(settings)),
        )
        return _estimated(flat)(*leaves, *settings)

    return wrapped
