"""A pytree of float arrays seen as one vector, whose entries remember their formats."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import as_array, float_array
from ..core.backend import namespace, working_dtype
from ..core.precision import Format, parse_format, round_to, widen

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree


def to_working(xp: Any, array: Any) -> Any:
    if xp is np:
        return np.asarray(array).astype(np.float64)
    array = jnp.asarray(array)
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return (widen(array) if floating else array).astype(working_dtype(xp))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector, and its dtype."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree, name: str, keep_float64: bool = False) -> Layout:
        """`keep_float64` is for data that JAX will not see, and so cannot narrow."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = [float_array(leaf, name) for leaf in leaves]
        dtypes = (
            a.dtype if keep_float64 else jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays
        )
        layout = cls(structure, tuple(array.shape for array in arrays), tuple(dtypes))
        if layout.size == 0:
            raise ValueError(f"{name} must hold at least one number, got {tree!r}")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def with_dtype(self, dtype: np.dtype) -> Layout:
        return dataclasses.replace(self, dtypes=(dtype,) * len(self.dtypes))

    def widened(self) -> Layout:
        return dataclasses.replace(self, dtypes=tuple(parse_format(d).carrier for d in self.dtypes))

    def split(self, flat: Float[Array, "*batch n"]) -> list[Any]:
        """The leaves, with the leading axes of `flat` and still in its dtype."""
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        spans = zip(edges, self.shapes, strict=True)
        return [flat[..., a:b].reshape((*flat.shape[:-1], *shape)) for (a, b), shape in spans]

    def unravel(self, flat: Float[Array, "*batch n"]) -> PyTree:
        pairs = zip(self.split(flat), self.dtypes, strict=True)
        return self.structure.unflatten([leaf.astype(dtype) for leaf, dtype in pairs])

    def ravel(self, xp: Any, tree: PyTree, batch: tuple[int, ...] = ()) -> Float[Array, "*batch n"]:
        pairs = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        parts = [to_working(xp, leaf).reshape(*batch, math.prod(shape)) for leaf, shape in pairs]
        return xp.concatenate(parts, axis=-1)

    def spread(self, xp: Any, given: Any, name: str, absent: float) -> Float[Array, " n"]:
        """One number for each entry, from a number, a flat vector or a prefix of the pytree."""
        if given is None:
            return xp.full(self.size, absent, working_dtype(xp))
        try:
            return self._spread_prefix(xp, given, name, absent)
        except (TypeError, ValueError) as error:
            leaves = jax.tree.leaves(given)
            if sum(np.size(leaf) for leaf in leaves) == self.size and not isinstance(given, dict):
                return to_working(xp, as_array(given, name)).reshape(self.size)
            raise ValueError(
                f"{name} must be a number or a pytree like x, with shapes {list(self.shapes)}, "
                f"got shapes {[np.shape(leaf) for leaf in leaves]}"
            ) from error

    def _spread_prefix(self, xp: Any, given: Any, name: str, absent: float) -> Float[Array, " n"]:
        def fill(value: Any, below: PyTree) -> list[Any]:
            array = to_working(xp, as_array(absent if value is None else value, name))
            return [xp.broadcast_to(array, leaf.shape) for leaf in jax.tree.leaves(below)]

        like = self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))
        return self.ravel(xp, jax.tree.map(fill, given, like, is_leaf=lambda x: x is None))

    def per_entry(self, read: Callable[[Format], float]) -> Float[np.ndarray, " #n"]:
        """A property of each entry's format."""
        found = [read(parse_format(dtype)) for dtype in self.dtypes]
        if len(set(found)) == 1:
            return np.array(found[:1])
        return np.repeat(found, list(map(math.prod, self.shapes)))

    def spacing(self, flat: Float[Array, " n"]) -> Float[Array, " n"]:
        """One to two units in the last place, and never so small that JAX would flush it."""
        least = self.per_entry(lambda fmt: max(fmt.tiny * fmt.eps, np.finfo(fmt.carrier).tiny))
        xp = namespace(flat)
        return xp.maximum(xp.abs(flat) * self.per_entry(lambda fmt: fmt.eps), least)

    def round(self, flat: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """Each entry rounded to its own format."""
        if len(set(self.dtypes)) == 1:
            return _rounded(flat, self.dtypes[0])
        parts = list(map(_rounded, self.split(flat), self.dtypes))
        return self.ravel(namespace(flat), parts, flat.shape[:-1])


def _rounded(array: Any, dtype: np.dtype) -> Any:
    if isinstance(array, Array):
        return round_to(array, parse_format(dtype))
    return array.astype(dtype).astype(array.dtype)


def box(
    xp: Any, layout: Layout, x: Float[Array, " n"], lower: Any, upper: Any
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The limits, moved inwards to numbers that x's formats hold."""

    def inward(given: Any, name: str, sign: int) -> Any:
        # On the host while that is possible, where a float64 limit has all its digits.
        host = namespace(given) if xp is jnp else np
        limit = sign * layout.spread(host, given, name, -sign * np.inf)
        nearest = layout.round(limit)
        inner = host.where(
            nearest < limit, layout.round(nearest + layout.spacing(nearest)), nearest
        )
        inner = host.where(host.isnan(inner), nearest, inner)
        # An x that only its own rounding put outside counts as on the limit.
        return sign * xp.where(sign * x == nearest, nearest, inner).astype(x.dtype)

    return inward(lower, "lower", 1), inward(upper, "upper", -1)
