"""Trials of `fit` and of the gradient operator, on weighted, ragged sets."""

import jax
import numpy as np

import jaxsimplex as jsx

from .draws import Draws, Outcome, above, length, wide


def _samples(draws, m, n, dtype):
    """Points around a place, the place, and weights that span the format's range."""
    x, steps, _ = draws.geometry(m, n)
    steps = steps * np.where(draws.ordinary[:, None, None], draws.normal(m, n) + 2, 1)
    steps = (
        steps
        + draws.normal(m, n) * np.abs(steps).max(1, keepdims=True) * draws.ordinary[:, None, None]
    )
    points = (x[:, None] + steps).astype(float).astype(dtype)
    at = np.where(draws.sometimes(0.5, 1), x.astype(float).astype(dtype), points[:, 0])
    weights = draws.between(0.1, 10, m) * np.where(
        draws.sometimes(0.2, m), draws.between(1e-30, 1e30, m), 1
    )
    return points, at, (weights * ~draws.sometimes(0.1, m)).astype(np.promote_types(dtype, "f4"))


def _noisy(draws, f, points, at, weights, dtype):
    """The values, with noise that pushes one slope as far as it can, and that noise's constants."""
    moves = wide(points) - wide(at)[:, None]
    exact, own_error = f.at(moves)
    mean = (
        np.sum(wide(weights)[..., None] * moves, 1, keepdims=True)
        / wide(weights).sum(1)[:, None, None]
    )
    return draws.values(exact, own_error, np.sign(np.nan_to_num(moves - mean)[..., 0]), dtype)


def _constants(f, degree, stated):
    lipschitz = f.bowl + f.second if degree == 1 else f.third
    return {name: above(value) for name, value in {"lipschitz": lipschitz, **stated}.items()}


def fits(seed, sets, m, n, dtype, degree=1, **options):
    draws = Draws(seed, sets, dtype)
    (points, at, weights), f = _samples(draws, m, n, dtype), draws.polynomial(n, degree + 1)
    values, stated = _noisy(draws, f, points, at, weights, dtype)
    known = _constants(f, degree, stated)
    options["dtype"] = options.pop("solve", None)
    found = jax.device_get(
        jsx.fit(points, values, at=at, weights=weights, degree=degree, **known, **options)
    )
    return Outcome(
        length(wide(found.gradient) - f.slope), found.bound.astype(float), draws.ordinary
    )


def operators(seed, sets, m, n, dtype, degree=1, **options):
    """Each set is the cell of its first point, and the other points have no neighbours."""
    draws = Draws(seed, sets, dtype)
    (points, _, weights), f = _samples(draws, m, n, dtype), draws.polynomial(n, degree + 1)
    values, stated = _noisy(draws, f, points, points[:, 0], weights, dtype)
    near = np.full((sets * m, m - 1), -1)
    near[::m] = np.arange(sets * m).reshape(sets, m)[:, 1:]
    own = None if np.sum(seed) % 2 else np.repeat(weights[:, 1:], m, 0)
    op = jsx.gradient_operator(points.reshape(-1, n), near, weights=own, degree=degree, **options)
    known = {k: np.repeat(v, m) for k, v in _constants(f, degree, stated).items()}
    gradient, bound = jax.device_get((op(values.ravel()), op.bound(values.ravel(), **known)))
    return Outcome(length(wide(gradient[::m]) - f.slope), bound[::m].astype(float), draws.ordinary)
