"""Spreading a chunk of sets over every device of every process."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Int, PyTree

_AXIS = "sets"
_SPLIT, _SHARED = PartitionSpec(_AXIS), PartitionSpec()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class Devices:
    mesh: Mesh
    # Sets on each device in one chunk.
    each: int
    # Whether the stages will run so briefly that optimising them fully would not pay.
    brief: bool
    # The chunks that are computed side by side.
    threads: int

    @classmethod
    def for_chunks_of(cls, sets: int, brief: bool, most_threads: int) -> Devices:
        count, on_cpu = jax.device_count(), jax.default_backend() == "cpu"
        threads = max(1, min(most_threads, _cores())) if on_cpu and count == 1 else 1
        return cls(Mesh(np.array(jax.devices()), (_AXIS,)), -(-sets // count), brief, threads)

    @property
    def chunk(self) -> int:
        return self.each * self.mesh.size

    def stage(self, function: Callable[[PyTree, PyTree], PyTree]) -> jax.stages.Wrapped:
        """Compile `function(arrays with one row a set, shared numbers)` to run on each device."""
        options: PyTree = {"xla_backend_optimization_level": 1} if self.brief else {}
        if self.threads == _cores() > 1:  # sharing each operation out too would only cost time
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        specs: PyTree = {"in_specs": (_SPLIT, _SHARED), "out_specs": _SPLIT}
        return jax.jit(
            jax.shard_map(function, mesh=self.mesh, check_vma=False, **specs),
            compiler_options=options,
        )

    def like(self, *shape: int, dtype: DTypeLike = np.float64) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(self.mesh, _SPLIT)
        return jax.ShapeDtypeStruct((self.chunk, *shape), dtype, sharding=sharding)

    def on_host(self, function: Callable[[np.ndarray], PyTree], array: Array) -> PyTree:
        """`function` of each of this process's parts of an array, joined as that array is."""
        parts = [
            jax.device_put(function(np.asarray(s.data)), s.device) for s in array.addressable_shards
        ]
        sharding = NamedSharding(self.mesh, _SPLIT)

        def joined(*own: Array) -> Array:
            shape = (self.chunk, *own[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, sharding, list(own))

        return jax.tree.map(joined, *parts)

    def indices(self, start: Int[Array, ""]) -> Int[Array, " each"]:
        """Inside a stage: the numbers of this device's sets."""
        return start + lax.axis_index(_AXIS) * self.each + jnp.arange(self.each)


def own_rows(array: Array, count: int) -> np.ndarray:
    """This process's part of the first `count` rows."""
    shards = array.addressable_shards
    return np.concatenate(
        [np.asarray(s.data)[: max(0, count - (s.index[0].start or 0))] for s in shards]
    )


def from_every_process(array: np.ndarray) -> np.ndarray:
    """Each process's array, stacked."""
    return array[None] if jax.process_count() == 1 else multihost_utils.process_allgather(array)
