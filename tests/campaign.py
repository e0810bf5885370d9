"""Hostile sample sets with exactly known constants, to hold `bound` against the true error.

The truth is worked out in NumPy's extended precision, and its own rounding is declared as noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx

from .sets import conditioned, stencil

WIDE = np.longdouble


class Outcome(NamedTuple):
    error: np.ndarray
    bound: np.ndarray

    @property
    def violations(self):
        return int(np.sum(np.isfinite(self.bound) & ~(self.error <= self.bound)))


def wide(array):
    return np.asarray(array).astype(float).astype(WIDE)


def length(vectors):
    return np.sqrt(np.sum(vectors * vectors, axis=-1))


def exact_rows(method, points):
    steps = points[:, 1:] - points[:, :1]
    if method in ("gsg", "from_points"):
        return steps
    forward, backward = np.split(steps, 2, axis=1)
    weight = (length(backward) / length(forward))[..., None] ** 2 if method == "gacsg" else 1
    return np.nan_to_num(weight * forward - backward, posinf=0, neginf=0)


def projected_error(difference, rows):
    """The length of `difference` within the span of the rows."""
    if rows.shape[1] >= rows.shape[2]:  # a finite bound then claims all of the space
        return length(difference)
    basis = []
    for row in rows.swapaxes(0, 1):
        for unit in basis * 2:
            row = row - np.sum(row * unit, axis=-1, keepdims=True) * unit
        basis.append(np.nan_to_num(row / length(row)[:, None]))
    return length(np.stack([np.sum(unit * difference, axis=-1) for unit in basis], axis=-1))


def hostile_stencil(rng, method, p, n, dtype, sets, shared):
    info = jnp.finfo(dtype)
    eps, widest = float(info.eps), min(1e6, float(info.max) / 16)

    def log_uniform(low, high, *shape):
        return np.exp(rng.uniform(np.log(low), np.log(high), (sets, *shape)))

    def sometimes(share, *shape):
        return rng.uniform(size=(sets, *shape)) < share

    x = rng.normal(size=(sets, n)) * log_uniform(1e-3, widest, 1) * ~sometimes(0.2, 1)
    kappa = np.where(sometimes(0.5), log_uniform(1, 10), log_uniform(1, 1 / eps))
    directions = conditioned(rng, p, n, kappa)
    directions = np.where(sometimes(0.15, 1, 1), np.eye(n)[np.arange(p) % n], directions)
    directions *= np.where(sometimes(0.1, 1, 1), log_uniform(1e-3, 1, 1, n), 1)
    reach = np.maximum(length(x), 1e-3)[:, None, None]
    directions *= np.where(
        sometimes(0.7, 1, 1), log_uniform(eps / 4, 4, 1, 1) * reach, log_uniform(eps, 10, 1, 1)
    )
    directions *= np.where(sometimes(0.03, 1, 1), float(info.tiny) ** rng.uniform(0.3, 1), 1)
    turn = (
        rng.normal(size=directions.shape)
        * length(directions)[..., None]
        * log_uniform(eps, 1, 1, 1)
    )
    stretch = np.where(sometimes(0.3, 1, 1), 1, log_uniform(0.1, 4, p, 1)) * np.where(
        sometimes(0.1, p, 1), -1, 1
    )
    reflections = stretch * directions + turn * sometimes(0.5, 1, 1)
    if shared:
        directions, reflections = directions[0], reflections[0]
    return stencil(method, *(a.astype(dtype) for a in (x, directions, reflections)))


def trial(seed, method, p, n, dtype, sets, *, solver="svd", native=True, shared=False):
    """Cubics and sines whose constants are attained, with noise at its stated limit."""
    rng = np.random.default_rng(seed)
    eps = float(jnp.finfo(dtype).eps)
    with np.errstate(all="ignore"):
        s = hostile_stencil(rng, method, p, n, dtype, sets, shared)
        points = wide(s.points)
        steps = points - points[:, :1]

        def size(absent):
            return wide(
                10 ** rng.uniform(-3, 2, (sets, 1)) * (rng.uniform(size=(sets, 1)) > absent)
            )

        first_order = method in ("gsg", "from_points")
        slope = wide(rng.normal(size=(sets, n))) * size(0.1)
        axis = wide(rng.normal(size=(sets, n)))
        axis /= length(axis)[:, None]
        along = np.sum(steps * axis[:, None], axis=-1)
        round_part, ridge, sine = size(0.5), size(0.5), size(0.7)
        cubic = size(0.5) * (not first_order)
        terms = [
            size(0.5) * 10 ** rng.uniform(0, 2 if dtype == "float16" else 7, (sets, 1)) + 0 * along,
            *np.moveaxis(steps * slope[:, None], -1, 0),
            round_part * length(steps) ** 2 / 2,
            ridge * along**2 / 2,
            cubic * along**3 / 6,
            sine * np.sin(along),
        ]
        exact = sum(terms)
        working = 4 * (n + 8) * np.finfo(WIDE).eps
        own_error = working * np.max(sum(map(np.abs, terms)) + sine * length(steps), axis=-1)
        noise = np.where(rng.uniform(size=sets) < 0.2, 8 * eps, 0)
        abs_noise = size(0.85)[:, 0] * eps
        signs = rng.choice([-1, 1], exact.shape)
        noisy = exact + signs * (noise[:, None] * np.abs(exact) + abs_noise[:, None])
        values = noisy.astype(float).astype(dtype)

        def above(constant):
            return np.asarray(constant, float).reshape(sets) * (1 + 2e-7) + 1e-300

        found = jsx.solve(
            s,
            values,
            lipschitz=above(round_part + ridge + sine if first_order else cubic + sine),
            hessian_norm=above(round_part + ridge),
            noise=above(noise + eps / 2 * (1 + 16 * eps + 2.0**-11)),
            abs_noise=above(abs_noise * (1 + eps) + own_error + float(jnp.finfo(dtype).tiny)),
            solver=solver,
            dtype=dtype if native else None,
        )
        difference = wide(found.gradient) - (slope + sine * axis)
        return Outcome(projected_error(difference, exact_rows(method, points)), wide(found.bound))
