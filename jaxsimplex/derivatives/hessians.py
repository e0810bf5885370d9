"""Hessians on flat vectors, from second derivatives along lines.

The axes give the diagonal. The line along a·eᵢ + b·eⱼ, where a and b are steps that suited those
two axes, has the second derivative a²·Hᵢᵢ + 2ab·Hᵢⱼ + b²·Hⱼⱼ, which gives the rest.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ..core.backend import contract, frozen, namespace, numpy_rules
from ..core.norms import divide, norm
from ..core.precision import parse_format
from ..core.status import Status
from ..functions.evaluation import Target
from ..functions.variables import Layout
from ..functions.wrappers import wrap_block
from ..steps import fixed, probe
from ..steps.directions import MOST_STORED, MOST_STREAMED, Coordinate, Directions
from ..steps.lines import Curvatures, Lines
from ..steps.plan import least_budget
from .gradients import worst_status
from .jacobians import request, tolerance, with_tolerance
from .options import Options
from .problem import Problem, solve_problem, typed

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import AnyArray, Namespace

_FOR_GRADIENTS = ("directions", "num_directions", "key", "lipschitz", "hessian_norm")


@dataclasses.dataclass(frozen=True)
class _Diagonals(Directions):
    """lengths[i]·eᵢ + lengths[j]·eⱼ for each pair i < j."""

    scaled: ClassVar[bool] = True
    pairs: Int[AnyArray, "2 p"]
    lengths: Float[AnyArray, " n"]

    def rows(self, index: Int[AnyArray, " k"]) -> Float[AnyArray, "k n"]:
        xp = namespace(index)
        moved = (xp.asarray(self.pairs)[:, index, None] == xp.arange(self.n)).any(0)
        return xp.where(moved, self.lengths, 0)

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        return contract("kp,pn->kn", weights, self.rows(namespace(weights).arange(self.p)))


class Hessians(NamedTuple):
    """An entry that could not be determined is NaN."""

    problem: Problem
    hessian: Float[AnyArray, "m n n"]
    entry_error: Float[AnyArray, "m n n"]
    gradient: Float[AnyArray, "m n"]
    error: Float[AnyArray, " m"]
    status: Int[AnyArray, " m"]
    evaluations: Int[AnyArray, ""]
    # The formats in which the entries are returned.
    layout: Layout

    def per_pair(self, flat: Float[AnyArray, "m n n"], layout: Layout, **how: PyTree) -> PyTree:
        """A pytree like the value, of pytrees like x, of pytrees like x."""
        xp = namespace(flat)

        def blocks(part: AnyArray) -> PyTree:
            rows, outer = [], part.ndim - 2
            leaves = zip(typed(layout, part), layout.shapes, layout.wrappers, strict=True)
            for leaf, shape, first in leaves:
                pairs = zip(
                    layout.split(xp.moveaxis(leaf, outer, -1)), layout.wrappers, strict=True
                )
                row = (
                    wrap_block(block, outer, len(shape), first, second) for block, second in pairs
                )
                rows.append(layout.restore(row))
            return layout.restore(rows)

        with numpy_rules():
            return self.problem.per_output(flat, blocks, **how)


def check_hessian_options(given: dict[str, PyTree]) -> Options:
    for name in _FOR_GRADIENTS:
        value = given.get(name)
        if value is not None and not (isinstance(value, str) and value == "coordinate"):
            raise TypeError(
                f"a Hessian is estimated along the axes and has no bound, so it takes no {name}; "
                "for other directions or a bound, use gcsh and solve_hessian"
            )
    return Options.of(given)


def _budgets(n: int, budget: int | None) -> tuple[int | None, int | None]:
    """For the axes and for the pairs. Both count the call at x."""
    if budget is None:
        return None, None
    axes = 1 + probe.POINTS + (budget - 1 - probe.POINTS) * 2 // (n + 1)
    return axes, budget - axes + 1


def _curvatures(
    problem: Problem, steps: Float[AnyArray, " n"] | None
) -> tuple[Curvatures, Callable[[Lines], Curvatures]]:
    """The curvatures along the axes, and the way to find those along the pairs' lines."""
    n, options, xp = problem.inputs.size, problem.options, problem.xp
    lines, budget = problem.along(Coordinate(n, n)), options.max_evaluations
    least = least_budget(n * (n + 1) // 2) + probe.POINTS
    if not options.searches or (budget is not None and budget < least):
        along = functools.partial(
            fixed.curvatures, stated=problem.stated(), centred=options.centred
        )
        return along(lines, steps=steps), lambda pairs: along(
            pairs, steps=xp.ones(pairs.directions.p, problem.x.dtype)
        )

    # An entry off the diagonal adds up the errors of three lines.
    stop, (for_axes, for_pairs) = tolerance(problem, 3.0), _budgets(n, budget)
    found = problem.search(lines, request(options, for_axes, stop, order=2))

    def along_pairs(pairs: Lines) -> Curvatures:
        own = stop and stop._replace(atol=stop.atol * found.longest.min() ** 2)
        asked = request(options, for_pairs, own, order=2, first_step=1.0)
        return problem.search(pairs, asked, found.known).curvatures

    return found.curvatures, along_pairs


def _with_pairs(
    problem: Problem, axes: Curvatures, along: Callable[[Lines], Curvatures]
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The distinct entries, the diagonal first, with their errors and statuses; and the calls."""
    xp, n = problem.xp, problem.inputs.size
    if n == 1:
        return axes.curvature, axes.error, axes.status, axes.evaluations
    pairs, lengths = np.array(np.triu_indices(n, 1)), frozen(axes.longest)
    if problem.limits is not None:
        extent = problem.along(Coordinate(n, n)).extent()
        lengths = lengths * xp.where(lengths <= extent.ahead, 1, extent.open_side)
    found = along(problem.along(_Diagonals(pairs.shape[1], n, pairs, lengths)))
    a, b = lengths[pairs, None]

    def less_the_axes(line: AnyArray, diagonal: AnyArray, sign: int) -> AnyArray:
        first, second = diagonal[pairs]
        return divide(divide(line + sign * (a * (a * first) + b * (b * second)), 2 * a), b)

    entries = less_the_axes(found.curvature, axes.curvature, -1)
    errors = xp.abs(less_the_axes(found.error, axes.error, 1))
    status = worst_status(xp.concatenate([found.status[None], axes.status[pairs]]))
    diagonal, rest = (axes.curvature, axes.error, axes.status), (entries, errors, status)
    joined = (xp.concatenate(both) for both in zip(diagonal, rest, strict=True))
    return next(joined), next(joined), next(joined), axes.evaluations + found.evaluations - 1


def _hessians(steps: Float[AnyArray, " n"] | None, problem: Problem) -> Hessians:
    xp, n, layout, options = problem.xp, problem.inputs.size, problem.inputs, problem.options
    if problem.outputs.size * n * n > MOST_STORED:
        raise ValueError(_too_large(n, problem.outputs.size))
    axes, along_pairs = _curvatures(problem, steps)
    entries, errors, statuses, evaluations = _with_pairs(problem, axes, along_pairs)
    if options.dtype is not None:
        layout = layout.with_dtype(parse_format(options.dtype).storage)
    held = layout.formats.values()
    size = xp.abs(frozen(entries))
    overflow = (statuses == Status.OK.value) & ~(size < min(2.0**fmt.max_exponent for fmt in held))
    statuses = xp.where(overflow, Status.OVERFLOW.value, statuses)
    statuses = xp.where(problem.usable, statuses, problem.refusal)
    determined = statuses == Status.OK.value
    # Narrowing x moves an entry by about its own size for each step's length.
    moved = problem.shift / xp.where(axes.longest > 0, axes.longest, np.inf).min()
    errors = xp.where(determined, errors + (max(fmt.eps for fmt in held) + moved) * size, np.inf)

    places = np.diag(np.arange(n))
    places[np.triu_indices(n, 1)] = np.arange(n, len(entries))
    places = np.maximum(places, places.T)
    hessian, errors = xp.where(determined, entries, np.nan).T[:, places], errors.T[:, places]
    error = norm(errors.reshape(len(errors), -1), 1)
    whole = norm(frozen(hessian).reshape(len(errors), -1), 1)
    status = with_tolerance(problem, worst_status(statuses), error, whole).astype(np.int32)
    gradient = xp.where(problem.usable & (axes.status == Status.OK.value), axes.slope, np.nan).T
    return Hessians(problem, hessian, errors, gradient, error, status, evaluations, layout)


def _too_large(n: int, outputs: int = 1) -> str:
    return (
        f"a Hessian in {n:,} variables has {outputs * n * n:,} entries, which is too many to "
        "evaluate and hold; hold some variables still, or use gcsh with a few directions"
    )


def estimate_hessians(target: Target, x: PyTree, options: Options, name: str = "x") -> Hessians:
    def plan(xp: Namespace, inputs: Layout) -> Callable[[Problem], Hessians]:
        n, budget = inputs.size, options.max_evaluations
        if n * n * (n + 1) // 2 > MOST_STREAMED:
            raise ValueError(_too_large(n))
        if budget is not None and budget < n * n + n + 1:
            raise ValueError(
                f"max_evaluations must be at least {n * n + n + 1} for a Hessian in {n} "
                f"variables, got {budget}"
            )
        given = not isinstance(options.step, str)
        steps = inputs.spread(xp, options.step, "step", np.nan) if given else None
        return functools.partial(_hessians, steps)

    return solve_problem(target, x, options, name, plan)
