"""Turning what callers pass into arrays, or into an error that names the argument."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Collection
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .norms import rounded_up
from .precision import is_subnormal, widest, x64_enabled

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Float, PyTree, Real

    from .typing import AnyArray, Shape

_FLOATS = set(map(jnp.dtype, ("float64", "float32", "bfloat16", "float16")))


def is_traced(value: PyTree) -> bool:
    if type(value) is np.ndarray or isinstance(value, float):
        return False
    kinds = set(map(type, jax.tree.leaves(value)))
    return any(issubclass(kind, Tracer) for kind in kinds)


def is_leaf(value: PyTree) -> bool:
    return jax.tree_util.all_leaves([value])


def without_mask(value: PyTree, fill: float = np.nan) -> PyTree:
    """A masked array, or a list of them, as a plain array with NaN for what was masked."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return np.array([without_mask(row, fill) for row in value])
    if not np.ma.isMaskedArray(value):
        return value
    whole = value.dtype.kind in "biu" and np.isnan(fill) and np.ma.is_masked(value)
    return (
        np.ma.filled(value.astype(float) if whole else value, fill)
        if np.ma.is_masked(value)
        else value.data
    )


def as_array(value: object, name: str) -> AnyArray:
    """A JAX or NumPy array. Host data stays on the host, where float64 is still float64."""
    if isinstance(value, Array):
        return value
    try:
        value = without_mask(value)
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of floats, got {reprlib.repr(value)}") from error


def float_array(value: object, name: str, axes: str = "") -> Float[AnyArray, "..."]:
    """`as_array` for floats with at least the trailing `axes`, such as "p, n"."""
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} must be real; pass its real and imaginary parts as separate leaves"
        )
    if array.dtype.kind in "OSU":
        raise TypeError(f"{name} must be an array of floats, got {reprlib.repr(value)}")
    if array.dtype not in _FLOATS and array.dtype.name not in map(str, _FLOATS):
        raise TypeError(
            f"{name} must be float64, float32, bfloat16 or float16, got {array.dtype.name}; "
            "write 1.0 for 1, or convert it with .astype(float)"
        )
    rank = len(axes.split(",")) if axes else 0
    if array.ndim < rank or 0 in array.shape[array.ndim - rank :]:
        raise ValueError(f"{name} must have shape (..., {axes}), none of them 0, got {array.shape}")
    return array


def common_dtype(*values: object) -> np.dtype:
    """The widest dtype among float arguments. Python numbers and lists follow the arrays."""
    strong = [v.dtype for v in values if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
    return jax.dtypes.canonicalize_dtype(widest(*strong) if strong else np.float64)


def is_narrowed(array: AnyArray) -> bool:
    """Whether JAX would change this data by casting it to float32, with x64 off."""
    if isinstance(array, Array) or array.dtype != np.float64 or x64_enabled():
        return False
    with np.errstate(over="ignore"):
        return not np.array_equal(array.astype(np.float32), array, equal_nan=True)


def batch_shape(**shapes: Shape) -> Shape:
    """The broadcast of the named arguments' leading axes."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading axes must broadcast, but {listed}") from None


def sample_values(values: object, points: int, batch: Shape) -> Float[AnyArray, "... points"]:
    """`float_array` for the values at a batch of stencils' points."""
    array = float_array(values, "values", "q + 1")
    if array.shape[-1] != points:
        raise ValueError(
            f"values must have shape (..., {points}), one for each of the stencil's points, "
            f"got {array.shape}"
        )
    batch_shape(stencil=batch, values=array.shape[:-1])
    return array


def constant(value: object, name: str, batch: Shape | None = None) -> Real[AnyArray, "..."]:
    """A non-negative number, or one for each set, in the dtype that it came in.

    A negative one raises, and so does a lone NaN. Under a trace they become inf, and so does one
    set's NaN, which is what a set with a failed value tends to get.
    """
    array = as_array(value, name)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}")
    if batch is not None and not _broadcasts_to(array.shape, batch):
        raise ValueError(
            f"{name} must be a number or have one entry for each set, shape {batch}, "
            f"got {array.shape}"
        )
    if isinstance(array, Array) and (is_traced(array) or not array.is_fully_addressable):
        if jnp.issubdtype(array.dtype, jnp.integer):
            array = rounded_up(array, common_dtype())
        negative = is_subnormal(jnp.asarray(array)) & jnp.signbit(array)
        return jnp.where((array >= 0) & ~negative, array, np.inf)
    known = np.asarray(array).astype(np.float64)
    if np.any(known < 0) or (known.ndim == 0 and np.isnan(known)):
        raise ValueError(
            f"{name} must be zero or more, got {np.nanmin(known) if known.ndim else value}"
        )
    return np.where(np.isnan(known), np.inf, known)


def upper_constant(
    value: object, name: str, dtype: DTypeLike, batch: Shape | None = None
) -> Float[AnyArray, "..."]:
    """A `constant` in `dtype`, rounded up so that a bound which rests on it stays true."""
    return rounded_up(constant(value, name, batch), dtype)


def _broadcasts_to(shape: Shape, target: Shape) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


def one_of(value: object, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
