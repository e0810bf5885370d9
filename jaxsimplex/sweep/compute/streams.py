"""Each set's own stream of random numbers.

They are `jax.random`'s for the key `fold_in(key(seed), set)`. But JAX can only draw a stream from
its start, and on a CPU it leaves the cipher's rounds in a loop, which is several times slower.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array, lax

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt32

    Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

# Of Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)


def _threefry(key: Words, counter: UInt32[np.ndarray, " k"]) -> Words:
    keys = *key, key[0] ^ key[1] ^ _PARITY
    high, low = keys[0], keys[1] + counter
    for group in range(1, 6):
        for by in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << by | low >> (32 - by))
        high, low = high + keys[group % 3], low + keys[(group + 1) % 3] + group
    return high, low


def uniform(
    seed: Int[Array, ""], index: Int[Array, ""], places: Int[np.ndarray, " k"]
) -> Float[Array, " k"]:
    """The numbers at these places in one set's stream, between -1 and 1."""
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index))
    high, low = _threefry((key[0], key[1]), places.astype(np.uint32))
    bits = high.astype(np.uint64) << 20 | low.astype(np.uint64) >> 12
    fraction = (bits | np.float64(1).view(np.uint64)).view(np.float64) - 1
    least = np.nextafter(-1, 0)
    return fraction * (1 - least) + least


def normal(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 2**0.5 * lax.erf_inv(uniforms)
