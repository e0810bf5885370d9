"""`tracker`: derivatives at the iterates of an optimiser, at about n + 1 calls each."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.arguments import is_traced
from ..core.backend import absolute, exported, numpy_rules, possibly, stop_gradient
from ..core.precision import widest
from ..core.status import first_status
from ..functions.blackbox import BlackBox
from ..functions.evaluation import Target
from ..functions.fingerprint import fingerprint
from ..functions.variables import Layout
from ..steps.directions import Coordinate, Directions
from ..steps.lines import Lines, Slopes
from ..steps.search.guess import checked
from ..steps.search.plan import Request, Tolerance, least_budget
from ..tracking import stored
from ..tracking.entries import DenseEntries, Entries, Searcher
from ..tracking.follow import follow
from ..tracking.memory import Derivative, Memory
from ..tracking.point import Requirements
from . import jacobians
from .estimate import FunctionEstimate, as_estimate, rounded_size, size_dtype
from .gradients import WORST_FIRST
from .options import Options
from .patterns import Pattern
from .problem import Problem, solve_problem
from .sparse import sums_by
from .sparse_entries import SparseEntries

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float, Int, PyTree, UInt32

    from ..core.typing import AnyArray, Function, Namespace

# A tracker's search need only find the curvature and the noise. On the lines that its first attempt
# leaves open, it stops at an eighth of this tolerance.
_SEARCH_RTOL = 1.0


class TrackerState(NamedTuple):
    """What a `Tracker` remembers: a pytree of arrays, which can be pickled or checkpointed.

    Attributes:
        version: of this layout.
        evaluations: all the calls of the function so far, with those of `init`.
        x: the leaves of the latest point that is remembered.
        value: the function's value there.
        arguments: a fingerprint of the latest further arguments.
        memory: the latest point and slopes, the curvatures and the noise, as dicts of arrays whose
            entries are internal.

    Examples:
        >>> import pickle
        >>> tracker, x = jsx.tracker(jsx.blackbox(lambda x: x @ x)), np.array([1.0, 2.0])
        >>> print(pickle.loads(pickle.dumps(tracker.init(x))).value)
        5.0
    """

    version: Int[AnyArray, ""]
    evaluations: Int[AnyArray, ""]
    x: list[Float[AnyArray, "..."]]
    value: PyTree
    arguments: UInt32[AnyArray, ""]
    memory: dict[str, PyTree]


class Tracked(NamedTuple):
    """One update, before its arrays are given the containers of x."""

    problem: Problem
    entries: Entries
    derivative: Derivative
    curvature: Float[AnyArray, "*entries"]
    evaluations: Int[AnyArray, ""]
    state: TrackerState


@dataclasses.dataclass(frozen=True, eq=False)
class Tracker:
    """What `tracker` returns. It holds no state of its own.

    Examples:
        >>> tracker, x = jsx.tracker(jsx.blackbox(lambda x: x @ x)), np.array([1.0, 2.0])
        >>> found, state = tracker.update(tracker.init(x), x)
        >>> print(found.gradient.round(3))
        [2. 4.]
    """

    _fun: Function
    _options: Options
    _pattern: Pattern | None

    def init(self, x: PyTree, *args: PyTree) -> TrackerState:
        """Search for the steps at x, and return the first state.

        An `update` at the same x then takes one call.
        """
        if not self._remembers:
            return _blank_state()
        return self._track(None, x, args).state

    def update(
        self, state: TrackerState, x: PyTree, *args: PyTree
    ) -> tuple[FunctionEstimate, TrackerState]:
        """The value and the derivative of `fun(x, *args)`, and the next state."""
        if not isinstance(state, TrackerState):
            raise TypeError(f"state must come from init or update, got {type(state).__name__}")
        if not self._remembers:
            result = as_estimate(self._afresh(x, args))
            return result, state._replace(evaluations=state.evaluations + result.evaluations)
        found = self._track(state, x, args, reports_errors=True)
        with numpy_rules():
            result = self._dense(found) if self._pattern is None else self._sparse(found)
        return result, found.state

    @property
    def _remembers(self) -> bool:
        """A given step leaves nothing to remember, and a bound needs a whole search."""
        return self._options.searches and self._options.lipschitz is None

    def _afresh(self, x: PyTree, args: tuple, value: PyTree = None) -> jacobians.Jacobian:
        target = Target(self._fun, lambda y: ((y, *args), {}), assume_scalar=False, value=value)
        return jacobians.estimate_jacobian(target, x, self._options)

    def _track(
        self,
        state: TrackerState | None,
        x: PyTree,
        args: tuple,
        value: PyTree = None,
        reports_errors: bool = False,
    ) -> Tracked:
        """`value` is the function's at x, if the caller has it."""
        arguments, fun, options = fingerprint(args), self._fun, self._options
        # The value can join the other points only if its shapes are known before it is evaluated.
        joins = (
            value is None and state is not None and isinstance(fun, BlackBox) and fun.is_parallel
        )
        joins = joins and not (isinstance(arguments, np.generic) and _differs(arguments, state))
        target = Target(
            fun,
            lambda point: ((point, *args), {}),
            assume_scalar=False,
            like=None if state is None else state.value,
            value=state.value if state is not None and joins else value,
        )

        def plan(xp: Namespace, inputs: Layout) -> Callable[[Problem], Tracked]:
            if self._pattern is None:
                directions = jacobians.directions_and_steps(xp, inputs, options)[0]
            else:
                # The columns move in groups, so the limit on directions × variables does not apply.
                directions = Coordinate(inputs.size, inputs.size)
                self._pattern.check_shape(inputs.shapes, None)
            if state is not None:
                _check_state(state, inputs)
            if options.max_evaluations is not None:
                _check_budget(self._line_count(directions), options.max_evaluations)
            return functools.partial(self._at, directions, state, arguments, joins, reports_errors)

        return solve_problem(target, x, options, "x", plan, state and state.memory["x"])

    def _line_count(self, directions: Directions) -> int:
        """Of a search."""
        return (
            directions.p if self._pattern is None else self._pattern.colours(directions.n).max() + 2
        )

    def _at(
        self,
        directions: Directions,
        state: TrackerState | None,
        arguments: UInt32[AnyArray, ""],
        joins: bool,
        reports_errors: bool,
        problem: Problem,
    ) -> Tracked:
        xp, options = problem.xp, self._options
        lines = problem.along(directions) if self._pattern is None else problem.axes()
        lines = lines.searching(True)
        if xp is not np:
            lines = lines._replace(x=stop_gradient(lines.x), value=stop_gradient(lines.value))
        entries = self._entries(problem, lines, state is None)
        shape = (
            (directions.p, len(lines.value))
            if self._pattern is None
            else self._pattern.places.shape
        )
        earlier = state and stored.restored(state.memory)
        if state is None or earlier is None or np.shape(earlier.derivative.slope) != shape:
            memory, changed = (
                Memory.blank(lines.x, lines.value, directions.p, shape),
                xp.ones((), bool),
            )
        else:
            memory, changed = stored.in_library(xp, earlier), arguments != state.arguments
        tolerance, budget = jacobians.tolerance(problem), options.max_evaluations
        requirements = Requirements(options.centred, tolerance, budget, reports_errors)
        found = follow(entries, requirements, memory, changed, not joins)
        if joins:
            problem = dataclasses.replace(problem, value=problem.outputs.unravel(found.value))
        calls = found.evaluations + 1
        value = problem.outputs.unravel(found.memory.value)
        total = calls if state is None else state.evaluations + calls
        version = xp.asarray(stored.VERSION, np.int32)
        after = TrackerState(
            version,
            total,
            problem.inputs.split(found.memory.x),
            value,
            xp.asarray(arguments),
            stored.plain(found.memory),
        )
        curvature = found.memory.curvatures.curvature
        return Tracked(problem, entries, found.derivative, curvature, calls, after)

    def _entries(self, problem: Problem, lines: Lines, first: bool) -> Entries:
        find = _searcher(problem, lines, first)
        if self._pattern is None:
            return DenseEntries(lines, find)
        if any(problem.outputs.wrappers):
            raise TypeError(
                "a tracker with sparsity needs real outputs; return the two parts apart"
            )
        self._pattern.check_shape(problem.inputs.shapes, problem.outputs.shapes)
        n = lines.directions.n
        return SparseEntries(
            lines, find, problem, *self._pattern.indices(n), self._pattern.colours(n)
        )

    def _dense(self, found: Tracked) -> FunctionEstimate:
        return as_estimate(dense_jacobian(found))

    def _sparse(self, found: Tracked) -> FunctionEstimate:
        problem, pattern, xp = found.problem, self._pattern, found.problem.xp
        assert pattern is not None and isinstance(found.entries, SparseEntries)
        slope, errors, codes = along_axes(found)
        rows, m, dtype = found.entries.rows, problem.outputs.size, size_dtype(problem.inputs)
        largest = absolute(xp.where(codes == 0, slope, 0)).max() + np.finfo(slope.dtype).tiny ** 0.5
        error, size = (
            largest * sums_by((x / largest) ** 2, rows, m) ** 0.5 for x in (errors, slope)
        )
        cases = ((sums_by((codes == c.value) * 1.0, rows, m) > 0, c) for c in WORST_FIRST)
        status = jacobians.with_tolerance(problem, first_status(*cases), error, size)
        whole = FunctionEstimate(
            gradient=pattern.filled(slope.astype(widest(*problem.inputs.dtypes))),
            status=problem.per_output(status.astype(np.int32)),
            condition=problem.per_output(xp.where(error < np.inf, 1, np.inf).astype(dtype)),
            bound=problem.per_output(xp.full(m, np.inf, dtype)),
            value=problem.value,
            step=problem.inputs.widened().unravel(found.derivative.step),
            evaluations=xp.asarray(found.evaluations, np.int32),
            error=problem.per_output(rounded_size(error, dtype)),
            entry_error=pattern.filled(rounded_size(errors, dtype)),
            entry_status=pattern.filled(codes),
        )
        return exported(whole)


