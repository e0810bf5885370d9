"""Random points, steps, functions and noise, from the middle of a format's range to its edges."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

WIDE = np.longdouble


class Outcome(NamedTuple):
    error: np.ndarray
    bound: np.ndarray
    # Sets that were drawn with nothing hostile about them.
    ordinary: np.ndarray

    @property
    def violations(self):
        return int(np.sum(np.isfinite(self.bound) & ~(self.error <= self.bound)))


def wide(array):
    return np.asarray(array).astype(float).astype(WIDE)


def length(vectors):
    return np.sqrt(np.sum(vectors * vectors, axis=-1))


def within_span(vectors, rows):
    """The coordinates of each set's vectors, of shape (sets, ..., n), in the span of its rows."""
    if rows.shape[1] >= rows.shape[2]:  # a finite bound then claims all of the space
        return vectors
    basis = []
    for row in rows.swapaxes(0, 1):
        for unit in basis * 2:
            row = row - np.sum(row * unit, axis=-1, keepdims=True) * unit
        basis.append(np.nan_to_num(row / length(row)[:, None]))
    return np.einsum("s...n,ksn->s...k", vectors, np.array(basis))


class Draws:
    """One batch. A quarter of its sets are ordinary, and the others hostile in several ways."""

    def __init__(self, seed, sets, dtype, edges=True):
        self.rng, self.sets, self.info = np.random.default_rng(seed), sets, jnp.finfo(dtype)
        self.eps = float(self.info.eps)
        self.ordinary = self.rng.uniform(size=sets) < 0.25
        # Powers of two for the lengths and for the values, over the whole range and past its ends.
        low, high = self.info.minexp - self.info.nmant, self.info.maxexp
        self.unit, self.size = (
            np.ldexp(WIDE(1), self.rng.integers(low, high, sets) * self.sometimes(0.6 * edges))
            for _ in range(2)
        )

    def sometimes(self, share, *shape):
        hostile = ~self.ordinary.reshape(-1, *[1] * len(shape))
        return hostile & (self.rng.uniform(size=(self.sets, *shape)) < share)

    def between(self, low, high, *shape):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), (self.sets, *shape)))

    def normal(self, *shape):
        return self.rng.normal(size=(self.sets, *shape))

    def geometry(self, p, n):
        """x, directions and reflections, in extended precision."""
        eps, sometimes, between = self.eps, self.sometimes, self.between
        far = min(1e6, float(self.info.max) / 64)
        x = self.normal(n) * np.where(sometimes(0.7, 1), between(1e-3, far, 1), 1)
        x *= ~sometimes(0.15, 1) & ~sometimes(0.1, n)
        axes = np.eye(n)[np.arange(p) % n]
        steps = np.where(
            sometimes(0.7, 1, 1), self.normal(p, n), axes + self.normal(p, n) / (4 * n)
        )
        nearly = sometimes(0.35, 1) * (1 - between(eps, 1, 1))
        steps[:, -1] += nearly * (steps[:, 0] - steps[:, -1])
        steps = np.where(sometimes(0.15, 1, 1), axes, steps)
        steps *= np.where(sometimes(0.1, 1, 1), between(1e-3, 1, 1, n), 1)
        reach = np.maximum(length(x), 1e-3)[:, None, None]
        usual = between(eps**0.4, 0.5, 1, 1) * np.maximum(reach, 1)
        steps *= np.where(sometimes(0.7, 1, 1), between(eps / 4, 4, 1, 1) * reach, usual)
        # With fewer directions than variables, a variable that none moves can be far larger.
        still = sometimes(0.3 * (p < n), 1) & (np.arange(n) == 0)
        x = np.where(still, between(1, far, 1) * np.abs(steps).max((1, 2))[:, None] / eps**0.5, x)
        stretch = np.where(sometimes(0.3, 1, 1), 1, between(0.5, 2, p, 1))
        stretch *= np.where(sometimes(0.3, 1, 1), between(0.1, 2, p, 1), 1)
        stretch *= np.where(sometimes(0.1, p, 1), -1, 1)
        turn = self.normal(p, n) * length(steps)[..., None] * between(eps, 1, 1, 1) ** 0.5
        back = stretch * steps + turn * sometimes(0.5, 1, 1)
        unit = self.unit[:, None, None] * ~still[:, None]
        return x * self.unit[:, None], steps * unit, back * unit

    def polynomial(self, n, degree):
        """Of terms up to this degree, each of which is sometimes missing."""

        def coefficient(order, absent):
            sizes = self.between(1e-3, 30) * ~self.sometimes(absent) * (order <= degree)
            return sizes * self.size / self.unit**order

        offset = coefficient(0, 0.5) * np.where(
            self.sometimes(0.5), self.between(1, 1 / self.eps), 1
        )
        axis = wide(self.normal(n))
        slope = self.normal(n) * coefficient(1, 0.1)[:, None]
        ridges = [coefficient(order, 0.5) for order in (2, 3, 4)]
        return Polynomial(offset, slope, coefficient(2, 0.5), axis / length(axis)[:, None], *ridges)

    def values(self, exact, own_error, signs, dtype):
        """The values with all the noise that is then stated, in the direction of `signs`."""
        info = jnp.finfo(dtype)
        eps = float(info.eps)
        noise = np.where(self.sometimes(0.3), self.between(eps, 64 * eps), 0)
        absolute = self.sometimes(0.2) * self.between(1e-3, 100) * eps * self.size
        noisy = exact + signs * (noise[:, None] * np.abs(exact) + absolute[:, None])
        stated = {
            "noise": noise + eps / 2 * (1 + noise) * (1 + 2.0**-10),
            "abs_noise": (absolute + own_error) * (1 + eps) + float(info.smallest_subnormal),
        }
        return noisy.astype(float).astype(dtype), stated


class Polynomial(NamedTuple):
    """offset + slope·y + bowl·‖y‖²/2 + Σ ridgeₖ·(axis·y)ᵏ/k!, which attains its constants."""

    offset: np.ndarray
    slope: np.ndarray
    bowl: np.ndarray
    axis: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray

    def at(self, moves):
        """The values at moves of shape (sets, points, n), and the most that one is off."""
        linear, squares = moves * self.slope[:, None], np.sum(moves * moves, axis=-1)
        along, reach = np.sum(moves * self.axis[:, None], axis=-1), np.sqrt(squares.max(1))

        def ridge(t):
            return t * t * (self.second + t * (self.third + t * self.fourth / 4) / 3) / 2

        found = (self.offset + self.bowl * squares.T / 2 + ridge(along.T)).T + linear.sum(-1)
        sizes = self.offset + self.bowl * reach**2 + ridge(reach) + np.abs(linear).sum(-1).max(1)
        return found, 2 * (moves.shape[-1] + 8) * np.finfo(WIDE).eps * sizes

    def steepest(self, reach):
        bend = self.bowl + self.second + reach * (self.third / 2 + reach * self.fourth / 6)
        return length(self.slope) + reach * bend

    @property
    def hessian(self):
        bowl = self.bowl[:, None, None] * np.eye(self.axis.shape[1])
        return bowl + self.second[:, None, None] * self.axis[:, None] * self.axis[..., None]


def above(constant, dtype=np.float64):
    """The least number of `dtype`, subnormal if need be, that is safely at least the constant."""
    constant = np.asarray(constant, WIDE) * (1 + WIDE(2) ** -58)
    near = constant.astype(dtype)
    return np.where(near < constant, np.nextafter(near, dtype(np.inf)), near)
