"""From the values on one ladder of each line to a derivative, its error, and where to look next.

Everything here is elementwise or a product with constant weights, so that a batch costs little.
Arrays have the lines first, then the outputs, and last the batch if there is one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.backend import (
    absolute,
    afresh,
    at_least_of,
    combine,
    log2,
    namespace,
    possibly,
    seldom,
    select,
    stop_gradient,
    together,
)
from .. import weights
from ..lines import Extent, Samples

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m *batch"]
    PerWindow = Float[AnyArray, "W p m *batch"]

# Taylor terms that fall off more slowly than this from rung to rung are not converging.
_CONVERGING = 0.2
# The multiples of its noise at which a term is taken as real, and at which it is certain.
_VISIBLE, _CERTAIN = 2, 5
# The most octaves to climb at once: along a straight line, and along one that bends.
_STRAIGHT_CLIMB, _BENT_CLIMB = 12, 4
# The fewest octaves to descend from a rough ladder.
LEAST_DESCENT = 4
# A descent stops while a kink is still this many times its noise, so that it is not lost.
_KINK_IN_SIGHT = 100


class Ladder(NamedTuple):
    """Where a ladder's points lie on each line."""

    rungs: int
    # The top rung's outer point, and its distance from x.
    top: Float[AnyArray, "p *batch"]
    length: Float[AnyArray, "p *batch"]
    centred: Bool[AnyArray, "p *batch"] | bool

    @classmethod
    def within(cls, rungs: int, size: AnyArray, extent: Extent, centred: bool) -> Ladder:
        """A line is centred if that is wanted, and if it has room on both sides."""
        roomy = size <= extent.near_room if centred else False
        if centred and not possibly(~roomy):
            return cls(rungs, size, size, True)
        return cls(rungs, namespace(size).where(size <= extent.ahead, size, -size), size, roomy)

    def combine(
        self, rows: Callable[[int, bool], np.ndarray], terms: Float[AnyArray, "points p m *batch"]
    ) -> Float[AnyArray, "sums p m *batch"]:
        """Weighted sums over the points, with the `rows` that suit each line's sides."""
        if isinstance(self.centred, bool):
            return combine(rows(self.rungs, self.centred), terms)
        centred = self.centred[:, None]

        def with_one_sided(found: AnyArray) -> AnyArray:
            return namespace(terms).where(centred, found, combine(rows(self.rungs, False), terms))

        return seldom(
            ~centred, self.batched, with_one_sided, combine(rows(self.rungs, True), terms)
        )

    @property
    def batched(self) -> bool:
        return self.top.ndim > 1

    @property
    def on_both_sides(self) -> Bool[AnyArray, "p 1 *batch"] | bool:
        return self.centred if isinstance(self.centred, bool) else self.centred[:, None]

    @property
    def gains(self) -> weights.Gains:
        xp, axes = namespace(self.top), self.top.ndim + 1
        if isinstance(self.centred, bool):
            return afresh(weights.gains(self.rungs, self.centred, axes), xp)
        both = (afresh(weights.gains(self.rungs, centred, axes), xp) for centred in (True, False))
        return select(self.centred[:, None], *both)

    def choose(self, numbers: Callable[[bool], np.ndarray]) -> Float[AnyArray, "k #p *#batch"]:
        """The `numbers` that suit each line's sides."""

        def column(centred: bool) -> AnyArray:
            return numbers(centred).reshape(-1, *[1] * self.top.ndim)

        if isinstance(self.centred, bool):
            return column(self.centred)
        return namespace(self.top).where(self.centred, column(True), column(False))

    @property
    def top_two(self) -> Bool[np.ndarray, "points ..."]:
        """The points of the top two rungs."""
        return (np.arange(2 * self.rungs) >= 2 * self.rungs - 4).reshape(-1, *[1] * self.top.ndim)

    @property
    def asked(self) -> Float[AnyArray, "points p *batch"]:
        return self.choose(functools.partial(weights.places, self.rungs)) * self.top


class Table(NamedTuple):
    """Sums of a ladder's values, before noise is considered. A failed point makes its entry NaN.

    The terms are sizes in the slope's units. Each pair of them is an odd and an even one.
    """

    slope: PerWindow
    curvature: PerWindow
    # Each window's last Taylor terms, and those that it would have without its top rung.
    last: Float[AnyArray, "2 W p m *batch"]
    before: Float[AnyArray, "2 W p m *batch"]
    # The widest window's last terms by themselves, which many rules read.
    odd: PerEntry
    even: PerEntry
    # The widest window's without two rungs, and the top rung's by itself.
    earlier: Float[AnyArray, "2 p m *batch"]
    top_rung: Float[AnyArray, "2 p m *batch"]
    # The steeper secant of the top rung, and of the lowest.
    top_secant: PerEntry
    lowest_secant: PerEntry
    # The values' deviation, if the widest window's last terms are all noise.
    residual: PerEntry
    secants: Float[AnyArray, "points p m *batch"]


