"""Samples as people have them, with JAX's 64-bit mode off and on, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed.campaign import plan
from testbed.campaign.fits import fits, operators


@pytest.fixture(autouse=True)
def path(either_mode):
    """The default path alone, since all of this happens before a solver is called."""


PLANE = np.random.default_rng(0).normal(size=(8, 2))


def chain(count):
    near = np.arange(count)[:, None] + [-1, 1]
    return np.where(near < count, near, -1)


def test_a_field_that_falls_by_many_decades():
    x = np.linspace(0, 1, 1001)
    values, op = np.exp(-30 * x), jsx.gradient_operator(x[:, None], chain(1001))
    found = op(values)
    assert isinstance(found, np.ndarray) != jax.config.jax_enable_x64 and found.dtype == float
    assert_allclose(found[1:-1, 0], (values[2:] - values[:-2]) / 0.002, rtol=1e-11)
    assert_allclose(jax.jit(lambda: op(values))()[1:-1], found[1:-1], rtol=1e-5)
    assert_allclose(jax.jit(lambda op, v: op(v))(op, values)[1:-1], found[1:-1], rtol=1e-4)


@pytest.mark.parametrize("traced", [False, True])
def test_an_absent_sample_affects_nothing(traced):
    points, values, weights = 1e3 + PLANE, 1e3 + PLANE @ [3, -1], np.arange(8.0)

    def run(point, value):
        def fit(weights):
            given = np.vstack([[point, point], points[1:]]), np.append(value, values[1:])
            return jsx.fit(*given, weights=weights, lipschitz=0)

        return (jax.jit(fit) if traced else fit)(weights)

    found = run(0.0, 1e9)
    assert_allclose(found.gradient, [3, -1], rtol=1e-6)
    assert_allclose(found.value, values[1], rtol=1e-6)
    assert found.status == Status.OK and found.bound < 1e-4
    jax.tree.map(np.testing.assert_array_equal, run(np.nan, np.nan), found)


def test_the_default_place_is_the_first_sample_that_is_present():
    points, weights = np.vstack([[np.nan, 0], PLANE]), np.arange(9)
    found = jsx.fit(points, (points**2).sum(1), weights=weights, degree=2)
    assert_allclose(found.hessian, 2 * np.eye(2), atol=1e-12)
    assert_allclose(found.gradient, 2 * PLANE[0])
    with pytest.raises(ValueError, match="at must be finite"):
        jsx.fit(PLANE, PLANE[:, 0], at=[0, np.nan])
    found = jax.jit(lambda at: jsx.fit(PLANE, PLANE[:, 0], at=at, degree=2))(np.array([0, np.nan]))
    assert found.status == Status.NONFINITE_POINT and np.isnan(found.hessian).all()


def test_a_place_that_is_far_from_the_points():
    t = 4.155e9 + 200.0 * np.arange(5)

    def fit(at):
        return jsx.fit(t[:, None], 3 * (t - t[0]), at=at).gradient

    assert_allclose(fit([0]), 3, rtol=1e-14)
    assert_allclose(jax.vmap(fit)(np.zeros((2, 1))), 3, rtol=1e-6)


def test_timestamps():
    steps = np.array([0, 1, 2, 4, 7])
    nanoseconds = (1_700_000_000_123_456_789 + 1000 * steps)[:, None]
    times = nanoseconds.astype("datetime64[ns]")
    for points, slope in ((nanoseconds, 3e-3), (-nanoseconds, -3e-3), (times, 3e6)):
        assert_allclose(jsx.fit(points, 3 * steps).gradient, slope, rtol=1e-14)
        assert_allclose(jsx.gradient_operator(points, chain(5))(3 * steps), slope, rtol=1e-14)
        traced = jax.jit(lambda v, points=points: jsx.fit(points, v).gradient)
        assert_allclose(traced(3.0 * steps), slope, rtol=1e-6)
    as_values = jsx.gradient_operator(steps[:, None], chain(5))(nanoseconds[:, 0])
    assert_allclose(as_values, 1000, rtol=1e-14)
    days = np.array(["2020-01", "2020-02", "NaT", "2020-03", "2020-05"], "M8[M]")[:, None]
    squares = np.array([0.0, 31, 0, 60, 121]) ** 2
    found = jsx.fit(days, squares, at=[np.datetime64("2020-01-02T12")], degree=2)
    assert_allclose(found.gradient * 86400, 3, rtol=1e-10)
    assert found.status == Status.NONFINITE_POINT
    with pytest.raises(TypeError, match="both must be times"):
        jsx.fit(times, steps, at=[0.0])


def test_the_sparse_matrix_of_float32_points_ignores_a_constant():
    points = np.float32(PLANE)
    op = jsx.gradient_operator(points, KDTree(points).query(points, 5)[1])
    pressure = 101_325 + points @ [0.03, -0.01]
    for found in (op(pressure), (op.to_scipy() @ pressure).reshape(8, 2)):
        assert_allclose(found, [[0.03, -0.01]] * 8, rtol=1e-5)


def test_points_that_agree_to_rounding_are_one():
    x = np.array([0.2, 0.3, 0.1 + 0.2, 0.4])
    op = jsx.gradient_operator(x[:, None], [[1], [0, 2, 3], [0, 1, 3], [2]])
    assert_allclose(op(5 + 2 * x), 2, rtol=1e-13)
    seam = np.array([[1, 0], [np.cos(2 * np.pi), np.sin(2 * np.pi)], [0, 0], [1, 1]])
    op = jsx.gradient_operator(seam, np.tile(np.arange(4), (4, 1)))
    assert_allclose(op(5 + seam @ [2, 0.7]), [[2, 0.7]] * 4, rtol=1e-13)
    graded = np.logspace(-30, 0, 31)
    op = jsx.gradient_operator(graded[:, None], chain(31))
    assert np.allclose(op(2 * graded), 2) and not op.status.any()


def test_from_points_judges_flatness_as_fit_does():
    points = np.float32([[15.8, 28.6], [15.5, 29.0], [16.4, 27.8]])
    values = (points**2).sum(1)
    found, fitted = (
        jsx.solve(jsx.from_points(points), values),
        jsx.fit(points, values, intercept=False),
    )
    assert found.status == fitted.status == Status.RANK_DEFICIENT
    assert_allclose(found.gradient, fitted.gradient, rtol=1e-4)


@pytest.mark.parametrize("form", ["%.6f", "%g", "%.10f"])
def test_a_tilted_slice_that_was_printed_is_flat(form):
    rng = np.random.default_rng(0)
    axes, slope = np.linalg.qr(rng.normal(size=(50, 3, 3)))[0][:, :2], np.array([3, -1, 2])
    exact = rng.normal(size=(50, 8, 2)) @ axes + [0.3, 0.7, 20]
    points, along = np.char.mod(form, exact).astype(float), ((axes @ slope)[:, None] @ axes)[:, 0]
    for found in (
        jsx.fit(points, exact @ slope),
        jsx.solve(jsx.from_points(points), exact @ slope),
    ):
        assert np.all(found.status == Status.RANK_DEFICIENT)
        assert_allclose(found.gradient, along, atol=1e-3)
    # A short step that was meant, and a volume with few decimals, keep their directions.
    thin = exact.round(6) * [1, 1, 0] + 1e-6 * (np.arange(8) % 2)[:, None] * [0, 0, 1]
    for points in (thin, rng.normal(size=(50, 8, 3)).round(1)):
        assert_allclose(jsx.fit(points, points @ slope).gradient, [slope] * 50, rtol=1e-6)


def test_the_bound_of_from_points_counts_the_points_rounding():
    points = 1000 + 0.01 * np.random.default_rng(0).normal(size=(200, 3, 2))
    run = jax.jit(lambda x, v: jsx.solve(jsx.from_points(x), v, lipschitz=0))
    for given in (points, np.float32(points), np.float32(points).astype(float)):
        found = run(given, (points - 1000) @ [3, -1])
        assert np.all(np.linalg.norm(np.asarray(found.gradient) - [3, -1], axis=1) <= found.bound)
        assert np.median(found.bound) < 0.2


def test_float32_values_that_were_read_as_float64():
    points = 0.01 * np.random.default_rng(0).normal(size=(200, 3, 2))
    values = np.float32(1 + points @ [3, -1]).astype(float)
    for found in (
        jsx.fit(points, values, lipschitz=0),
        jsx.solve(jsx.from_points(points), values, lipschitz=0),
    ):
        assert np.all(np.linalg.norm(np.asarray(found.gradient) - [3, -1], axis=1) <= found.bound)
        assert np.median(found.bound) < 1e-3


def test_constants_that_the_residual_refutes_give_no_bound():
    values = (PLANE**2).sum(1)
    assert jsx.fit(PLANE, values, lipschitz=0.01).bound == np.inf
    assert jsx.fit(PLANE, values, lipschitz=2).bound < np.inf
    op = jsx.gradient_operator(PLANE, np.tile(np.arange(8), (8, 1)))
    assert np.isinf(op.bound(values, lipschitz=0.01)).all()
    assert np.isfinite(op.bound(values, lipschitz=2)).all()


def test_too_few_samples_need_no_memory_for_a_bound():
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((10, 30_000), (10,)))
    compiled = jax.jit(lambda x, v: jsx.fit(x, v, lipschitz=1).bound).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9
    assert jsx.fit(PLANE[:2], [1.0, 2.0], lipschitz=1).bound == np.inf


def test_a_period():
    x = np.arange(32)[:, None] / 32
    near, values = KDTree(x, boxsize=1).query(x, 3)[1], np.sin(2 * np.pi * x[:, 0])
    op, exact = jsx.gradient_operator(x, near, period=1), 2 * np.pi * np.cos(2 * np.pi * x)
    assert_allclose(op(values), exact * np.sinc(1 / 16), atol=1e-12)
    bound = op.bound(values, lipschitz=40)
    assert (
        not op.status.any() and np.all(abs(op(values) - exact)[:, 0] <= bound) and bound.max() < 2
    )
    status = jsx.gradient_operator(x, near).status
    assert status.tolist() == [Status.FAR_NEIGHBOUR] + [0] * 30 + [Status.FAR_NEIGHBOUR]

    places = np.array([[179.0, 10], [-179, 11], [178, 13], [-178.5, 9]])
    heights = (places % 360) @ [2, -1]
    for at, value in ((None, heights[0]), ([-180, 0], 360)):
        found = jsx.fit(places, heights, at=at, period=[360, None], lipschitz=0)
        assert_allclose([*found.gradient, found.value], [2, -1, value])
        assert found.bound < 1e-3


def test_bad_periods_and_shares():
    for run in (
        lambda **options: jsx.fit(PLANE, PLANE[:, 0], **options),
        lambda **options: jsx.gradient_operator(PLANE, chain(8), **options),
    ):
        for name, bad, status in (
            ("period", 0.0, Status.NONFINITE_POINT),
            ("period", -1.0, Status.NONFINITE_POINT),
            ("rcond", 2.0, Status.RANK_DEFICIENT),
        ):
            with pytest.raises(ValueError, match=name):
                run(**{name: bad})
            found = jax.jit(lambda x, run=run, name=name: run(**{name: x}).status)(bad)
            assert np.all(np.asarray(found) == status)


def test_complex_fields():
    slope = np.array([1 + 2j, -3j])
    op = jsx.gradient_operator(PLANE, KDTree(PLANE).query(PLANE, 5)[1])
    values = (PLANE @ slope)[:, None] * [1, 1j, 2]
    assert_allclose(op(values), np.tile(np.outer([1, 1j, 2], slope), (8, 1, 1)), atol=1e-13)
    assert_allclose(op(jnp.asarray(values, "complex64")), op(values), atol=1e-5)
    assert_allclose(op(np.ma.array(values, mask=np.eye(8, 3)))[3:], op(values)[3:], atol=1e-12)
    assert op.bound(values, lipschitz=0).max() < 1e-11
    found = jsx.fit(PLANE, values.T, weights=np.ones((2, 1, 8)), lipschitz=0)
    assert_allclose(found.gradient[1], np.outer([1, 1j, 2], slope), atol=1e-13)
    assert_allclose(found.value[0], values[0])
    assert found.bound.shape == (2, 3) and found.bound.max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("fault", [k for k, v in plan.FAULTS.items() if v.run in (fits, operators)])
def test_the_bound_holds_however_the_data_arrive(fault):
    found = plan.FAULTS[fault]._replace(x64=jax.config.jax_enable_x64)(0, 4000)
    assert found.violations == 0 and np.mean(np.isfinite(found.bound[found.ordinary])) > 0.99
