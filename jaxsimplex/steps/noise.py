"""How far the function's values can be trusted: what the caller says, and what their digits say."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import frozen, leading_bits, lowest_bit, map_rows, namespace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerOutput = Float[AnyArray, "*outputs"]

# The standard deviation of a rounding error, as a share of the gap between numbers.
ROUNDING = 0.3
# Unless values vary, a short one such as 5.0 is no evidence of rounding. One this long is.
_TELLING_DIGITS, _TELLING_BITS = 4, 14
# A value with more bits than this may just have happened to end in zeros.
_MOST_HIDDEN_BITS = 40
_FLOAT32_EPS = 2.0**-23
# Values to try at every decimal place at once, since NumPy stores each trial.
_MOST_SHIFTED = 2**16


class Stated(NamedTuple):
    """The eps of each output's dtype, and the caller's bounds on the values' errors."""

    eps: PerOutput
    relative: Float[AnyArray, ""]
    absolute: Float[AnyArray, ""]


class Noise(NamedTuple):
    """Each output's standard deviation: a share of the value, but never below a floor."""

    share: PerOutput
    floor: PerOutput
    # The eps of the arithmetic behind the values.
    precision: PerOutput

    @classmethod
    def of(cls, stated: Stated, centre: PerOutput) -> Noise:
        xp = namespace(centre)
        size = frozen(xp.where(xp.isfinite(centre), xp.abs(centre), 0))
        share = xp.maximum(ROUNDING * stated.eps, stated.relative / 2)
        floor = xp.where(stated.absolute > 0, (stated.absolute + stated.relative * size) / 2, 0)
        return cls(share, floor, stated.eps)

    @classmethod
    def of_rounding(cls, eps: PerOutput) -> Noise:
        """`of`, where the caller has stated none."""
        return cls(ROUNDING * eps, 0 * eps, eps)

    def at(self, values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        xp = namespace(values)
        return xp.fmax(self.share * xp.abs(frozen(values)), self.floor)

    def level(self, centre: PerOutput) -> PerOutput:
        """The noise as a share of the value."""
        xp = namespace(centre)
        return xp.fmax(self.at(centre) / xp.abs(frozen(centre)), self.precision)

    def at_least(self, deviation: PerOutput) -> Noise:
        return self._replace(floor=namespace(self.floor).fmax(self.floor, deviation))


class _Grid(NamedTuple):
    """The coarsest notation in one base that holds all of an output's values."""

    # The gap between its numbers, as a share of a number and at its lowest place; 0 for none.
    share: PerOutput
    gap: PerOutput
    long: Bool[AnyArray, "*outputs"]


def _binary(
    sizes: Float[AnyArray, "k *outputs"], telling: Bool[AnyArray, "k *outputs"], eps: float
) -> _Grid:
    xp = namespace(sizes)
    last = xp.where(telling, lowest_bit(sizes), np.inf)
    share, gap = last.min(0), (last * leading_bits(sizes, 1)).min(0)
    short = (share >= max(2.0 ** (1 - _MOST_HIDDEN_BITS), 16 * eps)) & (share < np.inf)
    long = share <= 2.0 ** (1 - _TELLING_BITS)
    return _Grid(xp.where(short, share, 0), xp.where(short, gap, 0), long)


def _decimal(
    sizes: Float[AnyArray, "k *outputs"], telling: Bool[AnyArray, "k *outputs"], eps: float
) -> _Grid:
    xp = namespace(sizes)
    tolerance = 0.6 * eps + 4 * float(np.finfo(sizes.dtype).eps)
    places = 10.0 ** np.arange(int(math.log10(0.1 / tolerance)))
    decade = 10.0 ** xp.floor(xp.log10(sizes))

    def last_place(digits: AnyArray) -> AnyArray:
        shifted = digits[..., None] * places
        whole = xp.abs(shifted - xp.round(shifted)) <= tolerance * shifted
        return xp.where(whole, 1 / places, 0).max(-1)

    rows = max(1, _MOST_SHIFTED * len(sizes) // max(1, sizes.size)) if xp is np else len(sizes)
    last = xp.where(telling, map_rows(last_place, (sizes / decade,), rows), np.inf)
    share, gap = last.min(0), (last * decade).min(0)
    short = share < np.inf
    long = share < 2 * 10.0 ** (1 - _TELLING_DIGITS)
    return _Grid(xp.where(short, share, 0), xp.where(short, gap, 0), long)


def with_digits(
    noise: Noise, values: Float[AnyArray, "k *outputs"], eps: float, irregular: int | None = None
) -> Noise:
    """Raise the noise to what the digits show, as of printed output or of hidden float32.

    The first value is the one at x, and `eps` is that of the finest output's dtype. Only the first
    `irregular` values can show a binary grid, since at round points the others can be short with no
    rounding; but any value can refute it.
    """
    xp, values = namespace(values), frozen(values)
    telling = xp.isfinite(values) & (values != 0)
    sizes = xp.where(telling, xp.abs(values), 1)
    apart = xp.isfinite(values) & (xp.abs(values - values[0]) > 16 * eps * xp.abs(values[0]))
    share, floor, precision = noise
    # Across a binade or a decade, the gap is on average this share of what it is at the start.
    for read, mean, count in ((_binary, 0.7, irregular), (_decimal, 0.25, None)):
        grid = read(sizes, telling, eps)
        shown = grid if count is None else read(sizes[:count], telling[:count], eps)
        believed = (apart[:count].any(0) & (irregular != 1)) | shown.long
        share = xp.maximum(share, ROUNDING * mean * grid.share * believed)
        floor = xp.maximum(floor, ROUNDING * grid.gap * believed)
        if read is _binary:
            precision = xp.maximum(precision, xp.minimum(grid.share * believed, _FLOAT32_EPS))
    return Noise(share, floor, precision)
