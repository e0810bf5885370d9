"""Measuring noise from a few close points on one line, after Moré and Wild's ECnoise.

The line mixes all the directions, and its points lie on one side of x, so that neither a limit nor
a kink at x is in the way. Its slope also checks, at a fine scale, what longer steps find.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import combine, frozen, lowest_bit, namespace, reduce_each
from .lines import Extent, Lines
from .noise import ROUNDING, Noise

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

POINTS = 5
_GOLDEN = (5**0.5 - 1) / 2
# How far a slope may be from the probe's, in standard deviations, before it is contradicted.
CONTRADICTING = 10
# The scatter of a fit with one degree of freedom fewer must be this much smaller to be preferred.
FEWER_FREEDOMS = 4
# Noise this many times the rounding is the function's own, and deserves more than five points.
LOUD = 1e4
# The last bit of a float32, and of a number too short to tell anything by.
_FLOAT32_BIT, _SHORT_BIT = 2.0**-23, 2.0**-16


class _Pattern(NamedTuple):
    # The places are whole multiples of a unit, which is this share of x's size.
    unit: float
    places: Float[np.ndarray, " 5"]
    # From the rises to: three residuals, two stricter ones, and two slopes, near and far.
    weights: Float[np.ndarray, "7 5"]
    spans: Float[np.ndarray, " 2"]
    gains: Float[np.ndarray, " 2"]

    @classmethod
    def of(
        cls,
        unit: float,
        places: np.ndarray,
        strict: np.ndarray,
        slopes: np.ndarray,
        spans: np.ndarray,
    ) -> _Pattern:
        scatters = _summable(residuals(places, 2)), FEWER_FREEDOMS * _summable(strict)
        weights = np.vstack([*scatters, slopes])[:, 1:]
        return cls(unit, places[1:], weights, spans, np.abs(weights[5:]).sum(1))


def residuals(places: Float[np.ndarray, " k"], degree: int) -> Float[np.ndarray, "free k"]:
    """Weights for what no polynomial explains. Their results' norm estimates the deviation."""
    powers = np.vander(places / places.max(), degree + 1)
    complement = np.linalg.qr(powers, mode="complete")[0][:, degree + 1 :]
    return complement.T / np.sqrt(complement.shape[1])


def _summable(weights: Float[np.ndarray, "free k"]) -> Float[np.ndarray, "free k"]:
    """Scaled so that the sum of the results' sizes is on average their norm, which costs more."""
    free = len(weights)
    return weights * math.gamma((free + 1) / 2) / math.gamma(free / 2) * math.pi**0.5 / free


def fitted(places: Float[np.ndarray, " k"], degree: int) -> Float[np.ndarray, "terms k"]:
    """Weights for a polynomial fit's coefficients, the constant first."""
    span = places.max()
    inverse = np.linalg.pinv(np.vander(places / span, degree + 1, increasing=True))
    return inverse / span ** np.arange(degree + 1)[:, None]


def _two_scales() -> _Pattern:
    """For float64: three points so near that no ripple passes for noise, and two at 1e-7."""
    places = np.array([0.0, 67, 173, 293, 7_000_003, 16_900_001])
    _, far, bend = fitted(places, 2)
    line = fitted(places[:4], 1)[1]
    near = np.pad(line, (0, 2)) - line @ places[:4] ** 2 * bend
    strict = np.pad(residuals(places[:4], 1), ((0, 0), (0, 2)))
    return _Pattern.of(2.0**-46, places, strict, np.stack([near, far]), places[[3, 5]])


def _one_scale() -> _Pattern:
    """For shorter formats. Uneven, so that rounding errors do not fall into step with them."""
    places = np.array([0.0, 2, 5, 9, 14, 19])
    slopes = np.stack([fitted(places, 3)[1], fitted(places, 2)[1]])
    return _Pattern.of(3e-6, places, residuals(places, 3), slopes, places[[5, 5]])


_TWO_SCALES, _ONE_SCALE = _two_scales(), _one_scale()


def pattern_for(wide: bool) -> _Pattern:
    return _TWO_SCALES if wide else _ONE_SCALE


class Probed(NamedTuple):
    # The unit step, as weights on the directions.
    unit: Float[AnyArray, "p *members"]
    values: Float[AnyArray, "5 m *members"]
    # Whether f(x) is a float64 that seems to have been computed in float32.
    hidden: Bool[AnyArray, "*members"]


