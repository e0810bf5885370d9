"""Functions that JAX cannot trace: NumPy code, simulators, subprocesses."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import numbers
import types
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from multiprocessing.pool import Pool
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.arguments import is_traced, one_of
from ..core.backend import is_staging
from ..core.pytrees import lift_traced, map_leaves
from . import results
from .calls import DOMAIN_ERRORS, FAILED, Call, Caller, Errors, is_key, own_copy
from .executors import can_time_out

if TYPE_CHECKING:
    from jaxtyping import Bool, PyTree, Shaped

    from ..core.typing import AnyArray, Function, Shape

# Multiplied by the points of a vectorised call, this still fits the system's timers.
_LONGEST_TIMEOUT = 10**6


class BlackBox:
    """What `blackbox` returns: the function, callable eagerly and under `jit` and `vmap`."""

    def __init__(
        self, caller: Caller, on_error: str | None, result_shape: PyTree, progress: bool
    ) -> None:
        functools.update_wrapper(self, caller.fun, updated=())
        self._caller, self._on_error, self._result_shape = caller, on_error, result_shape
        self._memory = results.LatestResults()
        self._count: Callable[[int], None] | None = None
        # The calls so far, if they are shown.
        self._shown = 0 if progress else None

    def __get__(self, instance: object, owner: type | None = None) -> BlackBox:
        """A method is bound. Any other function that a class holds stays as it is."""
        fun = self._caller.fun
        if instance is None or not _is_method(fun):
            return self
        bound = copy.copy(self)
        bound._caller = dataclasses.replace(self._caller, fun=types.MethodType(fun, instance))
        functools.update_wrapper(bound, bound._caller.fun, updated=())
        bound._memory = results.LatestResults()  # each instance may have shapes of its own
        return bound

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        call = args, kwargs
        if is_traced(call) or is_staging():
            return self.traced(call, results.with_aux(self.expected(call, call), has_aux=False))
        return self.eager(call)

    @property
    def lets_search_retreat(self) -> bool:
        return self._on_error is None

    @property
    def is_parallel(self) -> bool:
        """Whether points that are evaluated in one round take less time than one by one."""
        return self._caller.executor is not None or bool(self._caller.vectorized)

    def counted(self, count: Callable[[int], None]) -> BlackBox:
        """The same black box, which tells `count` the size of each round before it starts."""
        box = copy.copy(self)
        box._count = count
        return box

    def map(self, calls: Sequence[Call], searching: bool = False) -> list[PyTree]:
        """The result of each call in order, or FAILED."""
        if self._count is not None:
            self._count(len(calls))
        forgiven: Errors = DOMAIN_ERRORS if searching and self.lets_search_retreat else ()
        forgiven = (Exception,) if self._on_error == "nan" else forgiven
        if self._shown is None:
            return self._caller(calls, forgiven)
        from tqdm.auto import tqdm

        # Each round adds to the total, since a search does not know how many more it will need.
        before, self._shown = self._shown, self._shown + len(calls)
        with tqdm(total=self._shown, initial=before, unit="call", leave=False) as bar:
            return dataclasses.replace(self._caller, on_done=bar.update)(calls, forgiven)

    def eager(self, call: Call) -> PyTree:
        (result,) = self.map([call])
        if result is FAILED:
            return results.conform(FAILED, results.with_aux(self.expected(call, None), False))
        # A counted box is never traced, so it needs shapes only for the calls that fail.
        if self._count is None or self._on_error == "nan" or self._caller.timeout:
            self._memory.note(call, result)
        return result

    def expected(self, call: Call, stand_in: Call | None) -> PyTree:
        """The result's shapes. A trace has no values, so finding them out takes a call.

        That call is `stand_in`, with ones for its tracers. Without one, a scalar is assumed.
        """
        shape = self._result_shape
        if isinstance(shape, tuple) and all(isinstance(size, int) for size in shape):
            return jax.ShapeDtypeStruct(shape, results.scalar().dtype)
        if shape is not None:
            return map_leaves(results.shape_of, shape)
        if self._memory.recall(call) is None and stand_in is not None:
            try:
                with jax.ensure_compile_time_eval():
                    self.eager(map_leaves(_ones_if_traced, stand_in))
            except Exception:  # ones may be outside its domain; `conform` reports a wrong guess
                return results.scalar()
        known = self._memory.recall(call)
        return results.scalar() if known is None else known

    def traced(
        self,
        call: Call,
        expected: PyTree,
        wanted: Bool[AnyArray, ""] | bool = True,
        searching: bool = False,
    ) -> PyTree:
        """One call from compiled code, skipped unless `wanted`. `vmap` makes it one `map`."""
        arrays, restore = lift_traced(call)
        readers = list(map(_reader, arrays))
        expected = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), expected)

        def on_host(wanted: np.ndarray, *arrays: np.ndarray) -> PyTree:
            axes = np.ndim(wanted)
            batch = np.broadcast_shapes(*(np.shape(x)[:axes] for x in (wanted, *arrays)))
            pairs = zip(arrays, readers, strict=True)
            columns = [_slices(np.asarray(array), axes, batch, read) for array, read in pairs]
            chosen = np.flatnonzero(np.broadcast_to(wanted, batch))
            calls = [restore(column[index] for column in columns) for index in chosen]
            found = [results.conform(FAILED, expected)] * np.prod(batch, dtype=int)
            with np.errstate(**(without_warnings(np.geterr()) if searching else {})):
                for index, result in zip(chosen, self.map(calls, searching), strict=True):
                    found[index] = results.conform(result, expected)
            return jax.tree.map(
                lambda like, *parts: np.array(parts, like.dtype).reshape(batch + like.shape),
                expected,
                *found,
            )

        data = [jax.random.key_data(x) if is_key(x) else x for x in arrays]
        return jax.pure_callback(on_host, expected, wanted, *data, vmap_method="expand_dims")


def without_warnings(errstate: PyTree) -> PyTree:
    """The search handles a NaN far from x itself, so NumPy should not warn of it."""
    return {kind: mode.replace("warn", "ignore") for kind, mode in errstate.items()}


def _is_method(fun: Function) -> bool:
    return inspect.isfunction(fun) and list(inspect.signature(fun).parameters)[:1] == ["self"]


def _reader(array: AnyArray) -> Callable[[np.ndarray], PyTree]:
    """What turns the host's copy of an argument back into what was passed."""
    if not is_key(array):
        return own_copy
    return functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(array))


