"""Running a function over a flat batch of sets: under `vmap`, for a platform, and in chunks.

A leaf whose leading axis has length 1 is shared by all sets and is never copied.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir

from . import jax_support, sharding
from .backend import numpy_rules
from .precision import x64_enabled

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .typing import Shape, TreeDef


class Platform(NamedTuple):
    """What a program is being compiled for."""

    # "cpu", "cuda" or "other".
    name: str
    exported: bool

    @property
    def cpu(self) -> bool:
        return self.name == "cpu"


class SetFunction(Protocol):
    """A hashable function of a batch of sets, whose results depend on their own set alone."""

    def __call__(self, sets: PyTree, platform: Platform, /) -> PyTree: ...


def set_count(tree: PyTree) -> int:
    return next((len(leaf) for leaf in jax.tree.leaves(tree) if len(leaf) != 1), 1)


def flatten_batch(x: Array, set_rank: int, batch: Shape) -> Array:
    """Merge the axes before the last `set_rank` into one, of length 1 if the leaf is shared."""
    own, per_set = x.shape[: x.ndim - set_rank], x.shape[x.ndim - set_rank :]
    if math.prod(own) == 1:
        return x.reshape(1, *per_set)
    return jnp.broadcast_to(x, batch + per_set).reshape(math.prod(batch), *per_set)


def map_chunks(function: Callable[[PyTree], PyTree], tree: PyTree, most: int) -> PyTree:
    """Apply a function of sets to at most `most` at a time, so that its memory does not grow."""
    size = set_count(tree)
    if size <= most:
        return function(tree)
    count = -(-size // most)
    chunk = -(-size // count)
    function = jax.jit(function)  # traced once, for the shapes and for the loop

    def cut(start: Array | int) -> PyTree:
        return jax.tree.map(
            lambda x: x if len(x) == 1 else lax.dynamic_slice_in_dim(x, start, chunk), tree
        )

    def step(index: Array, results: PyTree) -> PyTree:
        # The last chunk overlaps its neighbour, which saves padding a copy of the inputs.
        start = jnp.minimum(index * chunk, size - chunk)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            function(cut(start)),
        )

    shapes = function.eval_shape(cut(0))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, count, step, empty)


def over_sets(
    function: SetFunction, sets: PyTree, one_result: PyTree, divisible: bool = True
) -> PyTree:
    """`function(sets, platform)`, traced only when the platform is known.

    `vmap` lengthens the batch, so it reaches the same kernels as leading axes do. `one_result` has
    the shapes and dtypes of one set's results. Sets that are sharded stay on their devices, if the
    work is `divisible` among them.
    """
    leaves, structure = jax.tree.flatten(sets)
    results = jax.tree.leaves(one_result)
    like = tuple((result.shape, np.dtype(result.dtype)) for result in results)
    request = divisible and sharding.device_request(leaves)
    found = _over_sets.bind(
        *leaves, function=function, structure=structure, like=like, divisible=request
    )
    return jax.tree.unflatten(jax.tree.structure(one_result), found)


_Like = tuple[tuple[tuple[int, ...], np.dtype], ...]
_over_sets = Primitive("jaxsimplex_over_sets")
_over_sets.multiple_results = True


@_over_sets.def_abstract_eval
def _result_types(*leaves: ShapedArray, like: _Like, **_: object) -> list[ShapedArray]:
    return sharding.result_types(leaves, like)


def compile_when_eager(primitive: Primitive) -> None:
    """Give a primitive that has only a lowering a way to run outside `jit`."""

    @jax.jit(static_argnums=0)
    def compiled(params: tuple[tuple[str, object], ...], *arrays: Array) -> Sequence[Array]:
        return primitive.bind(*arrays, **dict(params))

    @primitive.def_impl
    def run(*arrays: Array, **params: object) -> Sequence[Array]:
        with jax.disable_jit(False):
            return compiled(tuple(params.items()), *arrays)


def _lengthen(
    leaves: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[list[Array], list[int]]:
    stacked = [
        leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    batch = np.broadcast_shapes(*(leaf.shape[:2] for leaf in stacked))
    found = _over_sets.bind(*(flatten_batch(x, x.ndim - 2, batch) for x in stacked), **params)
    return [x.reshape(*batch, *x.shape[1:]) for x in found], [0] * len(found)


def _lower(
    name: str,
    context: mlir.LoweringRuleContext,
    *operands: mlir.Value,
    function: SetFunction,
    structure: TreeDef,
    like: _Like,
    divisible: object,
) -> Sequence[mlir.Value]:
    platform = Platform(name, jax_support.is_exporting(context))

    def run(*leaves: Array) -> list[Array]:
        size = set_count(leaves)
        if size == 0:
            return [jnp.zeros((0, *shape), dtype) for shape, dtype in like]
        found = jax.tree.leaves(function(structure.unflatten(leaves), platform))
        return [jnp.broadcast_to(x, (size, *x.shape[1:])) for x in found]

    # The caller's settings may have ended since the trace.
    dtypes = [getattr(x, "dtype", None) for x in (*context.avals_in, *context.avals_out)]
    with jax.enable_x64(x64_enabled() or np.float64 in dtypes), numpy_rules():
        if divisible and not platform.exported and sharding.spans_devices(context):
            params = {"function": function, "structure": structure, "like": like}
            on_one = functools.partial(_over_sets.bind, **params, divisible=False)
            return sharding.lower_on_each_device(on_one, context, operands)
        return mlir.lower_fun(run, multiple_results=True)(sharding.plain(context), *operands)


compile_when_eager(_over_sets)
jax_support.register_batching(_over_sets, _lengthen)
mlir.register_lowering(_over_sets, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_over_sets, functools.partial(_lower, "cuda"), platform="cuda")
mlir.register_lowering(_over_sets, functools.partial(_lower, "other"))
