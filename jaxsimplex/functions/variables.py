"""A pytree of float arrays seen as one vector, whose entries remember their formats."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arguments import as_array, float_array
from ..core.backend import namespace, working_dtype
from ..core.precision import Format, parse_format, round_to, widen, x64_enabled
from ..core.pytrees import alone, fields_of, flatten
from . import wrappers
from .wrappers import Masked, Wrapper

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int, PyTree

    from ..core.pytrees import Restore
    from ..core.typing import AnyArray, Namespace, Shape

_PLAIN_FLOATS = np.ndarray, np.float64, float


def to_working(xp: Namespace, array: ArrayLike) -> Float[AnyArray, "..."]:
    if xp is np:
        return np.asarray(array).astype(np.float64)
    array = jnp.asarray(array)
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return (widen(array) if floating else array).astype(working_dtype(xp))


def _unwrapped(leaf: PyTree, wrapper: Wrapper | None) -> PyTree:
    return leaf if wrapper is None else wrapper.unwrap(leaf)


def _known_to_jax(tree: PyTree) -> PyTree:
    """The tree with each plain dataclass as a tuple of its fields."""

    def opened(leaf: PyTree) -> PyTree:
        fields = fields_of(leaf)
        return leaf if fields is None else _known_to_jax(tuple(fields.values()))

    return jax.tree.map(opened, tree)


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each leaf lies in the vector, its dtype, and the containers that it came in."""

    restore: Restore
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]
    wrappers: tuple[Wrapper | None, ...]

    @classmethod
    def of_variables(cls, tree: PyTree, name: str, keep_float64: bool = False) -> Layout:
        """`keep_float64` is for data that JAX will not see, and so cannot narrow."""
        return cls._of(tree, name, keep_float64, wrappers.of_variable)

    @classmethod
    def of_outputs(cls, tree: PyTree, keep_float64: bool = False) -> Layout:
        return cls._of(tree, "the function's value", keep_float64, wrappers.of_output)

    @classmethod
    def _of(
        cls, tree: PyTree, name: str, keep_float64: bool, kind: Callable[[PyTree], Wrapper | None]
    ) -> Layout:
        plain = type(tree) in _PLAIN_FLOATS and np.result_type(tree) == np.float64
        if plain and (keep_float64 or x64_enabled()) and (shape := np.shape(tree)).count(0) == 0:
            return _of_one_array(shape)
        leaves, restore = flatten(tree, every_dataclass=True)
        kinds = tuple(map(kind, leaves))
        arrays = [float_array(leaf, name) for leaf in map(_unwrapped, leaves, kinds)]
        dtypes = (
            a.dtype if keep_float64 else jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays
        )
        layout = cls(restore, tuple(array.shape for array in arrays), tuple(dtypes), kinds)
        if layout.size == 0:
            raise ValueError(f"{name} must hold at least one number, got {tree!r}")
        return layout

    @functools.cached_property
    def sizes(self) -> list[int]:
        return list(map(math.prod, self.shapes))

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def formats(self) -> dict[np.dtype, Format]:
        return {dtype: parse_format(dtype) for dtype in self.dtypes}

    @functools.cached_property
    def finest_eps(self) -> float:
        return min(fmt.eps for fmt in self.formats.values())

    def with_dtype(self, dtype: np.dtype) -> Layout:
        dtypes = (dtype,) * len(self.dtypes)
        return self if dtypes == self.dtypes else dataclasses.replace(self, dtypes=dtypes)

    def widened(self) -> Layout:
        dtypes = tuple(self.formats[dtype].carrier for dtype in self.dtypes)
        return self if dtypes == self.dtypes else dataclasses.replace(self, dtypes=dtypes)

    def without_labels(self) -> Layout:
        """For a function that gets JAX's arrays, which can carry neither labels nor a mask."""
        if any(isinstance(wrapper, Masked) for wrapper in self.wrappers):
            raise TypeError(
                "x has a mask, which JAX's arrays cannot carry; use jsx.blackbox(fun) outside "
                "jit, or pass x.compressed()"
            )
        return dataclasses.replace(self, wrappers=(None,) * len(self.wrappers))

    def for_derivatives(self) -> Layout:
        if not any(self.wrappers):
            return self
        blank = (Masked(w.mask, np.nan) if isinstance(w, Masked) else w for w in self.wrappers)
        return dataclasses.replace(self, wrappers=tuple(blank))

    def for_statuses(self) -> Layout:
        """For integers, which cannot have NaN under a mask."""
        blank = (Masked(w.mask, 0) if isinstance(w, Masked) else w for w in self.wrappers)
        dtypes = (np.dtype(np.int32),) * len(self.dtypes)
        return Layout(self.restore, self.shapes, dtypes, tuple(blank))

    def split(self, flat: Float[AnyArray, "*batch n"]) -> list[AnyArray]:
        """The leaves' floats, with the leading axes of `flat` and still in its dtype."""
        if len(self.shapes) == 1:
            return [flat.reshape(flat.shape[:-1] + self.shapes[0])]
        edges = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        spans = zip(edges, self.shapes, strict=True)
        return [flat[..., a:b].reshape((*flat.shape[:-1], *shape)) for (a, b), shape in spans]

    def typed(self, flat: Float[AnyArray, "*batch n"]) -> list[AnyArray]:
        """`split`, with each leaf a new array of its own dtype."""
        if len(self.shapes) == 1:
            return [flat.reshape(flat.shape[:-1] + self.shapes[0]).astype(self.dtypes[0])]
        return [x.astype(dtype) for x, dtype in zip(self.split(flat), self.dtypes, strict=True)]

    def rebuild(
        self, leaves: Sequence[AnyArray], convert: Callable[[PyTree], PyTree] | None = None
    ) -> PyTree:
        """The caller's containers around these floats. `convert` is for leaves that are arrays."""
        if convert is None and not any(self.wrappers):
            return self.restore(leaves)
        pairs = zip(leaves, self.wrappers, strict=True)
        whole = (leaf if wrapper is None else wrapper.wrap(leaf) for leaf, wrapper in pairs)
        if convert is None:
            return self.restore(whole)
        return self.restore(
            convert(x) if type(x) is np.ndarray or np.isscalar(x) else x for x in whole
        )

    def unravel(
        self, flat: Float[AnyArray, "*batch n"], convert: Callable[[PyTree], PyTree] | None = None
    ) -> PyTree:
        return self.rebuild(self.typed(flat), convert)

    def unravel_each(self, points: Float[np.ndarray, "c n"]) -> Iterable[PyTree]:
        leaves = self.typed(points)
        if any(self.wrappers):
            return map(self.rebuild, zip(*leaves, strict=True))
        return leaves[0] if self.restore is alone else map(self.restore, zip(*leaves, strict=True))

    def floats(self, tree: PyTree) -> list[PyTree]:
        """The unwrapped leaves of a tree like this one."""
        return list(map(_unwrapped, flatten(tree, every_dataclass=True)[0], self.wrappers))

    def join(
        self, xp: Namespace, leaves: Sequence[ArrayLike], batch: Shape = ()
    ) -> Float[AnyArray, "*batch n"]:
        pairs = zip(leaves, self.sizes, strict=True)
        parts = [to_working(xp, leaf).reshape(*batch, size) for leaf, size in pairs]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def ravel(self, xp: Namespace, tree: PyTree, batch: Shape = ()) -> Float[AnyArray, "*batch n"]:
        if self.restore is alone and xp is np and self.wrappers == (None,):
            return np.array(tree, np.float64).reshape(*batch, self.size)
        return self.join(xp, self.floats(tree), batch)

    def leaves_if_alike(self, tree: PyTree) -> list[PyTree] | None:
        """The tree's leaves, if it has the containers that this layout has."""
        structures: PyTree = list(map(jax.tree.structure, (_known_to_jax(tree), self._numbered())))
        return jax.tree.leaves(_known_to_jax(tree)) if structures[0] == structures[1] else None

    def _numbered(self) -> PyTree:
        return _known_to_jax(self.restore(np.arange(len(self.shapes))))

    def spread(
        self, xp: Namespace, given: PyTree, name: str, absent: float
    ) -> Float[AnyArray, " n"]:
        """One number for each entry, from a number, a flat vector or a prefix of the pytree."""
        if given is None:
            return xp.full(self.size, absent, working_dtype(xp))

        def fill(value: PyTree, below: PyTree) -> list[AnyArray]:
            value = absent if value is None else value
            return [
                xp.broadcast_to(
                    to_working(xp, as_array(_unwrapped(value, self.wrappers[i]), name)),
                    self.shapes[i],
                )
                for i in jax.tree.leaves(below)
            ]

        given = _known_to_jax(given)
        try:
            filled = jax.tree.map(fill, given, self._numbered(), is_leaf=lambda x: x is None)
            return self.join(xp, jax.tree.leaves(filled))
        except (TypeError, ValueError) as error:
            if isinstance(given, list | tuple):  # as in SciPy's bounds, None stands for no limit
                given = [absent if entry is None else entry for entry in given]
            leaves = jax.tree.leaves(given)
            if sum(np.size(leaf) for leaf in leaves) == self.size and not isinstance(given, dict):
                return to_working(xp, as_array(given, name)).reshape(self.size)
            raise ValueError(
                f"{name} must be a number or a pytree like x, with shapes {list(self.shapes)}, "
                f"got shapes {[np.shape(leaf) for leaf in leaves]}"
            ) from error

    def per_entry(self, read: Callable[[Format], float]) -> Float[np.ndarray, " #n"]:
        """A property of each entry's format."""
        if len(self.formats) == 1:
            return _as_entry(read, self.formats[self.dtypes[0]])[...]
        return np.repeat([read(self.formats[dtype]) for dtype in self.dtypes], self.sizes)

    @property
    def eps(self) -> Float[np.ndarray, " #n"]:
        return self.per_entry(_eps_of)

    def spacing(self, flat: Float[AnyArray, "*batch n"]) -> Float[AnyArray, "*batch n"]:
        """One to two units in the last place, and never so small that JAX would flush it."""
        least = self.per_entry(_least_spacing)
        return namespace(flat).maximum(abs(flat) * self.eps, least)

    def round(
        self, flat: Float[AnyArray, "*batch k"], entries: Int[AnyArray, " k"] | None = None
    ) -> Float[AnyArray, "*batch k"]:
        """Each number rounded to the format of its entry; by default they are all n in order."""
        if self.dtypes == (flat.dtype,):
            return flat
        xp, (first, *others) = namespace(flat), self.formats
        rounded = _rounded(flat, first)
        for dtype in others:
            own = xp.repeat(np.array([d == dtype for d in self.dtypes]), np.array(self.sizes))
            own = own if entries is None else own[entries]
            rounded = xp.where(own, _rounded(flat, dtype), rounded)
        return rounded


