"""What an SVD kernel returns, and how it is applied."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.arithmetic import Arithmetic

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Spectrum(NamedTuple):
    """M = U diag(values) vectors, in no set order, with U present only as Uᵀ·rhs."""

    values: Float[Array, "k lanes"]
    vectors: Float[Array, "k n lanes"]
    projections: Float[Array, "k lanes"]
    converged: Bool[Array, " lanes"]

    def solution(
        self, fl: Arithmetic, keep: Bool[Array, "k lanes"] | None = None
    ) -> Float[Array, "n lanes"]:
        """The minimum-norm least-squares solution over the kept singular values."""

        def kept(x: Array) -> Array:
            return x if keep is None else jnp.where(keep, x, 0)

        coordinates = kept(fl(self.projections / self.values))
        first = fl.apply_transposed(self.vectors, coordinates)
        # One correction squares whatever the vectors lack in orthogonality.
        missing = kept(fl(coordinates - fl.apply(self.vectors, first)))
        return fl(first + fl.apply_transposed(self.vectors, missing))


class Decomposition(NamedTuple):
    """M = left·diag(values)·rightᵀ, in no set order. The values are NaN if the SVD failed."""

    left: Float[Array, "p k lanes"]
    values: Float[Array, "k lanes"]
    right: Float[Array, "n k lanes"]
