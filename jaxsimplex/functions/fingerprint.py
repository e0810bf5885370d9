"""A 32-bit number that changes when a function's further arguments do."""

from __future__ import annotations

import functools
import numbers
import sys
import zlib
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..core.backend import namespace
from ..core.pytrees import flatten
from .calls import is_key

if TYPE_CHECKING:
    from jaxtyping import PyTree, UInt32

    from ..core.typing import AnyArray

# An odd number with no pattern in its bits, from the golden ratio.
_MIXER = np.uint32(0x9E3779B1)


def _of_array(array: AnyArray) -> UInt32[AnyArray, ""]:
    """The same in NumPy and in JAX, with or without x64, so it rests on float32's digits."""
    xp = namespace(array)
    if array.dtype.kind == "c":
        array = xp.stack([array.real, array.imag])
    if array.dtype.kind in "biu":
        words = array.ravel().astype(np.uint32)
    else:
        words = array.ravel().astype(np.float32).view(np.uint32)
    words = (words ^ (words >> 15)) * (2 * xp.arange(words.size, dtype=np.uint32) + 1) * _MIXER
    return (words ^ (words >> 16)).sum(dtype=np.uint32)


def _numbers_of(leaf: PyTree) -> AnyArray | None:
    """The leaf's entries, or None if it is not made of numbers."""
    pandas, sparse = sys.modules.get("pandas"), sys.modules.get("scipy.sparse")
    if is_key(leaf):
        leaf = jax.random.key_data(leaf)
    elif pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame):
        leaf = pandas.util.hash_pandas_object(leaf).to_numpy()
    elif sparse is not None and sparse.issparse(leaf):
        leaf = np.concatenate([(leaf := leaf.tocoo()).data, *leaf.coords, leaf.shape])
    elif isinstance(leaf, np.ma.MaskedArray):
        leaf = np.append(leaf.data, np.ma.getmaskarray(leaf))
    if isinstance(leaf, jax.core.Tracer):
        return jnp.asarray(leaf)
    if isinstance(leaf, np.ndarray | np.generic | jax.Array | numbers.Number):
        array = np.asarray(leaf)
        if array.dtype.kind in "biufcV" and array.dtype.names is None:
            return array
    return None


def _of_leaf(leaf: PyTree) -> UInt32[AnyArray, ""]:
    array = _numbers_of(leaf)
    if array is None:
        return np.asarray(zlib.crc32(repr(leaf).encode()), np.uint32)
    return _of_array(array)


def exact_fingerprint(arguments: tuple) -> tuple:
    """For eager arguments, a value that is equal only if every bit of every number is."""

    def of_leaf(leaf: PyTree) -> object:
        array = leaf if type(leaf) is np.ndarray and leaf.dtype.kind == "f" else _numbers_of(leaf)
        return repr(leaf) if array is None else (array.shape, array.dtype, array.tobytes())

    return tuple(map(of_leaf, flatten(arguments, every_dataclass=True)[0]))


def fingerprint(arguments: tuple) -> UInt32[AnyArray, ""]:
    """Of numbers and arrays by their entries, and of any other object by its `repr`."""
    start = np.zeros((), np.uint32)
    if not arguments:
        return start
    with np.errstate(all="ignore"):
        parts = map(_of_leaf, flatten(arguments, every_dataclass=True)[0])
        return functools.reduce(lambda total, part: total * _MIXER + part, parts, start + 1)
