"""The norms of a stencil that the paper's bounds are written in, and safe products of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import batch_shape, upper_constant
from ..core.backend import numpy_rules
from ..core.batching import Platform, map_chunks, over_sets
from ..core.norms import divide, gamma
from ..core.precision import ldexp, parse_format
from ..linalg import thresholds
from ..linalg.dispatch import Method
from ..simplex.stencils import Stencil, check_stencil
from ..simplex.step_measures import flush_error

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int

    Constant = Float[ArrayLike, "*#batch"]
    Values = Float[ArrayLike, "*#batch points"]
    PerSet = Float[Array, "*#batch"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# More roundings than the longest formula here has.
_ROUNDINGS = 64


class Geometry(NamedTuple):
    """Δ, Δ·‖A†‖ and κ(A). The last two are inf where A may lack full rank."""

    diameter: PerSet
    amplification: PerSet
    condition: PerSet


def _extremes(matrix: Float[Array, "sets p n"], platform: Platform) -> Float[Array, "sets 2"]:
    _, p, n = matrix.shape
    kernel = Method(parse_format(matrix.dtype)).on(platform, p, n)
    return map_chunks(kernel.extremes, matrix, kernel.chunk_size(p, n))


def singular_range(matrix: Float[Array, "*batch p n"], flushed: float) -> tuple[PerSet, PerSet]:
    """At least σ_max and at most σ_min of each matrix, whose entries may be off by `flushed`."""
    batch, (p, n) = matrix.shape[:-2], matrix.shape[-2:]
    flat = lax.stop_gradient(matrix.reshape(math.prod(batch), p, n))
    top, bottom = over_sets(_extremes, flat, jax.ShapeDtypeStruct((2,), matrix.dtype)).T
    # The rounding of the matrix and of its factorisation each move them by up to the rank cut-off.
    uncertainty = 2 * thresholds.rank_cutoff(p, n, parse_format(matrix.dtype)) * top
    uncertainty += math.sqrt(p * n) * flushed
    return promised(top + uncertainty).reshape(batch), jnp.fmax(bottom - uncertainty, 0).reshape(
        batch
    )


@jax.jit
def geometry(stencil: Stencil) -> Geometry:
    top, bottom = singular_range(stencil.A.mT, flush_error(stencil))
    # A general stencil's Δ cancels wherever it is used, and may be 0.
    diameter = jnp.where(stencil.diameter > 0, stencil.diameter, 1)
    diameter *= 1 + gamma(stencil.x.shape[-1] + 2, diameter.dtype)
    diameter += math.sqrt(stencil.x.shape[-1]) * flush_error(stencil)
    ratios = (jnp.where(bottom > 0, divide(size, bottom), np.inf) for size in (diameter, top))
    return Geometry(diameter, *ratios)


def per_set(stencil: Stencil, **given: Constant) -> list[PerSet]:
    """The caller's non-negative constants, rounded up into the stencil's type."""
    check_stencil(stencil)
    dtype = stencil.format.carrier
    found = {name: jnp.asarray(upper_constant(v, name, dtype)) for name, v in given.items()}
    batch_shape(stencil=stencil.batch_shape, **{name: v.shape for name, v in found.items()})
    return list(found.values())


def broadcasting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a formula broadcast its arguments even where the caller forbids rank promotion."""

    @functools.wraps(function)
    def lenient(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with numpy_rules():
            return function(*args, **kwargs)

    return lenient


def promised(bound: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """0·inf means that a hypothesis failed, not that the error is unknown in some small way."""
    return jnp.where(jnp.isnan(bound), np.inf, bound)


def product(first: PerSet, *others: PerSet | float, over: PerSet | None = None) -> PerSet:
    """At least the product of non-negative factors over another, and 0 only if a factor is.

    The exponents are added apart, so no partial product can leave the range. Python's numbers,
    which here are all of modest size, need no such care.
    """
    arrays = [x.astype(first.dtype) for x in (first, *others) if isinstance(x, Array)]
    modest = math.prod(x for x in others if not isinstance(x, Array))
    below = None if over is None else over.astype(first.dtype)
    return _product(arrays, below, np.asarray(modest, first.dtype))


def _digits_and_power(x: PerSet) -> tuple[PerSet, Int[Array, "*#batch"]]:
    """x as digits in [1, 2) times a power of two. Zero, inf and NaN are their own digits."""
    info, bits = np.finfo(x.dtype), x.view(f"int{8 * x.dtype.itemsize}")
    power = (bits >> info.nmant) - (info.maxexp - 1)
    digits = (bits - (power << info.nmant)).view(x.dtype)
    return jnp.where((x >= info.tiny) & (x < np.inf), digits, x), power


@jax.custom_jvp
@jax.jit
def _product(factors: list[PerSet], over: PerSet | None, modest: Float[Array, ""]) -> PerSet:
    digits, powers = zip(*map(_digits_and_power, factors), strict=True)
    size = math.prod(digits, start=modest * (1 + gamma(_ROUNDINGS, modest.dtype)))
    power, positive = functools.reduce(jnp.add, powers), size > 0
    if over is not None:
        bottom, lower = _digits_and_power(over)
        size, power = size / bottom, power - lower
    size = ldexp(size, power.astype(np.int32))
    return promised(jnp.where(positive, size + np.finfo(size.dtype).tiny, size))


@_product.defjvp
def _product_jvp(primals: tuple, tangents: tuple) -> tuple[PerSet, PerSet]:
    def plain(factors: list[PerSet], over: PerSet | None, modest: Array) -> PerSet:
        return math.prod(factors, start=modest if over is None else modest / over)

    return _product(*primals), jax.jvp(plain, primals, tangents)[1]