def tabulate(
    ladder: Ladder,
    samples: Samples,
    centre: Float[AnyArray, "m *batch"],
    brief: Bool[AnyArray, "p *batch"] | None = None,
) -> Table:
    """The `brief` lines have only their top two rungs."""
    count, secants = ladder.rungs - 1, (samples.values - centre) / samples.offsets[:, :, None]
    if brief is not None and possibly(brief):
        xp, present = namespace(secants), ladder.top_two[..., None]
        filled = ladder.combine(weights.completion, xp.where(present, secants, 0))
        secants = xp.where(brief[:, None], filled, secants)
    found, top = ladder.combine(weights.sums, secants), ladder.top[:, None]
    sizes = absolute(stop_gradient(found[2 * count :]))
    terms = sizes[:-6].reshape(2, 2, count, *sizes.shape[1:])
    (odd, even), as_noise = terms[0, :, 0], ladder.gains.residual
    residual = (odd * as_noise[0] + even * as_noise[1]) * ladder.length[:, None]
    curvature = found[count : 2 * count] / top
    steeper = sizes[-4::2] + sizes[-3::2]
    rest = terms[0], terms[1], odd, even, sizes[-6:-4], sizes[-4:-2], *steeper, residual, secants
    return Table(found[:count], curvature, *rest)


class Deviation(NamedTuple):
    """The standard deviation of a line's values."""

    at_x: PerEntry
    # How it grows with the change in value, and with the change in slope.
    per_rise: Float[AnyArray, "m *batch"]
    per_slope: PerEntry


class Extrapolation(NamedTuple):
    """The best window of each entry's ladder."""

    slope: PerEntry
    curvature: PerEntry
    # Of the derivative that is sought, and of the slope: the noise plus a Taylor term.
    error: PerEntry
    slope_error: PerEntry
    # The window's shortest step.
    step: PerEntry
    # The part of the lowest rung's secants that no polynomial explains; 0 if the ladder is smooth.
    roughness: PerEntry
    # The top rung's change above the noise, over its step; 0 if the values are flat.
    steepness: PerEntry
    # Octaves by which to move the ladder, and the factor by which that should cut the error.
    shift: PerEntry
    gain: PerEntry
    # Octaves by which it could rise before its own Taylor terms would show.
    headroom: PerEntry

    @property
    def smooth(self) -> Bool[AnyArray, "p m *batch"]:
        return self.gain < np.inf

    def derivative(self, order: int) -> Float[AnyArray, "p m *batch"]:
        return stop_gradient(self.slope if order == 1 else self.curvature)


def _of_wider(terms: PerWindow) -> PerWindow:
    """For each window, the sum over the windows that are wider."""
    xp, count = namespace(terms), len(terms)
    if xp is np:
        return combine(weights.wider(count), terms)
    # Unlike a product, these few terms need no kernel of their own.
    columns = weights.wider(count).T.reshape(count, count, *[1] * (terms.ndim - 1))
    return functools.reduce(xp.add, (columns[k] * terms[k] for k in range(count - 1)))


def _climb(
    table: Table,
    rises: tuple[PerEntry, PerEntry],
    noise: PerEntry,
    decay: PerEntry,
    signal: PerEntry,
    order: int,
) -> tuple[PerEntry, PerEntry]:
    """Octaves that the values' size and the Taylor terms would each let the ladder rise."""
    xp, (odd, even), rungs = namespace(noise), rises, len(table.slope) + 1
    # Once the change in a value exceeds the signal, the noise grows as fast as the step.
    useful = xp.sqrt(signal / even)
    useful = xp.fmin(signal / odd, useful) if order == 1 else useful
    # A slope that is large beside the bend suggests that the function's scale is further off still.
    straight = xp.maximum(odd / even * 2.0**-_BENT_CLIMB, 2.0**_BENT_CLIMB)
    useful = log2(xp.fmin(xp.fmin(useful, straight), 2.0**_STRAIGHT_CLIMB))
    # Where the whole ladder's truncation, a product of (step / radius)², would reach its noise.
    free = log2(noise / (odd + even)) - rungs * log2(decay)
    return useful, xp.fmin((free + rungs * (rungs - 1)) / (2 * rungs + 1), np.inf)


