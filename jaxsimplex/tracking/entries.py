"""The entries of a Jacobian, dense or sparse, each of which belongs to one line and one output."""

from __future__ import annotations

import abc
import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ..core.backend import some, stop_gradient
from ..steps.lines import Lines
from ..steps.noise.model import Noise, Stated
from ..steps.search import adaptive
from ..steps.search.machine import SearchResult
from ..steps.search.plan import Request

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Shaped

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    PerLine = Float[AnyArray, " p"]
    PerOutput = Float[AnyArray, " m"]


class Readings(NamedTuple):
    """k points on each line, and the value at x."""

    # As they were asked for, and as rounding left them.
    asked: Float[AnyArray, "k p"]
    offsets: Float[AnyArray, "k p"]
    values: Float[AnyArray, "k *entries"]
    centre: PerOutput
    evaluations: Int[AnyArray, ""]


class Searched(NamedTuple):
    """What a step search found."""

    slope: PerEntry
    error: PerEntry
    # Its part that the slope's own ladder showed.
    shown_error: PerEntry
    status: Int[AnyArray, "*entries"]
    curvature: PerEntry
    step: PerLine
    # The length over which the entry's Taylor series converges.
    radius: PerEntry
    deviation: PerEntry
    # The eps of the arithmetic behind each output, and whether any has many jumps.
    precision: PerOutput
    jumpy: Bool[AnyArray, ""]
    grain: Float[AnyArray, ""]
    # Whether the noise may be larger at a tracker's steps than the search assumed.
    may_wander: Bool[AnyArray, ""]
    evaluations: Int[AnyArray, ""]


class Searcher(NamedTuple):
    """How a tracker runs a step search."""

    stated: Stated
    request: Request

    def __call__(
        self, lines: Lines, wanted: Bool[AnyArray, " p"] | None, brief: Bool[AnyArray, ""]
    ) -> SearchResult:
        """Along the lines that are `wanted`, or all of them."""
        request = self.request._replace(wanted=wanted, brief=brief)
        return adaptive.find(lines, Noise.of(self.stated, lines.value), request)


@dataclasses.dataclass(frozen=True)
class Entries(abc.ABC):
    lines: Lines
    find: Searcher

    def with_value(self, value: PerOutput) -> Self:
        return dataclasses.replace(self, lines=self.lines._replace(value=value))

    @abc.abstractmethod
    def of_lines(self, per_line: Shaped[AnyArray, "*batch p"]) -> Shaped[AnyArray, "..."]:
        """Each entry's line's number, in a shape that broadcasts to the entries'."""

    @abc.abstractmethod
    def of_outputs(self, per_output: Shaped[AnyArray, " m"]) -> Shaped[AnyArray, "..."]:
        """Likewise for its output's."""

    @abc.abstractmethod
    def line_sums(self, terms: PerEntry) -> PerLine: ...

    @abc.abstractmethod
    def output_sums(self, terms: PerEntry) -> PerOutput: ...

    @abc.abstractmethod
    def line_max(self, terms: PerEntry) -> PerLine:
        """Of numbers that are not negative; 0 for a line without entries."""

    @abc.abstractmethod
    def sample(self, asked: Float[AnyArray, "k p"], centre: bool) -> Readings:
        """Evaluate the points in one round, and with `centre` also x. 0 asks for no point."""

    @abc.abstractmethod
    def search(self, wanted: Bool[AnyArray, " p"], brief: Bool[AnyArray, ""]) -> Searched: ...

    def line_any(self, flags: Bool[AnyArray, "*entries"]) -> Bool[AnyArray, " p"]:
        return self.line_sums(flags.astype(self.lines.x.dtype)) > 0

    def moves(self, earlier: Float[AnyArray, " n"]) -> PerLine:
        """How far x is from an earlier point, along each line."""
        lines, move = self.lines, stop_gradient(self.lines.x) - earlier
        if lines.on_axes:
            return move
        return lines.over_rows(lambda rows: (rows * move).sum(1) / (rows * rows).sum(1))


class DenseEntries(Entries):
    """Every output along every line, in arrays of shape (p, m)."""

    def of_lines(self, per_line: Shaped[AnyArray, "*batch p"]) -> Shaped[AnyArray, "..."]:
        return per_line[..., None]

    def of_outputs(self, per_output: Shaped[AnyArray, " m"]) -> Shaped[AnyArray, "..."]:
        return per_output

    def line_sums(self, terms: PerEntry) -> PerLine:
        return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)

    def output_sums(self, terms: PerEntry) -> PerOutput:
        return self.lines.xp.add.reduce(terms, 0)

    def line_max(self, terms: PerEntry) -> PerLine:
        return terms.max(1)

    def line_any(self, flags: Bool[AnyArray, "*entries"]) -> Bool[AnyArray, " p"]:
        return flags[:, 0] if flags.shape[1] == 1 else self.lines.xp.any(flags, 1)

    def sample(self, asked: Float[AnyArray, "k p"], centre: bool) -> Readings:
        found, value = self.lines.sample_around(asked, None, centre)
        return Readings(*found, value, (found.offsets != 0).sum(dtype=np.int32))

    def search(self, wanted: Bool[AnyArray, " p"], brief: Bool[AnyArray, ""]) -> Searched:
        found = self.find(self.lines, wanted, brief)
        slopes = found.slopes
        return Searched(
            slopes.slope,
            slopes.error,
            slopes.error / found.allowance,
            slopes.status,
            slopes.curvature,
            slopes.step,
            found.radius(),
            found.guess.deviation,
            found.noise.precision,
            some(found.jumpy),
            found.grain,
            found.may_wander,
            slopes.evaluations - 1,
        )
