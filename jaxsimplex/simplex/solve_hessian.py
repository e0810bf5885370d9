"""A Hessian stencil and its function values in, a `HessianEstimate` out."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
from jax import Array

from ..core.arguments import sample_values
from . import hessians
from .hessian_stencils import HessianStencil
from .solve import checked_request, over_batch

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int

    from ..core.precision import FormatLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HessianEstimate:
    """The simplex Hessians of a batch of sets.

    Attributes:
        hessian: pinv(S)·D·pinv(T)ᵀ; exactly symmetric if T is S or -S. An entry that a non-finite
            value enters is NaN.
        status: a `Status` code for each set.
        condition: the product of the condition numbers of S and T.
        bound: a guarantee on the error's Frobenius norm between the spans of S and T, given the
            caller's constants; inf when one that it needs is missing or nothing can be promised.

    Examples:
        >>> print(jsx.solve_hessian(jsx.gcsh([0.0], [[1.0]]), [0.0, 3.0, 3.0]).hessian)
        [[6.]]
    """

    hessian: Float[Array, "*batch n n"]
    status: Int[Array, "*batch"]
    condition: Float[Array, "*batch"]
    bound: Float[Array, "*batch"]


def solve_hessian(
    stencil: HessianStencil,
    values: Float[ArrayLike, "*#batch points"],
    *,
    lipschitz: Float[ArrayLike, "*#batch"] | None = None,
    gradient_norm: Float[ArrayLike, "*#batch"] | None = None,
    noise: Float[ArrayLike, "*#batch"] | None = None,
    abs_noise: Float[ArrayLike, "*#batch"] = 0.0,
    solver: str = "svd",
    dtype: FormatLike | None = None,
    implementation: str | None = None,
) -> HessianEstimate:
    """The simplex Hessian of each set, from the function's values at `stencil.points`.

        hessian = pinv(S)·D·pinv(T)ᵀ,   Dᵢⱼ = f(x + sᵢ + tⱼ) - f(x + sᵢ) - f(x + tⱼ) + f(x)

    This is after Hare, Jarry-Bolduc and Planiden; docs/derivation.md proves `bound`.

    Args:
        stencil: from `gsh` or `gcsh`.
        values: shape (..., q + 1): one for each point, in the order of `stencil.points`.
        lipschitz: the 2-norm Lipschitz constant of the Hessian (GSH) or of the third derivative
            (GCSH) on a ball that holds the points. Without it `bound` is inf.
        gradient_norm: at least the gradient's 2-norm on that ball. It is needed where rounding
            moved a point, as when a step crosses a power of two or x was narrowed.
        noise: as in `solve`.
        abs_noise: as in `solve`.
        solver: as in `solve`.
        dtype: as in `solve`.
        implementation: as in `solve`.

    Returns:
        A `HessianEstimate`. A numerical failure raises nothing: it is a `Status` on its own set.

    Raises:
        ValueError: if the values do not have one entry for each point, a constant is negative, or
            an option is unknown.
        TypeError: if the values are not floats.
        RuntimeError: if `implementation` is "native" and the kernel is not installed.

    Examples:
        >>> s = jsx.gcsh(np.float32([1, 2]), np.float32([[0.5, 0], [0, 0.5]]))
        >>> found = jsx.solve_hessian(s, s.points[:, 0] ** 3 * s.points[:, 1], lipschitz=24.0)
        >>> print(found.hessian[0].tolist(), bool(found.bound < 20))
        [12.0, 3.25] True
    """
    if not isinstance(stencil, HessianStencil):
        raise TypeError(f"the stencil must come from gsh or gcsh, got {type(stencil).__name__}")
    values = sample_values(values, stencil.point_count, stencil.batch_shape)
    given = {"lipschitz": lipschitz, "gradient_norm": gradient_norm}
    given |= {"noise": noise, "abs_noise": abs_noise}
    request = checked_request(stencil, values, given, solver, dtype, implementation)
    return HessianEstimate(*over_batch(hessians.results, hessians.HessianBatch, stencil, *request))
