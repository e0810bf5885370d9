"""Spreading a chunk of sets over every device of every process."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

if TYPE_CHECKING:
    from jaxtyping import Int, PyTree

_AXIS = "sets"
_SPLIT, _SHARED = PartitionSpec(_AXIS), PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Devices:
    mesh: Mesh
    # Sets on each device in one chunk.
    each: int

    @classmethod
    def for_chunks_of(cls, sets: int) -> Devices:
        return cls(Mesh(np.array(jax.devices()), (_AXIS,)), -(-sets // jax.device_count()))

    @property
    def chunk(self) -> int:
        return self.each * self.mesh.size

    def stage(self, function: Callable[[Any, Any], PyTree]) -> Any:
        """Compile `function(arrays with one row a set, shared numbers)` to run on each device."""
        specs: Any = {"in_specs": (_SPLIT, _SHARED), "out_specs": _SPLIT}
        return jax.jit(jax.shard_map(function, mesh=self.mesh, check_vma=False, **specs))

    def like(self, *shape: int, dtype: Any = np.float64) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(self.mesh, _SPLIT)
        return jax.ShapeDtypeStruct((self.chunk, *shape), dtype, sharding=sharding)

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
