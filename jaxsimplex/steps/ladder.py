"""Reading one ladder on each line: its best window, that window's error, and where to look next.

Everything here is elementwise or a product with constant weights, so that a batch costs little.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import afresh, at_least_of, combine, frozen, namespace, power_of_two
from . import richardson
from .lines import Extent, Samples
from .noise import ROUNDING, Noise

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerLine = Float[AnyArray, "p m"]
    PerWindow = Float[AnyArray, "C p m"]

# Taylor terms that fall off more slowly than this from rung to rung are not converging.
CONVERGING = 0.2
# The multiple of its noise at which a term is beyond doubt.
_CERTAIN = 5
# Rounding x moves a value in proportion to the slope there. It is counted in full as grounds for
# doubt, but as noise only up to this many times the value's own rounding, for it may be exact.
MOST_INNER_ROUNDING = 8
# The most octaves to climb at once: along a straight line, and along one that bends.
_STRAIGHT_CLIMB, _BENT_CLIMB = 12, 4
# The fewest octaves to descend from a rough ladder, and how far above its noise to keep a kink.
LEAST_DESCENT, _KINK_IN_SIGHT = 4, 100


class Reading(NamedTuple):
    slope: PerLine
    curvature: PerLine
    # Of the derivative that is sought, and of the slope: one standard deviation plus a Taylor term.
    error: PerLine
    slope_error: PerLine
    # The window's shortest and longest step.
    step: PerLine
    longest: PerLine
    # The part of the lowest rung's secants that no polynomial explains; 0 if the ladder is smooth.
    roughness: PerLine
    # The top rung's change above the noise, over its step.
    steepness: PerLine
    # Octaves by which to move the ladder, and the factor by which that should cut the error.
    shift: PerLine
    gain: PerLine

    def size(self, order: int) -> Float[AnyArray, "p m *members"]:
        return namespace(self.slope).abs(frozen(self.slope if order == 1 else self.curvature))

    def noisier(self, factor: Float[AnyArray, "m *members"]) -> Reading:
        return self._replace(error=self.error * factor, slope_error=self.slope_error * factor)


class Shape(NamedTuple):
    """Where a ladder's points lie on each line."""

    rungs: int
    # The top rung's outer point.
    top: Float[AnyArray, "p *members"]
    centred: Bool[AnyArray, "p *members"] | bool
    # Whether to read only the windows that end at the top rung.
    top_only: bool

    @property
    def windows(self) -> richardson.Windows:
        return afresh(richardson.windows(self.rungs, self.top_only), namespace(self.top))

    @classmethod
    def within(
        cls, rungs: int, size: AnyArray, extent: Extent, sides: int | None, top_only: bool = False
    ) -> Shape:
        """`sides` is 2 or 1 if all lines are alike, and None if the limits decide."""
        if sides == 2:
            return cls(rungs, size, True, top_only)
        top = namespace(size).where(size <= extent.ahead, size, -size)
        return cls(rungs, top, False if sides == 1 else size <= extent.near_room, top_only)

    def by_side(self, compute: Callable[[richardson.Weights], AnyArray], axes: int = 1) -> AnyArray:
        """`compute` with each line's own weights. Its result has `axes` axes after the lines'."""
        xp = namespace(self.top)

        def on(centred: bool) -> AnyArray:
            return compute(afresh(richardson.weights(self.rungs, centred, self.top_only), xp))

        if isinstance(self.centred, bool):
            return on(self.centred)
        return xp.where(self.centred.reshape(*self.top.shape, *[1] * axes), on(True), on(False))

    @property
    def asked(self) -> Float[AnyArray, "points p *members"]:
        column = -1, *[1] * self.top.ndim
        return self.by_side(lambda weights: weights.nodes.reshape(column) * self.top, axes=0)


class Table(NamedTuple):
    """Every window of a ladder. All but the curvature are in the slope's units."""

    slope: PerWindow
    curvature: PerWindow
    noise: PerWindow
    # The last odd and even Taylor terms, less their noise.
    odd: PerWindow
    even: PerWindow
    # The ratio of those terms to the ones before: about (highest step / radius of convergence)².
    decay: PerWindow


