"""Functions that JAX cannot trace: NumPy code, simulators, subprocesses."""

from __future__ import annotations

import functools
import itertools
import numbers
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.arguments import is_traced, one_of
from ..core.backend import is_staging

if TYPE_CHECKING:
    from jaxtyping import Bool, PyTree

Call = tuple[tuple, dict]
FAILED = object()


def _own_copy(leaf: Any) -> Any:
    return np.array(leaf)[()] if isinstance(leaf, np.ndarray | jax.Array) else leaf


def _numeric(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | numbers.Number)


def _run(fun: Callable[..., Any], call: Call) -> Any:
    """One call, in a worker. The result is copied at once, since the function may reuse it."""
    args, kwargs = call
    first = jax.tree.map(_own_copy, args[:1])
    rest, kwargs = jax.tree.map(
        lambda leaf: _own_copy(leaf) if isinstance(leaf, jax.Array) else leaf, (args[1:], kwargs)
    )
    return jax.tree.map(_own_copy, fun(*first, *rest, **kwargs))


def as_floats(result: PyTree) -> PyTree:
    """A black box may return a count, or a bare 0 on one branch."""

    def convert(leaf: Any) -> Any:
        if not _numeric(leaf) or np.result_type(getattr(leaf, "dtype", leaf)).kind not in "biu":
            return leaf
        return leaf.astype(float) if isinstance(leaf, jax.Array) else np.asarray(leaf, float)

    return jax.tree.map(convert, result)


def conform(result: PyTree, expected: PyTree) -> PyTree:
    """The result with the expected dtypes, or NaN for a failed call."""
    if result is FAILED:
        return jax.tree.map(lambda x: np.full(x.shape, np.nan).astype(x.dtype), expected)
    try:
        return jax.tree.map(_conform_leaf, expected, result)
    except (TypeError, ValueError) as error:
        wanted, came = (jax.tree.map(np.shape, tree) for tree in (expected, result))
        raise ValueError(
            f"the black box must return numbers of shape {wanted} at every point, got "
            f"{'None' if result is None else came}; under jit, give blackbox its result_shape"
        ) from error


