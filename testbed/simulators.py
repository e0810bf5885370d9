"""Seeded simulators whose users want the trend, and functions that must keep their local slope.

Each kind draws a function, a point and the right gradient there. The trend of a simulation is the
gradient of its expected value, in closed form.
"""

from __future__ import annotations

import heapq
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, stats

Function = Callable[[np.ndarray], float]
Rng = np.random.Generator


class Simulator(NamedTuple):
    fun: Function
    x: np.ndarray
    gradient: Callable[[np.ndarray], np.ndarray]


def _size(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _of_mean(fun: Function, x: object, mean: Function) -> Simulator:
    """`mean` is smooth, so central differences give its gradient to more digits than needed."""

    def gradient(y: np.ndarray) -> np.ndarray:
        return np.array([(mean(y + h) - mean(y - h)) / (2 * h.sum()) for h in np.diag(1e-5 * y)])

    return Simulator(fun, np.atleast_1d(np.array(x, float)), gradient)


def digital_option(rng: Rng, paths: int = 10_000) -> Simulator:
    """Along the rate, at the money, with a volatility of 0.2."""
    z = rng.normal(size=paths)
    return _of_mean(
        lambda r: np.exp(-r[0]) * np.mean(r[0] - 0.02 + 0.2 * z > 0),
        0.03,
        lambda r: np.exp(-r[0]) * stats.norm.cdf((r[0] - 0.02) / 0.2),
    )


def birth_and_death(rng: Rng, end: float = 200.0) -> Simulator:
    """The time average of a population, by Gillespie's method."""
    events = list(
        zip(rng.exponential(size=20_000).tolist(), rng.random(20_000).tolist(), strict=True)
    )

    def fun(rates: np.ndarray) -> float:
        (birth, death), now, count, area = rates.tolist(), 0.0, 0, 0.0
        if min(birth, death) <= 0:
            raise ValueError("rates must be positive")
        for wait, choice in events:
            total = birth + death * count
            if now + wait / total > end:
                return (area + count * (end - now)) / end
            now, area = now + wait / total, area + count * wait / total
            count += 1 if choice * total < birth else -1
        return area / now

    return _of_mean(
        fun, [5, 0.5], lambda r: r[0] / r[1] * (1 + np.expm1(-r[1] * end) / (r[1] * end))
    )


def matched_share(rng: Rng) -> Simulator:
    """The squared miss of a simulated share."""
    z = rng.normal(size=10_000)
    return _of_mean(
        lambda p: (np.mean(p[0] + z > 0) - 0.4) ** 2,
        rng.uniform(0.4, 1),
        lambda p: (stats.norm.cdf(p[0]) - 0.4) ** 2,
    )


def count(rng: Rng) -> Simulator:
    """The fixed points that lie in an ellipse."""
    points = rng.normal(size=(2, int(_size(rng, 2e3, 2e4)))) ** 2
    radii = rng.uniform(0.7, 1.5, 2)
    angles = np.linspace(0, np.pi, 64, endpoint=False)

    def mean(r: np.ndarray) -> float:
        squares = 1 / ((np.cos(angles) / r[0]) ** 2 + (np.sin(angles) / r[1]) ** 2)
        return points.shape[1] * np.mean(-np.expm1(-squares / 2))

    return _of_mean(lambda r: float(np.sum(r**-2.0 @ points < 1)), radii, mean)


def nearest_entry(rng: Rng) -> Simulator:
    """A table that is read at its nearest entry, times a smooth factor."""
    gap = _size(rng, 0.01, 3)
    return _of_mean(
        lambda t: np.exp(np.round(t[0] / gap) * gap / 100) * np.sqrt(t[0]),
        rng.uniform(100, 400),
        lambda t: np.exp(t[0] / 100) * np.sqrt(t[0]),
    )


def quantiser(rng: Rng) -> Simulator:
    levels, weights = int(_size(rng, 4, 256)), rng.uniform(0.5, 2, 2)
    return Simulator(
        lambda t: weights @ np.round(levels * t) / levels, rng.normal(size=2), lambda _: weights
    )


def printed_and_divided(rng: Rng) -> Simulator:
    digits, unit = rng.integers(4, 8), _size(rng, 0.1, 100)
    return Simulator(
        lambda x: float(f"{np.exp(x).sum():.{digits}g}") / unit,
        rng.uniform(0.2, 1.5, 3),
        lambda x: np.exp(x) / unit,
    )


def failing_runs(rng: Rng) -> Simulator:
    """One run in twenty gives NaN, either afresh or always at the same points."""
    repeatable, own = rng.random() < 0.5, rng.spawn(1)[0]

    def fun(x: np.ndarray) -> float:
        luck = np.random.default_rng(zlib.crc32(x.tobytes())) if repeatable else own
        return np.nan if luck.random() < 0.05 else float(f"{np.exp(x).sum():.6g}")

    return Simulator(fun, rng.uniform(0.2, 1.5, 3), np.exp)


def resumed_solver(rng: Rng, tolerance: float | None = None) -> Simulator:
    """An iteration that starts from where the last call left it."""
    tolerance, u = tolerance or _size(rng, 1e-8, 1e-3), [0.0]

    def fun(x: np.ndarray) -> float:
        while abs(u[0] - x[0]) > tolerance:
            u[0] += (x[0] - u[0]) / 2
        return (u[0] - 1) ** 2 + x[0] ** 2 / 10

    return Simulator(fun, rng.uniform(2, 4, 1), lambda x: 2 * (x - 1) + x / 5)


def blocked_queue(rng: Rng, room: int = 4) -> Simulator:
    """The share of customers who find a single server's waiting room full."""
    customers = rng.exponential(size=(4000, 2)).tolist()

    def fun(rates: np.ndarray) -> float:
        (arrival, service), now, leaving, lost = rates.tolist(), 0.0, [0.0] * room, 0
        for gap, work in customers:
            now += gap / arrival
            if leaving[-room] > now:
                lost += 1
            else:
                leaving.append(max(now, leaving[-1]) + work / service)
        return lost / len(customers)

    def mean(rates: np.ndarray) -> float:
        shares = (rates[0] / rates[1]) ** np.arange(room + 1)
        return shares[-1] / shares.sum()

    return _of_mean(fun, rng.uniform([0.8, 0.9], [1.3, 1.1]), mean)


def epidemic_cost(rng: Rng, people: int = 20_000) -> Simulator:
    """Sellke's final size, plus a smooth cost of the contact rate."""
    thresholds, first = np.sort(rng.exponential(size=people)), people // 50

    def fun(rate: np.ndarray) -> float:
        escapes = thresholds > rate[0] * (first + np.arange(people)) / people
        return (escapes.argmax() if escapes.any() else people) / people + 0.05 / rate[0]

    def mean(rate: np.ndarray) -> float:
        size = optimize.brentq(lambda z: z + np.expm1(-rate[0] * (z + 0.02)), 0, 1, xtol=1e-15)
        return size + 0.05 / rate[0]

    return _of_mean(fun, rng.uniform(1.4, 2.2), mean)


def newsvendor(rng: Rng) -> Simulator:
    """Revenue at a price, from customers who each have a limit."""
    limits = rng.exponential(10, size=int(_size(rng, 5e3, 5e4)))
    return _of_mean(
        lambda p: p[0] * np.mean(limits > p[0]),
        rng.uniform(2, 6),
        lambda p: p[0] * np.exp(-p[0] / 10),
    )


def misfit_of_printed(rng: Rng) -> Simulator:
    """Least squares on a model whose outputs were printed."""
    t, decimals = np.linspace(0, 4, 20), rng.integers(2, 6)
    data = 3 * np.exp(-t / 2) + 0.01 * rng.normal(size=20)
    return _of_mean(
        lambda p: np.sum(((p[0] * np.exp(-p[1] * t)).round(decimals) - data) ** 2),
        rng.uniform([1.5, 0.7], [2.2, 1.2]),
        lambda p: np.sum((p[0] * np.exp(-p[1] * t) - data) ** 2),
    )


def error_rate(rng: Rng) -> Simulator:
    """Of a threshold between two classes. Its jumps go both ways."""
    low, high = rng.normal(size=(2, 7001)) + [[0], [2]]
    return _of_mean(
        lambda c: (np.mean(low > c[0]) + np.mean(high < c[0])) / 2,
        rng.uniform(1.6, 2.4),
        lambda c: (stats.norm.sf(c[0]) + stats.norm.cdf(c[0] - 2)) / 2,
    )


def lost_sales(rng: Rng, stock: int = 12) -> Simulator:
    """The mean shortfall of a stock, with each day's Poisson demand drawn by inversion."""
    days, demands = rng.random(5000), np.arange(200)
    short = np.maximum(demands - stock, 0)
    return _of_mean(
        lambda m: np.mean(short[np.searchsorted(stats.poisson.cdf(demands[:-1], m[0]), days)]),
        rng.uniform(8, 14),
        lambda m: short @ stats.poisson.pmf(demands, m[0]),
    )


def barrier_option(rng: Rng, paths: int = 8000) -> Simulator:
    """A payment if a Brownian motion's largest value up to time 1 stays below a level."""
    ends, spares = rng.normal(size=paths), rng.exponential(size=paths)

    def fun(x: np.ndarray) -> float:
        level, volatility = x
        highest = volatility * (ends + np.sqrt(ends**2 + 2 * spares)) / 2
        return np.exp(-0.05) * np.mean(highest < level)

    return _of_mean(
        fun,
        rng.uniform([0.15, 0.15], [0.3, 0.3]),
        lambda x: np.exp(-0.05) * (2 * stats.norm.cdf(x[0] / x[1]) - 1),
    )


def time_of_landing(rng: Rng) -> Simulator:
    """Of a thrown ball, as the first step of a fixed length at which it is below the ground."""
    step = _size(rng, 1e-4, 1e-2)

    def exact(x: np.ndarray) -> float:
        return (x[0] + np.sqrt(x[0] ** 2 + 2 * 9.81 * x[1])) / 9.81

    return _of_mean(lambda x: np.ceil(exact(x) / step) * step, rng.uniform([3, 2], [12, 20]), exact)


def fleet_availability(rng: Rng) -> Simulator:
    """The share of machines whose two parts, of Weibull's lifetimes, both last for a year."""
    wear = rng.exponential(size=(2, int(_size(rng, 4e3, 4e4)))) ** 0.5
    return _of_mean(
        lambda life: np.mean((life[:, None] * wear).min(0) > 1),
        rng.uniform(1.2, 2.2, 2),
        lambda life: np.exp(-np.sum(life**-2.0)),
    )


def lost_calls(rng: Rng, lines: int = 6) -> Simulator:
    """The share of calls that find every line busy, whose mean is Erlang's formula."""
    calls = rng.exponential(size=(5000, 2)).tolist()

    def fun(x: np.ndarray) -> float:
        (rate, length), now, free_at, lost = x.tolist(), 0.0, [0.0] * lines, 0
        for gap, talk in calls:
            now += gap / rate
            if free_at[0] > now:
                lost += 1
            else:
                heapq.heapreplace(free_at, now + talk * length)
        return lost / len(calls)

    def mean(x: np.ndarray) -> float:
        return stats.poisson.pmf(lines, x.prod()) / stats.poisson.cdf(lines, x.prod())

    return _of_mean(fun, rng.uniform([1.5, 2.5], [2.5, 4]), mean)


def portfolio_default(rng: Rng) -> Simulator:
    """The mean loss on loans of unequal sizes, each lost if its assets end below its debt."""
    count = int(_size(rng, 5e3, 5e4))
    shocks, sizes = rng.normal(size=count), rng.uniform(0.5, 1.5, count)
    return _of_mean(
        lambda x: np.mean(sizes * (np.exp(x[1] * shocks) < x[0])),
        rng.uniform([0.6, 0.3], [0.8, 0.5]),
        lambda x: stats.norm.cdf(np.log(x[0]) / x[1]),
    )


def narrow_spread(rng: Rng) -> Simulator:
    """The share of samples below a threshold, where their spread is small beside their mean."""
    z, spread = np.sort(rng.normal(size=int(_size(rng, 5e3, 5e4)))), _size(rng, 1, 10)
    return _of_mean(
        lambda t: np.searchsorted(z, (t[0] - 100) / spread) / len(z) + t[0] / 100,
        100 + spread * rng.uniform(-1, 1),
        lambda t: stats.norm.cdf((t[0] - 100) / spread) + t[0] / 100,
    )


def two_classes(rng: Rng) -> Simulator:
    """The count below a threshold, of a broad class and of a small one that lies close to x."""
    many, spread = int(_size(rng, 2e4, 2e5)), _size(rng, 0.1, 5)
    few = int(many * _size(rng, 0.003, 0.1))
    samples = np.sort(np.append(rng.normal(100, 60, many), rng.normal(100, spread, few)))
    return _of_mean(
        lambda t: float(np.searchsorted(samples, t[0])),
        100 + spread * rng.uniform(-1.2, 1.2),
        lambda t: many * stats.norm.cdf(t[0], 100, 60) + few * stats.norm.cdf(t[0], 100, spread),
    )


def _steep(rng: Rng, shape: Callable) -> tuple[np.ndarray, Function]:
    x, width, height = rng.uniform(0.5, 2, 1), _size(rng, 1e-3, 0.1), rng.uniform(0.01, 0.03)
    centre = x[0] + width * rng.uniform(-1.5, 1.5)
    return x, lambda t: t[0] ** 2 / 2 + height * shape((t[0] - centre) / width)


def count_and_penalty(rng: Rng, shape: Callable = np.tanh) -> Simulator:
    """A count, plus a smooth penalty that sets in close to x."""
    (x, penalty), places = _steep(rng, shape), np.sort(rng.uniform(0, 4, 400_000))
    return _of_mean(
        lambda t: np.searchsorted(places, t[0]) / 1e5 + penalty(t), x, lambda t: t[0] + penalty(t)
    )


def count_on_a_wave(rng: Rng) -> Simulator:
    return count_and_penalty(rng, np.sin)


def edge_in_a_table(rng: Rng) -> Simulator:
    """A fine table, read at its nearest entry."""
    (x, exact), gap = _steep(rng, np.tanh), _size(rng, 1e-6, 1e-4)
    return _of_mean(lambda t: exact(np.round(t / gap) * gap), x, exact)


def call_option(rng: Rng) -> Simulator:
    """At any time from days to years before it expires. Each path adds a kink."""
    z, spread = rng.normal(size=int(_size(rng, 5e3, 5e4))), _size(rng, 0.3, 30)
    return Simulator(
        lambda s: np.maximum(s[0] - 100 + spread * z, 0).mean(),
        100 + spread * rng.uniform(-1, 1, 1),
        lambda s: stats.norm.cdf((s - 100) / spread),
    )


def expected_shortfall(rng: Rng) -> Simulator:
    """The function whose least value is the mean of the worst losses."""
    z, share = rng.normal(size=int(_size(rng, 2e3, 5e4))), rng.uniform(0.05, 0.3)
    return Simulator(
        lambda t: t[0] + np.maximum(z - t[0], 0).mean() / share,
        rng.uniform(0.5, 1.5, 1),
        lambda t: 1 - stats.norm.sf(t) / share,
    )


def edge_between_entries(rng: Rng) -> Simulator:
    """A fine table, with straight lines between its entries."""
    (x, exact), places = _steep(rng, np.tanh), np.arange(-1, 6, _size(rng, 1e-5, 3e-4))
    entries = exact(places[None])
    return _of_mean(lambda t: np.interp(t[0], places, entries), x, exact)


def second_order(kind: Callable[[Rng], Simulator], rng: Rng) -> Simulator:
    """With the Hessian of the trend in place of its gradient."""
    fun, x, gradient = kind(rng)

    def hessian(y: np.ndarray) -> np.ndarray:
        steps = np.diag(1e-4 * y)
        return np.array([(gradient(y + h) - gradient(y - h)) / (2 * h.sum()) for h in steps])

    return Simulator(fun, x, hessian)


def of_two_variables(kind: Callable[[Rng], Simulator], rng: Rng) -> Simulator:
    """A kind with one variable, at a weighted mean of two."""
    (fun, x, gradient), share = kind(rng), rng.uniform(0.3, 0.7)
    mean = np.array([[share, 1 - share]])
    return Simulator(lambda y: fun(mean @ y), x.repeat(2), lambda y: gradient(mean @ y) @ mean)


def ripple(rng: Rng) -> Simulator:
    length, height = _size(rng, 1e-6, 1e-2), _size(rng, 0.1, 10)
    return Simulator(
        lambda t: t[0] ** 2 + height * length * np.sin(t[0] / length),
        rng.uniform(0.5, 2, 1),
        lambda t: 2 * t + height * np.cos(t / length),
    )


def _near(rng: Rng) -> tuple[np.ndarray, float]:
    x = rng.uniform(0.5, 2, 1)
    return x, x[0] + rng.choice([-1, 1]) * _size(rng, 1e-6, 0.1)


def one_kink(rng: Rng) -> Simulator:
    (x, place), size = _near(rng), _size(rng, 0.01, 10)
    return Simulator(
        lambda t: np.exp(t[0]) + size * abs(t[0] - place),
        x,
        lambda t: np.exp(t) + size * np.sign(t - place),
    )


def one_jump(rng: Rng) -> Simulator:
    (x, place), size = _near(rng), _size(rng, 1e-3, 10)
    return Simulator(lambda t: np.exp(t[0]) + size * (t[0] > place), x, np.exp)


def _readings(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    places = np.sort(rng.uniform(0, 10, int(_size(rng, 30, 3000))))
    return places, np.sqrt(places) + _size(rng, 1e-4, 0.1) * rng.normal(size=len(places))


def joined_readings(rng: Rng) -> Simulator:
    """Straight lines through noisy data at uneven places."""
    line = interpolate.make_interp_spline(*_readings(rng), k=1)
    return Simulator(lambda t: float(line(t[0])), rng.uniform(3, 7, 1), line.derivative())


def spline_of_readings(rng: Rng) -> Simulator:
    curve = interpolate.PchipInterpolator(*_readings(rng))
    return Simulator(lambda t: float(curve(t[0])), rng.uniform(3, 7, 1), curve.derivative())


def two_regimes(rng: Rng) -> Simulator:
    """Another formula takes over nearby."""
    x, place = _near(rng)
    return Simulator(
        lambda t: np.exp(t[0]) if t[0] < place else 2 / t[0],
        x,
        lambda t: np.where(t < place, np.exp(t), -2 / t**2),
    )


def noisy_kink(rng: Rng, noise: float = 1e-3) -> Simulator:
    """A parabola with a kink within a fifth of x."""
    x, jump = rng.uniform(0.5, 2, 1), _size(rng, 0.2, 2)
    kink = x[0] + rng.choice([-1, 1]) * _size(rng, 1e-3, 0.2)
    return Simulator(
        lambda t: t[0] ** 2 / 2 + jump * abs(t[0] - kink) + noise * rng.normal(),
        x,
        lambda t: t + jump * np.sign(t - kink),
    )


def narrow_feature(rng: Rng, shape: Callable, lowest: float, printed: bool = False) -> Simulator:
    """Beside x, and from `lowest` to three times as many deviations, or last digits, high."""
    x, width, noise = rng.uniform(0.5, 2, 1), _size(rng, 1e-3, 0.1), 1e-3
    centre, height = x + width * rng.uniform(-1.5, 1.5), noise * rng.uniform(lowest, 3 * lowest)

    def mean(t: np.ndarray) -> np.ndarray:
        return t * t + height * shape((t - centre) / width)

    def fun(t: np.ndarray) -> float:
        return round(mean(t)[0], 3) if printed else mean(t)[0] + noise * rng.normal()

    return Simulator(fun, x, lambda t: mean(t + 1e-30j).imag * 1e30)


# The kinds that are held out are not used to choose the rules or constants for gradients.
ROUGH = {
    "tuning": (digital_option, birth_and_death, matched_share, count, nearest_entry, quantiser,
               printed_and_divided, failing_runs, resumed_solver, newsvendor, lost_sales,
               time_of_landing, blocked_queue),
    "held out": (epidemic_cost, misfit_of_printed, error_rate, barrier_option, fleet_availability,
                 lost_calls, portfolio_default),
}  # fmt: skip
# Their trends change over a length that is far shorter than x. All were used in tuning.
NARROW = {
    "tuning": (narrow_spread, two_classes, count_and_penalty, count_on_a_wave, edge_in_a_table)
}
# Their many kinks give a second derivative a trend. All were used in tuning.
KINKED = call_option, expected_shortfall, edge_between_entries
LOCAL = {
    "tuning": (ripple, one_kink, one_jump, joined_readings),
    "held out": (spline_of_readings, two_regimes),
}
