"""Standard problems as NumPy functions that compute in the dtype of their argument.

Sums of squares from Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), at their starting points and
with their data; the models of NIST's nonlinear regression sets, on generated data; and a few
classics of unconstrained optimisation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, sin, sqrt


class Problem(NamedTuple):
    name: str
    fun: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """By complex steps in extended precision."""
        points = x.astype(np.clongdouble) + 1e-60j * np.eye(len(x))
        return np.array([self.fun(point).imag * 1e60 for point in points], float)


def like(x, values):
    return np.asarray(values, float).astype(x.real.dtype)


def index(x, count):
    return like(x, np.arange(1, count + 1))


def joined(*parts):
    return np.concatenate([np.atleast_1d(part) for part in parts])


def padded(x):
    return joined(0 * x[0], x, 0 * x[0])


BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39]
BELL = [0.0009, 0.0044, 0.0175, 0.054, 0.1295, 0.242, 0.3521, 0.3989]
MEYER = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
MEYER += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
KOWALIK = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
KOWALIK_U = [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625]


def bard(x):
    u = index(x, 15)
    return like(x, BARD) - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gaussian(x):
    t = (8 - index(x, 15)) / 2
    return x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - like(x, BELL + BELL[-2::-1])


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * bool(x[0].real < 0)
    return joined(10 * (x[2] - 10 * turn), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2])


def gulf(x):
    t = index(x, 20) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return exp(-(((y - x[1]) ** 2) ** (x[2] / 2)) / x[0]) - t


def box(x):
    t = index(x, 10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return joined(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def wood(x):
    a, b, c, d = x
    valleys = joined(10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c)
    return joined(valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


def kowalik_osborne(x):
    u = like(x, KOWALIK_U)
    return like(x, KOWALIK) - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])


def brown_dennis(x):
    t = index(x, 20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs(x):
    t = index(x, 13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x):
    powers = (index(x, 29) / 29)[:, None] ** (index(x, len(x)) - 1)
    fit = powers[:, :-1] @ (index(x, len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1
    return joined(fit, x[0], x[1] - x[0] ** 2 - 1)


def penalty_2(x):
    i, e = index(x, len(x)), exp(x / 10)
    middle = joined(e[1:] + e[:-1] - exp(i[1:] / 10) - exp(i[:-1] / 10), e[1:] - exp(-i[0] / 10))
    return joined(x[0] - 0.2, 1e-5**0.5 * middle, np.sum(i[::-1] * x * x) - 1)


def variably_dimensioned(x):
    total = np.sum(index(x, len(x)) * (x - 1))
    return joined(x - 1, total, total**2)


def boundary_value(x):
    h = 1 / (len(x) + 1)
    return 2 * x - padded(x)[:-2] - padded(x)[2:] + h * h * (x + h * index(x, len(x)) + 1) ** 3 / 2


def integral_equation(x):
    t = index(x, len(x)) / (len(x) + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * (kernel @ (x + t + 1) ** 3)


def broyden_banded(x):
    gap = np.subtract.outer(range(len(x)), range(len(x)))
    return x * (2 + 5 * x * x) + 1 - like(x, (gap <= 5) & (gap >= -1) & (gap != 0)) @ (x * (1 + x))


def chebyquad(x):
    older, newer, found = 1 + 0 * x, 2 * x - 1, []
    for degree in range(1, len(x) + 1):
        found.append(np.mean(newer) + (0 if degree % 2 else 1 / (degree * degree - 1)))
        older, newer = newer, 2 * (2 * x - 1) * newer - older
    return joined(*found)


def jennrich_sampson(x):
    i = index(x, 10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def freudenstein_roth(x):
    a, b = x
    return joined(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def trigonometric(x):
    return len(x) - np.sum(cos(x)) + index(x, len(x)) * (1 - cos(x)) - sin(x)


GRID = np.arange(1, 9) / 9
RESIDUALS = {
    "rosenbrock": (lambda x: joined(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]), [-1.2, 1] * 3),
    "freudenstein-roth": (freudenstein_roth, [0.5, -2]),
    "powell-badly-scaled": (
        lambda x: joined(1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001),
        [0, 1],
    ),
    "brown-badly-scaled": (lambda x: joined(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2), [1, 1]),
    "beale": (
        lambda x: like(x, [1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4, dtype="i1")),
        [1, 1],
    ),
    "jennrich-sampson": (jennrich_sampson, [0.3, 0.4]),
    "helical-valley": (helical_valley, [-1, 0, 0]),
    "bard": (bard, [1, 1, 1]),
    "gaussian": (gaussian, [0.4, 1, 0]),
    "meyer": (
        lambda x: x[0] * exp(x[1] / (45 + 5 * index(x, 16) + x[2])) - like(x, MEYER),
        [0.02, 4000, 250],
    ),
    "gulf": (gulf, [5, 2.5, 0.15]),
    "box": (box, [0, 10, 20]),
    "powell-singular": (powell_singular, [3, -1, 0, 1]),
    "wood": (wood, [-3, -1, -3, -1]),
    "kowalik-osborne": (kowalik_osborne, [0.25, 0.39, 0.415, 0.39]),
    "brown-dennis": (brown_dennis, [25, 5, -5, -1]),
    "biggs": (biggs, [1, 2, 1, 1, 1, 1]),
    "watson": (watson, [0] * 6),
    "penalty-1": (lambda x: joined(1e-5**0.5 * (x - 1), np.sum(x * x) - 0.25), range(1, 11)),
    "penalty-2": (penalty_2, [0.5] * 4),
    "variably-dimensioned": (variably_dimensioned, 1 - np.arange(1, 9) / 8),
    "trigonometric": (trigonometric, [0.1] * 10),
    "brown-almost-linear": (
        lambda x: joined(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1),
        [0.5] * 7,
    ),
    "boundary-value": (boundary_value, GRID * (GRID - 1)),
    "integral-equation": (integral_equation, GRID * (GRID - 1)),
    "broyden-tridiagonal": (
        lambda x: (3 - 2 * x) * x - padded(x)[:-2] - 2 * padded(x)[2:] + 1,
        [-1] * 8,
    ),
    "broyden-banded": (broyden_banded, [-1] * 10),
    "chebyquad": (chebyquad, GRID),
}


def rational(b, t):
    return (b[0] + t * (b[1] + t * (b[2] + t * b[3]))) / (1 + t * (b[4] + t * (b[5] + t * b[6])))


def decays(b, t):
    return sum(size * exp(-rate * t) for size, rate in b.reshape(-1, 2))


def peaks(b, t):
    return b[0] * exp(-b[1] * t) + sum(
        a * exp(-(((t - c) / w) ** 2)) for a, c, w in b[2:].reshape(2, 3)
    )


# The model, the range of its data, the parameters behind the data, and the starting point.
FITS = {
    "misra1a": (lambda b, t: b[0] * (1 - exp(-b[1] * t)), (77, 760), [239, 5.5e-4], [500, 1e-4]),
    "misra1b": (
        lambda b, t: b[0] * (1 - (1 + b[1] * t / 2) ** -2),
        (77, 760),
        [338, 3.9e-4],
        [300, 2e-4],
    ),
    "misra1c": (
        lambda b, t: b[0] * (1 - (1 + 2 * b[1] * t) ** -0.5),
        (77, 760),
        [636, 2.1e-4],
        [500, 1e-4],
    ),
    "chwirut": (
        lambda b, t: exp(-b[0] * t) / (b[1] + b[2] * t),
        (0.5, 6),
        [0.19, 6e-3, 0.011],
        [0.1, 0.01, 0.02],
    ),
    "lanczos": (decays, (0, 1.15), [0.095, 1, 0.86, 3, 1.56, 5], [1.2, 0.3, 5.6, 5.5, 6.5, 7.6]),
    "gauss": (
        peaks,
        (1, 250),
        [99, 0.0105, 100, 67.5, 23, 72, 179, 18],
        [97, 0.009, 100, 65, 20, 70, 178, 16.5],
    ),
    "danwood": (lambda b, t: b[0] * t ** b[1], (1.3, 1.7), [0.77, 3.86], [1, 5]),
    "kirby": (
        lambda b, t: (b[0] + t * (b[1] + t * b[2])) / (1 + t * (b[3] + t * b[4])),
        (10, 370),
        [1.67, -0.139, 2.6e-3, -1.7e-3, 2.2e-5],
        [2, -0.1, 3e-3, -1e-3, 1e-5],
    ),
    "hahn": (
        rational,
        (14, 850),
        [1.08, -0.123, 4.1e-3, -1.4e-6, -5.8e-3, 2.4e-4, -1.2e-7],
        [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6],
    ),
    "thurber": (
        rational,
        (-3, 2.2),
        [1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497],
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03],
    ),
    "osborne": (
        lambda b, t: b[0] + b[1] * exp(-t * b[3]) + b[2] * exp(-t * b[4]),
        (0, 320),
        [0.375, 1.94, -1.46, 0.0129, 0.0221],
        [0.5, 1.5, -1, 0.01, 0.02],
    ),
    "roszman": (
        lambda b, t: b[0] - b[1] * t - np.arctan(b[2] / (t - b[3])) / np.pi,
        (-4870, -460),
        [0.2, -6.2e-6, 1204, -181],
        [0.1, -1e-5, 1000, -100],
    ),
    "boxbod": (lambda b, t: b[0] * (1 - exp(-b[1] * t)), (1, 10), [214, 0.547], [1, 1]),
    "rat42": (
        lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)),
        (9, 79),
        [72.5, 2.62, 0.0674],
        [100, 1, 0.1],
    ),
    "rat43": (
        lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)) ** (1 / b[3]),
        (1, 15),
        [700, 5.28, 0.76, 1.28],
        [100, 10, 1, 1],
    ),
    "eckerle": (
        lambda b, t: b[0] / b[1] * exp(-(((t - b[2]) / b[1]) ** 2) / 2),
        (400, 500),
        [1.55, 4.09, 451.5],
        [1.5, 5, 450],
    ),
    "bennett": (
        lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
        (7.4, 12.3),
        [-2524, 46.7, 0.932],
        [-2000, 50, 0.8],
    ),
}

CLASSICS = {
    "ackley": (
        lambda x: (
            20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x * x))) - exp(np.mean(cos(2 * np.pi * x)))
        ),
        [1.3, -2.1, 0.4, 3.7],
    ),
    "rastrigin": (lambda x: np.sum(x * x - 10 * cos(2 * np.pi * x) + 10), [1.3, -2.1, 0.4, 4.7]),
    "griewank": (
        lambda x: 1 + np.sum(x * x) / 4000 - np.prod(cos(x / sqrt(index(x, len(x))))),
        [120, -310, 45, 8],
    ),
    "cliff": (lambda x: (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + exp(20 * (x[0] - x[1])), [0, -1]),
    "humps": (lambda x: np.prod(sin(20 * x)) ** 2 + 0.05 * np.sum(x * x), [-506, -506.2]),
    "entropy": (lambda x: np.sum(x * np.log(x)), [0.7, 0.25, 0.049, 0.001]),
    "log-sum-exp": (lambda x: np.log(np.sum(exp(5 * x))), [0.2, -0.4, 1.1, 0.9, 0]),
}


def _squared(residuals):
    return lambda x: np.sum(residuals(x) ** 2)


def _fit(model, span, truth):
    t = np.linspace(*span, 30)
    y = model(np.array(truth), t) * (1 + 0.01 * np.random.default_rng(0).normal(size=len(t)))
    return _squared(lambda b: model(b, like(b, t)) - like(b, y))


def problems() -> list[Problem]:
    found = [(name, _squared(f), x) for name, (f, x) in RESIDUALS.items()]
    found += [(name, _fit(*fit[:3]), fit[3]) for name, fit in FITS.items()]
    found += [(name, *pair) for name, pair in CLASSICS.items()]
    return [Problem(name, fun, np.array(x, float)) for name, fun, x in found]


def badly_scaled_fits(seed: int) -> list[Problem]:
    """Each fit near its minimum, with every parameter in a random unit."""
    rng, found = np.random.default_rng(seed), []
    for name, (model, span, truth, _) in FITS.items():
        fun, units = _fit(model, span, truth), 10.0 ** rng.integers(-6, 7, len(truth))
        scaled = Problem(f"{name}, scaled", lambda x, f=fun, u=units: f(x / like(x, u)), units)
        found.append(scaled._replace(x=units * truth))
    return found
