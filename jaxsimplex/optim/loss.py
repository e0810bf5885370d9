"""The caller's `value_fn` as a function of the trained leaves."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import is_leaf
from ..core.backend import full_products
from ..core.precision import widen
from ..functions.evaluation import tracing
from .trainable import Trainable

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from ..core.typing import Function
    from .perturbation import Leaves

    Loss = Callable[[Leaves], Float[Array, ""]]

# Keywords that optax's own transformations take.
_FOR_OPTAX = ("value", "grad", "grad_fn", "obj_fn")
# How alike a keyword must be to a parameter that it left unset, to count as a misspelling of it.
_ALIKE = 0.75


def arguments(
    value_fn: Function, extra: dict[str, PyTree], key: Array, shared: bool
) -> dict[str, PyTree]:
    """The keywords that `value_fn` takes. A `key` that it needs and lacks is the state's.

    In a chain the keywords are `shared` with other links, so only a misspelt one can be refused.
    """
    parameters = list(inspect.signature(value_fn).parameters.values())
    if any(p.name == "key" and p.default is p.empty for p in parameters[1:]):
        extra = {"key": key} | extra
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return extra
    names = [p.name for p in parameters[1:]]
    for name in (name for name in extra if name not in names):
        unset = [own for own in names if own not in extra and name not in _FOR_OPTAX]
        meant = difflib.get_close_matches(name, unset, 1, _ALIKE)
        if meant or not shared:
            hint = f"did you mean {meant[0]!r}?" if meant else f"it takes {names}"
            raise TypeError(f"value_fn has no parameter {name!r}; {hint}")
    return {name: extra[name] for name in names if name in extra}


def taken_by(
    update: Function, named: dict[str, PyTree], offered: dict[str, PyTree]
) -> dict[str, PyTree]:
    """Those keywords that an optimiser takes. It gets an `offered` one only if it names it."""
    parameters = inspect.signature(update).parameters
    own = {name: value for name, value in (offered | named).items() if name in parameters}
    return own | named if any(p.kind is p.VAR_KEYWORD for p in parameters.values()) else own


def of_leaves(
    value_fn: Function, trainable: Trainable, named: dict[str, PyTree], has_aux: bool
) -> Loss:
    def loss(leaves: Leaves) -> Float[Array, ""]:
        with tracing(), full_products():
            value = value_fn(trainable.with_leaves(leaves), **named)
        if has_aux and not (isinstance(value, tuple | list) and len(value) == 2):
            raise TypeError(
                f"with has_aux, value_fn must return a pair, got {type(value).__name__}"
            )
        value = value[0] if has_aux else value
        if not is_leaf(value) or np.shape(value) != ():
            raise TypeError(
                f"value_fn must return one number, got shape {jax.tree.map(np.shape, value)}; "
                "pass has_aux=True if it returns more"
            )
        value = jnp.asarray(value)
        return (
            widen(value) if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(np.float32)
        )

    return loss


def with_gradient(loss: Loss, estimate: Callable[[Leaves], Leaves]) -> Loss:
    """The loss as a line search needs it: differentiable, by the same directions."""
    wrapped = jax.custom_jvp(loss)

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, pairs = loss(*primals), zip(estimate(*primals), *tangents, strict=True)
        return value, jnp.sum(jnp.stack([jnp.sum(g * t).astype(value.dtype) for g, t in pairs]))

    return wrapped
