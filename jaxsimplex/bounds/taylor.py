"""The three truncation theorems of Chen, Hare and Wiebe (arXiv:2406.04530), for exact arithmetic.

A Hessian has shape (..., n, n), and a constant or a result has one entry for each set.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import float_array
from ..core.backend import namespace
from ..core.norms import gamma, magnitude, rounded_up, row_maxima
from ..core.precision import power_of_two, widen
from ..simplex import truncation as remainders
from ..simplex.constants import times
from ..simplex.linear_system import angles, displacements, unit_rows
from ..simplex.stencils import Stencil, aligned, check_stencil
from ..simplex.step_measures import flush_error, portable_measures, turn
from .geometry import Geometry, broadcasting, geometry, per_set, product, promised, singular_range

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray
    from ..simplex.linear_system import Rows
    from .geometry import Constant, PerSet

    Hessian = Float[ArrayLike, "*#batch n n"]

# Steps count as parallel to working precision within this many eps.
_PARALLEL = 4


class Smoothness(NamedTuple):
    """What the caller says of the function's derivatives."""

    lipschitz: Constant
    hessian: Hessian | None
    hessian_norm: Constant | None


def _dot(a: Rows, b: Rows) -> Float[Array, "*#batch p 1"]:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _checked_hessian(stencil: Stencil, hessian: Hessian) -> Float[AnyArray, "*#batch n n"]:
    n, matrix = stencil.x.shape[-1], float_array(hessian, "hessian", "n, n")
    if matrix.shape[-2:] != (n, n):
        raise ValueError(f"hessian must have shape (..., {n}, {n}), got {matrix.shape}")
    return matrix


def _hessian_norm(stencil: Stencil, given: Smoothness) -> PerSet:
    """At least ‖H‖, or inf if it is not known."""
    if given.hessian is None:
        known = np.inf if given.hessian_norm is None else given.hessian_norm
        return per_set(stencil, hessian_norm=known)[0]
    matrix = jnp.asarray(_checked_hessian(stencil, given.hessian)).astype(stencil.format.carrier)
    return singular_range(matrix, flush_error(stencil))[0]


def _from_hessian(stencil: Stencil, given: Float[AnyArray, "*#batch n n"]) -> tuple[PerSet, PerSet]:
    n, dtype = stencil.x.shape[-1], stencil.format.carrier
    first, second = map(unit_rows, displacements(aligned(stencil), dtype))
    second -= _dot(first, second) * first
    # At θ = 0 or π no plane is singled out, and the row has no second-order error.
    planar = (_dot(second, second) > (_PARALLEL * np.finfo(dtype).eps) ** 2)[..., 0]
    second = unit_rows(second - _dot(first, second) * first)

    hessian = jnp.asarray(given).astype(dtype)
    power = magnitude(hessian, (-2, -1))
    hessian = hessian * power_of_two(-power, dtype)[..., None, None]
    images = [jnp.matmul(e, hessian, precision=lax.Precision.HIGHEST) for e in (first, second)]
    in_plane = jnp.hypot(
        _dot(first, images[0]) - _dot(second, images[1]), 2 * _dot(first, images[1])
    )
    u, v = (h - _dot(first, h) * first - _dot(second, h) * second for h in images)
    uu, vv = _dot(u, u), _dot(v, v)
    across = jnp.sqrt(uu + vv + jnp.hypot(uu - vv, 2 * _dot(u, v))) * int(n > 2)
    # An entry that was flushed still counts.
    least = (
        2
        * n
        * jnp.max(
            jnp.minimum(rounded_up(namespace(given).abs(given), dtype), np.finfo(dtype).tiny),
            (-2, -1),
        )
    )
    finite = jnp.all(jnp.isfinite(hessian), axis=(-2, -1))

    def largest(each: Array, exists: bool) -> PerSet:
        size = jnp.max(jnp.where(planar, each[..., 0], 0), axis=-1)
        return jnp.where(finite, product(size, power_of_two(power, dtype)) + least * exists, np.inf)

    return largest(in_plane, n > 1), largest(across, n > 2)


