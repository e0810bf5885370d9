"""`step="adaptive"`: a search in two stages for each line's steps.

The first stage probes the noise and evaluates one ladder on every line. If it can `vouch` for them
all, the search is done. Otherwise `review` takes over from the same values.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import frozen, leading_bits
from . import native, probe, rounds
from .handover import Raw
from .ladder import Shape
from .lines import Extent, Lines
from .noise import Noise
from .plan import NOISY, RUNGS, Found, Known, Plan, Request
from .probe import Probe
from .vouch import Seen, vouch

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray

# The top of a ladder of four as a share of x's size; a fifth rung goes above it. Noise favours
# longer steps, and more so for the derivative of order 2.
_FIRST_STEP = 0.14
_NOISY_FIRST_STEP = {1: 0.45, 2: 0.7}
# The range of noise levels for which a ladder of few rungs is placed, if the function is noisy.
_LEAST_NOISY, _MOST_NOISY = 1e-7, 1e-3
# A traced function's first ladder takes an entry of x down to this size for one of size 1.
_SMALL_BY_CHANCE = 1e-3
# One side amplifies noise as much as centred steps this many times shorter would.
_ONE_SIDED_NOISE = 32
# Bits of a step, so that x ± step is exact even where the function narrows x to float32.
_STEP_BITS = 8


def first_size(lines: Lines, extent: Extent) -> Float[AnyArray, " p"]:
    """The length of which the first steps are a share."""
    # A black box may not survive a change of sign, so its first steps stay below x's size.
    if lines.evaluate.is_black_box or lines.directions.scaled:
        return extent.scale
    return lines.xp.where(
        extent.scale > _SMALL_BY_CHANCE * extent.reach, extent.reach, extent.scale
    )


def _first_share(
    lines: Lines, plan: Plan, noise: Noise, check: Probe | None
) -> Float[AnyArray, ""]:
    xp, centre, rungs = lines.xp, frozen(lines.value), plan.rungs
    noisy = ((noise.at(centre) > NOISY * xp.abs(centre)) | (noise.precision > NOISY)).all()
    noisy = noisy if check is None else noisy | check.coarse.all()
    quiet = _FIRST_STEP * 2 ** (plan.free_rungs - RUNGS)
    share = xp.where(noisy, _NOISY_FIRST_STEP[plan.order], quiet)
    if rungs < plan.free_rungs:  # a ladder that cannot afford to search starts where it should end
        floor = xp.maximum(xp.minimum(noise.level(centre).max(), _MOST_NOISY), noisy * _LEAST_NOISY)
        share = xp.minimum(share, floor ** (1 / (2 * rungs + plan.order)) * 2 ** (rungs / 2 - 1))
    return share.astype(centre.dtype)


def _first_top(
    lines: Lines, plan: Plan, extent: Extent, share: Float[AnyArray, ""] | float
) -> Float[AnyArray, " p"]:
    xp, shortest = lines.xp, 2**plan.rungs * extent.resolution
    top = xp.minimum(xp.maximum(share * first_size(lines, extent), shortest), extent.room)
    if plan.sides is None:
        fits = extent.near_room > xp.maximum(top / _ONE_SIDED_NOISE, shortest)
        top = xp.where(fits, xp.minimum(top, extent.near_room), top)
    return leading_bits(top, _STEP_BITS)


def search(lines: Lines, noise: Noise | Known, request: Request) -> Found:
    xp, plan, extent = lines.xp, Plan.of(lines, request, isinstance(noise, Known)), lines.extent()
    going = lines.usable & xp.isfinite(lines.value).any()
    # An exception may be forgiven only if there are calls to draw in with, and then to raise it.
    lines = lines.searching(plan.roomy)

    probed, check = None, None
    known = given = (
        noise if isinstance(noise, Known) else Known(noise, xp.zeros(plan.outputs, lines.x.dtype))
    )
    if plan.probes:
        probed = probe.sample(lines, extent, plan.wide, going)
        check = probe.read(probed, lines.value, given.noise, plan.wide)
        known = given.after(check)

    share = request.first_step or _first_share(lines, plan, known.noise, check)
    top = _first_top(lines, plan, extent, share)
    asked = Shape.within(plan.rungs, top, extent, plan.sides).asked
    samples, calls = lines.sample(asked, going & (xp.abs(asked) >= extent.resolution))
    probing = probe.POINTS * plan.probes * (going if plan.skips else 1)
    used = xp.asarray(1 + probing + calls.sum(), np.int32)
    seen = Seen(lines.value, going, extent, top, samples, known, check, request.tolerance, used)

    raw = Raw.of(seen, given, probed)
    judged = native.vouch(plan, seen, raw) if request.may_use_host else vouch(plan, seen)
    doubtful, found = judged.doubtful | (not plan.measures), judged.found(plan, seen)
    if xp is np and not doubtful:
        return found
    return rounds.if_doubtful(doubtful, plan, lines, raw, found, request.may_use_host)
