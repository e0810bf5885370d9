"""The loss at a stencil's points, a few at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arguments import is_traced
from ..backend import is_staging
from . import perturbation

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from .perturbation import Leaves, Seed


@dataclasses.dataclass(frozen=True)
class Sampler:
    loss: Callable[[Leaves], Float[Array, ""]]
    leaves: Leaves
    kind: str
    seed: Seed
    chunk: int

    def pairs(self, steps: Float[Array, " k"], directions: int) -> Float[Array, "k directions 2"]:
        """The loss on both sides of x, at each step along each direction."""
        count = len(steps) * directions * 2

        def at(index: Int[Array, ""]) -> Float[Array, ""]:
            rung, own = jnp.divmod(index, 2 * directions)
            return self.loss(
                perturbation.point(self.kind, self.leaves, self.seed, own, steps[rung])
            )

        indices: Any = np.arange(count, dtype=np.int32)
        if is_staging() or is_traced((self.leaves, steps)):
            values = lax.map(at, indices, batch_size=self.chunk if self.chunk > 1 else None)
        elif self.chunk == 1:  # an eager loop of JAX's would be compiled anew at every update
            values = jnp.stack([at(index) for index in indices])
        else:
            parts: Any = np.split(indices, range(self.chunk, count, self.chunk))
            values = jnp.concatenate([jax.vmap(at)(part) for part in parts])
        return values.reshape(len(steps), directions, 2)

    def gradient(self, step: Float[Array, ""], directions: int) -> tuple[Leaves, Float[Array, ""]]:
        """The estimate, and the mean loss over its points."""
        step = jnp.maximum(step, perturbation.least_step(self.leaves))
        (values,) = self.pairs(step[None], directions)
        differences = values[:, 0] - values[:, 1]
        found = perturbation.gradient(self.kind, self.leaves, self.seed, differences, step)
        return found, jnp.mean(values)
