"""Arithmetic in a format that the hardware may lack: every operation is rounded."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from .precision import Format, round_to

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """Operations in one format. Calling it rounds; for float32 and float64 that is free."""

    format: Format

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return round_to(x, self.format)

    def sum(self, x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
        return self.pairwise_sum(x, axis) if self.format.emulated else jnp.sum(x, axis)

    def pairwise_sum(self, x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
        """A 16-bit running sum would stop growing after a few hundred terms."""
        axis %= x.ndim
        while (length := x.shape[axis]) > 1:
            if length % 2:
                x = jnp.pad(x, [(0, int(i == axis)) for i in range(x.ndim)])
            half = x.shape[axis] // 2
            x = self(
                lax.slice_in_dim(x, 0, half, 1, axis) + lax.slice_in_dim(x, half, None, 1, axis)
            )
        return jnp.squeeze(x, axis)

    def dot(
        self, a: Float[Array, "..."], b: Float[Array, "..."], axis: int = 0
    ) -> Float[Array, "..."]:
        return self.sum(self(a * b), axis)

    def apply(
        self, matrix: Float[Array, "i j #lanes"], vector: Float[Array, "j #lanes"]
    ) -> Float[Array, "i #lanes"]:
        return self.dot(matrix, vector[None], 1)

    def apply_transposed(
        self, matrix: Float[Array, "i j #lanes"], vector: Float[Array, "i #lanes"]
    ) -> Float[Array, "j #lanes"]:
        return self.dot(matrix, vector[:, None], 0)

    def enter(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Round data that is already scaled into range, and move it to the carrier type."""
        return self(x).astype(self.format.carrier)