@functools.lru_cache(maxsize=16)
def _of_one_array(shape: Shape) -> Layout:
    """The commonest layout is shared, so that its cached properties serve every call."""
    return Layout(alone, (shape,), (np.dtype(np.float64),), (None,))


_eps_of = operator.attrgetter("eps")


@functools.lru_cache(maxsize=64)
def _as_entry(read: Callable[[Format], float], fmt: Format) -> Float[np.ndarray, " 1"]:
    return np.array([read(fmt)])


def _least_spacing(fmt: Format) -> float:
    return max(fmt.tiny * fmt.eps, float(np.finfo(fmt.carrier).tiny))


def _rounded(array: Float[AnyArray, "*shape"], dtype: np.dtype) -> Float[AnyArray, "*shape"]:
    if array.dtype == dtype:
        return array
    if namespace(array) is np:
        return array.astype(dtype).astype(array.dtype)
    return round_to(jnp.asarray(array), parse_format(dtype))


def box(
    xp: Namespace, layout: Layout, x: Float[AnyArray, " n"], lower: PyTree, upper: PyTree
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]]:
    """The limits, moved inwards to numbers that x's formats hold."""

    def inward(given: PyTree, name: str, sign: int) -> AnyArray:
        # On the host while that is possible, where a float64 limit has all its digits.
        host = namespace(*flatten(given)[0]) if xp is jnp else np
        limit = sign * layout.spread(host, given, name, -sign * np.inf)
        nearest = layout.round(limit)
        inner = host.where(
            nearest < limit, layout.round(nearest + layout.spacing(nearest)), nearest
        )
        inner = host.where(host.isnan(inner), nearest, inner)
        # An x that only its own rounding put outside counts as on the limit.
        return sign * xp.where(sign * x == nearest, nearest, inner).astype(x.dtype)

    return inward(lower, "lower", 1), inward(upper, "upper", -1)