def _conform_leaf(expected: Any, leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if leaf is None or array.shape != expected.shape:
        raise ValueError(array.shape)
    return array.astype(expected.dtype)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


def scalar() -> jax.ShapeDtypeStruct:
    return _shape_of(0.0)


class BlackBox:
    """What `blackbox` returns: the function, callable eagerly and under `jit` and `vmap`."""

    def __init__(
        self,
        fun: Callable[..., Any],
        executor: Executor | None,
        vectorized: bool,
        on_error: str,
        result_shape: Any,
    ) -> None:
        functools.update_wrapper(self, fun, updated=())
        self._fun, self._executor, self._vectorized = fun, executor, vectorized
        self._tolerant, self._result_shape = on_error == "nan", result_shape
        self._seen: dict[Any, PyTree] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_traced((args, kwargs)) or is_staging():
            return self.traced((args, kwargs))
        return self.eager((args, kwargs))

    def eager(self, call: Call) -> Any:
        (result,) = self.map([call])
        if result is FAILED:
            return conform(FAILED, self.expected(call, None))
        if all(map(_numeric, jax.tree.leaves(result))):
            self._seen[_signature(call)] = jax.tree.map(_shape_of, as_floats(result))
        return result

    def map(self, calls: Sequence[Call]) -> list[Any]:
        """The result of each call in order, or FAILED."""
        if not self._vectorized:
            return self._submit(calls)
        groups = [list(group) for _, group in itertools.groupby(calls, _other_arguments)]
        results = []
        for group, stacked in zip(groups, self._submit(list(map(_stack, groups))), strict=True):
            results += _unstack(stacked, len(group))
        return results

    def _submit(self, calls: Sequence[Call]) -> list[Any]:
        if self._executor is None:
            return [self._outcome(functools.partial(_run, self._fun, call)) for call in calls]
        futures = [self._executor.submit(_run, self._fun, call) for call in calls]
        try:
            return [self._outcome(future.result) for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _outcome(self, get: Callable[[], Any]) -> Any:
        try:
            return get()
        except Exception:
            if self._tolerant:
                return FAILED
            raise

    def _known_shape(self, call: Call) -> PyTree:
        shape = self._result_shape
        if shape is None:
            return self._seen.get(_signature(call))
        if isinstance(shape, tuple) and all(isinstance(size, int) for size in shape):
            return jax.ShapeDtypeStruct(shape, scalar().dtype)
        return jax.tree.map(_shape_of, shape)

    def expected(self, call: Call, stand_in: Call | None) -> PyTree:
        """The result's shapes. A trace has no values, so finding them out takes a call.

        That call is `stand_in`, with ones for its tracers. Without one, a scalar is assumed.
        """
        if self._known_shape(call) is None and stand_in is not None:
            try:
                self.eager(jax.tree.map(_ones_if_traced, stand_in))
            except Exception:  # ones may be outside its domain; `conform` reports a wrong guess
                return scalar()
        known = self._known_shape(call)
        return scalar() if known is None else known

    def traced(self, call: Call, expected: PyTree = None, wanted: Bool[Any, ""] = True) -> PyTree:
        """One call from compiled code, skipped unless `wanted`. `vmap` makes it one `map`."""
        expected = self.expected(call, call) if expected is None else expected
        leaves, structure = jax.tree.flatten(call)
        places = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
        constants = [None if i in places else leaf for i, leaf in enumerate(leaves)]

        def on_host(wanted: Any, *arrays: Any) -> PyTree:
            axes = np.ndim(wanted)
            batch = np.broadcast_shapes(*(np.shape(x)[:axes] for x in (wanted, *arrays)))
            slices = [_slices(np.asarray(array), axes, batch) for array in arrays]
            chosen = np.flatnonzero(np.broadcast_to(wanted, batch))
            calls = []
            for index in chosen:
                filled = dict(zip(places, (column[index] for column in slices), strict=True))
                calls.append(
                    jax.tree.unflatten(structure, map(filled.get, range(len(leaves)), constants))
                )
            results = [conform(FAILED, expected)] * np.prod(batch, dtype=int)
            for index, result in zip(chosen, self.map(calls), strict=True):
                results[index] = conform(result, expected)
            return jax.tree.map(
                lambda like, *parts: np.array(parts, like.dtype).reshape(batch + like.shape),
                expected,
                *results,
            )

        arrays = [leaves[i] for i in places]
        return jax.pure_callback(on_host, expected, wanted, *arrays, vmap_method="expand_dims")


def _slices(array: np.ndarray, axes: int, batch: tuple[int, ...]) -> np.ndarray:
    """The array's part for each call. Calls that share a part get the same object."""
    parts = np.empty(array.shape[:axes], object)
    for index in np.ndindex(parts.shape):
        parts[index] = _own_copy(array[index])
    return np.broadcast_to(parts, batch).ravel()


def _ones_if_traced(leaf: Any) -> Any:
    if not is_traced(leaf):
        return leaf
    return np.ones(leaf.shape, leaf.dtype)[()]


def _signature(call: Call) -> Any:
    leaves, structure = jax.tree.flatten(call)
    return structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def _other_arguments(call: Call) -> list[int]:
    return list(map(id, jax.tree.leaves((call[0][1:], call[1]))))


def _stack(calls: list[Call]) -> Call:
    args, kwargs = calls[0]
    points = jax.tree.map(lambda *leaves: np.stack(leaves), *(call[0][0] for call in calls))
    return (points, *args[1:]), kwargs


def _unstack(stacked: PyTree, count: int) -> list[Any]:
    if stacked is FAILED:
        return [FAILED] * count
    if isinstance(stacked, list) and all(np.ndim(item) == 0 for item in stacked):
        stacked = np.array(stacked)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(stacked)]
    if any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"a vectorized black box must return one row for each of its {count} points, "
            f"got shapes {shapes}"
        )
    return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(count)]


def blackbox(
    fun: Callable[..., Any],
    *,
    executor: Executor | None = None,
    vectorized: bool = False,
    on_error: str = "raise",
    result_shape: Any = None,
) -> BlackBox:
    """Mark `fun` as code to run on NumPy arrays and never to trace.

    Args:
        fun: gets its own copy of x at every call.
        executor: any `concurrent.futures` executor, to run a stencil's points in parallel.
        vectorized: `fun` takes points stacked along a new first axis of its first argument, and
            returns its results stacked likewise.
        on_error: "raise" passes an exception on; "nan" counts it as a failed point.
        result_shape: a shape, or a pytree of `jax.ShapeDtypeStruct`. Without it a trace that may
            get an array back calls `fun` once, at a stand-in of ones, to see its shape.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must have a submit method, got {type(executor).__name__}")
    one_of(on_error, "on_error", ("raise", "nan"))
    return BlackBox(fun, executor, vectorized, on_error, result_shape)
