"""Making a black box's calls on the host: one by one or stacked, here or in an executor."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from multiprocessing.pool import Pool
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.arguments import without_mask
from ..core.pytrees import flatten, map_leaves
from .executors import Job, Outcome, run_all

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Function

Call = tuple[tuple, dict]
Errors = tuple[type[Exception], ...]
# What code raises outside its domain. NumPy's LinAlgError is a ValueError.
DOMAIN_ERRORS: Errors = (ValueError, ArithmeticError)
FAILED = Outcome.FAILED


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def own_copy(leaf: PyTree) -> PyTree:
    """An array as a new NumPy array, or a NumPy scalar if it has no axes."""
    if isinstance(leaf, np.ma.MaskedArray):
        return leaf.copy()
    return np.array(leaf)[()] if isinstance(leaf, np.ndarray) or _on_device(leaf) else leaf


def _on_device(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not is_key(leaf)


def _on_host(argument: PyTree) -> PyTree:
    """The same object, unless it holds arrays of JAX's."""
    if not any(map(_on_device, jax.tree.leaves(argument))):
        return argument
    return map_leaves(lambda leaf: own_copy(leaf) if _on_device(leaf) else leaf, argument)


def _call_on_host(call: Call) -> Call:
    """A worker that unpickled a JAX array would start JAX, and take most of a GPU's memory."""
    args, kwargs = call
    if len(args) == 1 and not kwargs and isinstance(args[0], np.ndarray | float):
        return call
    return tuple(map(_on_host, args)), {name: _on_host(value) for name, value in kwargs.items()}


def _copied(tree: PyTree) -> PyTree:
    if isinstance(tree, float):
        return tree
    return tree.copy()[()] if type(tree) is np.ndarray else map_leaves(own_copy, tree)


def _unmasked(result: PyTree) -> PyTree:
    """A value that is masked counts as failed."""
    return result if type(result) is np.ndarray else map_leaves(without_mask, result)


def _run(fun: Function, call: Call, forgiven: Errors) -> PyTree:
    """One call. Errors are caught here, in the worker, where none can be the executor's."""
    args, kwargs = call
    try:
        result = fun(_copied(args[0]), *args[1:], **kwargs) if args else fun(**kwargs)
    except forgiven:
        return FAILED
    # At once, since the function may reuse it.
    return result if isinstance(result, float) else _copied(_unmasked(result))


@dataclasses.dataclass(frozen=True)
class Caller:
    """`blackbox` documents each field."""

    fun: Function
    executor: Executor | Pool | None
    vectorized: bool | str
    timeout: float | None = None
    # Told the number of points of each call that ends.
    on_done: Callable[[int], object] = int

    def __call__(self, calls: Sequence[Call], forgiven: Errors) -> list[PyTree]:
        """Each call's result in order, or FAILED where it raised a forgiven error or timed out."""
        if not self.vectorized:
            found = self._submit(calls, [1] * len(calls), forgiven)
            return found if self.timeout is None else list(map(_failed_if_late, found))
        groups = [list(group) for _, group in itertools.groupby(calls, self._unstacked_part)]
        results = []
        stacked = self._submit(list(map(self._stack, groups)), list(map(len, groups)), forgiven)
        for group, result in zip(groups, stacked, strict=True):
            outside = result is FAILED and forgiven == DOMAIN_ERRORS
            if (outside or result is Outcome.TIMED_OUT) and len(group) > 1:
                # One point that fails must not cost the others their values.
                half = len(group) // 2
                results += self(group[:half], forgiven) + self(group[half:], forgiven)
            else:
                results += _unstack(_failed_if_late(result), len(group))
        return results

    def _submit(self, calls: Sequence[Call], points: list[int], forgiven: Errors) -> list[PyTree]:
        calls = list(map(_call_on_host, calls))
        if self.executor is None:
            found = []
            for call, count in zip(calls, points, strict=True):
                found.append(_run(self.fun, call, forgiven))
                self.on_done(count)
            return found
        jobs = [
            Job(
                functools.partial(_run, self.fun, call, forgiven), self.timeout and self.timeout * k
            )
            for call, k in zip(calls, points, strict=True)
        ]
        return run_all(self.executor, jobs, lambda place: self.on_done(points[place]))

    def _stacks(self, call: Call) -> tuple[list[PyTree], list[bool]]:
        """A call's leaves, and which of them are stacked."""
        leaves, first = flatten(call)[0], len(flatten(call[0][:1])[0])
        every = self.vectorized == "all"
        return leaves, [i < first or (every and _is_array(x)) for i, x in enumerate(leaves)]

    def _unstacked_part(self, call: Call) -> list[int]:
        return [id(leaf) for leaf, stacks in zip(*self._stacks(call), strict=True) if not stacks]

    def _stack(self, calls: list[Call]) -> Call:
        columns = zip(*(flatten(call)[0] for call in calls), strict=True)
        pairs = zip(columns, self._stacks(calls[0])[1], strict=True)
        return flatten(calls[0])[1](_stacked(same) if stacks else same[0] for same, stacks in pairs)


def _failed_if_late(result: PyTree) -> PyTree:
    return FAILED if result is Outcome.TIMED_OUT else result


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def _stacked(leaves: Sequence[PyTree]) -> PyTree:
    if is_key(leaves[0]):
        return jax.numpy.stack(leaves)
    return np.ma.stack(leaves) if np.ma.isMaskedArray(leaves[0]) else np.stack(leaves)


def _unstack(stacked: PyTree, count: int) -> list[PyTree]:
    if stacked is FAILED:
        return [FAILED] * count
    if isinstance(stacked, list) and all(np.ndim(item) == 0 for item in stacked):
        stacked = np.array(stacked)
    leaves, restore = flatten(stacked)
    shapes = list(map(np.shape, leaves))
    if any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"a vectorized black box must return one row for each of its {count} points, "
            f"got shapes {shapes}"
        )
    arrays = list(map(np.asarray, leaves))
    return [restore([array[i] for array in arrays]) for i in range(count)]
