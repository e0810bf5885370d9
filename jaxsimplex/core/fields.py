"""Values that share their sample sets. Each array of values on the same sets is called a field.

A function of sets and fields takes the fields on a second axis, so that it can factorise each set
once. Leading axes and `vmap` both reach it that way.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .batching import flatten_batch

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .typing import Shape


@dataclasses.dataclass(frozen=True)
class Axes:
    """The leading axes of a batch, split into those of the sets and those of the fields."""

    batch: Shape
    # The leading axes along which the sets differ.
    own: Shape

    @functools.cached_property
    def _sets(self) -> Shape:
        return (1,) * (len(self.batch) - len(self.own)) + self.own

    @functools.cached_property
    def _field_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.batch) if size != self._sets[axis]]

    def of_sets(self, x: Array, rank: int) -> Array:
        """With one leading axis, for an array whose last `rank` axes belong to one set."""
        return flatten_batch(x, rank, self._sets)

    def over_fields(
        self, function: Callable[[PyTree, PyTree], PyTree], values: PyTree, constants: PyTree
    ) -> PyTree:
        """`function(values, constants)` for flat sets, with the batch's leading axes put back.

        The values have one last axis of their own, and the constants have none.
        """
        if not self._field_axes:
            flat = jax.tree.map(lambda x: self.of_sets(x, 0), constants)
            found = function(jax.tree.map(lambda x: self.of_sets(x, 1), values), flat)
            return jax.tree.map(lambda x: x.reshape(self.batch + x.shape[1:]), found)
        order = sorted(range(len(self.batch)), key=self._field_axes.__contains__)
        sizes = math.prod(self._sets), math.prod(self.batch[axis] for axis in self._field_axes)

        def split(x: Array, rank: int) -> Array:
            own = x.shape[x.ndim - rank :]
            whole = jnp.broadcast_to(x, self.batch + own)
            return jnp.moveaxis(whole, order, range(len(order))).reshape(*sizes, *own)

        def joined(x: Array) -> Array:
            whole = x.reshape(*(self.batch[axis] for axis in order), *x.shape[2:])
            return jnp.moveaxis(whole, range(len(order)), order)

        each = jax.tree.map(lambda x: split(x, 0), constants)
        fields = jax.tree.map(lambda x: split(x, 1), values)
        return jax.tree.map(joined, jax.vmap(function, 1, 1)(fields, each))


def for_fields(one_result: PyTree, values: Array) -> PyTree:
    """The shapes of one set's results, for as many fields as the values have."""
    count = values.shape[1]
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), one_result)


def with_fields(
    function: Callable[[PyTree, PyTree], PyTree], one_by_one: bool = False
) -> Callable[[PyTree, PyTree], PyTree]:
    """`function(sets, fields)`, for which `vmap` over the fields alone adds to their number.

    The fields and the results have them on their second axis. `vmap` over the sets maps the whole
    function, in a loop if it must go `one_by_one`.
    """
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(
        size: int, batched: list[PyTree], sets: PyTree, fields: PyTree
    ) -> tuple[PyTree, PyTree]:
        def whole(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        if not any(jax.tree.leaves(batched[0])):
            fields = jax.tree.map(whole, fields, batched[1])
            count = jax.tree.leaves(fields)[0].shape[2]
            merged = jax.tree.map(
                lambda x: jnp.moveaxis(x, 0, 1).reshape(x.shape[1], size * count, *x.shape[3:]),
                fields,
            )
            found = jax.tree.map(
                lambda x: jnp.moveaxis(x.reshape(len(x), size, count, *x.shape[2:]), 1, 0),
                mapped(sets, merged),
            )
        elif one_by_one:
            found = lax.map(
                lambda x: mapped(*x), jax.tree.map(whole, [sets, fields], list(batched))
            )
        else:
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            found = jax.vmap(function, axes)(sets, fields)
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def as_one_field(
    function: Callable[[PyTree, PyTree], PyTree], sets: PyTree, field: PyTree
) -> PyTree:
    """`with_fields` for arrays that have no axis of fields."""
    found = with_fields(function)(sets, jax.tree.map(lambda x: x[:, None], field))
    return jax.tree.map(lambda x: x[:, 0], found)
