"""The facts that JAX has no stable name for. Each has an answer that is safe if JAX drops it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.extend.core
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

if TYPE_CHECKING:
    from jaxtyping import PyTree


def _attribute(owner: object, path: str, default: PyTree) -> PyTree:
    for name in path.split("."):
        if not hasattr(owner, name):
            return default
        owner = getattr(owner, name)
    return owner


def is_exporting(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program is for `jax.export`. If that is unknown, it must run anywhere."""
    return _attribute(context, "module_context.lowering_parameters.for_export", True)


def device_count(context: mlir.LoweringRuleContext) -> int:
    """The devices that the program is for. With 1, XLA gathers a batch that is sharded."""
    return _attribute(context, "module_context.axis_context.num_devices", 1)


def knows_its_devices(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program is for certain devices, as a custom partitioning needs."""
    return _attribute(context, "module_context.axis_context.device_assignment", None) is not None


def untransformed_test() -> Callable[[], bool]:
    """A quick test that is true only outside all of JAX's transformations."""
    state = _attribute(jax, "extend.core.get_opaque_trace_state", None)
    outside = _attribute(jax, "core.eval_context", None)
    if state is None or outside is None:
        return lambda: False
    with outside():
        untransformed = state()
    return lambda: state() == untransformed


def register_batching(primitive: Primitive, rule: Callable[..., PyTree]) -> None:
    """`rule(arrays, axes, **params)` is called under `vmap` if any argument is mapped."""

    def batched(
        _: object, arrays: Sequence[Array], axes: Sequence[int | None], **params: object
    ) -> PyTree:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **params)
        results = primitive.bind(*arrays, **params)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[primitive] = batched
