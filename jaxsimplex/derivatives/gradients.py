"""From the slopes along each direction to the gradient, its estimated error and its status."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from ..core.backend import contract, frozen, length, namespace, working_precision
from ..core.status import Status, first_status
from ..simplex.solve import solve
from ..simplex.stencils import gsg
from ..steps.directions import check_fit, is_coordinate
from ..steps.fixed import pair_weights
from ..steps.lines import Lines, Slopes

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_WORST_FIRST = (
    Status.NONFINITE_POINT,
    Status.NONFINITE_VALUE,
    Status.NO_ROOM,
    Status.STEP_LOST,
    Status.NOT_SMOOTH,
    Status.UNRESOLVED,
    Status.RANK_DEFICIENT,
    Status.OVERFLOW,
    Status.NOT_CONVERGED,
)
_SIGN_PATTERNS = 4


class Gradients(NamedTuple):
    gradient: Float[Array, "m n"]
    error: Float[Array, " m"]
    status: Int[Array, " m"]
    condition: Float[Array, " m"]
    # The entries that can be handed on without their status.
    determined: Bool[Array, "m n"]


def worst_status(statuses: Int[Array, "k m"]) -> Int[Array, " m"]:
    xp = namespace(statuses)
    return first_status(*((xp.any(statuses == code.value, axis=0), code) for code in _WORST_FIRST))


def _real_rows(lines: Lines, found: Slopes, index: Int[Array, " k"]) -> Float[Array, "k n"]:
    """The directions that one stencil's slopes belong to, once its points were rounded."""
    asked, offsets = found.pairs.asked[0][:, index], found.pairs.offsets[0][:, index]
    weights = lines.xp.where(offsets != 0, pair_weights(offsets), 0)
    moves = lines.targets(asked[..., None] * lines.family.rows(index)) - lines.x
    return frozen(lines.xp.sum(weights[..., None] * moves, axis=0))


def _on_axes(found: Slopes) -> Gradients:
    xp, status = namespace(found.slope), worst_status(found.status)
    determined = xp.equal(found.status.T, Status.OK.value)
    condition = xp.where(xp.all(xp.isfinite(found.slope), axis=0), 1.0, np.inf)
    return Gradients(found.slope.T, length(found.error), status, condition, determined)


def _by_frame(lines: Lines, found: Slopes, frame: float, one_stencil: bool) -> Gradients:
    xp, family = lines.xp, lines.family
    kept = xp.isfinite(found.slope)
    slope = xp.where(kept, found.slope, 0)
    gradient = frame * family.combine(slope.T)
    change = xp.zeros_like(gradient)
    for _ in range(2 if one_stencil else 0):
        fitted = lines.over_rows(
            lambda index, g=gradient: contract("kn,mn->km", _real_rows(lines, found, index), g)
        )
        change = frame * family.combine(xp.where(kept, slope - fitted, 0).T)
        gradient = gradient + change
    error = frame**0.5 * length(found.error) + length(frozen(change), 1)
    if family.p > family.n:  # a simplex's slopes sum to zero, so it can spare one
        spare = xp.sum(~kept, axis=0) == 1
        filled = xp.where(kept, slope, -xp.sum(slope, axis=0))
        gradient = xp.where(spare[:, None], frame * family.combine(filled.T), gradient)
        error = xp.where(spare, 2 * xp.sum(xp.where(kept, found.error, 0), axis=0), error)
    status = worst_status(found.status)
    condition = xp.where(xp.all(kept, axis=0), 1.0, np.inf)
    determined = xp.broadcast_to((status == Status.OK.value)[:, None], gradient.shape)
    return Gradients(gradient, error, status, condition, determined)


def solve_rows(
    rows: Float[Array, "p n"], sides: Float[Array, "*batch p"], solver: str, dtype: Any = None
) -> tuple[Float[Array, "*batch n"], Int[Array, "*batch"], Float[Array, "*batch"]]:
    """pinv(rows)·sides by one factorisation, with `solve`'s status and condition number."""
    xp = namespace(rows, sides)
    values = xp.concatenate([xp.zeros_like(sides[..., :1]), sides], axis=-1)
    with working_precision(xp):
        stencil = gsg(xp.zeros(rows.shape[1], rows.dtype), rows)
        found = solve(stencil, values, solver=solver, dtype=dtype)
    gradient, condition = (
        xp.asarray(x).astype(rows.dtype) for x in (found.gradient, found.condition)
    )
    return gradient, xp.asarray(found.status), condition


