"""Arrays that record on a tape what NumPy code does with them.

Like JAX's tracers they have a shape and a dtype but no values, and cannot be changed in place.
Indexing, reshaping and broadcasting only rearrange the numbers of their cells, so they cost nothing
when the tape is played. Whatever a tape cannot do raises `TypeError` while it is recorded.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, NoReturn, TypeAlias

import jax
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from .tape import OPERATIONS, Tape

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import PyTree

    from .tape import Cells
    from .typing import Shape

    Axes = int | tuple[int, ...] | None

DOUBLE, _SINGLE, _WHOLE, _BOOL = map(np.dtype, (np.float64, np.float32, np.int64, bool))
# The operations that keep all 64 bits of an integer. The others go through float64.
_ON_INTEGERS: dict[np.ufunc, str] = {
    np.add: "whole_add",
    np.subtract: "whole_subtract",
    np.bitwise_and: "and",
    np.bitwise_or: "or",
    np.right_shift: "shift_right",
}
_ON_BOOLEANS: dict[np.ufunc, str] = {
    np.bitwise_and: "and",
    np.bitwise_or: "or",
    np.multiply: "and",
    np.add: "or",
}


class Symbol(NDArrayOperatorsMixin):
    """An array on a tape."""

    __slots__ = "tape", "cells", "dtype"

    def __init__(self, tape: Tape, cells: Cells, dtype: np.dtype) -> None:
        self.tape, self.cells, self.dtype = tape, np.asarray(cells), dtype

    @property
    def shape(self) -> Shape:
        return self.cells.shape

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    @property
    def size(self) -> int:
        return self.cells.size

    @property
    def T(self) -> Symbol:
        return Symbol(self.tape, self.cells.T, self.dtype)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, index: PyTree) -> Symbol:
        return Symbol(self.tape, self.cells[index], self.dtype)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("an array on a tape has no values while the tape is recorded")

    __bool__ = __array__

    def reshape(self, *shape: PyTree) -> Symbol:
        return Symbol(self.tape, self.cells.reshape(*shape), self.dtype)

    def ravel(self) -> Symbol:
        return self.reshape(-1)

    def view(self, dtype: DTypeLike) -> Symbol:
        if {self.dtype, np.dtype(dtype)} != {DOUBLE, _WHOLE}:
            raise TypeError(f"a tape cannot view {self.dtype} as {dtype}")
        return Symbol(self.tape, self.cells, np.dtype(dtype))

    def astype(self, dtype: DTypeLike) -> Symbol:
        return Symbol(self.tape, cells_of(self.tape, self, np.dtype(dtype)), np.dtype(dtype))

    def _accumulated(self, function: np.ufunc, axis: Axes) -> Symbol:
        """The running results over these axes, which become the first."""
        axes = normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        others = [k for k in range(self.ndim) if k not in axes]
        cells = self.cells.transpose(*axes, *others)
        terms = cells.reshape(-1, *cells.shape[len(axes) :])
        operation, (*_, held), _ = _chosen(function, self.dtype, self.dtype)
        if held != self.dtype:
            raise TypeError(f"a tape cannot accumulate {function.__name__} over {self.dtype}")
        running = terms if len(terms) == 1 else self.tape.accumulate(operation, terms)
        return Symbol(self.tape, running, self.dtype)

    def _counted(self, dtype: DTypeLike | None) -> Symbol:
        return self.astype(dtype or (_WHOLE if self.dtype == _BOOL else self.dtype))

    def cumsum(self, axis: int = 0, dtype: DTypeLike | None = None) -> Symbol:
        return _rearranged(np.moveaxis, self._counted(dtype)._accumulated(np.add, axis), 0, axis)

    def sum(self, axis: Axes = None, dtype: DTypeLike | None = None) -> Symbol:
        return self._counted(dtype)._accumulated(np.add, axis)[-1]

    def mean(self) -> Symbol:
        return self.sum() / self.size

    def max(self, axis: Axes = None) -> Symbol:
        return self.astype(DOUBLE)._accumulated(np.maximum, axis)[-1].astype(self.dtype)

    def min(self, axis: Axes = None) -> Symbol:
        return self.astype(DOUBLE)._accumulated(np.minimum, axis)[-1].astype(self.dtype)

    def any(self, axis: Axes = None) -> Symbol:
        return self.astype(_BOOL)._accumulated(np.bitwise_or, axis)[-1]

    def all(self, axis: Axes = None) -> Symbol:
        return self.astype(_BOOL)._accumulated(np.bitwise_and, axis)[-1]

    def argmin(self, axis: int) -> Symbol:
        """As in NumPy, it is the first of the least entries, or the first NaN."""
        keys = _rearranged(np.moveaxis, self, axis, 0)
        return (~((keys == keys.min(0)) | np.isnan(keys))._accumulated(np.bitwise_or, 0)).sum(0)

    def choose(self, choices: Symbol | np.ndarray) -> Symbol:
        chosen = _where(self == 0, choices[0], choices[-1])
        for place in range(1, len(choices) - 1):
            chosen = _where(self == place, choices[place], chosen)
        return chosen

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *operands: Operand, out: object = None, **how: Axes
    ) -> Symbol:
        """`out` comes from an operator such as +=, which then binds its name to the result."""
        if method == "reduce":
            return _REDUCTIONS[function](*operands, how["axis"])
        if method != "__call__" or how:
            return NotImplemented
        if function in _REWRITTEN and (found := _REWRITTEN[function](*operands)) is not None:
            return found
        operation, (*dtypes, held), dtype = _chosen(function, *map(_kind, operands))
        cells = map(functools.partial(cells_of, self.tape), operands, dtypes)
        found = Symbol(self.tape, self.tape.apply(operation, *cells), held)
        return found if held == dtype else found.astype(dtype)

    def __array_function__(
        self, function: Callable, _: object, arguments: tuple, named: dict[str, PyTree]
    ) -> PyTree:
        if function in (np.concatenate, np.stack):
            return _joined(function, *arguments, **named)
        if function in (np.broadcast_to, np.moveaxis):
            return _rearranged(function, *arguments, **named)
        if function in (np.zeros_like, np.ones_like, np.full_like):
            return function(np.empty(self.shape, self.dtype), *arguments[1:], **named)
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **named)
        return NotImplemented


Operand: TypeAlias = Symbol | np.ndarray | np.generic | float


def _kind(operand: Operand) -> np.dtype | type:
    """The dtype, or the type of a Python number, which takes the other operand's."""
    if isinstance(operand, Symbol | np.ndarray | np.generic):
        return operand.dtype
    return _BOOL if isinstance(operand, bool) else type(operand)


