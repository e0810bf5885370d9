"""Playing the rules of a small problem from a tape, which is recorded once for its shapes.

A round of the search is a thousand array operations, whatever the problem's size. NumPy takes half
a millisecond to run them, and XLA seconds to compile them. The rules are recorded as they stand, so
there is no second copy. Without the native kernel, and for larger problems, they run directly.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.backend import numpy_rules
from ..core.batching import Platform, over_sets, set_count
from ..core.recording import Recording, recorded
from ..functions.evaluation import Evaluator, Outline, Pinned
from ..linalg.dispatch import library_on
from ..linalg.native import kernel, loader
from .directions import Coordinate
from .lines import Lines

if TYPE_CHECKING:
    from jaxtyping import Int, PyTree

Result = TypeVar("Result")
Settings = tuple[Hashable, ...]
# A tape grows with lines × outputs. From about here NumPy runs the rules as fast.
_MOST_ENTRIES = 64
_FORMATS = {np.dtype(np.float64), np.dtype(np.float32)}
_SETTINGS = bool, int


def _library(lines: Lines) -> loader.Library | None:
    """The native kernel, if there is one, the caller allows it and the problem is small."""
    suits = lines.evaluate.native and lines.directions.p * lines.value.size <= _MOST_ENTRIES
    return library if suits and isinstance(library := loader.load(), loader.Library) else None


def replayed(rules: Callable[..., Result], lines: Lines, *arguments: PyTree) -> Result:
    """`rules(lines, *arguments)`, which is pure but for its evaluations, where a tape stops.

    The arguments are pytrees of arrays, and of Python's booleans and integers, on which the tape
    may depend. Only an eager call along the axes is played from a tape.
    """
    eager = type(lines.x) is np.ndarray and lines.xp is np
    plain = lines.on_axes and _FORMATS.issuperset(lines.layout.dtypes)
    if not (eager and plain and (library := _library(lines))):
        return rules(lines, *arguments)
    evaluate, data = lines.evaluate, (lines.x, lines.value, lines.limits, lines.usable)
    leaves, structure = jax.tree.flatten((data, evaluate.pinned, *arguments))
    kinds = tuple([x if type(x) in _SETTINGS else (x.shape, x.dtype) for x in leaves])
    recording = recorded(_along_axes, (rules, evaluate.outline()), structure, kinds)
    inputs = np.concatenate([x for x in leaves if type(x) not in _SETTINGS], axis=None)
    return recording.result(recording.program.play(library.play_tape, inputs, evaluate.for_tape))


def _along_axes(
    rules: Callable[..., Result],
    outline: Outline,
    data: PyTree,
    pinned: Pinned | None,
    *arguments: PyTree,
) -> Result:
    x, value, limits, usable = data
    axes, evaluate = Coordinate(len(x), len(x)), Evaluator.on_tape(x.tape, outline, pinned)
    return rules(Lines(x, value, limits, usable, axes, evaluate), *arguments)


def compiles_to_tapes(lines: Lines) -> bool:
    """Whether these lines are traced for one CPU device, whose kernel can play their rules."""
    if lines.xp is np or not jax.sharding.get_abstract_mesh().empty or not _library(lines):
        return False
    return jax.default_backend() == "cpu" and jax.device_count() == 1


@dataclasses.dataclass(frozen=True)
class Taped:
    """`rules(*settings, *arguments)` under a trace, for rules that evaluate nothing.

    It becomes one call of the kernel. A derivative or an exported program gets plain JAX instead.
    """

    rules: Callable[..., PyTree]
    settings: Settings = ()

    def of_one(self, *arguments: PyTree) -> PyTree:
        return _played(self, jax.tree.map(jnp.asarray, arguments))

    def __call__(self, sets: PyTree, platform: Platform) -> PyTree:
        """For a batch of arguments, which is on the first axis."""
        if (library := library_on(platform)) is None:
            size = set_count(sets)
            whole = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), sets)
            return jax.vmap(self.plainly)(whole)
        recording = self.recording(sets, 1)
        return recording.structure.unflatten(
            kernel.play_on_sets(library, recording, jax.tree.leaves(sets))
        )

    def on_rows(
        self, library: loader.Library, table: Array, places: Int[Array, " c"], *others: PyTree
    ) -> Array:
        """The table, with the result for each of some rows in that row's place."""
        sets = table, *others
        recording, leaves = self.recording(sets, 1), jax.tree.leaves(sets)
        return kernel.play_on_sets(library, recording, leaves, places)[0]

    def recording(self, arguments: PyTree, batch_axes: int = 0) -> Recording:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple((x.shape[batch_axes:], np.dtype(x.dtype)) for x in leaves)
        return recorded(self.rules, self.settings, structure, kinds)

    def like(self, arguments: PyTree) -> PyTree:
        """The result's shapes and dtypes."""
        recording = self.recording(arguments)
        return recording.structure.unflatten(recording.traced_like(jax.tree.leaves(arguments)))

    def plainly(self, arguments: PyTree) -> PyTree:
        def conformed(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
            return jnp.broadcast_to(leaf, like.shape).astype(like.dtype)

        with numpy_rules():
            found = self.rules(*self.settings, *arguments)
            return jax.tree.map(conformed, found, self.like(arguments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _played(taped: Taped, arguments: PyTree) -> PyTree:
    found = over_sets(taped, jax.tree.map(lambda x: x[None], arguments), taped.like(arguments))
    return jax.tree.map(lambda x: x[0], found)


_played.defjvp(lambda taped, primals, tangents: jax.jvp(taped.plainly, primals, tangents))


def on_tape_if_it_suits(
    lines: Lines, rules: Callable[..., Result], *settings: Hashable
) -> Callable[..., Result]:
    """`rules` with its first arguments bound. The others are pytrees of arrays."""
    if compiles_to_tapes(lines):
        return Taped(rules, settings).of_one
    return functools.partial(rules, *settings)
