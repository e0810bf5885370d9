"""One Jacobian from start to end, on flat vectors: the lines, the steps, the result."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import stop_gradient
from ..core.norms import norm
from ..core.precision import parse_format, widest
from ..core.status import Status
from ..functions.evaluation import Target
from ..functions.variables import Layout, to_working
from ..steps import directions, fixed
from ..steps.directions import Coordinate, Dense, Directions
from ..steps.lines import Lines, Slopes
from ..steps.noise import probe, spacings
from ..steps.search import training
from ..steps.search.guess import Guess, checked
from ..steps.search.plan import Request, Tolerance, least_budget
from . import bound, gradients
from .gradients import Gradients
from .options import Options
from .problem import Problem, solve_problem

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float, PyTree

    from ..core.typing import AnyArray, Namespace

# The most by which a slope's weights add up, for a step of 1.
_FLUSHED_GAIN = 4


class Jacobian(NamedTuple):
    problem: Problem
    lines: Lines
    slopes: Slopes
    gradients: Gradients
    # The formats in which the entries are returned.
    layout: Layout
    guess: Guess | None

    @property
    def determined(self) -> Float[AnyArray, "m n"]:
        """The entries, with NaN where a status would have warned of one."""
        found = self.gradients
        return self.problem.xp.where(found.entry_status == Status.OK.value, found.gradient, np.nan)

    def bound(self) -> Float[AnyArray, " m"]:
        return bound.bound(self.problem, self.lines, self.slopes, self.gradients.gradient)

    def step(self) -> PyTree:
        """A pytree like x for coordinate directions, and otherwise one for each direction."""
        if not self.lines.on_axes:
            return self.slopes.step.astype(widest(*self.problem.inputs.dtypes, np.float32))
        return self.problem.inputs.widened().unravel(self.slopes.step)


def directions_and_steps(
    xp: Namespace, inputs: Layout, options: Options
) -> tuple[Directions, Float[AnyArray, " p"] | None]:
    chosen = directions.choose(xp, options.directions, options.num_directions, options.key, inputs)
    if isinstance(options.step, str):
        return chosen, None
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(options.step)]
    per_direction = chosen.p != chosen.n and shapes == [(chosen.p,)]
    if not isinstance(chosen, Coordinate) and (shapes == [()] or per_direction):
        (step,) = jax.tree.leaves(options.step)
        return chosen, xp.broadcast_to(to_working(xp, step), (chosen.p,))
    steps = inputs.spread(xp, options.step, "step", np.nan)
    if isinstance(chosen, Coordinate):
        return chosen, steps
    return directions.stored(xp, chosen, steps), xp.ones(chosen.p, steps.dtype)


def check_budget(p: int, options: Options, extra: int = 0) -> None:
    least = 1 + p * (2 if options.centred else 1) + extra
    if options.max_evaluations is not None and options.max_evaluations < least:
        raise ValueError(
            f"max_evaluations must be at least {least} for a {options.method} along {p} "
            f"directions, got {options.max_evaluations}; raise it, or use fewer directions"
        )
    if options.guess is not None and (options.max_evaluations or np.inf) < least_budget(p):
        raise ValueError(
            f"guess is for the step search, which needs max_evaluations of at least "
            f"{least_budget(p)} along {p} directions, got {options.max_evaluations}"
        )


def tolerance(problem: Problem, amplification: AnyArray | float = 1.0) -> Tolerance | None:
    """`rtol` and `atol` for derivatives along lines, whose errors a solve will amplify."""
    if problem.options.rtol is None and problem.options.atol is None:
        return None
    given = [problem.constant(name) for name in ("rtol", "atol")]
    zero = problem.xp.zeros((), problem.x.dtype)
    return Tolerance(*(zero if x is None else x / amplification for x in given))


def find_slopes(
    problem: Problem, lines: Lines, steps: Float[AnyArray, " p"] | None
) -> tuple[Slopes, Guess | None]:
    """The slopes, and a guess if a search found them; otherwise they come from one stencil."""
    xp, options, p, guess = problem.xp, problem.options, lines.directions.p, None
    budget, lipschitz = options.max_evaluations, problem.constant("lipschitz")
    if problem.evaluate.target.trains and options.leave_all_to_search and training.suits(lines):
        return training.slopes(lines, problem.noise(lines.value), options.centred), None
    if options.can_search(p):
        asked = options.rtol is not None or options.atol is not None
        stop = tolerance(problem, gradients.amplification(lines, options) if asked else 1.0)
        if options.guess is not None:
            guess = checked(options.guess, xp, p, len(lines.value))
        request = Request(options.centred, budget, stop, 1, lipschitz is not None, guess)
        slopes, guess, *_ = problem.search(lines, request)
        return slopes, guess
    stated, calls = problem.stated(), 0
    # A bound is only as true as the noise that it counts.
    if lipschitz is not None and (
        budget is None or budget > p * (1 + options.centred) + spacings.POINTS
    ):
        stated, calls = probe.with_noise_seen(lines, stated), spacings.POINTS
    slopes = fixed.slopes(lines, stated, options.centred, steps, lipschitz)
    return slopes._replace(evaluations=slopes.evaluations + calls), None


def _delivered(problem: Problem, lines: Lines, found: Gradients) -> tuple[Layout, Gradients]:
    """The gradient in the format that it is returned in, with the change added to its error."""
    xp, layout, exact, options = problem.xp, problem.inputs, found.gradient, problem.options
    if options.dtype is not None:
        fmt = parse_format(options.dtype)
        layout = layout.with_dtype(fmt.storage)
        if fmt.emulated:
            found = gradients.in_format(lines, found, options, fmt)
    gradient = layout.round(found.gradient)
    if gradient is not exact:
        change = xp.abs(stop_gradient(gradient - exact))
        error, entry_error = found.error + norm(change, 1), found.entry_error + change
        found = found._replace(gradient=gradient, error=error, entry_error=entry_error)
    return layout, found


def with_tolerance(problem: Problem, status: AnyArray, error: AnyArray, size: AnyArray) -> AnyArray:
    """The status, or `TOLERANCE_NOT_MET` where nothing else is wrong."""
    asked = tolerance(problem)
    if asked is None:
        return status
    missed = (status == Status.OK.value) & ~(error <= asked.atol + asked.rtol * size)
    return problem.xp.where(missed, Status.TOLERANCE_NOT_MET.value, status)


def jacobian_of(chosen: Directions, steps: AnyArray | None, problem: Problem) -> Jacobian:
    problem.check_columns(chosen.n)
    lines = problem.along(chosen)
    slopes, guess = find_slopes(problem, lines, steps)
    return assembled(problem, lines, slopes, guess, guess is None)


def assembled(
    problem: Problem, lines: Lines, slopes: Slopes, guess: Guess | None, one_stencil: bool
) -> Jacobian:
    """The Jacobian from the slopes along its lines."""
    xp, options, chosen = problem.xp, problem.options, lines.directions
    if lines.fixed is not None:
        known = lines.fixed[:, None] & problem.has_value
        names = "slope", "error", "curvature", "status"
        slopes = slopes._replace(**{k: xp.where(known, 0, getattr(slopes, k)) for k in names})
    if flushed := problem.evaluate.flushed:
        hidden = _FLUSHED_GAIN * flushed / xp.clip(slopes.step, problem.inputs.finest_eps, 1)
        slopes = slopes._replace(error=slopes.error + hidden[:, None])
    found = gradients.gradients(lines, slopes, one_stencil, options)
    if one_stencil and isinstance(chosen, Dense) and not isinstance(options.directions, str):
        slopes, found = gradients.with_slope_across(lines, slopes, found, options)
    if problem.shift:
        bend = xp.where(xp.isfinite(slopes.curvature), slopes.curvature, 0)
        moved = 2 * problem.shift * norm(stop_gradient(bend))
        found = found._replace(
            error=found.error + moved, entry_error=found.entry_error + moved[:, None]
        )
    if not lines.on_axes:
        fields = "gradient", "entry_error", "entry_status"
        found = found._replace(**{k: problem.zero_if_fixed(getattr(found, k)) for k in fields})
    layout, found = _delivered(problem, lines, found)
    return Jacobian(problem, lines, slopes, _with_failures(problem, slopes, found), layout, guess)


def _with_failures(problem: Problem, slopes: Slopes, found: Gradients) -> Gradients:
    """With the statuses for overflow, for failed evaluations and for a missed tolerance."""
    xp, usable, asked = problem.xp, problem.usable, tolerance(problem) is not None
    sizes = found.gradient, found.error, found.entry_error
    if xp is np and usable and not asked and all(math.isfinite(x.sum()) for x in sizes):
        return found._replace(status=found.status.astype(np.int32))
    overflow = xp.isinf(found.gradient).any(1) & (found.status == Status.OK.value)
    nothing = ~usable | xp.isnan(slopes.slope).all(0)
    gradient = xp.where(nothing[:, None], np.nan, found.gradient)
    error = xp.where(nothing | xp.isnan(found.error), np.inf, found.error)
    status = xp.where(overflow, Status.OVERFLOW.value, found.status)
    status = xp.where(usable, status, problem.refusal)
    entries = xp.where(usable, found.entry_status, problem.refusal)
    entries = xp.where(nothing[:, None] & (entries == Status.OK.value), status[:, None], entries)
    return found._replace(
        gradient=gradient,
        entry_status=xp.where(xp.isinf(gradient), Status.OVERFLOW.value, entries).astype(np.int32),
        error=error,
        entry_error=xp.where(xp.isnan(gradient + found.entry_error), np.inf, found.entry_error),
        status=with_tolerance(problem, status, error, norm(stop_gradient(gradient), 1)).astype(
            np.int32
        ),
    )


def estimate_jacobian(target: Target, x: PyTree, options: Options, name: str = "x") -> Jacobian:
    def plan(xp: Namespace, inputs: Layout) -> Callable[[Problem], Jacobian]:
        chosen, steps = directions_and_steps(xp, inputs, options)
        check_budget(chosen.p, options)
        if options.guess is not None:
            checked(options.guess, xp, chosen.p, None)
        return functools.partial(jacobian_of, chosen, steps)

    return solve_problem(target, x, options, name, plan)
