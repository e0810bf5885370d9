"""The search's noise hypothesis, its guesses, and its three drivers."""

import os
import pickle
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxsimplex as jsx
from jaxsimplex import Status

X = np.array([0.3, -1.2, 2.0, 0.9])


def estimate(fun, x, **options):
    return jsx.estimate(jsx.blackbox(fun), x, **options)


@pytest.mark.parametrize("height", [1e-2, 1e-4, 1e-7, 1e-10])
def test_stairs_are_noise_with_or_without_a_smooth_part(height):
    for smooth in (0, np.pi):
        found = estimate(
            lambda t, a=smooth: a * t + np.floor(np.exp(t) / height) * height, 1.2345678
        )
        assert abs(found.gradient - smooth - np.exp(1.2345678)) <= found.error < 2e3 * height


def test_a_table_of_chords_has_its_own_slope():
    knots = np.linspace(0, 1, 1001)
    chords = np.diff(np.exp(3 * knots)) / np.diff(knots)
    for i in (137, 500, 900):
        found = estimate(lambda t: np.interp(t, knots, np.exp(3 * knots)), knots[i] + 2e-4)
        assert found.gradient == pytest.approx(chords[i], rel=1e-9)


def test_a_jump_at_x_is_not_a_stair():
    assert estimate(lambda t: t + 1e-3 * np.sign(t - 1), 1.0).status == Status.NOT_SMOOTH


def test_noise_in_one_variable_is_refuted_along_the_others():
    rng = np.random.default_rng(0)
    found = estimate(lambda x: np.sin(x).sum() + 1e-5 * rng.normal() * (x[0] != X[0]), X)
    assert np.all(abs(found.gradient - np.cos(X)) <= found.entry_error)
    assert found.entry_error[0] > 1e-5 and np.median(found.entry_error[1:]) < 1e-5


def sines(x):
    return np.sin(x).sum()


@pytest.mark.parametrize(
    ("fun", "limit"),
    [(sines, 1e-9), (lambda x: float(f"{sines(x):.6g}"), 1e-2)],
    ids=["exact", "printed"],
)
def test_a_guess_that_fits_costs_four_calls_a_variable(fun, limit):
    guess = pickle.loads(pickle.dumps(estimate(fun, X).guess))
    for move in (0, 1e-3, 0.01, 0.05):
        found = estimate(fun, X + move, guess=guess)
        assert np.linalg.norm(found.gradient - np.cos(X + move)) <= found.error < limit
        assert found.evaluations == 1 + 4 * len(X) and found.status == Status.OK
        guess = found.guess


def noisy(x):
    return sines(x) + 1e-5 * np.random.default_rng(x.view("uint32")).normal()


@pytest.mark.parametrize(
    ("fun", "x", "truth"),
    [
        (sines, X + 1e7, np.cos(X + 1e7)),
        (lambda x: sines(1e4 * x), X, 1e4 * np.cos(1e4 * X)),
        (lambda x: 1e-9 * sines(x), X, 1e-9 * np.cos(X)),
        (lambda x: 1e9 + sines(x), X, np.cos(X)),
        (lambda x: round(sines(x), 3), X, np.cos(X)),
        (noisy, X, np.cos(X)),
    ],
    ids=["far", "fine", "small", "offset", "printed", "noisy"],
)
def test_a_guess_that_no_longer_fits_is_searched_again(fun, x, truth):
    found, fresh = estimate(fun, x, guess=estimate(sines, X).guess), estimate(fun, x)
    assert np.linalg.norm(found.gradient - truth) <= found.error <= 2 * fresh.error


def test_only_the_line_that_does_not_fit_is_searched_again():
    calls = []

    def kinked(x):
        calls.append(x)
        return sines(x) + abs(x[1] + 1.19)

    guess, x = estimate(kinked, X).guess, X + [0, 0.01 + 1e-7, 0, 0]
    calls.clear()
    found = estimate(kinked, x, guess=guess)
    np.testing.assert_allclose(found.gradient[1], np.cos(-1.19 + 1e-7) + 1, rtol=1e-6)
    moved = np.array(calls) != x
    assert moved[moved.sum(1) == 1].sum(0)[[0, 2, 3]].tolist() == [4, 4, 4]


def test_a_guess_of_another_shape_is_refused():
    guess = estimate(sines, X).guess
    for fun, x in ((sines, X[:3]), (np.sin, X)):
        with pytest.raises(ValueError, match=r"guess has shape \(4, 1\)"):
            estimate(fun, x, guess=guess)
    with pytest.raises(TypeError, match="earlier estimate"):
        estimate(sines, X, guess=0.1)
    assert estimate(sines, X, step="quick").guess is None


