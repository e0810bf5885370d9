import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx

X, W = jnp.array([0.3, -0.7]), jnp.array([[1.0, 2.0], [0.5, -1.0], [0.2, 0.1]])


def layer(x, weights, xp=jnp):
    return xp.tanh(weights @ x)


BOX = jsx.blackbox(lambda x, weights: layer(x, weights, np))


@pytest.mark.slow
@pytest.mark.optimised
def test_one_layer_in_a_model_under_jit_and_vmap():
    def loss(middle):
        def of(scale, weights, batch):
            return jnp.sum(jax.vmap(middle, (0, None))(scale * batch, weights) ** 2)

        return jax.jit(jax.value_and_grad(jax.jit(of), (0, 1)))(1.5, W, jnp.stack([X, 2 * X]))

    found, expected = loss(jsx.differentiable(BOX, step="quick")), loss(layer)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), found, expected)


def test_forward_mode_moves_only_what_has_a_tangent():
    seen = []
    box = jsx.blackbox(lambda x, weights: (seen.append(x), layer(x, weights, np))[1])
    found = jax.jvp(lambda w: jsx.differentiable(box)(X, w), (W,), (W,))
    np.testing.assert_allclose(found, jax.jvp(lambda w: layer(X, w), (W,), (W,)), rtol=1e-11)
    assert np.all(np.array(seen) == np.asarray(X))


def test_a_staircase_and_what_it_closes_over():
    def loss(scale, x):
        return jsx.differentiable(lambda y: jnp.round(1e6 * scale * y**2) / 1e6, step=0.1)(x)

    np.testing.assert_allclose(jax.grad(loss, (0, 1))(2.0, 3.0), [9, 12], rtol=1e-5)


@pytest.mark.slow
def test_a_second_derivative_is_estimated_too():
    cube = jsx.differentiable(lambda t: jnp.round(1e9 * t**3) / 1e9, step=1e-2)
    assert jax.grad(jax.grad(cube))(2.0) == pytest.approx(12, rel=1e-4)


@pytest.mark.slow
def test_limits_describe_the_first_argument():
    def root(x, factor):
        assert np.all(x >= 0)
        return factor * np.sum(x**2 + x)

    wrapped = jsx.differentiable(jsx.blackbox(root), lower=0.0)
    by_x, by_factor = jax.grad(wrapped, (0, 1))(jnp.array([0.0, 1.0]), -2.0)
    np.testing.assert_allclose([*by_x, by_factor], [-2, -6, 2], rtol=1e-11)
    assert list(inspect.signature(wrapped).parameters) == ["x", "factor"]


@pytest.mark.slow
def test_a_traced_key_inside_scan(without_x64):
    def total(x):
        def step(carry, key):
            fun = jsx.differentiable(jnp.sin, directions="orthonormal", key=key, step="quick")
            return fun(carry), None

        return jax.lax.scan(step, x, jax.random.split(jax.random.key(0), 2))[0].sum()

    x = jnp.array([0.3, -0.7])
    np.testing.assert_allclose(jax.grad(total)(x), jnp.cos(jnp.sin(x)) * jnp.cos(x), rtol=1e-3)


def test_untraceable_code_is_pointed_to_blackbox():
    with pytest.raises(TypeError, match="blackbox"):
        jax.grad(jsx.differentiable(lambda x: np.sin(x)))(1.0)


def test_a_solver_for_the_first_arguments_directions_does_not_stop_the_others():
    options = {"directions": np.array([[1.0, 0], [1, 1]]), "solver": "qr", "step": 0.125}
    scaled = jsx.differentiable(lambda x, a: a * jnp.sum(x * x), **options)
    by_x, by_a = jax.grad(scaled, (0, 1))(jnp.ones(2), 3.0)
    np.testing.assert_allclose([*by_x, by_a], [6, 6, 2], rtol=1e-12)
