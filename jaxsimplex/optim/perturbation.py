"""Directions that are recomputed from a seed wherever they are needed, and never stored together.

`jax.random` costs more than a small model's forward pass, so signs come from a hash. A Gaussian
direction takes its sizes from a window that slides along one sequence of normal numbers.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import written_out
from ..core.precision import parse_format
from .normals import quantiles

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt16, UInt32

    from ..core.typing import Shape

    Leaves = list[Float[Array, "..."]]
    Seed = UInt32[Array, "2"]

KINDS = ("gaussian", "rademacher", "coordinate")
# Those whose entries are all of one size, so that their rounding errors do not average out.
EVEN_KINDS = KINDS[1:]
# No entry of a direction is larger: the normal numbers come from 24 bits.
LARGEST_ENTRY = 6
# Places for the window, for each direction, so that two seldom have the same sizes.
_SLIDE = 64


def _mixed(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def _counted(shape: Shape, first: Array, stride: Array) -> UInt32[Array, "*shape"]:
    """first + stride·i at flat place i. Axis by axis, or XLA would store the places."""
    counts = jnp.broadcast_to(first, shape)
    for axis in range(len(shape)):
        span = np.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        counts += lax.broadcasted_iota(np.uint32, shape, axis) * (stride * span)
    return counts


def _streams(seed: Seed, count: int, *labels: Array | int) -> UInt32[Array, "count 2"]:
    """A seed for each leaf."""
    seeds = seed[None]
    for label in (*labels, np.arange(count)[:, None]):
        label = jnp.broadcast_to(jnp.asarray(label).astype(np.uint32), (count, 1))
        seeds = _mixed(seeds + _mixed(label + seeds[:, ::-1]))
    return seeds


def _normals(shape: Shape, first: Array, stride: Array) -> Float[Array, "*shape"]:
    # Odd multiples of 2**-24, so that the ends are symmetric and short of ±1.
    odd = (lax.bitcast_convert_type(_mixed(_counted(shape, first, stride)), np.int32) >> 7) | 1
    return quantiles(odd.astype(np.float32) * 2.0**-24)


class Part(NamedTuple):
    """What one leaf's part of one direction is made from."""

    kind: str
    # The first count and the stride of the signs and of the sizes, and the window's place.
    numbers: UInt32[Array, "5"]
    # The normal numbers, or the entries of an orthogonal direction.
    pool: UInt16[Array, " size"] | Float[Array, "..."] | None
    # The leaf's step over the common one.
    share: Float[Array, "..."]

    def entries(self, leaf: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        dtype, (first, stride, *sequence, slide) = parse_format(leaf.dtype).carrier, self.numbers
        if self.kind == "coordinate":
            return (_counted(leaf.shape, first, stride) == 0).astype(dtype)
        if self.kind == "orthogonal":
            return jnp.asarray(self.pool, dtype)
        sizes = jnp.ones((), dtype)
        if self.pool is not None:
            window = lax.dynamic_slice_in_dim(self.pool, slide, leaf.size).reshape(leaf.shape)
            sizes = lax.bitcast_convert_type(window.astype(np.uint32) << 16, np.float32)
        elif self.kind == "gaussian":
            sizes = _normals(leaf.shape, *sequence)
        positive = _mixed(_counted(leaf.shape, first, stride)) >> 31 == 0
        return jnp.where(positive, sizes, -sizes).astype(dtype)


jax.tree_util.register_pytree_node(
    Part, lambda part: (part[1:], part.kind), lambda kind, arrays: Part(kind, *arrays)
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Perturbations:
    """p directions in the space of some leaves: axes, or entries of mean 0 and variance 1."""

    kind: str = dataclasses.field(metadata={"static": True})
    p: Int[Array, ""] | int
    seed: Seed
    shares: list[Float[Array, "..."]]
    # Each leaf's normal numbers, if they are kept; that takes two bytes an entry and saves time.
    # For the kind "orthogonal", its part of every direction.
    pools: list[Array] | None = None

    @jax.jit
    def numbers(self, leaves: Leaves, index: Int[Array, ""]) -> UInt32[Array, "leaves 5"]:
        """`Part.numbers` for each leaf."""
        signs, sizes = (
            _streams(self.seed, len(leaves), 0, index),
            _streams(self.seed, len(leaves), 1),
        )
        slide = _mixed(signs[:, 0] ^ signs[:, 1]) % jnp.asarray(_SLIDE * self.p, np.uint32)
        first, stride = signs[:, 0], signs[:, 1] | 1
        if self.kind == "coordinate":
            starts = [*itertools.accumulate((leaf.size for leaf in leaves[:-1]), initial=0)]
            first, stride = (
                jnp.array(starts, np.uint32) - index.astype(np.uint32),
                jnp.ones_like(stride),
            )
        along = sizes[:, 1] | 1
        return jnp.stack([first, stride, sizes[:, 0] + along * slide, along, slide], 1)

    @jax.jit
    def parts(self, leaves: Leaves, index: Int[Array, ""]) -> list[Part]:
        """Each leaf gets its numbers apart, so that leaves of one shape share compiled code."""
        rows = self.numbers(leaves, index)
        pools = [None] * len(leaves) if self.pools is None else self.pools
        if self.kind == "orthogonal":
            pools = [pool[index % len(pool)] for pool in self.pools or ()]
        each = zip(written_out(list(rows)), pools, self.shares, strict=True)
        return [Part(self.kind, *own) for own in each]

    def at(self, leaves: Leaves, index: Int[Array, ""]) -> Leaves:
        pairs = zip(self.parts(leaves, index), leaves, strict=True)
        return [part.entries(leaf) for part, leaf in pairs]


@jax.jit(static_argnums=0)
def _pool(size: int, stream: Seed) -> UInt16[Array, " size"]:
    """The bits of bfloat16 numbers, which as floats XLA would hold in float32."""
    bits = lax.bitcast_convert_type(_normals((size,), stream[0], stream[1] | 1), np.uint32)
    return (bits >> 16).astype(np.uint16)


@jax.jit(static_argnums=0)
def _orthogonal(p: int, leaves: Leaves, seed: Seed) -> Leaves:
    """Random directions whose AᵀA is exactly its mean, so that no slope leaks into another's."""
    sizes = [leaf.size for leaf in leaves]
    columns = jnp.linalg.qr(_normals((p, sum(sizes)), seed[0], seed[1] | 1))[0] * math.sqrt(p)
    parts = jnp.split(columns, np.cumsum(sizes)[:-1], 1)
    return [part.reshape(p, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]


def draw(
    kind: str, p: Int[Array, ""] | int, leaves: Leaves, seed: Seed, shares: Leaves, most: int = 0
) -> Perturbations:
    """With `most`, that many directions are made now: their normal numbers, or all of them."""
    if kind == "orthogonal":
        return Perturbations(kind, p, seed, shares, _orthogonal(most, leaves, seed))
    if kind != "gaussian" or not most:
        return Perturbations(kind, p, seed, shares)
    streams = _apart(seed, len(leaves))
    sizes = (leaf.size + _SLIDE * most for leaf in leaves)
    return Perturbations(kind, p, seed, shares, list(map(_pool, sizes, streams)))


@jax.jit(static_argnums=1)
def _apart(seed: Seed, count: int) -> list[Seed]:
    return written_out(list(_streams(seed, count, 1)))
