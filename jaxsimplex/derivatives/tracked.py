"""One update of a tracker: as a whole `FunctionEstimate`, or as bare slopes for an optimiser."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import absolute, exported, numpy_rules, possibly
from ..core.precision import widest
from ..core.pytrees import flatten
from ..core.status import Status, first_status
from ..functions.variables import Layout
from ..steps.lines import Samples, Slopes
from ..tracking.follow import Followed
from ..tracking.memory import Derivative
from . import jacobians
from .estimate import FunctionEstimate, as_estimate, rounded_size, size_dtype
from .gradients import WORST_FIRST
from .jacobians import Jacobian
from .patterns import Pattern
from .problem import Problem
from .sparse import sums_by
from .sparse_entries import SparseEntries

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.typing import AnyArray

# The variables that a warning names.
_MOST_NAMED = 5
# A move changes the gradient by little more than its error if it is below this many steps. One that
# is also below this share of the reach comes from a method that takes differences of gradients.
_UNRESOLVED_STEPS, _MINUTE = 30, 1e-5
# Such a move is stretched to halfway, in digits, from the step to the reach; or to this many steps.
_MOST_STRETCHED = 4096
# The value there may differ by this many times what the slopes allow, or the function has changed.
_SAME_FUNCTION = 4


class Bare(NamedTuple):
    """An eager derivative's entries: a row for each output, or those at a pattern's places."""

    problem: Problem
    pattern: Pattern | None
    layout: Layout
    entries: Float[AnyArray, "*entries"]
    errors: Float[AnyArray, "*entries"]
    statuses: Int[AnyArray, "*entries"]
    # Along each axis, if the lines were the axes.
    steps: Float[AnyArray, " n"] | None

    @property
    def derivative(self) -> PyTree:
        if self.pattern is not None:
            return self.pattern.filled(self.entries)
        if self.problem.outputs.size == 1 and isinstance(self.problem.value, np.ndarray):
            return self.layout.unravel(self.entries[0])
        return self.problem.per_entry(self.entries, self.layout)

    def _columns(self) -> Int[np.ndarray, "*#entries"]:
        n = self.layout.size
        return np.arange(n) if self.pattern is None else self.pattern.indices(n)[1]

    def stretch(self, x: Float[np.ndarray, " n"]) -> float:
        """The factor by which to lengthen the move to x, so that the slopes' change shows.

        It is 0 for an ordinary move.
        """
        move, reach, steps = abs(x - self.problem.x), np.maximum(abs(x), 1), self.steps
        if (
            steps is None
            or not (move <= np.minimum(_UNRESOLVED_STEPS * steps, _MINUTE * reach)).all()
        ):
            return 0.0
        longest = np.minimum(np.sqrt(steps * reach), _MOST_STRETCHED * steps)
        return float(np.min(longest[move > 0] / move[move > 0])) if move.any() else 0.0

    def explains(self, x: Float[np.ndarray, " n"], value: PyTree) -> bool:
        """Whether these slopes and noise could have led to this value at x."""
        assert self.steps is not None
        move, steps = (each[self._columns()] for each in (abs(x - self.problem.x), self.steps))
        change = absolute(self.problem.outputs.ravel(np, value) - self.problem.centre).max()
        return bool(
            change
            <= _SAME_FUNCTION * np.sum(absolute(self.entries) * move + self.errors * (move + steps))
        )

    def allows(self, x: Float[np.ndarray, " n"]) -> bool:
        limits = self.problem.limits
        return limits is None or bool(np.all((limits[0] <= x) & (x <= limits[1])))

    def towards(self, other: Bare, share: float) -> Bare | None:
        """That share of the way to another point's slopes, if they are all finite."""
        entries = self.entries + share * (other.entries - self.entries)
        return self._replace(entries=entries) if np.isfinite(entries).all() else None

    def complaint(self) -> str | None:
        """Why an optimiser cannot use the derivative, if it cannot."""
        if not (self.statuses.any() or np.isnan(self.entries).any()):
            return None
        if (lost := np.isnan(self.entries)).any():
            cause = "the function has no finite value on either side of x"
            if not self.problem.usable:
                cause = "x is not finite, or lower is above upper"
            elif not all(np.isfinite(leaf).all() for leaf in flatten(self.problem.value)[0]):
                cause = "the function's value at x is not finite"
            return f"the slope along {self._named(lost)} is NaN: {cause}"
        vague = self.statuses == Status.UNRESOLVED.value
        if np.sum(self.errors[vague]) <= np.sum(absolute(self.entries)):
            return None
        return (
            f"the slope along {self._named(vague)} has an error that is larger than the whole "
            "derivative, since the function is too rough or too noisy at x; compute it more "
            "precisely, and see the objective's `estimate`"
        )

    def _named(self, entries: Bool[AnyArray, "*entries"]) -> str:
        places, layout = (
            np.unique(np.broadcast_to(self._columns(), entries.shape)[entries]),
            self.problem.inputs,
        )
        more = f" and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else ""
        return ", ".join(_entry_name(layout, place) for place in places[:_MOST_NAMED]) + more


