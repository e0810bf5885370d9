"""Keeping a batch of sets on the devices that hold it, however it came to be sharded.

Left to itself XLA would gather the batch for any loop over chunks or call of a kernel.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend.core import Jaxpr
from jax.interpreters import mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import jax_support

if TYPE_CHECKING:
    from .typing import Shape

    Local = Callable[..., Sequence[Array]]


def _first_axis(sharding: object) -> object:
    """The mesh's axes that divide an array's first axis, or None."""
    return next(iter(getattr(sharding, "spec", ())), None)


def _divider(arrays: Sequence[ShapedArray | jax.ShapeDtypeStruct]) -> object:
    found = (_first_axis(x.sharding) for x in arrays if x.shape[0] != 1)
    return next((axes for axes in found if axes is not None), None)


def result_types(
    leaves: Sequence[ShapedArray], like: Sequence[tuple[Shape, np.dtype]]
) -> list[ShapedArray]:
    """Results for each set, divided as the sets are, and varying wherever any of them does."""
    size, axes = next((x.shape[0] for x in leaves if x.shape[0] != 1), 1), _divider(leaves)
    mesh = next(
        (x.sharding.mesh for x in leaves if not x.sharding.mesh.empty), leaves[0].sharding.mesh
    )
    kind = leaves[0].manual_axis_type
    kind = kind.update(varying=frozenset().union(*(x.manual_axis_type.varying for x in leaves)))
    return [
        ShapedArray(
            (size, *shape),
            dtype,
            sharding=NamedSharding(mesh, PartitionSpec(axes, *[None] * len(shape))),
            manual_axis_type=kind,
        )
        for shape, dtype in like
    ]


def plain(context: mlir.LoweringRuleContext) -> mlir.LoweringRuleContext:
    """For code that runs on one device's share, whose types need say nothing of the mesh."""

    def bare(types: Sequence[ShapedArray]) -> list[ShapedArray]:
        return [ShapedArray(x.shape, x.dtype, weak_type=x.weak_type) for x in types]

    return context.replace(avals_in=bare(context.avals_in), avals_out=bare(context.avals_out))  # type: ignore[arg-type]


def device_request(leaves: Sequence[Array]) -> Jaxpr | bool:
    """A parameter for a primitive that may be lowered with `lower_on_each_device`.

    JAX tells a lowering which devices it is for only if the program shows a custom partitioning,
    so where one may be needed, this is a small program that has one.
    """
    if jax.device_count() == 1 or any(jax.typeof(x).sharding.mesh.explicit_axes for x in leaves):
        return True
    return _with_a_custom_partitioning()


@functools.cache
def _with_a_custom_partitioning() -> Jaxpr:
    like = [ShapedArray((2,), np.float32)]
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.make_jaxpr(_as_xla_divides(lambda x: [x], like, like))(*like).jaxpr


def spans_devices(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program is for several devices, and not already one device's part of such."""
    return jax_support.device_count(context) > 1 and context.avals_out[0].shape[0] > 1


def _specs(
    arrays: Sequence[ShapedArray | jax.ShapeDtypeStruct], axes: object
) -> tuple[PartitionSpec, ...]:
    return tuple(PartitionSpec(None if x.shape[0] == 1 else axes) for x in arrays)


def _as_xla_divides(
    local: Local, inputs: Sequence[ShapedArray], outputs: Sequence[ShapedArray]
) -> Local:
    @custom_partitioning
    def divided(*arrays: Array) -> tuple[Array, ...]:
        return tuple(local(*arrays))

    def partition(mesh: Mesh, given: Sequence[jax.ShapeDtypeStruct], found: Sequence) -> tuple:
        axes = _divider((*given, *found))
        results, arguments = (
            tuple(NamedSharding(mesh, spec) for spec in _specs(arrays, axes))
            for arrays in (found, given)
        )
        return mesh, lambda *arrays: tuple(local(*arrays)), results, arguments

    numbers, whole = itertools.count(), []

    def factors(x: ShapedArray) -> str:
        own = [f"k{next(numbers)}" for _ in x.shape[x.shape[0] != 1 :]]
        whole.extend(own)
        return " ".join(["sets"] * (x.shape[0] != 1) + own)

    rule = " -> ".join(", ".join(map(factors, side)) for side in (inputs, outputs))
    divided.def_partition(
        partition,
        infer_sharding_from_operands=lambda *arguments: partition(*arguments)[2],
        sharding_rule=rule,
        need_replication_factors=tuple(whole),
    )
    return divided


def lower_on_each_device(
    local: Local, context: mlir.LoweringRuleContext, operands: Sequence[mlir.Value]
) -> Sequence[mlir.Value]:
    """Run `local` on each device's own sets."""
    inputs: Sequence[ShapedArray] = context.avals_in  # type: ignore[assignment]
    outputs: Sequence[ShapedArray] = context.avals_out
    mesh, axes = outputs[0].sharding.mesh, _divider(outputs)
    if not mesh.explicit_axes:
        if not jax_support.knows_its_devices(context):
            return mlir.lower_fun(local, multiple_results=True)(plain(context), *operands)
        divided = _as_xla_divides(local, inputs, outputs)
        return mlir.lower_fun(divided, multiple_results=True)(plain(context), *operands)

    def mapped(*arrays: Array) -> Sequence[Array]:
        specs = _specs(inputs, axes)
        placed = [
            jax.sharding.reshard(x, NamedSharding(mesh, s))
            for x, s in zip(arrays, specs, strict=True)
        ]
        each = jax.shard_map(
            local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(axes), check_vma=False
        )
        return each(*placed)

    with jax.sharding.use_abstract_mesh(mesh):
        return mlir.lower_fun(mapped, multiple_results=True)(context, *operands)