def extrapolate(ladder: Ladder, table: Table, deviation: Deviation, order: int) -> Extrapolation:
    """`order` is 1 to seek the slope, and 2 for the curvature."""
    xp, rungs, gains = namespace(table.slope), ladder.rungs, ladder.gains
    windows = afresh(weights.windows(rungs, table.residual.ndim), xp)
    top, top_even = ladder.length[:, None], table.top_rung[1]
    at_x, span = deviation.at_x / top, windows.span
    growing = deviation.per_rise * table.top_secant + deviation.per_slope / top * top_even
    at_x, growing = together(xp, (at_x, growing))
    noise = gains.steady * at_x + gains.growing * growing

    term_noise = gains.terms * noise
    odd, even = xp.maximum(table.last - _VISIBLE * term_noise, 0)
    last, larger = xp.maximum(odd, even * span), xp.maximum(odd, even)
    before = xp.maximum(table.before[0], table.before[1] * span)
    tiny = np.finfo(last.dtype).tiny  # keeps 0/0 at 0
    decay = last / (xp.maximum(before, last) + tiny)
    # The widest window cannot converge faster than it did without its top rung, but by chance.
    earlier = xp.maximum(table.earlier[0], table.earlier[1] * span[0])
    widest_before = before[0]
    slower = widest_before / (xp.maximum(earlier, widest_before) + tiny) * (last[0] > 0)
    decay = xp.maximum(decay, slower * (windows.dropped == 0))
    converging = decay < _CONVERGING

    ratio = xp.sqrt(decay) * windows.step
    predicted = xp.where(converging, xp.maximum(odd * ratio, even) * ratio, larger)
    # Where a lower rung exists, its effect is measured and need not be predicted.
    errors = slope_errors = noise + xp.maximum(predicted, _of_wider(larger))
    if order == 2:
        # A centred ladder's odd terms do not enter its curvature.
        orderly = converging & ladder.on_both_sides
        per_slope = gains.curvature / top
        seen = _of_wider(xp.where(orderly, even, larger) * per_slope)
        predicted = xp.where(orderly, predicted * ratio, predicted) * per_slope
        errors = noise * per_slope + xp.maximum(predicted, seen)

    noise, errors, slope_errors, decay = together(xp, (noise, errors, slope_errors, decay))
    widest, widest_noise = table.last[:, 0], noise[0]
    certain = widest > _CERTAIN * gains.terms[:, 0] * widest_noise
    rough = (certain[0] | certain[1]) & ~(decay[0] < _CONVERGING)
    if possibly(rough):
        errors = xp.where(rough & (windows.dropped > 0), np.inf, errors)
    error, slope, curvature, slope_error, dropped, step = at_least_of(
        errors, table.slope, table.curvature, slope_errors, windows.dropped, windows.step
    )

    # Each octave down divides the truncation by 4 for each rung, and multiplies the noise.
    excess = error / (widest_noise if order == 1 else widest_noise * per_slope[0])
    down = xp.ceil(log2(xp.fmax(excess - 1, 1)) / (2 * rungs + order))
    odd_rise, even_rise = xp.maximum(table.top_rung - 6 * at_x, 0)
    rises, signal = (odd_rise, even_rise), at_x / deviation.per_rise
    useful, free = _climb(table, rises, widest_noise, decay.max(0), signal, order)
    up = xp.maximum(xp.floor(xp.minimum(useful, free + 0.5)), 0)
    descends = down > 0
    shift = xp.where(descends, -down, up)
    # A window without the lowest rungs already has some of a longer ladder's gain in the slope.
    ahead = free - dropped if order == 1 else free
    gain = xp.exp2(order * xp.where(descends, shift, xp.minimum(up, ahead)))
    gain = xp.where(descends, excess * gain, gain)
    found = Extrapolation(
        slope,
        curvature,
        error,
        slope_error,
        top * step,
        0 * top_even,
        odd_rise + even_rise,
        shift,
        gain,
        free,
    )

    if possibly(rough):
        in_sight = log2(slope_error / widest_noise / _KINK_IN_SIGHT)
        found = found._replace(
            roughness=xp.where(rough, xp.maximum(table.odd, table.even), 0),
            shift=xp.where(rough, -xp.floor(xp.fmax(in_sight, LEAST_DESCENT)), shift),
            gain=xp.where(rough, np.inf, gain),
        )
    return select(xp.isfinite(error + slope), found, failure(top * windows.step[0]))


def two_rungs(ladder: Ladder, table: Table, deviation: Deviation) -> tuple[PerEntry, PerEntry]:
    """The noise and the misfit in the slope from the top two rungs.

    They cannot tell a Taylor term from roughness, so the even term counts in full.
    """
    xp, gains, (odd, even) = namespace(table.slope), ladder.gains, table.last[:, -1]
    noise = gains.steady[-1] * deviation.at_x / ladder.length[:, None]
    noise += gains.growing[-1] * deviation.per_rise * table.top_secant
    return noise, even + odd * xp.fmin(xp.sqrt(odd / table.top_secant), 1.0)


def of_two_rungs(
    ladder: Ladder, table: Table, deviation: Deviation, order: int, found: Extrapolation
) -> tuple[Extrapolation, PerEntry]:
    """`found` with the error that two rungs allow, and the part of their misfit above the noise."""
    xp, top = namespace(table.slope), ladder.length[:, None]
    noise, misfit = two_rungs(ladder, table, deviation)
    slope_error = xp.where(found.error < np.inf, noise + misfit, np.inf)
    error = slope_error if order == 1 else slope_error * ladder.gains.curvature[-1] / top
    found = found._replace(error=error, slope_error=slope_error, step=top / 2 + 0 * found.step)
    return found, xp.maximum(misfit - _VISIBLE * noise, 0)


def failure(step: AnyArray | float) -> Extrapolation:
    """What is known of an entry that has no finite values."""
    return Extrapolation(np.nan, np.nan, np.inf, np.inf, step, 0.0, 0.0, -np.inf, np.inf, 0.0)  # type: ignore[arg-type]
