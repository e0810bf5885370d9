"""Vector models with parameters of every size, and the limits and zeros that come with them."""

import gc
import logging
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import least_squares, minimize

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed.models import column_errors, models

WAYS = ["eager", pytest.param("jit", marks=pytest.mark.slow)]
both_ways = pytest.mark.parametrize("way", WAYS)


def run(way, derivative, fun, x, **options):
    """`derivative(fun, **options)(x)` of a black box, or of the same function traced."""
    if way == "eager":
        return derivative(jsx.blackbox(lambda y: fun(y, np)), **options)(np.asarray(x))
    return jax.jit(derivative(lambda y: fun(y, jnp), **options))(np.asarray(x))


def estimate(fun, **options):
    return lambda x: jsx.estimate(fun, x, **options)


@pytest.mark.slow
def test_random_models_entry_by_entry():
    for model in models(seed=1, count=40):
        truth, found = model.jacobian(), jsx.estimate(jsx.blackbox(model.residuals), model.x)
        assert column_errors(found.gradient, truth).max() < 1e-7, model.name
        assert not np.any(found.entry_status), model.name
        allowed = np.asarray(found.entry_error) + 1e-13 * abs(truth).max(0)
        assert np.mean(abs(np.asarray(found.gradient) - truth) <= allowed) > 0.95, model.name


@both_ways
def test_a_peak_with_tails_that_are_exactly_zero(way):
    def peak(p, xp):
        return xp.exp(-(((np.array([400.0, 445, 450, 455, 500]) - p[0]) / p[1]) ** 2) / 2)

    x = np.array([451.5, 4])
    assert column_errors(run(way, jsx.jacobian, peak, x), jax.jacobian(peak)(x, jnp)).max() < 1e-9


@both_ways
def test_a_tiny_term_of_a_residual_that_vanishes(way):
    found = run(way, estimate, lambda p, xp: 3 - (p[0] + p[1]), [1e-10, 3])
    np.testing.assert_allclose(found.gradient, [-1, -1], rtol=1e-9)
    assert found.status == Status.OK


@both_ways
def test_values_that_do_not_change_mean_that_the_step_is_too_short(way):
    def both(p, xp):
        return xp.stack([xp.exp(p) - 1, 0.37 * xp.log(1 + p)])

    np.testing.assert_allclose(run(way, jsx.jacobian, both, 1e-17), [1, 0.37], rtol=1e-9)


@pytest.mark.parametrize("x", [1e-30, 1e-16, 7e-16, 1e-14, 1e-12, 1e-9, 1e-5])
def test_cancellation_around_a_tiny_x(x):
    for fun in (
        lambda p: np.exp(p) - 1,
        lambda p: np.log(1 + p),
        lambda p: np.sin(1e3 + p) - np.sin(1e3),
    ):
        found, truth = jsx.estimate(jsx.blackbox(fun), x), fun(x + 1e-30j).imag * 1e30
        # The rounding of the cancelled term is too faint to measure, so `error` leaves it out.
        assert abs(found.gradient - truth) <= min(found.error + 1e-13, 1e-7)
        assert found.status == Status.OK


@both_ways
@pytest.mark.parametrize(("tiny", "limits"), [(1e-16, {}), (1e-12, {"lower": 0.0, "upper": 1.0})])
def test_a_tiny_variable_that_shares_a_line(way, tiny, limits):
    found = run(way, jsx.jacobian, lambda p, xp: xp.exp(p), [1, tiny], sparsity=np.eye(2), **limits)
    np.testing.assert_allclose(found, np.diag([np.e, 1]), rtol=1e-7)


def rosenbrock(x, xp):
    return xp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


