"""Stored matrices times right sides that are gathered from one table of values."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jax import Array

from ..core.backend import contract

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# Up to this many rows the sum is written out, so that the gathered values are never stored.
_MOST_UNROLLED = 32


def multiply(
    matrix: Float[Array, "sets p n"],
    places: Int[Array, "sets p+1"],
    values: Float[Array, "size fields"],
) -> Float[Array, "sets fields n"]:
    """See `LeastSquares.multiply`."""

    def at(index: Array) -> Array:
        return values.at[index].get(mode="clip", wrap_negative_indices=False)

    own, p = at(places[:, 0]), matrix.shape[1]
    if p > _MOST_UNROLLED:
        return contract("spf,spn->sfn", at(places[:, 1:]) - own[:, None], matrix)
    terms = [(at(places[:, j + 1]) - own)[:, :, None] * matrix[:, j, None] for j in range(p)]
    return sum(terms[1:], terms[0])
