"""Moving one leaf along its part of a direction: as a copy, or in place and back again."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import leading_bits
from ..core.precision import narrow, parse_format, widen
from .perturbation import EVEN_KINDS, LARGEST_ENTRY, Part

if TYPE_CHECKING:
    from jaxtyping import Float

    Leaf = Float[Array, "*shape"]
    Number = Float[Array, ""]


def _steps(leaf: Leaf, step: Float[Array, "..."], exact: bool) -> Leaf:
    """Each entry's step: at least the gap between numbers there, so that rounding keeps it."""
    fmt, size = parse_format(leaf.dtype), jnp.abs(widen(leaf))
    steps = jnp.maximum(step.astype(size.dtype), fmt.eps * jnp.maximum(size, fmt.tiny))
    return widen(narrow(size + steps, fmt)) - size if exact else steps


@jax.jit
def moved(leaf: Leaf, part: Part, signed_step: Number) -> Leaf:
    """x + step·d. A Gaussian direction's rounding errors average out; the others have none."""
    # Or XLA would work out what depends on the leaf alone before the loop, and hold it.
    leaf, signed_step = lax.optimization_barrier((leaf, signed_step))
    entries = part.entries(leaf)
    steps = _steps(leaf, jnp.abs(signed_step) * part.share, part.kind in EVEN_KINDS)
    move = jnp.sign(signed_step).astype(entries.dtype) * entries * steps
    return narrow(widen(leaf) + move, parse_format(leaf.dtype))


@jax.jit
def accumulated(total: Leaf, part: Part, weight: Number) -> Leaf:
    return total + weight.astype(total.dtype) * part.entries(total)


@jax.jit(static_argnums=3)
def per_step(total: Leaf, leaf: Leaf, step: Float[Array, "..."], kind: str) -> Leaf:
    return (total / _steps(leaf, step, kind in EVEN_KINDS)).astype(leaf.dtype)


def moves_in_place(leaf: Leaf) -> bool:
    """In 16 bits a step would wipe out too much of a small weight, so those keep a copy."""
    return leaf.dtype.itemsize >= 4


def _on_grid(x: Leaf, entries: Leaf, signed_step: Number) -> tuple[Leaf, Leaf]:
    """x and its move, both rounded to the gap between numbers at the farthest that it could go.

    Their sum is then exact, and so is the way back. That changes an entry once, by less than half
    that gap, and never again, so that nothing can drift.
    """
    steps = _steps(x, jnp.abs(signed_step), False)
    binade = leading_bits(jnp.abs(x) + LARGEST_ENTRY * steps, 1)
    # Adding 0 rounds nothing, which leaves in place an entry that is not to move.
    going = (signed_step != 0) & (binade < np.inf)
    binade, steps = jnp.where(going, binade, 0), jnp.where(going, steps, 0)

    def rounded(y: Leaf) -> Leaf:
        shift = jnp.copysign(binade, y)
        return jnp.where(jnp.abs(y) < binade, (y + shift) - shift, y)

    return rounded(x), rounded(jnp.sign(signed_step).astype(x.dtype) * entries * steps)


def _last_move(leaf: Leaf, part: Part, old: Number) -> Leaf:
    entries, old = part.entries(leaf), old * part.share
    return _on_grid(leaf - old.astype(leaf.dtype) * entries, entries, old)[1]


@jax.jit
def turned(leaf: Leaf, parts: list[Part], old: Number, new: Number) -> Leaf:
    """From x + old·d to x + new·e, for the parts of two directions d and e."""
    start, move = _on_grid(
        leaf - _last_move(leaf, parts[0], old), parts[1].entries(leaf), new * parts[1].share
    )
    return start + move


@jax.jit
def mirrored(leaf: Leaf, parts: list[Part], old: Number) -> Leaf:
    """From x + old·d to x - old·d."""
    move = _last_move(leaf, parts[0], old)
    return (leaf - move) - move


@jax.jit
def descended(leaf: Leaf, parts: list[Part], step: Number, *weights: Number) -> Leaf:
    """x + Σ weight·d/step."""
    terms = [
        w.astype(leaf.dtype) * part.entries(leaf) for w, part in zip(weights, parts, strict=True)
    ]
    return leaf + sum(terms[1:], terms[0]) / _steps(leaf, step * parts[0].share, False)