@functools.cache
def _chosen(
    function: np.ufunc, *kinds: np.dtype | type
) -> tuple[str, Sequence[np.dtype], np.dtype]:
    """The tape's operation, the dtypes of its operands and result, and NumPy's result's."""
    *dtypes, result = function.resolve_dtypes((*kinds, None))
    exact = _ON_BOOLEANS if dtypes[0] == _BOOL else _ON_INTEGERS if dtypes[0].kind == "i" else {}
    if function in exact:
        return exact[function], (*dtypes, result), result
    if function.__name__ not in OPERATIONS or (result.kind == "f" and result != DOUBLE):
        raise TypeError(f"a tape cannot compute {function.__name__} of {dtypes[0]}")
    compares = function in (np.less, np.less_equal, np.equal, np.not_equal)
    return function.__name__, [DOUBLE] * len(dtypes) + [_BOOL if compares else DOUBLE], result


def cells_of(tape: Tape, operand: Operand, dtype: np.dtype) -> Cells:
    """The cells that hold the operand converted to `dtype`."""
    if not isinstance(operand, Symbol):
        value = np.asarray(operand, dtype)
        return tape.constant(value.astype(DOUBLE if dtype.kind == "f" else _WHOLE))
    if operand.dtype == dtype:
        return operand.cells
    if dtype == _BOOL:
        return cells_of(tape, np.not_equal(operand, 0), _BOOL)
    cells, was_float = operand.cells, operand.dtype.kind == "f"
    if dtype.kind == "i":
        return tape.apply("to_whole", cells) if was_float else cells
    if dtype not in (DOUBLE, _SINGLE):
        raise TypeError(f"a tape cannot hold {dtype}")
    if operand.dtype == _BOOL:  # few processors can convert a vector of integers
        return _where(operand, 1.0, 0.0).cells
    cells = cells if was_float else tape.apply("to_double", cells)
    return tape.apply("to_single", cells) if dtype == _SINGLE else cells


def stopped(tape: Tape, purpose: Hashable, given: Sequence[PyTree], shape: Shape) -> PyTree:
    """Record a stop that hands these arrays to Python, and gets floats of this shape."""
    cells = [cells_of(tape, array, DOUBLE) for array in given]
    return Symbol(tape, tape.stop(purpose, cells, shape), DOUBLE)


def _tape_of(*operands: Operand) -> Tape:
    return next(operand.tape for operand in operands if isinstance(operand, Symbol))


def _common_dtype(*operands: Operand) -> np.dtype:
    return np.result_type(*(x.dtype if isinstance(x, Symbol) else x for x in operands))


