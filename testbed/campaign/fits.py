"""Trials of `fit` and of the gradient operator, on weighted, ragged sets, as they may arrive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx

from .draws import WIDE, Draws, Outcome, above, length, wide

# Seconds and nanoseconds since 1970.
_NOW = {"int32": 1_700_000_000, "int64": 1_700_000_000 * 10**9}


class Arrival(NamedTuple):
    """How the data reach the library. A dtype that is None is the trial's own."""

    # "eager" with NumPy's arrays, or "jax" with JAX's. "jit" traces them all, and "partly" only
    # `at` and the weights, or the neighbours.
    way: str = "eager"
    points: str | None = None
    values: str | None = None
    # The function was evaluated before the points were rounded.
    rounded: bool = False
    # The numbers were then read as float64, and nothing is said of their noise.
    reread: bool = False
    # One value in each cell has far more noise than the others, and its own constant.
    uneven: bool = False

    def __str__(self):
        changed = (k for k, v in self._asdict().items() if v != self._field_defaults[k])
        return ",".join(f"{name}:{getattr(self, name)}" for name in changed)

    def held(self, array):
        array = array.astype(float) if self.reread else array
        return jnp.asarray(array) if self.way == "jax" else array


def _places(draws, m, n, dtype, arrival):
    """Points and then a place, as they are given and as they truly are."""
    x, steps, _ = draws.geometry(m, n)
    ordinary = draws.ordinary[:, None, None]
    steps = steps * np.where(ordinary, draws.normal(m, n) + 2, 1)
    steps = steps + draws.normal(m, n) * np.abs(steps).max(1, keepdims=True) * ordinary
    steps = np.concatenate([steps, np.where(draws.sometimes(0.5, 1), 0, steps[:, 0])[:, None]], 1)
    if dtype in _NOW:
        draws.unit = wide(draws.between(300, 1e5))
        steps = steps / np.abs(steps).max((1, 2), keepdims=True) * draws.unit[:, None, None]
        given = (_NOW[dtype] + np.nan_to_num(steps).astype(int)).astype(dtype)
        return given, given.astype(WIDE)
    true = x[:, None] + steps
    # A place that is not finite would be refused.
    true[:, -1] = np.where(np.isfinite(true[:, -1].astype(float).astype(dtype)), true[:, -1], 0)
    given = true.astype(float).astype(dtype)
    return given, true if arrival.rounded else wide(given)


def _values(draws, f, moves, weights, dtype, arrival):
    """The values, with noise that pushes one slope as far as it can, and that noise's constants."""
    exact, own_error = f.at(moves)
    mean = np.average(np.nan_to_num(moves), 1, wide(weights[..., None]) + 0 * moves + 1e-300)
    signs = np.sign(np.nan_to_num(moves - mean[:, None])[..., 0])
    if dtype in _NOW:
        fits = np.abs(exact).max(1) < 2**29
        values = 2**30 + np.where(fits[:, None], np.round(exact), 0).astype(dtype)
        return values, {
            "noise": 0 * own_error,
            "abs_noise": np.where(fits, 0.5 + own_error, np.inf),
        }
    if arrival.reread:
        return exact.astype(float).astype(dtype), {"abs_noise": own_error}
    return draws.values(exact, own_error, signs, dtype)


def _drawn(seed, sets, m, n, dtype, degree, arrival, at_first):
    whole = arrival.points in _NOW or arrival.values in _NOW
    draws = Draws(seed, sets, dtype, edges=not whole)
    given, true = _places(draws, m, n, arrival.points or dtype, arrival)
    weights = draws.between(0.1, 10, m) * np.where(
        draws.sometimes(0.2, m), draws.between(1e-30, 1e30, m), 1
    )
    weights = (weights * ~draws.sometimes(0.1, m)).astype(np.promote_types(dtype, "f4"))
    draws.size = draws.size * (1e5 if arrival.values in _NOW else 1)
    f, moves = draws.polynomial(n, degree + 1), true[:, :-1] - true[:, [0 if at_first else -1]]
    values, stated = _values(draws, f, moves, weights, arrival.values or dtype, arrival)
    stated["lipschitz"] = f.bowl + f.second if degree == 1 else f.third
    known = {name: above(np.nan_to_num(x, nan=np.inf, posinf=np.inf)) for name, x in stated.items()}
    return draws, f, given, values, weights, known


def fits(seed, sets, m, n, dtype, degree=1, arrival=None, **options):
    arrival = arrival or Arrival()
    draws, f, given, values, weights, known = _drawn(
        seed, sets, m, n, dtype, degree, arrival, False
    )
    options["dtype"] = options.pop("solve", None)

    def run(points, values, at, weights):
        return jsx.fit(points, values, at=at, weights=weights, degree=degree, **known, **options)

    points, values = arrival.held(given[:, :-1]), arrival.held(values)
    at = given[:, -1].tolist() if arrival.way == "jax" else arrival.held(given[:, -1])
    if arrival.way == "partly":
        found = jax.jit(lambda *rest: run(points, values, *rest))(at, weights)
    else:
        found = (jax.jit(run) if arrival.way == "jit" else run)(points, values, at, weights)
    gradient, bound = jax.device_get((found.gradient, found.bound))
    return Outcome(length(wide(gradient) - f.slope), bound.astype(float), draws.ordinary)


def operators(seed, sets, m, n, dtype, degree=1, arrival=None, **options):
    """Each set is the cell of its first point, and the other points have no neighbours."""
    arrival = arrival or Arrival()
    draws, f, given, values, weights, known = _drawn(seed, sets, m, n, dtype, degree, arrival, True)
    near = np.full((sets * m, m - 1), -1)
    near[::m] = np.arange(sets * m).reshape(sets, m)[:, 1:]
    own = None if np.sum(seed) % 2 else np.repeat(weights[:, 1:], m, 0)
    known = {name: np.repeat(x, m) for name, x in known.items()}
    if arrival.uneven:
        before = wide(values[:, 1])
        values[:, 1] += (0.01 * draws.size).astype(float).astype(values.dtype)
        added = 2 * np.abs(wide(values[:, 1]) - before) + wide(known["abs_noise"][1::m])
        known["abs_noise"][1::m] = above(np.nan_to_num(added, nan=np.inf, posinf=np.inf))

    def run(points, values, near):
        op = jsx.gradient_operator(points, near, weights=own, degree=degree, **options)
        return op(values), op.bound(values, **known)

    points, values = arrival.held(given[:, :-1].reshape(-1, n)), arrival.held(values.ravel())
    if arrival.way == "partly":
        found = jax.jit(lambda near: run(points, values, near))(near)
    else:
        found = (jax.jit(run) if arrival.way == "jit" else run)(points, values, near)
    gradient, bound = jax.device_get(found)
    return Outcome(length(wide(gradient[::m]) - f.slope), bound[::m].astype(float), draws.ordinary)
