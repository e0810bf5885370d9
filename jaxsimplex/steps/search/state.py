"""The state of a step search: one pytree of arrays, with any batch on the last axis.

An entry is one output's derivative along one line. A ladder's level is the number of octaves by
which it is longer than the line's first ladder.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import traced_once
from ..lines import Extent, Samples
from ..noise.model import Noise
from ..noise.probe import Probe
from .extrapolate import Extrapolation
from .plan import Tolerance

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]


class Setting(NamedTuple):
    """What is known before the first round. Only a failed side changes it, by having less room."""

    centre: Float[AnyArray, "m *batch"]
    extent: Extent
    # The length over which each entry is expected to change: `extent.reach`, if no line is shared.
    reach: Float[AnyArray, "p #m *batch"]
    # The lines that can be evaluated.
    open: Bool[AnyArray, "p *batch"]
    # The noise that the caller stated, or that the dtype implies.
    stated: Noise
    probe: Probe | None
    tolerance: Tolerance | None


class Findings(NamedTuple):
    """The best extrapolation of each entry, and the levels that could still improve it."""

    best: Extrapolation
    level: PerEntry
    # The nearest levels below and above that were tried and were no better.
    floor: PerEntry
    ceiling: PerEntry
    # Whether the next ladder replaces `best` whatever it finds.
    provisional: EntryFlag
    # The slope with the least error of all rounds. It is returned if the search ends unresolved.
    fallback_slope: PerEntry
    fallback_error: PerEntry
    fallback_rough: EntryFlag
    # The largest error so far while each descent has clearly cut it, and otherwise 0.
    faded_from: PerEntry


class Roughness(NamedTuple):
    """What each entry's ladders have shown that is rough on both sides of x."""

    # The lowest level of such a ladder, or inf, and its values' deviation from a smooth curve.
    level: PerEntry
    size: PerEntry
    # The highest level of one, or -inf, and the largest deviation.
    highest: PerEntry
    largest: PerEntry
    # The trend of the longest that no shorter one has overturned, with its error and level.
    trend: PerEntry
    trend_error: PerEntry
    trend_level: PerEntry
    # The same for the latest witness, and the level of the next, or inf if no more are needed.
    witness: PerEntry
    witness_error: PerEntry
    witness_level: PerEntry
    next_witness: PerEntry
    # For a second derivative, the slopes of that trend and that witness.
    trend_slope: PerEntry | None
    witness_slope: PerEntry | None
    # How far from the trend the shorter ladders that disagree with it allow the derivative to be.
    dissent: PerEntry
    # Whether a witness has borne the trend out, or taken its place.
    vouched: EntryFlag
    # Whether a ladder on a grid was rough only for a bump or an edge at x, if grids are sought.
    at_x_only: EntryFlag | None
    # The test for jumps that is due: its level, and how far apart its twins are, which is 0 if none
    # is due. Then the evidence of the tests so far, and how many of the two occasions have come.
    test_level: PerEntry
    apart: PerEntry
    evidence: PerEntry
    occasions: PerEntry
    # The part of the slope that the latest twins put down to jumps, or NaN.
    jumped: PerEntry
    # Whether there are many jumps, so that the answer is the trend.
    jumpy: EntryFlag


@traced_once
def _with_ladders(
    active: Bool[AnyArray, "p *batch"],
    twin_distance: Float[AnyArray, "p *batch"],
    brief: Bool[AnyArray, "p *batch"] | None,
) -> Bool[AnyArray, "p *batch"]:
    sampled = active & (twin_distance == 0)
    return sampled if brief is None else sampled & ~brief


class State(NamedTuple):
    setting: Setting
    entries: Findings
    roughness: Roughness
    # The noise, with what the values' digits show; and the gap of a grid that holds them, or 0.
    noise: Noise
    grid: PerEntry | None
    # Each entry's measured deviation, and its whole deviation at x, which also counts rounding.
    measured: PerEntry
    deviation: PerEntry
    # By how much the probe contradicts the slopes, and whether shorter ladders were tried for it.
    contradiction: Float[AnyArray, "m *batch"]
    rechecked: Bool[AnyArray, "m *batch"]
    # The points of the next ladder that the latest one had. The others' offsets are 0.
    offsets: Float[AnyArray, "points p *batch"]
    values: Float[AnyArray, "points p m *batch"]
    # The latest ladder that gave a trend, which the search may return to, if calls are counted.
    kept: Samples | None
    # A pair of points no further out than any entry's shortest step, if a bound needs it.
    pair: Samples | None
    # The top step at level 0, and the longest top step so far.
    first_top: Float[AnyArray, "p *batch"]
    longest_top: Float[AnyArray, "p *batch"]
    # The lines whose ladders have had only their top two rungs, if the plan allows that.
    brief: Bool[AnyArray, "p *batch"] | None
    # The next round: its lines and their levels, and the distance of the twins that a line gets in
    # place of a ladder, or 0.
    active: Bool[AnyArray, "p *batch"]
    level: Float[AnyArray, "p *batch"]
    twin_distance: Float[AnyArray, "p *batch"]
    # The entries that want another round, even if the budget allows none.
    wanting: EntryFlag
    rounds: Float[AnyArray, "*batch"]
    evaluations: Int[AnyArray, "*batch"]

    @property
    def twinned(self) -> Bool[AnyArray, "p *batch"]:
        return self.twin_distance > 0

    @property
    def sampled(self) -> Bool[AnyArray, "p *batch"]:
        """The lines that get a ladder in this round."""
        return _with_ladders(self.active, self.twin_distance, None)

    @property
    def whole(self) -> Bool[AnyArray, "p *batch"]:
        """Those among them that get all its rungs."""
        return _with_ladders(self.active, self.twin_distance, self.brief)

    @property
    def wavy(self) -> Bool[AnyArray, "..."]:
        """The outputs in which the probe found a wave."""
        probe = self.setting.probe
        return np.zeros((), bool) if probe is None or probe.wavy is None else probe.wavy

    @property
    def on_grid(self) -> EntryFlag | None:
        """The entries whose values have few digits or lie on a grid, if that is looked for."""
        if self.grid is None:
            return None
        return (self.noise.floor > self.setting.stated.floor) | (self.grid > 0)

    @property
    def may_be_counts(self) -> EntryFlag | None:
        """Those among them whose grid does not come from arithmetic in a short format."""
        if (on_grid := self.on_grid) is None:
            return None
        return on_grid & (self.noise.precision <= self.setting.stated.precision)