@pytest.mark.slow
@pytest.mark.optimised
def test_a_guess_is_carried_through_a_scan():
    def fun(x):
        return jnp.sum(jnp.sin(x))

    def step(guess, x):
        found = jsx.estimate(fun, x, guess=guess)
        return found.guess, (found.gradient, found.evaluations)

    path = X + np.array([0.01, 0.02, 1e5, 1e5 + 0.01])[:, None]
    _, (gradients, calls) = jax.lax.scan(step, jsx.estimate(fun, X).guess, path)
    np.testing.assert_allclose(gradients, np.cos(path), atol=1e-7)
    assert (calls == 17).tolist() == [True, True, False, True]


def near_a_pole(x, pole, unit, xp=jnp):
    """With a staircase in x[1] if `unit` is not 0."""
    stairs = xp.where(unit > 0, xp.round(x[1] / xp.maximum(unit, 1e-9)) * unit, x[1])
    return 1 / (x[0] - pole) + xp.sin(stairs)


def batch(count=150):
    """More hard members than one round takes, among easy ones."""
    x = np.random.default_rng(0).uniform(0.5, 1, (count, 2))
    kind = np.arange(count) % 3
    return x, x[:, 0] - np.where(kind == 1, 1e-3, 5), np.where(kind == 2, 1e-5, 0)


@pytest.mark.parametrize("chunk_size", [None, pytest.param(8, marks=pytest.mark.slow)])
def test_each_member_takes_the_steps_that_it_would_take_as_a_black_box(chunk_size):
    def one(x, pole, unit):
        return jsx.estimate(lambda y: near_a_pole(y, pole, unit), x, chunk_size=chunk_size)

    x, pole, unit = batch()
    lowered = jax.jit(jax.vmap(one)).lower(x, pole, unit)
    assert "callback" not in lowered.as_text()
    found = jax.tree.map(np.asarray, lowered.compile()(x, pole, unit))
    truth = np.stack([-1 / (x[:, 0] - pole) ** 2, np.cos(x[:, 1])], axis=1)
    errors = np.linalg.norm(found.gradient - truth, axis=1)
    assert not found.status.any() and np.mean(errors <= found.error) > 0.97
    assert np.all(errors / np.linalg.norm(truth, axis=1) < np.where(unit > 0, 1e-3, 1e-10))
    alone = [
        estimate(lambda y, i=i: near_a_pole(y, pole[i], unit[i], np), x[i]) for i in range(len(x))
    ]
    # The two libraries round differently, which can tip a close decision. Only a black box keeps
    # the eight values of a trend's ladder while shorter ones are tried.
    more = found.evaluations - [int(each.evaluations) for each in alone]
    assert np.mean(more == 8 * (unit > 0)) > 0.9
    assert np.median(found.evaluations[::3]) == 22 < found.evaluations[1::3].min()


@pytest.fixture
def nothing_kept_on_disk():
    """On a CPU, JAX serialises a program that came from its disk cache without its kernels."""
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


@pytest.mark.slow
def test_a_compiled_search_can_be_serialised(nothing_kept_on_disk):
    # No other test may compile this function, or it would be on disk.
    slope = jax.jit(jsx.grad(lambda x: jnp.log(7 * (x - 1))))
    stored = serialize_executable.serialize(slope.lower(1.001).compile())
    assert serialize_executable.deserialize_and_load(*stored)(1.001) == pytest.approx(1000)
    assert jax.export.export(slope)(1.001).call(1.001) == pytest.approx(1000)


@pytest.mark.slow
def test_forward_mode_passes_through_a_search():
    found = jax.jacfwd(jsx.grad(lambda x: x * jnp.sin(x)))(1.0)
    assert found == pytest.approx(2 * np.cos(1) - np.sin(1), rel=1e-9)


@pytest.mark.slow
def test_ctrl_c_during_a_compiled_search_is_a_keyboard_interrupt():
    x, given = jnp.linspace(1.001, 1.002, 20_000), signal.getsignal(signal.SIGINT)
    slopes = jax.jit(jax.vmap(jsx.grad(lambda y: jnp.log(y - 1)))).lower(x).compile()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
            for _ in range(10_000):
                slopes(x).block_until_ready()
    finally:
        signal.signal(signal.SIGINT, given)


@pytest.mark.slow
def test_one_process_may_trace_with_and_without_x64():
    kept = []
    for wide in (True, False):
        with jax.enable_x64(wide):
            kept.append(jax.jit(jsx.hessian(lambda x: jnp.exp(x).prod(), upper=2.0)))
            np.testing.assert_allclose(kept[-1](jnp.ones(2)), np.full((2, 2), np.e**2), rtol=1e-3)
