"""Moving one leaf along its part of a direction: as a copy, or in place and back again."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import leading_bits
from ..core.precision import narrow, parse_format, widen
from .perturbation import LARGEST_ENTRY, Part

if TYPE_CHECKING:
    from jaxtyping import Float

    from .perturbation import Leaves

    Leaf = Float[Array, "*shape"]
    Number = Float[Array, ""]


class Size(NamedTuple):
    """Root mean squares over all the trained entries, in float32, and 0 where one overflows."""

    entries: Number
    # Of the gaps between numbers there. Below it the few entries that must move further would
    # drown the signal of all the others.
    least_step: Number


@jax.jit
def size_of(leaves: Leaves) -> Size:
    squares = jnp.stack([jnp.sum(jnp.square(widen(leaf).astype(np.float32))) for leaf in leaves])
    gaps = np.array([parse_format(leaf.dtype).eps ** 2 for leaf in leaves], np.float32)
    count = float(sum(leaf.size for leaf in leaves))
    sizes = (jnp.sqrt(jnp.sum(x) / count) for x in (squares, squares * gaps))
    return Size(*(jnp.where(jnp.isfinite(size), size, 0) for size in sizes))


def _steps(leaf: Leaf, step: Number, exact: bool) -> Leaf:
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
    steps = _steps(leaf, jnp.abs(signed_step), part.kind != "gaussian")
    move = jnp.sign(signed_step).astype(entries.dtype) * entries * steps
    return narrow(widen(leaf) + move, parse_format(leaf.dtype))


@jax.jit
def accumulated(total: Leaf, part: Part, weight: Number) -> Leaf:
    return total + weight.astype(total.dtype) * part.entries(total)


@jax.jit(static_argnums=3)
def per_step(total: Leaf, leaf: Leaf, step: Number, kind: str) -> Leaf:
    return (total / _steps(leaf, step, kind != "gaussian")).astype(leaf.dtype)


def moves_in_place(leaf: Leaf) -> bool:
    """In 16 bits a step would wipe out too much of a small weight, so those keep a copy."""
    return leaf.dtype.itemsize >= 4


@jax.jit
def moved_in_place(leaf: Leaf, part: Part, old: Number, new: Number) -> Leaf:
    """From x + old·d to x + new·d.

    An entry and its move are both rounded to the gap between numbers at the farthest that it could
    go. Their sum is then exact, and so is the way back. That changes an entry once, by less than
    half that gap, and never again, so that nothing can drift.
    """
    entries = part.entries(leaf)

    def on_grid(x: Leaf, signed_step: Number) -> tuple[Leaf, Leaf]:
        steps = _steps(x, jnp.abs(signed_step), False)
        binade = leading_bits(jnp.abs(x) + LARGEST_ENTRY * steps, 1)

        def rounded(y: Leaf) -> Leaf:
            return jnp.where(
                jnp.abs(y) < binade, jnp.copysign((jnp.abs(y) + binade) - binade, y), y
            )

        move = rounded(jnp.sign(signed_step).astype(x.dtype) * entries * steps)
        going = (signed_step != 0) & (binade < np.inf)
        return jnp.where(going, rounded(x), x), jnp.where(going, move, 0)

    start, move = on_grid(leaf - on_grid(leaf - old.astype(leaf.dtype) * entries, old)[1], new)
    return start + move


@jax.jit
def descended(leaf: Leaf, part: Part, weight: Number, step: Number) -> Leaf:
    """x + weight·d/step."""
    return leaf + weight.astype(leaf.dtype) * part.entries(leaf) / _steps(leaf, step, False)