@both_ways
@pytest.mark.parametrize("method", ["gsg", "gcsg"])
def test_an_output_that_ignores_a_variable_has_slope_zero(way, method):
    for step in ("quick", 1e-7, "adaptive")[: 3 if way == "eager" else 1]:
        options = {"step": step, "method": method}
        found = run(way, jsx.grad, lambda x, xp: 1 - x[0], [1.0, 2], **options)
        np.testing.assert_allclose(found, [-1, 0], rtol=1e-6)
        for x in (np.ones(5), np.array([-1.2, 1, 0, 30, 1e-3])):
            found = run(way, jsx.jacobian, rosenbrock, x, **options)
            truth = np.asarray(jax.jacobian(rosenbrock)(x, jnp))
            np.testing.assert_allclose(found, truth, rtol=1e-3, atol=1e-4)
            assert not np.any(
                np.asarray(found)[np.asarray(jax.jacobian(rosenbrock)(x + 2, jnp)) == 0]
            )


def test_least_squares_takes_a_quick_jacobian():
    box = jsx.blackbox(lambda x: rosenbrock(x, np))
    slopes = jsx.jacobian(box, step="quick", method="gsg")
    found = least_squares(box, np.full(5, 2.0), lambda x: np.array(slopes(x)))
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


def chain(p, xp=np):
    return (p[0] - p[1]) ** 2 + (p[2] - 2 * p[0]) ** 2


LOWER, UPPER = np.array([-9, 1.5, -9]), np.array([9, 1.5, 9])


@both_ways
def test_an_optimiser_passes_a_fixed_variable(way):
    fun = jsx.blackbox(chain) if way == "eager" else chain
    both = jsx.value_and_grad(fun, lower=LOWER, upper=UPPER)
    both = both if way == "eager" else jax.jit(both)
    bounds = np.column_stack([LOWER, UPPER])
    found = minimize(both, [0, 1.5, 0], jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-14)
    np.testing.assert_allclose(found.x, [1.5, 1.5, 3], atol=1e-5)


@pytest.mark.parametrize("step", ["adaptive", "quick"])
@pytest.mark.parametrize("directions", ["coordinate", "simplex", "orthonormal", "gaussian"])
def test_a_fixed_variable_is_never_moved(step, directions):
    calls, x = [], np.array([1.0, 1.5, 5])
    box = jsx.blackbox(lambda p: (calls.append(p), chain(p))[1])
    options = {"step": step, "directions": directions, "key": jax.random.key(0)}
    found = jsx.estimate(box, x, lower=LOWER, upper=UPPER, lipschitz=1, hessian_norm=12, **options)
    np.testing.assert_allclose(found.gradient, [-13, 0, 6], rtol=1e-7)
    assert found.status == Status.OK and not np.any(found.entry_status)
    assert np.linalg.norm(found.gradient - np.array([-13.0, 0, 6])) <= found.bound < 1
    assert all(p[1] == 1.5 for p in calls) and sum(np.array_equal(p, x) for p in calls) == 1


@both_ways
@pytest.mark.parametrize(
    ("x", "limit", "offset"), [(np.inf, np.inf, 0), (5.0, 1.0, 0), (1.0, 1.0, np.nan)]
)
def test_fixed_variables_have_no_slope_where_there_is_no_value(way, x, limit, offset):
    def found_by(derivative, **options):
        def fun(y, xp):
            return xp.tanh(y).sum(keepdims="sparsity" in options) + offset

        return run(way, derivative, fun, np.full(2, x), lower=limit, upper=limit, **options)

    def tracked(fun, **options):
        tracker = jsx.tracker(fun, **options)
        return lambda y: tracker.update(tracker.init(y), y)[0].gradient

    for directions in ("coordinate", "simplex"):
        found = found_by(estimate, directions=directions, lipschitz=1, hessian_norm=1)
        assert np.isnan(found.gradient).all() and found.bound == np.inf and found.status != 0
    assert np.isnan(found_by(jsx.jacobian, sparsity=np.ones((1, 2)), step=0.1)).all()
    if way == "eager":
        assert np.isnan(found_by(jsx.hessian)).all() and np.isnan(found_by(tracked)).all()


@both_ways
def test_an_x_one_rounding_outside_is_on_the_limit(way):
    x = np.array([np.nextafter(1, 2), -1e-17])
    found = run(way, jsx.grad, lambda y, xp: xp.exp(y).sum(), x, lower=0.0, upper=1.0)
    np.testing.assert_allclose(found, [np.e, 1], rtol=1e-9)
    assert jsx.estimate(jsx.blackbox(np.exp), 1 + 1e-12, upper=1.0).status == Status.NO_ROOM


