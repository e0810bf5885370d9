"""How far the function's values can be trusted: what the caller says, and what their digits say."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from ..core.backend import frozen, namespace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# The standard deviation of a rounding error, as a share of the gap between numbers.
_ROUNDING = 0.3


class Grid(NamedTuple):
    """The coarsest notation in one base that holds all of an output's values so far.

    Values printed to six digits, or computed in float32 and widened, give themselves away here.
    """

    # The most significant digits that a value needed, or inf; and the lowest place of a digit.
    digits: Float[Array, " m"]
    place: Float[Array, " m"]


def _exponent(values: Float[Array, "..."], base: int) -> Float[Array, "..."]:
    xp = namespace(values)
    if base == 2:
        return (xp.frexp(values)[1] - 1).astype(values.dtype)
    return xp.floor(xp.log10(xp.abs(values)))


def _narrowed(grid: Grid, values: Float[Array, "k m"], base: int, eps: float) -> Grid:
    xp = namespace(values)
    telling = xp.isfinite(values) & (values != 0)
    values = xp.where(telling, xp.abs(values), 1)
    exponent = _exponent(values, base)
    if base == 2:
        tolerance, most, leading = 0.0, min(40, round(-math.log2(eps)) - 3), 2 * xp.frexp(values)[0]
    else:
        tolerance = 0.6 * eps + 4 * float(np.finfo(values.dtype).eps)
        most, leading = int(math.log10(0.1 / tolerance)), values / 10.0**exponent
    shifted = leading[..., None] * float(base) ** np.arange(most)
    whole = xp.abs(shifted - xp.round(shifted)) <= tolerance * shifted
    digits = xp.where(xp.any(whole, axis=-1), xp.argmax(whole, axis=-1) + 1, np.inf)
    digits = xp.where(telling, digits, 0).astype(values.dtype)
    place = xp.where(telling, exponent + 1 - digits, np.inf)
    return Grid(
        xp.maximum(grid.digits, xp.max(digits, axis=0)),
        xp.minimum(grid.place, xp.min(place, axis=0)),
    )


class Noise(NamedTuple):
    """All that is known of each output's noise."""

    eps: Float[Array, " m"]
    relative: Float[Array, ""]
    absolute: Float[Array, ""]
    # The scatter that a probe measured.
    measured: Float[Array, " m"]
    binary: Grid
    decimal: Grid
    varied: Bool[Array, " m"]

    @classmethod
    def stated(cls, value: Float[Array, " m"], eps: Any, relative: Any, absolute: Any) -> Noise:
        xp = namespace(value)
        zero = xp.zeros(value.shape, value.dtype)
        blank = Grid(zero, zero + np.inf)
        relative, absolute = (xp.asarray(number, value.dtype) for number in (relative, absolute))
        return cls(zero + eps, relative, absolute, zero, blank, blank, zero > 0)

    def seeing(self, values: Float[Array, "k m"], centre: Float[Array, " m"], eps: float) -> Noise:
        """Take in more values. `eps` is that of the finest output's dtype."""
        xp = namespace(values)
        values = frozen(xp.concatenate([centre[None], values]))
        apart = xp.abs(values - values[0]) > 16 * eps * xp.abs(values[0])
        return self._replace(
            binary=_narrowed(self.binary, values, 2, eps),
            decimal=_narrowed(self.decimal, values, 10, eps),
            varied=self.varied | xp.any(apart & xp.isfinite(values), axis=0),
        )

    def _believed(self, grid: Grid, base: int) -> Bool[Array, " m"]:
        # One short number, such as a constant 5.0, is no evidence of rounding.
        long_enough = grid.digits >= (4 if base == 10 else 14)
        return (grid.digits < np.inf) & (grid.digits > 0) & (self.varied | long_enough)

    @property
    def quantised(self) -> Bool[Array, " m"]:
        return self._believed(self.binary, 2) | self._believed(self.decimal, 10)

    @property
    def precision(self) -> Float[Array, " m"]:
        """The eps of the arithmetic behind the values."""
        xp = namespace(self.eps)
        hidden = xp.where(self._believed(self.binary, 2), 2.0 ** (1 - self.binary.digits), 0)
        return xp.maximum(self.eps, xp.minimum(hidden, 2.0**-23))

    def at(self, values: Float[Array, "... m"]) -> Float[Array, "... m"]:
        """The standard deviation of each value's error."""
        xp = namespace(values)
        size = frozen(xp.where(xp.isfinite(values), xp.abs(values), 0))
        gap = self.eps * size
        for grid, base in ((self.binary, 2), (self.decimal, 10)):
            floating = xp.where(size > 0, _exponent(size, base) + 1 - grid.digits, -np.inf)
            quantum = float(base) ** xp.maximum(grid.place, floating)
            gap = xp.maximum(gap, xp.where(self._believed(grid, base), quantum, 0))
        stated = (self.relative * size + self.absolute) / 2
        return xp.maximum(xp.maximum(_ROUNDING * gap, stated), self.measured)
