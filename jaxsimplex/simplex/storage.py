"""Putting the caller's arrays into a stencil's format, and counting what that loses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import is_narrowed
from ..core.norms import norm, rounded_up
from ..core.precision import Format, is_subnormal, narrow, parse_format, widen

if TYPE_CHECKING:
    from ..core.typing import AnyArray


def stored(array: AnyArray, fmt: Format) -> Array:
    if isinstance(array, np.ndarray) and not fmt.emulated:
        with np.errstate(over="ignore"):
            return jnp.asarray(array.astype(fmt.storage))
    array = jnp.asarray(array)
    if array.dtype == fmt.storage and array.dtype.name == fmt.name and not array.weak_type:
        return array
    return narrow(array, fmt)


def shift_by_storing(x: AnyArray, held_x: Array, fmt: Format) -> Array | None:
    """At least how far storing x moved it, if it can have."""
    if isinstance(x, np.ndarray) and x.dtype == np.float64 and fmt.name == "float32":
        with np.errstate(over="ignore", invalid="ignore"):
            return jnp.asarray(rounded_up(norm(x - x.astype(np.float32), -1), np.float32))
    own = parse_format(x.dtype)
    if own.exponent_bits <= fmt.exponent_bits and own.mantissa_bits <= fmt.mantissa_bits:
        return None
    wide = widen(jnp.asarray(x), fmt.carrier)
    held, kept = parse_format(wide.dtype), widen(held_x, wide.dtype)
    lost = jnp.abs(wide - kept)
    # A move that underflowed is still a move.
    unseen = is_subnormal(jnp.asarray(x)) | (wide != kept)
    if is_narrowed(x):
        lost, unseen = lost + held.eps * jnp.abs(wide), x != 0
    lost = jnp.where(unseen, lost + 2 * held.tiny, lost)
    return jnp.asarray(rounded_up(norm(lost, -1), fmt.carrier))