def dense_jacobian(found: Tracked) -> jacobians.Jacobian:
    slope, error, status, step = found.derivative
    slopes = Slopes(slope, error, found.curvature, status, step, None, None, found.evaluations)
    return jacobians.assembled(found.problem, found.entries.lines, slopes, None, False)


def along_axes(found: Tracked) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The entries' slopes, errors and statuses, where the lines are the axes."""
    problem, (slope, error, status, _), xp = found.problem, found.derivative, found.problem.xp
    if (fixed := found.entries.lines.fixed) is not None:
        fixed = found.entries.of_lines(fixed) & found.entries.of_outputs(problem.has_value)
        slope, error, status = (xp.where(fixed, 0, x) for x in (slope, error, status))
    if possibly(~problem.usable):
        status = xp.where(problem.usable, status, problem.refusal)
    return slope, error, status.astype(np.int32)


def _differs(arguments: UInt32[AnyArray, ""], state: TrackerState | None) -> bool:
    """Whether eager arguments are new, so that the value may have other shapes."""
    known = state is not None and not is_traced(state.arguments)
    return known and state is not None and bool(arguments != state.arguments)


def _searcher(problem: Problem, lines: Lines, first: bool) -> Searcher:
    options, asked, guess = problem.options, jacobians.tolerance(problem), None
    if first and options.guess is not None:
        guess = checked(options.guess, problem.xp, lines.directions.p, len(lines.value))
    zero = problem.xp.zeros((), problem.x.dtype)
    stop = asked or Tolerance(zero + _SEARCH_RTOL, zero)
    request = Request(
        options.centred, options.max_evaluations, stop, guess=guess, gathers=False, raises=False
    )
    return Searcher(problem.stated(), request)


