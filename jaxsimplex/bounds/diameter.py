"""The total bound of Chen, Hare and Wiebe (arXiv:2406.04530), and the diameter that is best."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..core.arguments import common_dtype, constant
from ..core.norms import divide, gamma, rounded_up
from ..core.precision import widest
from ..simplex.stencils import Stencil
from .geometry import Geometry, broadcasting, geometry, per_set, product, promised
from .rounding import Precision, read_values, rounding_coefficient, rounding_term, spread
from .taylor import Smoothness, placement_term, truncation_coefficients, truncation_term

if TYPE_CHECKING:
    from .geometry import Constant, PerSet, Values
    from .taylor import Hessian

# From 1, these take Newton's method to a root above 0.75 in any format.
_NEWTON_STEPS = 6


class Terms(NamedTuple):
    """All that depends on the method in a bound of the form Δ·‖A†‖·(a·Δ + b·Δ² + c/Δ)."""

    shape: Geometry
    linear: PerSet
    quadratic: PerSet
    spread: PerSet | float

    @classmethod
    def of(cls, stencil: Stencil, smooth: Smoothness, tight: bool = False) -> Terms:
        coefficients = truncation_coefficients(stencil, smooth)
        return cls(geometry(stencil), *coefficients, spread(stencil, tight))

    def rounding(self, stencil: Stencil, f_max: PerSet, given: Precision) -> PerSet:
        """c."""
        return rounding_coefficient(stencil, self.shape, self.spread, f_max, given)

    def total(self, rounding: PerSet) -> PerSet:
        exact = truncation_term(self.shape, self.linear, self.quadratic)
        return exact + rounding_term(self.shape, rounding)

    def least_at(self, rounding: PerSet) -> PerSet:
        """The Δ at which (Δ / first)² + (Δ / second)³ = 1."""
        first = general_minimal_diameter(self.linear, 1, rounding, 1)
        second = general_minimal_diameter(self.quadratic, 2, rounding, 1)
        nearer = jnp.minimum(first, second)
        square, cube = divide(nearer, first) ** 2, divide(nearer, second) ** 3
        share = jnp.ones_like(nearer)
        for _ in range(_NEWTON_STEPS):
            excess = share**2 * (square + cube * share) - 1
            share -= excess / (share * (2 * square + 3 * cube * share))
        known = jnp.isfinite(self.linear + self.quadratic)
        return jnp.where(known, promised(jnp.where(nearer == 0, 0, nearer * share)), np.inf)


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
    hessian: Hessian | None = None,
    hessian_norm: Constant | None = None,
) -> PerSet:
    """The paper's total error: `truncation` plus `floating_point`, with their keywords.

    The paper's points are exact, so what their rounding does is added. Where it narrowed x, turned
    a pair or made one lopsided, a centred stencil needs `hessian` or `hessian_norm`.

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg` or `from_points`.
        values: the function's values at `stencil.points`.
        lipschitz: ν, the Lipschitz constant of the gradient (GSG) or of the Hessian (GCSG, GACSG).
        C: the solver's stability constant. By default it is `stability_constant`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.
        noise: the values' relative error. By default it is `eps`.
        abs_noise: the values' absolute error.
        tight: whether to take the paper's tighter bound, which is for the GSG alone.
        hessian: the Hessian at x, of shape (..., n, n).
        hessian_norm: at least the Hessian's 2-norm, in place of `hessian`.

    Returns:
        The bound for each set. It is inf where a hypothesis fails, such as full rank or C·eps·κ <
        1.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> s = jsx.gcsg([1.0], [[0.125]])
        >>> print(f"{jsx.bounds.total(s, jnp.sin(s.points[:, 0]), 1.0):.4f}")
        0.0026
    """
    sizes, given = read_values(stencil, values, Precision(C, eps, noise, abs_noise))
    smooth = Smoothness(lipschitz, hessian, hessian_norm)
    terms = Terms.of(stencil, smooth, tight)
    rounding = terms.rounding(stencil, jnp.max(sizes, axis=-1), given)
    return terms.total(rounding) + placement_term(stencil, terms.shape, smooth)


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
    hessian: Hessian | None = None,
    hessian_norm: Constant | None = None,
) -> PerSet:
    """The Δ at which `total` is least, for sets of this shape and values up to `f_max` in size.

    It is the paper's theorem on the minimal Δ, for a bound of the form a·Δ + b·Δ² + c/Δ.

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg` or `from_points`.
        lipschitz: ν, the Lipschitz constant of the gradient (GSG) or of the Hessian (GCSG, GACSG).
        f_max: the largest size of the function's values.
        C: the solver's stability constant. By default it is `stability_constant`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.
        noise: the values' relative error. By default it is `eps`.
        abs_noise: the values' absolute error.
        tight: whether to take the paper's tighter bound, which is for the GSG alone.
        hessian: the Hessian at x, of shape (..., n, n).
        hessian_norm: at least the Hessian's 2-norm, in place of `hessian`.

    Returns:
        The diameter for each set. It is not finite and positive where `total` has no finite
        minimum.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> s = jsx.gsg([0.0], [[1.0]])
        >>> print(f"{jsx.bounds.minimal_diameter(s, 1.0, 1.0, C=1, eps=1e-6):.4f}")
        0.0037
    """
    (size,) = per_set(stencil, f_max=f_max)
    terms = Terms.of(stencil, Smoothness(lipschitz, hessian, hessian_norm), tight)
    return terms.least_at(terms.rounding(stencil, size, Precision(C, eps, noise, abs_noise)))


def _numbers(**given: Constant) -> list[PerSet]:
    """Coefficients are rounded up, and the orders and Δ to nearest."""
    floats = [v for v in given.values() if jnp.issubdtype(jnp.result_type(v), jnp.floating)]
    dtype = widest(common_dtype(*floats), np.float32)
    checked = {name: constant(value, name) for name, value in given.items()}
    return [
        jnp.asarray(rounded_up(value, dtype) if name.startswith("kappa") else value, dtype)
        for name, value in checked.items()
    ]


@broadcasting
def general_total(
    diameter: Constant, kappa_ae: Constant, n_ae: Constant, kappa_fpe: Constant, n_fpe: Constant
) -> PerSet:
    """The paper's general error bound, for any simplex derivative. The arguments broadcast.

        κ_ae·Δ^N_ae + κ_fpe·Δ^-N_fpe

    Args:
        diameter: Δ, the length of the longest step.
        kappa_ae: the coefficient of the approximation error.
        n_ae: its order.
        kappa_fpe: the coefficient of the floating-point error.
        n_fpe: the power of 1/Δ in the floating-point error.

    Returns:
        The bound, in the broadcast shape of the arguments.

    Examples:
        >>> print(f"{jsx.bounds.general_total(0.5, 3, 2, 4, 1):.2f}")
        8.75
    """
    size, a, order, c, inverse_order = _numbers(
        diameter=diameter, kappa_ae=kappa_ae, n_ae=n_ae, kappa_fpe=kappa_fpe, n_fpe=n_fpe
    )

    def term(coefficient: PerSet, power: PerSet) -> PerSet:
        # The whole power could leave the range where the term does not.
        quarter = size ** (power / 4) + np.finfo(size.dtype).tiny
        # Δ and the order were rounded, and the power amplifies that.
        rounding_factor = 1 + gamma(2, size.dtype) * abs(power) * (
            1 + jnp.nan_to_num(abs(jnp.log(size)), posinf=0)
        )
        return product(coefficient, quarter, quarter, quarter, quarter, rounding_factor)

    return term(a, order) + term(c, -inverse_order)


@broadcasting
def general_minimal_diameter(
    kappa_ae: Constant, n_ae: Constant, kappa_fpe: Constant, n_fpe: Constant
) -> PerSet:
    """The paper's theorem on the minimal Δ: where `general_total` is least. Arguments broadcast.

        (N_fpe·κ_fpe / (N_ae·κ_ae))^(1 / (N_ae + N_fpe))

    Args:
        kappa_ae: the coefficient of the approximation error.
        n_ae: its order.
        kappa_fpe: the coefficient of the floating-point error.
        n_fpe: the power of 1/Δ in the floating-point error.

    Returns:
        The diameter, in the broadcast shape of the arguments.

    Examples:
        >>> print(f"{jsx.bounds.general_minimal_diameter(1, 1, 1e-4, 1):.3f}")
        0.010
    """
    a, order, c, inverse_order = _numbers(
        kappa_ae=kappa_ae, n_ae=n_ae, kappa_fpe=kappa_fpe, n_fpe=n_fpe
    )
    root = 1 / (order + inverse_order)
    # Roots first: the quotient itself can leave float32's range.
    best = divide(c**root, a**root) * (inverse_order / order) ** root
    return jnp.where(jnp.isfinite(a) & (inverse_order > 0), promised(best), np.inf)