def _slices(
    array: np.ndarray, axes: int, batch: Shape, read: Callable[[np.ndarray], PyTree]
) -> Shaped[np.ndarray, " calls"]:
    """The array's part for each call. Calls that share a part get the same object."""
    parts = np.empty(array.shape[:axes], object)
    for index in np.ndindex(parts.shape):
        parts[index] = read(array[index])
    return np.broadcast_to(parts, batch).ravel()


def _ones_if_traced(leaf: PyTree) -> PyTree:
    if not is_traced(leaf):
        return leaf
    if is_key(leaf):
        data = jax.eval_shape(jax.random.key_data, leaf)
        return _reader(leaf)(np.ones(data.shape, data.dtype))
    return np.ones(leaf.shape, leaf.dtype)[()]


def _check_timeout(timeout: object, executor: object) -> None:
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real):
        raise TypeError(f"timeout must be a number of seconds, got {timeout!r}")
    if not 0 < float(timeout) <= _LONGEST_TIMEOUT:
        raise ValueError(
            f"timeout must be None, or above 0 and at most {_LONGEST_TIMEOUT:,} s, got {timeout}"
        )
    if not can_time_out(executor):
        raise ValueError(
            "timeout needs an executor with a submit or an apply_async method, such as "
            "executor=concurrent.futures.ThreadPoolExecutor(1)"
        )


def blackbox(
    fun: Function,
    *,
    executor: Executor | Pool | None = None,
    vectorized: bool | str = False,
    on_error: str | None = None,
    result_shape: PyTree = None,
    timeout: float | None = None,
    progress: bool = False,
) -> BlackBox:
    """Mark `fun` as code that runs on NumPy arrays and that JAX must never trace.

    It can also decorate a method whose first parameter is `self`.

    Args:
        fun: the function. It gets its own copy of x at every call, in the containers that x came
            in.
        executor: a `concurrent.futures` executor or a `multiprocessing.Pool`, to run a round's
            points in parallel.
        vectorized: with True, `fun` takes points stacked along a new first axis of its first
            argument, and returns its results stacked likewise. With "all", every array among its
            arguments is stacked, so that one call serves a whole `vmap`.
        on_error: by default, a `ValueError` or an `ArithmeticError` at a point that the adaptive
            step chose leads to shorter steps, and any other exception is passed on. "raise" passes
            them all on, and "nan" counts them all as failed points.
        result_shape: a shape, or a pytree of `jax.ShapeDtypeStruct`. Without it, a trace that needs
            the shape calls `fun` once at a point of ones.
        timeout: the seconds that one point may take, from when a worker starts it. A point that
            takes longer counts as failed, as if its value were NaN. It needs an executor.
        progress: whether to show a bar of the calls on standard error.

    Returns:
        A function that can be called directly, or under `jit` and `vmap`, and passed to `estimate`,
        `grad` and the others.

    Raises:
        ValueError: if an option is invalid; and from a call, if a result is not made of numbers or
            changes its shape.
        concurrent.futures.BrokenExecutor: from a call, if a worker process dies.

    Examples:
        >>> import math
        >>> likelihood = jsx.blackbox(lambda p: 90 * math.log(p) + 10 * math.log(1 - p))
        >>> print(f"{jsx.grad(likelihood)(0.85):.4f}")
        39.2157
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {type(fun).__name__}")
    if executor is not None and not (hasattr(executor, "submit") or hasattr(executor, "starmap")):
        raise TypeError(
            f"executor must have a submit or a starmap method, got {type(executor).__name__}"
        )
    if isinstance(vectorized, str):
        one_of(vectorized, "vectorized", ("all",))
    if on_error is not None:
        one_of(on_error, "on_error", ("raise", "nan"))
    if timeout is not None:
        _check_timeout(timeout, executor)
        timeout = float(timeout)
    return BlackBox(
        Caller(fun, executor, vectorized, timeout), on_error, result_shape, bool(progress)
    )
