"""A regularised pseudo-inverse in two steps: `factorise` once, and `solution` for any right sides.

Arrays have the sets on their last axis.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...core.arithmetic import Arithmetic
from ...core.backend import numpy_rules
from ...core.norms import binade
from ...core.precision import Format, power_of_two
from .. import thresholds
from ..system import Regularisation
from .lanes import matmul
from .spectrum import Decomposition

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

Decompose = Callable[[Array], Decomposition]

# Columns within this many binades of the largest are not scaled.
_EVEN_ENOUGH = 3


class Factors(NamedTuple):
    """The inverse is diag(scale)·right·diag(gains)·leftᵀ."""

    left: Float[Array, "p k lanes"]
    values: Float[Array, "k lanes"]
    right: Float[Array, "n k lanes"]
    # Powers of two, by which the columns were multiplied before the SVD.
    scale: Float[Array, "n lanes"]
    # 0 for a singular value that is left out, and otherwise σ / (σ² + ridge).
    gains: Float[Array, "k lanes"]
    # The singular values that were kept, and how many the regularisation alone would have kept.
    rank: Int[Array, " lanes"]
    wanted: Int[Array, " lanes"]
    # Whether one was left out only because of the matrix's uncertainty.
    flat: Bool[Array, " lanes"]
    # Over the kept singular values, in the matrix's own units.
    condition: Float[Array, " lanes"]

    @property
    def converged(self) -> Bool[Array, " lanes"]:
        return ~jnp.isnan(self.values[0])

    @property
    def basis(self) -> Float[Array, "n k lanes"]:
        """The inverse without its last factor, whose columns are orthonormal."""
        return self.scale[:, None] * (self.right * self.gains)


def product(
    a: Float[Array, "i j #lanes"], b: Float[Array, "j k #lanes"], fl: Arithmetic | None = None
) -> Float[Array, "i k #lanes"]:
    emulated = fl is not None and fl.format.emulated
    return fl.dot(a[:, :, None], b[None], 1) if fl is not None and emulated else matmul(a, b)


def _places(values: Float[Array, "k lanes"]) -> Int[Array, "k lanes"]:
    """Each value's place in descending order."""
    earlier = np.tri(len(values), k=-1, dtype=bool)[..., None]
    own, other = values[:, None], values[None]
    return jnp.where(earlier, other >= own, other > own).sum(1, dtype=np.int32)


def _resolved(
    svd: Decomposition, uncertainty: Float[Array, "n lanes"], fmt: Format
) -> tuple[Bool[Array, "k lanes"], Bool[Array, " lanes"]]:
    """The singular values that stand above the SVD's rounding and the columns' uncertainty."""
    cutoff = thresholds.svd_cutoff(len(svd.left), len(svd.right), fmt)
    computed = svd.values > cutoff * svd.values.max(0)
    certain = svd.values > jnp.sum(jnp.abs(svd.right) * uncertainty[:, None], 0)
    return computed & certain, jnp.any(computed & ~certain, 0)


def _balance(
    matrix: Float[Array, "p n lanes"], uncertainty: Float[Array, "n lanes"], fmt: Format
) -> Float[Array, "n lanes"]:
    """Powers of two that bring short columns up to the longest, but not their uncertainty."""
    sizes = jnp.maximum(jnp.abs(matrix).max(0), uncertainty / fmt.eps**0.5)
    powers = binade(sizes)
    lift = jnp.minimum(powers.max(0) - powers, np.finfo(matrix.dtype).maxexp - 2)
    return power_of_two(jnp.where((lift > _EVEN_ENOUGH) & (sizes > 0), lift, 0), matrix.dtype)


def _gains(values: Array, kept: Array, ridge: Array | None) -> Float[Array, "k lanes"]:
    return jnp.where(kept, 1 / (values if ridge is None else values + ridge / values), 0)


def factorise(
    decompose: Decompose,
    matrix: Float[Array, "p n lanes"],
    uncertainty: Float[Array, "n lanes"],
    fmt: Format,
    how: Regularisation,
) -> Factors:
    """`uncertainty` bounds the 2-norm of each column's error. The factors have no derivative.

    Without regularisation the rank does not depend on the columns' units.
    """
    matrix, uncertainty, how = lax.stop_gradient((matrix, uncertainty, how))
    svd, (p, n, lanes) = decompose(matrix), matrix.shape
    values, top, (kept, flat) = svd.values, svd.values.max(0), _resolved(svd, uncertainty, fmt)
    wanted = jnp.ones(values.shape, bool)
    if how.rcond is not None:
        wanted &= (values > how.rcond * top) | (top == 0)
    if how.rank is not None:
        wanted &= _places(values) < how.rank
    kept, ones = kept & wanted, jnp.ones((n, lanes), matrix.dtype)
    rank, asked = (x.sum(0, dtype=np.int32) for x in (kept, wanted))
    condition = top / jnp.where(kept, values, np.inf).min(0)
    plain = Factors(*svd, ones, _gains(values, kept, how.ridge), rank, asked, flat, condition)
    if how.asked or p < n or n == 1:
        return plain
    scale = _balance(matrix, uncertainty, fmt)

    def balanced() -> Factors:
        svd = decompose(matrix * scale)
        resolved, flat = _resolved(svd, uncertainty * scale, fmt)
        rank, uneven = resolved.sum(0, dtype=np.int32), scale.max(0) > 1
        # Past 1/eps the condition number cannot be measured, so it is capped.
        most = svd.values.max(0) / svd.values.min(0) * scale.max(0)
        condition = jnp.fmin(top / values.min(0), most)
        gains = _gains(svd.values, resolved, None)
        whole = Factors(*svd, scale, gains, rank, plain.wanted, flat, condition)
        # Scaling would change which solution has the least norm, so it only sets a short rank.
        fewer = kept & (_places(values) < rank)
        short = plain._replace(
            gains=_gains(values, fewer, None), rank=jnp.minimum(rank, plain.rank), flat=flat
        )
        return jax.tree.map(
            lambda a, b, c: jnp.where(uneven, jnp.where(rank == n, a, b), c), whole, short, plain
        )

    return lax.cond(scale.max() > 1, balanced, lambda: plain)


