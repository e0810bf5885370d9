"""One estimate from start to end, on flat vectors: the centre, the lines, the steps, the result."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import as_array, is_narrowed, is_traced
from ..core.backend import frozen, is_staging, length, numpy_rules
from ..core.precision import parse_format
from ..core.status import Status, first_status
from ..functions.blackbox import BlackBox
from ..functions.evaluation import Evaluator, Target, default_chunk
from ..functions.variables import Layout, box, to_working
from ..steps import adaptive, directions, fixed
from ..steps.lines import Lines, Slopes
from ..steps.noise import Noise
from . import bound as guarantee
from . import gradients as assemble
from .options import Options

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree


class Survey(NamedTuple):
    inputs: Layout
    outputs: Layout
    # The formats in which the gradient's entries are returned.
    delivered: Layout
    value: PyTree
    aux: Any
    gradients: assemble.Gradients
    bound: Float[Array, " m"]
    # A pytree like x for coordinate directions, and otherwise one for each direction.
    step: PyTree
    evaluations: Int[Array, ""]


def _family_and_steps(
    xp: Any, inputs: Layout, options: Options
) -> tuple[directions.Coordinate, Any]:
    family = directions.choose(xp, options.directions, options.num_directions, options.key, inputs)
    if isinstance(options.step, str):
        return family, None
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(options.step)]
    per_direction = family.p != family.n and shapes == [(family.p,)]
    if not directions.is_coordinate(family) and (shapes == [()] or per_direction):
        (step,) = jax.tree.leaves(options.step)
        return family, xp.broadcast_to(to_working(xp, step), (family.p,))
    steps = inputs.spread(xp, options.step, "step", np.nan)
    if directions.is_coordinate(family):
        return family, steps
    return directions.stored(xp, family, steps), xp.ones(family.p, steps.dtype)


def _check_budget(p: int, options: Options) -> None:
    least = 1 + p * (2 if options.centred else 1)
    if options.max_evaluations is not None and options.max_evaluations < least:
        raise ValueError(
            f"max_evaluations must be at least {least} for a {options.method} along {p} "
            f"directions, got {options.max_evaluations}; raise it, or use fewer directions"
        )


def _slopes(lines: Lines, steps: Any, options: Options) -> tuple[Slopes, bool]:
    """The slopes, and whether they come from one stencil."""
    xp, budget = lines.xp, options.max_evaluations
    eps = lines.evaluate.outputs.per_entry(lambda fmt: fmt.eps)
    relative, absolute, lipschitz = (
        None if given is None else frozen(to_working(xp, given))
        for given in (options.noise, options.abs_noise, options.lipschitz)
    )
    noise = Noise.stated(lines.value, eps, *(0 if v is None else v for v in (relative, absolute)))
    searching = isinstance(options.step, str) and options.step == "adaptive"
    if searching and (budget is None or budget >= adaptive.least_budget(lines.family.p)):
        search = functools.partial(
            adaptive.slopes, lines, noise, eps.min(), options.centred, budget
        )
        # Under a bare `vmap`, one program compiles faster than its operations do one by one.
        return (search() if xp is np or is_staging() else jax.jit(search)()), False
    return fixed.slopes(lines, noise, eps.min(), options.centred, steps, lipschitz), True


def _shift(x: PyTree, inputs: Layout) -> float:
    """How far JAX moves float64 data by narrowing it."""
    arrays = (as_array(leaf, "x") for leaf in jax.tree.leaves(x))
    pairs = zip(arrays, inputs.dtypes, strict=True)
    lost = [(a - a.astype(dtype)).ravel() for a, dtype in pairs if is_narrowed(a)]
    return float(length(np.concatenate(lost))) if lost else 0.0


def _delivered(
    lines: Lines, found: assemble.Gradients, options: Options
) -> tuple[Layout, assemble.Gradients]:
    """The gradient in the format that it is returned in, with the change added to its error."""
    xp, layout, exact = lines.xp, lines.layout, found.gradient
    if options.dtype is not None:
        fmt = parse_format(options.dtype)
        layout = layout.with_dtype(fmt.storage)
        if fmt.emulated:
            found = assemble.in_format(lines, found, options.solver, fmt)
    gradient = layout.round(found.gradient)
    error = found.error + length(frozen(gradient - exact), 1)
    overflow = xp.any(xp.isinf(gradient), axis=1) & (found.status == Status.OK.value)
    status = xp.where(overflow, np.int32(Status.OVERFLOW), found.status)
    error = xp.where(xp.isnan(error), np.inf, error)
    return layout, found._replace(gradient=gradient, error=error, status=status)


def survey(target: Target, x: PyTree, options: Options, name: str = "x") -> Survey:
    """Runs in NumPy unless JAX is tracing something that the estimate depends on."""
    errstate = np.geterr()
    eager = not (is_staging() or options.traced or is_traced(target.call(x)))
    if eager:
        try:
            return _survey(np, target, x, options, name, errstate)
        except _ClosesOverTracers:
            pass
    return _survey(jnp, target, x, options, name, errstate)


class _ClosesOverTracers(Exception):
    """The function's value is traced although its arguments are not."""


def _survey(
    xp: Any, target: Target, x: PyTree, options: Options, name: str, errstate: Any
) -> Survey:
    on_host = xp is np and isinstance(target.fun, BlackBox)
    inputs = Layout.of(x, name, keep_float64=on_host)
    with numpy_rules():
        family, steps = _family_and_steps(xp, inputs, options)
        _check_budget(family.p, options)
        start = inputs.round(inputs.ravel(xp, x))
        lower, upper = box(xp, inputs, start, options.lower, options.upper)
        centre = xp.where(start < lower, lower, xp.where(start > upper, upper, start))
        finite = xp.all(xp.isfinite(start))
        inside = xp.all((lower <= start) & (start <= upper))
        point = inputs.unravel(xp.where(xp.isnan(centre), start, centre))

    value, aux, expected = target.at_centre(xp, point, options)
    if xp is np and is_traced(value):
        raise _ClosesOverTracers
    outputs = target.layout(value, keep_float64=on_host)
    chunk = options.chunk_size or default_chunk(inputs.size, isinstance(target.fun, BlackBox))
    evaluate = Evaluator(target, inputs, outputs, chunk, expected, errstate)

    with numpy_rules():
        usable = finite & inside
        lines = Lines(start, outputs.ravel(xp, value), lower, upper, usable, family, evaluate)
        slopes, one_stencil = _slopes(lines, steps, options)
        found = assemble.gradients(lines, slopes, one_stencil, options.solver)
        shift = 0.0 if on_host else _shift(x, inputs)
        if shift:
            bend = xp.where(xp.isfinite(slopes.curvature), slopes.curvature, 0)
            found = found._replace(error=found.error + 2 * shift * length(frozen(bend)))
        delivered, found = _delivered(lines, found, options)
        refusal = first_status((~finite, Status.NONFINITE_POINT), (~inside, Status.NO_ROOM))
        nothing = ~usable | xp.all(xp.isnan(slopes.slope), axis=0)
        found = found._replace(
            gradient=xp.where(nothing[:, None], np.nan, found.gradient),
            error=xp.where(nothing, np.inf, found.error),
            status=xp.where(usable, found.status, refusal).astype(np.int32),
        )
        bound = guarantee.bound(lines, slopes, found.gradient, shift, options)
        step = slopes.step
        if directions.is_coordinate(family):
            step = inputs.widened().unravel(step)
        evaluations = xp.asarray(slopes.evaluations, np.int32)
        return Survey(inputs, outputs, delivered, value, aux, found, bound, step, evaluations)