def _parallel_but_for_rounding(stencil: Stencil) -> Bool[Array, "*batch"]:
    """Whether the reflections were asked for along their directions, to working precision."""
    sets = aligned(stencil)
    assert sets.reflections is not None
    asked = angles(widen(sets.directions), widen(sets.reflections))
    return jnp.all(jnp.abs(jnp.sin(asked)) <= _PARALLEL * stencil.format.eps, axis=-1)


@broadcasting
def hessian_constants(
    stencil: Stencil, *, hessian: Hessian | None = None, hessian_norm: Constant | None = None
) -> tuple[PerSet, PerSet]:
    """The GACSG theorem's K1 and K2, from the Hessian H at x or from a bound on its 2-norm.

    K1 is the spread of H's eigenvalues in the plane of a pair, and K2 is √2 times the norm of the
    block of H that leads out of that plane, so K1 ≤ 2‖H‖ and K2 ≤ √2‖H‖. With neither argument they
    are 0 where every reflection was asked for along its direction, and inf elsewhere.

    Args:
        stencil: the sample sets, from `gacsg`.
        hessian: the Hessian at x, of shape (..., n, n).
        hessian_norm: at least the Hessian's 2-norm, in place of `hessian`.

    Returns:
        The pair (K1, K2), each with one entry for each set.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> s = jsx.gacsg([0.0, 0.0], [[1.0, 0.0]], [[1.0, 1.0]])
        >>> k1, k2 = jsx.bounds.hessian_constants(s, hessian=np.diag([1.0, 4.0]))
        >>> print(f"{k1:.3f} {k2:.3f}")
        3.000 0.000
    """
    (size,) = per_set(stencil, hessian_norm=0.0 if hessian_norm is None else hessian_norm)
    if stencil.method != "gacsg":
        raise ValueError(f"K1 and K2 belong to a gacsg stencil, got a {stencil.method} one")
    n = stencil.x.shape[-1]
    if hessian is not None:
        return _from_hessian(stencil, _checked_hessian(stencil, hessian))
    if hessian_norm is None:
        size = jnp.where(_parallel_but_for_rounding(stencil), size, np.inf)
    size += jnp.zeros(stencil.batch_shape, size.dtype)
    zero = jnp.zeros_like(size)
    return 2 * size if n > 1 else zero, product(size, math.sqrt(2)) if n > 2 else zero


def truncation_coefficients(stencil: Stencil, given: Smoothness) -> tuple[PerSet, PerSet]:
    """a and b, where the truncation bound is Δ·‖A†‖·(a·Δ + b·Δ²)."""
    (nu,) = per_set(stencil, lipschitz=given.lipschitz)
    root = math.sqrt(stencil.directions.shape[-2])
    if stencil.method == "general":
        raise ValueError(
            "the paper has no truncation theorem for a general stencil; give your own coefficient "
            "to general_total or general_minimal_diameter"
        )
    if stencil.method == "gsg":
        return product(nu, root / 2), jnp.zeros_like(nu)
    if stencil.method == "gcsg":
        return jnp.zeros_like(nu), product(nu, root / 3)
    k, turns = jnp.max(stencil.stretch, axis=-1), stencil.angles
    k1, k2 = hessian_constants(stencil, hessian=given.hessian, hessian_norm=given.hessian_norm)
    # √(1 - cos θ) without its cancellation.
    chord = math.sqrt(2) * jnp.max(jnp.sin(turns / 2), axis=-1)
    turning = product(k1, jnp.max(jnp.abs(jnp.sin(turns)), axis=-1)) + product(k2, chord)
    return product(turning, k, k, root / 2), product(nu, k, k, 1 + k, root / 6)


