"""`solve` against 50-digit arithmetic, on every kernel."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from testbed.sets import DTYPES, METHODS, conditioned, stencil
from tests import oracle

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("implementation")]

IN_LANES = [(4, 4), (7, 3), (3, 7)]
IN_LAPACK = [(18, 18), (70, 3), (3, 70)]


def cases(exhaustive):
    """Methods take turns across kernels and dtypes. `--exhaustive` takes every combination."""
    if exhaustive:
        for method, shape, *rest in itertools.product(
            METHODS, IN_LANES + IN_LAPACK, DTYPES, ["svd", "qr"]
        ):
            yield method, *shape, *rest
        return
    for row, dtype in enumerate(DTYPES):
        for column, (p, n) in enumerate(IN_LANES + IN_LAPACK):
            if row < 2 or (column < 4 and (row + column) % 2 == 0):
                yield METHODS[(row + column) % 3], p, n, dtype, "svd"
            if (row + column) % 2 and (row < 2 or column < 2):
                yield METHODS[(row + column + 1) % 3], p, n, dtype, "qr"


def linear_values(s, slope):
    steps = np.asarray(s.points).astype(float) - np.asarray(s.x).astype(float)[..., None, :]
    return np.einsum("...qn,...n->...q", steps, slope).astype(s.dtype)


def assert_matches_oracle(method, s, values, found, eps, solver):
    points, solved = np.asarray(s.points), 0
    for i, status in enumerate(np.asarray(found.status)):
        expected, kappa = oracle.gradient(method, points[i], values[i])
        if status != jsx.Status.OK:
            assert kappa * eps > 0.05
            continue
        solved += 1
        error = np.linalg.norm(np.asarray(found.gradient[i]).astype(float) - expected)
        assert error <= 8 * kappa * eps * np.linalg.norm(expected)
        if kappa * eps < 0.01 and solver == "svd":
            np.testing.assert_allclose(
                float(found.condition[i]), kappa, rtol=30 * kappa * eps + 1e-3
            )
        elif kappa * eps < 0.01:
            assert (
                0.9 * kappa
                <= float(found.condition[i])
                <= 1.1 * min(s.directions.shape[-2:]) * kappa
            )
    assert solved >= len(points) / 2


def pytest_generate_tests(metafunc):
    if metafunc.function is test_error_is_a_small_multiple_of_kappa_eps:
        chosen = list(cases(metafunc.config.getoption("exhaustive")))
        metafunc.parametrize(("method", "p", "n", "dtype", "solver"), chosen)


@pytest.mark.slow_cases("(18|70|16|gcsg|gacsg-[34]).*xla")
def test_error_is_a_small_multiple_of_kappa_eps(method, p, n, dtype, solver):
    rng, eps = np.random.default_rng(p * n), float(jnp.finfo(dtype).eps)
    kappa = np.geomspace(1, 0.25 / eps, 6 if p * n > 100 else 24)
    rows = conditioned(rng, p, n, kappa)
    stretched = rows * rng.uniform(0.7, 1.4, (len(kappa), p, 1))
    s = stencil(method, np.zeros(n, dtype), rows.astype(dtype), stretched.astype(dtype))
    values = linear_values(s, rng.normal(size=(len(kappa), n)))
    found = jsx.solve(s, values, dtype=dtype, solver=solver)
    assert found.gradient.dtype == dtype
    assert_matches_oracle(method, s, values, found, eps, solver)


@pytest.mark.slow_cases("xla")
@pytest.mark.parametrize(("method", "p", "n"), [("gsg", 4, 4), ("gcsg", 7, 3), ("gacsg", 3, 7)])
def test_shared_directions_use_each_sets_real_displacements(method, p, n):
    rng = np.random.default_rng(1)
    rows = (conditioned(rng, p, n, 5.0) / 100).astype("float32")
    x = (rng.normal(size=(16, n)) * np.geomspace(1, 3000, 16)[:, None]).astype("float32")
    s = stencil(method, x, rows, np.float32(0.7) * rows)
    values = linear_values(s, rng.normal(size=(16, n)))
    assert_matches_oracle(method, s, values, jsx.solve(s, values), 2.0**-23, "qr")


@pytest.mark.slow_cases("xla")
@pytest.mark.parametrize("n", [4, 18])
def test_bfloat16_is_real_arithmetic_eager_and_jitted(n):
    rng, sets = np.random.default_rng(2), 6 if n > 10 else 24
    s = jsx.gsg(
        np.zeros(n, "bfloat16"), conditioned(rng, n, n, np.full(sets, 6)).astype("bfloat16")
    )
    values = linear_values(s, rng.normal(size=(sets, n)))
    eager = jsx.solve(s, values, dtype=jnp.bfloat16).gradient
    jitted = jax.jit(lambda s, v: jsx.solve(s, v, dtype=jnp.bfloat16).gradient)(s, values)
    np.testing.assert_array_equal(eager, jitted)
    exact = np.linalg.solve(np.asarray(s.A.mT, float), values[:, 1:, None].astype(float))[..., 0]
    rounded_once = np.linalg.norm(exact.astype("bfloat16").astype(float) - exact)
    assert np.linalg.norm(np.asarray(eager).astype(float) - exact) > 2.5 * rounded_once


@pytest.mark.slow_cases("xla")
def test_published_values():
    s = jsx.from_points([[-2.0, 1.0], [-1.0, 3.0], [-3.0, 2.0]])
    np.testing.assert_allclose(jsx.solve(s, [1.0, 4.0, 7.0]).gradient, [-3, 3], rtol=1e-14)
    s = jsx.gsg([1.0, 2.0], 0.01 * np.eye(2))
    found = jsx.solve(s, s.points[:, 0] ** 2 + 3 * s.points[:, 1] ** 2)
    np.testing.assert_allclose(found.gradient, [2.01, 12.03], rtol=1e-12)
    np.testing.assert_allclose(jsx.bounds.truncation(s, 6.0), 0.0424, atol=5e-5)


@pytest.mark.slow_cases("xla")
@pytest.mark.parametrize(("method", "order"), [("gsg", 1), ("gcsg", 2), ("gacsg", 2)])
def test_order_and_exactness(method, order):
    rng = np.random.default_rng(3)
    x, slope, hessian = rng.normal(size=3), rng.normal(size=3), rng.normal(size=(3, 3))
    rows = rng.normal(size=(5, 3)) * np.array([1e-2, 1e-3])[:, None, None]
    s = stencil(method, x, rows, rows * rng.uniform(0.3, 3, (5, 1)))

    def errors(f, gradient, on=s):
        found = jsx.solve(on, f(np.asarray(s.points))).gradient
        return np.linalg.norm(np.asarray(found) - gradient, axis=-1)

    def measured_order(on):
        coarse, fine = errors(lambda y: np.exp(y @ slope), slope * np.exp(x @ slope), on)
        return np.log10(coarse / fine)

    assert measured_order(s) == pytest.approx(order, abs=0.05)
    assert np.all(errors(lambda y: y @ slope + 1, slope) < 1e-11)
    quadratic = errors(lambda y: np.sum(y @ hessian * y, -1), (hessian + hessian.T) @ x)
    assert np.all(quadratic < 1e-11) == (order == 2)
    if method == "gacsg":  # the GCSG's formula on the same uneven points
        spans = (s.points[:, 1:6] - s.points[:, 6:]).mT
        centred = jsx.general(s.points, spans, jsx.gcsg(x, rows).B)
        assert measured_order(centred) == pytest.approx(1, abs=0.05)


@pytest.mark.slow_cases("xla")
@pytest.mark.parametrize(("dtype", "solver"), [("float32", "svd"), ("float64", "qr")])
@pytest.mark.parametrize(("p", "n"), [(24, 5), (5, 24)])
def test_long_sets_on_both_sides_of_the_limit_for_a_gram_matrix(p, n, dtype, solver):
    rng, kappa = np.random.default_rng(4), np.geomspace(1, 100, 20)
    s = jsx.gsg(np.zeros(n, dtype), conditioned(rng, p, n, kappa).astype(dtype))
    values = linear_values(s, rng.normal(size=(len(kappa), n)))
    values += (0.01 * rng.normal(size=values.shape)).astype(dtype)
    options = {"solver": solver, "lipschitz": 0.0, "abs_noise": 0.05}
    found = jsx.solve(s, values, **options)
    assert_matches_oracle("gsg", s, values, found, float(np.finfo(dtype).eps), solver)
    # With other neighbours, each set must come out the same.
    order = rng.permutation(len(kappa))
    again = jsx.solve(jsx.gsg(s.x, s.directions[order]), values[order], **options)
    assert np.all(np.isfinite(found.bound))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
        np.testing.assert_array_equal(one[order], other)
