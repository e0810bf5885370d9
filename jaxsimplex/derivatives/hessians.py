"""Whole Hessians on flat vectors, dense or at the places of a pattern."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import namespace, numpy_rules, stop_gradient
from ..core.norms import norm
from ..core.precision import widest
from ..core.status import Status
from ..functions.evaluation import Target
from ..functions.variables import Layout
from ..functions.wrappers import wrap_block
from ..steps.directions import MOST_STORED, MOST_STREAMED
from .curvatures import SecondDerivatives, find_entries, least_calls
from .gradients import worst_status
from .jacobians import with_tolerance
from .options import Options
from .patterns import Pattern
from .problem import Problem, solve_problem, typed
from .sparse import allowed_gap

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.typing import AnyArray, Namespace

_FOR_GRADIENTS = ("directions", "num_directions", "key", "lipschitz", "hessian_norm", "guess")


class Hessians(NamedTuple):
    """An entry that could not be determined is NaN."""

    problem: Problem
    hessian: Float[AnyArray, "m ..."]
    entry_error: Float[AnyArray, "m ..."]
    entry_status: Int[AnyArray, "m ..."]
    gradient: Float[AnyArray, "m n"]
    error: Float[AnyArray, " m"]
    status: Int[AnyArray, " m"]
    evaluations: Int[AnyArray, ""]
    # The formats in which the entries are returned.
    layout: Layout

    def per_pair(
        self, flat: Float[AnyArray, "m ..."], layout: Layout, pattern: Pattern | None, **how: PyTree
    ) -> PyTree:
        """A pytree like the value, of pytrees like x, of pytrees like x; or the pattern's kind."""
        xp = namespace(flat)
        if pattern is not None:
            return pattern.filled(
                flat[0].astype(widest(*layout.dtypes) if flat.dtype.kind != "i" else flat.dtype)
            )

        def blocks(part: AnyArray) -> PyTree:
            rows, outer = [], part.ndim - 2
            leaves = zip(typed(layout, part), layout.shapes, layout.wrappers, strict=True)
            for leaf, shape, first in leaves:
                pairs = zip(
                    layout.split(xp.moveaxis(leaf, outer, -1)), layout.wrappers, strict=True
                )
                row = (
                    wrap_block(block, outer, len(shape), first, second) for block, second in pairs
                )
                rows.append(layout.restore(row))
            return layout.restore(rows)

        with numpy_rules():
            return self.problem.per_output(flat, blocks, **how)


def check_hessian_options(given: dict[str, PyTree]) -> Options:
    for name in _FOR_GRADIENTS:
        value = given.get(name)
        if value is not None and not (isinstance(value, str) and value == "coordinate"):
            raise TypeError(
                f"a Hessian is estimated along the axes and has no bound, so it takes no {name}; "
                "for other directions or a bound, use gcsh and solve_hessian"
            )
    return Options.of(given)


def _summary(
    problem: Problem,
    found: SecondDerivatives,
    entries: list[AnyArray],
    status: AnyArray,
) -> Hessians:
    """`entries` has the Hessian, its errors and its statuses. `status` has all that count."""
    hessian, errors, codes = entries
    error, whole = (norm(stop_gradient(x).reshape(len(x), -1), 1) for x in (errors, hessian))
    status = with_tolerance(problem, worst_status(status), error, whole).astype(np.int32)
    gradient, calls = found.gradient, found.evaluations + problem.retries
    return Hessians(
        problem,
        hessian,
        errors,
        codes.astype(np.int32),
        gradient,
        error,
        status,
        calls,
        found.layout,
    )


def _dense(steps: Float[AnyArray, " n"] | None, problem: Problem) -> Hessians:
    n = problem.inputs.size
    if problem.outputs.size * n * n > MOST_STORED:
        raise ValueError(_too_large(n, problem.outputs.size))
    pairs = np.array(np.triu_indices(n, 1))
    found, places = find_entries(problem, steps, pairs), np.diag(np.arange(n))
    places[tuple(pairs)] = np.arange(n, len(found.values))
    places = np.maximum(places, places.T)
    return _summary(problem, found, [x.T[:, places] for x in found[:3]], found.status)