def _where(mask: Operand, chosen: Operand, other: Operand) -> Symbol:
    tape, dtype = _tape_of(mask, chosen, other), _common_dtype(chosen, other)
    sides = cells_of(tape, chosen, dtype), cells_of(tape, other, dtype)
    return Symbol(tape, tape.apply("where", cells_of(tape, mask, _BOOL), *sides), dtype)


def _joined(function: Callable, parts: Sequence[Operand], axis: int | None = 0) -> Symbol:
    tape, dtype = _tape_of(*parts), _common_dtype(*parts)
    return Symbol(tape, function([cells_of(tape, x, dtype) for x in parts], axis), dtype)


def _rearranged(function: Callable, array: Symbol, *how: PyTree) -> Symbol:
    return Symbol(array.tape, function(array.cells, *how), array.dtype)


def _finite(array: Symbol, nan: float = 0.0, posinf: float | None = None) -> Symbol:
    """`np.nan_to_num`."""
    most = np.finfo(array.dtype).max
    kept = _where(array == np.inf, most if posinf is None else posinf, np.maximum(array, -most))
    return _where(np.isnan(array), nan, kept)


def _power(base: Symbol, exponent: Operand) -> Operand | None:
    """NumPy's ** has these short cuts too."""
    if type(exponent) in (int, float) and exponent in (0.5, 1, 2):
        return np.sqrt(base) if exponent == 0.5 else base if exponent == 1 else base * base
    return None


def _product(left: Operand, right: Operand) -> Symbol:
    """Of two matrices, summed in place."""
    tape = _tape_of(left, right)
    columns, rows = cells_of(tape, left, DOUBLE).T[:, :, None], cells_of(tape, right, DOUBLE)
    sums = tape.fresh((columns.shape[1], rows.shape[1]))
    tape.write("multiply", sums, columns[0], rows[0])
    for column, row in zip(columns[1:], rows[1:], strict=True):
        tape.write("multiply_add", sums, column, row, sums)
    return Symbol(tape, sums, DOUBLE)


_REDUCTIONS: dict[np.ufunc, Callable[..., Symbol]] = {
    np.add: Symbol.sum,
    np.minimum: Symbol.min,
    np.maximum: Symbol.max,
}
# In terms of the tape's own operations. None leaves it to the one of the same name.
_REWRITTEN: dict[np.ufunc, Callable[..., PyTree]] = {
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.negative: lambda a: a * -1 if a.dtype.kind == "f" else 0 - a,
    np.invert: lambda a: _where(a, False, True) if a.dtype == _BOOL else -1 - a,
    np.isnan: lambda a: a != a,
    np.isfinite: lambda a: abs(a) < np.inf,
    np.power: _power,
    np.matmul: _product,
}
_FUNCTIONS: dict[Callable, Callable[..., Symbol]] = {
    np.where: _where,
    np.any: Symbol.any,
    np.all: Symbol.all,
    np.round: np.rint,
    np.nan_to_num: _finite,
    np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
    np.append: lambda a, b: _joined(np.concatenate, (a, b), None),
}


def placed(tape: Tape, cells: Cells, like: Sequence[tuple[Shape, np.dtype]]) -> list[Symbol]:
    """Arrays of these shapes and dtypes, which take the cells in turn."""
    ends = np.cumsum([math.prod(shape) for shape, _ in like])
    parts = zip(np.split(cells, ends[:-1]), like, strict=True)
    return [Symbol(tape, part.reshape(shape), dtype) for part, (shape, dtype) in parts]


def _variable(tape: Tape, tree: PyTree) -> tuple[PyTree, Callable[[PyTree], Cells]]:
    """A copy of the tree, and a function that overwrites it. Its shapes and dtypes stay."""
    leaves, structure = jax.tree.flatten(tree)
    like = [(leaf.shape, leaf.dtype) for leaf in leaves]

    def copied(new: PyTree) -> Cells:
        pairs = zip(jax.tree.leaves(new), like, strict=True)
        parts = [np.broadcast_to(cells_of(tape, x, dtype), shape) for x, (shape, dtype) in pairs]
        return tape.gathered(parts)

    cells = copied(tree)
    # A new tree is copied twice, since a leaf of it may be another leaf of the old one.
    variable = jax.tree.unflatten(structure, placed(tape, cells, like))
    return variable, lambda new: tape.write("copy", cells, copied(new))


def looped(
    tape: Tape,
    going: Callable[[PyTree], Symbol],
    advance: Callable[[PyTree], PyTree],
    state: PyTree,
) -> PyTree:
    """Record a loop."""
    state, assign = _variable(tape, state)
    tape.repeat(lambda: going(state).cells, lambda: assign(advance(state)))
    return state


def branched(flag: Symbol, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Record `compute() if flag else otherwise`."""
    result, assign = _variable(flag.tape, otherwise)
    with flag.tape.only_if(flag.cells):
        assign(compute())
    return result
