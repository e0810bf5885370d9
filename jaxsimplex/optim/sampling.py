"""The loss at a stencil's points, a few at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import is_traced
from ..core.backend import is_staging
from . import perturbation

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from .perturbation import Directions, Leaves


@dataclasses.dataclass(frozen=True)
class Sampler:
    loss: Callable[[Leaves], Float[Array, ""]]
    leaves: Leaves
    directions: Directions
    centred: bool
    chunk: int

    def values(
        self, steps: Float[Array, " k"], centre: bool
    ) -> tuple[Float[Array, "k p sides"], Float[Array, " #centre"]]:
        """The loss at each step along each direction, on one side or both; and at x, if asked."""
        shape = len(steps), self.directions.p, 1 + self.centred
        count = int(np.prod(shape))

        def at(number: Int[Array, ""]) -> Float[Array, ""]:
            rung, index, side = jnp.unravel_index(number, shape)
            sign = jnp.where(number < count, 1 - 2 * side, 0)
            return self.loss(
                perturbation.point(self.directions, self.leaves, index, sign, steps[rung])
            )

        numbers: Any = np.arange(count + centre, dtype=np.int32)
        if is_staging() or is_traced((self.leaves, steps)):
            found = lax.map(at, numbers, batch_size=self.chunk if self.chunk > 1 else None)
        elif self.chunk == 1:  # an eager loop of JAX's would be compiled anew at every update
            found = jnp.stack([at(number) for number in numbers])
        else:
            parts: Any = np.split(numbers, range(self.chunk, len(numbers), self.chunk))
            found = jnp.concatenate([jax.vmap(at)(part) for part in parts])
        return found[:count].reshape(shape), found[count:]

    def rises(self, values: Float[Array, "k p sides"], centre: Array) -> Float[Array, "k p"]:
        """The change in the loss over one step."""
        return (values[..., 0] - values[..., 1]) / 2 if self.centred else values[..., 0] - centre[0]

    def gradient(self, step: Float[Array, ""]) -> tuple[Leaves, Float[Array, ""]]:
        """The estimate, and the mean loss over its points."""
        step = jnp.maximum(step, perturbation.least_step(self.leaves))
        values, centre = self.values(step[None], centre=not self.centred)
        found = perturbation.gradient(
            self.directions, self.leaves, self.rises(values, centre)[0], step
        )
        return found, jnp.mean(jnp.append(values, centre))
