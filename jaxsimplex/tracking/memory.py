"""What is remembered from one point of a path to the next, and how its noise follows |f|."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import absolute, largest, namespace, possibly
from ..steps.noise.model import of_digits

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    PerOutput = Float[AnyArray, " m"]

# Measured noise within this factor of the rounding is only the rounding.
ABOVE_ROUNDING = 4
# A measurement within this factor of the prediction is averaged with it.
_AGREEING = 3
# The factor by which |f| may change before the noise is measured again: with noise, with none but
# that of the digits, behind which more may hide, and with none at all.
_NOISY_CHANGE, _PRINTED_CHANGE, _CLEAN_CHANGE = 30, 200, 1e5
# The power until two measurements have shown it.
UNKNOWN_POWER = 0.5
# Noise is also measured again after this many points.
_MOST_AGE = 25
# A little more than the factor by which the last digit grows from one decade to the next.
_DECADE = 12


class NoiseTrend(NamedTuple):
    """Each output's noise beyond rounding, as `deviation` times (|f| / `size`)**`power`.

    The power is 1 for relative noise and printed digits, and 0 for additive noise. It comes from
    the last two measurements.
    """

    deviation: PerOutput
    size: PerOutput
    power: PerOutput
    # The eps of the arithmetic behind the values.
    precision: PerOutput
    # The points since the last measurement.
    age: Int[AnyArray, ""]
    # Whether the values' few digits are all of the noise, which each point then shows at no cost.
    printed: Bool[AnyArray, ""]

    def change(self, value: PerOutput) -> Float[AnyArray, ""]:
        """The outputs' size over that at the last measurement."""
        return (largest(absolute(value)) + largest(self.deviation)) / largest(self.size)

    def at(self, value: PerOutput) -> PerOutput:
        xp = namespace(value, self.size)
        # One output of many may pass through zero without becoming any more precise.
        ratio = xp.fmax(absolute(value) / self.size, self.change(value))
        return xp.where(self.deviation > 0, self.deviation * ratio**self.power, 0)

    def with_power(self, power: AnyArray | float) -> NoiseTrend:
        return self._replace(power=namespace(self.power).zeros_like(self.power) + power)

    def is_stale(self, value: PerOutput, earlier: PerOutput) -> Bool[AnyArray, ""]:
        """A rise counts once it has lasted, since line searches often overshoot."""
        change, noisy = self.change(value), (largest(self.deviation) > 0) & ~self.printed
        most = _CLEAN_CHANGE + noisy * (_NOISY_CHANGE - _CLEAN_CHANGE)
        most += self.printed * (_PRINTED_CHANGE - _CLEAN_CHANGE)
        stale, risen = (change * most < 1) | (noisy & (self.age >= _MOST_AGE)), change > most
        return stale | (risen & (self.change(earlier) > most)) if possibly(risen) else stale

    def with_digits(self, values: Float[AnyArray, "k m"], eps: float) -> NoiseTrend:
        """Scaled to the gap between the numbers that hold these values. The first is at x."""
        xp = namespace(values, self.size)
        relative = self.with_power(1)
        shown, predicted = of_digits(values, eps).floor, relative.at(values[0])
        # Values at round points can be short by chance.
        likely = (shown > 0) & (shown <= _DECADE * xp.maximum(predicted, self.deviation))
        factor = xp.where(likely & (predicted > 0), shown / predicted, 1)
        return relative._replace(deviation=factor * self.deviation)

    def measured(self, deviation: PerOutput, rounding: PerOutput, value: PerOutput) -> NoiseTrend:
        """With a new measurement at this value."""
        xp = namespace(value, self.size)
        predicted = self.at(value)
        agreeing = absolute(xp.log(deviation / predicted)) < np.log(_AGREEING)
        raw, deviation = (
            deviation,
            xp.where(agreeing, xp.sqrt(deviation) * xp.sqrt(predicted), deviation),
        )
        # Relative noise that has sunk below the rounding at x is still there at points beside x.
        hidden = xp.where(self.power > UNKNOWN_POWER, xp.fmin(predicted, deviation), 0)
        deviation = xp.where(deviation > ABOVE_ROUNDING * rounding, deviation, hidden)
        size = xp.fmax(absolute(value) + deviation, np.finfo(value.dtype).tiny ** 0.5)
        growth = xp.log(size / self.size)
        # One measurement is uncertain, and most noise has one of the two extreme powers.
        power = xp.clip(2 * xp.log(raw / self.deviation) / growth - 0.5, 0, 1)
        telling = (absolute(growth) > np.log(_NOISY_CHANGE) / 2) & (self.deviation > 0)
        telling &= raw > ABOVE_ROUNDING * rounding
        power = xp.where(telling, power, self.power)
        printed = self.printed & xp.all(raw <= _AGREEING * predicted)
        return NoiseTrend(deviation, size, power, self.precision, xp.zeros_like(self.age), printed)


class Derivative(NamedTuple):
    """The slopes at one point, and the step that was used on each line."""

    slope: PerEntry
    error: PerEntry
    status: Int[AnyArray, "*entries"]
    step: Float[AnyArray, " p"]


class Bending(NamedTuple):
    """How the function bends along each line."""

    curvature: PerEntry
    # At least the curvature's size, which noise may have hidden.
    bend: PerEntry
    # The length over which a line's curvature is taken to hold; 0 if it is still to be searched.
    radius: Float[AnyArray, " p"]


class Memory(NamedTuple):
    x: Float[AnyArray, " n"]
    value: PerOutput
    derivative: Derivative
    curvatures: Bending
    noise: NoiseTrend
    # The points so far.
    points: Int[AnyArray, ""]
    # The size of the value at the latest point if that was not remembered, and otherwise 0.
    overshoot: Float[AnyArray, ""]
    # The lines on which one point would not have been enough.
    paired: Bool[AnyArray, " p"]

    @classmethod
    def blank(cls, x: AnyArray, value: PerOutput, p: int, entries: tuple[int, ...]) -> Memory:
        """Of a function about which nothing is known."""
        xp = namespace(x, value)
        zeros, lines, none = xp.zeros(entries, x.dtype), xp.zeros(p, x.dtype), xp.zeros_like(value)
        count = xp.zeros((), np.int32)
        derivative = Derivative(zeros, zeros + np.inf, zeros.astype(np.int32), lines)
        noise = NoiseTrend(none, none + 1, none + UNKNOWN_POWER, none, count, count > 0)
        return cls(
            x, value, derivative, Bending(zeros, zeros, lines), noise, count, none[0], lines > 0
        )