def truncation_term(shape: Geometry, linear: PerSet, quadratic: PerSet) -> PerSet:
    diameter, amplification, _ = shape
    first = product(linear, amplification, diameter)
    return first + product(quadratic, amplification, diameter, diameter)


def placement_term(stencil: Stencil, shape: Geometry, given: Smoothness) -> PerSet:
    """What the theorems leave out, since their points are exact: a narrowed x, and pairs that
    rounding turned or made lopsided. It is inf if there is any, and the Hessian is not known."""
    sets, dtype = aligned(stencil), stencil.format.carrier
    (nu,), size = per_set(stencil, lipschitz=given.lipschitz), _hessian_norm(stencil, given)
    moved = remainders.shift_error(sets, nu, size)
    if stencil.method == "gsg":
        return promised(moved)
    p, n = stencil.directions.shape[-2:]
    bend = remainders.curvature(sets, nu, size) + np.finfo(dtype).tiny
    if stencil.method == "gcsg":
        gap = row_maxima(jnp.asarray(portable_measures(sets, dtype).mismatch))
        # The second set reaches up to `gap` beyond Δ, in the quadratic term and in the cubic.
        reach = shape.diameter + gap
        bend += product(nu, reach)
        extra = product(bend, gap, reach, shape.amplification, math.sqrt(p), over=shape.diameter)
        return promised(moved + jnp.where(gap == 0, 0, extra))
    sine, k = (
        jnp.max(turn(sets, portable_measures(sets, dtype)), -1),
        jnp.max(stencil.stretch, axis=-1),
    )
    # The theorem has counted the computed angles, at the caller's x.
    unseen = gamma(8 * n + 64, dtype) * bend + times(nu, remainders.shift(sets, dtype))
    extra = product(unseen, k, k, shape.amplification, shape.diameter, 2 * math.sqrt(p))
    return promised(moved + jnp.where(sine == 0, 0, extra))


@broadcasting
def truncation(
    stencil: Stencil,
    lipschitz: Constant,
    *,
    hessian: Hessian | None = None,
    hessian_norm: Constant | None = None,
) -> PerSet:
    """The paper's error bound of the GSG, GCSG or GACSG in exact arithmetic, within col(A).

        GSG:    ν·√p·‖A†‖·Δ² / 2
        GCSG:   ν·√p·‖A†‖·Δ³ / 3
        GACSG:  k²·√p·‖A†‖·Δ²·((K1·sin θ + K2·√(1 - cos θ)) / 2 + ν·(1 + k)·Δ / 6)

    ν is `lipschitz`, the 2-norm Lipschitz constant of the gradient (GSG) or of the Hessian, and k
    and θ are the largest among the pairs. A GACSG with turned reflections also needs `hessian` or
    `hessian_norm`. `total` adds what the rounding of the points does to the pairs.

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg` or `from_points`.
        lipschitz: ν, the Lipschitz constant of the gradient (GSG) or of the Hessian (GCSG, GACSG).
        hessian: the Hessian at x, of shape (..., n, n).
        hessian_norm: at least the Hessian's 2-norm, in place of `hessian`.

    Returns:
        The bound for each set. It is inf where the directions may lack full rank, or a constant
        that it needs is missing.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> print(f"{jsx.bounds.truncation(jsx.gsg([1.0, 2.0], 0.01 * np.eye(2)), 6.0):.4f}")
        0.0424
    """
    check_stencil(stencil)
    given = Smoothness(lipschitz, hessian, hessian_norm)
    bound = truncation_term(geometry(stencil), *truncation_coefficients(stencil, given))
    if stencil.method != "gacsg" or hessian is not None or hessian_norm is not None:
        return bound
    # Pairs that rounding has turned this far are no longer the ones that were asked for.
    turned = jnp.max(jnp.abs(jnp.sin(stencil.angles)), -1) > math.sqrt(stencil.format.eps)
    return jnp.where(turned, np.inf, bound)
