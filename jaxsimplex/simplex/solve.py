"""A stencil and its function values in, an `Estimate` out."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import constant, is_narrowed, one_of, sample_values
from ..core.batching import absorbing_vmap, flatten_batch
from ..core.precision import X64_REMEDY, Format, parse_format, requested_format, widest
from . import gradients as pipeline
from .residual_bound import Constants
from .stencils import Stencil, check_stencil

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int

SOLVERS = ("svd", "qr")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The simplex gradients of a batch of sets.

    Attributes:
        gradient: pinv(Aᵀ)·B·values.
        status: a `Status` code for each set.
        condition: the condition number of A; an upper estimate under `solver="qr"`.
        bound: a guarantee on the 2-norm error within col(A), given the caller's constants;
            inf when one that it needs is missing or nothing can be promised.
    """

    gradient: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    condition: Float[Array, "*batch"]
    bound: Float[Array, "*batch"]


def solve(
    stencil: Stencil,
    values: Float[ArrayLike, "*#batch q+1"],
    *,
    lipschitz: Float[ArrayLike, "*#batch"] | None = None,
    hessian_norm: Float[ArrayLike, "*#batch"] | None = None,
    noise: Float[ArrayLike, "*#batch"] | None = None,
    abs_noise: Float[ArrayLike, "*#batch"] = 0.0,
    truncation: Float[ArrayLike, "*#batch"] | None = None,
    solver: str = "svd",
    dtype: Any = None,
) -> Estimate:
    """The simplex gradient of each set, from the function's values at `stencil.points`.

    Args:
        stencil: from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        values: one for each point, in the order of `stencil.points`.
        lipschitz: the 2-norm Lipschitz constant of the gradient (GSG) or of the Hessian (GCSG,
            GACSG) on a ball that holds the points. Without it `bound` is inf.
        hessian_norm: at least the Hessian's 2-norm at x. A centred stencil needs it for pairs
            that are neither exactly opposite nor along an axis.
        noise: the values' relative error; by default the eps of their dtype.
        abs_noise: the values' absolute error.
        truncation: for a `general` stencil, a bound on its error in exact arithmetic.
        solver: "svd", or the faster "qr".
        dtype: the format of every operation and of the gradient. By default the inputs', and at
            least float32.
    """
    check_stencil(stencil)
    one_of(solver, "solver", SOLVERS)
    values = sample_values(values, stencil.point_count, stencil.batch_shape)
    if truncation is not None and stencil.method != "general":
        raise ValueError(f"truncation is for general stencils; give a {stencil.method} lipschitz")
    batch = np.broadcast_shapes(stencil.batch_shape, values.shape[:-1])

    own = parse_format(values.dtype)
    data = jax.dtypes.canonicalize_dtype(widest(stencil.format.carrier, own.carrier))
    fmt = parse_format(data) if dtype is None else requested_format(dtype)
    wide = widest(data, fmt.carrier)
    given = lipschitz, hessian_norm, noise, abs_noise, truncation
    pairs = zip(Constants._fields, given, strict=True)
    known = {name: constant(value, name, wide, batch) for name, value in pairs if value is not None}
    bounded = ("truncation" if stencil.method == "general" else "lipschitz") in known
    constants = _completed(known, own, wide) if bounded else None
    if is_narrowed(values):
        values, constants = _into_float32(values, constants, stencil.method != "general")
    return _solve(stencil, jnp.asarray(values), constants, fmt, solver)


def _completed(known: dict[str, Array], values: Format, dtype: np.dtype) -> Constants:
    unknown = dict.fromkeys(Constants._fields, jnp.asarray(np.inf, dtype))
    constants = Constants(**unknown | {"abs_noise": jnp.zeros((), dtype)} | known)
    if "noise" in known:
        return constants
    # A rounded value is off by eps of itself, or lost to underflow.
    floor = max(values.tiny, float(np.finfo(dtype).tiny))
    return constants._replace(
        noise=jnp.asarray(values.eps, dtype), abs_noise=constants.abs_noise + floor
    )


def _into_float32(
    values: np.ndarray, constants: Constants | None, differenced: bool
) -> tuple[np.ndarray, Constants | None]:
    """float64 values with x64 off: keep their differences' digits, and count what is lost."""
    if not differenced:
        raise TypeError(
            f"values are float64 and would lose digits in float32: {X64_REMEDY}, "
            "or convert them with .astype('float32')"
        )
    finite = np.isfinite(values)
    offset = np.take_along_axis(values, finite.argmax(axis=-1)[..., None], axis=-1)
    offset = np.where(np.isfinite(offset), offset, 0)
    if constants is not None:
        size = jnp.asarray(np.abs(offset[..., 0]), np.float32)
        constants = constants._replace(
            noise=constants.noise + np.finfo(np.float32).eps,
            abs_noise=constants.abs_noise + constants.noise * size,
        )
    with np.errstate(over="ignore"):
        return (values - offset).astype(np.float32), constants


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _results(
    batch: pipeline.Batch, constants: Constants | None, fmt: Format, solver: str
) -> pipeline.Results:
    return absorbing_vmap(lambda flat: pipeline.results(flat[0], flat[1], fmt, solver))(
        (batch, constants)
    )


@_results.defjvp
def _results_jvp(fmt: Format, solver: str, primals: tuple, tangents: tuple) -> tuple:
    """Only the gradient has a derivative."""
    found = _results(primals[0], primals[1], fmt, solver)
    smooth = functools.partial(pipeline.differentiable_gradients, fmt=fmt)
    # Made to wait for the solve: two batched LAPACK calls at once can deadlock JAX 0.10.
    later = jax.tree.map(lambda x: jnp.where(jnp.any(found.status < 0), 0, x), primals[:1])
    change = jax.jvp(smooth, later, tangents[:1])[1].astype(found.gradient.dtype)
    status = np.zeros(found.status.shape, jax.dtypes.float0)
    return found, jax.tree.map(jnp.zeros_like, found)._replace(gradient=change, status=status)


@jax.jit(static_argnums=(3, 4))
def _solve(
    stencil: Stencil, values: Array, constants: Constants | None, fmt: Format, solver: str
) -> Estimate:
    batch = np.broadcast_shapes(stencil.batch_shape, values.shape[:-1])
    shape = (*batch, stencil.x.shape[-1])
    bound = jnp.full(batch, np.inf, widest(stencil.format.carrier, values.dtype, fmt.carrier))
    if math.prod(batch) == 0:
        status, condition = jnp.zeros(batch, np.int32), jnp.zeros(batch, fmt.carrier)
        return Estimate(jnp.zeros(shape, fmt.storage), status, condition, bound)

    sets = stencil._map(lambda array, rank: flatten_batch(array, rank, batch))
    values = flatten_batch(values, 1, batch)
    constants = jax.tree.map(lambda x: flatten_batch(x, 0, batch), constants)
    found = _results((sets, values), constants, fmt, solver)
    return Estimate(
        found.gradient.reshape(shape).astype(fmt.storage),
        found.status.reshape(batch),
        found.condition.reshape(batch),
        bound if found.bound is None else found.bound.reshape(batch),
    )
