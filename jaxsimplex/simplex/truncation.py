"""Taylor's remainder for each row of a stencil's system, on the points as rounding left them.

Powers are taken of a root of the constant times a step, as (∛ν·‖d‖)³. In any other order a factor
could leave the format's range while the product does not. docs/derivation.md has the proofs.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.norms import divide
from ..core.precision import is_subnormal, widen
from .constants import Constants, times
from .linear_system import Sets, by_side
from .step_measures import StepMeasures, flush_error, turn

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Float

    from .linear_system import PerRow, Values

# A cube root may be off by this many roundings, and its cube by three times as many.
ROOT_ROUNDINGS = 8


def shift(sets: Sets, dtype: DTypeLike) -> Float[Array, "*#batch"]:
    """At least the distance from the caller's x to the reference point."""
    moved = jnp.zeros(sets.x.shape[:-1], dtype)
    if sets._sampled is None:  # where a subnormal x was taken for zero
        flushed = flush_error(sets) * math.sqrt(sets.x.shape[-1])
        moved = jnp.where(jnp.any(is_subnormal(widen(sets.x)), -1), flushed, moved)
    return moved if sets._shift is None else moved + widen(sets._shift, dtype)


def curvature(sets: Sets, lipschitz: Array, hessian_norm: Array) -> Float[Array, "*#batch"]:
    """At least the Hessian's norm anywhere from the caller's x to the reference point."""
    if sets.method == "gsg":
        return lipschitz
    return hessian_norm + times(lipschitz, shift(sets, lipschitz.dtype))


def shift_error(sets: Sets, lipschitz: Array, hessian_norm: Array) -> Float[Array, "*#batch"]:
    """How much the gradient can change between the caller's x and the reference point."""
    bend = curvature(sets, lipschitz, hessian_norm) + np.finfo(lipschitz.dtype).tiny
    return times(bend, shift(sets, lipschitz.dtype))


def _cubic(lipschitz: Array, length: PerRow) -> PerRow:
    """ν‖d‖³/6."""
    reach = jnp.cbrt(lipschitz) * length
    return reach * reach * reach / 6 + np.finfo(length.dtype).tiny


def _bend_in_values(values: Values, errors: Values, cubic: PerRow, share: PerRow) -> PerRow:
    """The second-order term of a pair along an axis, whose one entry of H shows in its values.

    `share` is at least |a - b| / (a + b) for its two steps.
    """
    (centre, plus, minus), uncertainties = (by_side(x, cubic.shape[-1]) for x in (values, errors))
    ahead, behind = plus - centre, minus - centre
    rounding = 4 * np.finfo(values.dtype).eps * (jnp.abs(ahead) + jnp.abs(behind))
    uncertainty = 2 * (cubic + uncertainties[0]) + uncertainties[1] + uncertainties[2] + rounding
    bend = jnp.abs(ahead + behind) + share * jnp.abs(ahead - behind) + (1 + share) * uncertainty
    # 2·share / (1 - share²) is below 3·share up to a half.
    return jnp.where(share < 0.5, 3 * share * bend, np.inf)


def _of_centred_pairs(
    steps: StepMeasures,
    values: Values,
    errors: Values,
    lipschitz: Array,
    root: Array,
    flushed: float,
) -> PerRow:
    """`root` is that of the Hessian's norm, and `flushed` what underflow can take from a step."""
    info, lopsided = np.finfo(values.dtype), jnp.asarray(steps.mismatch)
    shape = np.broadcast_shapes(lopsided.shape, root.shape, errors[..., :1].shape)

    def shows() -> Array:
        # The steps add up to at least `ahead`, less what it was raised by.
        return (lopsided != 0) & (steps.axes <= 1) & (steps.ahead + flushed > flushed / info.eps)

    def total(lowered: bool) -> PerRow:
        ahead = steps.ahead + flushed
        cubic, stated = _cubic(lipschitz, ahead), (root * lopsided + info.tiny)
        quadratic = jnp.where(lopsided == 0, 0, stated * (root * ahead + info.tiny))
        if lowered:
            seen = _bend_in_values(values, errors, cubic, divide(lopsided, ahead) + info.tiny)
            quadratic = jnp.where(shows(), jnp.fmin(quadratic, seen), quadratic)
        return jnp.broadcast_to(quadratic + 2 * cubic, shape)

    # Such pairs are rare, and cost more than all the rest of this. But a branch would make an
    # accelerator wait for the host.
    return lax.platform_dependent(
        cpu=lambda: lax.cond(jnp.any(shows()), lambda: total(True), lambda: total(False)),
        default=lambda: total(True),
    )


def row_errors(
    sets: Sets,
    steps: StepMeasures,
    values: Values,
    errors: Values,
    weight: PerRow | None,
    constants: Constants,
) -> PerRow:
    """At least |M·∇f - δ| in each row, for exact values. `weight` is the GACSG's k²."""
    dtype, tiny = values.dtype, np.finfo(values.dtype).tiny
    lipschitz = jnp.asarray(constants.lipschitz)
    bend = curvature(sets, lipschitz, jnp.asarray(constants.hessian_norm))[..., None]
    flushed = sets.x.shape[-1] * flush_error(sets)
    ahead = steps.ahead + flushed
    if sets.method == "gsg":
        return (jnp.sqrt(bend) * ahead) ** 2 / 2

    root, least = jnp.sqrt(bend + tiny), flushed / np.finfo(dtype).eps
    if sets.method == "gcsg":
        return _of_centred_pairs(steps, values, errors, lipschitz[..., None], root, flushed)

    assert weight is not None
    behind = jnp.asarray(steps.behind) + flushed
    quadratic = times((root * behind) ** 2, turn(sets, steps))
    cubics = (_cubic(lipschitz[..., None], length) for length in (ahead, behind))
    # A k² of steps near underflow has lost its relative accuracy.
    clear = jnp.minimum(ahead, behind) > least
    return jnp.where(clear, quadratic + weight * next(cubics) + next(cubics), np.inf)
