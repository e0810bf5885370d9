"""The paper's floating-point lemmas and theorems.

In all of them `eps` is the precision of the solve (by default the stencil's), `C` its stability
constant (by default `stability_constant`), `noise` the values' relative error (by default `eps`,
or their dtype's if that is larger) and `abs_noise` their absolute error.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import sample_values
from ..core.precision import parse_format, widen
from ..linalg.xla.lanes import norm
from ..simplex.stencils import Stencil, check_stencil
from .geometry import Geometry, broadcasting, geometry, per_set, promised, singular_range
from .stability import stability_constant

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float

    Constant = Float[ArrayLike, "*#batch"]
    Values = Float[ArrayLike, "*#batch q+1"]
    PerSet = Float[Array, "*batch"]


def _solver_factors(
    stencil: Stencil, shape: Geometry, C: Constant | None, eps: Constant | None
) -> tuple[PerSet, PerSet]:
    """The computed pseudo-inverse's error and norm, each as a multiple of ‖A†‖."""
    c, unit = per_set(stencil, C=C, eps=eps)
    p, n = stencil.directions.shape[-2:]
    c = stability_constant(p, n, stencil.format) if c is None else c
    step = c * (stencil.format.eps if unit is None else unit)
    margin = 1 - step * shape.condition
    error = step / margin * (math.sqrt(2) * shape.condition + 1 / (1 - step))
    return jnp.where(margin > 0, error, np.inf), jnp.where(
        margin > 0, 1 / (1 - step) / margin, np.inf
    )


def _weights_norm(stencil: Stencil) -> PerSet | float:
    """‖B‖; for the GACSG, the paper's upper bound on it."""
    if stencil.method == "general":
        return singular_range(stencil.B)[0]
    if stencil.method == "gacsg":
        squares = stencil.stretch**2
        return jnp.sqrt(jnp.sum((1 - squares) ** 2, axis=-1) + jnp.max(squares, axis=-1) ** 2 + 1)
    return math.sqrt(stencil.point_count if stencil.method == "gsg" else 2)


def _read(stencil: Stencil, values: Values) -> tuple[Float[Array, "*batch q+1"], float]:
    """The values in the stencil's type with inf for NaN, and the eps they came with."""
    check_stencil(stencil)
    array = jnp.asarray(sample_values(values, stencil.point_count, stencil.batch_shape))
    sizes = jnp.abs(widen(array)).astype(stencil.format.carrier)
    return promised(sizes), max(stencil.format.eps, parse_format(array.dtype).eps)


def _value_error(stencil: Stencil, f_max: PerSet, noise: Any, abs_noise: Constant) -> PerSet:
    relative, absolute = per_set(stencil, noise=noise, abs_noise=abs_noise)
    return relative * f_max + absolute


def _first(*choices: Any) -> Any:
    return next(choice for choice in choices if choice is not None)


@broadcasting
def pseudo_inverse_error(
    stencil: Stencil, *, C: Constant | None = None, eps: Constant | None = None
) -> PerSet:
    """The first lemma on the computed pseudo-inverse: its distance from the exact one."""
    check_stencil(stencil)
    shape = geometry(stencil)
    return promised(
        _solver_factors(stencil, shape, C, eps)[0] * shape.amplification / shape.diameter
    )


@broadcasting
def pseudo_inverse_norm(
    stencil: Stencil, *, C: Constant | None = None, eps: Constant | None = None
) -> PerSet:
    """The second lemma on the computed pseudo-inverse: its norm."""
    check_stencil(stencil)
    shape = geometry(stencil)
    return promised(
        _solver_factors(stencil, shape, C, eps)[1] * shape.amplification / shape.diameter
    )


@broadcasting
def values_error(
    stencil: Stencil,
    values: Values,
    *,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
) -> PerSet:
    """The lemma on function values: the 2-norm of their error."""
    sizes, own = _read(stencil, values)
    each = _value_error(stencil, jnp.max(sizes, axis=-1), _first(noise, eps, own), abs_noise)
    return promised(math.sqrt(stencil.point_count) * each)


@broadcasting
def inversion(
    stencil: Stencil, values: Values, *, C: Constant | None = None, eps: Constant | None = None
) -> PerSet:
    """The theorem on matrix inversion: the gradient's error with exact values."""
    size = norm(jnp.moveaxis(_read(stencil, values)[0], -1, 0))
    return promised(pseudo_inverse_error(stencil, C=C, eps=eps) * _weights_norm(stencil) * size)


@broadcasting
def evaluation(
    stencil: Stencil,
    values: Values,
    *,
    eps: Constant | None = None,
    noise: Constant | None = None,
    abs_noise: Constant = 0.0,
) -> PerSet:
    """The theorem on function evaluations: the gradient's error with an exact pseudo-inverse."""
    error = values_error(stencil, values, eps=eps, noise=noise, abs_noise=abs_noise)
    diameter, amplification, _ = geometry(stencil)
    return promised(amplification * _weights_norm(stencil) * error / diameter)


def rounding_coefficient(
    stencil: Stencil,
    shape: Geometry,
    f_max: PerSet,
    C: Constant | None,
    eps: Constant | None,
    noise: Constant | None,
    abs_noise: Constant,
    tight: bool,
) -> PerSet:
    """c, where the floating-point bound is Δ·‖A†‖·c / Δ."""
    if tight and stencil.method != "gsg":
        raise ValueError(f"tight=True is a result for the gsg, got a {stencil.method} stencil")
    count = stencil.point_count
    spread = 2 * math.sqrt(count - 1) if tight else math.sqrt(count) * _weights_norm(stencil)
    error, size = _solver_factors(stencil, shape, C, eps)
    each = _value_error(stencil, f_max, _first(noise, eps, stencil.format.eps), abs_noise)
    return promised(spread * (error * f_max + size * each))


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
    """The combined theorem, specialised to the stencil's method: inversion and evaluations.

    `tight` picks the paper's tighter bound for the GSG.
    """
    sizes, own = _read(stencil, values)
    shape, f_max = geometry(stencil), jnp.max(sizes, axis=-1)
    noise = _first(noise, eps, own)
    coefficient = rounding_coefficient(stencil, shape, f_max, C, eps, noise, abs_noise, tight)
    return promised(shape.amplification * coefficient / shape.diameter)
