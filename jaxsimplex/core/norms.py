"""Norms, quotients and upward rounding that hold over a format's whole range.

A CPU flushes subnormals, and XLA may turn a division into a product with a reciprocal, which is
then flushed: under `jit`, 2e38 / 2e38 can be 0. So everything is first scaled by a power of two.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .precision import exponent, is_subnormal, parse_format, power_of_two, widen

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Float, Int, Real

    from .typing import AnyArray, SameArray

# Beyond this many terms a sum that is written out takes longer to compile than it saves.
_MOST_UNROLLED = 32


def gamma(operations: int, dtype: DTypeLike) -> float:
    """The most relative error that this many roundings can build up (Higham's γ)."""
    first_order = operations * float(np.finfo(dtype).eps) / 2
    return first_order / (1 - first_order) if first_order < 1 else np.inf


def binade(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """x's exponent, kept where both 2**exponent and its reciprocal are normal numbers."""
    limit = parse_format(x.dtype).max_exponent - 1
    return jnp.clip(exponent(x), -limit, limit)


def magnitude(x: Float[Array, "..."], axis: int | tuple[int, ...] = 0) -> Int[Array, "..."]:
    """The `binade` of the largest entry."""
    return binade(jnp.max(jnp.abs(x), axis, initial=0))


def norm(x: Float[SameArray, "..."], axis: int = 0) -> Float[SameArray, "..."]:
    """The 2-norm, free of overflow and underflow in the squares."""
    if isinstance(x, np.ndarray):
        # hypot(inf, NaN) is inf, as good a sign of failure as NaN.
        return np.hypot.reduce(x, axis, initial=0)
    power = magnitude(x, axis)
    scaled = x * jnp.expand_dims(power_of_two(-power, x.dtype), axis)
    return jnp.sqrt(jnp.sum(scaled * scaled, axis)) * power_of_two(power, x.dtype)  # type: ignore[return-value]


def row_sums(
    x: Float[Array, "*rows n"], term: Callable[[Array], Array] = lambda entry: entry
) -> Float[Array, "*rows"]:
    """Σ term(x) over the last axis. XLA's own is slow on short rows, and stores what it sums."""
    n = x.shape[-1]
    if n > _MOST_UNROLLED:
        return jnp.sum(term(x), -1)
    return sum((term(x[..., j]) for j in range(1, n)), term(x[..., 0]))


def row_maxima(
    x: Float[Array, "*rows n"], term: Callable[..., Array] = lambda entry: entry, *others: AnyArray
) -> Real[Array, "*rows"]:
    """The largest term(x, *others) of each row, for the same reason. The others broadcast to x."""
    if x.shape[-1] > _MOST_UNROLLED:
        return jnp.max(term(x, *others), -1)
    columns = (term(*(a[..., j] for a in (x, *others))) for j in range(x.shape[-1]))
    return functools.reduce(jnp.maximum, columns)


def longest_row(x: Float[Array, "*batch p n"]) -> Float[Array, "*batch"]:
    """The largest 2-norm of a row, free of overflow and underflow in the squares."""
    if (entries := x.shape[-2] * x.shape[-1]) > _MOST_UNROLLED:
        return jnp.max(norm(x, -1), -1)
    power = binade(row_maxima(jnp.abs(x).reshape(*x.shape[:-2], entries)))
    scale, rows = power_of_two(-power, x.dtype), jnp.unstack(x, axis=-2)
    squares = (row_sums(row, lambda entry: (entry * scale) ** 2) for row in rows)
    return jnp.sqrt(functools.reduce(jnp.maximum, squares)) * power_of_two(power, x.dtype)


def divide(top: Float[AnyArray, "..."] | float, bottom: Float[SameArray, "..."]) -> SameArray:
    """top / bottom, whatever XLA makes of the division."""
    if not isinstance(bottom, Array):
        if not isinstance(top, Array):
            return top / bottom  # type: ignore[return-value]
        return divide(top, jnp.asarray(bottom, top.dtype))  # type: ignore[return-value]
    # Only the top two binades have no normal reciprocal.
    huge = jnp.abs(bottom) > 1 / np.finfo(bottom.dtype).tiny
    scale = jnp.where(huge, 0.25, 1).astype(bottom.dtype)
    # The barrier keeps this division from being merged with another.
    return lax.optimization_barrier((top * scale) / lax.optimization_barrier(bottom * scale))


def rounded_up(x: Real[AnyArray, "*shape"], dtype: DTypeLike) -> Float[AnyArray, "*shape"]:
    """A number of `dtype` that is at least x ≥ 0, and that JAX will not flush unless x is 0."""
    info = np.finfo(dtype)
    if not isinstance(x, Array):
        wide = np.asarray(x).astype(np.float64)
        with np.errstate(over="ignore"):
            near = wide.astype(dtype)
            above = np.where(near < wide, np.nextafter(near, info.max + info.max), near)
        return np.where((wide > 0) & (above < info.tiny), info.tiny, above)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(dtype) * (1 + float(info.eps))
    held = widen(x)
    least = max(float(info.tiny), float(np.finfo(held.dtype).tiny))
    cast = held.astype(dtype)
    if held.dtype.itemsize > cast.dtype.itemsize:
        cast = cast * (1 + float(info.eps))
    return jnp.where((held > 0) | is_subnormal(x), jnp.maximum(cast, least), cast)
