"""A tracker's memory as the caller holds it: dicts of arrays, which name none of our classes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.backend import namespace
from ..functions.variables import to_working
from ..steps.noise.model import Noise
from .memory import Bending, Derivative, Measurement, Memory

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..core.typing import Namespace

# Format 2 had named tuples, which `_pickles.py` opens as dicts, and another model of the noise.
VERSION = 3
_FORMAT_2 = {
    "derivative": Derivative._fields,
    "curvatures": Bending._fields,
    "noise": ("deviation", "size", "power", "precision", "age", "printed"),
}


def plain(memory: Memory) -> dict[str, PyTree]:
    noise, size, age, jumpy, grain = memory.measurement
    # One array holds both, since a checkpoint of leaves fits only as many as format 2 had.
    grain = namespace(grain, jumpy).where(jumpy, grain, 0)
    measurement = {"noise": noise._asdict(), "size": size, "age": age, "grain": grain}
    parts = {"derivative": memory.derivative._asdict(), "curvatures": memory.curvatures._asdict()}
    return memory._asdict() | parts | {"measurement": measurement}


def from_format_2(stored: dict[str, PyTree]) -> dict[str, PyTree]:
    """Its noise was deviation·(|f| / size)**power."""
    old = stored["noise"]
    deviation, additive = old["deviation"], 1 - old["power"]
    noise = {
        "share": deviation / old["size"],
        "floor": deviation * additive**2,
        "precision": old["precision"],
    }
    no_jumps = 0 * stored["overshoot"]
    measurement = {"noise": noise, "size": old["size"], "age": old["age"], "grain": no_jumps}
    return {k: v for k, v in stored.items() if k != "noise"} | {"measurement": measurement}


def restored(stored: dict[str, PyTree]) -> Memory:
    # A checkpoint of format 2 that holds only leaves has them in the order of the fields.
    if stored["x"].dtype == bool:
        leaves = iter(jax.tree.leaves(stored))
        names = ("noise" if name == "measurement" else name for name in Memory._fields)
        stored = from_format_2(
            {
                name: {field: next(leaves) for field in _FORMAT_2[name]}
                if name in _FORMAT_2
                else next(leaves)
                for name in names
            }
        )
    noise, size, age, grain = (stored["measurement"][k] for k in ("noise", "size", "age", "grain"))
    jumpy = grain > 0
    grain = namespace(grain).where(jumpy, grain, 1)
    return Memory(**stored)._replace(
        derivative=Derivative(**stored["derivative"]),
        curvatures=Bending(**stored["curvatures"]),
        measurement=Measurement(Noise(**noise), size, age, jumpy, grain),
    )


def in_library(xp: Namespace, memory: Memory) -> Memory:
    """A state may have been made eagerly and be used under a trace, or the other way round."""
    if xp is np and type(memory.x) is np.ndarray and memory.x.dtype == float:
        return memory
    return jax.tree.map(
        lambda x: to_working(xp, x) if x.dtype.kind == "f" else xp.asarray(x), memory
    )