class Probe(NamedTuple):
    """What the values say. In a review each field has the members on one more axis."""

    unit: Float[AnyArray, " p"]
    # The noise's standard deviation, or NaN; and what rounding x alone would make it.
    scatter: Float[AnyArray, " m"]
    slack: Float[AnyArray, " m"]
    # The near and the far slope, the units that each spans, and its error for a deviation of 1.
    slopes: Float[AnyArray, "2 m"]
    spans: Float[AnyArray, " 2"]
    gains: Float[AnyArray, " 2"]
    # Whether the values seem to have fewer digits than their dtype.
    coarse: Bool[AnyArray, " m"]

    def mismatch(
        self,
        slope: Float[AnyArray, "p m *members"],
        error: Float[AnyArray, "p m *members"],
        curvature: Float[AnyArray, "p m *members"],
        step: Float[AnyArray, "p m *members"],
    ) -> Float[AnyArray, "2 m *members"]:
        """How far each of the probe's slopes is from these, beyond what their errors allow."""
        xp, unit = namespace(slope), self.unit[:, None]
        slope, curvature, length = frozen(slope), frozen(curvature), xp.abs(unit)
        # The probe has its own truncation, which matters where a step is not much longer than it.
        own = (xp.abs(slope) + xp.abs(curvature) * step) * (unit / step) ** 2
        terms = unit * slope, length * error, length * own
        along, allowed, own = reduce_each("sum", *(xp.where(unit != 0, x, 0) for x in terms))
        gap = xp.abs(along - self.slopes)
        # The near slope was corrected by a bend that the far points gave.
        share = FEWER_FREEDOMS * self.spans[0] / self.spans[1]
        borrowed = share * xp.abs(self.slopes[1] - self.slopes[0])
        return xp.fmax(gap - allowed - borrowed - own * self.spans[:, None] ** 2, 0)

    def contradicts(
        self, mismatch: Float[AnyArray, "2 m *members"], deviation: Float[AnyArray, "m *members"]
    ) -> Bool[AnyArray, "2 m *members"]:
        return mismatch > CONTRADICTING * self.gains[:, None] * (deviation + self.slack)

    def is_loud(
        self, noise: Noise, centre: Float[AnyArray, "*outputs"]
    ) -> Bool[AnyArray, "*outputs"]:
        return self.scatter > LOUD * (noise.share * namespace(centre).abs(centre) + self.slack)


@functools.lru_cache(maxsize=8)
def _irregular(p: int) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """Sizes and signs with no pattern, so that the directions' slopes seldom cancel."""
    sizes = 0.5 + (np.arange(1, p + 1) * _GOLDEN) % 1 / 2
    return sizes, np.sign(0.8 - sizes)


def unit_step(
    extent: Extent, on_axes: bool, limited: bool, share: AnyArray | float, span: AnyArray | float
) -> Float[AnyArray, "..."]:
    """Weights on the directions for a step of about `share` of x, with room for `span` of them."""
    xp, (p, *members) = namespace(extent.scale), extent.scale.shape
    uneven, signs = (x.reshape(p, *[1] * len(members)) for x in _irregular(p))
    sizes = xp.maximum(extent.scale * share, 2 * extent.resolution) * uneven
    # Off the axes, a mean of points within the limits is what is sure to be within them.
    span = span * (2 if on_axes else p)
    sizes = xp.minimum(sizes, extent.room / span)
    if limited:
        signs = xp.where(extent.near_room > span * sizes, signs, extent.open_side)
    return signs * sizes


def sample(lines: Lines, extent: Extent, wide: bool, wanted: Bool[AnyArray, ""]) -> Probed:
    """`wide` says that x and the values are all float64."""
    xp, centre = lines.xp, frozen(lines.value)
    pattern, hidden = pattern_for(wide), xp.zeros((), bool)
    if wide:
        # A value of 17 to 24 bits was very likely computed in float32.
        least = lowest_bit(centre).min()
        hidden = (least >= _FLOAT32_BIT) & (least <= _SHORT_BIT)
    if xp is np:
        share, places = (_ONE_SCALE if hidden else pattern)[:2]
    else:
        pairs = zip(_ONE_SCALE[:2], pattern[:2], strict=True)
        share, places = (xp.where(hidden, *np.array(pair, centre.dtype)) for pair in pairs)
    unit = unit_step(extent, lines.on_axes, lines.limits is not None, share, places[-1])
    unit = lines.representable(unit) if lines.on_axes else unit
    line = lines.directions.combine(unit[None])
    values = lines.evaluate(
        lambda t: lines.moved(t[:, None] * line), [places], xp.full(POINTS, wanted)
    )
    return Probed(unit, frozen(values), hidden)


def read(probed: Probed, centre: Float[AnyArray, "*outputs"], noise: Noise, wide: bool) -> Probe:
    """The probe as if float32 were not hidden. If it is, only `coarse` holds."""
    xp, pattern = namespace(centre), pattern_for(wide)
    places, weights, spans, gains = (x.astype(centre.dtype) for x in pattern[1:])
    rises = probed.values - frozen(centre)
    # The chord goes first, or the weights' own rounding would pass for noise.
    chord = rises[-1] * (1 / places[-1])
    found = combine(weights, rises - places.reshape(-1, *[1] * centre.ndim) * chord)
    sizes, slopes = xp.abs(found[:5]), found[5:] + chord
    scatter = xp.minimum(sizes[0] + sizes[1] + sizes[2], sizes[3] + sizes[4])
    slack = xp.fmax(ROUNDING / pattern.unit * noise.precision * xp.abs(slopes[0]), 0)
    coarse = probed.hidden | (rises[0] == 0) | (rises[1] == rises[0])
    spans, gains = (x.reshape(-1, *[1] * probed.hidden.ndim) for x in (spans, gains))
    return Probe(probed.unit, scatter, slack, slopes, spans, gains, coarse)


def read_with_care(
    probed: Probed, centre: Float[AnyArray, "*outputs"], noise: Noise, wide: bool
) -> Probe:
    xp, plain = namespace(centre), read(probed, centre, noise, wide)
    if not wide or (xp is np and not probed.hidden.any()):
        return plain
    pairs = zip(read(probed, centre, noise, False), plain, strict=True)
    found = Probe(*(xp.where(probed.hidden, short, long) for short, long in pairs))
    # If float32 was a wrong guess, the points were too far apart to say anything.
    mistaken = probed.hidden & ~(lowest_bit(probed.values) >= _FLOAT32_BIT).all(0)
    scatter, slopes = (xp.where(mistaken, np.nan, x) for x in (found.scatter, found.slopes))
    return found._replace(scatter=scatter, slopes=slopes)
