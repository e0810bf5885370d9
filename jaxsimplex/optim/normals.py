"""The quantile function of the normal distribution, to the few digits that a direction keeps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from jax import Array, lax

from ..core.polynomials import polynomial

if TYPE_CHECKING:
    from jaxtyping import Float

# From this many entries up, XLA's own function would take longer than a model's forward pass.
_LEAST_FOR_POLYNOMIAL = 2**16
# Least-squares fits, lowest power first: of log₂(t + 1.5) for |t| ≤ 0.5, and of the quantile over u
# in t = √(5 - log₂(1 - u²)) - 3. Together they are as close to it as XLA's float32 function is.
_LOGARITHM = (
    0.5849626830, 0.9617961671, -0.3206248174, 0.1425188761, -0.0706856324, 0.0375322634,
    -0.0248276600, 0.0145999096,
)  # fmt: skip
_QUANTILE = (
    2.2179197715, 1.4356903796, 0.1143942757, -0.1453080355, 0.0326320528, 0.0323342396,
    -0.0182825329, -0.0057236477, 0.0067585483, -0.0003080214, -0.0013875867, 0.0005438633,
    -0.0000655598,
)  # fmt: skip


def quantiles(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√2·erf⁻¹(u) rounded to bfloat16, for float32 numbers with |u| ≤ 1 - 2⁻²⁴."""
    if u.size < _LEAST_FOR_POLYNOMIAL:
        normal = math.sqrt(2) * lax.erf_inv(u)
    else:
        bits = lax.bitcast_convert_type((1 - u) * (1 + u), np.int32)
        mantissa = lax.bitcast_convert_type((bits & 0x7FFFFF) | 0x3F800000, np.float32)
        # The exponent's bias is 127.
        square = (127 + 5 - (bits >> 23)).astype(np.float32) - polynomial(
            _LOGARITHM, mantissa - 1.5
        )
        normal = u * polynomial(_QUANTILE, lax.sqrt(square) - 3)
    return lax.reduce_precision(normal, exponent_bits=8, mantissa_bits=7)