def _blank_state() -> TrackerState:
    memory = Memory.blank(np.zeros(1), np.zeros(1), 1, (1, 1))
    version, none = np.array(stored.VERSION, np.int32), np.zeros((), np.int32)
    return TrackerState(version, none, [], None, none.astype(np.uint32), stored.plain(memory))


def _check_budget(p: int, budget: int) -> None:
    if budget < least_budget(p):
        raise ValueError(
            f"max_evaluations must be at least {least_budget(p)} for a tracker's search along {p} "
            f"directions, got {budget}; it limits each update, and most take {p + 1}"
        )


def _check_state(state: TrackerState, inputs: Layout) -> None:
    if not is_traced(state.version) and state.version > stored.VERSION:
        raise ValueError(
            f"this state has format {state.version}, and this version of jaxsimplex reads formats "
            f"up to {stored.VERSION}; upgrade jaxsimplex"
        )
    if (shapes := tuple(leaf.shape for leaf in state.x)) != inputs.shapes:
        raise ValueError(
            f"x has leaves of shape {list(inputs.shapes)}, but the earlier points had "
            f"{list(shapes)}; start again for a new shape"
        )


def tracker(fun: Function, *, sparsity: PyTree = None, **options: PyTree) -> Tracker:
    """Derivatives of `fun` at a sequence of nearby points, such as an optimiser's iterates.

    A tracker remembers each variable's curvature L and the function's noise ε. With them one point
    at a step of 2·√(ε/L) gives each slope, so a gradient takes about n + 1 calls. It takes a pair
    of points where one is not accurate enough. It searches again, as `estimate` does, after a jump
    in x or in the value, and when the further arguments change. It is pure, and runs under `jit`,
    `vmap` and `scan`.

    Args:
        fun: a function `fun(x, *args)` that JAX can trace, or a `blackbox`.
        sparsity: the Jacobian's pattern, as in `jacobian`.
        **options: those of `estimate`. With `rtol` or `atol` each update meets that tolerance if it
            can. By default it aims at an `error` that is small enough for an optimiser. With a
            `step` or with `lipschitz` nothing is remembered, and each update is an `estimate`.

    Returns:
        A `Tracker`. `init(x, *args)` gives the first `TrackerState`. `update(state, x, *args)`
        gives a `FunctionEstimate` and the next state. At a kink the slope is the mean of the two
        sides, with the status `NOT_SMOOTH`. It is NaN only if no point on either side has a value.

    Raises:
        ValueError: from `update`, if x has another shape than before.

    Examples:
        >>> track = jsx.tracker(jsx.blackbox(lambda x: np.sum(np.sin(x))))
        >>> state = track.init(np.ones(5))
        >>> found, state = track.update(state, np.full(5, 1.1))
        >>> print(found.gradient[0].round(5), np.cos(1.1).round(5), found.evaluations)
        0.4536 0.4536 6
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    chosen = Options.of(options)
    if sparsity is None:
        return Tracker(fun, chosen, None)
    if not (chosen.directions is None or str(chosen.directions) == "coordinate"):
        raise ValueError("sparsity chooses the directions itself, so leave directions out")
    if not chosen.searches or chosen.lipschitz is not None:
        raise ValueError(
            "with sparsity a tracker chooses the steps and gives no bound, so leave step and "
            "lipschitz out, or use jacobian"
        )
    return Tracker(fun, chosen, Pattern.of(sparsity))
