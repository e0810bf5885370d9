"""What one step search leaves for the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.arguments import is_traced
from ...core.backend import absolute, namespace, stop_gradient
from ...functions.variables import to_working

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray, Namespace

    PerEntry = Float[AnyArray, "p m"]

VERSION = 1
# A whole ladder's truncation, as a share of the slope, is (top step / radius)**8 over this number.
_LADDER_CONSTANT = 750
# The radius of convergence is taken to be at most this many times the top step.
_MOST_RADIUS = 32
# A guess fits while the error and the slope are within this factor of what it predicts.
_FITTING = 16
# The noise in the slope of two rungs, for a deviation of 1 and a top step of 1.
_TWO_RUNGS_GAIN = 3


class Guess(NamedTuple):
    """What a step search found, with a row for each direction and a column for each output."""

    # The top step of the best ladder, and what that ladder gave.
    top: PerEntry
    slope: PerEntry
    curvature: PerEntry
    # inf where the search did not succeed.
    error: PerEntry
    # The standard deviation of the values.
    deviation: PerEntry

    def stored(self, dtype: np.dtype) -> dict[str, AnyArray]:
        """As the caller gets it: plain data, which names none of our classes."""
        fields = {name: x.astype(dtype) for name, x in self._asdict().items()}
        return fields | {"version": namespace(self.top).asarray(VERSION, np.int32)}

    @property
    def size(self) -> PerEntry:
        """Of the slopes along the ladder."""
        return namespace(self.top).maximum(
            absolute(self.slope), absolute(self.curvature) * self.top
        )

    def radius(self) -> PerEntry:
        """The radius of convergence that a whole ladder's error implies."""
        xp = namespace(self.top)
        reached = xp.fmin((_LADDER_CONSTANT * self.error / self.size) ** (1 / 8), 1.0)
        return self.top / xp.maximum(reached, 1 / _MOST_RADIUS)

    def _slope_and_noise(self) -> tuple[PerEntry, PerEntry]:
        """The size of the slopes within the radius, and the deviation that the error implies."""
        xp = namespace(self.top)
        size = xp.maximum(absolute(self.slope), absolute(self.curvature) * self.radius())
        return size, xp.maximum(self.deviation, self.error * self.top / _FITTING)

    def steps(self) -> Float[AnyArray, " p"]:
        """For two rungs: where their even term, size·(step / radius)³, equals the noise."""
        xp, radius, (size, noise) = namespace(self.top), self.radius(), self._slope_and_noise()
        steps = xp.fmin(radius * (_TWO_RUNGS_GAIN * noise / (size * radius)) ** 0.25, self.top / 2)
        return xp.where(self.error < np.inf, steps, np.inf).min(1)

    def is_borne_out(self, found: Guess) -> Bool[AnyArray, "p m"]:
        """Whether two rungs found about the slopes that this predicts, and no larger an error."""
        xp, radius, (size, noise) = namespace(self.top), self.radius(), self._slope_and_noise()
        now = xp.maximum(absolute(found.slope), absolute(found.curvature) * radius)
        scatter = _TWO_RUNGS_GAIN * noise / found.top
        alike = (now <= _FITTING * (size + scatter)) & (size <= _FITTING * (now + scatter))
        return alike & (found.error <= _FITTING * scatter)


def checked(guess: object, xp: Namespace, p: int, outputs: int | None) -> Guess:
    """A stored guess in the working precision. `outputs` is None until the function has run."""
    if not (isinstance(guess, dict) and "version" in guess):
        raise TypeError(
            f"guess must be the `guess` of an earlier estimate, got {type(guess).__name__}"
        )
    if not is_traced(version := guess["version"]) and np.any(version > VERSION):
        raise ValueError(
            f"this guess has format {version}, and this version of jaxsimplex reads formats up to "
            f"{VERSION}; upgrade jaxsimplex"
        )
    shape = np.shape(guess["top"])
    if len(shape) != 2 or shape[0] != p or outputs not in (None, shape[1]):
        raise ValueError(
            f"guess has shape {shape}, but this problem has shape ({p}, {outputs or 'outputs'}): "
            "one row for each variable or direction, and one column for each output"
        )
    return Guess(*(stop_gradient(to_working(xp, guess[name])) for name in Guess._fields))
