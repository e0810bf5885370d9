"""Taking pytrees apart and putting them back as they were, which JAX does not: it sorts a dict."""

from __future__ import annotations

import collections
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from .arguments import is_traced

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .typing import AnyArray

    Restore = Callable[[Iterable[PyTree]], PyTree]
    _Builder = Callable[[Iterator[object]], PyTree]

_PLAIN = np.ndarray, np.generic, float


def fields_of(node: object) -> dict[str, PyTree] | None:
    """The fields of a dataclass that JAX would take for a leaf."""
    if not dataclasses.is_dataclass(node) or isinstance(node, type):
        return None
    return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}


def _with_fields(blank: object, names: Sequence[str], values: Iterable[PyTree]) -> object:
    # Not through __init__, whose checks are meant for points and would be run on gradients too.
    node = copy.copy(blank)
    for name, value in zip(names, values, strict=True):
        object.__setattr__(node, name, value)
    return node


def _opened(node: PyTree, every_dataclass: bool) -> tuple[list[PyTree], Restore] | None:
    """A node's children and the way back, or None for a leaf."""
    if type(node) is tuple:
        return list(node), tuple
    children, treedef = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    rebuild = functools.partial(jax.tree.unflatten, treedef)
    if type(node) in (dict, collections.defaultdict):
        keys = list(node)

        def in_order(values: Iterable[PyTree]) -> PyTree:
            built = rebuild(values)
            built.update([(key, built.pop(key)) for key in keys])
            return built

        return children, in_order
    if len(children) != 1 or children[0] is not node:
        return children, rebuild
    fields = fields_of(node)
    if fields is None or not (every_dataclass or is_traced(fields)):
        return None
    names = list(fields)
    blank = _with_fields(node, names, [None] * len(names))
    return list(fields.values()), lambda values: _with_fields(blank, names, values)


def _builder(node: PyTree, leaves: list[PyTree], every_dataclass: bool) -> _Builder:
    opened = None if isinstance(node, _PLAIN) else _opened(node, every_dataclass)
    if opened is None:
        leaves.append(node)
        return next
    builders, rebuild = [_builder(child, leaves, every_dataclass) for child in opened[0]], opened[1]
    return lambda given: rebuild([build(given) for build in builders])


def alone(leaves: Iterable[PyTree]) -> PyTree:
    """What restores a tree that is one plain array."""
    return next(iter(leaves))


def flatten(tree: PyTree, every_dataclass: bool = False) -> tuple[list[PyTree], Restore]:
    """The leaves in JAX's order, and a function that builds the same containers around others.

    A dataclass that JAX does not know is opened if it holds a tracer, or with `every_dataclass`.
    """
    if isinstance(tree, _PLAIN):
        return [tree], alone
    leaves: list[PyTree] = []
    build = _builder(tree, leaves, every_dataclass)
    return leaves, lambda given: build(iter(given))


def map_leaves(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    leaves, restore = flatten(tree)
    return restore(map(function, leaves))


def partition(tree: PyTree, chosen: Sequence[bool]) -> tuple[list[AnyArray], Restore]:
    """The chosen leaves, and a function that rebuilds the tree around others.

    That function holds none of the chosen leaves, so it can outlive their trace.
    """
    leaves, rebuild = flatten(tree)
    fixed = [None if taken else leaf for leaf, taken in zip(leaves, chosen, strict=True)]

    def restore(given: Iterable[AnyArray]) -> PyTree:
        others = iter(given)
        pairs = zip(fixed, chosen, strict=True)
        return rebuild([next(others) if taken else leaf for leaf, taken in pairs])

    return [leaf for leaf, taken in zip(leaves, chosen, strict=True) if taken], restore


def lift_traced(tree: PyTree, first: int = 0) -> tuple[list[AnyArray], Restore]:
    """`partition` for the traced leaves, and the `first` few whatever they are."""
    leaves = flatten(tree)[0]
    return partition(tree, [i < first or is_traced(leaf) for i, leaf in enumerate(leaves)])
