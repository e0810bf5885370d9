"""Sparse Jacobians: one line for each colour of columns, and one more that checks the pattern."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..core.backend import absolute, leading_bits, namespace, stop_gradient
from ..core.norms import divide
from ..core.precision import parse_format, widest
from ..core.status import Status
from ..functions.evaluation import Target
from ..functions.variables import Layout
from ..steps.directions import Directions, check_fit
from ..steps.lines import Lines, Shared, Slopes
from .jacobians import check_budget, find_slopes
from .options import Options
from .patterns import Pattern, check_weights
from .problem import Problem, solve_problem

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree, Shaped

    from ..core.typing import AnyArray, Namespace

# The check must be off by this many times its estimated error, which for one stencil is a guess.
_OFF, _OFF_FOR_ONE_STENCIL = 10, 100
# While tiny variables climb, the others move by at most this many times their reach.
_FAR = 2.0**10


@dataclasses.dataclass(frozen=True)
class _Groups(Directions):
    """For each colour, its columns' own lengths; and last the check, which moves all of them."""

    scaled: ClassVar[bool] = True
    colours: Int[np.ndarray, " n"]
    lengths: Float[AnyArray, " n"]
    check: Float[AnyArray, " n"]

    def rows(self, index: Int[AnyArray, " k"]) -> Float[AnyArray, "k n"]:
        xp, index = namespace(index), index[:, None]
        own = xp.where(index == self.colours, self.lengths, 0)
        return xp.where(index == self.p - 1, self.check, own)

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        return weights[:, self.colours] * self.lengths + weights[:, -1:] * self.check


def groups_of(problem: Problem, colours: Int[np.ndarray, " n"], steps: AnyArray | None) -> _Groups:
    xp, n = problem.xp, len(colours)
    axes = problem.axes()
    extent = axes.extent()
    if steps is not None:
        lengths = axes.representable(xp.minimum(steps, extent.room))
    else:
        size = extent.scale if problem.options.searches else extent.reach
        # Powers of two, so that each column's steps are as exact as the line's own.
        lengths = leading_bits(xp.minimum(size, 2 * extent.room), 1)
    lengths = xp.where(extent.cramped, 0, lengths)
    free = extent.near_room >= (lengths if steps is not None else lengths / 2)
    lengths = lengths * xp.where(free, 1, extent.open_side)
    check = lengths * check_weights(n, free).astype(lengths.dtype)
    check = check if steps is None else axes.representable(check)
    return _Groups(int(colours.max()) + 2, n, colours, lengths, check)


def with_own_lengths(
    problem: Problem, lines: Lines, groups: _Groups, rows: np.ndarray, columns: np.ndarray
) -> Lines:
    """Lines on which a variable that has reached its limit does not hold back the others.

    A tiny variable may need steps far above its own size, which the others could not follow.
    """
    xp, n, lengths = problem.xp, groups.n, absolute(groups.lengths)
    extent = problem.axes().extent()
    owners = np.full((groups.p, len(lines.value)), n)
    owners[groups.colours[columns], rows] = columns
    reach = xp.where(lengths > 0, xp.maximum(extent.reach / lengths, 1), 1)
    caps = xp.where(groups.lengths > 0, extent.ahead, extent.behind)
    caps = xp.where(reach.max() > _FAR, xp.minimum(caps, _FAR * extent.reach), caps)
    room = xp.where(lengths > 0, caps / lengths, 0)
    # An output that is not in the pattern of a line has no use for longer steps. The check has all
    # the variables, so it stops with the first of them.
    check = np.arange(groups.p)[:, None] == groups.p - 1
    unowned = xp.where(check, xp.where(lengths > 0, room, np.inf).min(), 1)
    rooms = xp.where(owners < n, xp.append(room, 0)[owners], unowned)
    return lines._replace(shared=Shared(caps, rooms, xp.append(reach, 1)[owners]))


def sums_by(
    terms: Float[AnyArray, " entries"], groups: Int[np.ndarray, " entries"], count: int
) -> Float[AnyArray, " count"]:
    """The sum of the terms in each of `count` groups."""
    xp = namespace(terms)
    if xp is np:
        return np.bincount(groups, terms, count)
    return xp.zeros(count, terms.dtype).at[groups].add(terms)


def incomplete_pattern(row: int) -> ValueError:
    return ValueError(
        f"sparsity leaves out an entry of row {row}: that output also depends on a variable that "
        "the pattern does not list"
    )


def allowed_gap(
    problem: Problem, error: Float[AnyArray, " m"], size: Float[AnyArray, " m"]
) -> Float[AnyArray, " m"]:
    """By how much a check may miss the sum of a pattern's terms, of this error and total size."""
    searched = problem.options.searches and problem.options.max_evaluations is None
    # Among very many outputs some error is underestimated; a dependence this faint hardly matters.
    faint = max(problem.inputs.finest_eps, problem.outputs.finest_eps) ** 0.5
    return (_OFF if searched else _OFF_FOR_ONE_STENCIL) * error + faint * size


