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


def layer_slopes(fun, z):
    return jax.jit(jax.vmap(jax.jacobian(fun)))(z).astype("float32")


@pytest.mark.slow
@pytest.mark.lenient
@pytest.mark.parametrize(
    ("dtype", "rtol", "most_calls"), [("bfloat16", 0.02, 6), ("float32", 1e-4, 4.5)]
)
def test_a_smooth_layer_takes_few_calls(dtype, rtol, most_calls, without_x64):
    rng, calls = np.random.default_rng(0), []
    z, weights = (
        jnp.asarray(x, dtype) for x in (rng.normal(size=(256, 8)), rng.normal(size=(8, 8)) / 8**0.5)
    )

    def simulated(z):
        calls.append(len(z))
        return np.tanh((z @ np.asarray(weights)).astype(dtype))

    box = jsx.blackbox(simulated, vectorized=True, result_shape=jax.ShapeDtypeStruct((8,), dtype))
    found = layer_slopes(jsx.differentiable(box), z)
    truth = layer_slopes(lambda y: jnp.tanh(y @ weights.astype("float32")), z.astype("float32"))
    assert np.linalg.norm(found - truth) < rtol * np.linalg.norm(truth)
    assert sum(calls) <= most_calls * z.size


@pytest.mark.slow
def test_a_quantiser_has_its_trend(without_x64):
    z = np.random.default_rng(0).normal(size=1024).astype("float32")
    found = layer_slopes(jsx.differentiable(lambda z: jnp.round(4 * z) / 4), z)
    np.testing.assert_allclose(found, 1, rtol=0.25)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ties_in_a_sort_get_the_mean_of_both_sides(dtype):
    ranked = jsx.differentiable(jsx.blackbox(lambda z: np.sort(z) @ np.arange(4, dtype=dtype)))
    found = jax.grad(ranked)(jnp.array([0.5, 0, 0, 2], dtype))
    np.testing.assert_allclose(found, [2, 0.5, 0.5, 3], atol=1e-4)


def test_a_short_scale_is_still_found_in_float32():
    x = jnp.array([1e-3, 0.3], "float32")
    found = jax.grad(jsx.differentiable(jsx.blackbox(lambda x: np.log(x[0]) + np.sin(300 * x[1]))))(
        x
    )
    np.testing.assert_allclose(found, [1e3, 300 * np.cos(90)], rtol=1e-3)


def test_the_budget_is_for_all_arguments_together():
    calls = []
    box = jsx.blackbox(lambda x, y: (calls.append(x), np.sin(x + y).sum())[1])
    found = jax.grad(jsx.differentiable(box, lower=-9.0, max_evaluations=30), (0, 1))(X, X)
    np.testing.assert_allclose(found, [np.cos(2 * X)] * 2, rtol=1e-8)
    assert len(calls) <= 30
