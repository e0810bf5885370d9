"""When a line may stop: the errors that are small enough, and whether a reading wants more."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import frozen, namespace
from ..core.norms import norm
from .ladder import Reading
from .lines import Extent
from .plan import MARGIN, Plan, Tolerance

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerOutput = Float[AnyArray, "m *members"]
    PerLine = Float[AnyArray, "p m *members"]

# Two readings agree if they are within this many times the sum of their errors.
AGREEING = 4
# A line's error is negligible below this share of the largest that will remain in any case.
NEGLIGIBLE = 0.5
# So is one within this many roundings of the whole gradient.
FEW_ROUNDINGS = 32
# However noisy the function, each derivative is pursued to the square root of this share.
MOST_LEVEL = 1e-5
# A line that is flat over only this share of x's reach has yet to be seen properly.
SHORT = 1 / 256


class Goal(NamedTuple):
    # The error that satisfies the caller: this, or this share of the line's own derivative.
    enough: PerOutput
    rtol: Float[AnyArray, "..."] | float
    # An error that is lost beside the other lines'.
    negligible: PerOutput
    # An error below which a derivative that the noise hides cannot matter.
    harmless: PerOutput | PerLine
    # The share of its own size to which each derivative is pursued, however small it is.
    loose: PerOutput

    @classmethod
    def given(
        cls,
        plan: Plan,
        tolerance: Tolerance | None,
        level: PerOutput,
        whole: PerOutput,
        remaining: PerOutput,
    ) -> Goal:
        """From the noise's level, the whole derivative's size and the error that will remain."""
        xp = namespace(whole)
        # Within a few roundings of the derivative itself nothing is left to gain.
        rtol, enough = plan.eps, 0 * whole
        if tolerance is not None:
            rtol = xp.maximum(rtol, tolerance.rtol / (2 * MARGIN))
            enough = (tolerance.atol + tolerance.rtol * whole) / (2 * MARGIN * plan.p**0.5)
        negligible = NEGLIGIBLE * xp.maximum(remaining, FEW_ROUNDINGS * plan.eps * whole)
        loose = xp.sqrt(xp.minimum(level, MOST_LEVEL))
        return cls(enough, rtol, negligible, loose * whole, loose)

    @classmethod
    def after(
        cls,
        best: Reading,
        plan: Plan,
        tolerance: Tolerance | None,
        level: PerOutput,
        centre: PerOutput,
        extent: Extent,
    ) -> Goal:
        xp, smooth, reach = namespace(centre), best.gain < np.inf, extent.reach[:, None]
        size = best.size(plan.order)
        whole = norm(xp.where(smooth & (size > MARGIN * best.error), size, 0))
        remaining = xp.where(smooth, best.error / xp.maximum(best.gain, 1), 0).max(0)
        goal = cls.given(plan, tolerance, level, whole, remaining)
        # With no derivative in sight, f is taken to change by its size, or 1, within reach.
        guess = xp.fmin(xp.abs(frozen(centre)), 1) / reach**plan.order
        if plan.order == 2:
            guess = xp.maximum(guess, xp.fmax(best.size(1), 0) / reach)
        return goal._replace(harmless=xp.where(whole > 0, goal.harmless, goal.loose * guess))

    def wants_more(
        self, best: Reading, extent: Extent, order: int, worthwhile: float
    ) -> Bool[AnyArray, "p m *members"]:
        """Whether a line's output should move, if a round must gain so much to pay."""
        xp, error, size = namespace(best.error), best.error, best.size(order)
        matters = xp.where(
            (size <= AGREEING * error) & (best.shift > 0),
            (error > self.harmless) | (is_short(best.step, extent) & (best.steepness == 0)),
            (error > self.negligible) | (error > self.loose * size),
        )
        satisfied = error <= xp.maximum(self.enough, self.rtol * size)
        return ~satisfied & (best.gain > worthwhile) & (matters | (best.gain == np.inf))


def is_short(step: PerLine, extent: Extent) -> Bool[AnyArray, "p m *members"]:
    return step < SHORT * extent.reach[:, None]
