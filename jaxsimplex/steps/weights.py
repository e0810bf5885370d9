"""The constant weights that extrapolate over a ladder.

A ladder is K pairs of points on one line. Each pair is a rung, about twice as far from x as the one
before. A window is the top two or more rungs. Its slope and curvature are those of the polynomial
through its points and x; for centred pairs that is Richardson's extrapolation.
"""

from __future__ import annotations

import functools
import math
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray

    # One number for each window, the widest first, shaped to broadcast over lines and outputs.
    PerWindow = Float[AnyArray, "W ..."]

# The inner point of a one-sided pair, as a share of the outer: near 1/√2, and of few bits.
INNER = Fraction(11, 16)
# The lowest rung as a share of the next. If it were a half, like the others, a wave whose period
# divides its step would look smooth on the whole ladder.
LOWEST = Fraction(75, 128)


def steps(rungs: int) -> list[Fraction]:
    """Each rung's step as a share of the top's, the shortest first."""
    halves = [Fraction(1, 2**below) for below in reversed(range(rungs - 1))]
    return [LOWEST * halves[0], *halves]


def nodes(rungs: int, centred: bool) -> list[Fraction]:
    """The points, shortest rung first, as shares of the top rung's step."""
    pair = (Fraction(1), Fraction(-1) if centred else INNER)
    return [side * step for step in steps(rungs) for side in pair]


@functools.cache
def places(rungs: int, centred: bool) -> Float[np.ndarray, " points"]:
    return np.array(nodes(rungs, centred), float)


class Gains(NamedTuple):
    """How much each sum amplifies the values' noise, for a ladder whose top step is 1."""

    # The slope's noise from a deviation of 1 at every point, and from one equal to the step.
    steady: PerWindow
    growing: PerWindow
    # The noise of the curvature, and of the last odd and even terms, over the slope's.
    curvature: PerWindow
    terms: Float[AnyArray, "2 W ..."]
    # What turns the sizes of the widest window's last terms into the deviation that would cause
    # them, and the standard deviation of that window's slope for a deviation of 1.
    residual: Float[AnyArray, "2 ..."]
    spread: Float[AnyArray, "..."]


class Windows(NamedTuple):
    # The number of rungs left out below, the lowest step, and the top step over the lowest.
    dropped: PerWindow
    step: PerWindow
    span: PerWindow


@functools.cache
def windows(rungs: int, axes: int) -> Windows:
    """`axes` is the number of axes that follow the windows'."""
    step = np.array(steps(rungs)[:-1], float).reshape(-1, *[1] * axes)
    dropped = np.arange(rungs - 1.0).reshape(step.shape)
    return Windows(dropped, step, 1 / step)


@functools.cache
def wider(count: int) -> Float[np.ndarray, "W W"]:
    """Sums over the windows that are wider than each."""
    return np.tri(count, k=-1)


@functools.cache
def _at_zero(rungs: int, centred: bool, low: int, high: int) -> Float[np.ndarray, "2 points"]:
    """Lagrange's weights for the value and the derivative at 0, exact until they are stored."""
    points, found = nodes(rungs, centred), np.zeros((2, 2 * rungs))
    used = range(2 * low, 2 * high + 2)
    for own in used:
        others = [points[other] for other in used if other != own]
        value = math.prod(other / (other - points[own]) for other in others)
        found[:, own] = value, -value * sum(1 / other for other in others)
    return found


@functools.cache
def sums(rungs: int, centred: bool) -> Float[np.ndarray, "sums points"]:
    """From the slopes of the secants through x to everything that is read off a ladder.

    For each window in turn the rows give: its slope; its curvature; its last odd and even Taylor
    terms; and those terms without the top rung. The last six rows give the widest window's terms
    without two rungs, and the odd and even parts of the top rung alone and of the lowest alone.
    """
    points, top = places(rungs, centred), rungs - 1
    at_zero = functools.partial(_at_zero, rungs, centred)

    def last_terms(low: int, high: int) -> list[np.ndarray]:
        """The change in slope that the lowest rung makes, and by how much the points miss f(x)."""
        slope = at_zero(low, high)[0]
        # A linear trend says nothing of how fast the other terms fall, so it counts as no term.
        odd = (slope - at_zero(low + 1, high)[0]) * (high > low)
        return [odd, slope * points / points[2 * low]]

    each = [
        [*at_zero(low, top) * [[1], [2]], *last_terms(low, top), *last_terms(low, top - 1)]
        for low in range(top)
    ]
    by_window = np.swapaxes(each, 0, 1).reshape(-1, 2 * rungs)
    return np.vstack(
        [by_window, last_terms(0, top - 2), at_zero(top, top), at_zero(0, 0) * [[1], [points[0]]]]
    )


