"""`estimate_hessian` and `hessian`, against closed forms and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import jaxsimplex as jsx
from jaxsimplex import Status

X = np.array([0.5, -1.2, 2.0])


def recorded(fun):
    calls = []
    return jsx.blackbox(lambda x: (calls.append(x), fun(x))[1]), calls


def curved(x, xp=np):
    return xp.exp(x[0] * x[1] / 2) + xp.sin(x[1] + 2 * x[2]) + x[0] / x[2]


TRUTH = jax.hessian(lambda x: curved(x, jnp))


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 1e-9),
        ({"step": "quick"}, 1e-5),
        ({"step": 1e-3}, 1e-4),
        ({"step": X * X / 1e3}, 1e-3),
        ({"method": "gsg"}, 1e-6),
        ({"method": "gsg", "step": "quick"}, 1e-3),
        ({"lower": X - [0, 1, 1e-9], "upper": X + [1, 0, 1]}, 1e-6),
        ({"lower": X, "step": 1e-4}, 1e-2),
        ({"rtol": 1e-4}, 1e-3),
        ({"max_evaluations": 13}, 1e-5),
        ({"max_evaluations": 40}, 1e-5),
    ],
    ids=str,
)
def test_every_step_is_right_honest_and_symmetric(options, limit):
    box, calls = recorded(curved)
    found = jsx.estimate_hessian(box, X, **options)
    off = abs(found.hessian - TRUTH(X))
    assert np.all(off <= found.entry_error) and np.linalg.norm(off) <= min(limit, found.error)
    assert found.status == Status.OK and found.error < 1e3 * limit
    np.testing.assert_array_equal(found.hessian, found.hessian.T)
    np.testing.assert_allclose(found.gradient, jax.grad(curved)(X, jnp), atol=limit)
    assert found.evaluations == len(calls) <= options.get("max_evaluations", 20 * 6)
    assert np.all(np.array(calls) >= options.get("lower", -np.inf))
    assert np.all(np.array(calls) <= options.get("upper", np.inf))
    if "step" in options:
        assert len({tuple(point) for point in calls}) == len(calls) == 3 * 3 + 3 + 1


def test_each_variable_gets_its_own_scale():
    scales = np.array([1e-7, 1.0, 1e6])
    found = jsx.hessian(jsx.blackbox(lambda x: curved(x / scales)))(X * scales)
    np.testing.assert_allclose(found * np.outer(scales, scales), TRUTH(X), atol=1e-8)


def test_noise_is_measured():
    rng = np.random.default_rng(0)
    found = jsx.estimate_hessian(jsx.blackbox(lambda x: rosen(x) + 1e-6 * rng.normal()), X)
    assert np.linalg.norm(found.hessian - rosen_hess(X)) <= found.error < 0.1


def test_an_entry_that_cannot_be_determined_is_nan():
    found = jsx.estimate_hessian(jsx.blackbox(lambda x: abs(x[0] - X[0]) + x[1] ** 2 * x[2]), X)
    assert found.status == Status.NOT_SMOOTH and found.error == np.inf
    expected = [[np.nan] * 3, [np.nan, 4, -2.4], [np.nan, -2.4, 0]]
    np.testing.assert_allclose(found.hessian, expected, atol=1e-8)
    assert np.isnan(jsx.hessian(jsx.blackbox(lambda t: max(t, 0) ** 2))(0.0))
    pinned = jsx.estimate_hessian(jsx.blackbox(rosen), X, lower=X, upper=X + [1, 1, 0])
    assert pinned.status == Status.OK and pinned.gradient[2] == 0
    np.testing.assert_allclose(pinned.hessian, rosen_hess(X) * np.outer(*[[1, 1, 0]] * 2), 1e-6)
    assert jsx.estimate_hessian(jsx.blackbox(np.sum), X).status == Status.OK


@pytest.mark.slow
@pytest.mark.optimised
def test_conventions_are_those_of_jax_under_jit_and_vmap():
    def model(params, scale):
        hidden = jnp.tanh(params["w"] * scale) * params["b"]
        return {"all": hidden, "sum": hidden.sum()}, scale + 1

    def mapped(module):
        return jax.vmap(module.hessian(model, (0, 1), has_aux=True), (None, 0))

    arguments = {"w": jnp.array([[0.5, -1.0]]), "b": jnp.asarray(1.5)}, jnp.array([0.7, 30.0])
    found, expected = jax.jit(mapped(jsx))(*arguments), mapped(jax)(*arguments)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8, strict=True), found, expected
    )


def test_jax_hessian_of_a_differentiable_function_takes_the_same_route():
    box, calls = recorded(rosen)
    found = jax.hessian(jsx.differentiable(box))(X)
    np.testing.assert_array_equal(found, found.T)
    np.testing.assert_allclose(found, rosen_hess(X), atol=1e-8)
    assert len(calls) <= 20 * 6


@pytest.mark.slow
def test_mixed_and_third_derivatives_of_a_differentiable_function():
    box = jsx.blackbox(lambda x, a: a**2 * rosen(x))
    smooth = jsx.differentiable(box, step=1e-3, lower=-5.0)
    mixed = jax.jacfwd(jax.grad(smooth), 1)(X, 3.0)
    np.testing.assert_allclose(mixed, 6 * rosen_der(X), rtol=1e-4)
    quartic = jsx.differentiable(jsx.blackbox(lambda t: t**4), step=2.0**-6)
    assert jax.grad(jax.grad(jax.grad(quartic)))(1.0) == pytest.approx(24)


@pytest.mark.parametrize(
    ("x", "options", "error", "words"),
    [
        (np.ones(10**4), {}, ValueError, "too many"),
        (X, {"max_evaluations": 12}, ValueError, "at least 13"),
        (X, {"directions": "simplex"}, TypeError, "gcsh"),
        (X, {"stepp": 1}, TypeError, "stepp"),
    ],
)
def test_mistakes_are_refused_before_any_call(x, options, error, words):
    box, calls = recorded(np.sum)
    with pytest.raises(error, match=words):
        jsx.estimate_hessian(box, x, **options)
    assert not calls
