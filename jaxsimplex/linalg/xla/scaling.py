"""Exact scaling by powers of two, which keeps a system in range and evens out its units."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.precision import exponent, ldexp

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# Rows and columns within this many binades of the largest are left alone: scaling them apart
# would spoil a set that is already orthogonal.
_EVEN_ENOUGH = 3
# The exponent of zero.
_ABSENT = -(2**20)


class Balance(NamedTuple):
    """Entry (i, j) of the balanced matrix is the original's times 2**(rows[i] + columns[j])."""

    rows: Int[Array, "p lanes"]
    columns: Int[Array, "n lanes"]

    def matrix(self, matrix: Float[Array, "p n lanes"]) -> Float[Array, "p n lanes"]:
        return ldexp(matrix, self.rows[:, None] + self.columns[None])

    def right_side(
        self, rhs: Float[Array, "p lanes"]
    ) -> tuple[Float[Array, "p lanes"], Int[Array, " lanes"]]:
        """The right side with its rows scaled and its largest entry near 1, and the power shed."""
        power = jnp.max(_exponents(rhs) + self.rows, 0)
        return ldexp(rhs, self.rows - power[None]), power

    def solution(
        self, balanced: Float[Array, "n lanes"], power: Int[Array, " lanes"]
    ) -> Float[Array, "n lanes"]:
        return ldexp(balanced, self.columns + power[None])

    def spread(self) -> Int[Array, " lanes"]:
        """log2 of the most by which the scaling can have changed the condition number."""
        return jnp.max(self.rows, 0) - jnp.min(self.rows, 0) + jnp.max(self.columns, 0)

    def condition(
        self, measured: Float[Array, " lanes"], balanced: Float[Array, " lanes"]
    ) -> Float[Array, " lanes"]:
        """The original's condition number. Past 1/eps an SVD cannot see it, so it is capped."""
        return jnp.fmin(measured, ldexp(balanced, self.spread()))


def _exponents(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.where(x == 0, _ABSENT, exponent(x))


def _lift(gaps: Int[Array, "size lanes"], allowed: bool | Bool[Array, " lanes"]) -> Array:
    uneven = (gaps > _EVEN_ENOUGH) & (gaps < -_ABSENT // 2)
    return jnp.where(uneven & jnp.reshape(allowed, (1, -1)), gaps, 0)


def balance(
    matrix: Float[Array, "p n lanes"],
    *,
    rows: bool | Bool[Array, " lanes"],
    columns: bool | Bool[Array, " lanes"],
    target: int = 0,
) -> Balance:
    """Bring the largest entry to 2**target, and short rows and columns up to it where allowed.

    The pseudo-inverse solution survives row scaling at full row rank, and column scaling at full
    column rank.
    """
    powers = _exponents(matrix)
    row_tops = jnp.max(powers, 1)
    top = jnp.max(row_tops, 0)
    top = jnp.where(top == _ABSENT, 0, top)[None]
    row_lift = _lift(top - row_tops, rows)
    column_lift = _lift(top - jnp.max(powers + row_lift[:, None], 0), columns)
    return Balance(row_lift + (target - top), column_lift)