def _applied(factors: Factors, rhs: Array | None, fl: Arithmetic | None = None) -> Array:
    across = factors.left.swapaxes(0, 1)
    return product(factors.basis, across if rhs is None else product(across, rhs, fl), fl)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def solution(
    factors: Factors,
    matrix: Float[Array, "p n lanes"],
    rhs: Float[Array, "p fields lanes"] | None,
    ridge: Float[Array, " #lanes"] | None,
    fl: Arithmetic,
) -> Float[Array, "n ... lanes"]:
    """The inverse times the right sides, or with None the inverse itself.

    It is differentiable in the matrix, the right sides and the ridge.
    """
    first = _applied(factors, rhs, fl)
    if rhs is None or ridge is not None:
        return first
    # One step of refinement removes the rounding of the singular vectors.
    return fl(first + _applied(factors, fl(rhs - product(matrix, first, fl)), fl))


@jax.custom_jvp
def _only_to_first_order(factors: Factors, matrix: Array) -> Factors:
    return factors


@_only_to_first_order.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        "a fit has only first derivatives with respect to its points and weights; "
        "use solve(from_points(points), values) for higher ones"
    )


def _turned(factors: Factors, x: Array, rhs: Array, turn: Array) -> Array:
    """The change in x that comes from the kept singular vectors turning towards the others."""
    left, values, right = factors[:3]
    kept, top = factors.gains > 0, values.max(0)
    sizes = values / top
    mixed = product(left.swapaxes(0, 1), product(turn * factors.scale, right)) / top
    # The change in MᵀM between a kept vector, in the rows, and one that was left out.
    coupling = sizes[:, None] * mixed + sizes[None] * mixed.swapaxes(0, 1)
    pairs, gaps = kept[:, None] & ~kept[None], sizes[:, None] ** 2 - sizes[None] ** 2
    coupling = jnp.where(pairs & (gaps != 0), 1 / gaps, 0) * coupling
    own = product(right.swapaxes(0, 1), x / factors.scale[:, None])
    dropped = values[:, None] * product(left.swapaxes(0, 1), rhs)
    per_square = jnp.where(kept, factors.gains / values, 0)[:, None]
    change = product(
        right, per_square * product(coupling, dropped) + product(coupling.swapaxes(0, 1), own)
    )
    if len(right) > len(values):  # and towards the null space, for which there are no vectors
        outward = product(
            turn.swapaxes(0, 1), product(left, jnp.where(kept, 1 / values, 0)[:, None] * own)
        )
        change += outward - product(right, product(right.swapaxes(0, 1), outward))
    return change


def _solution_jvp(fl: Arithmetic, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factors, matrix, rhs, ridge), (_, turn, push, stiffen) = primals, tangents
    x = solution(factors, matrix, rhs, ridge, fl)

    def moves(tangent: Array | SymbolicZero | None) -> bool:
        return tangent is not None and not isinstance(tangent, SymbolicZero)

    with numpy_rules():
        factors = _only_to_first_order(factors, matrix if ridge is None else matrix + ridge)
        change = _applied(factors, push) if moves(push) else jnp.zeros_like(x)
        # The inverse of MᵀM + ridge, within the kept singular vectors.
        half = factors.basis * jnp.where(
            factors.gains > 0, lax.rsqrt(factors.gains * factors.values), 0
        )

        def by_normal_equations(pull: Array) -> Array:
            return product(half, product(half.swapaxes(0, 1), pull))

        if moves(stiffen):
            change -= by_normal_equations(stiffen * x)
        if moves(turn):
            p, _, lanes = matrix.shape
            sides = (
                jnp.eye(p, dtype=x.dtype)[..., None] * jnp.ones(lanes, x.dtype)
                if rhs is None
                else rhs
            )
            # Without a ridge, a full row rank leaves no residual but its rounding.
            fitted = (factors.rank == p) & (ridge is None)
            residual = jnp.where(fitted, 0, sides - product(matrix, x))
            change += by_normal_equations(product(turn.swapaxes(0, 1), residual))
            change += _turned(factors, x, sides, turn) - _applied(factors, product(turn, x))
        return x, change


solution.defjvp(_solution_jvp, symbolic_zeros=True)
