"""Each set's own stream of random numbers.

They are `jax.random`'s for the key `fold_in(key(seed), set)`. But JAX can only draw a stream from
its start, and on a CPU it leaves the cipher's rounds in a loop, which is several times slower.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from ...core.backend import written_out
from ...core.polynomials import polynomial

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt32

    from ...core.typing import AnyArray

    Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

# Of Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)
# The shift with which the normal quantile needs the lowest degree, and the range of the variable.
_SHIFT = 9
_ENDS = _SHIFT**-0.5, (_SHIFT + 53) ** -0.5
_MIDDLE, _HALF_WIDTH = sum(_ENDS) / 2, (_ENDS[0] - _ENDS[1]) / 2


@jax.jit
def _threefry(key: Words, counter: UInt32[AnyArray, "..."]) -> Words:
    keys = *key, key[0] ^ key[1] ^ _PARITY
    high, low = keys[0], keys[1] + counter
    for group in range(1, 6):
        for by in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << by | low >> (32 - by))
        high, low = high + keys[group % 3], low + keys[(group + 1) % 3] + group
    return high, low


def keys(seed: Int[Array, ""], indices: Int[Array, " sets"]) -> Words:
    root = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return written_out(_threefry((root[0], root[1]), indices.astype(np.uint32)))


def uniform(key: Words, places: Int[np.ndarray, "*shape"]) -> Float[Array, "*shape sets"]:
    """The numbers at these places in each set's stream, between -1 and 1."""
    spread = (None,) * places.ndim
    high, low = _threefry((key[0][spread], key[1][spread]), places.astype(np.uint32)[..., None])
    bits = high.astype(np.uint64) << 20 | low.astype(np.uint64) >> 12
    fraction = (bits | np.float64(1).view(np.uint64)).view(np.float64) - 1
    least = np.nextafter(-1, 0)
    return fraction * (1 - least) + least


def _quantile_over_u(t: float) -> float:
    """√2·erf⁻¹(u)/u, where t = (_SHIFT - log₂(1 - u²))^(-1/2) is scaled to lie in [-1, 1]."""
    bits = (_MIDDLE + _HALF_WIDTH * t) ** -2 - _SHIFT
    u = math.sqrt(-math.expm1(-bits * math.log(2)))
    return -statistics.NormalDist().inv_cdf(2**-bits / (1 + u) / 2) / u


def _interpolated(function: Callable[[float], float], degree: int) -> list[float]:
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(function), degree)).tolist()


# These degrees leave errors of about 1e-13.
_LOGARITHM = _interpolated(lambda t: math.log2(1.5 + t / 2), 17)
_QUANTILE = _interpolated(_quantile_over_u, 31)


@jax.jit
def normal(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√2·erf⁻¹ of each, which XLA's own function takes five times as long to find."""
    u = written_out(uniforms)
    bits = ((1 - u) * (1 + u)).view(np.uint64)
    # A float whose last bits are those of the exponent, since converting an integer is slow.
    exponent = (bits >> 52 | np.float64(2**52).view(np.uint64)).view(np.float64) - (2**52 + 1023)
    mantissa = (bits & (2**52 - 1) | np.float64(1).view(np.uint64)).view(np.float64)
    logarithm = exponent + polynomial(_LOGARITHM, 2 * mantissa - 3)
    # XLA does not vectorise the reciprocal of a root.
    t = (lax.sqrt(1 / (_SHIFT - logarithm)) - _MIDDLE) / _HALF_WIDTH
    return written_out(u * polynomial(_QUANTILE, written_out(t)))