@both_ways
def test_kinks_in_float32_have_their_own_status(way):
    def kinked(x, xp):
        return xp.stack([abs(x[0] - 1), xp.maximum(x[0] - 1, 0)]) + x[1] ** 2

    found = run(way, estimate, kinked, np.ones(2, "float32"))
    assert found.entry_status.tolist() == [[Status.NOT_SMOOTH, Status.OK]] * 2
    assert found.status.tolist() == [Status.NOT_SMOOTH] * 2
    assert np.all(found.entry_error[:, 0] >= np.float32([1, 0.5]))


def test_a_kink_is_not_hidden_by_a_large_entry_of_its_row():
    found = jsx.grad(jsx.blackbox(lambda x: abs(x[0]) + 1e6 * x[1]))(np.array([0.0, 1.0]))
    np.testing.assert_allclose(found, [np.nan, 1e6])


@both_ways
def test_the_error_counts_the_slope_across_a_rounded_direction(way):
    def along(x, line, step):
        def level(y):
            return line[1] * (y[0] - 700) - line[0] * (y[1] - 3)

        fun = jsx.blackbox(level) if way == "eager" else level
        return jsx.estimate(fun, x, directions=line[None], step=step)

    along = along if way == "eager" else jax.jit(along)
    for line in np.float32([[8, 15], [3, 7], [1, 2**0.5], [-20, 0.3]]):
        for step in np.float32([2e-4, 1e-3, 0.03]):
            found = along(np.float32([700, 3]), line, step)
            assert np.linalg.norm(found.gradient) <= found.error < 1e-3 / step


def links(x, xp=np):
    return xp.sum((x[1:] - x[:-1] ** 2) ** 2)


def tridiagonal(n):
    return scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n), format="csr")


@both_ways
def test_a_sparse_hessian_costs_as_its_entries(way):
    n = 1000
    x = np.random.default_rng(0).uniform(0.5, 1.5, n)

    def second(fun):
        return lambda y: jsx.estimate_hessian(fun, y, sparsity=tridiagonal(n))

    found = run(way, second, links, x)
    assert way == "jit" or type(found.hessian) is type(found.entry_error) is scipy.sparse.csr_array
    off = abs(found.hessian.todense() - jax.hessian(links)(x, jnp))
    assert off.max() < 1e-8 and np.mean(off <= found.entry_error.todense()) > 0.9999
    assert found.status == Status.OK and found.evaluations <= 15 * (2 * n - 1)


@pytest.mark.parametrize("step", ["adaptive", "quick"])
def test_a_hessians_pattern_is_checked(step):
    x, band = np.linspace(0.5, 1.5, 6), tridiagonal(6).toarray()
    upper = jsx.hessian(jsx.blackbox(links), sparsity=np.triu(band), step=step)(x)
    np.testing.assert_allclose(upper, np.triu(jax.hessian(links)(x, jnp)), atol=1e-5)
    for pattern, words in (
        (np.eye(6), "leaves out"),
        (band - np.eye(6), "leaves out"),
        (band[1:], "shape"),
    ):
        with pytest.raises(ValueError, match=f"sparsity.*{words}"):
            jsx.hessian(jsx.blackbox(links), sparsity=pattern, step=step)(x)
    with pytest.raises(ValueError, match="one real output"):
        jsx.hessian(jsx.blackbox(np.sin), sparsity=band, step=step)(x)


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_a_search_that_raises_leaves_nothing_behind(error, monkeypatch):
    # pytest would keep the record of each failure, with its frames.
    monkeypatch.setattr(logging.getLogger("jax._src.callback"), "disabled", True)

    def fragile(x):
        if x[7] < 0.99:
            raise error("no convergence")
        return np.abs(x - 1.001).sum()

    slopes = jax.jit(jsx.grad(jsx.blackbox(fragile)))

    def fail(times):
        for _ in range(times):
            with pytest.raises(BaseException, match="no convergence"):
                slopes(np.ones(500)).block_until_ready()
        gc.collect()

    fail(2)
    tracemalloc.start()
    fail(20)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2e6
