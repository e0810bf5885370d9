"""A pytree of arrays as one array, which compiled code can gather and scatter in one kernel."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from .backend import namespace

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from .typing import AnyArray, Shape, TreeDef

# An integer is held as two floats of this many bits each, so that float32 is exact.
_HALF = 16


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves lie along the first axis. Any axes of a batch follow the leaves' own."""

    structure: TreeDef
    shapes: tuple[Shape, ...]
    # Of the dtypes, as NumPy names them: "b", "i" or "f".
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Packing:
        """For trees like this one, of booleans, int32 and floats. The first leaf is a float."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape for x in leaves), tuple(x.dtype.kind for x in leaves))

    def pack(self, tree: PyTree) -> Float[AnyArray, "width *batch"]:
        parts = []
        for leaf, shape, kind in zip(jax.tree.leaves(tree), self.shapes, self.kinds, strict=True):
            flat = leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])
            parts += [flat >> _HALF, flat & (2**_HALF - 1)] if kind == "i" else [flat]
        return namespace(*parts).concatenate([part.astype(parts[0].dtype) for part in parts])

    def unpack(self, packed: Float[AnyArray, "width *batch"]) -> PyTree:
        leaves, start = [], 0
        for shape, kind in zip(self.shapes, self.kinds, strict=True):
            size = math.prod(shape)
            flat, start = packed[start : start + size], start + size
            if kind == "i":
                low, start = packed[start : start + size], start + size
                flat = flat.astype(np.int32) * 2**_HALF + low.astype(np.int32)
            leaves.append((flat != 0 if kind == "b" else flat).reshape(shape + packed.shape[1:]))
        return self.structure.unflatten(leaves)
