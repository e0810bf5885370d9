"""Built-in functions. All but `sines` are from Moré, Garbow and Hillstrom (ACM TOMS 7, 1981)."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Float

    Vector = Float[Array, " n"]
    Scalar = Float[Array, ""]
    ScalarFunction = Callable[[Vector], Scalar]


@dataclasses.dataclass(frozen=True)
class Specimen:
    fun: Callable[[Vector], Scalar]
    start: Callable[[int], np.ndarray] = np.ones
    # It takes only this many variables, or any multiple of `block`.
    only: int | None = None
    block: int = 1
    # Bounds on the second and third derivatives' 2-norms where every |xᵢ| is within a reach.
    constants: Callable[[float], tuple[float, float]] | None = None

    @property
    def built_in(self) -> bool:
        return any(self is own for own in PROBLEMS.values())


def _squares(*residuals: Array) -> Scalar:
    return jnp.sum(jnp.concatenate([jnp.ravel(part) for part in residuals]) ** 2)


def _index(n: int) -> Float[np.ndarray, " n"]:
    return np.arange(1.0, n + 1)


def _neighbours(x: Vector) -> tuple[Vector, Vector]:
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def rosenbrock(x: Vector) -> Scalar:
    return _squares(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def _rosenbrock_constants(reach: float) -> tuple[float, float]:
    """The Frobenius norms of one pair's block."""
    second = math.hypot(1200 * reach**2 + 400 * reach + 2, 400 * reach, 400 * reach, 200)
    return second, math.hypot(2400 * reach, 400, 400, 400)


def freudenstein_roth(x: Vector) -> Scalar:
    a, b = x
    return _squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def powell_badly_scaled(x: Vector) -> Scalar:
    return _squares(1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001)


def brown_badly_scaled(x: Vector) -> Scalar:
    return _squares(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def beale(x: Vector) -> Scalar:
    return _squares(*(y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)))


def powell_singular(x: Vector) -> Scalar:
    a, b, c, d = x.reshape(-1, 4).T
    return _squares(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def wood(x: Vector) -> Scalar:
    a, b, c, d = x
    valleys = _squares(10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c)
    return valleys + _squares(10**0.5 * (b + d - 2), (b - d) / 10**0.5)


def penalty(x: Vector) -> Scalar:
    return _squares(1e-5**0.5 * (x - 1), jnp.sum(x * x) - 0.25)


def variably_dimensioned(x: Vector) -> Scalar:
    total = jnp.sum(_index(len(x)) * (x - 1))
    return _squares(x - 1, total, total**2)


def trigonometric(x: Vector) -> Scalar:
    return _squares(len(x) - jnp.sum(jnp.cos(x)) + _index(len(x)) * (1 - jnp.cos(x)) - jnp.sin(x))


def boundary_value(x: Vector) -> Scalar:
    h, (before, after) = 1 / (len(x) + 1), _neighbours(x)
    return _squares(2 * x - before - after + h * h * (x + h * _index(len(x)) + 1) ** 3 / 2)


def broyden_tridiagonal(x: Vector) -> Scalar:
    before, after = _neighbours(x)
    return _squares((3 - 2 * x) * x - before - 2 * after + 1)


def sines(x: Vector) -> Scalar:
    return jnp.sum(jnp.sin(x))


def _tiled(*pattern: float) -> Callable[[int], np.ndarray]:
    return lambda n: np.resize(np.array(pattern, float), n)


PROBLEMS = {
    "rosenbrock": Specimen(rosenbrock, _tiled(-1.2, 1), block=2, constants=_rosenbrock_constants),
    "freudenstein-roth": Specimen(freudenstein_roth, _tiled(0.5, -2), only=2),
    "powell-badly-scaled": Specimen(powell_badly_scaled, _tiled(0, 1), only=2),
    "brown-badly-scaled": Specimen(brown_badly_scaled, only=2),
    "beale": Specimen(beale, only=2),
    "powell-singular": Specimen(powell_singular, _tiled(3, -1, 0, 1), block=4),
    "wood": Specimen(wood, _tiled(-3, -1), only=4),
    "penalty": Specimen(penalty, _index),
    "variably-dimensioned": Specimen(variably_dimensioned, lambda n: 1 - _index(n) / n),
    "trigonometric": Specimen(trigonometric, lambda n: np.full(n, 1 / n)),
    "boundary-value": Specimen(
        boundary_value, lambda n: _index(n) * (_index(n) - n - 1) / (n + 1) ** 2
    ),
    "broyden-tridiagonal": Specimen(broyden_tridiagonal, _tiled(-1)),
    "sines": Specimen(sines, constants=lambda reach: (1.0, 1.0)),
}
