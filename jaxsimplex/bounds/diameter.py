"""The paper's total bound, and the diameter that minimises it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from ..core.arguments import common_dtype, constant
from ..core.precision import widest
from ..simplex.stencils import Stencil
from .geometry import broadcasting, geometry, per_set, promised
from .rounding import floating_point, rounding_coefficient
from .taylor import truncation, truncation_coefficients

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float

    from .rounding import Constant, PerSet, Values


@broadcasting
def total(
    stencil: Stencil,
    values: Values,
    lipschitz: Constant,
    *,
    C: Constant | None = None,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
    tight: bool = False,
    hessian: Float[ArrayLike, "*#batch n n"] | None = None,
    hessian_norm: Constant | None = None,
) -> PerSet:
    """The general error bound: `truncation` plus `floating_point`."""
    exact = truncation(stencil, lipschitz, hessian=hessian, hessian_norm=hessian_norm)
    return exact + floating_point(
        stencil, values, C=C, eps=eps, noise=noise, abs_noise=abs_noise, tight=tight
    )


@broadcasting
def minimal_diameter(
    stencil: Stencil,
    lipschitz: Constant,
    f_max: Constant,
    *,
    C: Constant | None = None,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
    tight: bool = False,
    hessian: Float[ArrayLike, "*#batch n n"] | None = None,
    hessian_norm: Constant | None = None,
) -> PerSet:
    """The Δ at which `total` is least, for sets of this shape and values up to `f_max` in size."""
    linear, quadratic = truncation_coefficients(stencil, lipschitz, hessian, hessian_norm)
    (size,) = per_set(stencil, f_max=f_max)
    rounding = rounding_coefficient(
        stencil, geometry(stencil), size, C, eps, noise, abs_noise, tight
    )
    # a·Δ + b·Δ² + c/Δ is least where (Δ / first)² + (Δ / second)³ = 1.
    first = general_minimal_diameter(linear, 1, rounding, 1)
    second = general_minimal_diameter(quadratic, 2, rounding, 1)
    nearer = jnp.minimum(first, second)
    square, cube = (nearer / first) ** 2, (nearer / second) ** 3
    share = jnp.ones_like(nearer)
    for _ in range(6):  # Newton's method; the root is above 0.75
        excess = share**2 * (square + cube * share) - 1
        share -= excess / (share * (2 * square + 3 * cube * share))
    known = jnp.isfinite(linear + quadratic)
    return jnp.where(known, promised(jnp.where(nearer == 0, 0, nearer * share)), np.inf)


def _numbers(**given: Constant) -> list[PerSet]:
    floats = [v for v in given.values() if jnp.issubdtype(jnp.asarray(v).dtype, jnp.floating)]
    dtype = widest(common_dtype(*floats), np.float32)
    return [constant(value, name, dtype) for name, value in given.items()]


@broadcasting
def general_total(
    diameter: Constant, kappa_ae: Constant, n_ae: Constant, kappa_fpe: Constant, n_fpe: Constant
) -> PerSet:
    """The general error bound for any simplex derivative: κ_ae·Δ^N_ae + κ_fpe·Δ^-N_fpe."""
    size, a, order, c, inverse_order = _numbers(
        diameter=diameter, kappa_ae=kappa_ae, n_ae=n_ae, kappa_fpe=kappa_fpe, n_fpe=n_fpe
    )
    return promised(a * size**order + c * size**-inverse_order)


@broadcasting
def general_minimal_diameter(
    kappa_ae: Constant, n_ae: Constant, kappa_fpe: Constant, n_fpe: Constant
) -> PerSet:
    """The theorem on the minimal choice of Δ: where `general_total` is least."""
    a, order, c, inverse_order = _numbers(
        kappa_ae=kappa_ae, n_ae=n_ae, kappa_fpe=kappa_fpe, n_fpe=n_fpe
    )
    root = 1 / (order + inverse_order)
    # Roots first: the quotient itself can leave float32's range.
    best = (inverse_order * c) ** root / (order * a) ** root
    return jnp.where(jnp.isfinite(a) & (inverse_order > 0), promised(best), np.inf)
