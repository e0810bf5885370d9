"""From the slopes along each direction to the gradient, its estimated error and its status."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import contract, namespace, possibly, stop_gradient, working_precision
from ..core.norms import divide, norm
from ..core.precision import Format
from ..core.status import Status, first_status
from ..simplex.solve import solve
from ..simplex.stencils import gsg
from ..steps.directions import check_fit
from ..steps.fixed import pair_weights
from ..steps.lines import Lines, Slopes
from .options import Options

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ..core.typing import AnyArray

WORST_FIRST = (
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
_RANKED = list(enumerate(reversed(WORST_FIRST), 1))
# Random signs under which the lines' errors are solved for, to see how they are amplified.
_SIGN_PATTERNS = 4
# How many times its guessed size the gradient outside the directions' span is allowed to be.
_UNSEEN_MARGIN = 4

# The angle from which a tilt is worth a call. The usual steps in float64 stay below it.
_TILT_TO_MEASURE = 1e-9


class Gradients(NamedTuple):
    gradient: Float[AnyArray, "m n"]
    error: Float[AnyArray, " m"]
    entry_error: Float[AnyArray, "m n"]
    status: Int[AnyArray, " m"]
    condition: Float[AnyArray, " m"]
    entry_status: Int[AnyArray, "m n"]


def worst_status(statuses: Int[AnyArray, "k *shape"]) -> Int[AnyArray, "*shape"]:
    if isinstance(statuses, np.ndarray) and not statuses.any():
        return statuses[0]
    # A rank stands in the high bits, above its code.
    cases = ((statuses == code.value, rank << 8 | code) for rank, code in _RANKED)
    return first_status(*cases).max(0) & 0xFF


def _pair(found: Slopes) -> tuple[Float[AnyArray, "p k"], Float[AnyArray, "p k"]]:
    """One stencil's points on each line, as they were asked for and as they were rounded."""
    assert found.pair is not None
    return found.pair.asked.T, found.pair.offsets.T


def _real_rows(
    lines: Lines, rows: Float[AnyArray, "c n"], asked: AnyArray, offsets: AnyArray
) -> Float[AnyArray, "c n"]:
    """The directions that one stencil's slopes belong to, once its points were rounded."""
    weights = lines.xp.where(offsets.T != 0, divide(pair_weights(offsets.T), offsets.T), 0)
    moves = lines.targets(asked.T[..., None] * rows) - lines.x
    return stop_gradient((weights[..., None] * moves).sum(0))


def _on_axes(found: Slopes) -> Gradients:
    xp, status = namespace(found.slope), worst_status(found.status)
    condition = xp.where(xp.isfinite(found.slope).all(0), 1.0, np.inf)
    return Gradients(
        found.slope.T, norm(found.error), found.error.T, status, condition, found.status.T
    )


def _by_frame(lines: Lines, found: Slopes, frame: float, one_stencil: bool) -> Gradients:
    xp, directions = lines.xp, lines.directions
    kept = xp.isfinite(found.slope)
    slope = xp.where(kept, found.slope, 0)
    gradient = frame * directions.combine(slope.T)
    change = xp.zeros_like(gradient)
    for _ in range(2 if one_stencil else 0):
        fitted = lines.over_rows(
            lambda *part, g=gradient: contract("kn,mn->km", _real_rows(lines, *part), g),
            *_pair(found),
        )
        change = frame * directions.combine(xp.where(kept, slope - fitted, 0).T)
        gradient = gradient + change
    error = frame**0.5 * norm(found.error) + norm(stop_gradient(change), 1)
    if directions.p > directions.n:  # a simplex's slopes sum to zero, so one may be missing
        spare = xp.sum(~kept, axis=0) == 1
        filled = xp.where(kept, slope, -xp.sum(slope, axis=0))
        gradient = xp.where(spare[:, None], frame * directions.combine(filled.T), gradient)
        error = xp.where(spare, 2 * xp.sum(xp.where(kept, found.error, 0), axis=0), error)
    status = worst_status(found.status)
    condition = xp.where(xp.all(kept, axis=0), 1.0, np.inf)
    entry_status = xp.broadcast_to(status[:, None], gradient.shape)
    # Each entry mixes all the lines, but one line's error could go to a single entry.
    entry_error = xp.broadcast_to(error[:, None], gradient.shape)
    return Gradients(gradient, error, entry_error, status, condition, entry_status)


