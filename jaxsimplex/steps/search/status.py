"""The final slope, error and status of each entry."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...core.backend import absolute, namespace, possibly, stop_gradient
from ...core.status import Status, first_status
from . import witness
from .plan import MARGIN, Plan
from .state import State
from .trend import is_plain

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p m"]
    EntryFlag = Bool[AnyArray, "p m"]

# A kink or a contradiction gets a status if it is at least this share of its own entry.
_SIGNIFICANT = 1e-3
# It must also be this many times the noise, or halfway in digits from the noise to the function.
_FAR_ABOVE_NOISE = 1e4


def _stands_out(state: State, roughness: PerEntry) -> EntryFlag:
    """Whether a roughness, over the size of x, is far more than rounding could explain."""
    xp, scale = namespace(roughness), state.setting.extent.scale[:, None]
    change = (state.entries.best.steepness * scale).sum(0)
    least = xp.minimum(
        _FAR_ABOVE_NOISE * state.deviation, xp.sqrt(state.deviation) * xp.sqrt(change)
    )
    return roughness * scale > least


def _is_vague(
    plan: Plan, state: State, error: PerEntry, own: PerEntry, found: EntryFlag
) -> EntryFlag:
    """Whether an error is too large to say even that the entry is close to zero."""
    xp, setting, best = namespace(error), state.setting, state.entries.best
    typical = xp.where(found, own, 0).max(0)
    if plan.order == 2:
        slope = xp.fmax(absolute(stop_gradient(best.slope)), 1).max(0)
        return error > xp.maximum(typical, slope / setting.extent.scale[:, None])
    # Where longer steps proved too long, x's own size is the function's scale.
    length = xp.where(state.entries.ceiling < np.inf, setting.extent.scale[:, None], setting.reach)
    # The size of the terms behind a value, which a residual's own size does not show.
    terms = state.deviation / state.noise.share
    matters = error * length > _SIGNIFICANT * xp.minimum(terms, 1)
    return matters & (error > xp.where(best.steepness.max(0) > 0, typical / 2, 1))


def _with_rivals(plan: Plan, state: State, error: PerEntry) -> tuple[PerEntry, EntryFlag]:
    """How far off the other answers are that the values support, and whether one excludes this.

    For a trend those are the witnesses that disagree. For a local slope it is the trend, until
    twins have told whether there are many jumps.
    """
    xp, known = namespace(error), state.roughness
    off = absolute(state.entries.best.derivative(plan.order) - known.trend)
    undecided = ~known.jumpy & ((known.apart > 0) | (known.evidence > 1))
    doubt = xp.where(undecided, MARGIN * known.trend_error, witness.dissent(plan, known))
    if plan.order == 2:  # longer steps that moved it may be averaging a broad feature away
        doubt = xp.maximum(doubt, xp.minimum(off, known.trend_error))
    return xp.where(undecided | known.jumpy, off + doubt, 0), undecided & (off - doubt > error)


def _or_the_trend(
    state: State, slope: PerEntry, error: PerEntry, flagged: EntryFlag
) -> tuple[PerEntry, PerEntry]:
    """On a grid, a plain trend is a better guess than a vague local slope that allows for it."""
    if (on_grid := state.on_grid) is None:
        return slope, error
    xp, known, best = namespace(error), state.roughness, state.entries.best
    size, off = (absolute(stop_gradient(slope) - x) for x in (0, known.trend))
    vague = on_grid & flagged & best.smooth & ~known.jumpy & (2 * MARGIN * best.error > size)
    better = vague & is_plain(known.trend, known.trend_error) & (off < error)
    return xp.where(better, known.trend, slope), xp.where(better, error + off, error)


def judge(plan: Plan, state: State) -> tuple[PerEntry, PerEntry, Int[AnyArray, "p m"]]:
    """The slope, and the error and status of the derivative that was sought."""
    xp, setting, entries = namespace(state.level), state.setting, state.entries
    best, size = entries.best, absolute(entries.best.derivative(plan.order))
    smooth, found = best.smooth, best.error < np.inf
    error = MARGIN * best.error + plan.working_eps * size
    own = xp.maximum(size, best.steepness) if plan.order == 1 else size
    contradicted = state.contradiction > 0
    reaching, disputed = _with_rivals(plan, state, error)
    jumpy = state.roughness.jumpy
    error = xp.where(jumpy, xp.fmax(error, reaching), error)
    if not possibly(
        entries.fallback_rough | contradicted | disputed | ~(smooth & (2 * error <= own))
    ):
        return best.slope, xp.fmax(error, reaching), xp.zeros(error.shape, np.int32)

    rough, lost = best.roughness > 0, ~found
    # Half the margin takes a kink's error to both of its slopes.
    error = xp.where(rough, error / 2, error)
    unexplained = rough & state.wanting
    if setting.probe is not None:
        missed = 2 * state.contradiction / absolute(setting.probe.unit).max()
        error += xp.where(contradicted, missed / best.step ** (plan.order - 1), 0)
        unexplained |= contradicted & ~rough.any(0)
    # A kink is reported if the smooth ladders below it were too noisy to have seen it.
    moved = absolute(stop_gradient(entries.fallback_slope - best.slope))
    unseen = MARGIN * best.slope_error
    unrefuted = (
        entries.fallback_rough & smooth & (xp.maximum(entries.fallback_error, moved) < unseen)
    )
    kink = (rough | unrefuted) & _stands_out(
        state, xp.where(rough, best.slope_error, entries.fallback_error)
    )
    # Roughness that faded on the way down belongs to a higher derivative.
    faded = best.error < _SIGNIFICANT * entries.faded_from
    significant = (error > _SIGNIFICANT * own) & ~(rough & faded)
    # A trend's error is close to its true one, where an extrapolation's is several times that.
    doubt = xp.where(jumpy, error / 2, error)
    vague = (2 * doubt > own) & _is_vague(plan, state, doubt, own, found)
    status = first_status(
        (lost & setting.extent.cramped[:, None] & xp.isfinite(setting.centre), Status.NO_ROOM),
        (lost, Status.NONFINITE_VALUE),
        (disputed, Status.UNRESOLVED),
        (significant & kink & ~unexplained, Status.NOT_SMOOTH),
        (significant & (vague | (unexplained & (kink | ~rough))), Status.UNRESOLVED),
    )
    slope, error = best.slope, xp.fmax(error, reaching)
    if plan.order == 1:
        replaced = rough & significant
        slope = xp.where(replaced, entries.fallback_slope, slope)
        error += xp.where(replaced, moved, 0)
        slope, error = _or_the_trend(state, slope, error, status != Status.OK.value)
    return slope, xp.where(found, error, np.inf), status
