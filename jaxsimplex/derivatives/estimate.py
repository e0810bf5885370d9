"""`estimate`: the gradient of a function at a point, with its error, status and cost."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ..core.backend import exported, namespace, numpy_rules
from ..core.precision import widest
from ..functions.evaluation import Target
from ..functions.variables import Layout
from ..simplex.solve import Estimate
from .gradients import worst_status
from .jacobians import Jacobian, estimate_jacobian
from .options import Options

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int, PyTree

    from ..core.precision import FormatLike
    from ..core.typing import AnyArray, Function


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FunctionEstimate(Estimate):
    """What `estimate` returns. `gradient` is a pytree like x.

    For an array-valued function the output's axes come first in `gradient`, and `status`,
    `condition`, `bound` and `error` have one entry for each output.

    Attributes:
        value: the function's value at x.
        step: the shortest step that the gradient was computed from: a pytree like x for coordinate
            directions, and otherwise a multiple of each direction.
        evaluations: the number of points at which the function was evaluated.
        error: an estimate of the gradient's 2-norm error that needs no constants. With fewer
            directions than variables it covers their span alone, as `bound` does.
        entry_error: an estimate of each entry's error, as a pytree like `gradient`.
        entry_status: each entry's `Status` code, as a pytree like `gradient`.
        guess: what the adaptive step found, to pass to a later `estimate`; None for other steps.
            It is a dict of arrays with a version, whose other entries are internal.

    Examples:
        >>> found = jsx.estimate(jsx.blackbox(np.abs), np.float64(0))
        >>> print(jsx.Status(int(found.status)).name, found.error >= 1)
        NOT_SMOOTH True
    """

    value: PyTree
    step: PyTree
    evaluations: Int[AnyArray, ""]
    error: Float[AnyArray, "*outputs"]
    entry_error: PyTree = None
    entry_status: PyTree = None
    guess: dict[str, AnyArray] | None = None


def rounded_size(size: Float[AnyArray, "*shape"], dtype: np.dtype) -> Float[AnyArray, "*shape"]:
    """An error or a bound in `dtype`, and no smaller."""
    if size.dtype == dtype:
        return size
    info = np.finfo(dtype)
    return (size * (1 + float(info.eps)) + float(info.tiny)).astype(dtype)


def both_parts(sizes: Float[AnyArray, "*shape 2"]) -> Float[AnyArray, "*shape"]:
    """The size of a complex output's error, from those of its two parts."""
    return sizes[..., 0] + sizes[..., 1]


def worse_part(both: Int[AnyArray, "*shape 2"]) -> Int[AnyArray, "*shape"]:
    """The status of a complex output, from those of its two parts."""
    xp = namespace(both)
    worst = worst_status(xp.moveaxis(both, -1, 0))
    return xp.where(worst == 0, both.max(-1), worst)


def size_dtype(layout: Layout) -> np.dtype:
    return widest(*layout.dtypes, np.float32)


