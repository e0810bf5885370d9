"""Weighing a shorter ladder against the trend of a second derivative.

Its own curvature is too uncertain to contradict that trend. A narrow feature shows in two other
ways. The two ladders' slopes differ, or the trend's misfit is more than jumps or kinks explain.
The misfit of many kinks falls with the step as that of a random walk's integral does.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...core.backend import absolute, namespace, power_of_two, stop_gradient
from ..noise.model import ROUNDING
from .state import Roughness, State
from .trend import SLOPE_SHARE, Trend, expected_error

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ...core.typing import AnyArray

    PerEntry = Float[AnyArray, "p #m *batch"]
    EntryFlag = Bool[AnyArray, "p m *batch"]

# Two slopes differ from this multiple of their errors. Jumps or kinks get so far once in 50 times.
_DIFFERENT = 2.5
# A witness is too smooth for jumps, or for kinks, if its error is this many times below theirs.
_SMOOTHER_THAN_JUMPS, _SMOOTHER_THAN_KINKS = 4, 10
# A ladder confirms a trend that is this many times their gap plus the ladder's error.
_CONFIRMING = 2
# A misfit of this many deviations is not that of noise.
_ABOVE_NOISE = 4
# The misfit of a count is seldom below the root of its change over this number.
_LEAST_MISFIT = 12
# The share of a fit's error that is left where only rounding moves the values.
_OF_ROUNDING = 0.1


def _slope_error(state: State, error: PerEntry, level: PerEntry) -> PerEntry:
    """That of a fit whose curvature has this error."""
    return SLOPE_SHARE * error * state.first_top[:, None] * power_of_two(level)


def is_off(state: State, known: Roughness, slope: PerEntry, error: PerEntry) -> EntryFlag:
    """Whether a shorter ladder's slope differs from that of the trend's ladder."""
    assert known.trend_slope is not None
    errors = error + _slope_error(state, known.trend_error, known.trend_level)
    return absolute(stop_gradient(slope) - known.trend_slope) > _DIFFERENT * errors


def objects(state: State, known: Roughness, beneath: Trend) -> EntryFlag:
    """Whether the latest witness shows a feature, given the fit to a still shorter ladder."""
    assert known.witness_slope is not None
    own = _slope_error(state, known.witness_error, known.witness_level)
    # Among jumps a shorter ladder knows the slope less well, and among kinks better.
    jumps = SLOPE_SHARE * beneath.found.slope_error > own
    jumps &= beneath.misfit > _ABOVE_NOISE * state.deviation
    trend = known.trend_error, known.trend_level, known.witness_level
    least = namespace(own).where(
        jumps,
        expected_error(2, *trend) / _SMOOTHER_THAN_JUMPS,
        expected_error(1, *trend) / _SMOOTHER_THAN_KINKS,
    )
    return (known.witness_error < least) | is_off(state, known, known.witness_slope, own)


def bears_out(state: State, known: Roughness, fit: Trend) -> EntryFlag:
    """Whether a ladder has the trend's slope, and is as rough as its jumps would make it."""
    found = fit.found
    expected = expected_error(2, known.trend_error, known.trend_level, state.level[:, None])
    rough = _SMOOTHER_THAN_JUMPS * found.error > expected
    return rough & ~is_off(state, known, found.slope, SLOPE_SHARE * found.slope_error)


def confirms(known: Roughness, fit: Trend) -> EntryFlag:
    """Whether a ladder plainly has that curvature. Shorter ones might cross too few kinks."""
    off = absolute(fit.found.derivative(2) - known.trend)
    return _CONFIRMING * (off + fit.found.error) < absolute(known.trend)


def credible_error(state: State, known: Roughness, fit: Trend, uneven: EntryFlag) -> PerEntry:
    """The error by which a ladder's disagreement with the trend is measured.

    It is raised, since a few kinks often fit a curve by chance. It is lowered if the values are
    printed, which shows in a grid that they follow more closely than a count would.
    """
    xp, found = namespace(fit.misfit), fit.found
    grown = expected_error(1, known.trend_error, known.trend_level, state.level[:, None])
    error = xp.fmax(found.error, grown)
    if (on_grid := state.on_grid) is None:
        return error
    change, gap = absolute(stop_gradient(found.slope)) * found.step, state.deviation / ROUNDING
    printed = on_grid & ~uneven & (_LEAST_MISFIT * fit.misfit < xp.sqrt(change * gap))
    return xp.where(printed, _OF_ROUNDING * found.error, error)
