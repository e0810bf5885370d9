"""One code for two array libraries.

An eager estimate keeps its books in NumPy: nothing is compiled, float64 stays float64, and a black
box is called from Python. Under a JAX transformation the same code runs on `jax.numpy`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arguments import is_traced
from .precision import x64_enabled

if TYPE_CHECKING:
    from jaxtyping import PyTree

State = TypeVar("State")


def is_staging() -> bool:
    """Whether JAX is recording operations, even on constants, as it does under `jit`."""
    return is_traced(lax.stop_gradient(lax.neg(np.float32(0))))


def namespace(*arrays: Any) -> Any:
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays))
    return jnp if on_device else np


def working_dtype(xp: Any) -> np.dtype:
    return np.dtype("float64") if xp is np else jax.dtypes.canonicalize_dtype(np.float64)


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcast and promote as NumPy does, and let inf and NaN flow without warnings."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def working_precision(xp: Any) -> contextlib.AbstractContextManager:
    """Lets JAX take NumPy's float64 books. Under a trace the scope would be unsafe."""
    return jax.enable_x64(True) if xp is np else contextlib.nullcontext()


def exported(x: Any) -> Any:
    """A JAX array, unless that would narrow float64."""
    array = x if isinstance(x, jax.Array) else np.asarray(x)
    return array if array.dtype == np.float64 and not x64_enabled() else jnp.asarray(array)


def frozen(x: Any) -> Any:
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def contract(subscripts: str, *arrays: Any) -> Any:
    if namespace(arrays) is np:
        return np.einsum(subscripts, *arrays)
    return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)


def length(x: Any, axis: int = 0) -> Any:
    """The 2-norm, free of overflow and underflow in the squares."""
    xp = namespace(x)
    top = xp.max(xp.abs(x), axis=axis, keepdims=True, initial=0)
    unit = xp.where((top > 0) & xp.isfinite(top), top, 1)
    return xp.sqrt(xp.sum((x / unit) ** 2, axis=axis)) * xp.squeeze(unit, axis)


def repeat(going: Callable[[State], Any], advance: Callable[[State], State], state: State) -> State:
    if namespace(state) is jnp:
        return lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def map_indices(xp: Any, function: Callable[[Any], PyTree], count: int, chunk: int) -> PyTree:
    """Join `function(indices)` over range(count), taken `chunk` at a time and never padded."""
    whole = count // chunk * chunk
    if xp is np or count < 2 * chunk:
        parts = [function(xp.arange(at, min(at + chunk, count))) for at in range(0, count, chunk)]
    else:
        stacked = lax.map(function, jnp.arange(whole).reshape(-1, chunk))
        parts = [jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), stacked)]
        parts += [function(jnp.arange(whole, count))] if whole < count else []
    return jax.tree.map(lambda *pieces: xp.concatenate(pieces), *parts)
