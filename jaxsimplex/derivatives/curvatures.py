"""Chosen entries of a Hessian, from second derivatives along lines.

The axes give the diagonal. The line along a·eᵢ + b·eⱼ, where a and b are steps that suited those
two axes, has the second derivative a²·Hᵢᵢ + 2ab·Hᵢⱼ + b²·Hⱼⱼ, which gives the rest.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ..core.backend import absolute, contract, namespace, stop_gradient
from ..core.norms import divide
from ..core.precision import parse_format
from ..core.status import Status
from ..functions.variables import Layout
from ..steps import fixed
from ..steps.directions import Coordinate, Directions
from ..steps.lines import Curvatures, Lines
from ..steps.noise import spacings
from ..steps.search.plan import Request, least_budget
from .gradients import worst_status
from .jacobians import tolerance
from .patterns import check_weights
from .problem import Problem

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ..core.typing import AnyArray


@dataclasses.dataclass(frozen=True)
class _Diagonals(Directions):
    """lengths[i]·eᵢ + lengths[j]·eⱼ for each pair i < j, and last the `check`, if there is one."""

    scaled: ClassVar[bool] = True
    pairs: Int[AnyArray, "2 pairs"]
    lengths: Float[AnyArray, " n"]
    check: Float[AnyArray, " n"] | None

    def rows(self, index: Int[AnyArray, " k"]) -> Float[AnyArray, "k n"]:
        xp, count = namespace(index, self.lengths), self.pairs.shape[1]
        own = xp.asarray(np.pad(self.pairs, ((0, 0), (0, 1))))[:, index, None]
        # A pair with a variable that cannot move gets no line.
        moved = (own == xp.arange(self.n)).any(0) & (self.lengths[own] != 0).all(0)
        rows = xp.where(moved, self.lengths, 0)
        return rows if self.check is None else xp.where(index[:, None] == count, self.check, rows)

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        return contract("kp,pn->kn", weights, self.rows(namespace(weights).arange(self.p)))


class SecondDerivatives(NamedTuple):
    """The diagonal, and then the entry of each pair. One that was not determined is NaN."""

    values: Float[AnyArray, "entries m"]
    errors: Float[AnyArray, "entries m"]
    status: Int[AnyArray, "entries m"]
    gradient: Float[AnyArray, "m n"]
    # The second derivative along a line that moves every variable, its error, and that line.
    check: tuple[Float[AnyArray, " m"], Float[AnyArray, " m"], Float[AnyArray, " n"]] | None
    evaluations: Int[AnyArray, ""]
    # The formats in which the entries are returned.
    layout: Layout


def least_calls(n: int, lines: int) -> int:
    """For n axes and so many other lines."""
    return 1 + 2 * (n + lines)


def _along_axes(
    problem: Problem, steps: Float[AnyArray, " n"] | None, others: int
) -> tuple[Curvatures, Callable[[Lines], Curvatures]]:
    """The curvatures along the axes, and the way to find those along `others` more lines."""
    n, options, xp = problem.inputs.size, problem.options, problem.xp
    lines, budget = problem.along(Coordinate(n, n)), options.max_evaluations
    if not options.searches or (budget and budget < least_budget(n + others) + spacings.POINTS):
        along = functools.partial(
            fixed.curvatures, stated=problem.stated(), centred=options.centred
        )
        ones = xp.ones(others, problem.x.dtype)
        return along(lines, steps=steps), functools.partial(along, steps=ones)

    for_axes = for_others = None
    if budget is not None:  # both count the call at x
        for_axes = 1 + spacings.POINTS + (budget - 1 - spacings.POINTS) * n // (n + others)
        for_others = budget - for_axes + 1
    # An entry off the diagonal adds up the errors of three lines.
    stop = tolerance(problem, 3.0)
    found = problem.search(lines, Request(options.centred, for_axes, stop, order=2))
    axes, noise = found.curvatures, found.noise._replace(floor=found.guess.deviation.max(0))

    def along_others(lines: Lines) -> Curvatures:
        shortest = xp.where(axes.longest > 0, axes.longest, np.inf).min()
        own = stop and stop._replace(atol=stop.atol * shortest**2)
        request = Request(
            options.centred,
            for_others,
            own,
            order=2,
            known_noise=noise,
            known_jumps=lines.xp.any(found.jumpy, 0),
        )
        return problem.search(lines, request).curvatures

    return axes, along_others


def _diagonals(
    problem: Problem, axes: Curvatures, pairs: Int[np.ndarray, "2 pairs"], checked: bool
) -> _Diagonals:
    xp, n, lengths = problem.xp, problem.inputs.size, stop_gradient(axes.longest)
    if (pinned := problem.evaluate.pinned) is not None:
        lengths = xp.where(pinned.mask, 0, lengths)
    free: AnyArray | bool = True
    if problem.limits is not None:
        extent = problem.axes().extent()
        free = lengths <= extent.near_room
        lengths = lengths * xp.where(lengths <= extent.ahead, 1, extent.open_side)
    check = lengths * check_weights(n, free).astype(lengths.dtype) if checked else None
    return _Diagonals(pairs.shape[1] + checked, n, pairs, lengths, check)


def _with_pairs(
    problem: Problem, steps: AnyArray | None, pairs: Int[np.ndarray, "2 pairs"], checked: bool
) -> tuple[SecondDerivatives, Curvatures]:
    xp, count = problem.xp, pairs.shape[1]
    axes, along = _along_axes(problem, steps, count + checked)
    known = (axes.status == Status.OK.value) | problem.evaluate.target.trains
    gradient = xp.where(problem.usable & known, axes.slope, np.nan).T
    diagonal = axes.curvature, axes.error, axes.status
    entries = SecondDerivatives(*diagonal, gradient, None, axes.evaluations, problem.inputs)
    if count + checked == 0:
        return entries, axes
    directions = _diagonals(problem, axes, pairs, checked)
    found, (a, b) = along(problem.along(directions)), directions.lengths[pairs, None]

    def less_the_axes(line: AnyArray, diagonal: AnyArray, sign: int) -> AnyArray:
        first, second = diagonal[pairs]
        return divide(divide(line[:count] + sign * (a * (a * first) + b * (b * second)), 2 * a), b)

    # An axis that failed explains its pairs better than their own lines do.
    status = worst_status(axes.status[pairs])
    rest = (
        less_the_axes(found.curvature, axes.curvature, -1),
        absolute(less_the_axes(found.error, axes.error, 1)),
        xp.where(status == Status.OK.value, found.status[:count], status),
    )
    values, errors, status = (xp.concatenate(both) for both in zip(diagonal, rest, strict=True))
    check = None
    if directions.check is not None:
        check = found.curvature[-1], found.error[-1], directions.check
    calls = axes.evaluations + found.evaluations - 1
    return SecondDerivatives(values, errors, status, gradient, check, calls, problem.inputs), axes


def find_entries(
    problem: Problem,
    steps: Float[AnyArray, " n"] | None,
    pairs: Int[np.ndarray, "2 pairs"],
    checked: bool = False,
) -> SecondDerivatives:
    """The diagonal and the entries at `pairs`. With `checked`, a last line moves all variables."""
    xp, options, layout = problem.xp, problem.options, problem.inputs
    found, axes = _with_pairs(problem, steps, pairs, checked)
    values, errors, status = found[:3]
    if (pinned := problem.evaluate.pinned) is not None:
        fixed_ones = xp.concatenate([pinned.mask, pinned.mask[pairs].any(0)])[:, None]
        fixed_ones = fixed_ones & problem.has_value
        values, errors, status = (xp.where(fixed_ones, 0, x) for x in (values, errors, status))
    if options.dtype is not None:
        layout = layout.with_dtype(parse_format(options.dtype).storage)
    held, size = layout.formats.values(), absolute(stop_gradient(values))
    overflow = (status == Status.OK.value) & ~(size < min(2.0**fmt.max_exponent for fmt in held))
    status = xp.where(overflow, Status.OVERFLOW.value, status)
    status = xp.where(problem.usable, status, problem.refusal)
    determined = (status == Status.OK.value) | (problem.usable & problem.evaluate.target.trains)
    # Narrowing x moves an entry by about its own size for each step's length.
    moved = problem.shift / xp.where(axes.longest > 0, axes.longest, np.inf).min()
    return found._replace(
        values=xp.where(determined, values, np.nan),
        errors=xp.where(determined, errors + (max(f.eps for f in held) + moved) * size, np.inf),
        status=status,
        gradient=problem.zero_if_fixed(found.gradient),
        layout=layout,
    )
