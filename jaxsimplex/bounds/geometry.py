"""The norms of a stencil that the paper's bounds are written in."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import batching
from ..core.arguments import batch_shape, constant
from ..core.precision import parse_format, power_of_two
from ..linalg import dispatch as choose
from ..linalg.xla import lapack
from ..linalg.xla.lanes import Arithmetic, largest, magnitude, smallest, some
from ..simplex.stencils import Stencil, check_stencil

if TYPE_CHECKING:
    from jaxtyping import Float


class Geometry(NamedTuple):
    """Δ, Δ·‖A†‖ and κ(A). The last two are inf where A may lack full rank."""

    diameter: Float[Array, "*batch"]
    amplification: Float[Array, "*batch"]
    condition: Float[Array, "*batch"]


def _extremes(matrix: Float[Array, "p n lanes"]) -> tuple[Array, Array]:
    p, n, lanes = matrix.shape
    fmt = parse_format(matrix.dtype)
    power = magnitude(largest(jnp.abs(matrix), 1))
    scaled = matrix * power_of_two(-power, matrix.dtype)[None, None]
    kernel = choose.svd_kernel(p, n, fmt)
    if kernel is lapack:
        values = lapack.singular_values(scaled)
    else:
        values = kernel.svd(scaled, jnp.zeros((p, lanes), matrix.dtype), Arithmetic(fmt)).values
    top = jnp.where(some(some(~jnp.isfinite(matrix))), np.inf, largest(values))
    # The computed σ_min may be too large by about the rank cut-off.
    bottom = jnp.fmax(smallest(values) - choose.rank_cutoff(p, n, fmt) * top, 0)
    return top * power_of_two(power, matrix.dtype), bottom * power_of_two(power, matrix.dtype)


def singular_range(matrix: Float[Array, "*batch p n"]) -> tuple[Array, Array]:
    """σ_max, and σ_min less its own error, of each matrix."""
    batch, (p, n) = matrix.shape[:-2], matrix.shape[-2:]
    if math.prod(batch) == 0:
        return jnp.zeros(batch, matrix.dtype), jnp.zeros(batch, matrix.dtype)
    fmt = parse_format(matrix.dtype)
    lanes = choose.in_lanes(p, n, fmt)
    kernel = (batching.in_lanes if lanes else batching.one_by_one)(_extremes)
    # Callers ask for several bounds at once, and two batched LAPACK calls can deadlock JAX 0.10.
    chunk = choose.chunk_size(p, n, fmt, lanes) if lanes else 1
    run = batching.absorbing_vmap(
        lambda flat: batching.map_by_platform(lambda _: kernel, flat, chunk)
    )
    top, bottom = run(lax.stop_gradient(matrix.reshape(-1, p, n)))
    return top.reshape(batch), bottom.reshape(batch)


@jax.jit
def geometry(stencil: Stencil) -> Geometry:
    top, bottom = singular_range(stencil.A.mT)
    diameter = stencil.diameter
    # A general stencil's Δ cancels wherever it is used, and may be 0.
    diameter = jnp.where(diameter > 0, diameter, 1)
    ratios = (jnp.where(bottom > 0, size / bottom, np.inf) for size in (diameter, top))
    return Geometry(diameter, *ratios)


def per_set(stencil: Stencil, **given: Any) -> list[Any]:
    """The caller's non-negative constants as arrays in the stencil's type. None stays None."""
    check_stencil(stencil)
    dtype = stencil.format.carrier
    found = {k: None if v is None else constant(v, k, dtype) for k, v in given.items()}
    shapes = {name: value.shape for name, value in found.items() if value is not None}
    batch_shape(stencil=stencil.batch_shape, **shapes)
    return list(found.values())


def broadcasting(function: Any) -> Any:
    """Let a formula broadcast its arguments even where the caller forbids rank promotion."""
    return jax.numpy_rank_promotion("allow")(function)


def promised(bound: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """0·inf means that a hypothesis failed, not that the error is unknown in some small way."""
    return jnp.where(jnp.isnan(bound), np.inf, bound)
