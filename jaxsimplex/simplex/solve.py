"""A stencil and its function values in, an `Estimate` out."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import is_narrowed, one_of, sample_values, upper_constant
from ..core.fields import Axes
from ..core.norms import gamma
from ..core.precision import FiniteFormat, parse_format, requested_format, round_to, widest
from ..core.status import Status
from ..linalg.dispatch import Method, check_implementation
from ..linalg.system import SOLVERS
from . import gradients
from .constants import Constants, completed, into_float32
from .stencils import Stencil, check_stencil

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int, PyTree

    from ..core.precision import FormatLike
    from ..core.typing import AnyArray
    from .hessian_stencils import HessianStencil


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The simplex gradients of a batch of sets.

    Attributes:
        gradient: pinv(Aᵀ)·B·values, of shape (..., n).
        status: a `Status` code for each set.
        condition: the condition number of A; an upper estimate under `solver="qr"`.
        bound: a proved limit on the gradient's 2-norm error within the span of the directions,
            given the caller's constants. It is inf if a constant that it needs is missing, or if no
            limit can be proved.

    Examples:
        >>> found = jsx.solve(jsx.gsg([0.0], [[0.5]]), [1.0, 2.0])
        >>> print(found.gradient, found.status, found.bound)
        [2.] 0 inf
    """

    gradient: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    condition: Float[Array, "*batch"]
    bound: Float[Array, "*batch"]


def solve(
    stencil: Stencil,
    values: Float[ArrayLike, "*#batch points"],
    *,
    lipschitz: Float[ArrayLike, "*#batch"] | None = None,
    hessian_norm: Float[ArrayLike, "*#batch"] | None = None,
    noise: Float[ArrayLike, "*#batch"] | None = None,
    abs_noise: Float[ArrayLike, "*#batch"] = 0.0,
    truncation: Float[ArrayLike, "*#batch"] | None = None,
    solver: str = "svd",
    dtype: FormatLike | None = None,
    implementation: str | None = None,
) -> Estimate:
    """The simplex gradient of each set, from the function's values at `stencil.points`.

        gradient = pinv(Aᵀ)·B·values

    This is the general form of Chen, Hare and Wiebe (arXiv:2406.04530); docs/derivation.md proves
    `bound`. Leading axes broadcast, and a constant is a number or has one entry for each set.

    Args:
        stencil: from `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.
        values: shape (..., q + 1): one for each point, in the order of `stencil.points`.
        lipschitz: the 2-norm Lipschitz constant of the gradient (GSG) or of the Hessian (GCSG,
            GACSG) on a ball that holds the points. Without it `bound` is inf.
        hessian_norm: at least the Hessian's 2-norm at x. A centred stencil needs it for pairs that
            are neither exactly opposite nor along an axis.
        noise: the values' relative error; by default the eps of their dtype, or that of float32
            if it holds all of a set's values.
        abs_noise: the values' absolute error.
        truncation: for a `general` stencil, a bound on its error in exact arithmetic.
        solver: "svd", or the faster "qr".
        dtype: the format of every operation and of the gradient. By default the inputs', and at
            least float32.
        implementation: "native" for the C++ kernel on a CPU or a CUDA device, "xla" for plain JAX,
            or None for the kernel where it can run. An exported program is always plain JAX.

    Returns:
        An `Estimate`. A numerical failure raises nothing: it is a `Status` on its own set, and does
        not affect the other sets. JAX can differentiate `gradient`.

    Raises:
        ValueError: if the values do not have one entry for each point, a constant is negative, or
            an option is unknown.
        TypeError: if the values are not floats.
        RuntimeError: if `implementation` is "native" and the kernel is not installed.

    Examples:
        >>> s = jsx.gcsg(np.float32([1, 2]), np.float32([[0.5, 0], [0, 0.5]]))
        >>> found = jsx.solve(s, jnp.sum(s.points**2, axis=-1), lipschitz=0.0)
        >>> print(found.gradient, jsx.Status(int(found.status)).name, found.bound < 1e-5)
        [2. 4.] OK True
    """
    check_stencil(stencil)
    values = sample_values(values, stencil.point_count, stencil.batch_shape)
    if truncation is not None and stencil.method != "general":
        raise ValueError(f"truncation is for general stencils; give a {stencil.method} lipschitz")
    given = {"lipschitz": lipschitz, "hessian_norm": hessian_norm, "truncation": truncation}
    given |= {"noise": noise, "abs_noise": abs_noise}
    request = checked_request(stencil, values, given, solver, dtype, implementation)
    return Estimate(*over_batch(gradients.results, gradients.Batch, stencil, *request))


