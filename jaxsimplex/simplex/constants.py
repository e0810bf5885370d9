"""The constants that the caller states about a function, rounded up so that bounds stay true."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.norms import rounded_up
from ..core.precision import X64_REMEDY, Format

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray


class Constants(NamedTuple):
    """`solve` and `solve_hessian` document each. An unknown one is inf."""

    lipschitz: Float[AnyArray, "*#batch"]
    hessian_norm: Float[AnyArray, "*#batch"]
    noise: Float[AnyArray, "*#batch"]
    abs_noise: Float[AnyArray, "*#batch"]
    truncation: Float[AnyArray, "*#batch"]
    gradient_norm: Float[AnyArray, "*#batch"]


def completed(known: dict[str, AnyArray], values: Format, dtype: np.dtype) -> Constants:
    unknown = dict.fromkeys(Constants._fields, np.asarray(np.inf, dtype))
    constants = Constants(**unknown | {"abs_noise": np.zeros((), dtype)} | known)
    if "noise" in known:
        return constants
    # A rounded value is off by eps of itself, or lost to underflow.
    floor = rounded_up(np.asarray(values.tiny), dtype)
    return constants._replace(
        noise=np.asarray(values.eps, dtype), abs_noise=constants.abs_noise + floor
    )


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
