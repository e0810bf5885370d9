"""What a search is asked for, how it is laid out, and what it returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import probe
from .lines import Curvatures, Lines, Slopes
from .noise import Noise

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

# Rungs of a ladder. A curvature gets a fifth, and so does a traced function in float64, for which
# that is cheaper than a second stage.
RUNGS, _MOST_RUNGS = 4, 5
# The noise, as a share of the value, from which a function counts as noisy.
NOISY = 1e-10
# From a standard deviation and a predicted term to an error that is seldom exceeded.
MARGIN = 4
# Calls for one round on one line, and for one pair that lets an exception through.
LEAST_SECOND_STAGE = 2 * _MOST_RUNGS + 2
# The least gain for which a line enters the second stage, and for which it stays there.
_WORTH_ENTERING, _WORTH_STAYING = 6, 1.9


class Tolerance(NamedTuple):
    """The 2-norm error of the lines' derivatives at which to stop."""

    rtol: Float[AnyArray, "*members"] | float
    atol: Float[AnyArray, "*members"] | float


@dataclasses.dataclass(frozen=True)
class Request:
    centred: bool
    budget: int | None
    tolerance: Tolerance | None = None
    # The digits that the tolerance asks for, if known before tracing.
    digits: float | None = None
    # 1 to seek the slopes, and 2 for the curvatures.
    order: int = 1
    keep_pair: bool = False
    # The first ladder's top, if the directions have lengths that are known to suit the function.
    first_step: float | None = None
    # Whether the native kernel may be used, and compiled code may call NumPy.
    may_use_host: bool = True


class Known(NamedTuple):
    """The noise as a search left it, for another search on the same function."""

    noise: Noise
    slack: Float[AnyArray, "m *members"]

    def after(self, check: probe.Probe) -> Known:
        return Known(self.noise.at_least(check.scatter), check.slack)


class Found(NamedTuple):
    """`slopes` has the error and status of the derivative that was sought."""

    slopes: Slopes
    longest: Float[AnyArray, "p *members"]
    known: Known

    @property
    def curvatures(self) -> Curvatures:
        found = self.slopes
        return Curvatures(
            found.slope, found.curvature, found.error, found.status, self.longest, found.evaluations
        )


def least_budget(p: int) -> int:
    """With fewer calls than two rungs take, one stencil at the theory's diameter is better."""
    return 1 + 4 * p


class Plan(NamedTuple):
    """All that is settled before the first point is evaluated. It holds no arrays."""

    p: int
    outputs: int
    order: int
    # 2 or 1 if all lines are alike, and None if the limits decide.
    sides: int | None
    # The first ladder's rungs, and those that it would have with no tolerance or budget.
    rungs: int
    free_rungs: int
    budget: int | None
    keep_pair: bool
    # Whether the noise is probed, and whether it is either probed or known from another search.
    probes: bool
    measures: bool
    # Of the finest format among x's, and among the values'.
    eps: float
    value_eps: float
    # Whether all of those formats are float64.
    wide: bool
    on_axes: bool
    limited: bool
    # As in `Evaluator`.
    skips: bool
    can_forgive: bool
    chunk: int

    @classmethod
    def of(cls, lines: Lines, request: Request, known: bool) -> Plan:
        evaluate, p, order, budget = (
            lines.evaluate,
            lines.directions.p,
            request.order,
            request.budget,
        )
        eps = lines.layout.finest_eps, evaluate.outputs.finest_eps
        frugal = order == 1 and (max(eps) > NOISY or evaluate.is_black_box)
        rungs = free = RUNGS if frugal else _MOST_RUNGS
        if request.digits is not None:
            # Each rung is good for about three more digits.
            rungs = min(rungs, max(2, int(request.digits / 3) + order))
        if budget is not None:
            rungs = min(rungs, max(2, (budget - 1 - probe.POINTS) // (2 * p)))
        probes = not known and (budget is None or budget >= least_budget(p) + probe.POINTS)
        return cls(
            p=p,
            outputs=len(lines.value),
            order=order,
            sides=1 if not request.centred else 2 if lines.limits is None else None,
            rungs=rungs,
            free_rungs=free,
            budget=budget,
            keep_pair=request.keep_pair,
            probes=probes,
            measures=probes or known,
            eps=eps[0],
            value_eps=eps[1],
            wide=set(lines.layout.formats | evaluate.outputs.formats) == {np.dtype(float)},
            on_axes=lines.on_axes,
            limited=lines.limits is not None,
            skips=evaluate.skips,
            can_forgive=evaluate.can_forgive,
            chunk=evaluate.chunk,
        )

    def cost(self, evaluated: Bool[AnyArray, "rows k"]) -> Int[AnyArray, " rows"]:
        """Each row's calls. A traced function is also run at the points that are not wanted."""
        return (evaluated | (not self.skips)).sum(1, dtype=np.int32)

    @property
    def roomy(self) -> bool:
        """Whether the budget leaves calls for a second stage."""
        first_stage = 1 + probe.POINTS + 2 * _MOST_RUNGS * self.p
        return self.budget is None or self.budget >= first_stage + LEAST_SECOND_STAGE

    @property
    def looks_for_stairs(self) -> bool:
        return self.roomy and self.probes

    @property
    def sliding_rungs(self) -> int:
        return max(self.rungs, RUNGS)

    @property
    def worth_entering(self) -> float:
        # Among many outputs there is always one that would gain a little, and all must pay for it.
        return _WORTH_ENTERING / self.order * self.outputs**0.25

    @property
    def worth_staying(self) -> float:
        return _WORTH_STAYING * self.outputs**0.25
