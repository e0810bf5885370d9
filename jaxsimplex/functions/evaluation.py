"""The user's function as a map from flat points to flat values, evaluated in chunks."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arguments import is_leaf, is_traced
from ..core.backend import full_products, map_rows, namespace, numpy_rules
from ..core.pytrees import map_leaves
from . import results
from .blackbox import BlackBox, without_warnings
from .calls import DOMAIN_ERRORS, FAILED, Call
from .variables import Layout, box

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.typing import AnyArray, Function, Namespace

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_STRAYED = (
    "This came from a point that jaxsimplex chose near x. If the function is not defined there, "
    "pass lower and upper, or use blackbox(fun, on_error='nan')."
)


class Untraceable(TypeError):
    """The function needs concrete values, and got JAX's tracers."""


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Around a call of the user's function, to name the remedy if JAX cannot trace it."""
    try:
        yield
    except _NEEDS_VALUES as error:
        raise Untraceable(
            "JAX cannot trace this function; wrap it as jsx.blackbox(fun) to run it as it is"
        ) from error


@dataclasses.dataclass(frozen=True)
class Target:
    """`fun`, and where x goes among its arguments."""

    fun: Function
    call: Callable[[PyTree], Call]
    has_aux: bool = False
    scalar_only: bool = False
    # Whether a trace may take a black box's result for one number, without calling it to see.
    assume_scalar: bool = True
    # An earlier value, whose shapes spare a trace that call; and the value at x, if it is known.
    like: PyTree = None
    value: PyTree = None
    # Whether a limit that x is beyond moves out to x. Otherwise such an x is refused.
    widens_limits: bool = False
    # Whether the derivative trains a model, which one NaN would ruin and which needs few digits.
    trains: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be callable, got {type(self.fun).__name__}")

    def split(self, result: PyTree) -> tuple[PyTree, PyTree]:
        """The value and the aux."""
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"with has_aux the function must return a pair, got {result!r}")
        value, aux = result if self.has_aux else (result, None)
        return (results.as_floats(value) if isinstance(self.fun, BlackBox) else value), aux

    def run(self, x: PyTree) -> PyTree:
        args, kwargs = self.call(x)
        # A black box must compute at x as it does at the other points, which do not pass here.
        with (
            tracing(),
            contextlib.nullcontext() if isinstance(self.fun, BlackBox) else full_products(),
        ):
            return self.fun(*args, **kwargs)

    def expected(self, x: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
        """A black box's result shapes, found without a call outside the limits."""
        assert isinstance(self.fun, BlackBox)
        if self.like is not None:
            return map_leaves(results.shape_of, self.like)
        stand_in = None
        if not (self.assume_scalar or is_traced((lower, upper))):
            layout, ones = Layout.of_variables(x, "x"), np.ones(1)
            with numpy_rules():
                inside = np.clip(ones, *box(np, layout, ones * np.nan, lower, upper))
            stand_in = self.call(layout.unravel(inside))
        found = self.fun.expected(self.call(x), stand_in)
        return results.with_aux(found, True) if self.has_aux else results.as_floats(found)

    def layout(self, value: PyTree, keep_float64: bool) -> Layout:
        outputs = Layout.of_outputs(value, keep_float64)
        if self.scalar_only and not (is_leaf(value) and outputs.shapes == ((),)):
            came = "a complex one" if any(outputs.wrappers) else "shape {}"
            raise TypeError(
                "a gradient needs a function with one real scalar output, got "
                f"{came.format(map_leaves(np.shape, value))}; use jacobian, or has_aux for extra "
                "outputs"
            )
        return outputs


class Pinned(NamedTuple):
    """The variables whose limits are equal. The function always gets their own values."""

    mask: Bool[AnyArray, " n"]
    values: Float[AnyArray, " n"]


class Evaluator(NamedTuple):
    target: Target
    xp: Namespace
    inputs: Layout
    outputs: Layout
    chunk: int
    # A black box's result shapes, under a trace.
    expected: PyTree
    # The caller's floating-point error settings, which hold inside their function.
    errstate: PyTree
    pinned: Pinned | None
    # Whether a `ValueError` or an `ArithmeticError` counts as a failed point.
    searching: bool = False

    @property
    def is_black_box(self) -> bool:
        return isinstance(self.target.fun, BlackBox)

    @property
    def skips(self) -> bool:
        """Whether a point that is not wanted costs nothing."""
        return self.xp is np or self.is_black_box

    @property
    def can_forgive(self) -> bool:
        """Whether `searching` could hide an exception."""
        fun = self.target.fun
        return fun.lets_search_retreat if isinstance(fun, BlackBox) else self.xp is np

    @property
    def flushed(self) -> float:
        """The size below which JAX may have turned a value into 0."""
        formats = () if self.is_black_box else self.outputs.formats.values()
        return max((float(np.finfo(fmt.carrier).tiny) for fmt in formats), default=0.0)

    def cost(self, wanted: Bool[AnyArray, "k *lines"]) -> Int[AnyArray, "*lines"]:
        return (wanted if self.skips else self.xp.ones(wanted.shape, bool)).sum(0, dtype=np.int32)

    def __call__(
        self,
        points: Callable[..., Float[AnyArray, "c n"]],
        rows: Sequence[AnyArray],
        wanted: Bool[AnyArray, " k"],
    ) -> Float[AnyArray, "k m"]:
        """The values at `points(*rows)`, built a chunk at a time, and NaN where not wanted."""

        def built(*part: AnyArray) -> AnyArray:
            own = points(*part)
            return own if self.pinned is None else self.xp.where(*self.pinned, own)

        if self.xp is not np:
            both = (*rows, wanted if self.skips else None)
            values = map_rows(lambda *x: self._mapped(built(*x[:-1]), x[-1]), both, self.chunk)
            return jnp.where(wanted[:, None], values, np.nan)

        def evaluate(*part: AnyArray) -> AnyArray:
            return self._eager(np.asarray(built(*part)))

        if (count := np.count_nonzero(wanted)) == len(wanted):
            return map_rows(evaluate, rows, self.chunk)
        values = np.full((len(wanted), self.outputs.size), np.nan)
        if count:
            values[wanted] = map_rows(evaluate, [row[wanted] for row in rows], self.chunk)
        return values

    def _mapped(self, points: Float[AnyArray, "c n"], wanted: PyTree) -> Float[AnyArray, "c m"]:
        target, fun = self.target, self.target.fun

        def one(leaves: list[AnyArray], wanted: AnyArray) -> list[AnyArray]:
            x = self.inputs.rebuild(leaves)
            if isinstance(fun, BlackBox):
                result = fun.traced(target.call(x), self.expected, wanted, self.searching)
            else:
                result = target.run(x)
            return self.outputs.floats(target.split(result)[0])

        found = jax.vmap(one)(list(map(jnp.asarray, self.inputs.typed(points))), wanted)
        return self.outputs.join(namespace(points), found, (len(points),))

    def _eager(self, points: Float[np.ndarray, "c n"]) -> Float[AnyArray, "c m"]:
        if not self.is_black_box:
            # JAX compiles each operation for each shape, so there should be few shapes.
            padded = min(self.chunk, 1 << (len(points) - 1).bit_length())
            # Without `vmap`, Python's own control flow works here as it does under `jax.grad`.
            with contextlib.suppress(Exception):
                filled = points[np.minimum(np.arange(padded), len(points) - 1)]
                return self._mapped(filled, None)[: len(points)]
        try:
            with np.errstate(**without_warnings(self.errstate)):
                found = self._one_by_one(points)
        except Exception as error:
            error.add_note(_STRAYED)
            raise
        return self._flat(found)

    def _one_by_one(self, points: Float[np.ndarray, "c n"]) -> list[PyTree]:
        target, inputs = self.target, self.inputs
        if isinstance(target.fun, BlackBox):
            trees = inputs.unravel_each(points)
            return target.fun.map(list(map(target.call, trees)), self.searching)
        found = [FAILED] * len(points)
        for place, point in enumerate(points):
            with contextlib.suppress(*DOMAIN_ERRORS * self.searching):
                found[place] = target.run(inputs.unravel(point, jnp.asarray))
        return found

    def _flat(self, found: list[PyTree]) -> Float[np.ndarray, "c m"]:
        outputs = self.outputs
        if self.target.has_aux:
            found = [item[0] if isinstance(item, tuple | list) else item for item in found]
        if outputs.shapes == ((),) and set(map(type, found)) <= {float, np.float64}:
            return np.array(found)[:, None]
        like = outputs.with_dtype(np.dtype(float)).unravel(np.zeros(outputs.size))
        return np.stack([outputs.ravel(np, results.conform(item, like)) for item in found])


def default_chunk(n: int, fun: Function) -> int:
    """Points at a time. A traced function's own memory grows with it; a black box's does not."""
    if not isinstance(fun, BlackBox):
        return max(1, min(256, 2**22 // n))
    # Points that are evaluated one by one should still be in the cache then.
    return max(1, min(4096, (2**24 if fun.is_parallel else 2**17) // n))
