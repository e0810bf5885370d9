"""Inputs with true constants on which a released bound broke. All are in float32 with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Status

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("without_x64")]
both_ways = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
f32 = np.float32


def off(found, truth):
    return np.linalg.norm(np.asarray(found.gradient, float) - truth)


@both_ways
def test_few_directions_speak_of_the_span_that_was_asked_for(wrap):
    def run(x, rows):
        def level(y):
            return 4 * (y[0] - 100) - 3 * (y[1] - 1)

        return jsx.estimate(level, x, directions=rows, step=1e-3, lipschitz=0.0)

    found = wrap(run)(f32([100, 1]), f32([[3, 4]]))
    # The bound counts the float32 noise that is measured around x.
    assert off(found, 0) <= min(found.bound, found.error) and found.bound < 2e-4
    # Rounding must tilt this one, and the gradient outside it is unknown.
    assert wrap(run)(f32([100, 1]), f32([[0.6, 0.8]])).bound == np.inf


@both_ways
def test_a_constant_is_rounded_up_and_never_flushed(wrap, implementation):
    s = jsx.gcsg(f32([5e12]), f32([[2e12]]))
    values = f32(np.sin(np.asarray(s.points, float)[:, 0] / 1e13))
    found = wrap(lambda nu: jsx.solve(s, values, lipschitz=nu))(1e-39)
    assert off(found, np.cos(float(s.x[0]) / 1e13) / 1e13) <= found.bound < 1e-13


@both_ways
def test_divisions_survive_xlas_rewrites(wrap):
    def run(x):
        return jsx.estimate(lambda y: 3 * y[0] + 2 * y[1], x, lower=x, step="quick")

    found = wrap(run)(f32([6e23, 6e23]))
    assert found.status == Status.OK and off(found, [3, 2]) <= found.error < 1e-2


@both_ways
def test_a_huge_constant_does_not_overflow_to_zero(wrap):
    found = wrap(lambda x: jsx.estimate(lambda y: y @ y, x, method="gsg", step=1, lipschitz=2e38))(
        f32([1, 2])
    )
    assert min(found.bound, found.error) >= off(found, [2, 4]) == pytest.approx(2**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gacsg", "gcsg"])
def test_pairs_that_rounding_spoils_need_the_hessian(method):
    steps = f32([[1e-3, 2.1e-3], [-2.1e-3, 1e-3]])
    if method == "gacsg":
        s = jsx.gacsg(f32([1000, 1000]), steps, f32(0.7) * steps)
    else:  # steps longer than x cannot be symmetric
        s = jsx.gcsg(f32([1e-4, 3e-4]), 1000 * steps)
    moves = np.asarray(s.points, float) - np.asarray(s.x, float)
    values = f32(moves[:, 0] * moves[:, 1])
    assert jsx.bounds.total(s, values, 0.0) == np.inf
    assert off(jsx.solve(s, values), 0) <= jsx.bounds.total(s, values, 0.0, hessian_norm=1.0) < 1e-3


def test_constants_hold_at_a_narrowed_x(implementation):
    x, h = np.array([1e6 + 0.03, 0, 0]), 1e-3
    slant = [0, h, 1.001 * h]
    s = jsx.gacsg(x, np.array([[0, h, 0], slant]), np.array([[0, 0, h], slant]))
    moves = np.asarray(s.points, float) - x
    found = jsx.solve(s, f32(moves[:, 0] * moves[:, 1] ** 2 / 2), lipschitz=1.2, hessian_norm=0.0)
    assert 1e-2 < off(found, 0) <= found.bound < np.inf


def test_subnormal_weights_count(implementation):
    s = jsx.general(f32([[0], [1]]), f32([[2.0**-100]]), f32([[-(2.0**-128), 2.0**-128]]))
    found = jsx.solve(s, f32([0, 2.0**28]), truncation=0.0)
    assert off(found, 1) <= found.bound


@pytest.mark.parametrize("name", ["lipschitz", "noise", "abs_noise"])
@pytest.mark.parametrize("bad", [-1.0, -1e-45, np.nan])
def test_a_bad_constant_raises_or_spoils_its_own_set(name, bad):
    s = jsx.gsg(jnp.zeros((2, 1)), f32([[1]]))

    def bounds(constant):
        return jsx.solve(s, f32([0, 1]), **{"lipschitz": 1.0, name: constant}).bound

    with pytest.raises(ValueError, match=name):
        bounds(bad)
    assert np.isfinite(jax.jit(bounds)(f32([bad, 0.1]))).tolist() == [False, True]
