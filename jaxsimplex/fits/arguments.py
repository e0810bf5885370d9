"""Checking the arguments that `fit` and `gradient_operator` share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import as_array, count, float_array, is_traced, without_mask
from ..core.precision import widen
from ..linalg.system import Regularisation

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray

# Entries of one set's design matrix. Its SVD takes some twenty times as much memory.
MOST_DESIGN_ENTRIES = 2**26


def is_known(array: AnyArray) -> bool:
    """Whether its entries can be read here."""
    return not isinstance(array, Array) or (not is_traced(array) and array.is_fully_addressable)


def real_array(value: object, name: str, axes: str) -> Float[AnyArray, "..."]:
    """`float_array`, which also takes integers, as tables of data often hold them."""
    array = as_array(value, name)
    if array.dtype.kind in "biu":
        array = array.astype(float)
    return float_array(array, name, axes)


def sample_array(value: object, name: str, axes: str, may_be_complex: bool = False) -> AnyArray:
    """`float_array`, but integers and times stay as they are, and so keep their digits."""
    array = as_array(value, name)
    if array.dtype.kind not in "biuMm" + "c" * may_be_complex:
        return float_array(array, name, axes)
    float_array(np.broadcast_to(0.0, array.shape), name, axes)
    # Months and years have no fixed length.
    return array.astype("M8[D]") if array.dtype in (np.dtype("M8[M]"), np.dtype("M8[Y]")) else array


def checked_period(period: object, n: int, dtype: np.dtype) -> Float[Array, " n"] | None:
    if period is None:
        return None
    if isinstance(period, list | tuple):
        period = [np.inf if length is None else length for length in period]
    array = as_array(period, "period")
    array = np.asarray(array) / np.timedelta64(1, "s") if array.dtype.kind == "m" else array
    array = real_array(array, "period", "")
    if array.shape not in ((), (n,)):
        raise ValueError(f"period must be a number or have shape ({n},), got {array.shape}")
    if is_known(array) and not np.all(np.asarray(array, float) > 0):
        raise ValueError(
            f"period must be positive, or None for an axis that has none, got {period}"
        )
    return jnp.broadcast_to(held(array, dtype), (n,))


def held(array: AnyArray, dtype: np.dtype) -> Float[Array, "..."]:
    if isinstance(array, np.ndarray) and array.dtype == np.float64:
        with np.errstate(over="ignore"):
            return jnp.asarray(array.astype(dtype))
    return widen(jnp.asarray(array), dtype).astype(dtype)


def checked_weights(weights: object, axes: str) -> Float[AnyArray, "..."]:
    """A weight that is masked is 0."""
    array = real_array(without_mask(weights, 0), "weights", axes)
    if is_known(array):
        known = np.asarray(array, float)
        if (bad := ~((known >= 0) & (known < np.inf))).any():
            place = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(
                f"weights must be finite and zero or more, but weights{list(map(int, place))} "
                f"is {known[place]}; use 0 for an absent sample"
            )
    return array


def checked_degree(degree: int, m: int, n: int) -> int:
    if count(degree, "degree") > 2:
        raise ValueError(f"degree must be 1 or 2, got {degree}")
    entries = m * (n + (n * (n + 1) // 2 if degree == 2 else 0))
    if entries > MOST_DESIGN_ENTRIES:
        raise ValueError(
            f"a fit of degree {degree} to {m:,} samples of {n:,} variables has {entries:,} "
            f"entries, and the limit is {MOST_DESIGN_ENTRIES:,}; use fewer samples, or degree=1"
        )
    return degree


def _at_least_zero(value: object, name: str, dtype: np.dtype) -> Float[Array, "..."]:
    array = real_array(value, name, "") if name != "rank" else as_array(value, name)
    if is_known(array) and not np.all(np.asarray(array, float) >= 0):
        raise ValueError(f"{name} must be zero or more, got {value}")
    return jnp.asarray(array, dtype)


def regularisation(rcond: object, rank: object, ridge: object, dtype: np.dtype) -> Regularisation:
    if isinstance(rank, jax.Array | np.ndarray):
        if rank.dtype.kind not in "iu":
            raise TypeError(f"rank must hold integers, got {rank.dtype}")
    elif rank is not None:
        count(rank, "rank")
    if (
        rcond is not None
        and is_known(share := real_array(rcond, "rcond", ""))
        and np.any(share > 1)
    ):
        raise ValueError(
            f"rcond is a share of the widest spread, so it must be at most 1, got {rcond}"
        )
    none = ridge is None or (isinstance(ridge, int | float) and ridge == 0)
    return Regularisation(
        None if rcond is None else _at_least_zero(rcond, "rcond", dtype),
        None if rank is None else _at_least_zero(rank, "rank", np.dtype(np.int32)),
        None if none else _at_least_zero(ridge, "ridge", dtype),
    )
