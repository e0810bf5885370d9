"""Sums, norms and products along the leading axes of arrays whose last axis is the batch."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.precision import Format, exponent, parse_format, power_of_two, round_to

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# Up to this length a written-out reduction fuses with its neighbours, and XLA's own does not.
_UNROLL = 16


def once(x: Array) -> Array:
    """Compute x once and store it, where XLA would recompute it for every entry that uses it.

    JAX 0.10 fuses across a barrier on the CPU, but it never duplicates a division.
    """
    if x.dtype == bool:
        return x
    return lax.div(x, lax.optimization_barrier(lax.full_like(x, 1)))


def stored(tree: Any) -> Any:
    """Cut a long chain of operations, which XLA would fuse into one loop too big to vectorise."""
    return lax.while_loop(
        lambda _: lax.optimization_barrier(np.False_),
        lambda same: jax.tree.map(lax.neg, same),
        tree,
    )


def _parts(x: Array, axis: int) -> Sequence[Array]:
    return lax.split(x, [1] * x.shape[axis], axis)


def _fold(x: Array, axis: int, pair: Callable[[Array, Array], Array], whole: Any) -> Array:
    if x.shape[axis] > _UNROLL:
        return whole(x, axis=axis)
    return once(lax.squeeze(functools.reduce(pair, _parts(x, axis)), [axis]))


def _lone_inner(
    a: Float[Array, "... 1"], b: Float[Array, "... 1"], axis: int
) -> Float[Array, "... 1"]:
    """Spelled so that XLA does not hand it to a library that is ten times slower on one lane."""
    if a.ndim == 3 and b.shape[1 - axis] == 1:
        return jnp.tensordot(a[..., 0], b.ravel(), (axis, 0), precision=lax.Precision.HIGHEST)[
            :, None
        ]
    return lax.reduce(a * b, np.zeros((), a.dtype), lambda u, v: u - (-v), [axis])


def fused_inner(a: Float[Array, "..."], b: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The sum of a·b along an axis, for a result that is used entry by entry."""
    if a.shape[axis] > _UNROLL:
        return _lone_inner(a, b, axis) if a.shape[-1] == b.shape[-1] == 1 else jnp.sum(a * b, axis)
    products = map(lax.mul, _parts(a, axis), _parts(b, axis))
    return lax.squeeze(functools.reduce(lax.add, products), [axis])


def inner(a: Float[Array, "..."], b: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """The sum of a·b along an axis; the other axes broadcast."""
    return once(fused_inner(a, b, axis))


def frobenius(x: Float[Array, "i j lanes"]) -> Float[Array, " lanes"]:
    """The Frobenius norm of matrices that are scaled into range."""
    return jnp.sqrt(total(fused_inner(x, x, 1)))


def total(x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    return _fold(x, axis, lax.add, functools.partial(jnp.sum, dtype=x.dtype))


def largest(x: Array, axis: int = 0) -> Array:
    """The maximum. XLA's can drop a NaN, so callers test for those apart."""
    return _fold(x, axis, lax.max, jnp.max)


def smallest(x: Array, axis: int = 0) -> Array:
    return _fold(x, axis, lax.min, jnp.min)


def some(x: Bool[Array, "..."], axis: int = 0) -> Bool[Array, "..."]:
    return _fold(x, axis, lax.bitwise_or, jnp.any)


def magnitude(x: Float[Array, "..."], axis: int = 0) -> Int[Array, "..."]:
    """The exponent of the largest entry, kept where 2**-exponent is a normal number."""
    limit = parse_format(x.dtype).max_exponent - 1
    return jnp.clip(exponent(largest(jnp.abs(x), axis)), -limit, limit)


def norm(x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """The 2-norm, free of overflow and underflow in the squares."""
    power = magnitude(x, axis)
    scaled = x * jnp.expand_dims(power_of_two(-power, x.dtype), axis)
    return jnp.sqrt(inner(scaled, scaled, axis)) * power_of_two(power, x.dtype)


def matmul(a: Float[Array, "i j lanes"], b: Float[Array, "j k lanes"]) -> Float[Array, "i k lanes"]:
    if max(a.shape[0], *b.shape[:2]) <= _UNROLL:
        return inner(a[:, :, None], b[None], 1)
    return jnp.einsum("ijl,jkl->ikl", a, b, precision=lax.Precision.HIGHEST)


def identity(size: int, like: Float[Array, "... lanes"]) -> Float[Array, "size size lanes"]:
    return jnp.broadcast_to(
        jnp.eye(size, dtype=like.dtype)[..., None], (size, size, like.shape[-1])
    )


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """Operations in one format. Calling it rounds; for float32 and float64 that is free."""

    format: Format

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return round_to(x, self.format)

    def sum(self, x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
        return self.pairwise_sum(x, axis) if self.format.emulated else total(x, axis)

    def pairwise_sum(self, x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
        """A 16-bit running sum would stop growing after a few hundred terms."""
        while (length := x.shape[axis]) > 1:
            if length % 2:
                x = jnp.pad(x, [(0, int(i == axis)) for i in range(x.ndim)])
            half = x.shape[axis] // 2
            x = self(
                lax.slice_in_dim(x, 0, half, 1, axis) + lax.slice_in_dim(x, half, None, 1, axis)
            )
        return once(jnp.squeeze(x, axis))

    def dot(
        self, a: Float[Array, "..."], b: Float[Array, "..."], axis: int = 0
    ) -> Float[Array, "..."]:
        return self.sum(self(a * b), axis) if self.format.emulated else inner(a, b, axis)

    def apply(
        self, matrix: Float[Array, "i j lanes"], vector: Float[Array, "j lanes"]
    ) -> Float[Array, "i lanes"]:
        return self.dot(matrix, vector[None], 1)

    def apply_transposed(
        self, matrix: Float[Array, "i j lanes"], vector: Float[Array, "i lanes"]
    ) -> Float[Array, "j lanes"]:
        return self.dot(matrix, vector[:, None], 0)

    def enter(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Round data that is already scaled into range, and move it to the carrier type."""
        return self(x).astype(self.format.carrier)

    def headroom(self, entries: int) -> int:
        """The exponent for a matrix's largest entry that best uses a narrow format's range."""
        if self.format.exponent_bits >= 8:
            return 0
        return int((self.format.max_exponent - np.log2(8 * entries)) // 2)
