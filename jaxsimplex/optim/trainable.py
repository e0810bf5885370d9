"""The parameters, split into the leaves that are trained and those that are frozen."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, PyTree

    from ..core.typing import TreeDef
    from .perturbation import Leaves


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


@dataclasses.dataclass(frozen=True)
class Trainable:
    structure: TreeDef
    everything: list[Array]
    places: list[int]

    @classmethod
    def of(cls, params: PyTree, mask: PyTree) -> Trainable:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, params))
        if not leaves and not isinstance(params, dict | list | tuple | None):
            return cls(structure, [], [])  # optax's stand-in for the parameters
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("params must be real; hold real and imaginary parts as separate leaves")
        # A module is callable, but its leaves are the flags.
        is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
        prefix = True if mask is None else mask(params) if is_function else mask
        try:
            flags = jax.tree.leaves(jax.tree.broadcast(prefix, params))
        except ValueError as error:
            raise ValueError(f"mask must be a prefix of the parameters' {structure}") from error
        if len(flags) != len(leaves) or any(np.ndim(flag) for flag in flags):
            raise ValueError("mask must hold one True or False for each leaf or subtree")
        places = [i for i, leaf in enumerate(leaves) if flags[i] and _is_float(leaf) and leaf.size]
        if not places:
            raise ValueError("params must have a float leaf that the mask does not freeze")
        return cls(structure, leaves, places)

    @property
    def leaves(self) -> Leaves:
        return [self.everything[place] for place in self.places]

    def pick(self, tree: PyTree) -> Leaves:
        leaves = self.structure.flatten_up_to(tree)
        return [leaves[place] for place in self.places]

    def _filled(self, leaves: Leaves, frozen: Callable[[Array], Array]) -> PyTree:
        given = dict(zip(self.places, leaves, strict=True))
        every = enumerate(self.everything)
        return self.structure.unflatten(given[i] if i in given else frozen(x) for i, x in every)

    def with_leaves(self, leaves: Leaves) -> PyTree:
        return self._filled(leaves, lambda leaf: leaf)

    def as_floats(self) -> PyTree:
        """The parameters for an optimiser, whose state an integer leaf would change in type."""
        return self._filled(
            self.leaves, lambda x: x if _is_float(x) else jnp.zeros(x.shape, np.float32)
        )

    def padded(self, leaves: Leaves) -> PyTree:
        return self._filled(
            leaves, lambda x: jnp.zeros(x.shape, x.dtype if _is_float(x) else np.float32)
        )

    def updates(self, proposed: PyTree, accepted: Bool[Array, ""]) -> PyTree:
        """Zero for frozen leaves, which weight decay would otherwise move."""
        return self._filled(
            [jnp.where(accepted, x, 0) for x in self.pick(proposed)], jnp.zeros_like
        )