@functools.cache
def gains(rungs: int, centred: bool, axes: int) -> Gains:
    """`axes` is as in `windows`."""
    on_secants = sums(rungs, centred)[: 4 * (rungs - 1)].reshape(4, rungs - 1, -1)
    on_values = on_secants / places(rungs, centred)
    on_values = np.concatenate([on_values, -on_values.sum(-1, keepdims=True)], -1)
    worst, spread = np.abs(on_values).sum(-1), np.linalg.norm(on_values[:, 0], axis=-1)
    found = Gains(
        steady=worst[0],
        growing=np.abs(on_secants[0]).sum(-1),
        curvature=worst[1] / worst[0],
        terms=worst[2:] / worst[0],
        # The mean size of a normal number is √(2/π), and there are two of them.
        residual=np.sqrt(np.pi / 8) / spread[2:],
        spread=spread[0],
    )
    return Gains(*(np.reshape(x, np.shape(x) + (1,) * axes) for x in found))


@functools.cache
def completion(rungs: int, centred: bool) -> Float[np.ndarray, "points points"]:
    """From the secants of the top two rungs to those of all, as the cubic through them has them."""
    powers = np.vander(places(rungs, centred), 4)
    return np.pad(powers @ np.linalg.inv(powers[-4:]), ((0, 0), (2 * rungs - 4, 0)))


@functools.cache
def regressions(rungs: int, centred: bool, order: int) -> Float[np.ndarray, "sums points"]:
    """From the secants to least-squares fits, which treat x as one more point.

    The rows give the slope and the curvature of a fit of degree `order` + 1, and of one with two
    degrees more. Then come what no cubic explains on each side, and the second fit's residuals.
    Only the first of those has f(x) in it.
    """
    points, fits = np.append(places(rungs, centred), 0), []
    for degree in (order + 1, order + 3):
        fits += [*fitted(points, degree)[1:3] * [[1], [2]]]
    sides = np.zeros((2, len(points)))
    for side in range(2):
        own = np.append(np.arange(2 * rungs)[side::2][-4:], -1)
        sides[side, own] = residuals(np.abs(points[own]), 3)[0]
    left = residuals(points, order + 3)
    left = np.linalg.qr(left[:, -1:], mode="complete")[0].T @ left
    return (np.vstack([fits, sides, summable(left)]) * points)[:, :-1]


@functools.cache
def regression_gains(rungs: int, centred: bool, order: int) -> Float[np.ndarray, " 2"]:
    """For noise of 1: the deviation of the lower fit's derivative, and of what the higher adds."""
    low, high = (regressions(rungs, centred, order) / places(rungs, centred))[
        [order - 1, order + 1]
    ]
    return np.array([np.hypot(np.linalg.norm(row), row.sum()) for row in (low, high - low)])


@functools.cache
def weight_of_x(rungs: int, centred: bool, order: int) -> Float[np.ndarray, " 1"]:
    """That of f(x) in the one residual of `regressions` that has it."""
    return -(regressions(rungs, centred, order) / places(rungs, centred))[6:7].sum(1)


@functools.cache
def beyond_x(rungs: int, centred: bool, order: int) -> Float[np.ndarray, "free points"]:
    """From the secants to what the higher fit leaves without f(x), if it may also jump at x."""
    points = places(rungs, centred)
    # One side needs no jump, and gets a further power so that it has as many rows.
    last = np.sign(points) if centred else points ** (order + 4)
    return summable(_unexplained(np.c_[np.vander(points, order + 4), last])) * points


def residuals(places: Float[np.ndarray, " k"], degree: int) -> Float[np.ndarray, "free k"]:
    """Weights for what no polynomial explains. Their results' norm estimates the deviation."""
    return _unexplained(np.vander(places / places.max(), degree + 1))


def _unexplained(terms: Float[np.ndarray, "k terms"]) -> Float[np.ndarray, "free k"]:
    complement = np.linalg.qr(terms, mode="complete")[0][:, terms.shape[1] :]
    return complement.T / np.sqrt(complement.shape[1])


def fitted(places: Float[np.ndarray, " k"], degree: int) -> Float[np.ndarray, "terms k"]:
    """Weights for a polynomial fit's coefficients, the constant first."""
    span = places.max()
    inverse = np.linalg.pinv(np.vander(places / span, degree + 1, increasing=True))
    return inverse / span ** np.arange(degree + 1)[:, None]


def summable(weights: Float[np.ndarray, "free k"]) -> Float[np.ndarray, "free k"]:
    """Scaled so that the sum of the results' sizes is on average their norm, which costs more."""
    free = len(weights)
    return weights * math.gamma((free + 1) / 2) / math.gamma(free / 2) * math.pi**0.5 / free
