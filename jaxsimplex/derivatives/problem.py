"""What every derivative starts from: x and its value as flat vectors, in NumPy or in JAX."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
import numpy as np

from ..core.arguments import as_array, is_narrowed, is_traced
from ..core.backend import is_staging, namespace, numpy_rules, possibly, some, stop_gradient
from ..core.norms import norm
from ..core.pytrees import flatten
from ..core.status import Status, first_status
from ..functions.blackbox import BlackBox
from ..functions.evaluation import Evaluator, Pinned, Target, default_chunk
from ..functions.variables import Layout, box, to_working
from ..functions.wrappers import Complex
from ..steps.directions import MOST_STREAMED, Coordinate, Directions
from ..steps.lines import Lines
from ..steps.noise.model import Noise, Stated
from ..steps.search import adaptive
from ..steps.search.machine import SearchResult
from ..steps.search.plan import Request
from .options import Options

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree, Shaped

    from ..core.typing import AnyArray, Namespace

Result = TypeVar("Result")
# An optimiser's own arithmetic can leave x this many roundings outside a limit.
_ROUNDINGS_OUTSIDE = 4
# The most points of one round of the search, for each variable.
_POINTS_IN_A_ROUND = 10
# Of a dense Jacobian, which then takes 2 GB in float64.
MOST_ENTRIES = 2**28


@dataclasses.dataclass(frozen=True)
class Problem:
    options: Options
    # x's layout as results come in it; `evaluate.inputs` has it as the function gets it.
    inputs: Layout
    evaluate: Evaluator
    x: Float[AnyArray, " n"]
    limits: tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]] | None
    value: PyTree
    aux: PyTree
    # OK, or why nothing can be evaluated around x.
    refusal: Int[AnyArray, ""]
    # How far JAX moved float64 data by narrowing it.
    shift: float
    # The flat value that differences are taken from, and the calls that replaced one that failed.
    centre: Float[AnyArray, " m"]
    retries: Int[AnyArray, ""] | int = 0

    @property
    def xp(self) -> Namespace:
        return self.evaluate.xp

    @property
    def outputs(self) -> Layout:
        return self.evaluate.outputs

    @property
    def usable(self) -> Bool[AnyArray, ""]:
        return self.refusal == Status.OK.value

    @property
    def has_value(self) -> Bool[AnyArray, " m"]:
        """The outputs that are finite at a usable x. The others have no slope, not even 0."""
        return self.usable & self.xp.isfinite(self.centre)

    def zero_if_fixed(self, entries: Shaped[AnyArray, "m n"]) -> Shaped[AnyArray, "m n"]:
        """With 0, which is also `Status.OK`, for each variable whose limits are equal."""
        if (pinned := self.evaluate.pinned) is None:
            return entries
        return self.xp.where(pinned.mask & self.has_value[:, None], 0, entries)

    def check_columns(self, columns: int) -> None:
        """Refuse to hold more slopes than `MOST_ENTRIES`, at this many for each output."""
        if (entries := self.outputs.size * columns) > MOST_ENTRIES:
            raise ValueError(
                f"a Jacobian of {self.outputs.size:,} outputs and {columns:,} columns has "
                f"{entries:,} entries, and the limit is {MOST_ENTRIES:,}. If most are zero, pass "
                "their pattern as sparsity; otherwise take the outputs in several calls"
            )

    def along(self, directions: Directions) -> Lines:
        """Lines along which every output's slope will be held."""
        self.check_columns(directions.p)
        return self.axes()._replace(directions=directions)

    def axes(self) -> Lines:
        """The variables' own lines, of any number, for their lengths and limits."""
        n = self.inputs.size
        return Lines(self.x, self.centre, self.limits, self.usable, Coordinate(n, n), self.evaluate)

    def constant(self, name: str) -> Float[AnyArray, ""] | None:
        given = getattr(self.options, name)
        return None if given is None else stop_gradient(to_working(self.xp, given))

    def _eps(self) -> Float[AnyArray, " m"]:
        zeros = self.xp.zeros(self.outputs.size, self.x.dtype)
        return zeros + self.outputs.eps

    def stated(self) -> Stated:
        zero, given = self.xp.zeros((), self.x.dtype), map(self.constant, ("noise", "abs_noise"))
        return Stated(self._eps(), *(zero if size is None else size for size in given))

    def noise(self, centre: Float[AnyArray, " m"]) -> Noise:
        if self.options.states_noise:
            return Noise.of(self.stated(), centre)
        return Noise.of_rounding(self._eps())

    def search(self, lines: Lines, request: Request) -> SearchResult:
        return adaptive.find(lines, self.noise(lines.value), request)

    def per_output(
        self,
        flat: Shaped[AnyArray, "m ..."],
        shape: Callable[[AnyArray], PyTree] = lambda part: part,
        merge: Callable[[AnyArray], AnyArray] | None = None,
    ) -> PyTree:
        """A pytree like the function's value, of what `shape` makes of each leaf's part.

        `merge` joins the two parts of a complex output, which by default make a complex number.
        """
        if self.outputs.shapes == ((),):
            return self.outputs.restore([shape(flat[0, ...])])
        xp, leaves, start = namespace(flat), [], 0
        for own, size, wrapper in zip(
            self.outputs.shapes, self.outputs.sizes, self.outputs.wrappers, strict=True
        ):
            part, start = flat[start : start + size].reshape(own + flat.shape[1:]), start + size
            if isinstance(wrapper, Complex):
                part = (merge or wrapper.wrap)(xp.moveaxis(part, len(own) - 1, -1))
            leaves.append(shape(part))
        return self.outputs.restore(leaves)

    def per_entry(self, flat: Float[AnyArray, "m n"], layout: Layout, **how: PyTree) -> PyTree:
        """`per_output` of pytrees like x, in the layout's dtypes."""

        def like_x(part: AnyArray) -> PyTree:
            return layout.rebuild(typed(layout, part))

        return self.per_output(flat, like_x, **how)


