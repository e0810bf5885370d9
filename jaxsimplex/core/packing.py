"""A pytree of arrays as one array, which compiled code can gather and scatter in one kernel."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from .typing import Shape, TreeDef

# An integer is held as two floats of this many bits each, so that float32 is exact.
_HALF = np.int32(16)


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves lie along the first axis. Any axes of a batch follow the leaves' own."""

    structure: TreeDef
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype) -> Packing:
        """For trees like this one, of booleans, int32 and floats no wider than `dtype`."""
        leaves, structure = jax.tree.flatten(tree)
        dtypes = (np.dtype(dtype if x.dtype.kind == "f" else x.dtype) for x in leaves)
        return cls(structure, tuple(x.shape for x in leaves), tuple(dtypes), dtype)

    def pack(self, tree: PyTree) -> Float[Array, "width *batch"]:
        parts = []
        for leaf, shape, dtype in zip(jax.tree.leaves(tree), self.shapes, self.dtypes, strict=True):
            flat = lax.reshape(leaf, (math.prod(shape), *leaf.shape[len(shape) :]))
            parts += [flat >> _HALF, flat & (2**_HALF - 1)] if dtype.kind == "i" else [flat]
        return lax.concatenate([lax.convert_element_type(x, self.dtype) for x in parts], 0)

    def unpack(self, packed: Float[Array, "width *batch"]) -> PyTree:
        pairs = list(zip(self.shapes, self.dtypes, strict=True))
        sizes = (math.prod(shape) * (1 + (dtype.kind == "i")) for shape, dtype in pairs)
        spans, leaves = itertools.pairwise(itertools.accumulate(sizes, initial=0)), []
        for (shape, dtype), span in zip(pairs, spans, strict=True):
            flat = lax.convert_element_type(lax.slice_in_dim(packed, *span), dtype)
            if dtype.kind == "i":
                high, low = jnp.split(flat, 2)
                flat = (high << _HALF) | low
            leaves.append(lax.reshape(flat, shape + packed.shape[1:]))
        return self.structure.unflatten(leaves)
