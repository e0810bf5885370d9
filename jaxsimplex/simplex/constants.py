"""The constants that the caller states about a function, rounded up so that bounds stay true."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import namespace
from ..core.norms import rounded_up
from ..core.precision import X64_REMEDY, parse_format

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray, SameArray

# One rounding as a share of eps, with room for the roundings of the sums that count it.
ONE_ROUNDING = 0.501


class Constants(NamedTuple):
    """`solve` and `solve_hessian` document each. An unknown one is inf."""

    lipschitz: Float[AnyArray, "*#batch"]
    hessian_norm: Float[AnyArray, "*#batch"]
    noise: Float[AnyArray, "*#batch"]
    abs_noise: Float[AnyArray, "*#batch"]
    truncation: Float[AnyArray, "*#batch"]
    gradient_norm: Float[AnyArray, "*#batch"]


def completed(known: dict[str, AnyArray], values: AnyArray, dtype: np.dtype) -> Constants:
    """The values have each set's points on their last axis."""
    unknown = dict.fromkeys(Constants._fields, np.asarray(np.inf, dtype))
    constants = Constants(**unknown | {"abs_noise": np.zeros((), dtype)} | known)
    if "noise" in known:
        return constants
    # A rounded value is off by eps of itself, or lost to underflow.
    own = parse_format(values.dtype)
    eps = np.asarray(own.eps, dtype)
    floor = np.asarray(rounded_up(np.asarray(own.tiny), dtype))
    if values.dtype == np.float64:
        eps, floor = spacing_if_short(fits_float32(values).all(-1), eps, floor)
    return constants._replace(noise=eps, abs_noise=constants.abs_noise + floor)


def into_float32(
    values: Float[np.ndarray, "*shape points"], constants: Constants | None, differenced: bool
) -> tuple[Float[np.ndarray, "*shape points"], Constants | None]:
    """float64 values with x64 off: keep their differences' digits, and count what is lost."""
    if not differenced:
        raise TypeError(
            f"values are float64 and would lose digits in float32: {X64_REMEDY}, "
            "or convert them with .astype('float32')"
        )
    finite = np.isfinite(values)
    offset = np.take_along_axis(values, finite.argmax(axis=-1)[..., None], axis=-1)
    offset = np.where(np.isfinite(offset), offset, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        if constants is not None:
            size = rounded_up(np.abs(offset[..., 0]), np.float32)
            constants = constants._replace(
                noise=constants.noise + np.finfo(np.float32).eps,
                abs_noise=constants.abs_noise + constants.noise * size,
            )
        return (values - offset).astype(np.float32), constants


def fits_float32(x: Float[AnyArray, "*shape"]) -> Bool[AnyArray, "*shape"]:
    """Whether float32 holds each number exactly. One that is not finite counts as held."""
    if x.dtype != np.float64:
        return jnp.ones(x.shape, bool)
    info = np.finfo(np.float32)
    if isinstance(x, np.ndarray):
        with np.errstate(all="ignore"):
            return ~(abs(x.astype(np.float32) - x) > 0)
    # XLA may skip a cast, and would flush a subnormal number.
    quanta = x / float(info.smallest_subnormal)
    lost = abs(lax.reduce_precision(x, 11, info.nmant) - x) + abs(quanta - jnp.round(quanta))
    return ~(lost > 0)


def spacing_if_short(
    short: Bool[ArrayLike, "*shape"],
    eps: Float[SameArray, "*#shape"],
    tiny: Float[SameArray, "*#shape"],
) -> tuple[Float[SameArray, "*shape"], Float[SameArray, "*shape"]]:
    """Numbers that all fit float32 may have been rounded to it, whatever their dtype."""
    xp, info = namespace(short, eps), np.finfo(np.float32)
    eps, tiny = (
        xp.where(short, xp.maximum(own, float(least)), own)
        for own, least in ((eps, info.eps), (tiny, info.tiny))
    )
    return eps, tiny


def value_errors(
    values: Float[Array, "..."], noise: Array, abs_noise: Array, tiny: float
) -> Float[Array, "..."]:
    """How far each value can be from the true one, given noise relative to the true one.

    A value below `tiny` may have been read as zero.
    """
    errors = (noise * jnp.abs(values) + (abs_noise + 4 * tiny)) / (1 - noise)
    return jnp.where(noise < 1, errors, np.inf)


def times(constant: Array, size: Array) -> Array:
    """A product in which an unknown constant is not needed if its cofactor is exactly zero."""
    return jnp.where(size == 0, 0, constant * size)
