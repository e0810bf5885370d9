"""`estimate` at its defaults on the faults that users of other tools report."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Status
from jaxsimplex.functions.blackbox import BlackBox
from tests.cases import CASES

both_ways = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])


def assert_right(case, found):
    gradient = np.asarray(found.gradient, float)
    np.testing.assert_allclose(gradient, case.answer, rtol=case.rtol)
    assert np.linalg.norm(gradient - case.answer) <= float(found.error)
    assert found.status == Status.OK


@pytest.mark.parametrize("name", CASES)
def test_eager(name, implementation):
    case = CASES[name]
    before = np.array(case.x)
    assert_right(
        case, jsx.estimate(case.fun, case.x, implementation=implementation, **case.options)
    )
    np.testing.assert_array_equal(case.x, before)


def alike():
    """The cases in groups that one compiled search can serve."""
    groups = {}
    for name, case in CASES.items():
        alone = case.options or isinstance(case.fun, BlackBox)
        groups.setdefault(name if alone else str(jax.typeof(case.x)), []).append(name)
    return list(groups.values())


@pytest.mark.slow_cases("^(?!hidden)")
@pytest.mark.parametrize("names", alike(), ids=", ".join)
@pytest.mark.optimised
def test_under_jit(names):
    funs, options = [CASES[name].fun for name in names], CASES[names[0]].options

    @jax.jit
    def run(choice, x):
        fun = functools.partial(jax.lax.switch, choice, funs) if len(funs) > 1 else funs[0]
        return jsx.estimate(fun, x, **options)

    for choice, name in enumerate(names):
        assert_right(CASES[name], run(choice, CASES[name].x))


@both_ways
def test_a_step_that_rounding_loses_is_a_status(wrap):
    found = wrap(lambda x: jsx.estimate(lambda y: y, x, step=1e-6))(np.float32(1000))
    assert found.status == Status.STEP_LOST and np.isnan(found.gradient)


def test_differences_that_vanish_are_not_a_confident_zero():
    assert np.isnan(jsx.grad(jsx.blackbox(lambda x: 1e19 + 2 * x), step="quick")(3.0))


@pytest.mark.slow_cases("jit")
@both_ways
def test_on_a_kink(wrap):
    found = wrap(lambda x: jsx.estimate(jnp.abs, x))(0.0)
    assert found.status == Status.NOT_SMOOTH and 1 <= found.error <= 3


@pytest.mark.slow_cases("jit")
@both_ways
def test_box_limits(wrap):
    def inside_only(x):
        assert 1 <= x[0] <= 5 and x[1] == 2
        return x @ x

    box = jsx.blackbox(inside_only)
    found = wrap(lambda x: jsx.estimate(box, x, lower=(1, 2), upper=(5, 2)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(found.gradient, [2, 0], rtol=1e-12)
    assert found.status == Status.OK


@both_ways
def test_integers_are_refused(wrap):
    for derivative in (jsx.grad(jnp.prod), lambda x: jsx.estimate(jnp.prod, x)):
        with pytest.raises(TypeError, match="int"):
            wrap(derivative)(np.array([1, 2]))


@pytest.mark.slow_cases("jit")
@both_ways
def test_jacobians(wrap):
    buffer = np.zeros(2)

    def reusing(x):
        buffer[:] = 2 * x[0], 3 * x[1]
        return buffer

    def run(t, x):
        return (
            jsx.jacobian(lambda t: jnp.array([t * t, np.nan]))(t),
            jsx.jacobian(lambda x: jnp.array([x @ x]))(x),
            jsx.jacobian(jsx.blackbox(reusing))(x),
        )

    expected = [6, np.nan], [[2, 4]], np.diag([2, 3])
    for found, wanted in zip(wrap(run)(3.0, np.array([1.0, 2.0])), expected, strict=True):
        np.testing.assert_allclose(found, np.array(wanted, float), atol=1e-12, strict=True)


def test_weights_are_left_bit_for_bit():
    weights = np.random.default_rng(0).normal(size=4).astype("float16")
    before = weights.tobytes()
    gradient = jsx.grad(jsx.blackbox(lambda w: w @ w), step="quick")
    for _ in range(1000):
        found = gradient(weights)
    assert weights.tobytes() == before
    np.testing.assert_allclose(found, 2 * weights, atol=0.02)


@pytest.mark.slow
@both_ways
def test_untraceable_code_under_jax_grad(wrap):
    from scipy.optimize import rosen

    found = wrap(jax.grad(jsx.differentiable(jsx.blackbox(rosen))))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [-400, 200], rtol=1e-12)
