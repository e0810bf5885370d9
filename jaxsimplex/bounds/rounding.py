"""The paper's floating-point lemmas and theorems (Chen, Hare and Wiebe, arXiv:2406.04530).

In all of them `eps` is the precision of the solve (by default the stencil's), `C` its stability
constant (by default `stability_constant`), `noise` the values' relative error (by default `eps`,
or their dtype's if that is larger) and `abs_noise` their absolute error. The values have shape
(..., q + 1), and the constants and the result one entry for each set. κ is A's condition number.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import sample_values
from ..core.backend import namespace
from ..core.norms import norm, rounded_up
from ..core.precision import parse_format
from ..simplex.stencils import Stencil, check_stencil
from ..simplex.step_measures import flush_error
from .geometry import Geometry, broadcasting, geometry, per_set, product, promised, singular_range
from .stability import stability_constant

if TYPE_CHECKING:
    from jaxtyping import Float

    from .geometry import Constant, PerSet, Values


class Precision(NamedTuple):
    """The keywords that these bounds share, as the caller gave them."""

    C: Constant | None = None
    eps: Constant | None = None
    noise: Constant | None = None
    abs_noise: Constant = 0.0


def _solver_factors(stencil: Stencil, shape: Geometry, given: Precision) -> tuple[PerSet, PerSet]:
    """The computed pseudo-inverse's error and norm, each as a multiple of ‖A†‖."""
    p, n = stencil.directions.shape[-2:]
    c, unit = per_set(
        stencil,
        C=stability_constant(p, n, stencil.format) if given.C is None else given.C,
        eps=stencil.format.eps if given.eps is None else given.eps,
    )
    step = product(c, unit)
    margin = 1 - product(step, shape.condition)
    error = product(step, math.sqrt(2) * shape.condition + 1 / (1 - step), over=margin)
    size = 1 / ((1 - step) * margin)
    return jnp.where(margin > 0, error, np.inf), jnp.where(margin > 0, size, np.inf)


def _weights_norm(stencil: Stencil) -> PerSet | float:
    """‖B‖; for the GACSG, the paper's upper bound on it."""
    if stencil.method == "general":
        return singular_range(stencil.B, flush_error(stencil))[0]
    if stencil.method == "gacsg":
        squares = stencil.stretch**2
        return jnp.sqrt(jnp.sum((1 - squares) ** 2, axis=-1) + jnp.max(squares, axis=-1) ** 2 + 1)
    return math.sqrt(stencil.point_count if stencil.method == "gsg" else 2)


def read_values(
    stencil: Stencil, values: Values, given: Precision
) -> tuple[Float[Array, "*#batch points"], Precision]:
    """The values' sizes in the stencil's type, and the noise that they have if none is stated."""
    check_stencil(stencil)
    array = sample_values(values, stencil.point_count, stencil.batch_shape)
    sizes = promised(jnp.asarray(rounded_up(namespace(array).abs(array), stencil.format.carrier)))
    if given.noise is not None:
        return sizes, given
    own = parse_format(array.dtype)
    noise = max(stencil.format.eps, own.eps) if given.eps is None else given.eps
    # A value that underflowed is off by more than eps of itself.
    (absolute,) = per_set(stencil, abs_noise=given.abs_noise)
    lost = max(own.tiny * own.eps, float(np.finfo(own.carrier).tiny), flush_error(stencil))
    underflowed = jnp.any(sizes <= max(own.tiny, lost), axis=-1)
    return sizes, given._replace(
        noise=noise, abs_noise=jnp.where(underflowed, absolute + lost, absolute)
    )


def _value_error(stencil: Stencil, f_max: PerSet, given: Precision) -> PerSet:
    noise = next(x for x in (given.noise, given.eps, stencil.format.eps) if x is not None)
    relative, absolute = per_set(stencil, noise=noise, abs_noise=given.abs_noise)
    return product(relative, f_max) + absolute


@broadcasting
def pseudo_inverse_error(
    stencil: Stencil, *, C: Constant | None = None, eps: Constant | None = None
) -> PerSet:
    """The paper's first lemma on the computed pseudo-inverse: its distance from the exact one.

        C·eps·‖A†‖·(√2·κ + 1/(1 - C·eps)) / (1 - C·eps·κ)

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        C: the solver's stability constant. By default it is `stability_constant`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.

    Returns:
        The bound for each set. It is inf where a hypothesis fails, such as full rank or C·eps·κ <
        1.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> print(f"{jsx.bounds.pseudo_inverse_error(jsx.gsg([0.0], [[0.5]]), C=1, eps=1e-3):.4f}")
        0.0048
    """
    check_stencil(stencil)
    shape = geometry(stencil)
    error, _ = _solver_factors(stencil, shape, Precision(C, eps))
    return product(error, shape.amplification, over=shape.diameter)


@broadcasting
def pseudo_inverse_norm(
    stencil: Stencil, *, C: Constant | None = None, eps: Constant | None = None
) -> PerSet:
    """The paper's second lemma on the computed pseudo-inverse: its norm.

        ‖A†‖ / ((1 - C·eps)·(1 - C·eps·κ))

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        C: the solver's stability constant. By default it is `stability_constant`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.

    Returns:
        The bound for each set. It is inf where a hypothesis fails, such as full rank or C·eps·κ <
        1.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> print(f"{jsx.bounds.pseudo_inverse_norm(jsx.gsg([0.0], [[0.5]]), C=1, eps=1e-3):.3f}")
        2.004
    """
    check_stencil(stencil)
    shape = geometry(stencil)
    _, size = _solver_factors(stencil, shape, Precision(C, eps))
    return product(size, shape.amplification, over=shape.diameter)


