"""Reading a whole ladder, stairs, and the review of a batch wherever its books are kept."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.core import books, members
from jaxsimplex.steps import ladder, staircase
from jaxsimplex.steps.lines import Extent, Samples
from jaxsimplex.steps.noise import Noise

EPS, ONE = np.finfo(float).eps, np.ones((1, 1))
ROUNDED = Noise(0.3 * EPS * ONE, 0 * ONE, EPS * ONE)


def reading(fun, top):
    """Of a ladder around x = 1."""
    shape = ladder.Shape(4, np.array([top]), True, False)
    samples = Samples(shape.asked, shape.asked, fun(1 + shape.asked)[..., None])
    extent = Extent(*np.array([[1, 1, EPS, 1e9, 1e9]]).T)
    with np.errstate(all="ignore"):
        found = ladder.read(shape, samples, extent, fun(ONE), ROUNDED, 0 * ONE, 1)
    return ladder.Reading(*(x.item() for x in found))


def test_a_reading_says_which_way_to_move():
    good, long, short = (reading(np.exp, top) for top in (2**-3, 2.0, 2**-20))
    assert abs(good.slope - np.e) < 4 * good.error < 1e-12 and good.gain < 6
    assert long.shift < 0 < short.shift and min(long.gain, short.gain) > 100
    assert reading(lambda x: np.abs(x - 1) + x, 2**-3).roughness > 0 == good.roughness


@pytest.mark.parametrize("height", [1e-4, 0])
def test_stairs_under_a_smooth_part_are_noise(height):
    def fun(x):
        return np.pi * x + (np.floor(x / height) * height if height else x)

    points = 1.2345678 + staircase.places(EPS) * staircase._spacings(EPS)[0]
    with np.errstate(all="ignore"):
        found = staircase.measure(
            fun(points).reshape(-1, 1, 1), fun(1.2345678 * ONE), ROUNDED, EPS, EPS
        )
    assert found.floor.item() == pytest.approx(height / 12**0.5, rel=0.7, abs=1e-14)


def near_a_pole(x, pole, unit):
    """With a staircase in x[1] if `unit` is not 0."""
    stairs = jnp.where(unit > 0, jnp.round(x[1] / unit) * unit, x[1])
    return 1 / (x[0] - pole) + jnp.sin(stairs)


def batch(count=150):
    """More hard members than one round takes, among easy ones."""
    x = np.random.default_rng(0).uniform(0.5, 1, (count, 2))
    kind = np.arange(count) % 3
    return x, x[:, 0] - np.where(kind == 1, 1e-3, 5), np.where(kind == 2, 1e-5, 0)


@functools.cache
def compiled(implementation=None):
    def one(x, pole, unit):
        return jsx.estimate(lambda y: near_a_pole(y, pole, unit), x, implementation=implementation)

    return jax.jit(jax.vmap(one))


@pytest.mark.parametrize("way", [None, pytest.param("xla", marks=pytest.mark.slow)])
def test_each_member_gets_its_own_answer(way):
    x, pole, unit = batch()
    found = jax.tree.map(np.asarray, compiled(way)(x, pole, unit))
    truth = np.stack([-1 / (x[:, 0] - pole) ** 2, np.cos(x[:, 1])], axis=1)
    errors = np.linalg.norm(found.gradient - truth, axis=1)
    assert not found.status.any() and np.mean(errors <= found.error) > 0.97
    assert np.all(errors / np.linalg.norm(truth, axis=1) < np.where(unit > 0, 1e-3, 1e-10))
    assert np.median(found.evaluations[::3]) == 26 < found.evaluations[1::3].min()
    alone = compiled(way)(*(np.broadcast_to(a[1], a.shape) for a in (x, pole, unit)))
    np.testing.assert_allclose(alone.gradient[77], found.gradient[1], rtol=1e-12)
    assert ("callback" in compiled(way).lower(x, pole, unit).as_text()) == (way is None)


def test_runs_in_several_threads_keep_their_own_books():
    given = [[np.roll(a, shift, axis=0) for a in batch()] for shift in range(6)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda a: np.asarray(compiled()(*a).gradient), given))
    for shift, own in enumerate(found):
        np.testing.assert_allclose(own, np.roll(found[0], shift, axis=0), rtol=1e-12)


def test_the_host_is_called_only_in_doubt_and_keeps_nothing(monkeypatch, without_x64):
    kept = books.OnHost()
    monkeypatch.setattr(members, "OnHost", lambda: kept)
    slope = jax.jit(jsx.grad(lambda x: jnp.exp(x) + jnp.abs(x - 9)))
    assert slope(1.1) == pytest.approx(np.exp(1.1) - 1, rel=1e-5) and next(kept._tickets) == 0
    assert slope(9.01) == pytest.approx(np.exp(9.01) + 1, rel=1e-3) and next(kept._tickets) == 2
    assert not kept._states


def test_float64_survives_a_callback_thread_without_x64():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            x = np.linspace(1e-4, 2e-4, 500) + 1
            found = np.asarray(jax.jit(jax.vmap(jsx.grad(lambda y: jnp.log(y - 1))))(x))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(found, 1 / (x - 1), rtol=1e-10)


@pytest.mark.slow
def test_one_process_may_trace_with_and_without_x64():
    kept = []
    for wide in (True, False):
        with jax.enable_x64(wide):
            kept.append(jax.jit(jsx.hessian(lambda x: jnp.exp(x).prod(), upper=2.0)))
            np.testing.assert_allclose(kept[-1](jnp.ones(2)), np.full((2, 2), np.e**2), rtol=1e-3)
