"""Leaves that are more than an array of floats: pandas objects, masked arrays, complex numbers."""

from __future__ import annotations

import dataclasses
import sys
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..core.backend import namespace

if TYPE_CHECKING:
    import pandas
    from jaxtyping import Bool, Float, PyTree

    from ..core.typing import AnyArray


class Wrapper(Protocol):
    def unwrap(self, leaf: PyTree) -> PyTree:
        """The floats of a leaf of this kind."""

    def wrap(self, floats: Float[AnyArray, "..."]) -> PyTree:
        """A leaf of this kind. The floats may have more leading axes than the first had."""


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """A Series or a DataFrame."""

    like: pandas.Series | pandas.DataFrame

    def unwrap(self, leaf: PyTree) -> PyTree:
        if not isinstance(leaf, type(self.like)):
            return leaf
        pairs = zip(leaf.axes, self.like.axes, strict=True)
        if not all(own.equals(wanted) or set(own) != set(wanted) for own, wanted in pairs):
            leaf = leaf.reindex_like(self.like)
        return leaf.to_numpy()

    def wrap(self, floats: Float[AnyArray, "..."]) -> PyTree:
        pandas, like, floats = sys.modules["pandas"], self.like, np.asarray(floats)
        if floats.ndim == 1:
            return pandas.Series(floats, like.index, name=like.name)
        if floats.ndim == 2:
            return pandas.DataFrame(floats, like.index if like.ndim == 2 else None, like.axes[-1])
        return floats


@dataclasses.dataclass(frozen=True, eq=False)
class Masked:
    """A masked array, whose masked entries are not variables."""

    mask: Bool[np.ndarray, "*shape"]
    # What lies under the mask: the caller's data in a point, and NaN in a derivative.
    hidden: Float[np.ndarray, "*shape"] | float

    def unwrap(self, leaf: PyTree) -> PyTree:
        return np.broadcast_to(np.ma.getdata(leaf), self.mask.shape)[~self.mask]

    def wrap(self, floats: Float[AnyArray, "..."]) -> PyTree:
        data = np.full(floats.shape[:-1] + self.mask.shape, self.hidden, floats.dtype)
        data[..., ~self.mask] = floats
        return np.ma.array(data, mask=np.broadcast_to(self.mask, data.shape).copy())


@dataclasses.dataclass(frozen=True)
class Complex:
    """A complex output, as its real and imaginary parts along a new last axis."""

    def unwrap(self, leaf: PyTree) -> PyTree:
        xp = namespace(leaf)
        return xp.stack([xp.real(leaf), xp.imag(leaf)], axis=-1)

    def wrap(self, floats: Float[AnyArray, "... 2"]) -> PyTree:
        # A view, since a product with i would spread one part's NaN to the other.
        pairs = np.ascontiguousarray(floats) if namespace(floats) is np else floats
        return pairs.view(np.result_type(floats.dtype, np.complex64))[..., 0]


def is_complex(leaf: PyTree) -> bool:
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def of_variable(leaf: PyTree) -> Wrapper | None:
    if isinstance(leaf, np.ma.MaskedArray):
        return Masked(np.ma.getmaskarray(leaf), leaf.data)
    pandas = sys.modules.get("pandas")  # whoever has a Series has imported it
    if pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame):
        return Labelled(leaf)
    return None


def of_output(leaf: PyTree) -> Wrapper | None:
    return Complex() if is_complex(leaf) else None


def wrap_block(
    block: Float[AnyArray, "..."],
    start: int,
    axes: int,
    first: Wrapper | None,
    second: Wrapper | None,
) -> PyTree:
    """A Hessian's block for two leaves. The first leaf's `axes` axes begin at `start`."""
    if isinstance(first, Masked):
        filled = first.wrap(np.moveaxis(np.asarray(block), start, -1)).data
        own = np.arange(first.mask.ndim)
        block = np.moveaxis(filled, own - len(own), own + start)
    if isinstance(second, Masked):
        block = second.wrap(block).data
    if isinstance(first, Masked) or isinstance(second, Masked):
        return np.ma.masked_invalid(block)
    if isinstance(first, Labelled) and isinstance(second, Labelled) and block.ndim == 2 * axes == 2:
        return second.wrap(block).set_axis(first.like.index)
    return block