def _table(
    shape: Shape,
    samples: Samples,
    rises: AnyArray,
    deviations: AnyArray,
    at_x: AnyArray,
    doubt: AnyArray,
) -> tuple[Table, Bool[AnyArray, "C p m"], PerWindow]:
    """Also which windows are usable, and the larger term where it is sure not to converge."""
    xp, windows = namespace(rises), shape.windows
    offsets, top = samples.offsets[..., None], xp.abs(shape.top)[:, None]
    secants = rises / offsets
    sound = xp.isfinite(secants)
    secants = xp.where(sound, secants, 0)
    usable = combine(windows.members, (~sound).astype(secants.dtype)) == 0
    found = shape.by_side(lambda weights: combine(weights.signed, secants))
    slope, curvature, *terms = found.reshape(6, -1, *found.shape[1:])
    odd, even, odd_before, even_before = (xp.abs(frozen(term)) for term in terms)

    deviations = xp.concatenate(
        [xp.where(sound, deviations / xp.abs(offsets), 0), (at_x / top)[None]]
    )
    noise = shape.by_side(lambda weights: combine(weights.absolute, deviations))
    odd_noise = shape.by_side(lambda weights: weights.odd_noise) * noise
    even_noise = shape.by_side(lambda weights: weights.even_noise) * noise
    certain = (odd > _CERTAIN * doubt * odd_noise) | (even > _CERTAIN * doubt * even_noise)
    largest = xp.maximum(odd, even)
    odd = xp.where(usable, xp.maximum(odd - richardson.VISIBLE * odd_noise, 0), 0)
    even = xp.where(usable, xp.maximum(even - richardson.VISIBLE * even_noise, 0), 0)

    last = xp.maximum(odd, even * windows.span)
    before = xp.maximum(xp.maximum(odd_before, even_before * windows.span), last)
    decay = xp.where(last > 0, last / before, 0)
    # A window that claims a wide radius must be borne out by the one with a rung more.
    wider = xp.concatenate([decay[1:], decay[:1]]) * ((windows.high < shape.rungs - 1) / 4)
    # Nor can a wide one converge faster than it did without its top rung, but by chance.
    narrower = xp.concatenate([decay[:1], decay[:-1]]) * windows.wide
    decay = xp.where(last > 0, xp.maximum(decay, xp.maximum(wider, narrower)), 0)
    # Two rungs have only their even terms to compare.
    judged = (windows.high - windows.low > 1) | (even * windows.span >= last)
    roughness = xp.where(certain & usable & judged & (decay >= CONVERGING), largest, 0)
    return Table(slope, curvature / shape.top[:, None], noise, odd, even, decay), usable, roughness


def errors(shape: Shape, table: Table, order: int) -> tuple[PerWindow, PerWindow, PerWindow]:
    """Each window's noise and truncation in the derivative of this order, and its slope's error."""
    xp, windows = namespace(table.odd), shape.windows
    odd, even = table.odd, table.even
    last = xp.maximum(odd, even)
    # Two rungs have too few terms to judge a decay by.
    converging = table.decay < (CONVERGING if shape.rungs > 2 else 0)
    ratio = xp.sqrt(table.decay) / windows.span
    predicted = xp.where(converging, xp.maximum(odd * ratio, even) * ratio, last)
    # What a lower rung would change is not predicted but seen.
    truncation = xp.maximum(predicted, combine(windows.below, last))
    if order == 1:
        return table.noise, truncation, table.noise + truncation
    top = xp.abs(shape.top)[:, None]
    per_slope = shape.by_side(lambda weights: weights.curvature_noise) / top
    # A centred ladder's odd terms do not enter its curvature.
    orderly = xp.reshape(xp.asarray(shape.centred), (-1, 1)) & (table.decay < CONVERGING)
    seen = combine(windows.below, xp.where(orderly, even, last) * per_slope)
    predicted = (
        xp.where(orderly, xp.where(converging, predicted * ratio, even), predicted) * per_slope
    )
    return table.noise * per_slope, xp.maximum(predicted, seen), table.noise + truncation


def _climb(
    shape: Shape, table: Table, odd: PerLine, even: PerLine, signal: AnyArray, order: int
) -> tuple[PerLine, PerLine]:
    """Octaves that the values' size and the Taylor terms would each let the ladder rise."""
    xp, rungs, windows = namespace(odd), shape.rungs, shape.windows
    # Once the change in a value exceeds the signal, the noise grows as fast as the step.
    useful = xp.sqrt(signal / even)
    useful = xp.log2(xp.fmin(signal / odd, useful) if order == 1 else useful)
    # A slope that is large beside the bend suggests that the function's scale is further off still.
    useful = xp.fmin(
        useful, xp.clip(xp.log2(odd / even) - _BENT_CLIMB, _BENT_CLIMB, _STRAIGHT_CLIMB)
    )
    useful = xp.fmin(useful, _STRAIGHT_CLIMB)
    # Where the whole ladder's truncation, a product of (step / radius)², would reach its noise.
    decay = (table.decay * (windows.high == rungs - 1)).max(0)
    clearance = table.noise[rungs - 2] * xp.abs(shape.top)[:, None] / (odd + even)
    free = (xp.log2(clearance) - rungs * xp.log2(decay) + rungs * (rungs - 1)) / (2 * rungs + 1)
    return useful, xp.where(decay > 0, free, np.inf)


