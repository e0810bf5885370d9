"""One point of a path: its noise, the error that is allowed there, and the steps that suit it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import absolute, largest, namespace, possibly, traced_once
from ..steps.lines import Extent
from ..steps.noise.model import INPUT_ROUNDING, Noise
from ..steps.search.plan import Tolerance
from .differences import MARGIN, Steps
from .entries import Entries
from .memory import ABOVE_ROUNDING, Bending, Derivative, Measurement, Memory

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    PerOutput = Float[AnyArray, " m"]
    LineFlag = Bool[AnyArray, " p"]

# A move of this many radii makes a line's curvature unreliable.
_FAR = 4
# So does a fall of its variable by this factor, which may have brought it near a singularity at 0.
_COLLAPSE = 1e3
# An output whose slopes are below this share of the average output's counts as if they were that.
_FAINT_OUTPUT = 0.1
# By default the errors may be this many times the slopes. The true errors are then about a quarter
# of them, at which quasi-Newton methods lose less than a pair on every line would cost.
_ALLOWED = 1.5


class Requirements(NamedTuple):
    """What the caller asks for."""

    centred: bool
    tolerance: Tolerance | None
    budget: int | None
    # Whether every line needs a pair of points, for a bound.
    bounded: bool


@dataclasses.dataclass
class Point:
    entries: Entries
    requirements: Requirements
    memory: Memory
    extent: Extent

    def __post_init__(self) -> None:
        lines, extent = self.entries.lines, self.extent
        # From the previous point, along each line.
        self.move = self.entries.moves(self.memory.x)
        self.distance = absolute(self.move)
        near = lines.xp.minimum(_FAR * self.memory.curvatures.radius, _COLLAPSE * extent.scale)
        self.far = self.distance > near
        # The lines that can be evaluated.
        self.open = lines.usable & ~extent.cramped
        self.all_open = not possibly(~self.open)
        # The size of the value, and of the remembered one.
        self.size = largest(sizes := absolute(lines.value))
        self.earlier = largest(absolute(self.memory.value))
        self.root = self.entries.of_outputs(lines.xp.sqrt(sizes) / 2)
        self.stated = Noise.of(self.entries.find.stated, lines.value)
        self.stated_deviation = self.stated.at(lines.value)
        # The size of x along each line, which is 0 where x is.
        self.lever = lines.xp.minimum(extent.scale, extent.resolution / lines.layout.finest_eps)

    def rounding(self, size: PerEntry, curvatures: Bending, precision: PerOutput) -> PerOutput:
        """The stated noise and the rounding of x, for slopes of this size.

        A slope may be a sum of larger terms that cancel, and each of those is rounded. In a sum of
        squares they are about as large as the root of the value times the curvature.
        """
        entries = self.entries
        terms = _terms(size, self.root, curvatures.curvature, entries.of_lines(self.lever))
        return self.stated_deviation + precision * entries.output_sums(terms)

    def deviation(self, noise: Measurement, size: PerEntry, curvatures: Bending) -> PerEntry:
        lines, rounding = self.entries.lines, self.rounding(size, curvatures, noise.noise.precision)
        return self.entries.of_outputs(lines.xp.fmax(rounding, noise.at(lines.value)))

    def further_error(self, found: Derivative, curvatures: Bending, noise: Measurement) -> PerEntry:
        """The error from noise that the choice of rule leaves out, since no step would avoid it.

        The noise is modelled at x, but the points lie where the value and the slope are larger,
        which matters near a minimum of 0. Noise of a few roundings is not measured at all.
        """
        entries, xp, (share, _, precision) = self.entries, self.entries.lines.xp, noise.noise
        step, size = entries.of_lines(found.step), xp.fmax(absolute(found.slope), 0)
        risen = entries.of_outputs(share) * (size + curvatures.bend * step / 2)
        rounding = self.rounding(size, curvatures, precision)
        unmeasured = (ABOVE_ROUNDING - 1) * entries.of_outputs(rounding) / step
        # Rounding x inside the function moves the slope by up to the Hessian times that rounding.
        roots = xp.sqrt(curvatures.bend)
        moved = precision * entries.output_sums(roots * entries.of_lines(self.lever))
        error = MARGIN * (risen + unmeasured) + roots * entries.of_outputs(moved)
        return xp.where(error < np.inf, error, 0)

    def allowed(self, slope: PerEntry) -> PerEntry:
        """The sum of its entries' errors that each output may have."""
        entries, lines, tolerance = self.entries, self.entries.lines, self.requirements.tolerance
        size = absolute(slope)
        if lines.limits is not None and len(lines.value) == 1 and tolerance is None:
            # A slope that pushes its variable against a limit is of no use to a minimiser.
            behind, ahead = (entries.of_lines(x) for x in (self.extent.behind, self.extent.ahead))
            size = size * (lines.xp.where(slope > 0, behind, ahead) > 0)
        total = entries.output_sums(size)
        if tolerance is not None:
            allowed = tolerance.atol + tolerance.rtol * total / lines.directions.p**0.5
        elif len(total) > 1:
            allowed = _ALLOWED * lines.xp.maximum(total, _FAINT_OUTPUT * total.mean())
        else:
            allowed = _ALLOWED * total
        return entries.of_outputs(allowed + _least_allowed(size.dtype))

    def accuracy_test(
        self, slope: PerEntry, steps: Float[AnyArray, " p"]
    ) -> Callable[[PerEntry], LineFlag]:
        """From errors to the lines with more than their share in an output that has too much."""
        entries, xp = self.entries, self.entries.lines.xp
        # In units of its step each line has the same curvature, as a minimiser would scale it.
        units = entries.of_lines(steps) if self.requirements.tolerance is None else None
        allowed = self.allowed(slope if units is None else slope * units)

        def fails(error: PerEntry) -> LineFlag:
            error = error if units is None else error * units
            over = ~(entries.of_outputs(entries.output_sums(error)) <= allowed)
            if not possibly(over):
                return xp.zeros(self.open.shape, bool)
            count = entries.of_outputs(entries.output_sums(xp.ones_like(error)))
            return entries.line_any(over & ~(error * count <= allowed))

        return fails

    def steps(
        self, curvatures: Bending, noise: Measurement, slope: PerEntry
    ) -> tuple[Steps, PerEntry]:
        """The best steps, and the values' deviation."""
        lines, size = self.entries.lines, absolute(slope)
        deviation, several = self.deviation(noise, size, curvatures), len(lines.value) > 1
        least = lines.xp.maximum(
            self.extent.resolution, largest(noise.noise.precision) * self.lever
        )
        weight = 1 / self.allowed(slope) if several else None
        return Steps.of(
            self.entries, curvatures, size, deviation, weight, least, noise.jumpy
        ), deviation

    def with_bend(self, curvatures: Bending, bend: PerEntry, certain: PerEntry) -> Bending:
        """A curvature that grows while its variable shrinks shows that the radius has shrunk.

        Only the part of it that is `certain` counts. Otherwise noise would shorten the steps, and
        shorter steps would show more noise.
        """
        entries, xp, radius = self.entries, self.entries.lines.xp, curvatures.radius
        if possibly(radius > self.extent.scale):
            before, now = (entries.line_sums(x) for x in (curvatures.bend, certain))
            shrunk = radius * xp.sqrt(before / now)
            radius = xp.fmin(radius, xp.maximum(shrunk, self.extent.scale))
        return Bending(curvatures.curvature, bend, radius)

    def affordable(self, asked: Float[AnyArray, "k p"], spent: AnyArray) -> Float[AnyArray, "k p"]:
        """As many lines' points as the budget has room for, after `spent` calls and that at x."""
        if self.requirements.budget is None:
            return asked
        return asked * ((asked != 0).sum(0).cumsum() < self.requirements.budget - spent)


@traced_once
def _terms(size: PerEntry, root: PerEntry, curvature: PerEntry, lever: PerEntry) -> PerEntry:
    return INPUT_ROUNDING * lever * (size + root * namespace(size).sqrt(absolute(curvature)))


@functools.cache
def _least_allowed(dtype: np.dtype) -> float:
    """Keeps the reciprocal of an allowed error finite."""
    return float(np.finfo(dtype).tiny) ** 0.5
