"""Turning what callers pass into arrays, or into an error that names the argument."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .precision import widest, x64_enabled

if TYPE_CHECKING:
    from jaxtyping import Float

_FLOATS = ("float64", "float32", "bfloat16", "float16")


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_leaf(value: Any) -> bool:
    return jax.tree_util.all_leaves([value])


def as_array(value: Any, name: str) -> Any:
    """A JAX or NumPy array. Host data stays on the host, where float64 is still float64."""
    if isinstance(value, Array):
        return value
    try:
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of floats, got {type(value).__name__}") from error


def float_array(value: Any, name: str, axes: str = "") -> Any:
    """`as_array` for floats with at least the trailing `axes`, such as "p, n"."""
    array = as_array(value, name)
    if array.dtype.name not in _FLOATS:
        raise TypeError(
            f"{name} must be float64, float32, bfloat16 or float16, got {array.dtype.name}; "
            "write 1.0 for 1, or convert it with .astype(float)"
        )
    rank = len(axes.split(",")) if axes else 0
    if array.ndim < rank or 0 in array.shape[array.ndim - rank :]:
        raise ValueError(f"{name} must have shape (..., {axes}), none of them 0, got {array.shape}")
    return array


def common_dtype(*values: Any) -> np.dtype:
    """The widest dtype among float arguments. Python numbers and lists follow the arrays."""
    strong = [v.dtype for v in values if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
    return jax.dtypes.canonicalize_dtype(widest(*strong) if strong else np.float64)


def is_narrowed(array: Any) -> bool:
    """Whether JAX would change this data by casting it to float32, with x64 off."""
    if isinstance(array, Array) or array.dtype != np.float64 or x64_enabled():
        return False
    with np.errstate(over="ignore"):
        return not np.array_equal(array.astype(np.float32), array, equal_nan=True)


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of the named arguments' leading axes."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading axes must broadcast, but {listed}") from None


def sample_values(values: Any, points: int, batch: tuple[int, ...]) -> Any:
    """`float_array` for the values at a batch of stencils' points."""
    array = float_array(values, "values", "q + 1")
    if array.shape[-1] != points:
        raise ValueError(
            f"values must have shape (..., {points}), one for each of the stencil's points, "
            f"got {array.shape}"
        )
    batch_shape(stencil=batch, values=array.shape[:-1])
    return array


def constant(
    value: Any, name: str, dtype: Any, batch: tuple[int, ...] | None = None
) -> Float[Array, "*#batch"]:
    """A non-negative number, or one for each set. A traced negative one becomes inf."""
    array = as_array(value, name)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}")
    if batch is not None and not _broadcasts_to(array.shape, batch):
        raise ValueError(
            f"{name} must be a number or have one entry for each set, shape {batch}, "
            f"got {array.shape}"
        )
    if isinstance(array, np.ndarray) and array.ndim == 0:
        if not array >= 0:
            raise ValueError(f"{name} must be zero or more, got {value}")
        return jnp.asarray(array, dtype)
    array = jnp.asarray(array).astype(dtype)
    return jnp.where(array >= 0, array, np.inf)


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


def one_of(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
