"""`fit` against statsmodels, NumPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed.campaign import plan
from testbed.longley import digits_on_longley


def draw(*shape, seed=0):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=shape), rng.uniform(0.1, 3, shape[:-1])
    return points, np.sin(points).sum(-1), weights


def centred(points, values, weights):
    mean, roots = np.average(points, 0, weights), np.sqrt(weights)
    return roots[:, None] * (points - mean), roots * (values - np.average(values, 0, weights))


def test_weighted_fits_agree_with_statsmodels():
    points, values, weights = draw(5, 12, 3)
    points = points * [1e-6, 1, 1e7] + [0, 1e3, 0]
    found = jsx.fit(points, values, weights=weights, at=points[:, 3])
    assert found.hessian is None and not found.status.any() and np.all(found.rank == 3)
    for i in range(5):
        units = points[i].std(0)
        design = sm.add_constant((points[i] - points[i, 3]) / units)
        peer = sm.WLS(values[i], design, weights[i]).fit()
        assert_allclose(found.gradient[i], peer.params[1:] / units, rtol=1e-10)
        assert_allclose(found.standard_error[i], peer.bse[1:] / units, rtol=1e-10)
        assert_allclose([found.value[i], found.residual[i]], [peer.params[0], peer.ssr**0.5])


def test_longley():
    assert min(digits_on_longley(jsx.fit)) > 12.5


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_ill_conditioned_fit_agrees_with_mpmath(dtype):
    points, values, weights = draw(9, 3)
    points = (points @ np.array([[1, 1, 1], [0, 1e-2, 1], [0, 0, 1e-1]]) + 5).astype(dtype)
    values, weights = values.astype(dtype), weights.astype(dtype)
    found = jax.device_get(jsx.fit(points, values, weights=weights))
    with mpmath.workdps(50):
        design = mpmath.matrix(np.insert(points, 0, 1, 1).tolist())
        across = design.T * mpmath.diag(weights.tolist())
        exact = mpmath.lu_solve(across * design, across * mpmath.matrix(values.tolist()))
    exact = np.array(exact.tolist(), float)[1:, 0]
    assert_allclose(found.condition, np.linalg.cond(centred(points, values, weights)[0]), rtol=1e-2)
    error = np.linalg.norm(np.asarray(found.gradient) - exact) / np.linalg.norm(exact)
    assert found.gradient.dtype == dtype and error < 8 * found.condition * np.finfo(dtype).eps


@pytest.mark.parametrize("shape", [(2, 1), (4, 3), (9, 3), (3, 6), (120, 100)])
def test_without_an_intercept_it_is_the_gsg(shape):
    points, values, _ = draw(3, *shape)
    found, gsg = (
        jsx.fit(points, values, intercept=False),
        jsx.solve(jsx.from_points(points), values),
    )
    assert_allclose(found.gradient, gsg.gradient, atol=1e-11)
    assert_allclose([found.condition, found.value], [gsg.condition, values[:, 0]], rtol=1e-9)
    assert not found.status.any()


@pytest.mark.parametrize("shape", [(12, 5), (6, 5), (5, 9), (34, 33)])
def test_truncation_and_ridge_agree_with_numpy(shape):
    points, values, weights = draw(20, *shape)
    options = {"rcond": 0.3, "rank": np.arange(20) % 3 + 2, "ridge": 0.7}
    found = jax.device_get(jsx.fit(points, values, weights=weights, **options))
    for i in range(20):
        matrix, sides = centred(points[i], values[i], weights[i])
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
        kept = (s > 0.3 * s[0]) & (np.arange(len(s)) < options["rank"][i])
        assert_allclose(
            found.gradient[i], vt.T @ (kept * s / (s * s + 0.7) * (sides @ u)), atol=1e-11
        )
        assert found.rank[i] == kept.sum() and found.status[i] == Status.OK


def test_spectra_with_zeros_and_clusters():
    rng, spectra = np.random.default_rng(0), [[1] * 6, [1, 1, 1, 0, 0, 0], [1] + [0] * 5]
    spectra += [[2, 2, 1, 1, 1e-2, 1e-30], 0.3 ** np.arange(6)]
    turns = np.linalg.qr(rng.normal(size=(2, 40, 1, 6, 6)))[0]
    steps = (turns[0] * np.array(spectra)[:, None]) @ turns[1]
    plain = np.array([np.eye(6), np.eye(6, k=1), np.eye(6, k=-2), np.ones((6, 6)), np.tri(6)])
    steps = np.concatenate([steps.reshape(-1, 6, 6), plain, plain[:, ::-1]]).astype("float32")
    values = rng.normal(size=(len(steps), 7)).astype("float32")
    found = jsx.fit(np.insert(steps, 0, 0, 1), values, intercept=False, rcond=1e-3)
    inverse = np.linalg.pinv(steps.astype(float), 1e-3)
    expected = np.einsum("snp,sp->sn", inverse, values[:, 1:] - values[:, :1])
    sizes = np.linalg.norm(inverse, 2, (1, 2)) * np.linalg.norm(values, axis=1)
    allowed = 8 * np.finfo("float32").eps * np.asarray(found.condition) * sizes
    assert np.all(abs(np.asarray(found.gradient) - expected).max(1) < allowed)
    assert not found.status.any()


@pytest.mark.parametrize("shape", [(7, 7), (9, 4), (3, 8)])
def test_sparse_matrices_of_small_integers(shape):
    """Their bidiagonal forms have exact zeros in every pattern."""
    rng = np.random.default_rng(0)
    steps = rng.integers(-1, 3, (3000, *shape)) * (
        rng.random((3000, *shape)) < rng.random((3000, 1, 1)) ** 2
    )
    steps[:, 0, 0] += ~steps.any((1, 2))
    values = np.insert(rng.normal(size=(3000, shape[0])), 0, 0, 1)
    for dtype, tolerance in (("float64", 1e-9), ("float32", 2e-2)):
        points = np.insert(steps, 0, 0, 1).astype(dtype)
        found = jsx.fit(points, values.astype(dtype), intercept=False, rcond=0.0123)
        expected = np.einsum("snp,sp->sn", np.linalg.pinv(steps, 0.0123), values[:, 1:])
        assert_allclose(found.gradient, expected, atol=tolerance)
        assert not found.status.any()


def quadratic(points, n=3):
    bend, slope = np.add.outer(np.arange(n), np.arange(n)) + np.eye(n), np.arange(1.0, n + 1)
    return 2 + points @ slope + np.einsum("...i,ij,...j", points, bend, points) / 2, slope, bend


@pytest.mark.parametrize("intercept", [True, False])
def test_a_quadratic_is_recovered_at_any_place(intercept):
    (points, _, weights), at = draw(14, 3), np.array([0.5, -1, 2])
    values, slope, bend = quadratic(points)
    options = {
        "weights": weights,
        "at": at,
        "intercept": intercept,
        "lipschitz": 0,
        "abs_noise": 1e-14,
    }
    found = jsx.fit(points, values, degree=2, **options)
    assert np.linalg.norm(found.gradient - (slope + bend @ at)) <= found.bound < 1e-10
    assert_allclose(found.hessian, bend, atol=1e-11)
    assert_allclose(found.value, quadratic(at)[0])


def test_a_quadratics_standard_errors_agree_with_statsmodels():
    points, values, weights = draw(15, 2)
    x, y = (points - points[0]).T
    peer = sm.WLS(values, np.column_stack([x**0, x, y, x * x, x * y, y * y]), weights).fit()
    found = jsx.fit(points, values, weights=weights, degree=2)
    assert_allclose([found.gradient, found.standard_error], [peer.params[1:3], peer.bse[1:3]])


@pytest.mark.parametrize("m", [4, 7, 9])
def test_too_few_samples_give_the_hessian_of_least_frobenius_norm(m):
    points, values, _ = draw(m, 3)
    d, found = points - points[0], jsx.fit(points, values, degree=2)
    # Powell's system for the multipliers, whose outer products make up the Hessian.
    linear = np.insert(d, 0, 1, 1)
    system = np.block([[(d @ d.T) ** 2 / 2, linear], [linear.T, np.zeros((4, 4))]])
    solved = np.linalg.solve(system, np.append(values, np.zeros(4)))
    assert_allclose(found.gradient, solved[-3:], atol=1e-9)
    assert_allclose(found.hessian, (d.T * solved[:m]) @ d, atol=1e-9)
    assert found.status == Status.OK


def test_the_error_falls_as_the_root_of_the_samples():
    rng, errors = np.random.default_rng(0), []
    for m in (20, 200, 2000):
        points = rng.normal(size=(100, m, 2))
        found = jsx.fit(points, points @ [1, -2] + 0.1 * rng.normal(size=(100, m)))
        off = abs(found.gradient - np.array([[1.0, -2]]))
        errors.append(np.sqrt(np.mean(off**2) * m))
        assert 0.88 < np.mean(off < 2 * found.standard_error) < 0.99
    assert_allclose(errors, 0.1, rtol=0.25)


def test_sets_of_different_sizes_share_a_batch():
    points, values, _ = draw(7, 12, 3)
    present = np.arange(12)[::-1] < np.arange(6, 13)[:, None]
    padded = np.where(present[..., None], points, np.nan), np.where(present, values, np.inf)
    found = jsx.fit(*padded, weights=present)
    for i, own in enumerate(present):
        expected = np.linalg.lstsq(np.insert(points[i, own], 0, 1, 1), values[i, own])[0][1:]
        assert_allclose(found.gradient[i], expected)
    assert not found.status.any()


def test_masked_values_are_honoured():
    line = np.array([[0.0], [1], [2]]), np.ma.masked_equal([0.0, 1, -999], -999)
    cross = np.array([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    arms = np.ma.masked_equal([0, 0.5, -9999, -2, 2], -9999)
    for (points, values), slopes in ((line, [1]), ((cross, arms), [0.5, -2])):
        assert_allclose(jsx.solve(jsx.from_points(points), values).gradient, slopes)
        found = jsx.fit(points, values)
        assert found.status == Status.OK and np.allclose(found.gradient, slopes)
    hidden = np.ma.array(cross, mask=np.repeat(arms.mask[:, None], 2, 1))
    assert_allclose(jsx.fit(hidden, arms.data).gradient, [0.5, -2])
    box = jsx.blackbox(lambda x: np.ma.array([x[0], -999], mask=[0, 1]))
    assert_allclose(jsx.jacobian(box)(np.ones(1)), [[1], [np.nan]])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_points_that_are_flat_to_within_their_rounding(dtype):
    x, plane = np.array([1.3, 0.7, 2.1]), np.array([[1, 2, 2], [2, 1, -2]]) / 3
    points = np.vstack([x, x + 0.01 * plane, x - 0.01 * plane]).astype(dtype)
    values = np.sin(points).sum(1)
    for found in (jsx.fit(points, values), jsx.solve(jsx.from_points(points), values)):
        assert found.status == Status.RANK_DEFICIENT and found.condition == np.inf
        assert_allclose(found.gradient, plane.T @ plane @ np.cos(x), atol=2e-4)


def test_a_constant_variable_beside_badly_scaled_ones():
    points = draw(10, 3)[0] * [1e5, 1e-5, 1e-16] + [0, 0, 0.7]
    found = jsx.fit(points, points @ [1e-5, 1e5, 0])
    assert (found.rank, found.status) == (2, Status.RANK_DEFICIENT)
    assert_allclose(found.gradient[:2], [1e-5, 1e5], rtol=1e-4)


@pytest.mark.parametrize(("name", "eps"), [("bfloat16", 2.0**-7), ("float16", 2.0**-10)])
def test_short_formats(name, eps):
    points = draw(30, 12, 3)[0].astype("float32") * 1e4
    found = jsx.fit(
        points, points @ np.float32([1, -2, 0.5]), dtype=name, lipschitz=0, abs_noise=0.01
    )
    off = np.linalg.norm(np.asarray(found.gradient, float) - [1, -2, 0.5], axis=1)
    assert found.gradient.dtype.name == name and 0 < off.max() < 8 * eps * np.linalg.norm(
        [1, -2, 0.5]
    )
    assert np.all(off <= np.asarray(found.bound)) and not found.status.any()


def test_float64_data_keeps_its_differences_with_x64_off(without_x64):
    points = 1e6 + 1e-3 * draw(8, 2)[0]
    found = jsx.fit(points, 1e4 + (points - 1e6) @ [3, -1], lipschitz=0, abs_noise=1e-11)
    assert np.linalg.norm(np.asarray(found.gradient) - [3, -1]) <= found.bound < 1e-3
    assert_allclose(found.value, 1e4, rtol=1e-6)


def test_fields_share_a_factorisation_along_any_axes_and_under_vmap():
    points, _, weights = draw(4, 1, 9, 3)
    values = np.random.default_rng(1).normal(size=(2, 4, 5, 9))
    for spoiled in (False, True):
        values[1, 2, 3, 4] = np.nan if spoiled else 0
        whole = np.broadcast_to(points, (2, 4, 5, 9, 3))
        for run in (
            lambda x, v: jsx.fit(x, v, weights=weights),
            lambda x, v: jsx.solve(jsx.from_points(x), v),
        ):
            expected = run(whole, values)
            for found in (run(points, values), jax.vmap(run, (None, 0))(points, values)):
                jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, expected)
            assert np.count_nonzero(expected.status) == spoiled


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((7, 2), {}),
        pytest.param((3, 5), {"intercept": False}, marks=pytest.mark.slow),
        pytest.param((8, 4), {"rank": 2, "ridge": 0.3}, marks=pytest.mark.slow),
        pytest.param((4, 6), {"rank": 2}, marks=pytest.mark.slow),
        pytest.param((9, 2), {"degree": 2, "ridge": 0.1}, marks=pytest.mark.slow),
        pytest.param((5, 2), {"degree": 2}, marks=pytest.mark.slow),
    ],
)
def test_derivatives_in_values_points_and_weights(shape, options):
    @jax.jit
    def run(points, values, weights):
        found = jsx.fit(points, values, weights=weights, **options)
        return found.gradient, found.value, found.hessian

    check_grads(run, draw(2, *shape), 1, eps=1e-6)


@pytest.mark.slow
@pytest.mark.lenient
def test_derivatives_on_a_symmetric_stencil_with_an_absent_sample():
    points = np.array([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [np.nan, 0]])
    values, weights = np.array([0, 1, 2, 3, 5, np.nan]), np.array([1, 1, 1, 1, 1, 0])

    def slope(x):
        return jsx.fit(jnp.concatenate([x, points[5:]]), values, weights=weights).gradient[0]

    check_grads(jax.jit(slope), (points[:5],), 1)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.hessian(slope)(points[:5])


def test_bad_input_is_named_or_gets_a_status():
    points, values, weights = draw(3, 6, 2)
    for bad in (-1, np.inf, np.nan):
        weights[1, 4] = bad
        with pytest.raises(ValueError, match=r"weights\[1, 4\] is"):
            jsx.fit(points, values, weights=weights)
    for given, words in (
        ((points[:, :1], values[:, :1], None), "too few samples"),
        ((points, values, np.eye(6)[0]), "too few samples"),
        ((points, values[:, 1:], None), r"values must have shape \(..., 6\)"),
    ):
        with pytest.raises(ValueError, match=words):
            jsx.fit(*given[:2], weights=given[2])
    weights[2, 1:] = 0
    found = jax.jit(lambda w: jsx.fit(points, values, weights=w))(weights)
    assert found.status.tolist() == [Status.OK, Status.BAD_WEIGHT, Status.RANK_DEFICIENT]
    assert np.isnan(found.gradient).any(1).tolist() == [False, False, True]


@pytest.mark.optimised
@pytest.mark.parametrize("trial", [list(plan.of_fits())[i] for i in (1, 7, 19)], ids=str)
def test_a_slice_of_the_campaign(trial):
    found = trial(0, 4000)
    assert found.violations == 0 and np.mean(np.isfinite(found.bound[found.ordinary])) > 0.9


def test_a_pandas_frame_works_as_its_array():
    frame = pd.DataFrame({"a": [1, 2, 4, 7], "b": [0.5, 0.1, 0.9, 0.3], "w": [1, 2, 1, 1]})
    found = jsx.fit(frame[["a", "b"]], 2 * frame.a - frame.b, weights=frame.w)
    assert_allclose(found.gradient, [2, -1])
