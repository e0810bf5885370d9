"""The noise in the function's values, as the caller states it and as their digits show it."""

from __future__ import annotations

import functools
import math
import operator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import (
    absolute,
    leading_bits,
    lowest_bit,
    namespace,
    possibly,
    reduce_each,
    repeat,
    stop_gradient,
    together,
    traced_once,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray
    from ..lines import Extent

    PerOutput = Float[AnyArray, "*outputs"]

# The standard deviation of a rounding error, as a share of the gap between numbers.
ROUNDING = 0.3
# That of a term gᵢ·xᵢ counts for less, since some are exact and the others partly cancel.
INPUT_ROUNDING = 0.1
# Unless values vary, a short one such as 5.0 is no evidence of rounding. One this long is.
_TELLING_DIGITS, _TELLING_BITS = 4, 14
# A value with more bits than this may just have happened to end in zeros.
_MOST_HIDDEN_BITS = 40
# The eps of float32, float16 and bfloat16. Arithmetic in the last two is mostly done in the first.
_SHORT_FORMATS = 2.0**-23, 2.0**-10, 2.0**-7
# Across a binade or a decade, the gap is on average this share of what it is at the start.
_MEAN_BINARY_GAP, _MEAN_DECIMAL_GAP = 0.7, 0.25
# Trials of a value at a decimal place to make at once, since NumPy stores each.
_MOST_SHIFTED = 2**20
# A value is on a grid if it is within this share of its size, which allows for a hidden offset.
_OFF_GRID = 2.0**-42
# A grid's gap must be this many times the uncertainty that this leaves in the values' places on it.
_CLEAR_GRID = 1000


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
        size = stop_gradient(xp.where(xp.isfinite(centre), xp.abs(centre), 0))
        share = xp.maximum(ROUNDING * stated.eps, stated.relative / 2)
        floor = xp.where(stated.absolute > 0, (stated.absolute + stated.relative * size) / 2, 0)
        return cls(share, floor, stated.eps)

    @classmethod
    def of_rounding(cls, eps: PerOutput) -> Noise:
        """`of`, where the caller has stated none."""
        return cls(ROUNDING * eps, 0 * eps, eps)

    @traced_once
    def at(self, values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        xp = namespace(values)
        return xp.fmax(self.share * xp.abs(stop_gradient(values)), self.floor)

    def at_least(self, other: Noise) -> Noise:
        return Noise(*map(namespace(*self, *other).maximum, self, other))

    def level(self, centre: PerOutput) -> PerOutput:
        """The noise as a share of the value."""
        xp = namespace(centre)
        return xp.fmax(self.at(centre) / xp.abs(stop_gradient(centre)), self.precision)


@traced_once
def input_rounding(
    precision: Float[AnyArray, "m *batch"], extent: Extent, eps: float
) -> Float[AnyArray, "p m *batch"]:
    """The deviation that rounding x inside the function gives a value, for a slope of 1.

    `eps` is that of x's format, and `precision` that of the function's arithmetic.
    """
    size = namespace(precision).minimum(extent.scale, extent.resolution / eps)
    return INPUT_ROUNDING * precision * size[:, None]


def _last_decimal(digits: Float[AnyArray, "k *rest"], eps: float) -> Float[AnyArray, "k *rest"]:
    """The place of the last digit of numbers from 1 to 10, or 0 if they use all that they have."""
    xp, tolerance = namespace(digits), 0.6 * eps + 4 * float(np.finfo(digits.dtype).eps)
    places = 10.0 ** np.arange(int(math.log10(0.1 / tolerance)))

    def if_whole(digits: AnyArray, place: AnyArray) -> AnyArray:
        shifted = digits * place
        return xp.where(abs(shifted - xp.rint(shifted)) <= tolerance * shifted, 1 / place, 0)

    if xp is np and len(places) * digits.size > _MOST_SHIFTED:
        return functools.reduce(xp.maximum, (if_whole(digits, x) for x in places.tolist()))
    places = places.astype(digits.dtype).reshape(-1, *[1] * digits.ndim)
    return if_whole(digits, places).max(0, initial=0)


def of_digits(
    values: Float[AnyArray, "k *outputs"], eps: float, irregular: int | None = None
) -> Noise:
    """The noise that the digits show, as of printed output or of hidden float32.

    The first value is the one at x, and `eps` is that of the finest output's dtype. Only the first
    `irregular` values can show a binary grid, since at round points the others can be short with no
    rounding; but any value can refute it.
    """
    xp, values = namespace(values), stop_gradient(values)
    telling = xp.isfinite(values) & (values != 0)
    sizes = xp.where(telling, abs(values), 1)
    decade = 10.0 ** xp.floor(xp.log10(sizes))
    bit, digit = (
        xp.where(telling, last, np.inf)
        for last in (lowest_bit(sizes), _last_decimal(sizes / decade, eps))
    )
    alike = ~xp.isfinite(values) | ~(abs(values - values[0]) > 16 * eps * abs(values[0]))
    regular = (np.arange(len(values)) >= (irregular or len(values))).reshape(
        -1, *[1] * (values.ndim - 1)
    )
    # The coarsest grids that hold all the values: their gaps as shares of a number, and as such.
    each = bit, bit * leading_bits(sizes, 1), digit, digit * decade, xp.where(regular, np.inf, bit)
    flags = (x.astype(sizes.dtype) for x in (alike, alike | regular))
    bit, bit_gap, digit, digit_gap, irregular_bit, alike, irregular_alike = reduce_each(
        "min", *each, *flags
    )
    binary = (irregular_alike == 0) | (irregular_bit <= 2.0 ** (1 - _TELLING_BITS))
    binary &= (bit >= max(2.0 ** (1 - _MOST_HIDDEN_BITS), 16 * eps)) & (bit < np.inf)
    # Two short values may be the two sides of one jump.
    low, high = (
        reduce(xp.where(xp.isfinite(values), values, values[0]), 0) for reduce in (xp.min, xp.max)
    )
    varied = (alike == 0) & ((low < values) & (values < high)).any(0)
    decimal = (varied & (irregular != 1)) | (digit < 2 * 10.0 ** (1 - _TELLING_DIGITS))
    decimal &= digit < np.inf
    # Any other number of bits is what a cancellation left, and does not grow with f.
    short_format = binary & functools.reduce(operator.or_, (bit == e for e in _SHORT_FORMATS))
    share = xp.maximum(
        xp.where(short_format, _MEAN_BINARY_GAP * bit, 0),
        xp.where(decimal, _MEAN_DECIMAL_GAP * digit, 0),
    )
    # Multiples of a quarter have two decimals, but are much further apart.
    gap = xp.maximum(
        xp.where(binary | (decimal & varied & (digit > 0)), bit_gap, 0),
        xp.where(decimal, xp.maximum(digit_gap, digit * decade[0] * telling[0]), 0),
    )
    precision = xp.where(short_format, _SHORT_FORMATS[0], 0 * gap)
    return together(xp, Noise(ROUNDING * share, ROUNDING * gap, precision))


def grid_gap(
    centre: PerOutput, values: Float[AnyArray, "k p *outputs"], wanted: Bool[AnyArray, "*outputs"]
) -> Float[AnyArray, "p *outputs"]:
    """The gap of an even grid that holds a line's values and that at x, or 0 if none shows.

    Counts lie on such a grid, and so do rounded numbers after they were scaled or shifted. Each
    rise over the least is then a fraction, whose denominator a continued fraction finds.
    """
    xp, values = namespace(values), stop_gradient(values)
    if not possibly(wanted):
        return xp.zeros_like(values[0])
    known = xp.isfinite(values) & wanted
    rises = xp.where(known, absolute(values - stop_gradient(centre)), 0)
    least = xp.where(rises > 0, rises, np.inf).min(0)
    ratios = rises / least
    blur = _OFF_GRID * xp.where(known, absolute(values), 0).max(0) * (1 + ratios) / least

    def misses(denominators: AnyArray) -> AnyArray:
        multiples = ratios * denominators
        return absolute(multiples - xp.rint(multiples)) > blur * denominators

    def further(now: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
        rest, before, latest = now
        rest, going = 1 / (rest - xp.floor(rest)), misses(latest)
        return rest, latest, xp.where(going, before + xp.floor(rest) * latest, latest)

    start = ratios, xp.zeros_like(ratios), xp.ones_like(ratios)
    gaps = repeat(lambda now: misses(now[2]).any(), further, start)[2].max(0)
    clear = ~misses(gaps).any(0) & (_CLEAR_GRID * blur.max(0) * gaps < 1)
    # Any two rises are on some grid, so it takes a third that lies between them.
    clear &= ((ratios > 1 + blur) & (ratios < ratios.max(0) - blur)).any(0)
    return xp.where(clear, least / gaps, 0)
