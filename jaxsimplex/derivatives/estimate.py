"""`estimate`: the gradient of a function at a point, with its error, status and cost."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ..core.backend import exported, namespace
from ..core.precision import widest
from ..functions.evaluation import Target
from ..simplex.solve import Estimate
from .options import Options
from .problem import Survey, survey

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FunctionEstimate(Estimate):
    """What `estimate` returns. `gradient` is a pytree like x.

    For an array-valued function the output's axes come first in `gradient`, and `status`,
    `condition`, `bound` and `error` have one entry for each output.

    Attributes:
        value: the function's value at x.
        step: the shortest step that the gradient rests on: a pytree like x for coordinate
            directions, and otherwise a multiple of each direction.
        evaluations: the number of points at which the function was evaluated.
        error: an estimate of the gradient's 2-norm error that needs no constants. With fewer
            directions than variables it speaks of their span alone, as `bound` does.
    """

    value: PyTree
    step: PyTree
    evaluations: Int[Array, ""]
    error: Float[Array, "*outputs"]


def per_output(found: Survey, flat: Any, shape: Callable[[Any], Any] = lambda x: x) -> PyTree:
    """An array whose first axis is the flat outputs, as a pytree like the function's value."""
    xp, outputs = namespace(flat), found.outputs
    parts = outputs.split(xp.moveaxis(flat, 0, -1))
    leaves = [shape(xp.moveaxis(part, 0, -1) if flat.ndim > 1 else part) for part in parts]
    return jax.tree.map(exported, outputs.structure.unflatten(leaves))


def _rounded_up(size: Any, dtype: np.dtype) -> Any:
    if size.dtype == dtype:
        return size
    info = np.finfo(dtype)
    with np.errstate(over="ignore"):
        return (size * (1 + float(info.eps)) + float(info.tiny)).astype(dtype)


def estimate(
    fun: Callable[..., Any],
    x: PyTree,
    *,
    method: str = "gcsg",
    directions: Any = None,
    step: Any = "adaptive",
    key: Array | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    num_directions: int | None = None,
    max_evaluations: int | None = None,
    chunk_size: int | None = None,
    lipschitz: Any = None,
    hessian_norm: Any = None,
    noise: Any = None,
    abs_noise: Any = 0.0,
    solver: str = "svd",
    dtype: Any = None,
) -> FunctionEstimate:
    """Estimate the gradient of `fun` at `x` from its values alone.

    Args:
        fun: a function of x that JAX can trace, or a `blackbox`.
        x: a pytree of floats.
        method: "gcsg" or "gacsg" for pairs of points, which are centred unless a limit is near;
            "gsg" for points on one side of x.
        directions: "coordinate" (the default), "orthonormal", "gaussian", "simplex", an array of
            shape (p, n), or a pytree like x with a leading axis of length p.
        step: "adaptive" finds each direction's step from the function. "quick" takes one stencil
            at the theory's diameter. A number multiplies each direction, and a pytree like x
            gives each variable its own step.
        key: for "orthonormal" and "gaussian" directions.
        lower: the function is never called below it. A number, or a pytree like x.
        upper: likewise, above.
        num_directions: p, for "orthonormal" and "gaussian" directions; by default n.
        max_evaluations: the most points at which to evaluate `fun`.
        chunk_size: the most points to evaluate at once.
        lipschitz: as in `solve`, and true within the result's `step` of x. It turns `bound` on.
        hessian_norm: as in `solve`.
        noise: the values' relative error. "adaptive" also measures it.
        abs_noise: the values' absolute error.
        solver: as in `solve`, for directions that need a factorisation.
        dtype: the format of the solve and of the gradient; by default each leaf's own dtype.
    """
    options = Options(
        method=method,
        directions=directions,
        step=step,
        key=key,
        lower=lower,
        upper=upper,
        num_directions=num_directions,
        max_evaluations=max_evaluations,
        chunk_size=chunk_size,
        lipschitz=lipschitz,
        hessian_norm=hessian_norm,
        noise=noise,
        abs_noise=abs_noise,
        solver=solver,
        dtype=dtype,
    )
    found = survey(Target(fun, lambda point: ((point,), {})), x, options)
    gradient, error, status, condition, _ = found.gradients
    sizes = widest(*found.delivered.dtypes, np.float32)
    return FunctionEstimate(
        gradient=per_output(found, gradient, found.delivered.unravel),
        status=per_output(found, status),
        condition=per_output(found, condition.astype(sizes)),
        bound=per_output(found, _rounded_up(found.bound, sizes)),
        value=jax.tree.map(exported, found.value),
        step=jax.tree.map(exported, found.step),
        evaluations=exported(found.evaluations),
        error=per_output(found, _rounded_up(error, sizes)),
    )
