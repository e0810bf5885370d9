"""`differentiable`: a function whose derivative, for JAX, is our estimate."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..core.arguments import is_traced
from ..core.backend import is_staging, numpy_rules
from ..functions.blackbox import BlackBox, Call, as_floats
from ..functions.evaluation import Target, tracing
from ..functions.variables import Layout
from .options import Options
from .problem import survey
from .transforms import determined_entries

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    Leaves = Sequence[Any]


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A function of a flat list of arrays, the first few of which make up its first argument."""

    fun: Callable[..., Any]
    call: Callable[[Leaves], Call]
    options: Callable[[Leaves], Options]
    # The first argument's pytree, if all its leaves are floats; and the places of the options.
    first: Any
    settings: range

    def value(self, leaves: Leaves) -> PyTree:
        call = self.call(leaves)
        if not isinstance(self.fun, BlackBox):
            return self.fun(*call[0], **call[1])
        if not (is_traced(call) or is_staging()):
            return jax.tree.map(jnp.asarray, as_floats(self.fun.eager(call)))
        expected = None
        if self.first is not None:
            target, x = self.target(leaves, self.first_places)
            expected = target.expected(x, self.options(leaves))
        return self.fun.traced(call, expected)

    @property
    def first_places(self) -> list[int]:
        return [] if self.first is None else list(range(self.first.num_leaves))

    def target(self, leaves: Leaves, places: list[int]) -> tuple[Target, PyTree]:
        def call(x: PyTree) -> Call:
            moved = dict(zip(places, jax.tree.leaves(x), strict=True))
            return self.call([moved.get(*pair) for pair in enumerate(leaves)])

        x = [leaves[place] for place in places]
        whole = places == self.first_places
        return Target(self.fun, call, assume_scalar=False), self.first.unflatten(x) if whole else x

    def groups(self, moving: list[int], options: Options) -> list[list[int]]:
        """The leaves to estimate together. Options shaped like x speak of the first argument."""
        if not options.describe_x:
            return [moving]
        if self.first is None:
            raise TypeError("limits, steps and directions need a first argument made of floats")
        others = [place for place in moving if place not in self.first_places]
        return [self.first_places] * (others != moving) + [others] * bool(others)

    def jacobian(self, leaves: Leaves, places: list[int]) -> tuple[PyTree, Float[Array, "m n"]]:
        options = self.options(leaves)
        if places != self.first_places:
            options = options.for_any_x()
        found = survey(*self.target(leaves, places), options, "the argument to differentiate")
        return jax.tree.map(jnp.asarray, (found.value, determined_entries(found)))


def _with_estimated_jvp(flat: _Flat) -> Callable[..., PyTree]:
    @jax.custom_jvp
    def apply(*leaves: Any) -> PyTree:
        return flat.value(leaves)

    @functools.partial(apply.defjvp, symbolic_zeros=True)
    def rule(leaves: Leaves, tangents: Leaves) -> tuple[PyTree, PyTree]:
        still = {i for i, tangent in enumerate(tangents) if isinstance(tangent, SymbolicZero)}
        moving = [i for i in range(len(leaves)) if i not in still and i not in flat.settings]
        if not moving:
            value = apply(*leaves)
            return value, jax.tree.map(jnp.zeros_like, value)
        changes = []
        for places in flat.groups(moving, flat.options(leaves)):
            # The Jacobian gets the same rule, or a second derivative would see through it.
            derivative = dataclasses.replace(
                flat,
                fun=lambda *given, places=places: flat.jacobian(given, places),
                call=lambda given: (tuple(given), {}),
            )
            value, jacobian = _with_estimated_jvp(derivative)(*leaves)
            edges = np.cumsum([np.size(leaves[place]) for place in places])[:-1]
            for place, block in zip(places, jnp.split(jacobian, edges, axis=1), strict=True):
                if place not in still:
                    tangent = jnp.ravel(tangents[place]).astype(block.dtype)
                    changes.append(jnp.matmul(block, tangent, precision=lax.Precision.HIGHEST))
        with numpy_rules():
            return value, Layout.of(value, "the function's value").unravel(
                sum(changes[1:], changes[0])
            )

    return apply


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def _lifted(tree: PyTree, forced: int = 0) -> tuple[list[Any], Callable[[Leaves], PyTree]]:
    """The traced leaves after the first `forced`, and a way to put others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if i < forced or is_traced(leaf)]
    fixed = [None if i in places else leaf for i, leaf in enumerate(leaves)]

    def restore(given: Leaves) -> PyTree:
        filled = dict(zip(places, given, strict=True))
        return jax.tree.unflatten(structure, map(filled.get, range(len(fixed)), fixed))

    return [leaves[i] for i in places], restore


def differentiable(fun: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`fun`, with a custom JVP that uses the estimated Jacobian. The options are `estimate`'s.

    `fun` is a traceable function or a `blackbox`, with float outputs of any shape. It can be
    differentiated with respect to any argument. `lower`, `upper`, a pytree of steps and an array
    of directions describe the first. An entry that could not be determined is NaN.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    checked = Options.of(options)

    @functools.wraps(fun, updated=())
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if isinstance(fun, BlackBox) and not (is_traced((args, kwargs)) or is_staging()):
            return fun(*args, **kwargs)
        own, first = jax.tree.flatten(args[0] if args else ())
        whole = bool(own) and all(map(_is_float, own))
        leaves, restore = _lifted((args, kwargs), len(own) * whole)
        callee = fun
        if not isinstance(fun, BlackBox):
            original = restore

            def of_leaves(*given: Any) -> Any:
                positional, named = original(given)
                return fun(*positional, **named)

            with tracing():  # what it closes over can be differentiated too
                callee, captured = jax.closure_convert(of_leaves, *leaves)
            leaves, restore = [*leaves, *captured], lambda given: (tuple(given), {})
        # The rule may run after this trace has ended, so it must not close over a tracer.
        settings, restore_options = _lifted(vars(checked))
        count = len(leaves)
        flat = _Flat(
            callee,
            lambda given: restore(given[:count]),
            lambda given: Options(**restore_options(given[count:])),
            first if whole else None,
            range(count, count + len(settings)),
        )
        return _with_estimated_jvp(flat)(*leaves, *settings)

    return wrapped
