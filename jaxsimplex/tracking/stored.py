"""A tracker's memory as the caller holds it: dicts of arrays, which name none of our classes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..functions.variables import to_working
from .memory import Bending, Derivative, Memory, NoiseTrend

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Namespace

# Format 2 had named tuples with the same fields. `_pickles.py` opens those as dicts.
VERSION = 3
_PARTS = {"derivative": Derivative, "curvatures": Bending, "noise": NoiseTrend}


def plain(memory: Memory) -> dict[str, PyTree]:
    return memory._asdict() | {name: getattr(memory, name)._asdict() for name in _PARTS}


def restored(stored: dict[str, PyTree]) -> Memory:
    memory = Memory(**stored | {name: part(**stored[name]) for name, part in _PARTS.items()})
    # A checkpoint of format 2 that holds only leaves has them in the order of the fields.
    if stored["x"].dtype == bool:
        return jax.tree.unflatten(jax.tree.structure(memory), jax.tree.leaves(stored))
    return memory


def in_library(xp: Namespace, memory: Memory) -> Memory:
    """A state may have been made eagerly and be used under a trace, or the other way round."""
    if xp is np and type(memory.x) is np.ndarray and memory.x.dtype == float:
        return memory
    return jax.tree.map(
        lambda x: to_working(xp, x) if x.dtype.kind == "f" else xp.asarray(x), memory
    )
