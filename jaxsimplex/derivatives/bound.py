"""`bound` for a gradient that may have been extrapolated. See docs/derivation.md.

`solve` proves a bound for the gradient of one pair on each line, and the distance from that to the
gradient returned is added.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.arguments import as_array, is_leaf, is_narrowed, upper_constant
from ..core.backend import lowest_bit, stop_gradient, working_precision
from ..core.norms import gamma, norm, rounded_up
from ..simplex.solve import solve
from ..simplex.stencils import gacsg, gsg
from ..steps.directions import MOST_STORED
from ..steps.lines import Lines, Samples, Slopes
from .options import Options
from .problem import Problem

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

# Noise that was seen counts too, at this many standard deviations, where it exceeds the stated.
_DEVIATIONS = 3


def _declared(problem: Problem, name: str) -> Float[AnyArray, ""]:
    """One of the caller's constants, rounded up; inf if it is missing."""
    given = getattr(problem.options, name)
    number = upper_constant(np.inf if given is None else given, name, problem.x.dtype)
    return stop_gradient(problem.xp.asarray(number))


def _value_errors(problem: Problem, values: AnyArray, deviations: AnyArray) -> AnyArray:
    xp, outputs, dtype = problem.xp, problem.outputs, values.dtype
    absolute = _declared(problem, "abs_noise") + 4 * np.finfo(dtype).tiny
    if problem.options.noise is None:
        relative: AnyArray = outputs.per_entry(lambda fmt: fmt.eps)
        absolute = absolute + outputs.per_entry(lambda fmt: fmt.tiny)
    else:
        relative = _declared(problem, "noise")
    stated = xp.where(relative < 1, (relative * xp.abs(values) + absolute) / (1 - relative), np.inf)
    errors = xp.maximum(stated * (1 + gamma(8, dtype)), _DEVIATIONS * deviations)
    return xp.where(xp.isfinite(values), errors, 0)


def _proved(
    problem: Problem, x: AnyArray, points: AnyArray, values: AnyArray, errors: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """`solve`'s gradient and bound for points of shape (k, ..., p, n), one side after the other."""
    xp, options, start = problem.xp, problem.options, x[..., None, :]
    lipschitz, bend = _declared(problem, "lipschitz"), _declared(problem, "hessian_norm")
    with working_precision(xp):
        ahead = points[0] - start
        stencil = gacsg(x, ahead, start - points[1]) if options.centred else gsg(x, ahead)
        found = solve(
            stencil,
            values,
            lipschitz=lipschitz,
            hessian_norm=bend + _times_shift(problem, lipschitz),
            noise=0.0,
            abs_noise=errors.max(-1),
            solver=options.solver,
            implementation=options.implementation,
        )
        same = xp.asarray(stencil.points)[..., 1:, :] == xp.concatenate(points, axis=-2)
    return xp.asarray(found.gradient), xp.where(same.all(), xp.asarray(found.bound), np.inf)


def _times_shift(problem: Problem, constant: Float[AnyArray, ""]) -> Float[AnyArray, ""] | float:
    if not problem.shift:
        return 0.0
    shift = rounded_up(np.asarray(problem.shift), constant.dtype)
    return constant * shift * (1 + gamma(4, constant.dtype)) + np.finfo(constant.dtype).tiny


def _on_their_lines(
    lines: Lines, pair: Samples, points: AnyArray, options: Options
) -> Bool[AnyArray, ""]:
    """Whether the points span exactly what the caller's directions do."""
    xp, x, eps = lines.xp, stop_gradient(lines.x), np.finfo(lines.x.dtype).eps
    rows = stop_gradient(lines.directions.rows(xp.arange(lines.directions.p)))
    asked, moves = pair.asked[..., None], points - x
    # A product is exact if its factors have few enough bits between them.
    short = (lowest_bit(asked) * lowest_bit(rows) >= 2 * eps) | (lowest_bit(rows) == 1)
    short |= lowest_bit(asked) == 1
    # Where both of these hold, the subtraction was exact as well.
    landed = (moves == asked * rows) & (points - moves == x) & (x + moves == points)
    faint = xp.abs(moves) < np.finfo(x.dtype).tiny / eps
    exact = (xp.where(rows == 0, moves == 0, short & landed & ~faint)).all((0, 2))
    given = [] if isinstance(options.directions, str) else jax.tree.leaves(options.directions)
    narrowed = xp is not np and any(is_narrowed(as_array(leaf, "directions")) for leaf in given)
    rescaled = not is_leaf(options.step) or np.shape(options.step) == (lines.directions.n,)
    return (((rows != 0).sum(1) == 1) | (exact & (not (narrowed or rescaled)))).all()


def bound(
    problem: Problem, lines: Lines, found: Slopes, gradient: Float[AnyArray, "m n"]
) -> Float[AnyArray, " m"]:
    xp, x, centre, gradient = (
        lines.xp,
        stop_gradient(lines.x),
        stop_gradient(lines.value),
        stop_gradient(gradient),
    )
    options, pair, (p, n) = problem.options, found.pair, (lines.directions.p, lines.directions.n)
    too_large = not lines.on_axes and p * n > MOST_STORED
    if options.lipschitz is None or pair is None or found.deviations is None or too_large:
        return xp.full_like(centre, np.inf)
    sides = 2 if options.centred else 1
    pair, deviations = Samples(*(stop_gradient(x[:sides]) for x in pair)), found.deviations[:sides]
    errors = _value_errors(problem, pair.values, deviations)
    at_x = _value_errors(problem, centre, xp.nan_to_num(deviations, nan=np.inf).min((0, 1)))
    if lines.on_axes:  # p sets of one variable each
        around = xp.broadcast_to(centre, (1, p, len(centre)))
        values = xp.concatenate([around, pair.values]).T
        errors = xp.maximum(errors, at_x).T
        points = stop_gradient(lines.targets(pair.asked))[..., None, None]
        own, each = _proved(problem, x[:, None], points, values, errors)
        result = norm(problem.zero_if_fixed(each + xp.abs(gradient - own[..., 0])), 1)
    else:
        rows = lines.directions.rows(xp.arange(p))
        points = stop_gradient(lines.targets(pair.asked[..., None] * rows))
        values = xp.concatenate([centre[None], *pair.values]).T
        own, result = _proved(problem, x, points, values, xp.concatenate([at_x[None], *errors]).T)
        result += norm(gradient - own, 1)
        if p < n:  # a dropped or tilted direction would change the space that the bound speaks of
            whole = xp.isfinite(values).all(1) & _on_their_lines(lines, pair, points, options)
            result = xp.where(whole, result, np.inf)
    if problem.shift:
        bend = _declared(problem, "lipschitz")
        if options.centred:
            bend = _declared(problem, "hessian_norm") + _times_shift(problem, bend)
        result += _times_shift(problem, bend)
    result = result * (1 + gamma(2 * n + 24, centre.dtype)) + 4 * n * np.finfo(centre.dtype).tiny
    return xp.where(xp.isnan(result), np.inf, result)
