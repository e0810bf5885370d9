"""`HessianEstimate.bound`: how far each second difference can be from sᵢ·H·tⱼ, and what follows.

docs/derivation.md has the proofs.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.norms import gamma, norm
from ..core.precision import is_subnormal, parse_format, widen
from .constants import Constants, times, value_errors
from .hessian_stencils import HessianStencil, Placed, numbered
from .linear_system import unit_rows
from .step_measures import FLUSHES, subtraction_error
from .truncation import ROOT_ROUNDINGS

if TYPE_CHECKING:
    from jaxtyping import Float

# By the little Grothendieck inequality, errors that are vectors can add up to this many times what
# errors that are numbers can.
VECTOR_ERRORS = math.sqrt(math.pi / 2)


def _truncation(
    stencil: HessianStencil, steps: Array, lipschitz: Array
) -> Float[Array, "sets p r"]:
    outer, inner = (numbered(steps, rows) for rows in (stencil._outer, stencil._inner))
    centred, tiny = stencil.method == "gcsh", np.finfo(steps.dtype).tiny
    # A root of the constant goes with each length, so that no factor leaves the range alone.
    root = (jnp.sqrt(jnp.sqrt(lipschitz)) if centred else jnp.cbrt(lipschitz))[:, None]
    s, t = (root * norm(outer, -1) + tiny)[..., None], (root * norm(inner, -1) + tiny)[:, None]
    if not centred:
        return jnp.minimum(s, t) * (s + t) / 2 * jnp.maximum(s, t) + tiny * (1 + s + t)
    cosine = jnp.sum(unit_rows(outer)[:, :, None] * unit_rows(inner)[:, None], -1)
    cosine += gamma(4 * steps.shape[-1] + 8 * ROOT_ROUNDINGS, steps.dtype)
    return (s * t + tiny) * ((s * s + t * t) / 6 + cosine * s * t / 4 + 4 * tiny)


def _misplacement(stencil: HessianStencil, placed: Placed) -> Float[Array, "sets points"]:
    """At least each point's distance from the caller's x plus its steps; zero only if that is."""
    x, _, offsets, points = placed
    fmt = parse_format(x.dtype)
    off = jnp.abs(subtraction_error(x, -offsets)) + jnp.abs((x + offsets) - points)
    # Down here x or the error of a sum can be flushed.
    faint = is_subnormal(widen(stencil.x))[:, None] | ((x != 0) & (jnp.abs(x) < fmt.tiny / fmt.eps))
    distance = norm(jnp.where(faint, off + FLUSHES * fmt.tiny, off), -1)
    return distance if stencil._shift is None else distance + widen(stencil._shift)[:, None]


def radii(
    stencil: HessianStencil,
    placed: Placed,
    values: Float[Array, "sets points"],
    constants: Constants,
) -> Float[Array, "sets p r"]:
    """Around the second differences as they are formed in the dtype of the constants."""
    dtype = jnp.asarray(constants.lipschitz).dtype
    tiny = float(np.finfo(parse_format(values.dtype).carrier).tiny)
    values = widen(values, dtype)
    noise, abs_noise, steepest = (
        jnp.asarray(x)[:, None]
        for x in (constants.noise, constants.abs_noise, constants.gradient_norm)
    )
    errors = value_errors(values, noise, abs_noise, tiny)
    errors = errors + times(steepest, _misplacement(stencil, placed).astype(dtype))
    (far, first, second), at_x = (
        (errors[:, place] for place in stencil._corners.places),
        errors[:, :1],
    )
    total = far + first + second + at_x[..., None, None]
    far, first, second = (values[:, place] for place in stencil._corners.places)
    rises = jnp.abs(far - first) + jnp.abs(second - values[:, :1, None, None])
    radius = jnp.mean(total + gamma(4, dtype) * rises, 1)
    radius += _truncation(stencil, placed.steps.astype(dtype), jnp.asarray(constants.lipschitz))
    return radius * (1 + gamma(8 * placed.x.shape[-1] + 8 * ROOT_ROUNDINGS, dtype))