@broadcasting
def values_error(
    stencil: Stencil,
    values: Values,
    *,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
) -> PerSet:
    """The paper's lemma on function values: the 2-norm of their error.

        √(q + 1)·(noise·max|values| + abs_noise)

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        values: the function's values at `stencil.points`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.
        noise: the values' relative error. By default it is `eps`.
        abs_noise: the values' absolute error.

    Returns:
        The bound for each set. It is inf if a value is not finite.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> print(f"{jsx.bounds.values_error(jsx.gsg([0.0], [[0.5]]), [1.0, 2.0], noise=0.01):.4f}")
        0.0283
    """
    sizes, given = read_values(stencil, values, Precision(None, eps, noise, abs_noise))
    each = _value_error(stencil, jnp.max(sizes, axis=-1), given)
    return product(each, math.sqrt(stencil.point_count))


@broadcasting
def inversion(
    stencil: Stencil, values: Values, *, C: Constant | None = None, eps: Constant | None = None
) -> PerSet:
    """The paper's theorem on matrix inversion: the gradient's error with exact values.

        pseudo_inverse_error·‖B‖·‖values‖

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        values: the function's values at `stencil.points`.
        C: the solver's stability constant. By default it is `stability_constant`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.

    Returns:
        The bound for each set. It is inf where a hypothesis fails, such as full rank or C·eps·κ <
        1.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> s = jsx.gsg([0.0], [[0.5]])
        >>> print(f"{jsx.bounds.inversion(s, [3.0, 4.0], C=1, eps=1e-3):.3f}")
        0.034
    """
    size = norm(read_values(stencil, values, Precision())[0], -1)
    return product(pseudo_inverse_error(stencil, C=C, eps=eps), _weights_norm(stencil), size)


@broadcasting
def evaluation(
    stencil: Stencil,
    values: Values,
    *,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
) -> PerSet:
    """The paper's theorem on function evaluations: the error with an exact pseudo-inverse.

        ‖A†‖·‖B‖·values_error

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        values: the function's values at `stencil.points`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.
        noise: the values' relative error. By default it is `eps`.
        abs_noise: the values' absolute error.

    Returns:
        The bound for each set. It is inf where the directions may lack full rank.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> print(f"{jsx.bounds.evaluation(jsx.gsg([0.0], [[0.5]]), [1.0, 2.0], noise=0.01):.2f}")
        0.08
    """
    error = values_error(stencil, values, eps=eps, noise=noise, abs_noise=abs_noise)
    diameter, amplification, _ = geometry(stencil)
    return product(amplification, _weights_norm(stencil), error, over=diameter)


def spread(stencil: Stencil, tight: bool) -> PerSet | float:
    """The most that an error of 1 in each value can do to ‖B·values‖."""
    if tight and stencil.method != "gsg":
        raise ValueError(f"tight=True is a result for the gsg, got a {stencil.method} stencil")
    count = stencil.point_count
    return 2 * math.sqrt(count - 1) if tight else math.sqrt(count) * _weights_norm(stencil)


def rounding_coefficient(
    stencil: Stencil, shape: Geometry, spread: PerSet | float, f_max: PerSet, given: Precision
) -> PerSet:
    """c, where the floating-point bound is Δ·‖A†‖·c / Δ. Any method's stencil serves."""
    error, size = _solver_factors(stencil, shape, given)
    each = product(error, f_max) + product(size, _value_error(stencil, f_max, given))
    return product(each, spread)


def rounding_term(shape: Geometry, coefficient: PerSet) -> PerSet:
    return product(shape.amplification, coefficient, over=shape.diameter)


@broadcasting
def floating_point(
    stencil: Stencil,
    values: Values,
    *,
    C: Constant | None = None,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
    tight: bool = False,
) -> PerSet:
    """The paper's combined theorem, for the stencil's method: inversion and evaluations.

        ‖B‖·(pseudo_inverse_error·√(q + 1)·max|values| + pseudo_inverse_norm·values_error)

    `tight` picks its tighter bound for the GSG, which has 2·√p in place of ‖B‖·√(q + 1).

    Args:
        stencil: the sample sets, from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        values: the function's values at `stencil.points`.
        C: the solver's stability constant. By default it is `stability_constant`.
        eps: the precision of the arithmetic. By default it is that of the stencil's format.
        noise: the values' relative error. By default it is `eps`.
        abs_noise: the values' absolute error.
        tight: whether to take the paper's tighter bound, which is for the GSG alone.

    Returns:
        The bound for each set. It is inf where a hypothesis fails, such as full rank or C·eps·κ <
        1.

    Raises:
        ValueError: if a constant is negative, or the shapes do not fit together.

    Examples:
        >>> s = jsx.gsg([0.0], [[0.5]])
        >>> print(f"{jsx.bounds.floating_point(s, [1.0, 2.0], C=1, eps=1e-3):.3f}")
        0.027
    """
    sizes, given = read_values(stencil, values, Precision(C, eps, noise, abs_noise))
    shape, f_max = geometry(stencil), jnp.max(sizes, axis=-1)
    return rounding_term(
        shape, rounding_coefficient(stencil, shape, spread(stencil, tight), f_max, given)
    )
