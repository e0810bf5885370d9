"""The user's function as a map from flat points to flat values, evaluated in chunks."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import is_leaf, is_traced
from ..core.backend import map_indices, namespace, numpy_rules
from ..derivatives.options import Options
from .blackbox import BlackBox, Call, as_floats, conform
from .variables import Layout, box

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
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

    fun: Callable[..., Any]
    call: Callable[[PyTree], Call]
    has_aux: bool = False
    scalar_only: bool = False
    # Whether a trace may take a black box's result for one number, without calling it to see.
    assume_scalar: bool = True

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be callable, got {type(self.fun).__name__}")

    def split(self, result: Any) -> tuple[PyTree, Any]:
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"with has_aux the function must return a pair, got {result!r}")
        value, aux = result if self.has_aux else (result, None)
        return (as_floats(value) if isinstance(self.fun, BlackBox) else value), aux

    def run(self, x: PyTree) -> Any:
        args, kwargs = self.call(x)
        with tracing():
            return self.fun(*args, **kwargs)

    def expected(self, x: PyTree, options: Options) -> PyTree:
        """A black box's result shapes, found without a call outside the limits."""
        assert isinstance(self.fun, BlackBox)
        limits = options.lower, options.upper
        if self.assume_scalar or is_traced(limits):
            return self.fun.expected(self.call(x), None)
        layout = Layout.of(x, "x")
        ones: Any = np.ones(1)
        with numpy_rules():
            inside: Any = np.clip(ones, *box(np, layout, ones * np.nan, *limits))
        return self.fun.expected(self.call(x), self.call(layout.unravel(inside)))

    def at_centre(self, xp: Any, point: PyTree, options: Options) -> tuple[PyTree, Any, PyTree]:
        """The value, the aux, and for a traced black box its result's shapes."""
        if not isinstance(self.fun, BlackBox):
            return *self.split(self.run(jax.tree.map(jnp.asarray, point))), None
        if xp is np:
            return *self.split(self.fun.eager(self.call(point))), None
        expected = self.expected(point, options)
        return *self.split(self.fun.traced(self.call(point), expected)), expected

    def layout(self, value: PyTree, keep_float64: bool) -> Layout:
        outputs = Layout.of(value, "the function's value", keep_float64)
        if self.scalar_only and not (is_leaf(value) and outputs.shapes == ((),)):
            raise TypeError(
                "a gradient needs a function with one scalar output, got shape "
                f"{jax.tree.map(np.shape, value)}; use jacobian, or has_aux for extra outputs"
            )
        return outputs


@dataclasses.dataclass(frozen=True)
class Evaluator:
    target: Target
    inputs: Layout
    outputs: Layout
    chunk: int
    # A black box's result shapes, under a trace.
    expected: PyTree
    # The caller's floating-point error settings, which hold inside their function.
    errstate: Any

    @property
    def skips(self) -> bool:
        """Whether a point that is not wanted costs nothing."""
        return isinstance(self.target.fun, BlackBox)

    def cost(self, wanted: Bool[Array, " k"]) -> Int[Array, ""]:
        xp = namespace(wanted)
        return xp.sum(wanted if self.skips else xp.ones_like(wanted), dtype=np.int32)

    def __call__(
        self, points: Callable[[Int[Array, " c"]], Float[Array, "c n"]], wanted: Bool[Array, " k"]
    ) -> Float[Array, "k m"]:
        """The values at `points(indices)`, and NaN where they are not wanted."""
        xp = namespace(wanted)

        def on_chunk(index: Any) -> Any:
            values = self._values(xp, points(index), wanted[index])
            return xp.where(wanted[index, None], values, np.nan)

        return map_indices(xp, on_chunk, len(wanted), self.chunk)

    def _values(self, xp: Any, points: Any, wanted: Any) -> Any:
        target, fun = self.target, self.target.fun
        if isinstance(fun, BlackBox) and xp is np:
            return self._on_host(fun, points, wanted)

        def one(x: PyTree, wanted: Any) -> PyTree:
            if isinstance(fun, BlackBox):
                return target.split(fun.traced(target.call(x), self.expected, wanted))[0]
            return target.split(target.run(x))[0]

        trees = jax.tree.map(jnp.asarray, self.inputs.unravel(points))
        try:
            return self.outputs.ravel(xp, jax.vmap(one)(trees, wanted), (len(points),))
        except Untraceable:
            if xp is not np:
                raise
        # Outside `jit`, Python's own control flow works here as it does under `jax.grad`.
        singles = (jax.tree.map(jnp.asarray, self.inputs.unravel(point)) for point in points)
        return np.stack([self.outputs.ravel(np, one(x, True)) for x in singles])

    def _on_host(self, fun: BlackBox, points: Any, wanted: Any) -> Float[np.ndarray, "c m"]:
        chosen, outputs = np.flatnonzero(wanted), self.outputs
        like = outputs.structure.unflatten(np.empty(shape) for shape in outputs.shapes)
        calls = [self.target.call(self.inputs.unravel(points[i])) for i in chosen]
        # A NaN far from x is the search's business, and no cause for a warning.
        quiet = {kind: mode.replace("warn", "ignore") for kind, mode in self.errstate.items()}
        try:
            with np.errstate(**quiet):
                results = fun.map(calls)
        except Exception as error:
            error.add_note(_STRAYED)
            raise
        values = np.full((len(points), outputs.size), np.nan)
        for i, result in zip(chosen, results, strict=True):
            paired = self.target.has_aux and isinstance(result, tuple | list)
            values[i] = outputs.ravel(np, conform(result[0] if paired else result, like))
        return values


def default_chunk(n: int, black_box: bool) -> int:
    """Points at a time. A traced function's own memory grows with it; a black box's does not."""
    return max(1, min(4096, 2**24 // n) if black_box else min(256, 2**22 // n))
