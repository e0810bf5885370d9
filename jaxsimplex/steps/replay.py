"""Running the rules for a small eager problem from a tape, which is recorded once for its shapes.

The rules take a thousand NumPy operations a round, whatever the problem's size. They are recorded
as they stand, so there is no second copy of them. The tape stops wherever they evaluate the
function. Without the native kernel, and for larger problems, NumPy runs them directly.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

from ..core.symbols import DOUBLE, cells_of, placed
from ..core.tape import Program, Tape
from ..functions.evaluation import Evaluator, Outline
from ..linalg.native import loader
from .directions import Coordinate
from .lines import Lines

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from ..core.typing import Shape, TreeDef

Result = TypeVar("Result")
# A tape's time and memory grow with variables × outputs. From here on NumPy is about as fast.
_MOST_ENTRIES = 48
# Tapes to keep. The largest take a few megabytes.
_MOST_KEPT = 32
_FORMATS = {np.dtype(np.float64), np.dtype(np.float32)}
_ARRAYS = np.ndarray, np.generic


class _Recording(NamedTuple):
    program: Program
    # The result's containers, and each leaf's place, shape and dtype.
    structure: TreeDef
    leaves: list[tuple[slice, Shape, np.dtype]]


@functools.lru_cache(maxsize=_MOST_KEPT)
def _recorded(
    rules: Callable[..., PyTree], outline: Outline, structure: TreeDef, kinds: tuple[Hashable, ...]
) -> _Recording:
    """`kinds` has the shape and dtype of each leaf that is an array, and any other leaf itself."""
    tape, like = Tape(), [kind for kind in kinds if isinstance(kind, tuple)]
    cells = tape.fresh((sum(math.prod(shape) for shape, _ in like),))
    inputs = iter(placed(tape, cells, [(shape, DOUBLE) for shape, _ in like]))
    leaves = [next(inputs).astype(x[1]) if isinstance(x, tuple) else x for x in kinds]
    x, value, limits, usable, pinned, arguments = structure.unflatten(leaves)
    evaluate = Evaluator.on_tape(tape, outline, pinned)
    lines = Lines(x, value, limits, usable, Coordinate(len(x), len(x)), evaluate)
    found, containers = jax.tree.flatten(rules(lines, *arguments))
    edges = itertools.pairwise(itertools.accumulate((x.size for x in found), initial=0))
    places = [(slice(*edge), x.shape, x.dtype) for edge, x in zip(edges, found, strict=True)]
    return _Recording(tape.finished([cells_of(tape, x, DOUBLE) for x in found]), containers, places)


def _suits_a_tape(lines: Lines) -> bool:
    eager = type(lines.x) is np.ndarray and lines.xp is np
    small = lines.x.size * lines.value.size <= _MOST_ENTRIES
    return eager and small and lines.on_axes and _FORMATS.issuperset(lines.layout.dtypes)


def replayed(rules: Callable[..., Result], lines: Lines, *arguments: PyTree) -> Result:
    """`rules(lines, *arguments)`, for a pure function of pytrees of arrays and settings."""
    if not (_suits_a_tape(lines) and isinstance(library := loader.load(), loader.Library)):
        return rules(lines, *arguments)
    evaluate = lines.evaluate
    data = lines.x, lines.value, lines.limits, lines.usable
    leaves, structure = jax.tree.flatten((*data, evaluate.pinned, arguments))
    kinds = tuple([(x.shape, x.dtype) if isinstance(x, _ARRAYS) else x for x in leaves])
    recording = _recorded(rules, evaluate.outline(), structure, kinds)
    inputs = np.concatenate([x for x in leaves if isinstance(x, _ARRAYS)], axis=None)
    found = recording.program.play(library.play_tape, inputs, evaluate.for_tape)
    return recording.structure.unflatten([_leaf(found, *leaf) for leaf in recording.leaves])


def _leaf(found: Float[np.ndarray, " k"], span: slice, shape: Shape, dtype: np.dtype) -> PyTree:
    if not shape:
        return dtype.type(found[span.start])
    return found[span].reshape(shape).astype(dtype, copy=False)