def checked_request(
    stencil: Stencil | HessianStencil,
    values: Float[AnyArray, "*#batch points"],
    given: dict[str, ArrayLike | None],
    solver: str,
    dtype: FormatLike | None,
    implementation: str | None,
) -> tuple[Float[AnyArray, "*#batch points"], Constants | None, Method]:
    """The values as JAX can hold them, the constants if they allow a bound, and the method."""
    one_of(solver, "solver", SOLVERS)
    check_implementation(implementation)
    batch = np.broadcast_shapes(stencil.batch_shape, values.shape[:-1])
    own = parse_format(values.dtype)
    data = jax.dtypes.canonicalize_dtype(widest(stencil.format.carrier, own.carrier))
    fmt = parse_format(data) if dtype is None else requested_format(dtype)
    wide = widest(data, fmt.carrier)
    known = {k: upper_constant(v, k, wide, batch) for k, v in given.items() if v is not None}
    bounded = ("truncation" if stencil.method == "general" else "lipschitz") in known
    constants = completed(known, values, wide) if bounded else None
    if isinstance(values, np.ndarray) and is_narrowed(values):
        values, constants = into_float32(values, constants, stencil.method != "general")
    return values, constants, Method(fmt, solver, implementation)


def _into_finite(found: gradients.Results, fmt: FiniteFormat) -> gradients.Results:
    """Systems are scaled first, so a format's range matters only to their solutions."""
    solution = round_to(found.solution, fmt)
    change = jnp.sum(jnp.abs(solution - found.solution).reshape(len(solution), -1), 1)
    overflow = jnp.isnan(change) & (found.status == Status.OK.value)
    status = jnp.where(overflow, np.int32(Status.OVERFLOW), found.status)
    bound = found.bound
    if bound is not None:
        rounding_factor = 1 + gamma(solution[0].size + 2, change.dtype)
        bound = jnp.where(
            jnp.isnan(change), np.inf, (bound + change.astype(bound.dtype)) * rounding_factor
        )
    return found._replace(solution=solution, status=status, bound=bound)


@jax.jit(static_argnums=(0, 1, 5))
def over_batch(
    results: Callable[[PyTree, Method], gradients.Results],
    kind: type,
    stencil: Stencil | HessianStencil,
    values: Array,
    constants: Constants | None,
    method: Method,
) -> gradients.Results:
    """`results` for a flat batch of this `kind`, with the leading axes put back."""
    shape = np.broadcast_shapes(stencil.batch_shape, values.shape[:-1])
    apart = kind is gradients.Batch and gradients.has_fields(stencil.batch_shape, constants, method)
    axes, fmt = Axes(shape, stencil.batch_shape if apart else shape), method.format
    sets = stencil._map(axes.of_sets)

    def one_field(values: Array, constants: Constants | None) -> gradients.Results:
        batch = kind(sets, values, constants)
        if isinstance(fmt, FiniteFormat):
            found = _into_finite(results(batch, method._replace(format=fmt.covering)), fmt)
        else:
            found = results(batch, method)
        if found.bound is not None:
            return found
        return found._replace(bound=jnp.full_like(found.condition, np.inf, batch.dtype(fmt)))

    return axes.over_fields(one_field, values, constants)
