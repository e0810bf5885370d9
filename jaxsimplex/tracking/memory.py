"""What is remembered from one point of a path to the next, and how its noise follows |f|."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import absolute, largest, namespace, traced_once
from ..steps.noise.model import Noise

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    PerOutput = Float[AnyArray, " m"]

# Measured noise within this factor of the rounding is only the rounding.
ABOVE_ROUNDING = 4
# A measurement within this factor of the prediction is averaged with it.
_AGREEING = 3
# The factor by which |f| may change before the noise is measured again: with noise, and with none.
_NOISY_CHANGE, _CLEAN_CHANGE = 30, 1e5
# Noise may be relative or additive until |f| has fallen by this factor. Till then it is taken to
# fall by no more, which is halfway to the next measurement.
_TELLING_FALL = 5
# Noise is also measured again after this many points.
_MOST_AGE = 25


class Measurement(NamedTuple):
    """The noise beyond the rounding of x and of the value, and when it was last measured."""

    noise: Noise
    # Each output's size then, and the points since.
    size: PerOutput
    age: Int[AnyArray, ""]
    # Whether it comes from many jumps, which only a search can measure.
    jumpy: Bool[AnyArray, ""]
    # The share of it that is left at short steps, which is otherwise 1.
    grain: Float[AnyArray, ""]

    @traced_once
    def change(self, value: PerOutput) -> Float[AnyArray, ""]:
        """The outputs' size over that at the measurement."""
        return largest(absolute(value) + self.noise.floor) / largest(self.size)

    def at(self, value: PerOutput) -> PerOutput:
        # One output of many may pass through zero without becoming any more precise.
        if len(value) > 1:
            value = namespace(value).fmax(absolute(value), self.change(value) * self.size)
        return self.noise.at(value)

    @property
    @traced_once
    def is_noisy(self) -> Bool[AnyArray, ""]:
        return largest(self.noise.at(self.size)) > 0

    @traced_once
    def is_stale(self, value: PerOutput, earlier: PerOutput) -> Bool[AnyArray, ""]:
        """A rise counts once it has lasted, since line searches often overshoot."""
        xp, noisy = namespace(value, self.size), self.is_noisy
        most, change = xp.where(noisy, _NOISY_CHANGE, _CLEAN_CHANGE), self.change(value)
        risen = xp.minimum(change, self.change(earlier)) > most
        return (change * most < 1) | risen | (noisy & (self.age >= _MOST_AGE))

    def expired(self, doubtful: Bool[AnyArray, ""]) -> Measurement:
        """If it is `doubtful`, it is made again at the next point."""
        return self._replace(age=namespace(self.age, doubtful).where(doubtful, _MOST_AGE, self.age))

    def renewed(self, deviation: PerOutput, rounding: PerOutput, value: PerOutput) -> Measurement:
        """With a new deviation at this value. The share or the floor must explain it."""
        xp, (share, floor, precision), predicted = (
            namespace(value, self.size),
            self.noise,
            self.at(value),
        )
        agreeing = absolute(xp.log(deviation / predicted)) < np.log(_AGREEING)
        deviation = xp.where(agreeing, xp.sqrt(deviation) * xp.sqrt(predicted), deviation)
        size = xp.fmax(absolute(value) + deviation, np.finfo(value.dtype).tiny ** 0.5)
        fell = _TELLING_FALL * size < self.size
        additive = (deviation > _AGREEING * share * size) & (fell | (deviation < _AGREEING * floor))
        floor = xp.where(predicted > 0, xp.minimum(floor, deviation), deviation / _TELLING_FALL)
        floor = xp.where(additive, deviation, xp.where(fell, 0, floor))
        # Relative noise that has sunk below the rounding at x is still there at points beside x.
        noisy = deviation > ABOVE_ROUNDING * rounding
        relative = deviation / size
        share = xp.where(noisy & ~additive, relative, xp.fmin(share, relative))
        noise = Noise(share, xp.where(noisy, floor, 0), precision)
        return Measurement(noise, size, xp.zeros_like(self.age), self.jumpy, self.grain)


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
    measurement: Measurement
    # The updates so far.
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
        noise = Measurement(Noise(none, none, none), none + 1, count, count > 0, none[0] + 1)
        return cls(
            x, value, derivative, Bending(zeros, zeros, lines), noise, count, none[0], lines > 0
        )