def solve_rows(
    rows: Float[AnyArray, "p n"],
    sides: Float[AnyArray, "*batch p"],
    options: Options,
    dtype: Format | None = None,
) -> tuple[Float[AnyArray, "*batch n"], Int[AnyArray, "*batch"], Float[AnyArray, "*batch"]]:
    """pinv(rows)·sides by one factorisation, with `solve`'s status and condition number."""
    xp = namespace(rows, sides)
    values = xp.concatenate([xp.zeros_like(sides[..., :1]), sides], axis=-1)
    with working_precision(xp):
        stencil = gsg(xp.zeros(rows.shape[1], rows.dtype), rows)
        found = solve(
            stencil,
            values,
            solver=options.solver,
            dtype=dtype,
            implementation=options.implementation,
        )
    gradient, condition = (
        xp.asarray(x).astype(rows.dtype) for x in (found.gradient, found.condition)
    )
    return gradient, xp.asarray(found.status), condition


def _by_factorising(lines: Lines, found: Slopes, one_stencil: bool, options: Options) -> Gradients:
    xp, (p, m), n = lines.xp, found.slope.shape, lines.directions.n
    rows = lines.directions.rows(xp.arange(p))
    # For a zero or non-finite direction, `solve` gives a more exact status than the search.
    void = xp.all(rows == 0, axis=1) | ~xp.all(xp.isfinite(rows), axis=1)
    if one_stencil:
        sampled = _pair(found)[1][:, :1] != 0
        rows = xp.where(sampled, _real_rows(lines, rows, *_pair(found)), rows)
    slope, error = (xp.where(void[:, None], 0, x).T for x in (found.slope, found.error))
    statuses = xp.where(void[:, None], Status.OK.value, found.status)

    # More right sides: the errors under a few patterns of signs, to see how they are amplified,
    # and a known gradient, whose entries come back only where the rows determine them.
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (_SIGN_PATTERNS, 1, p))
    reach = xp.max(xp.where(xp.isfinite(rows), xp.abs(rows), 0), axis=0)
    known = stop_gradient(rng.uniform(1, 2, n) / xp.where(reach > 0, reach, 1))
    echo = xp.broadcast_to(contract("pn,n->p", stop_gradient(rows), known), (1, m, p))
    sides = xp.concatenate([slope[None], echo, error[None], signs * error])
    solved, status, condition = solve_rows(
        rows, xp.where(xp.isfinite(slope), sides, np.nan), options
    )

    gradient, eps = solved[0], float(np.finfo(rows.dtype).eps)
    returned = xp.abs(solved[1] - known) < eps**0.25 * known
    error = (
        2 * xp.max(norm(stop_gradient(solved[2:]), 2), axis=0)
        + norm(stop_gradient(gradient), 1) * 2 * eps
    )
    unreliable = (statuses == Status.NOT_SMOOTH.value) | (statuses == Status.UNRESOLVED.value)
    # `solve` reports every dropped direction as a non-finite value. The line has the real cause.
    own = xp.where(status[0] == Status.NONFINITE_VALUE.value, Status.OK.value, status[0])
    status = worst_status(xp.concatenate([statuses, own[None]]))
    # Fewer directions than variables is a request for the projection.
    complete = (status == Status.OK.value)[:, None] & (reach > 0)
    determined = complete | (returned & ~xp.any(unreliable, axis=0)[:, None])
    error = xp.where((status == Status.OK.value) | xp.all(returned, axis=1), error, np.inf)
    entry_error = (
        2 * xp.abs(stop_gradient(solved[2:])).max(0) + xp.abs(stop_gradient(gradient)) * 2 * eps
    )
    entry_error = xp.where(complete | returned, xp.maximum(entry_error, error[:, None] / n), np.inf)
    # An entry that no direction moves is outside their span, whatever became of the others.
    reason = xp.where(status == Status.OK.value, Status.RANK_DEFICIENT.value, status)
    entry_status = xp.where(determined, Status.OK.value, reason[:, None])
    return Gradients(gradient, error, entry_error, status, condition[0], entry_status)