def estimate(
    fun: Function,
    x: PyTree,
    *,
    method: str = "gcsg",
    directions: PyTree = None,
    step: PyTree = "adaptive",
    key: Array | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    num_directions: int | None = None,
    max_evaluations: int | None = None,
    chunk_size: int | None = None,
    lipschitz: ArrayLike | None = None,
    hessian_norm: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    abs_noise: ArrayLike = 0.0,
    solver: str = "svd",
    dtype: FormatLike | None = None,
    implementation: str | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    guess: dict[str, AnyArray] | None = None,
) -> FunctionEstimate:
    """Estimate the gradient of `fun` at `x` from its values alone.

    Along each direction d it finds the slope s ≈ d·∇f from pairs of points, and returns
    pinv(directions)·s: the simplex gradient of Chen, Hare and Wiebe (arXiv:2406.04530). By default
    each slope is extrapolated, after Richardson, over steps that suit the function and its noise.

    Args:
        fun: a function of x that JAX can trace, or a `blackbox`.
        x: a pytree of floats, which may hold dataclasses, pandas objects and masked arrays.
        method: "gcsg" or "gacsg" for pairs of points, which are centred unless a limit is near;
            "gsg" for points on one side of x.
        directions: "coordinate" (the default), "orthonormal", "gaussian", "simplex", an array of
            shape (p, n), or a pytree like x with a leading axis of length p.
        step: "adaptive" finds each direction's step from the function. "quick" takes one pair of
            points at the step that suits a smooth, well scaled function. A number multiplies each
            direction, and a pytree like x gives each variable its own step.
        key: for "orthonormal" and "gaussian" directions.
        lower: the function is never called below it. A number, or a pytree like x.
        upper: the function is never called above it. A variable whose limits are equal is fixed,
            and has slope 0. An x that is more than a few roundings outside gets the status
            `NO_ROOM`.
        num_directions: p, for "orthonormal" and "gaussian" directions; by default n.
        max_evaluations: the most points at which to evaluate `fun`.
        chunk_size: the most points to evaluate at once. The default is up to 256, or 4,096 for a
            black box.
        lipschitz: as in `solve`, and true within the result's `step` of x. It turns `bound` on.
        hessian_norm: as in `solve`.
        noise: the values' relative error. "adaptive" also measures it.
        abs_noise: the values' absolute error.
        solver: as in `solve`, for directions that need a factorisation.
        dtype: the format of the solve and of the gradient; by default each leaf's own dtype.
        implementation: as in `solve`.
        rtol: the search stops once `error` is at most atol + rtol·‖gradient‖. With neither, it goes
            on while more calls would reduce the error much.
        atol: see `rtol`.
        guess: the `guess` of an earlier result for the same function at a nearby x. Each direction
            is then tried with four calls, and searched afresh if the guess does not fit.

    Returns:
        A `FunctionEstimate`. A numerical failure, such as a kink or a NaN, raises nothing: it is
        reported in `status` and `entry_status`.

    Raises:
        ValueError: if an option is invalid or could have no effect, `guess` has another shape, or
            the request is too large.
        TypeError: if x is not made of floats, or if JAX cannot trace `fun`. Wrap such a function in
            `blackbox`.

    Examples:
        >>> found = jsx.estimate(jsx.blackbox(lambda x: np.sin(x[0]) * x[1]), np.array([0.0, 3.0]))
        >>> print(found.gradient.round(10), found.error < 1e-12)
        [3. 0.] True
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
        implementation=implementation,
        rtol=rtol,
        atol=atol,
        guess=guess,
    )
    return as_estimate(estimate_jacobian(Target(fun, lambda point: ((point,), {})), x, options))


def as_estimate(found: Jacobian) -> FunctionEstimate:
    problem, flat, dtype = found.problem, found.gradients, size_dtype(found.layout)
    own = size_dtype(problem.inputs)
    with numpy_rules():
        bound, error, entry_error = (
            rounded_size(size, dtype) for size in (found.bound(), flat.error, flat.entry_error)
        )
        result = FunctionEstimate(
            gradient=problem.per_entry(flat.gradient, found.layout),
            status=problem.per_output(flat.status, merge=worse_part),
            condition=problem.per_output(flat.condition.astype(dtype), merge=lambda x: x.max(-1)),
            bound=problem.per_output(bound, merge=both_parts),
            value=problem.value,
            step=found.step(),
            evaluations=problem.xp.asarray(found.slopes.evaluations + problem.retries, np.int32),
            error=problem.per_output(error, merge=both_parts),
            entry_error=problem.per_entry(
                entry_error, found.layout.with_dtype(dtype), merge=both_parts
            ),
            entry_status=problem.per_entry(
                flat.entry_status, found.layout.for_statuses(), merge=worse_part
            ),
            guess=found.guess and found.guess.stored(widest(own, *problem.outputs.dtypes)),
        )
    return exported(result)
