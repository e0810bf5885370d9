"""`objective`: a tracker behind the calling conventions of `scipy.optimize`."""

from __future__ import annotations

import copy
import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import numpy_rules
from ..core.pytrees import flatten, map_leaves
from ..functions.blackbox import BlackBox, blackbox
from ..functions.calls import own_copy
from ..functions.fingerprint import exact_fingerprint
from ..functions.variables import Layout
from . import tracker as trackers
from .jacobians import Jacobian
from .problem import Problem
from .tracker import Tracked, TrackerState

if TYPE_CHECKING:
    from jaxtyping import Bool, PyTree

    from ..core.typing import AnyArray, Function

_BLACKBOX_OPTIONS = "executor", "vectorized", "on_error", "result_shape", "timeout"
# The variables that a warning names.
_MOST_NAMED = 5


class _Latest(NamedTuple):
    """What is known at the latest point."""

    key: tuple
    value: PyTree
    derivative: PyTree = None


class Objective:
    """What `objective` returns. Calling it gives the pair (value, derivative).

    Attributes:
        evaluations: the calls of the function so far.
        state: the `TrackerState`, or None before the first derivative. To resume a run, assign a
            stored one.

    Examples:
        >>> objective = jsx.objective(lambda x: x @ x)
        >>> print(objective.fun([1.0, 2.0]), objective.evaluations)
        5.0 1
    """

    def __init__(self, box: BlackBox, sparsity: PyTree, options: dict[str, PyTree]) -> None:
        self.evaluations = 0
        self.state: TrackerState | None = None
        self._box, self._latest = box.counted(self._count), _Latest((), None)
        self._tracker = trackers.tracker(self._box, sparsity=sparsity, **options)

    def _count(self, calls: int) -> None:
        self.evaluations += calls

    def __call__(self, x: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        """The value and the derivative, for `minimize(objective, x0, jac=True)`."""
        x, key = _as_floats(x), exact_fingerprint((x, args))
        latest = self._latest if self._latest.key == key else _Latest(key, None)
        if latest.derivative is None and not self._tracker._remembers:
            whole = self._tracker._afresh(x, args, latest.value)
            latest = self._latest = _Latest(key, whole.problem.value, _dense_derivative(whole))
        elif latest.derivative is None:
            found = self._tracker._track(self.state, x, args, latest.value)
            latest = _Latest(key, found.problem.value, self._derivative(found))
            self.state, self._latest = found.state, latest
        # An optimiser may change what it is given.
        return _copied(latest.value), _copied(latest.derivative)

    def fun(self, x: PyTree, *args: PyTree) -> PyTree:
        """The value alone, which takes one call. A following `jac` at this x uses it."""
        x, key = _as_floats(x), exact_fingerprint((x, args))
        if self._latest.key != key:
            self._latest = _Latest(key, self._box.eager(((x, *args), {})))
        return _copied(self._latest.value)

    def jac(self, x: PyTree, *args: PyTree) -> PyTree:
        """The gradient or the Jacobian alone."""
        return self(x, *args)[1]

    def _derivative(self, found: Tracked) -> PyTree:
        problem, pattern = found.problem, self._tracker._pattern
        with numpy_rules():
            if pattern is not None:
                slopes = trackers.along_axes(found)[0]
                _warn_if_lost(found.entries.line_any(np.isnan(slopes))[None], problem)
                return pattern.filled(slopes)
            if not found.entries.lines.on_axes or problem.options.dtype is not None:
                return _dense_derivative(trackers.dense_jacobian(found))
            slopes = trackers.along_axes(found)[0].T
            _warn_if_lost(np.isnan(slopes), problem)
            return problem.per_entry(slopes, problem.inputs)


def _dense_derivative(found: Jacobian) -> PyTree:
    _warn_if_lost(np.isnan(found.gradients.gradient), found.problem)
    return found.problem.per_entry(found.gradients.gradient, found.layout)


def _copied(tree: PyTree) -> PyTree:
    if isinstance(tree, float):
        return tree
    return tree.copy() if type(tree) is np.ndarray else copy.deepcopy(tree)


def _as_floats(x: PyTree) -> PyTree:
    """As SciPy does, take a list of numbers for a vector, and integers for floats."""
    if isinstance(x, list | tuple) and all(
        isinstance(entry, int | float | np.number) for entry in x
    ):
        x = np.array(x)
    if type(x) is np.ndarray or isinstance(x, int):
        return x if np.asarray(x).dtype.kind == "f" else np.asarray(x, float)
    return map_leaves(own_copy, x)


def _names(layout: Layout, places: np.ndarray) -> list[str]:
    paths = jax.tree.leaves_with_path(layout.restore(range(len(layout.shapes))))
    starts, names = np.cumsum([0, *layout.sizes]), []
    for place in places:
        leaf = int(np.searchsorted(starts, place, side="right")) - 1
        path = jax.tree_util.keystr(paths[leaf][0]) if len(paths) == len(layout.shapes) else ""
        index = np.unravel_index(place - starts[leaf], layout.shapes[leaf])
        names.append(f"x{path}" + (f"[{', '.join(map(str, index))}]" if index else ""))
    return names


def _warn_if_lost(lost: Bool[AnyArray, "m n"], problem: Problem) -> None:
    if not np.count_nonzero(lost):
        return
    places = np.flatnonzero(lost.any(0))
    names = ", ".join(_names(problem.inputs, places[:_MOST_NAMED]))
    more = f" and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else ""
    cause = "the function has no finite value on either side of x"
    if not problem.usable:
        cause = "x is not finite, or is outside lower and upper"
    elif not all(np.isfinite(leaf).all() for leaf in flatten(problem.value)[0]):
        cause = "the function's value at x is not finite"
    warnings.warn(f"the slope along {names}{more} is NaN: {cause}", RuntimeWarning, stacklevel=4)


def objective(fun: Function, *, sparsity: PyTree = None, **options: PyTree) -> Objective:
    """A NumPy function with its gradient or Jacobian, for `scipy.optimize` and its like.

    It is a `tracker` that keeps its own state, so a gradient takes about n + 1 calls. Pass it as
    `minimize(objective, x0, jac=True)`, or pass `objective.fun` and `objective.jac` apart, so that
    a rejected point costs one call. It computes in float64 whatever JAX's settings are, and it does
    not evaluate a point twice in a row.

    Args:
        fun: a function `fun(x, *args)` of NumPy arrays, or a `blackbox`. It is never traced.
        sparsity: the Jacobian's pattern, as in `jacobian`. The Jacobian is then of its kind.
        **options: those of `blackbox` and of `tracker`. If the optimiser has bounds, pass them here
            too as `lower` and `upper`, so that no call is made outside them.

    Returns:
        An `Objective`. At a kink its slope is the mean of the two sides. Where a step fails it
        tries the other side, and then shorter steps. If they all fail, the slope is NaN, with a
        warning that names the variable. An exception from `fun` leaves the state as it was.

    Raises:
        ValueError: from a call, if x has another shape than before.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> printed = jsx.objective(lambda x: float(f"{rosen(x):.6g}"))
        >>> print(minimize(printed, [-1.2, 1.0], jac=True).x.round(2))
        [1. 1.]
    """
    own = {name: options.pop(name) for name in _BLACKBOX_OPTIONS if name in options}
    if own and isinstance(fun, BlackBox):
        raise TypeError(f"fun is already a blackbox, so give it {next(iter(own))} there")
    return Objective(fun if isinstance(fun, BlackBox) else blackbox(fun, **own), sparsity, options)
