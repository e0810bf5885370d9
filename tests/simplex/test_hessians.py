"""`gsh`, `gcsh` and `solve_hessian`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Status

RNG = np.random.default_rng(0)
N = 3
X, STEPS = RNG.normal(size=(5, N)), 0.3 * (np.eye(N) + 0.2 * RNG.normal(size=(5, N, N)))
BEND = np.array([[2.0, 1, 0], [1, -3, 0.5], [0, 0.5, 1]])


def polynomial(points, cubic=0.0):
    y = np.asarray(points).astype(float)
    return 1 + y[..., 0] + np.einsum("...i,ij,...j", y, BEND, y) / 2 + cubic * y.sum(-1) ** 3 / 6


def truth(cubic):
    return BEND + cubic * X.sum(-1)[:, None, None]


@pytest.mark.slow_cases("xla")
@pytest.mark.parametrize(("method", "cubic", "count"), [("gsh", 0, 10), ("gcsh", 2, 13)])
def test_exact_for_its_degree_with_no_point_twice(method, cubic, count, implementation):
    s = getattr(jsx, method)(X, STEPS)
    assert s.points.shape == (5, count, N) and len(np.unique(s.points[0], axis=0)) == count
    np.testing.assert_array_equal(s.points[:, 0], X)
    found = jsx.solve_hessian(
        s, polynomial(s.points, cubic), lipschitz=0.0, gradient_norm=50.0, abs_noise=1e-14,
        implementation=implementation,
    )  # fmt: skip
    assert np.all(np.linalg.norm(found.hessian - truth(cubic), axis=(1, 2)) <= found.bound)
    assert np.all(found.bound < 1e-10) and not found.status.any()
    np.testing.assert_array_equal(found.hessian, found.hessian.mT)
    np.testing.assert_allclose(found.condition, np.linalg.cond(STEPS) ** 2)


@pytest.mark.parametrize("method", ["gsh", "gcsh"])
def test_inner_directions_and_fewer_than_variables(method):
    outer, inner = STEPS[0, :2], np.stack([-STEPS[0, 1], STEPS[1, 2], STEPS[0, 0]])
    s = getattr(jsx, method)(X[0], outer, inner)
    assert len(np.unique(s.points, axis=0)) == s.point_count
    left, right = (np.linalg.pinv(rows) @ rows for rows in (outer, inner))
    found = jsx.solve_hessian(s, polynomial(s.points), solver="qr")
    np.testing.assert_allclose(found.hessian, left @ BEND @ right, atol=1e-11)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_points_are_exact_where_the_format_allows(dtype):
    x = np.array([1.3, -5.1, 0.0]).astype(jnp.dtype(dtype))
    s = jsx.gcsh(x, (0.11 * np.eye(N) + 0.03).astype(x.dtype))
    values = polynomial(s.points).astype("float32")
    found = jsx.solve_hessian(s, values, lipschitz=0.0, dtype=dtype)
    assert found.hessian.dtype == dtype
    assert np.linalg.norm(np.asarray(found.hessian, float) - BEND) <= float(found.bound) < 1


def test_a_point_that_rounding_moves_needs_the_gradients_norm():
    s = jsx.gsh(np.float32([1e-3]), np.float32([[0.5]]))
    values = np.float32(1e3 * (np.asarray(s.points, float)[:, 0] - 0.5))
    assert jsx.solve_hessian(s, values, lipschitz=0.0).bound == np.inf
    found = jsx.solve_hessian(s, values, lipschitz=0.0, gradient_norm=1e3)
    assert abs(found.hessian[0, 0]) <= found.bound < 1e-2


@pytest.mark.slow_cases("xla")
def test_a_failure_is_a_status_on_its_own_set(implementation):
    x, steps = X.copy(), np.tile(np.eye(N) / 4, (5, 1, 1))
    x[1, 0], x[2, 1], steps[3, 1] = np.nan, 1e17, steps[3, 0]
    s = jsx.gsh(x, steps)
    values = polynomial(np.asarray(s.points) - x[:, None])
    values[4, -1] = np.inf
    found = jsx.solve_hessian(
        s, values, lipschitz=0.0, gradient_norm=9.0, implementation=implementation
    )
    assert [Status(int(code)).name for code in found.status] == [
        "OK", "NONFINITE_POINT", "STEP_LOST", "RANK_DEFICIENT", "NONFINITE_VALUE",
    ]  # fmt: skip
    assert np.isfinite(found.bound).tolist() == [True, False, False, False, False]
    np.testing.assert_allclose(
        found.hessian[4], np.where(np.diag([0, 0, 1]), np.nan, BEND), atol=1e-12
    )


def test_it_can_be_mapped_and_differentiated():
    def entry(x):
        s = jsx.gcsh(x, STEPS[0])
        return jsx.solve_hessian(s, jnp.sum(s.points, -1) ** 3 / 6).hessian[0, 1]

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(entry)))(X)
    np.testing.assert_allclose(value, X.sum(-1))
    np.testing.assert_allclose(slope, np.ones_like(X))


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="inner must have shape"):
        jsx.gsh(X, STEPS, STEPS[..., :2])
    with pytest.raises(ValueError, match="values must have shape"):
        jsx.solve_hessian(jsx.gsh(X, STEPS), np.zeros(9))
    with pytest.raises(TypeError, match="gsh or gcsh"):
        jsx.solve_hessian(jsx.gsg(X, STEPS), np.zeros(4))
    with pytest.raises(ValueError, match="gradient_norm"):
        jsx.solve_hessian(jsx.gsh(X, STEPS), np.zeros(10), gradient_norm=-1.0)
