"""Directions that are recomputed from a seed wherever they are needed, and never stored together.

`jax.random` costs more than a small model's forward pass, so signs come from a hash. A Gaussian
direction takes its sizes from a window that slides along one pool of normal numbers.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.precision import narrow, parse_format, widen
from ..linalg.xla.lanes import stored

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt32

    Leaves = list[Float[Array, "..."]]
    Seed = UInt32[Array, "2"]

KINDS = ("gaussian", "rademacher", "coordinate")
# Places for the window, for each direction, so that two seldom have the same sizes.
_SLIDE = 64


def _mixed(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def _counted(shape: tuple[int, ...], first: Array, stride: Array) -> UInt32[Array, "*shape"]:
    """first + stride·i at flat place i. Axis by axis, or XLA would store the places."""
    counts = jnp.broadcast_to(first, shape)
    for axis in range(len(shape)):
        span = np.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        counts += lax.broadcasted_iota(np.uint32, shape, axis) * (stride * span)
    return counts


def _stream(seed: Seed, *labels: Array | int) -> Seed:
    for label in labels:
        seed = _mixed(seed + _mixed(jnp.asarray(label).astype(np.uint32) + seed[::-1]))
    return seed


def _bits(shape: tuple[int, ...], stream: Seed) -> UInt32[Array, "*shape"]:
    return _mixed(_counted(shape, stream[0], stream[1] | 1))


def _normals(size: int, stream: Seed) -> Float[Array, " size"]:
    # Odd multiples of 2**-24, so that the ends are symmetric and short of ±1.
    odd = (lax.bitcast_convert_type(_bits((size,), stream), np.int32) >> 7) | 1
    return (math.sqrt(2) * lax.erf_inv(odd.astype(np.float32) * 2.0**-24)).astype(jnp.bfloat16)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Directions:
    """p directions in the space of some leaves: axes, or entries of mean 0 and variance 1."""

    kind: str = dataclasses.field(metadata={"static": True})
    p: int = dataclasses.field(metadata={"static": True})
    seed: Seed
    pools: Leaves

    def at(self, leaves: Leaves, index: Int[Array, ""]) -> Leaves:
        start, parts = 0, []
        for place, leaf in enumerate(leaves):
            dtype, stream = parse_format(leaf.dtype).carrier, _stream(self.seed, 0, index, place)
            if self.kind == "coordinate":
                places = _counted(leaf.shape, jnp.uint32(start), jnp.uint32(1))
                parts.append((places == index.astype(np.uint32)).astype(dtype))
                start += leaf.size
                continue
            sizes = jnp.ones((), dtype)
            if self.kind == "gaussian":
                slide = _mixed(stream[0] ^ stream[1]) % np.uint32(_SLIDE * self.p)
                window = lax.dynamic_slice_in_dim(self.pools[place], slide, leaf.size)
                sizes = window.reshape(leaf.shape).astype(dtype)
            parts.append(jnp.where(_bits(leaf.shape, stream) >> 31 == 0, sizes, -sizes))
        return parts

    def steps(self, leaf: Float[Array, "*shape"], step: Float[Array, ""]) -> Float[Array, "*shape"]:
        """Each entry's step: at least the gap between numbers there, so that rounding keeps it."""
        fmt, size = parse_format(leaf.dtype), jnp.abs(widen(leaf))
        steps = jnp.maximum(step.astype(size.dtype), fmt.eps * jnp.maximum(size, fmt.tiny))
        if self.kind == "gaussian":  # whose rounding errors average out
            return steps
        return widen(narrow(size + steps, fmt)) - size


@jax.jit(static_argnums=(0, 1))
def draw(kind: str, p: int, leaves: Leaves, seed: Seed) -> Directions:
    sizes = [leaf.size + _SLIDE * p for leaf in leaves if kind == "gaussian"]
    pools = [_normals(size, _stream(seed, 1, place)) for place, size in enumerate(sizes)]
    return Directions(kind, p, seed, pools)


@jax.jit
def least_step(leaves: Leaves) -> Float[Array, ""]:
    """The root mean square of the gaps between numbers at the parameters.

    Below it the few entries that must move further would drown the signal of all the others.
    """
    return root_mean_square([widen(leaf) * parse_format(leaf.dtype).eps for leaf in leaves])


def root_mean_square(leaves: Leaves) -> Float[Array, ""]:
    """In float32, and 0 if that overflows."""
    flat = [widen(leaf).astype(np.float32).ravel() for leaf in leaves]
    size = jnp.sqrt(sum(jnp.sum(part * part) for part in flat) / sum(map(len, flat)))
    return jnp.where(jnp.isfinite(size), size, 0)


@jax.jit
def point(
    directions: Directions,
    leaves: Leaves,
    index: Int[Array, ""],
    sign: Int[Array, ""],
    step: Float[Array, ""],
) -> Leaves:
    """x + sign·step·d, for a sign of 1, -1 or 0."""
    moved = []
    for leaf, part in zip(leaves, directions.at(leaves, index), strict=True):
        move = sign.astype(part.dtype) * part * directions.steps(leaf, step)
        moved.append(narrow(widen(leaf) + move, parse_format(leaf.dtype)))
    return stored(moved)


@jax.jit
def gradient(
    directions: Directions, leaves: Leaves, rises: Float[Array, " p"], step: Float[Array, ""]
) -> Leaves:
    """The simplex gradient times n/p, with AᵀA replaced by its mean, which makes it unbiased."""
    sums = [jnp.zeros(leaf.shape, parse_format(leaf.dtype).carrier) for leaf in leaves]
    if directions.kind == "coordinate":
        parts = jnp.split(rises, np.cumsum([leaf.size for leaf in leaves])[:-1])
        sums = [part.reshape(s.shape).astype(s.dtype) for part, s in zip(parts, sums, strict=True)]
    else:
        weights = rises / len(rises)

        def add(index: Array, sums: Leaves) -> Leaves:
            pairs = zip(sums, directions.at(leaves, index), strict=True)
            return [total + weights[index].astype(total.dtype) * part for total, part in pairs]

        sums = lax.fori_loop(np.int32(0), np.int32(len(weights)), add, sums)
    pairs = zip(sums, leaves, strict=True)
    return [(total / directions.steps(leaf, step)).astype(leaf.dtype) for total, leaf in pairs]
