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

    def _groups(self) -> dict[Shape, list[int]]:
        """The leaves of each shape, which are joined without being reshaped one by one."""
        shapes = dict.fromkeys(self.shapes)
        return {shape: [i for i, own in enumerate(self.shapes) if own == shape] for shape in shapes}

    def pack(self, tree: PyTree) -> Float[AnyArray, "width *batch"]:
        leaves, rows = jax.tree.leaves(tree), []
        xp, dtype = namespace(*leaves), leaves[0].dtype
        for shape, places in self._groups().items():
            parts = []
            for leaf, kind in ((leaves[i], self.kinds[i]) for i in places):
                parts += [leaf >> _HALF, leaf & (2**_HALF - 1)] if kind == "i" else [leaf]
            joined = (xp.concatenate if shape else xp.stack)([x.astype(dtype) for x in parts])
            rows.append(joined.reshape(-1, *joined.shape[max(len(shape), 1) :]))
        return xp.concatenate(rows)

    def unpack(self, packed: Float[AnyArray, "width *batch"]) -> PyTree:
        leaves, start = {}, 0
        for shape, places in self._groups().items():
            count = sum(1 + (self.kinds[i] == "i") for i in places)
            joined = packed[start : (start := start + count * math.prod(shape))]
            joined = joined.reshape(-1, *shape[1:], *packed.shape[1:])
            rows = len(joined) // count
            parts = (
                joined[k * rows : (k + 1) * rows] if shape else joined[k] for k in range(count)
            )
            for i in places:
                leaves[i] = next(parts) != 0 if self.kinds[i] == "b" else next(parts)
                if self.kinds[i] == "i":
                    leaves[i] = leaves[i].astype(np.int32) * 2**_HALF + next(parts).astype(np.int32)
        return self.structure.unflatten([leaves[i] for i in sorted(leaves)])