def length(extent: Extent) -> Float[AnyArray, "p 1"]:
    """The size of x along each line, or more if its format is shorter than the books'."""
    return extent.resolution[:, None] / np.finfo(extent.resolution.dtype).eps


def read(
    shape: Shape,
    samples: Samples,
    extent: Extent,
    centre: PerLine,
    noise: Noise,
    slack: PerLine,
    order: int,
) -> Reading:
    """`order` is 1 to seek the slope, and 2 for the curvature. `slack` is the probe's."""
    xp, rungs, windows = namespace(centre), shape.rungs, shape.windows
    rises, at_x, top = samples.values - centre, noise.at(centre), xp.abs(shape.top)[:, None]
    plain, offsets = frozen(rises), samples.offsets[..., None]
    outer, inner = offsets[0::2], offsets[1::2]
    even = (plain[0::2] - plain[1::2] * (outer / inner)) * (outer / (outer - inner))
    top_odd, even = xp.abs(plain[-2] - even[-1]), xp.abs(even)
    stretch = length(extent) / xp.abs(outer)
    bent = ROUNDING * noise.precision * xp.where(xp.isfinite(even), even, 0)
    inside = xp.repeat(bent * xp.minimum(stretch, MOST_INNER_ROUNDING), 2, axis=0)
    deviations = noise.at(samples.values) + inside
    doubt = 1 + xp.fmax((slack + bent[0] * stretch[0]) / deviations[0], 0)
    table, usable, roughness = _table(shape, samples, rises, deviations, at_x, doubt)

    # The widest window on the lowest rungs says whether the function is smooth at this scale.
    rank = windows.precedence * usable
    widest = (rank == rank.max(0)) & usable
    roughness = xp.where(widest, roughness, 0).max(0)
    rough = roughness > 0
    scatter, truncation, slope_errors = errors(shape, table, order)
    eligible = xp.where(rough, widest, usable)
    each = xp.where(eligible & xp.isfinite(table.slope), scatter + truncation, np.inf)
    error, slope, curvature, slope_error, low, high, step = at_least_of(
        each, table.slope, table.curvature, slope_errors, *windows[:3]
    )
    found = error < np.inf

    # Each octave down divides the truncation by 4 for each rung, and multiplies the noise.
    scatter = xp.where(widest, scatter, 0).max(0)
    excess = xp.log2(xp.fmax(error / scatter - 1, 1))
    down = xp.ceil(excess / (2 * (high - low) + 2 + order))
    top_odd, top_even = (xp.fmax(x - 3 * (deviations[-2] + at_x), 0) for x in (top_odd, even[-1]))
    useful, free = _climb(shape, table, top_odd, top_even, at_x / noise.share, order)
    # Past x's reach, a function that hardly stands above its noise gives no cause to leap.
    standing = xp.log2((xp.abs(frozen(centre)) + top_odd + top_even) / at_x) - _BENT_CLIMB
    bold = xp.fmax(xp.maximum(standing, xp.log2(extent.reach[:, None] / top)), 1)
    up = xp.floor(xp.minimum(xp.minimum(useful, bold), free + 0.5)) * (high == rungs - 1)
    gain = xp.where(
        down > 0,
        error / scatter / xp.exp2(order * down),
        xp.exp2(order * xp.minimum(up, free - low)),
    )
    in_sight = xp.log2(slope_error / table.noise[rungs - 2] / _KINK_IN_SIGHT)
    plunge = xp.where(found, xp.floor(xp.fmax(in_sight, LEAST_DESCENT)), np.inf)
    return Reading(
        xp.where(found, slope, np.nan),
        xp.where(found, curvature, np.nan),
        xp.where(found, error, np.inf),
        xp.where(found, slope_error, np.inf),
        top * xp.where(found, step, windows.step[0]),
        top * power_of_two(high + 1 - rungs),
        roughness,
        (top_odd + top_even) / top,
        xp.where(rough | ~found, -plunge, xp.where(down > 0, -down, xp.fmax(up, 0))),
        xp.where(rough | ~found, np.inf, gain),
    )
