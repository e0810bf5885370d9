"""`estimate_hessian`: the Hessian of a function at a point, with its errors, status and cost."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.backend import exported, numpy_rules
from ..functions.evaluation import Target
from .estimate import both_parts, rounded_size, size_dtype, worse_part
from .hessians import check_hessian_options, estimate_hessians
from .patterns import Pattern

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import AnyArray, Function


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FunctionHessian:
    """What `estimate_hessian` returns. For an array-valued function the output's axes come first.

    Attributes:
        hessian: exactly symmetric, and nested as `jax.hessian` nests it. An entry that could not be
            determined is NaN.
        gradient: from the same points; `estimate` would choose its steps for the gradient alone.
        value: the function's value at x.
        error: an estimate of the Hessian's error in the Frobenius norm.
        entry_error: an estimate of each entry's error, shaped like `hessian`.
        status: the worst of the entries' `Status` codes.
        evaluations: the number of points at which the function was evaluated.
        entry_status: each entry's `Status` code, shaped like `hessian`.

    Examples:
        >>> found = jsx.estimate_hessian(jsx.blackbox(lambda t: t**3), 2.0)
        >>> print(f"{found.hessian:.3f} {found.gradient:.3f} {found.value}")
        12.000 12.000 8.0
    """

    hessian: PyTree
    gradient: PyTree
    value: PyTree
    error: Float[AnyArray, "*outputs"]
    entry_error: PyTree
    status: Int[AnyArray, "*outputs"]
    evaluations: Int[AnyArray, ""]
    entry_status: PyTree = None


def estimate_hessian(
    fun: Function, x: PyTree, *, sparsity: PyTree = None, **options: PyTree
) -> FunctionHessian:
    """Estimate the Hessian of `fun` at `x` from its values alone.

        Hᵢᵢ ≈ (f(x + a·eᵢ) - 2·f(x) + f(x - a·eᵢ)) / a²

    and likewise along a·eᵢ + b·eⱼ for Hᵢⱼ: the centred simplex Hessian of Hare, Jarry-Bolduc and
    Planiden, extrapolated over steps that suit each variable.

    Args:
        fun: a function of x that JAX can trace, or a `blackbox`.
        x: a pytree of floats. For an array of shape (n,) the Hessian has shape (n, n).
        sparsity: an (n, n) pattern of the entries that can be non-zero, of any kind that `jacobian`
            takes. Only those are estimated, and `hessian` and `entry_error` are of the pattern's
            kind. One triangle of the pattern is enough to get that triangle. A pattern that leaves
            out an entry raises `ValueError`, or under a trace gives NaN.
        **options: `estimate`'s, but for those about directions and bounds. With `step` given or
            "quick" it takes n² + n + 1 calls.

    Returns:
        A `FunctionHessian`. An entry that could not be determined is NaN, and `status` says why.

    Raises:
        ValueError: if an option is invalid, the pattern leaves out an entry, or there are more than
            about 2,000 variables and no pattern.
        TypeError: if x is not made of floats, or if JAX cannot trace `fun`. Wrap such a function in
            `blackbox`.

    Examples:
        >>> box = jsx.blackbox(lambda x: np.exp(x[0]) * x[1] ** 2)
        >>> found = jsx.estimate_hessian(box, np.array([0.0, 3.0]))
        >>> print(found.hessian.round(8).tolist(), found.error < 1e-8)
        [[9.0, 6.0], [6.0, 2.0]] True
    """
    target = Target(fun, lambda point: ((point,), {}))
    pattern = None if sparsity is None else Pattern.of(sparsity)
    found = estimate_hessians(target, x, check_hessian_options(options), pattern=pattern)
    problem, dtype = found.problem, size_dtype(found.layout)
    with numpy_rules():
        error, entry_error = (
            rounded_size(size, dtype) for size in (found.error, found.entry_error)
        )
        result = FunctionHessian(
            hessian=found.per_pair(found.hessian, found.layout, pattern),
            gradient=problem.per_entry(found.gradient, found.layout),
            value=problem.value,
            error=problem.per_output(error, merge=both_parts),
            entry_error=found.per_pair(
                entry_error, found.layout.with_dtype(dtype), pattern, merge=both_parts
            ),
            status=problem.per_output(found.status, merge=worse_part),
            evaluations=problem.xp.asarray(found.evaluations, np.int32),
            entry_status=found.per_pair(
                found.entry_status, found.layout.for_statuses(), pattern, merge=worse_part
            ),
        )
    return exported(result)
