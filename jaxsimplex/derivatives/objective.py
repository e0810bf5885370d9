"""`objective`: a tracker behind the calling conventions of `scipy.optimize`."""

from __future__ import annotations

import copy
import functools
import numbers
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.pytrees import flatten, map_leaves
from ..functions.blackbox import BlackBox, blackbox
from ..functions.calls import Call, own_copy
from ..functions.fingerprint import exact_fingerprint
from .estimate import FunctionEstimate
from .tracked import Afresh, Bare, Tracked
from .tracker import TrackerState, tracker

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Function

_BLACKBOX_OPTIONS = "executor", "vectorized", "on_error", "result_shape", "timeout", "progress"


class _Anchor(NamedTuple):
    """The latest point with a derivative of its own."""

    others: tuple
    reading: Tracked | Afresh
    slopes: Bare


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
        self._box = box.counted(self._count)
        self._advance = functools.partial(
            tracker(self._box, sparsity=sparsity, **options).advance, widens_limits=True
        )
        self._anchor: _Anchor | None = None
        # The arguments and the value of a `fun`, until the next call of any kind.
        self._pending: tuple[tuple, PyTree] = (), None
        self._has_warned = False

    def _count(self, calls: int) -> None:
        self.evaluations += calls

    @property
    def estimate(self) -> FunctionEstimate | None:
        """The latest derivative with its error, status and bound, or None before the first."""
        return self._anchor and self._anchor.reading.estimate()

    def __call__(self, x: PyTree, *args: PyTree, **kwargs: PyTree) -> tuple[PyTree, PyTree]:
        """The value and the derivative, for `minimize(objective, x0, jac=True)`."""
        self._pending = (), None
        return self._both(_as_floats(x), (args, kwargs), None)

    def fun(self, x: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        """The value alone, which takes one call. A `jac` at this x just afterwards uses it."""
        x, self._pending = _as_floats(x), ((), None)
        self._pending = exact_fingerprint((x, args, kwargs)), self._box.eager(((x, *args), kwargs))
        return _copied(self._pending[1])

    def jac(self, x: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        """The gradient or the Jacobian alone."""
        x, (key, value), self._pending = _as_floats(x), self._pending, ((), None)
        known = value is not None and key == exact_fingerprint((x, args, kwargs))
        return self._both(x, (args, kwargs), value if known else None)[1]

    def _both(self, x: PyTree, others: Call, value: PyTree) -> tuple[PyTree, PyTree]:
        anchor, key = self._anchor, exact_fingerprint(others) if any(others) else ()
        alike = anchor and type(x) is np.ndarray and anchor.slopes.layout.shapes == (x.shape,)
        if (
            anchor
            and alike
            and key == anchor.others
            and (stretch := anchor.slopes.stretch(x.ravel())) > 1
        ):
            value = self._box.eager(((x, *others[0]), others[1])) if value is None else value
            if (slopes := self._beside(anchor.slopes, x, others, value, stretch)) is not None:
                return _copied(value), slopes.derivative
        reading, state = self._advance(self.state, x, others, value)
        slopes = reading.bare()
        self.state, self._anchor = state, _Anchor(key, reading, slopes)
        if (complaint := slopes.complaint()) and not self._has_warned:
            self._has_warned = True
            warnings.warn(complaint, RuntimeWarning, stacklevel=3)
        # An optimiser may change what it is given.
        return _copied(slopes.problem.value), _copied(slopes.derivative)

    def _beside(
        self, anchor: Bare, x: PyTree, others: Call, value: PyTree, stretch: float
    ) -> Bare | None:
        """The derivative at x, on the line from the anchor's to one that is further away."""
        start = anchor.problem.x
        for signed in (stretch, -stretch) if anchor.explains(x.ravel(), value) else ():
            if anchor.allows(far := start + signed * (x.ravel() - start)):
                found = self._advance(self.state, far.reshape(x.shape).astype(x.dtype), others)
                return anchor.towards(found.reading.bare(), 1 / signed)
        return None


def _copied(tree: PyTree) -> PyTree:
    if isinstance(tree, float):
        return tree
    return tree.copy() if type(tree) is np.ndarray else copy.deepcopy(tree)


def _as_floats(x: PyTree) -> PyTree:
    """As SciPy does, take a list of numbers for a vector, and integers for floats."""
    if isinstance(x, list | tuple) and all(isinstance(entry, numbers.Number) for entry in x):
        x = np.array(x)
    if type(x) is not np.ndarray or x.dtype.kind != "f":
        if any(map(np.iscomplexobj, flatten(x)[0])):
            raise TypeError("x must be real; hold its real and imaginary parts as separate entries")
        return (
            np.asarray(x, float)
            if type(x) is np.ndarray or isinstance(x, int)
            else map_leaves(own_copy, x)
        )
    return x


def objective(fun: Function, *, sparsity: PyTree = None, **options: PyTree) -> Objective:
    """A NumPy function with its gradient or Jacobian, for `scipy.optimize` and its like.

    It is a `tracker` that keeps its own state, so a gradient takes about n + 1 calls. Pass it as
    `minimize(objective, x0, jac=True)`, or pass `objective.fun` and `objective.jac` apart, so that
    a rejected point costs one call. It computes in float64 whatever JAX's settings are.

    Args:
        fun: a function `fun(x, *args)` of NumPy arrays, or a `blackbox`. It is never traced.
        sparsity: the Jacobian's pattern, as in `jacobian`. The Jacobian is then of its kind.
        **options: those of `blackbox` and of `tracker`. If the optimiser has bounds, pass them here
            too as `lower` and `upper`, so that no call is made further outside them than the
            optimiser's own x.

    Returns:
        An `Objective`. At a kink its slope is the mean of the two sides. Where a step fails it
        tries the other side, and then shorter steps. If they all fail, the slope is NaN. It warns
        once if a derivative is NaN or of no use. A value with one entry gets a gradient of the
        shape of x, as in SciPy. An exception from `fun` leaves the state as it was.

    Raises:
        ValueError: from a call, if x has another shape than before.
        TypeError: from a call, if x is complex.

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