def typed(layout: Layout, part: Shaped[AnyArray, "*batch n"]) -> list[AnyArray]:
    """`Layout.typed`, which keeps the derivative of a complex output complex."""
    if part.dtype.kind != "c":
        return layout.typed(part)
    dtypes = (np.result_type(layout.formats[d].carrier, np.complex64) for d in layout.dtypes)
    return [leaf.astype(dtype) for leaf, dtype in zip(layout.split(part), dtypes, strict=True)]


class _ClosesOverTracers(Exception):
    """The function's value is traced although its arguments are not."""


def solve_problem(
    target: Target,
    x: PyTree,
    options: Options,
    name: str,
    plan: Callable[[Namespace, Layout], Callable[[Problem], Result]],
    also: PyTree = None,
) -> Result:
    """Run what `plan` returns; it can refuse a request before the function is first called.

    All runs in NumPy, unless JAX is tracing something that the result depends on, such as `also`.
    """
    errstate = np.geterr()

    def run(xp: Namespace) -> Result:
        on_host = xp is np and isinstance(target.fun, BlackBox)
        inputs = Layout.of_variables(x, name, keep_float64=on_host)
        with numpy_rules():
            compute = plan(xp, inputs)
        problem = _pose(xp, target, x, inputs, options, errstate)
        with numpy_rules():
            return compute(problem)

    if not (
        is_staging() or options.traced or is_traced((target.call(x), flatten(x, True)[0], also))
    ):
        try:
            return run(np)
        except _ClosesOverTracers:
            pass
    return run(jnp)