def left_out(
    problem: Problem,
    groups: _Groups,
    slopes: Slopes,
    rows: np.ndarray,
    columns: np.ndarray,
) -> Bool[AnyArray, " m"]:
    """The outputs whose slope along the check is not what the pattern's entries add up to."""
    xp, m, own = problem.xp, slopes.slope.shape[1], (groups.colours[columns], rows)
    slope, shares = (
        stop_gradient(slopes.slope),
        xp.nan_to_num(groups.check / groups.lengths)[columns],
    )
    terms = slope[own] * shares
    gap = absolute(sums_by(terms, rows, m) - slope[-1])
    error = sums_by(slopes.error[own] * absolute(shares), rows, m) + slopes.error[-1]
    return gap > allowed_gap(problem, error, sums_by(absolute(terms), rows, m))


def _entries(
    pattern: Pattern, colours: np.ndarray, steps: AnyArray | None, problem: Problem
) -> tuple[Problem, Shaped[AnyArray, " entries"]]:
    xp, options, outputs = problem.xp, problem.options, problem.outputs
    kinds = [wrapper is not None for wrapper in outputs.wrappers]
    shapes = tuple(s[:-1] if paired else s for s, paired in zip(outputs.shapes, kinds, strict=True))
    pattern.check_shape(problem.inputs.shapes, shapes)
    groups = groups_of(problem, colours, steps)
    unit = None if steps is None else xp.ones(groups.p, problem.x.dtype)
    rows, columns = pattern.indices(groups.n)
    paired = np.repeat(kinds, [int(np.prod(shape)) for shape in shapes])
    # A complex output's two parts are neighbours among the flat outputs.
    first = (np.arange(len(paired)) + np.cumsum(paired) - paired)[rows]
    lines = problem.along(groups)
    if options.searches:
        outputs_of = np.concatenate([first, first + paired[rows]])
        lines = with_own_lengths(problem, lines, groups, outputs_of, np.tile(columns, 2))
    slopes, _ = find_slopes(problem, lines, unit)

    def part(flat_rows: np.ndarray) -> AnyArray:
        wrong = left_out(problem, groups, slopes, flat_rows, columns)
        # The outputs of the other part have no entries here.
        wrong = wrong & ~np.isin(np.arange(len(wrong)), others(flat_rows))
        if xp is np and wrong.any():
            output = int(np.searchsorted(np.cumsum(1 + paired), wrong.argmax(), side="right"))
            raise incomplete_pattern(output)
        own = colours[columns], flat_rows
        sound = problem.usable & (slopes.status[own] == Status.OK.value) & ~wrong[flat_rows]
        found = divide(slopes.slope[own], groups.lengths[columns])
        found = xp.where(sound & (groups.lengths[columns] != 0), found, np.nan)
        if (pinned := problem.evaluate.pinned) is None:
            return found
        return xp.where(pinned.mask[columns] & problem.has_value[flat_rows], 0, found)

    def others(flat_rows: np.ndarray) -> np.ndarray:
        return np.setdiff1d(np.concatenate([first, first + paired[rows]]), flat_rows)

    dtype = widest(*problem.inputs.dtypes)
    dtype = dtype if options.dtype is None else parse_format(options.dtype).storage
    if not paired.any():
        return problem, part(first).astype(dtype)
    entries = part(first) + 1j * xp.where(paired[rows], part(first + paired[rows]), 0)
    return problem, entries.astype(np.result_type(widest(dtype, np.float32), np.complex64))


def estimate_sparse_jacobian(
    target: Target, x: PyTree, pattern: Pattern, options: Options, name: str
) -> tuple[Problem, Shaped[AnyArray, " entries"]]:
    """The entries at the pattern's places, NaN where they could not be determined."""

    def plan(xp: Namespace, inputs: Layout) -> Callable[[Problem], tuple[Problem, AnyArray]]:
        if not (options.directions is None or str(options.directions) == "coordinate"):
            raise ValueError("sparsity chooses the directions itself, so leave directions out")
        pattern.check_shape(inputs.shapes, None)
        colours = pattern.colours(inputs.size)
        check_fit(int(colours.max()) + 2, inputs.size, "coloured", stored=False)
        check_budget(int(colours.max()) + 2, options)
        given = not isinstance(options.step, str)
        steps = inputs.spread(xp, options.step, "step", np.nan) if given else None
        return functools.partial(_entries, pattern, colours, steps)

    return solve_problem(target, x, options, name, plan)
