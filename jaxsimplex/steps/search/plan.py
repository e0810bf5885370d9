"""What a search is asked for, and all that is settled before its first point is evaluated."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..lines import Lines
from ..noise import spacings

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray
    from ..noise.model import Noise
    from .guess import Guess

# The rungs of a ladder that seeks the derivative of each order.
RUNGS = {1: 4, 2: 5}
# From a standard deviation and a predicted term to an error that is seldom exceeded.
MARGIN = 4
# Bits of a step, so that x ± step is exact even where the function narrows x to float32.
STEP_BITS = 8
# The calls for the pair that lets a forgiven exception through.
CALLS_TO_RAISE = 2


class Tolerance(NamedTuple):
    """The 2-norm error of the lines' derivatives at which to stop."""

    rtol: Float[AnyArray, "*batch"]
    atol: Float[AnyArray, "*batch"]


class Request(NamedTuple):
    centred: bool
    budget: int | None
    tolerance: Tolerance | None = None
    # 1 to seek the slopes, and 2 for the curvatures.
    order: int = 1
    # Whether to return a pair of points on each line, which a bound needs.
    keep_pair: bool = False
    guess: Guess | None = None
    # The noise that a search along the axes found, for lines whose lengths suit the function.
    # There is then no probe, and the first ladders' top step is 1.
    known_noise: Noise | None = None
    # The outputs that it found to have many jumps.
    known_jumps: Bool[AnyArray, " m"] | None = None
    # The lines to search, if not all.
    wanted: Bool[AnyArray, " p"] | None = None
    # Whether two rungs may do for a loose tolerance.
    brief: Bool[AnyArray, ""] | bool = True
    # Whether a batch under `vmap` is worth the larger program that gathers its unfinished elements.
    gathers: bool = True
    # Whether an exception that no shorter step avoids is passed on.
    raises: bool = True


def least_budget(p: int) -> int:
    """With fewer calls than two rungs take, one stencil at the theory's diameter is better."""
    return 1 + 4 * p


class Plan(NamedTuple):
    """The part of a search that holds no arrays."""

    p: int
    outputs: int
    order: int
    rungs: int
    centred: bool
    # Whether a line may start with only the top two rungs of its ladder.
    brief: bool
    budget: int | None
    keep_pair: bool
    probes: bool
    # Whether to read the noise from the values' digits. That only saves calls, which a compiled
    # function does not count.
    reads_digits: bool
    # Whether the noise, with the rounding of all of x, is known from another search.
    knows_noise: bool
    # Of the finest format among x's, and among the values'.
    eps: float
    value_eps: float
    # Of the format in which the slopes are held.
    working_eps: float

    @classmethod
    def of(cls, lines: Lines, request: Request) -> Plan:
        p, budget, known = lines.directions.p, request.budget, request.known_noise is not None
        plan = cls(
            p=p,
            outputs=len(lines.value),
            order=request.order,
            rungs=RUNGS[request.order],
            centred=request.centred,
            brief=False,
            budget=budget,
            keep_pair=request.keep_pair,
            probes=not known and (budget is None or budget >= least_budget(p) + spacings.POINTS),
            reads_digits=lines.evaluate.skips and not known,
            knows_noise=known,
            eps=lines.layout.finest_eps,
            value_eps=lines.evaluate.outputs.finest_eps,
            working_eps=float(np.finfo(lines.x.dtype).eps),
        )
        return plan._replace(brief=request.tolerance is not None or not plan.affords())

    def affords(self, more: int = 0) -> bool:
        """Whether the budget has room for a whole ladder on every line, and `more` calls."""
        first = 1 + spacings.POINTS * (not self.knows_noise) + 2 * self.rungs * self.p
        return self.budget is None or self.budget >= first + more
