"""A sparse Jacobian's entries for a tracker. Columns of one colour move together."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import absolute, namespace, possibly, some, stop_gradient
from ..core.norms import divide
from ..core.status import Status
from ..tracking.entries import Entries, Readings, Searched
from . import sparse
from .problem import Problem

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Shaped

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*entries"]


@dataclasses.dataclass(frozen=True)
class SparseEntries(Entries):
    """The lines are the axes, and each has its own step."""

    problem: Problem
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    colours: Int[np.ndarray, " n"]

    def of_lines(self, per_line: Shaped[AnyArray, "*batch p"]) -> Shaped[AnyArray, "..."]:
        return per_line[..., self.columns]

    def of_outputs(self, per_output: Shaped[AnyArray, " m"]) -> Shaped[AnyArray, "..."]:
        return per_output[self.rows]

    def line_sums(self, terms: PerEntry) -> Float[AnyArray, " p"]:
        return sparse.sums_by(terms, self.columns, len(self.colours))

    def output_sums(self, terms: PerEntry) -> Float[AnyArray, " m"]:
        return sparse.sums_by(terms, self.rows, len(self.lines.value))

    def line_max(self, terms: PerEntry) -> Float[AnyArray, " p"]:
        found = namespace(terms).zeros(len(self.colours), terms.dtype)
        if not isinstance(found, np.ndarray):
            return found.at[self.columns].max(terms)
        np.maximum.at(found, self.columns, terms)
        return found

    def sample(self, asked: Float[AnyArray, "k p"], centre: bool) -> Readings:
        lines, xp, count = self.lines, self.lines.xp, int(self.colours.max()) + 1
        places = lines.targets(stop_gradient(asked))
        offsets = xp.where(asked != 0, stop_gradient(places - lines.x), 0)
        moving = [sparse.sums_by(absolute(row), self.colours, count) > 0 for row in offsets]
        sides, colours = np.divmod(np.arange(len(asked) * count + centre), count)
        # No column has this colour, so the last point is x.
        colours = np.where(sides < len(asked), colours, -1)
        wanted = xp.concatenate([*moving, xp.ones(int(centre), bool)])

        def points(side: AnyArray, colour: AnyArray) -> AnyArray:
            return xp.where(colour[:, None] == self.colours, places[side], lines.x)

        values = lines.evaluate(
            points, [xp.asarray(sides % len(asked)), xp.asarray(colours)], wanted
        )
        each = values[: len(asked) * count].reshape(len(asked), count, -1)
        found = each[:, self.colours[self.columns], self.rows]
        found = xp.where(self.of_lines(offsets != 0), found, np.nan)
        calls = wanted.sum(dtype=np.int32) - centre
        return Readings(
            asked, offsets, found, lines.confirmed(values[-1]) if centre else lines.value, calls
        )

    def search(self, wanted: Bool[AnyArray, " p"], brief: Bool[AnyArray, ""]) -> Searched:
        xp, rows, columns = self.lines.xp, self.rows, self.columns
        groups = sparse.groups_of(self.problem, self.colours, None)
        lines = self.lines._replace(directions=groups)
        found = self.find(
            sparse.with_own_lengths(self.problem, lines, groups, rows, columns), None, brief
        )
        slopes, own, length = found.slopes, (self.colours[columns], rows), groups.lengths[columns]
        wrong = sparse.left_out(self.problem, groups, slopes, rows, columns)
        if xp is np and possibly(wrong):
            raise sparse.incomplete_pattern(int(wrong.argmax()))
        error = divide(slopes.error[own], absolute(length))
        return Searched(
            divide(slopes.slope[own], length),
            error,
            error / found.allowance[own],
            xp.where(wrong[rows], Status.UNRESOLVED.value, slopes.status[own]),
            divide(divide(slopes.curvature[own], length), length),
            slopes.step[self.colours] * absolute(groups.lengths),
            found.radius()[own] * absolute(length),
            found.guess.deviation[own],
            found.noise.precision,
            some(found.jumpy),
            found.grain,
            found.may_wander,
            slopes.evaluations - 1,
        )
