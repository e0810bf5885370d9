"""The paper's three truncation theorems: the error in exact arithmetic."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import float_array
from ..core.precision import widen
from ..simplex import linear_system as systems
from ..simplex.stencils import Stencil, batch_last
from .geometry import broadcasting, geometry, per_set, promised

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float


def _unit(rows: Float[Array, "*batch p n"]) -> Float[Array, "*batch p n"]:
    top = jnp.max(jnp.abs(rows), axis=-1, keepdims=True)
    rows = rows / jnp.where(top > 0, top, 1)
    return rows / jnp.where(top > 0, jnp.linalg.norm(rows, axis=-1, keepdims=True), 1)


def _dot(a: Float[Array, "*batch p n"], b: Float[Array, "*batch p n"]) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _from_hessian(stencil: Stencil, hessian: Float[Array, "*batch n n"]) -> tuple[Array, Array]:
    p, n = stencil.directions.shape[-2:]
    points = widen(stencil.points)
    x = points[..., :1, :]
    first, second = _unit(points[..., 1 : p + 1, :] - x), _unit(x - points[..., p + 1 :, :])
    second -= _dot(first, second) * first
    # At θ = 0 or π no plane is singled out, and the row has no second-order error.
    planar = (_dot(second, second) > (4 * np.finfo(x.dtype).eps) ** 2)[..., 0]
    second = _unit(second - _dot(first, second) * first)

    scale = jnp.max(jnp.abs(hessian), axis=(-2, -1))
    hessian = hessian / jnp.where(scale > 0, scale, 1)[..., None, None]
    images = [jnp.matmul(e, hessian, precision=lax.Precision.HIGHEST) for e in (first, second)]
    in_plane = jnp.hypot(
        _dot(first, images[0]) - _dot(second, images[1]), 2 * _dot(first, images[1])
    )
    u, v = (h - _dot(first, h) * first - _dot(second, h) * second for h in images)
    uu, vv = _dot(u, u), _dot(v, v)
    across = jnp.sqrt(uu + vv + jnp.hypot(uu - vv, 2 * _dot(u, v))) * int(n > 2)
    k1, k2 = (scale * jnp.max(jnp.where(planar, k[..., 0], 0), axis=-1) for k in (in_plane, across))
    finite = jnp.all(jnp.isfinite(hessian), axis=(-2, -1))
    return jnp.where(finite, k1, np.inf), jnp.where(finite, k2, np.inf)


def _asked_parallel(stencil: Stencil) -> Bool[Array, "*batch"]:
    """Whether the reflections were requested along their directions, to working precision."""
    assert stencil.reflections is not None
    steps = (stencil.directions, stencil.reflections)
    angles = systems.angles(*(batch_last(widen(d), 2, stencil.batch_shape) for d in steps))
    return jnp.all(jnp.abs(jnp.sin(angles)) <= 4 * stencil.format.eps, axis=0)


@broadcasting
def hessian_constants(
    stencil: Stencil,
    *,
    hessian: Float[ArrayLike, "*#batch n n"] | None = None,
    hessian_norm: Float[ArrayLike, "*#batch"] | None = None,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The GACSG theorem's K1 and K2, from the Hessian at x or from a bound on its 2-norm.

    With neither they are 0 where every reflection is parallel to its direction, and inf elsewhere.
    """
    (norm,) = per_set(stencil, hessian_norm=hessian_norm)
    if stencil.method != "gacsg":
        raise ValueError(f"K1 and K2 belong to a gacsg stencil, got a {stencil.method} one")
    n, dtype = stencil.x.shape[-1], stencil.format.carrier
    if hessian is not None:
        matrix = float_array(hessian, "hessian", "n, n")
        if matrix.shape[-2:] != (n, n):
            raise ValueError(f"hessian must have shape (..., {n}, {n}), got {matrix.shape}")
        return _from_hessian(stencil, jnp.asarray(matrix).astype(dtype))
    if norm is None:
        norm = jnp.where(_asked_parallel(stencil), 0, np.inf).astype(dtype)
    norm += jnp.zeros(stencil.batch_shape, dtype)
    zero = jnp.zeros_like(norm)
    return 2 * norm if n > 1 else zero, math.sqrt(2) * norm if n > 2 else zero


def truncation_coefficients(
    stencil: Stencil,
    lipschitz: ArrayLike,
    hessian: ArrayLike | None,
    hessian_norm: ArrayLike | None,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """a and b, where the truncation bound is Δ·‖A†‖·(a·Δ + b·Δ²)."""
    if lipschitz is None:
        raise TypeError("lipschitz must be a number or an array of numbers, got None")
    (nu,) = per_set(stencil, lipschitz=lipschitz)
    root = math.sqrt(stencil.directions.shape[-2])
    if stencil.method == "general":
        raise ValueError(
            "the paper has no truncation theorem for a general stencil; give your own coefficient "
            "to general_total or general_minimal_diameter"
        )
    if stencil.method == "gsg":
        return nu * root / 2, jnp.zeros_like(nu)
    if stencil.method == "gcsg":
        return jnp.zeros_like(nu), nu * root / 3
    k, angles = jnp.max(stencil.stretch, axis=-1), stencil.angles
    k1, k2 = hessian_constants(stencil, hessian=hessian, hessian_norm=hessian_norm)
    # √(1 - cos θ) without its cancellation.
    chord = math.sqrt(2) * jnp.max(jnp.sin(angles / 2), axis=-1)
    turning = k1 * jnp.max(jnp.abs(jnp.sin(angles)), axis=-1) + k2 * chord
    return k**2 * root * turning / 2, nu * k**2 * (1 + k) * root / 6


@broadcasting
def truncation(
    stencil: Stencil,
    lipschitz: Float[ArrayLike, "*#batch"],
    *,
    hessian: Float[ArrayLike, "*#batch n n"] | None = None,
    hessian_norm: Float[ArrayLike, "*#batch"] | None = None,
) -> Float[Array, "*batch"]:
    """The error bound of the GSG, GCSG or GACSG in exact arithmetic, within col(A).

    `lipschitz` is the 2-norm Lipschitz constant of the gradient (GSG) or of the Hessian. A GACSG
    with rotated reflections also needs `hessian` or `hessian_norm`.
    """
    linear, quadratic = truncation_coefficients(stencil, lipschitz, hessian, hessian_norm)
    diameter, amplification, _ = geometry(stencil)
    return promised(amplification * (linear + quadratic * diameter) * diameter)
