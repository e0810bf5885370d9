"""`tracker`: derivatives at the iterates of an optimiser, at about n + 1 calls each."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.arguments import is_traced
from ..core.backend import stop_gradient
from ..functions.blackbox import BlackBox
from ..functions.calls import Call
from ..functions.evaluation import Target
from ..functions.fingerprint import fingerprint
from ..functions.variables import Layout
from ..steps.directions import Coordinate, Directions
from ..steps.lines import Lines
from ..steps.search.guess import checked
from ..steps.search.plan import Request, Tolerance, least_budget
from ..tracking import stored
from ..tracking.entries import DenseEntries, Entries, Searcher
from ..tracking.follow import follow
from ..tracking.memory import Memory
from ..tracking.point import Requirements
from . import jacobians
from .estimate import FunctionEstimate
from .options import Options
from .patterns import Pattern
from .problem import Problem, solve_problem
from .sparse_entries import SparseEntries
from .tracked import Afresh, Tracked

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float, Int, PyTree, UInt32

    from ..core.typing import AnyArray, Function, Namespace

# A tracker's search need only find the curvature and the noise. On the lines that its first attempt
# leaves open, it stops at an eighth of this tolerance.
_SEARCH_RTOL = 0.5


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


class Advance(NamedTuple):
    """What `Tracker.advance` returns."""

    reading: Tracked | Afresh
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
        if not self._options.searches:
            return _blank_state()
        state = self.advance(None, x, (args, {})).state
        return state._replace(memory=state.memory | {"points": 0 * state.memory["points"]})

    def update(
        self, state: TrackerState, x: PyTree, *args: PyTree
    ) -> tuple[FunctionEstimate, TrackerState]:
        """The value and the derivative of `fun(x, *args)`, and the next state."""
        if not isinstance(state, TrackerState):
            raise TypeError(f"state must come from init or update, got {type(state).__name__}")
        reading, state = self.advance(state, x, (args, {}))
        return reading.estimate(), state

    def advance(
        self,
        state: TrackerState | None,
        x: PyTree,
        others: Call,
        value: PyTree = None,
        widens_limits: bool = False,
    ) -> Advance:
        """`init` or `update`, for `Objective`, which often needs no `FunctionEstimate`.

        `others` has the further arguments and keywords, and `value` the function's at x if it is
        known. With `widens_limits`, a limit that x is beyond moves out to x.
        """
        arguments, fun, options = (
            fingerprint(others[0] + tuple(others[1].items())),
            self._fun,
            self._options,
        )
        # The value can join the other points only if its shapes are known before it is evaluated.
        known = state if state is not None and state.x else None
        joins = (
            value is None and known is not None and isinstance(fun, BlackBox) and fun.is_parallel
        )
        joins = joins and not (isinstance(arguments, np.generic) and _differs(arguments, known))
        target = Target(
            fun,
            lambda point: ((point, *others[0]), others[1]),
            assume_scalar=False,
            like=known and known.value,
            value=known.value if known and joins else value,
            widens_limits=widens_limits,
        )

        def plan(xp: Namespace, inputs: Layout) -> Callable[[Problem], Advance]:
            if self._pattern is not None:
                # The columns move in groups, so the limit on directions × variables does not apply.
                directions: Directions = Coordinate(inputs.size, inputs.size)
                self._pattern.check_shape(inputs.shapes, None)
                _check_budget(
                    int(self._pattern.colours(inputs.size).max()) + 2, options.max_evaluations
                )
            else:
                directions, steps = jacobians.directions_and_steps(xp, inputs, options)
                jacobians.check_budget(directions.p, options)
                if not options.can_search(directions.p):
                    return functools.partial(_afresh, directions, steps, state or _blank_state())
            if known is not None:
                _check_state(known, inputs)
            return functools.partial(self._at, directions, known, arguments, joins)

        return solve_problem(target, x, options, "x", plan, known and known.memory["x"])

    def _at(
        self,
        directions: Directions,
        state: TrackerState | None,
        arguments: UInt32[AnyArray, ""],
        joins: bool,
        problem: Problem,
    ) -> Advance:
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
            memory = Memory.blank(lines.x, lines.value, directions.p, shape)
            changed = xp.ones((), bool)
        else:
            memory, changed = stored.in_library(xp, earlier), arguments != state.arguments
        tolerance, budget = jacobians.tolerance(problem), options.max_evaluations
        requirements = Requirements(
            options.centred, tolerance, budget, options.lipschitz is not None
        )
        path = follow(entries, requirements, memory, changed, not joins)
        if joins:
            centre = path.point.entries.lines.value
            problem = dataclasses.replace(
                problem, value=problem.outputs.unravel(centre), centre=centre
            )
        calls = path.evaluations + 1 + problem.retries
        after = TrackerState(
            xp.asarray(stored.VERSION, np.int32),
            calls if state is None else state.evaluations + calls,
            problem.inputs.split(path.memory.x),
            problem.outputs.unravel(path.memory.value),
            xp.asarray(arguments),
            stored.plain(path.memory),
        )
        return Advance(Tracked(problem, path, self._pattern), after)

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


def _afresh(
    directions: Directions, steps: AnyArray | None, state: TrackerState, problem: Problem
) -> Advance:
    """One stencil leaves nothing to remember."""
    found = jacobians.jacobian_of(directions, steps, problem)
    return Advance(
        Afresh(found), state._replace(evaluations=state.evaluations + found.slopes.evaluations)
    )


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


def _check_budget(p: int, budget: int | None) -> None:
    if budget is not None and budget < least_budget(p):
        raise ValueError(
            f"max_evaluations must be at least {least_budget(p)} for a tracker with this "
            f"sparsity, got {budget}; it limits each update, and most take {p + 1}"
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
            can. By default it aims at an `error` that is small enough for an optimiser. With
            `lipschitz` every line gets a pair of points, for the bound. With a `step`, or a
            `max_evaluations` that allows no search, each update is an `estimate`.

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
