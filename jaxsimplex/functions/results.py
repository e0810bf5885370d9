"""The shapes and dtypes of a black box's results, which a trace must know before any call."""

from __future__ import annotations

import collections
import numbers
import reprlib
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arguments import is_traced
from ..core.pytrees import flatten, map_leaves
from .calls import FAILED, Call

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Shape, TreeDef

# Kinds of call to remember. A seed or a counter among the arguments makes every call a new kind.
_MOST_REMEMBERED = 64


def is_numeric(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | numbers.Number)


def _is_whole(leaf: PyTree) -> bool:
    return isinstance(leaf, int) or getattr(getattr(leaf, "dtype", None), "kind", "f") in "biu"


def as_floats(result: PyTree) -> PyTree:
    """A black box may return a count, or a bare 0 on one branch. For values or their shapes."""

    def convert(leaf: PyTree) -> PyTree:
        if not _is_whole(leaf):
            return leaf
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape, scalar().dtype)
        return leaf.astype(float) if isinstance(leaf, jax.Array) else np.asarray(leaf, float)

    return result if isinstance(result, float) else map_leaves(convert, result)


def shape_of(leaf: PyTree) -> jax.ShapeDtypeStruct:
    """A Python int is marked weak, since it may only stand for a float."""
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    return jax.ShapeDtypeStruct(array.shape, dtype, weak_type=type(leaf) is int)


def scalar() -> jax.ShapeDtypeStruct:
    return shape_of(0.0)


def with_aux(expected: PyTree, has_aux: bool) -> PyTree:
    """Floats for the value, while the second of a pair keeps its integers and booleans.

    Without `has_aux` a pair may be two values, so there a bare Python int counts as a float.
    """
    if not (type(expected) in (tuple, list) and len(expected) == 2):
        return as_floats(expected)
    aux = map_leaves(lambda x: as_floats(x) if x.weak_type and not has_aux else x, expected[1])
    return type(expected)([as_floats(expected[0]), aux])


def conform(result: PyTree, expected: PyTree) -> PyTree:
    """The result with the expected dtypes. A failed call gives NaN, and zero for integers."""
    if result is FAILED:
        return jax.tree.map(
            lambda x: np.full(x.shape, 0 if _is_whole(x) else np.nan).astype(x.dtype), expected
        )
    try:
        return jax.tree.map(_conform_leaf, expected, result)
    except _Lossy as error:
        raise ValueError(f"{error}; give blackbox its result_shape") from None
    except (TypeError, ValueError) as error:
        wanted, came = jax.tree.map(np.shape, expected), reprlib.repr(result)
        if (leaves := jax.tree.leaves(result)) and all(map(_holds_numbers, leaves)):
            came = f"{jax.tree.map(np.shape, result)}; under jit, give blackbox its result_shape"
        raise ValueError(
            f"the black box must return numbers of shape {wanted} at every point, got {came}"
        ) from error


def _holds_numbers(leaf: object) -> bool:
    return is_numeric(leaf) and getattr(getattr(leaf, "dtype", None), "kind", "f") not in "OSU"


class _Lossy(Exception):
    """The expected dtype cannot hold the result."""


def _conform_leaf(expected: jax.ShapeDtypeStruct, leaf: PyTree) -> np.ndarray:
    array, dtype = np.asarray(np.nan if leaf is np.ma.masked else leaf), expected.dtype
    if leaf is None or array.shape != expected.shape:
        raise ValueError(array.shape)
    if array.dtype.kind == "c" and dtype.kind != "c":
        # Python's powers turn complex outside their real domain.
        array = np.where(array.imag == 0, array.real, np.nan)
    held = array.astype(dtype)
    if _is_whole(expected) and not np.array_equal(held, array):
        raise _Lossy(f"the black box returned {leaf!r} where it had returned {dtype} before")
    return held


class _Argument(NamedTuple):
    shape: Shape
    dtype: np.dtype | None
    # An integer or a string, which may set the result's shape. None for any other, or if traced.
    setting: object


def _describe(leaf: PyTree) -> _Argument:
    if isinstance(leaf, int | np.integer | str):
        return _Argument((), None, leaf)
    dtype = np.dtype(float) if isinstance(leaf, float) else getattr(leaf, "dtype", None)
    inexact = isinstance(dtype, np.dtype) and dtype.kind in "fcV"
    known = leaf.item() if _is_whole(leaf) and not (leaf.ndim or is_traced(leaf)) else None
    return _Argument(getattr(leaf, "shape", ()), dtype if inexact else None, known)


class _Kind(NamedTuple):
    structure: TreeDef
    arguments: tuple[_Argument, ...]

    @classmethod
    def of(cls, call: Call) -> _Kind:
        leaves, structure = jax.tree.flatten(call)
        return cls(structure, tuple(map(_describe, leaves)))

    def fits(self, earlier: _Kind) -> bool:
        pairs = zip(self.arguments, earlier.arguments, strict=True)
        return self.structure == earlier.structure and all(
            now.shape == then.shape and now.setting in (None, then.setting) for now, then in pairs
        )

    @property
    def dtypes(self) -> list[np.dtype]:
        present = (argument.dtype for argument in self.arguments if argument.dtype is not None)
        return list(map(jax.dtypes.canonicalize_dtype, present))


class LatestResults:
    """What the latest eager calls returned."""

    def __init__(self) -> None:
        self._seen: collections.deque[tuple[_Kind, PyTree]]
        self._seen = collections.deque(maxlen=_MOST_REMEMBERED)

    def note(self, call: Call, result: PyTree) -> None:
        kind = _Kind.of(call)
        if self._seen and self._seen[0][0].structure == kind.structure and self._seen[0][0] == kind:
            return
        leaves, restore = flatten(result)
        if all(map(is_numeric, leaves)):
            self._seen.appendleft((kind, restore(map(_without_data, leaves))))

    def recall(self, call: Call) -> PyTree:
        """The shapes of the result, or None. Its floats follow the first argument's dtype."""
        kind = _Kind.of(call)
        fitting = [(seen, result) for seen, result in list(self._seen) if kind.fits(seen)]
        for seen, result in fitting:
            if seen.dtypes == kind.dtypes:
                return map_leaves(shape_of, result)
        if not fitting:
            return None
        seen, result = fitting[0]

        def retyped(leaf: PyTree) -> jax.ShapeDtypeStruct:
            like = shape_of(leaf)
            if not jnp.issubdtype(like.dtype, jnp.floating):
                return like
            follows = seen.dtypes[:1] == [like.dtype] and seen.dtypes[1:] == kind.dtypes[1:]
            dtype = kind.dtypes[0] if follows and kind.dtypes else scalar().dtype
            return jax.ShapeDtypeStruct(like.shape, dtype)

        return map_leaves(retyped, result)


def _without_data(leaf: PyTree) -> PyTree:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if getattr(leaf, "ndim", 0) else leaf
