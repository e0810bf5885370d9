"""What one step search leaves for the next."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.backend import absolute, namespace
from ..functions.variables import to_working

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray, Namespace

    PerEntry = Float[AnyArray, "p m"]

# A whole ladder's truncation, as a share of the slope, is (top step / radius)**8 over this number.
_LADDER_CONSTANT = 750
# The radius of convergence is taken to be at most this many times the top step.
_MOST_RADIUS = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Guess:
    """What a step search found, for `estimate(fun, x, guess=...)`. Its fields are internal.

    Each has one row for each direction and one column for each output.
    """

    # The top step of the best ladder, and what that ladder gave.
    top: PerEntry
    slope: PerEntry
    curvature: PerEntry
    # inf where the search did not succeed.
    error: PerEntry
    # The standard deviation of the values.
    deviation: PerEntry

    @property
    def size(self) -> PerEntry:
        """Of the slopes along the ladder."""
        return namespace(self.top).maximum(
            absolute(self.slope), absolute(self.curvature) * self.top
        )

    def radius(self) -> PerEntry:
        """The radius of convergence that a whole ladder's error implies."""
        xp = namespace(self.top)
        reached = xp.fmin((_LADDER_CONSTANT * self.error / self.size) ** (1 / 8), 1)
        return self.top / xp.maximum(reached, 1 / _MOST_RADIUS)


def checked(guess: object, xp: Namespace, p: int, outputs: int | None) -> Guess:
    """The guess in the working precision. `outputs` is None until the function has been called."""
    if not isinstance(guess, Guess):
        raise TypeError(
            f"guess must be the `guess` of an earlier estimate, got {type(guess).__name__}"
        )
    shape = np.shape(guess.top)
    if len(shape) != 2 or shape[0] != p or outputs not in (None, shape[1]):
        raise ValueError(
            f"guess has shape {shape}, but this problem has shape ({p}, {outputs or 'outputs'}): "
            "one row for each variable or direction, and one column for each output"
        )
    return Guess(
        *(
            to_working(xp, jax.lax.stop_gradient(x) if xp is not np else x)
            for x in vars(guess).values()
        )
    )
