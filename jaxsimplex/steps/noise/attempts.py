"""Repeating the probe: after a point fails, and in a short format to tell a wave from noise.

There the first points are far enough apart for a short wave to scatter them. So closer ones are
tried while rounding does not explain the scatter. If those are smooth, the cause is a wave or the
rounding of a larger term. Rounding leaves straight pieces that all have the same slope, and counts
as noise. A wave bends, or has another slope a little further on.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ...core.backend import (
    absolute,
    afresh,
    contract,
    possibly,
    repeat,
    select,
    some,
    stop_gradient,
)
from ..lines import Extent, Lines
from .model import ROUNDING
from .probe import Probe, Prober
from .spacings import ASIDE, CLOSE, CLOSEST, FLOAT32_BIT, ONE_SCALE, POINTS, WIDE, Spacing

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

# Once after a failure, and once with each later spacing.
MOST_REPEATS = 5
# A scatter of this many times the rounding may come from jumps, or a wave that is shorter than the
# probe. It does if closer points scatter this many times less.
_FINER = 8
# It is a wave if points miss their own slope, or that of the points aside, by this many deviations.
_BENT, _TILTED = 30, 15
# A scatter of this share of the value is no rounding.
_SWAMPING = 0.02
# Noise seldom scatters the closest points this many times less. Many jumps mostly do.
_UNDIMINISHED = 5


def measure(
    lines: Lines,
    extent: Extent,
    precision: Float[AnyArray, " m"],
    moving: Bool[AnyArray, " p"],
    may_repeat: bool,
    wide: bool,
) -> Probe:
    """Evaluate the close points along the lines that are `moving`. `precision` is the values' eps.

    The first can be `wide`, so that their slope has the digits to check one from only two rungs.
    """
    if lines.is_float64 and not lines.evaluate.skips:
        return Prober.of(lines, extent, precision, moving).first()
    if not may_repeat:
        once = _Attempts(Prober.of(lines, extent, precision, moving), ())
        return once.with_noise_told(found := once.prober.first(), found)
    first, *later = (WIDE, ONE_SCALE, CLOSE, CLOSEST, ASIDE)[not wide :]
    prober = Prober.of(lines, extent, precision, moving, first)
    return _Attempts(prober, (prober.spacing, *(afresh(x, lines.xp) for x in later))).run()


class _Progress(NamedTuple):
    # The probe to use, and the closest so far.
    found: Probe
    closest: Probe
    # Where that one is smooth and straight, so that only the points aside can tell.
    doubtful: Bool[AnyArray, " m"]
    # The next points' place among the spacings, their unit, and whether to evaluate them.
    stage: Int[AnyArray, ""]
    unit: Float[AnyArray, " p"]
    due: Bool[AnyArray, ""]


class _Attempts(NamedTuple):
    prober: Prober
    # The first, ever closer ones, and the one aside.
    spacings: tuple[Spacing, ...]

    def run(self) -> Probe:
        prober, xp = self.prober, self.prober.lines.xp
        # A trace makes the first measurement in the loop too, so that its program holds only one.
        if xp is np:
            found = prober.first()
        else:
            found = jax.tree.map(xp.zeros_like, jax.eval_shape(prober.first))
        no = xp.zeros(prober.lines.value.shape, bool)
        found = found._replace(wavy=no)
        start = _Progress(found, found, no, xp.zeros((), np.int32), prober.unit, prober.wanted)
        start = self._with_next(start, prober.spacing) if xp is np else start
        return self.with_noise_told(*repeat(lambda now: now.due, self._with_one_more, start)[:2])

    def with_noise_told(self, found: Probe, closest: Probe) -> Probe:
        xp = self.prober.lines.xp
        rounding = self._rounding(self._size(found)) + found.input_rounding
        least = xp.maximum(found.scatter / _UNDIMINISHED, _FINER * rounding)
        return found._replace(noisy=closest.scatter > least)

    def _spacing(self, stage: Int[AnyArray, ""]) -> Spacing:
        """Beyond the last stage it is all zeros."""
        # On a mesh, XLA would gather from all devices for an index or a choice among constants.
        tables = [self.prober.lines.xp.stack(x) for x in zip(*self.spacings, strict=True)]
        chosen = (stage == np.arange(len(self.spacings))).astype(tables[0].dtype)
        return Spacing._make(contract("k,k...->...", chosen, table) for table in tables)

    def _with_one_more(self, now: _Progress) -> _Progress:
        xp, spacing, last = self.prober.lines.xp, self._spacing(now.stage), now.found
        new, aside = self.prober.once(spacing, now.unit), now.stage == len(self.spacings) - 1
        closest, calls = select(~aside, new, now.closest), last.evaluations + new.evaluations
        fell = (_FINER * new.scatter < last.scatter) & ~self._is_swamped(new, spacing)
        fell &= now.doubtful | ~aside
        wave = self._miss(closest, new) > xp.where(aside, _TILTED, _BENT)
        wave |= (self._miss(last, last) > _BENT) | (last.scatter > _SWAMPING * self._size(last))
        closest = closest._replace(evaluations=calls, wavy=(wavy := fell & wave))
        # The last three spacings are too close to see all the noise.
        taken = wavy.any() | (now.stage < len(self.spacings) - 3)
        now = now._replace(
            found=select(taken, closest, last._replace(evaluations=calls)),
            closest=closest,
            doubtful=fell & ~(taken | aside) & (new.scatter > 0),
        )
        return self._with_next(now, spacing)

    def _with_next(self, now: _Progress, spacing: Spacing) -> _Progress:
        lines, latest, size = self.prober.lines, now.closest, absolute(now.unit)
        xp, aside, doubtful = lines.xp, len(self.spacings) - 1, some(now.doubtful)
        finer = self._wants_closer(now, spacing) & (now.stage < aside - 1)
        failed = (latest.evaluations == POINTS) & ~some(xp.isfinite(latest.slopes))
        if not possibly(due := finer | doubtful | (failed & lines.evaluate.skips)):
            return now._replace(due=due)
        closer = size * (self._spacing(now.stage + 1).unit / spacing.unit)
        closer = xp.minimum(xp.maximum(closer, self.prober.extent.resolution), size)
        closer = xp.copysign(closer, now.unit)
        closer = lines.representable(closer) if lines.on_axes else closer
        other_side = -now.unit if lines.limits is None else now.unit / 2
        return now._replace(
            stage=xp.where(doubtful & ~finer, aside, now.stage + finer),
            unit=xp.where(finer, closer, xp.where(doubtful, now.unit, other_side)),
            due=due,
        )

    def _wants_closer(self, now: _Progress, spacing: Spacing) -> Bool[AnyArray, ""]:
        latest, short = now.closest, self.prober.hidden | (not self.prober.lines.is_float64)
        if not possibly(short):
            return short
        # A wave's steep slope would excuse much scatter as the rounding of x.
        suspect = (now.stage > 0) | (self._miss(latest, latest) > _BENT)
        suspect &= latest.scatter > _FINER * self._rounding(self._size(latest))
        return short & some(suspect | self._is_swamped(latest, spacing))

    def _size(self, found: Probe) -> Float[AnyArray, " m"]:
        lines = self.prober.lines
        return lines.xp.maximum(absolute(found.values).max(0), absolute(stop_gradient(lines.value)))

    def _rounding(self, size: Float[AnyArray, " m"]) -> Float[AnyArray, " m"]:
        return ROUNDING * self.prober.lines.xp.maximum(self.prober.precision, FLOAT32_BIT) * size

    def _is_swamped(self, found: Probe, spacing: Spacing) -> Bool[AnyArray, " m"]:
        """Whether the scatter is far more than the rounding of the values and of x."""
        size = self._size(found) + absolute(found.slopes[0]) / spacing.unit
        return found.scatter > _FINER * self._rounding(size)

    def _miss(self, found: Probe, other: Probe) -> Float[AnyArray, " m"]:
        """The deviations between the farthest point and a line from x with the other's slope."""
        xp, rise = self.prober.lines.xp, found.values[1] - stop_gradient(self.prober.lines.value)
        noise = xp.maximum(found.scatter, self._rounding(self._size(found)))
        return absolute(rise - found.spans[1] * other.slopes[1]) / xp.maximum(noise, other.scatter)
