"""Recording a pure function of pytrees on a tape, once for each kind of arguments."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from .precision import widest
from .symbols import DOUBLE, cells_of, placed
from .tape import Program, Tape

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from .typing import Shape, TreeDef

# Tapes to keep. The largest take a few megabytes.
_MOST_KEPT = 64


class Recording(NamedTuple):
    """All the program's inputs and results are float64, whatever dtypes they stand for."""

    program: Program
    # The result's containers, and each leaf's place, shape and dtype.
    structure: TreeDef
    leaves: list[tuple[slice, Shape, np.dtype]]

    def traced_like(self, inputs: Sequence[Array], batch: Shape = ()) -> list[jax.ShapeDtypeStruct]:
        """The leaves under a trace, where floats are as wide as the inputs' and integers int32."""
        real = widest(*(x.dtype for x in inputs if x.dtype.kind == "f"))
        dtypes = {"f": real, "i": np.dtype(np.int32), "b": np.dtype(bool)}
        return [jax.ShapeDtypeStruct(batch + x, dtypes[dtype.kind]) for _, x, dtype in self.leaves]

    def result(self, found: Float[np.ndarray, " results"]) -> PyTree:
        return self.structure.unflatten(
            [
                found[span].reshape(shape).astype(dtype, copy=False)
                if shape
                else dtype.type(found[span.start])
                for span, shape, dtype in self.leaves
            ]
        )


@functools.lru_cache(maxsize=_MOST_KEPT)
def recorded(
    rules: Callable[..., PyTree],
    settings: tuple[Hashable, ...],
    structure: TreeDef,
    kinds: tuple[Hashable, ...],
) -> Recording:
    """`rules(*settings, *arguments)`, for arguments of this structure. It computes in float64.

    `kinds` has the shape and dtype of each leaf that is an array, and any other leaf itself.
    """
    like = [(kind[0], DOUBLE) for kind in kinds if isinstance(kind, tuple)]
    tape = Tape(sum(math.prod(shape) for shape, _ in like))
    inputs = iter(placed(tape, tape.inputs, like))

    def leaf(kind: Hashable) -> PyTree:
        if not isinstance(kind, tuple):
            return kind
        return next(inputs) if kind[1].kind == "f" else next(inputs).astype(kind[1])

    found, containers = jax.tree.flatten(rules(*settings, *structure.unflatten(map(leaf, kinds))))
    edges = itertools.pairwise(itertools.accumulate((x.size for x in found), initial=0))
    places = [(slice(*edge), x.shape, x.dtype) for edge, x in zip(edges, found, strict=True)]
    return Recording(tape.finished([cells_of(tape, x, DOUBLE) for x in found]), containers, places)