class _Places(NamedTuple):
    """A pattern's distinct pairs i < j, and which second derivative goes to each of its places."""

    pairs: Int[np.ndarray, "2 pairs"]
    sources: Int[np.ndarray, " places"]

    @classmethod
    def of(cls, pattern: Pattern, n: int) -> _Places:
        low, high = np.sort(np.divmod(pattern.places, n), axis=0)
        distinct = np.unique((low * n + high)[low < high])
        sources = np.where(low < high, n + np.searchsorted(distinct, low * n + high), low)
        return cls(np.array(np.divmod(distinct, n)), sources)


def _leaves_out_an_entry(
    problem: Problem, found: SecondDerivatives, places: _Places
) -> Bool[AnyArray, " m"]:
    """Whether the second derivative along the check is not what the pattern's entries add up to."""
    assert found.check is not None
    (along, error, line), n = found.check, problem.inputs.size
    listed = np.isin(np.arange(n), places.sources)
    first, second = line[places.pairs]
    weights = problem.xp.concatenate([line * line * listed, 2 * first * second])[:, None]
    terms = weights * stop_gradient(found.values)
    error = error + (abs(weights) * found.errors).sum(0)
    return abs(terms.sum(0) - stop_gradient(along)) > allowed_gap(problem, error, abs(terms).sum(0))


def _sparse(places: _Places, steps: Float[AnyArray, " n"] | None, problem: Problem) -> Hessians:
    xp = problem.xp
    if problem.outputs.shapes != ((),):
        raise ValueError(
            "a Hessian's sparsity needs a function with one real output, got shapes "
            f"{list(problem.outputs.shapes)}; take the outputs one at a time"
        )
    found = find_entries(problem, steps, places.pairs, checked=True)
    wrong = _leaves_out_an_entry(problem, found, places)
    if xp is np and wrong.any():
        raise ValueError(
            "sparsity leaves out an entry of the Hessian: the second derivative along a line "
            "through all the variables is not what the pattern's entries add up to"
        )
    hessian, errors, status = (
        xp.where(wrong, blank, x[places.sources])
        for x, blank in zip(found[:3], (np.nan, np.inf, Status.UNRESOLVED.value), strict=True)
    )
    # A pattern may have no places, and then nothing else would show a failure.
    whole = xp.concatenate(
        [status, xp.where(wrong, Status.UNRESOLVED.value, problem.refusal)[None]]
    )
    return _summary(problem, found, [hessian.T, errors.T, status.T], whole)


def _too_large(n: int, outputs: int = 1) -> str:
    return (
        f"a Hessian in {n:,} variables has {outputs * n * n:,} entries, which is too many to "
        "evaluate and hold; pass sparsity, hold some variables still, or use gcsh with a few "
        "directions"
    )


def estimate_hessians(
    target: Target, x: PyTree, options: Options, name: str = "x", pattern: Pattern | None = None
) -> Hessians:
    """With a pattern, `hessian` and `entry_error` have one column for each of its places."""

    def plan(xp: Namespace, inputs: Layout) -> Callable[[Problem], Hessians]:
        n, budget, compute = inputs.size, options.max_evaluations, _dense
        lines = n * (n - 1) // 2
        if pattern is not None:
            pattern.check_square(inputs.shapes)
            places = _Places.of(pattern, n)
            lines, compute = places.pairs.shape[1] + 1, functools.partial(_sparse, places)
        if (n + lines) * n > MOST_STREAMED:
            raise ValueError(_too_large(n) if pattern is None else _too_many(n, lines))
        if budget is not None and budget < least_calls(n, lines):
            raise ValueError(
                f"max_evaluations must be at least {least_calls(n, lines)} for a Hessian in {n} "
                f"variables, got {budget}"
            )
        given = not isinstance(options.step, str)
        steps = inputs.spread(xp, options.step, "step", np.nan) if given else None
        return functools.partial(compute, steps)

    return solve_problem(target, x, options, name, plan)


def _too_many(n: int, lines: int) -> str:
    return (
        f"sparsity has {n + lines - 1:,} distinct entries in {n:,} variables, and their product is "
        f"limited to {MOST_STREAMED:,}; if there is a gradient, take its sparse jacobian instead"
    )
