"""Slopes for training in a short format, which can use few digits and needs them at every step.

Two rungs at the step that suits a well scaled function settle most lines, with no probe and no
loop. Only the lines on which they fit no parabola, or show no change at all, are searched.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, leading_bits, some, stop_gradient, when
from ..lines import Lines, Slopes
from ..noise.model import Noise, input_rounding
from . import adaptive
from .extrapolate import Deviation, Ladder, tabulate, two_rungs
from .plan import MARGIN, STEP_BITS, Request

if TYPE_CHECKING:
    from jaxtyping import Bool

    from ...core.typing import AnyArray

# The top step is the reach times eps to this power, and the tolerance is eps to that one.
_STEP_POWER, _TOLERANCE_POWER = 0.27, 0.6
# A term counts in full from the root of this many times its noise.
_SHOWING = 4


def suits(lines: Lines) -> bool:
    return lines.on_axes and _eps(lines) > float(np.finfo(float).eps)


def _eps(lines: Lines) -> float:
    return max(lines.layout.finest_eps, lines.evaluate.outputs.finest_eps)


def slopes(lines: Lines, noise: Noise, centred: bool) -> Slopes:
    xp, extent, eps = lines.xp, lines.extent(), _eps(lines)
    top = xp.maximum(eps**_STEP_POWER * extent.reach, 8 * extent.resolution)
    top = leading_bits(xp.minimum(top, extent.room), STEP_BITS)
    ladder = (
        Ladder(2, top, top, True)
        if centred and lines.limits is None
        else Ladder.within(2, top, extent, centred)
    )
    samples = lines.searching(True).sample(xp.where(extent.cramped, 0, ladder.asked))
    table = tabulate(ladder, samples, lines.value)

    steepest = xp.fmax(table.top_secant, 0)
    rounding = (steepest * input_rounding(noise.precision, extent, lines.layout.finest_eps)).sum(0)
    deviation = Deviation(noise.at(lines.value) + rounding, noise.share, 0 * steepest)
    scatter, misfit = two_rungs(ladder, table, deviation)
    fits = misfit <= MARGIN * scatter + eps**_TOLERANCE_POWER * steepest.max(1, keepdims=True)
    unsettled: Bool[AnyArray, " p"] = ~fits.all(1) | ~(steepest > MARGIN * scatter).any(1)

    def searched(found: Slopes) -> Slopes:
        # Unless the search depends on `found`, XLA starts it before it is known to be needed.
        wanted = unsettled & (found.evaluations > 0)
        later = adaptive.find(lines, noise, Request(centred, None, wanted=wanted)).slopes
        return later.where(unsettled, found)._replace(
            evaluations=found.evaluations + later.evaluations - 1
        )

    error, calls = MARGIN * (scatter + misfit), 1 + (samples.offsets != 0).sum(dtype=np.int32)
    status, step = xp.zeros(error.shape, np.int32), absolute(stop_gradient(samples.offsets[0]))
    slope = table.slope[0]
    if ladder.centred is True:
        # The lower rung adds more noise than it removes, unless its term shows.
        outer, odd = table.secants[2:].mean(0), table.odd
        slope = outer + (slope - outer) * xp.fmin((odd / scatter) ** 2 / _SHOWING, 1)
    first = Slopes(slope, error, table.curvature[0], status, step, None, None, calls)
    return when(some(unsettled), searched, first)
