"""Directions that are recomputed from a seed wherever they are needed, and never stored."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..precision import narrow, parse_format, widen

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt32

    Leaves = list[Float[Array, "..."]]
    Seed = UInt32[Array, "2"]

KINDS = ("gaussian", "rademacher", "coordinate")


def _mixed(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser. `jax.random` costs more than a small model's forward pass."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def _direction(kind: str, leaves: Leaves, seed: Seed, index: Int[Array, ""]) -> Leaves:
    """Entries of mean 0 and variance 1, or an axis."""
    index, start, parts = index.astype(np.uint32), 0, []
    offset, stride = _mixed(seed + _mixed(index + seed[::-1]))
    for leaf in leaves:
        places = lax.iota(np.uint32, leaf.size).reshape(leaf.shape) + np.uint32(start % 2**32)
        start += leaf.size
        bits = _mixed(places * (stride | 1) + offset)
        if kind == "coordinate":
            part = places == index
        elif kind == "rademacher":
            part = jnp.where(bits >> 31 == 0, np.float32(1), np.float32(-1))
        else:  # odd multiples of 2**-24, so that the ends are symmetric and short of ±1
            odd = (lax.bitcast_convert_type(bits, np.int32) >> 7) | 1
            part = math.sqrt(2) * lax.erf_inv(odd.astype(np.float32) * 2.0**-24)
        parts.append(part.astype(parse_format(leaf.dtype).carrier))
    return parts


@jax.jit
def least_step(leaves: Leaves) -> Float[Array, ""]:
    """The root mean square of the gaps between numbers at the parameters.

    Below it the few entries that must move further would drown the signal of all the others.
    """
    gaps = (widen(leaf).astype(np.float32) * parse_format(leaf.dtype).eps for leaf in leaves)
    least = jnp.sqrt(sum(jnp.sum(gap * gap) for gap in gaps) / sum(leaf.size for leaf in leaves))
    return jnp.where(jnp.isfinite(least), least, 0)


def _steps(
    kind: str, leaf: Float[Array, "*shape"], step: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Each entry's step: at least the gap between numbers there, so that rounding keeps it."""
    fmt, size = parse_format(leaf.dtype), jnp.abs(widen(leaf))
    steps = jnp.maximum(step.astype(size.dtype), fmt.eps * jnp.maximum(size, fmt.tiny))
    if kind == "gaussian":  # whose rounding errors average out
        return steps
    return widen(narrow(size + steps, fmt)) - size


@jax.jit(static_argnums=0)
def point(
    kind: str, leaves: Leaves, seed: Seed, index: Int[Array, ""], step: Float[Array, ""]
) -> Leaves:
    """Point 2k is x + step·dₖ, and point 2k + 1 is x - step·dₖ."""
    moved = []
    for leaf, part in zip(leaves, _direction(kind, leaves, seed, index // 2), strict=True):
        move = (1 - 2 * (index % 2)).astype(part.dtype) * part * _steps(kind, leaf, step)
        moved.append(narrow(widen(leaf) + move, parse_format(leaf.dtype)))
    return moved


@jax.jit(static_argnums=0)
def gradient(
    kind: str, leaves: Leaves, seed: Seed, differences: Float[Array, " p"], step: Float[Array, ""]
) -> Leaves:
    """The GCSG times n/p, with AᵀA replaced by its mean, which makes it unbiased."""
    sums = [jnp.zeros(leaf.shape, parse_format(leaf.dtype).carrier) for leaf in leaves]
    if kind == "coordinate":
        parts = jnp.split(differences, np.cumsum([leaf.size for leaf in leaves])[:-1])
        sums = [
            part.reshape(like.shape).astype(like.dtype)
            for part, like in zip(parts, sums, strict=True)
        ]
    else:
        weights = differences / len(differences)

        def add(index: Array, sums: Leaves) -> Leaves:
            parts = _direction(kind, leaves, seed, index)
            return [
                s + weights[index].astype(s.dtype) * part
                for s, part in zip(sums, parts, strict=True)
            ]

        sums = lax.fori_loop(np.int32(0), np.int32(len(weights)), add, sums)
    return [
        (total / (2 * _steps(kind, leaf, step))).astype(leaf.dtype)
        for total, leaf in zip(sums, leaves, strict=True)
    ]
