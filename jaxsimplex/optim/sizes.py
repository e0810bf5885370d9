"""The sizes of the weights, against which an adaptive step is measured."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.precision import parse_format, widen

if TYPE_CHECKING:
    from jaxtyping import Float

    from .perturbation import Leaves

# Nothing counts as smaller than this share of the whole, or of 1. A weight may only be passing
# through zero, and the noise in its slope grows as its step shrinks.
_LEAST_SHARE = 0.1


class Size(NamedTuple):
    """Root mean squares over all the trained entries, in float32, and 0 where one overflows."""

    entries: Float[Array, ""]
    # Of the gaps between numbers there. Below it the few entries that must move further would
    # change the loss more than all the others.
    least_step: Float[Array, ""]
    # Each leaf's size over `entries`, or each of its variables'. Zeros borrow the whole's size.
    shares: list[Float[Array, "..."]]


@jax.jit(static_argnums=1)
def size_of(leaves: Leaves, each_variable: bool = False) -> Size:
    wide = [widen(leaf).astype(np.float32) for leaf in leaves]
    squares = jnp.stack([jnp.sum(jnp.square(leaf)) for leaf in wide])
    gaps = np.array([parse_format(leaf.dtype).eps ** 2 for leaf in leaves], np.float32)
    counts = np.array([leaf.size for leaf in leaves], np.float32)
    sizes = (jnp.sqrt(jnp.sum(x) / counts.sum()) for x in (squares, squares * gaps))
    whole, least_step = (jnp.where(jnp.isfinite(size), size, 0) for size in sizes)

    def share(own: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        floored = jnp.maximum(own, _LEAST_SHARE * jnp.minimum(whole, 1))
        return jnp.where((own > 0) & (whole > 0), floored / whole, 1)

    if each_variable:
        return Size(whole, least_step, [share(jnp.abs(leaf)) for leaf in wide])
    return Size(whole, least_step, list(share(jnp.sqrt(squares / counts))))
