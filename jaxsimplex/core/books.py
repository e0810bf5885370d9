"""Where a job that proceeds in rounds keeps its books: in the program, or beside it in NumPy.

XLA takes some 50 ms to compile each of a CPU program's kernels, and intricate bookkeeping has
hundreds. NumPy runs the same code at once, and on only the rows that need it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .backend import namespace, repeat

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .typing import AnyArray

    # From a state and what came in, to the next state and what goes out. None is no state.
    Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


class Books(Protocol):
    """Takes a step. `like` has the dtypes and the largest shapes of what goes out."""

    def __call__(self, step: Step, state: PyTree, given: PyTree, like: PyTree, /) -> PyTree: ...


def in_the_program(step: Step, state: PyTree, given: PyTree, like: PyTree) -> PyTree:
    state, found = step(state, given)
    return state, jax.tree.map(lambda x, own: x.astype(own.dtype), found, like)


def owned(tree: PyTree) -> PyTree:
    """With copies of NumPy's arrays that a step may keep and change, and its floats in float64."""

    def own(x: AnyArray) -> AnyArray:
        dtype = float if x.dtype.kind == "f" else None
        return np.array(x, dtype, order="C") if namespace(x) is np else x

    return jax.tree.map(own, tree)


class OnHost:
    """Books for one compiled program. Each of its runs holds a ticket in place of its state.

    A step only borrows what comes in, so it keeps `owned` copies. What it returns is padded.
    """

    def __init__(self) -> None:
        self._states: dict[int, PyTree] = {}
        self._tickets = itertools.count()

    def __call__(self, step: Step, ticket: Array | None, given: PyTree, like: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((ticket, given))
        wanted, returned = jax.tree.flatten(like)

        def run(*arrays: np.ndarray) -> list[np.ndarray]:
            own, given = jax.tree.unflatten(structure, arrays)
            number = next(self._tickets) % 2**31 if own is None else int(own)
            with np.errstate(all="ignore"):
                state, found = step(self._states.pop(number, None), given)
                results = map(_padded_words, jax.tree.leaves(found), wanted)
                if state is not None:
                    self._states[number] = state
                return [np.array(number, np.int32), *results]

        types = (ShapedArray((), np.int32), *map(_as_words, wanted))
        ticket, *words = _call_host.bind(*leaves, run=run, types=types)
        return ticket, jax.tree.unflatten(returned, map(_from_words, words, wanted))


class Stage(NamedTuple):
    """Two steps that send out a request like `like`, whose field `more` says if it is to be met."""

    start: Step
    step: Step
    like: PyTree


def in_rounds(books: Books, stages: Sequence[Stage], serve: Callable, state: PyTree) -> PyTree:
    """The state after each stage in turn has been served all that it asks for."""
    for start, step, like in [_chained(stages)] if isinstance(books, OnHost) else stages:

        def once(now: tuple, step: Step = step, like: PyTree = like) -> tuple:
            return books(step, now[0], serve(now[1]), like)

        state = repeat(lambda now: now[1].more, once, books(start, state, (), like))[0]
    return state


def _chained(stages: Sequence[Stage]) -> Stage:
    """One stage for all, so that what serves them is compiled once. Only NumPy can take it."""

    def going_on(place: int, state: PyTree, request: PyTree) -> tuple[PyTree, PyTree]:
        if request.more:
            return (place, state), request
        if place + 1 == len(stages):
            return state, request
        return going_on(place + 1, *stages[place + 1].start(state, ()))

    def widest(*likes: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        shape = tuple(map(max, zip(*(like.shape for like in likes), strict=True)))
        return jax.ShapeDtypeStruct(shape, likes[0].dtype)

    return Stage(
        lambda state, given: going_on(0, *stages[0].start(state, given)),
        lambda now, served: going_on(now[0], *stages[now[0]].step(now[1], served)),
        jax.tree.map(widest, *(stage.like for stage in stages)),
    )


# 64 bits travel as two words, since JAX would narrow them in a thread that has x64 off.
def _as_words(like: jax.ShapeDtypeStruct) -> ShapedArray:
    wide = like.dtype.itemsize == 8
    return ShapedArray((*like.shape, 2), np.uint32) if wide else ShapedArray(like.shape, like.dtype)


def _padded_words(found: AnyArray, like: jax.ShapeDtypeStruct) -> np.ndarray:
    padded = np.asarray(found, like.dtype, order="C")
    if padded.shape != like.shape:
        padded = np.zeros(like.shape, like.dtype)
        padded[tuple(map(slice, found.shape))] = found
    return padded[..., None].view(np.uint32) if like.dtype.itemsize == 8 else padded


def _from_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words


# Unlike `pure_callback`, it hands over NumPy's arrays and starts no work of JAX's in the callback.
_call_host = Primitive("jaxsimplex_call_host")
_call_host.multiple_results = True
_call_host.def_abstract_eval(lambda *_, run, types: types)


@functools.partial(mlir.register_lowering, _call_host, platform="cpu")
def _lower(
    context: mlir.LoweringRuleContext, *operands: mlir.Value, run: Callable, types: Sequence
) -> Sequence:
    given: PyTree = context.avals_in
    return mlir.emit_python_callback(
        context, run, None, list(operands), given, types, has_side_effect=True
    )[0]