def _by_factorising(lines: Lines, found: Slopes, one_stencil: bool, solver: str) -> Gradients:
    xp, (p, m), n = lines.xp, found.slope.shape, lines.family.n
    rows = lines.family.rows(xp.arange(p))
    # `solve` names a zero or non-finite direction better than its line can.
    void = xp.all(rows == 0, axis=1) | ~xp.all(xp.isfinite(rows), axis=1)
    if one_stencil:
        sampled = found.pairs.offsets[0, 0, :, None] != 0
        rows = xp.where(sampled, _real_rows(lines, found, xp.arange(p)), rows)
    slope, error = (xp.where(void[:, None], 0, x).T for x in (found.slope, found.error))
    statuses = xp.where(void[:, None], Status.OK.value, found.status)

    # More right sides: the errors under a few patterns of signs, to see how they are amplified,
    # and a known gradient, whose entries come back only where the rows determine them.
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (_SIGN_PATTERNS, 1, p))
    reach = xp.max(xp.where(xp.isfinite(rows), xp.abs(rows), 0), axis=0)
    known = frozen(rng.uniform(1, 2, n) / xp.where(reach > 0, reach, 1))
    echo = xp.broadcast_to(contract("pn,n->p", frozen(rows), known), (1, m, p))
    sides = xp.concatenate([slope[None], echo, error[None], signs * error])
    solved, status, condition = solve_rows(
        rows, xp.where(xp.isfinite(slope), sides, np.nan), solver
    )

    gradient, eps = solved[0], float(np.finfo(rows.dtype).eps)
    returned = xp.abs(solved[1] - known) < eps**0.25 * known
    error = (
        2 * xp.max(length(frozen(solved[2:]), 2), axis=0) + length(frozen(gradient), 1) * 2 * eps
    )
    doubtful = (statuses == Status.NOT_SMOOTH.value) | (statuses == Status.UNRESOLVED.value)
    # `solve` blames a value for every dropped direction, whatever its line knows.
    own = xp.where(status[0] == Status.NONFINITE_VALUE.value, Status.OK.value, status[0])
    status = worst_status(xp.concatenate([statuses, own[None]]))
    # Fewer directions than variables is a request for the projection.
    complete = (status == Status.OK.value)[:, None] & (reach > 0)
    determined = complete | (returned & ~xp.any(doubtful, axis=0)[:, None])
    error = xp.where((status == Status.OK.value) | xp.all(returned, axis=1), error, np.inf)
    return Gradients(gradient, error, status, condition[0], determined)


def gradients(lines: Lines, found: Slopes, one_stencil: bool, solver: str) -> Gradients:
    """With `one_stencil`, the directions are taken as rounding left them."""
    if is_coordinate(lines.family):
        return _on_axes(found)
    if (frame := lines.family.frame) is not None:
        return _by_frame(lines, found, frame, one_stencil)
    return _by_factorising(lines, found, one_stencil, solver)


def in_format(lines: Lines, found: Gradients, solver: str, dtype: Any) -> Gradients:
    """The gradient as a solve in low-precision arithmetic gives it. Its error is left as it was."""
    xp, family = lines.xp, lines.family
    check_fit(family.p, family.n, "low-precision", stored=True)
    rows, finite = family.rows(xp.arange(family.p)), xp.isfinite(found.gradient)
    sides = contract("mn,pn->mp", xp.where(finite, found.gradient, 0), rows)
    gradient, status, _ = solve_rows(rows, sides, solver, dtype)
    return found._replace(
        gradient=xp.where(finite, gradient, found.gradient),
        status=xp.where(found.status == Status.OK.value, status, found.status),
        determined=found.determined & (status == Status.OK.value)[:, None],
    )