def _tilt_error(lines: Lines, found: Slopes, gradient: AnyArray) -> Float[AnyArray, " m"]:
    """What the gradient outside the span adds to slopes whose directions rounding has tilted.

    That part was not measured, so its size is guessed from the part that was, and from f(x).
    """
    xp, (p, n) = lines.xp, (lines.directions.p, lines.directions.n)

    def tilt(rows: AnyArray, *pair: AnyArray) -> AnyArray:
        return xp.nan_to_num(divide(norm(_real_rows(lines, rows, *pair) - rows, 1), norm(rows, 1)))

    tilts = xp.where(_pair(found)[1][:, 0] != 0, lines.over_rows(tilt, *_pair(found)), 0)
    by_value = xp.abs(stop_gradient(lines.value)) / xp.maximum(
        xp.abs(stop_gradient(lines.x)).max(), 1
    )
    unseen = xp.fmax(norm(stop_gradient(gradient), 1) * (n / p) ** 0.5, by_value)
    return _UNSEEN_MARGIN * stop_gradient(norm(tilts)) * unseen


def with_slope_across(
    lines: Lines, slopes: Slopes, found: Gradients, options: Options
) -> tuple[Slopes, Gradients]:
    """With the error that comes from the gradient across the caller's own directions.

    Such directions may be chosen where the function hardly changes, so the slopes along them say
    nothing of it. Where rounding tilted a line by much, one more call measures it.
    """
    xp, (p, n), budget = lines.xp, (lines.directions.p, lines.directions.n), options.max_evaluations
    if p >= n or (budget is not None and budget < 1 + p * (2 + options.centred)):
        return slopes, found
    rows, asked = stop_gradient(lines.directions.rows(xp.arange(p))), _pair(slopes)
    across = xp.nan_to_num(_real_rows(lines, rows, *asked) - rows)
    tilt = divide(norm(across, 1), norm(rows, 1))
    wanted = lines.usable & (asked[1][:, 0] != 0) & (tilt > _TILT_TO_MEASURE)
    if not possibly(wanted):
        return slopes, found
    stretch = xp.where(wanted, divide(slopes.step, tilt), 0)
    values = lines.evaluate(lambda move: lines.targets(move), [stretch[:, None] * across], wanted)
    missed = xp.where(
        wanted[:, None], divide(stop_gradient(values - lines.value), stretch[:, None]), 0
    )
    more = (
        _UNSEEN_MARGIN
        / 2
        * amplification(lines, options)
        * norm(divide(missed, xp.maximum(norm(rows, 1).max(), 1)))
    )
    more = xp.nan_to_num(more, nan=np.inf, posinf=np.inf)
    return (
        slopes._replace(evaluations=slopes.evaluations + lines.evaluate.cost(wanted)),
        found._replace(error=found.error + more, entry_error=found.entry_error + more[:, None]),
    )


def amplification(lines: Lines, options: Options) -> Float[AnyArray, ""] | float:
    """About the most by which solving for the gradient enlarges the slopes' errors."""
    if lines.directions.frame is not None or lines.directions.scaled:
        return 1.0
    xp, p = lines.xp, lines.directions.p
    rows = stop_gradient(lines.directions.rows(xp.arange(p)))
    condition = solve_rows(rows, xp.zeros(p, rows.dtype), options)[2]
    return 2 * condition / xp.minimum(norm(rows, 1).max(), 1)


def gradients(lines: Lines, found: Slopes, one_stencil: bool, options: Options) -> Gradients:
    """With `one_stencil`, the directions are taken as rounding left them."""
    if lines.on_axes:
        return _on_axes(found)
    if (frame := lines.directions.frame) is not None:
        result = _by_frame(lines, found, frame, one_stencil)
    else:
        result = _by_factorising(lines, found, one_stencil, options)
    if not one_stencil or lines.directions.p >= lines.directions.n:
        return result
    more = _tilt_error(lines, found, result.gradient)
    return result._replace(
        error=result.error + more, entry_error=result.entry_error + more[:, None]
    )


def in_format(lines: Lines, found: Gradients, options: Options, dtype: Format) -> Gradients:
    """The gradient as a solve in low-precision arithmetic gives it. Its error is left as it was."""
    xp, directions = lines.xp, lines.directions
    check_fit(directions.p, directions.n, "low-precision", stored=True)
    rows, finite = directions.rows(xp.arange(directions.p)), xp.isfinite(found.gradient)
    sides = contract("mn,pn->mp", xp.where(finite, found.gradient, 0), rows)
    gradient, status, _ = solve_rows(rows, sides, options, dtype)
    return found._replace(
        gradient=xp.where(finite, gradient, found.gradient),
        status=xp.where(found.status == Status.OK.value, status, found.status),
        entry_status=xp.where(
            found.entry_status == Status.OK.value, status[:, None], found.entry_status
        ),
    )
