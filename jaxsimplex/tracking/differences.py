"""The two cheap rules, one point or a pair on each line: their steps, slopes and errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import absolute, leading_bits, namespace, possibly, traced_once
from ..steps.fixed import pair_within
from ..steps.lines import Extent
from .entries import Entries
from .memory import Bending

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerEntry = Float[AnyArray, "*#entries"]
    PerLine = Float[AnyArray, " p"]

# From a standard deviation to an error that is seldom exceeded.
MARGIN = 4
# A step is half as long again as that with the least error. An optimiser suffers less from its
# truncation, which changes smoothly, than from noise.
_LONGER = 1.5
# A true Taylor term may differ from the remembered one by this many times its size.
DRIFT = 3
# A pair is at least this many times as far out as one point, so that it shows the curvature.
_PAIR_OVER_SINGLE = 3
# No step is shorter than this many roundings of x, or longer than this share of the radius.
_LEAST_ROUNDINGS, _MOST_SHARE = 8, 0.5
# A trend's radius is four of its search's steps, and a pair has more truncation than that search.
_MOST_SHARE_OF_TREND = 1 / 8
# Steps have few bits, so that they survive a function that narrows x to float32.
_STEP_BITS = 3


def _third_term(bend: PerEntry, slope: PerEntry, radius: PerEntry) -> PerEntry:
    """Each Taylor term is taken to be the one before it over the radius."""
    return (bend + slope / radius) / radius


class Steps(NamedTuple):
    """Each line's best step for one point, and for a pair."""

    single: PerLine
    pair: PerLine

    @classmethod
    def of(
        cls,
        entries: Entries,
        curvatures: Bending,
        size: PerEntry,
        deviation: PerEntry,
        weight: PerEntry | None,
        least: PerLine,
        jumpy: Bool[AnyArray, ""],
    ) -> Steps:
        """`size` is the slopes', `weight` what each entry counts for, and `least` x's rounding."""
        xp, radius = entries.lines.xp, curvatures.radius
        terms = deviation + 0 * size, curvatures.bend, size
        noise, bend, steep = (entries.line_sums(x if weight is None else weight * x) for x in terms)
        third = _third_term(bend, steep, radius)
        balanced, longest = (
            xp.cbrt(noise / third),
            xp.where(jumpy, _MOST_SHARE_OF_TREND, _MOST_SHARE) * radius,
        )
        least = _LEAST_ROUNDINGS * least
        single = xp.fmin(
            _LONGER * xp.fmin(2 * xp.sqrt(noise / bend), balanced), longest / _PAIR_OVER_SINGLE
        )
        single = xp.fmax(single, least)
        pair = xp.fmax(xp.fmin(_LONGER * balanced, longest), _PAIR_OVER_SINGLE * single)
        return cls(single, pair)

    def points(
        self, paired: Bool[AnyArray, " p"], extent: Extent, centred: bool
    ) -> Float[AnyArray, "k p"]:
        """A pair on the `paired` lines and one point on the others. 0 stands for no point."""
        xp = namespace(self.single)
        if not possibly(paired):
            return pair_within(leading_bits(self.single, _STEP_BITS), extent, False)
        steps = leading_bits(xp.where(paired, self.pair, self.single), _STEP_BITS)
        if not centred:
            extent = extent._replace(behind=xp.where(extent.ahead >= steps, 0, extent.behind))
        outer, inner = pair_within(steps, extent, True)
        return xp.stack([outer, xp.where(paired, inner, 0)])


@traced_once
def single_error(bend: PerEntry, deviation: PerEntry, step: PerEntry) -> PerEntry:
    return (MARGIN * 2**0.5) * deviation / step + (DRIFT / 2) * bend * step


class Differences(NamedTuple):
    """Slopes and curvatures. An entry with no finite value has a slope of NaN."""

    slope: PerEntry
    error: PerEntry
    # Where both points have values; and there, the curvature and its standard deviation.
    paired: Bool[AnyArray, "*entries"]
    curvature: PerEntry
    curvature_noise: PerEntry


def differences(
    entries: Entries,
    offsets: Float[AnyArray, "k p"],
    values: Float[AnyArray, "k *entries"],
    curvatures: Bending,
    deviation: PerEntry,
) -> Differences:
    xp, places = entries.lines.xp, entries.of_lines(offsets)
    secants = (values - entries.of_outputs(entries.lines.value)) / places
    secant, place = first, a = secants[0], places[0]
    if len(offsets) > 1:
        second, b, known = secants[1], places[1], xp.isfinite(first)
        secant, place = xp.where(known, first, second), xp.where(known, a, b)
    # The remembered curvature removes most of one point's truncation.
    slope = secant - curvatures.curvature * (place / 2)
    error = single_error(curvatures.bend, deviation, absolute(place))
    if len(offsets) == 1:
        return Differences(slope, error, xp.zeros(slope.shape, bool), curvatures.curvature, error)

    paired = known & xp.isfinite(second) & (a != b)
    gap, product, radius = b - a, absolute(a * b), entries.of_lines(curvatures.radius)
    curvature = 2 * (second - first) / gap
    both = (b * first - a * second) / gap
    # Over the gap, the three values have the weights b/a, a/b and their difference.
    noise = deviation / absolute(gap) * xp.sqrt(2 * ((b / a) ** 2 + (a / b) ** 2 - 1))
    third = _third_term(absolute(curvature), absolute(both), radius)
    return Differences(
        xp.where(paired, both, slope),
        xp.where(paired, MARGIN * noise + DRIFT * third * product, error),
        paired,
        curvature,
        np.sqrt(6).item() * deviation / product,
    )
