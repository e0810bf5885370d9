"""What JAX promises of closures, dtypes and keys, kept by black boxes and `differentiable`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx

X = jnp.array([0.5, -1.0, 2.0])


@pytest.mark.slow
def test_closures_over_traced_integers_and_keys():
    @jax.jit
    def picked(x, i):
        return jsx.differentiable(lambda y: y[i] ** 2, step=0.5)(x)

    np.testing.assert_allclose(jax.grad(picked)(X, 2), [0, 0, 4])

    def total(x, wrap):
        def step(carry, key):
            return carry + wrap(lambda y: y @ jax.random.normal(key, (3,)))(x), None

        return jax.lax.scan(step, 0.0, jax.random.split(jax.random.key(0), 2))[0]

    found = jax.grad(total)(X, lambda f: jsx.differentiable(f, step=0.5))
    np.testing.assert_allclose(found, jax.grad(total)(X, lambda f: f))


def test_what_a_black_box_remembers_depends_on_dtypes_and_static_arguments():
    box = jsx.blackbox(lambda x: x / 3)
    box(np.float16([1, 2]))
    found = jax.jit(box)(np.float32([1, 2]))
    np.testing.assert_array_equal(found, np.float32([1, 2]) / 3, strict=True)
    tiled = jsx.blackbox(np.tile)
    tiled(X, 1)
    np.testing.assert_array_equal(jax.jit(tiled, static_argnums=1)(X, 2), np.tile(X, 2))


def test_integers_and_booleans_in_aux_stay_what_they_are(without_x64):
    box = jsx.blackbox(lambda x: (x * x, {"count": np.int32(16777217), "ok": x > 0}))
    for run in (box, jsx.grad(box, has_aux=True, step=0.5)):
        _, aux = jax.jit(run)(3.0)
        assert int(aux["count"]) == 16777217 and aux["ok"].dtype == bool and aux["ok"]
    # A bare 0 on one branch is still a float.
    assert jax.jit(jsx.blackbox(lambda x: (x, 0 if x < 2 else x / 2)))(3.0)[1] == 1.5


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_typed_key_is_passed_on(wrap):
    key = jax.random.key(7)
    box = jsx.blackbox(lambda x, key: x * float(np.asarray(jax.random.key_data(key))[1]))
    assert wrap(box)(2.0, key) == 14 and wrap(jsx.grad(box, step=0.5))(2.0, key) == 7


def test_one_call_serves_a_whole_vmap_if_all_is_stacked():
    calls = []

    def distance(x, target, power):
        calls.append(len(x))
        return np.sum((x - target) ** power, axis=-1)

    x, targets = np.random.default_rng(0).normal(size=(2, 256, 3))
    slopes = jsx.grad(jsx.blackbox(distance, vectorized="all"), step="quick")
    found = jax.jit(jax.vmap(lambda *both: slopes(*both, 2)))(x, targets)
    np.testing.assert_allclose(found, 2 * (x - targets), atol=1e-8)
    assert calls == [256, 256 * 6]


def test_nothing_leaks():
    with jax.checking_leaks():
        smooth = jsx.differentiable(jsx.blackbox(lambda x, a: a * np.sum(x**2)), step=0.5)
        np.testing.assert_allclose(jax.jit(jax.grad(smooth))(X, 3.0), 6 * X)
