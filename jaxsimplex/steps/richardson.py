"""The constant weights that extrapolate over a ladder.

A ladder is K pairs of points on one line, its rungs, each about twice as far from x as the last. A
window is two or more neighbouring rungs. Its slope and curvature are those of the polynomial
through its points and x; for centred pairs that is Richardson's extrapolation.
"""

from __future__ import annotations

import functools
import itertools
from fractions import Fraction
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from ..core.typing import AnyArray

    PerWindow = Float[np.ndarray, "C 1 1"]

# The inner point of a one-sided pair, as a share of the outer: near 1/√2, and of few bits.
INNER = Fraction(11, 16)
# The lowest rung as a share of the next. If it were a half, like the others, a wave whose period
# divides its step would look smooth on the whole ladder.
LOWEST = Fraction(75, 128)
# The multiple of its noise beyond which a term is taken as real.
VISIBLE = 2


def steps(rungs: int) -> list[Fraction]:
    """Each rung's step as a share of the top's, the shortest first."""
    halves = [Fraction(1, 2**below) for below in reversed(range(rungs - 1))]
    return [LOWEST * halves[0], *halves]


def nodes(rungs: int, centred: bool) -> list[Fraction]:
    """The points, shortest rung first, as shares of the top rung's step."""
    pair = (Fraction(1), Fraction(-1) if centred else INNER)
    return [side * step for step in steps(rungs) for side in pair]


class Weights(NamedTuple):
    """What differs between a centred ladder and a one-sided one. Steps are shares of the top's."""

    nodes: Float[AnyArray, " points"]
    # From the secants' slopes to each window's slope, curvature, last odd and even Taylor terms,
    # and those terms without its top rung; for the top windows, also without two.
    signed: Float[AnyArray, "sums points"]
    # From the secants' deviations, and last that of f(x), to the slope's.
    absolute: Float[AnyArray, "C points+1"]
    # The noise of the odd term, the even term and the curvature, over the slope's.
    odd_noise: PerWindow
    even_noise: PerWindow
    curvature_noise: PerWindow
    # The slope's noise, from a deviation of all points alike, and one that grows with the step.
    steady_noise: PerWindow
    growing_noise: PerWindow
    # The size, over the slope's noise, at which the last terms and those before them show.
    term_noise: Float[AnyArray, "2 2 C 1 1"]


class Windows(NamedTuple):
    """Ordered by lowest rung, then by highest."""

    low: PerWindow
    high: PerWindow
    # The lowest rung's step as a share of the ladder's top, and the highest's over the lowest's.
    step: PerWindow
    span: PerWindow
    # Whether it has more than three rungs.
    wide: Bool[np.ndarray, "C 1 1"]
    members: Float[np.ndarray, "C points"]
    # The windows that add lower rungs to each.
    below: Float[np.ndarray, "C C"]
    # Highest for the lowest start, and among those for the widest.
    precedence: PerWindow


def _per_window(numbers: object) -> PerWindow:
    return np.array(numbers, float)[:, None, None]


def _spans(rungs: int, top_only: bool) -> list[tuple[int, int]]:
    spans = itertools.combinations(range(rungs), 2)
    return [(low, high) for low, high in spans if high == rungs - 1 or not top_only]


@functools.cache
def windows(rungs: int, top_only: bool) -> Windows:
    low, high = np.array(_spans(rungs, top_only)).T
    rung, own = np.arange(2 * rungs) // 2, np.array(steps(rungs), float)
    return Windows(
        _per_window(low),
        _per_window(high),
        _per_window(own[low]),
        _per_window(own[high] / own[low]),
        _per_window(high - low) > 2,
        ((low[:, None] <= rung) & (rung <= high[:, None])).astype(float),
        ((low < low[:, None]) & (high == high[:, None])).astype(float),
        _per_window((rungs - low) * rungs + high),
    )


@functools.cache
def weights(rungs: int, centred: bool, top_only: bool) -> Weights:
    points = nodes(rungs, centred)
    places = np.array(points, float)

    @functools.cache
    def at_zero(low: int, high: int) -> np.ndarray:
        """Lagrange's weights for the value and the derivative at 0, exact until they are stored."""
        found, used = np.zeros((2, 2 * rungs)), range(2 * low, 2 * high + 2)
        for own in used:
            others = [points[other] for other in used if other != own]
            value = prod(other / (other - points[own]) for other in others)
            found[:, own] = value, -value * sum(1 / other for other in others)
        return found

    def last_terms(low: int, high: int) -> list[np.ndarray]:
        """The change in slope that the lowest rung makes, and by how much the points miss f(x)."""
        slope = at_zero(low, high)[0]
        return [slope - at_zero(low + 1, high)[0], slope * places / places[2 * low]]

    spans, fewer = _spans(rungs, top_only), range(3 if top_only else 2)
    rows = [
        [*at_zero(i, j), *(term for k in fewer for term in last_terms(i, j - k))] for i, j in spans
    ]
    signed = np.array(rows).swapaxes(0, 1)
    signed[1] *= 2
    # A linear trend says nothing of how fast the other terms fall, so the slope is no earlier term.
    signed[4, [j == i + 1 for i, j in spans]] = 0
    on_centre = np.abs(signed @ (1 / places))
    gains = np.abs(signed) @ np.abs(1 / places) + on_centre
    return Weights(
        places,
        signed.reshape(-1, 2 * rungs),
        np.column_stack([np.abs(signed[0]), on_centre[0]]),
        odd_noise=_per_window(gains[2] / gains[0]),
        even_noise=_per_window(gains[3] / gains[0]),
        curvature_noise=_per_window(gains[1] / gains[0]),
        steady_noise=_per_window(gains[0]),
        growing_noise=_per_window(np.abs(signed[0]).sum(1)),
        term_noise=VISIBLE * (gains[2:6] / gains[0]).reshape(2, 2, -1, 1, 1),
    )