def _moved_inside(
    inputs: Layout, x: Float[AnyArray, " n"], lower: AnyArray, upper: AnyArray
) -> tuple[Float[AnyArray, " n"], Bool[AnyArray, ""]]:
    """The nearest point within the limits, and whether x is there but for a few roundings."""
    xp = namespace(x, lower, upper)
    nearest = xp.where(x < lower, lower, xp.where(x > upper, upper, x))
    # A step from the far limit may end beside a limit of 0, so the box's width counts up to 1.
    width = xp.where(upper - lower < np.inf, xp.minimum(upper - lower, 1), 0)
    allowed = _ROUNDINGS_OUTSIDE * inputs.spacing(xp.maximum(abs(nearest), width))
    return nearest, ((abs(x - nearest) <= allowed) & (lower <= upper)).all()


def _pose(
    xp: Namespace, target: Target, x: PyTree, inputs: Layout, options: Options, errstate: PyTree
) -> Problem:
    fun, lower, upper = target.fun, options.lower, options.upper
    on_host = xp is np and isinstance(fun, BlackBox)
    passed = inputs if on_host else inputs.without_labels()
    with numpy_rules():
        centre = start = inputs.round(inputs.ravel(xp, x))
        limits = pinned = None
        inside: Bool[AnyArray, ""] | np.bool_ = np.True_
        if lower is not None or upper is not None:
            limits = box(xp, inputs, start, lower, upper)
            centre, inside = _moved_inside(inputs, start, *limits)
            if target.widens_limits and not inside and (limits[0] <= limits[1]).all():
                centre, inside = start, np.True_
                limits = np.minimum(limits[0], start), np.maximum(limits[1], start)
            if possibly(fixed := limits[0] == limits[1]):
                # To the search a fixed variable is a free one that the function ignores.
                pinned = Pinned(fixed, centre)
                limits = xp.where(fixed, -np.inf, limits[0]), xp.where(fixed, np.inf, limits[1])
        finite = ~some(~xp.isfinite(start))
        refusal = first_status((~finite, Status.NONFINITE_POINT), (~inside, Status.NO_ROOM))
        point = passed.unravel(centre, None if on_host else jnp.asarray)

    expected = None
    if isinstance(fun, BlackBox) and xp is not np:
        expected = target.expected(point, lower, upper)
    if target.value is not None:
        result = target.value
    elif not isinstance(fun, BlackBox):
        result = target.run(point)
    elif xp is np:
        result = fun.eager(target.call(point))
    else:
        result = fun.traced(target.call(point), expected)
    value, aux = target.split(result)
    if xp is np and is_traced(value):
        raise _ClosesOverTracers
    outputs = target.layout(value, keep_float64=on_host)
    _check_chunk(options.chunk_size, inputs.size)
    chunk = options.chunk_size or default_chunk(inputs.size, fun)
    evaluate = Evaluator(target, xp, passed, outputs, chunk, expected, errstate, pinned)
    shift = 0.0 if on_host else _shift(x, inputs)
    returned = inputs.for_derivatives() if xp is np else passed
    with numpy_rules():
        flat = outputs.ravel(xp, value)
        problem = Problem(
            options, returned, evaluate, centre, limits, value, aux, refusal, shift, flat
        )
        if not (evaluate.is_black_box and options.searches and options.max_evaluations is None):
            return problem
        flat, retries = problem.axes().searching(True).value_or_one_nearby()
        return dataclasses.replace(problem, centre=flat, retries=retries)


def _check_chunk(chunk: int | None, n: int) -> None:
    if chunk is not None and min(chunk, _POINTS_IN_A_ROUND * n) * n > max(MOST_STREAMED, n):
        raise ValueError(
            f"chunk_size must be at most {max(1, MOST_STREAMED // n):,} for {n:,} variables, "
            f"got {chunk:,}; leave it out, since the results do not depend on it"
        )


def _shift(x: PyTree, inputs: Layout) -> float:
    pairs = zip((as_array(leaf, "x") for leaf in inputs.floats(x)), inputs.dtypes, strict=True)
    lost = [(a - a.astype(dtype)).ravel() for a, dtype in pairs if is_narrowed(a)]
    return float(norm(np.concatenate(lost))) if lost else 0.0