def _entry_name(layout: Layout, place: int) -> str:
    """How the caller would write the entry at this place of the flat vector."""
    paths = jax.tree.leaves_with_path(layout.restore(range(len(layout.shapes))))
    starts = np.cumsum([0, *layout.sizes])
    leaf = int(np.searchsorted(starts, place, side="right")) - 1
    path = jax.tree_util.keystr(paths[leaf][0]) if len(paths) == len(layout.shapes) else ""
    index = np.unravel_index(place - starts[leaf], layout.shapes[leaf])
    return "x" + path + (f"[{', '.join(map(str, index))}]" if index else "")


def _bare(found: Jacobian) -> Bare:
    flat, steps = found.gradients, found.slopes.step if found.lines.on_axes else None
    return Bare(
        found.problem, None, found.layout, flat.gradient, flat.entry_error, flat.entry_status, steps
    )


class Afresh(NamedTuple):
    """An update that took one stencil and no memory."""

    jacobian: Jacobian

    def estimate(self) -> FunctionEstimate:
        return as_estimate(self.jacobian)

    def bare(self) -> Bare:
        return _bare(self.jacobian)


class Tracked(NamedTuple):
    """An update from what was remembered."""

    problem: Problem
    path: Followed
    pattern: Pattern | None

    def estimate(self) -> FunctionEstimate:
        with numpy_rules():
            found = self.path.with_whole_errors()
            return as_estimate(self._dense(found)) if self.pattern is None else self._sparse(found)

    def bare(self) -> Bare:
        problem, found = self.problem, self.path.derivative
        with numpy_rules():
            if not self.path.point.entries.lines.on_axes or problem.options.dtype is not None:
                return _bare(self._dense(found))
            slopes, errors, statuses = (x.T for x in self._along_axes(found))
            return Bare(problem, self.pattern, problem.inputs, slopes, errors, statuses, found.step)

    def _dense(self, found: Derivative) -> Jacobian:
        now, point, pair, deviations = self.path.progress, self.path.point, None, None
        lines = point.entries.lines
        if point.requirements.bounded:
            pair = Samples(*now.points[:3])
            at_x = point.deviation(
                now.noise, lines.xp.fmax(absolute(found.slope), 0), now.curvatures
            )
            deviations = lines.xp.maximum(now.noise.noise.at(pair.values), at_x)
            # The constants must hold as far out as the pair lies.
            found = found._replace(step=lines.xp.maximum(found.step, absolute(pair.offsets).max(0)))
        curvature, calls = now.curvatures.curvature, self.path.evaluations + 1
        slopes = Slopes(
            found.slope, found.error, curvature, found.status, found.step, pair, deviations, calls
        )
        return jacobians.assembled(self.problem, lines, slopes, None, False)

    def _along_axes(self, found: Derivative) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The entries' slopes, errors and statuses, where the lines are the axes."""
        problem, entries, (slope, error, status, _) = self.problem, self.path.point.entries, found
        if (fixed := entries.lines.fixed) is not None:
            fixed = entries.of_lines(fixed) & entries.of_outputs(problem.has_value)
            slope, error, status = (problem.xp.where(fixed, 0, x) for x in (slope, error, status))
        if possibly(~problem.usable):
            status = problem.xp.where(problem.usable, status, problem.refusal)
        return slope, error, status.astype(np.int32)

    def _sparse(self, found: Derivative) -> FunctionEstimate:
        problem, pattern, entries, xp = (
            self.problem,
            self.pattern,
            self.path.point.entries,
            self.problem.xp,
        )
        assert pattern is not None and isinstance(entries, SparseEntries)
        slope, errors, codes = self._along_axes(found)
        rows, m, dtype = entries.rows, problem.outputs.size, size_dtype(problem.inputs)
        largest = absolute(xp.where(codes == 0, slope, 0)).max() + np.finfo(slope.dtype).tiny ** 0.5
        error, size = (
            largest * sums_by((x / largest) ** 2, rows, m) ** 0.5 for x in (errors, slope)
        )
        cases = ((sums_by((codes == c.value) * 1.0, rows, m) > 0, c) for c in WORST_FIRST)
        status = jacobians.with_tolerance(problem, first_status(*cases), error, size)
        whole = FunctionEstimate(
            gradient=pattern.filled(slope.astype(widest(*problem.inputs.dtypes))),
            status=problem.per_output(status.astype(np.int32)),
            condition=problem.per_output(xp.where(error < np.inf, 1, np.inf).astype(dtype)),
            bound=problem.per_output(xp.full(m, np.inf, dtype)),
            value=problem.value,
            step=problem.inputs.widened().unravel(found.step),
            evaluations=xp.asarray(self.path.evaluations + 1 + problem.retries, np.int32),
            error=problem.per_output(rounded_size(error, dtype)),
            entry_error=pattern.filled(rounded_size(errors, dtype)),
            entry_status=pattern.filled(codes),
        )
        return exported(whole)
