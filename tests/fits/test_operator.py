"""`gradient_operator` on meshes and clouds, against NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import jaxsimplex as jsx
from jaxsimplex import Status


def cloud(count=60, n=3, m=9):
    """Each point is its own first neighbour, as `KDTree` gives them."""
    points = np.random.default_rng(0).random((count, n))
    return points, KDTree(points).query(points, m)[1]


def test_it_agrees_with_numpy_and_with_its_sparse_matrix():
    points, near = cloud()
    values = np.random.default_rng(1).normal(size=(60, 2, 3))
    op, offsets = jsx.gradient_operator(points, near), points[near[:, 1:]] - points[:, None]
    roots = 1 / np.linalg.norm(offsets, axis=2, keepdims=True)
    inverse = np.linalg.pinv(roots * offsets) * roots.swapaxes(1, 2)
    expected = np.einsum("inm,imab->iabn", inverse, values[near[:, 1:]] - values[:, None])
    assert_allclose(op(values), expected, atol=1e-10)
    assert_allclose(op.condition, np.linalg.cond(roots * offsets))
    assert_allclose(op.to_scipy() @ values[:, 0, 0], expected[:, 0, 0].ravel(), atol=1e-10)
    mapped = jax.jit(jax.vmap(lambda op, v: op(v), (None, 1), 1))(op, values)
    assert_allclose(mapped, expected, atol=1e-10)
    same = jsx.gradient_operator(points, near, weights=lambda d: d**-2)
    assert_allclose(same(values), expected, atol=1e-10)


def test_a_stretched_curved_cell():
    radii, angles = np.meshgrid(1 + 1e-5 * np.arange(-1, 2), np.radians([-1, 0, 1]))
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1).reshape(9, 2)
    near = np.full((9, 4), -1)
    near[4] = [1, 3, 5, 7]
    op = jsx.gradient_operator(points, near)
    found = op(radii.ravel())
    assert_allclose(found[4], [1, 0], atol=1e-3)
    assert np.isnan(found[0]).all() and op.status.tolist() == [1] * 4 + [0] + [1] * 4


@pytest.mark.parametrize("degree", [1, 2])
def test_the_bound_holds_and_is_useful(degree):
    points, near = cloud(400, 2, 12)
    op, values = jsx.gradient_operator(points, near, degree=degree), np.sin(points).sum(1)
    off, bound = np.linalg.norm(op(values) - np.cos(points), axis=1), op.bound(values, lipschitz=1)
    assert np.all(off <= bound) and np.median(bound) < (0.1, 0.005)[degree - 1]


def test_a_nan_spoils_only_the_cells_that_use_it_and_a_mask_spoils_only_its_own():
    points, near = cloud()
    weights, values = np.ones(near.shape), points @ [1.0, 2, 3]
    weights[near[7, 1]] *= near[near[7, 1]] != 7
    op, values[7] = jsx.gradient_operator(points, near, weights=weights), np.nan
    assert np.array_equal(np.isnan(op(values)).any(1), ((near == 7) & (weights > 0)).any(1))
    expected = np.where(np.arange(60)[:, None] == 7, np.nan, [1, 2, 3])
    assert_allclose(op(np.ma.masked_invalid(values)), expected)


def test_lists_of_neighbours_and_a_surface():
    points = cloud(n=2)[0]
    near, plane = KDTree(points).query_ball_point(points, 0.3), np.array([[0.6, 0, 0.8], [0, 1, 0]])
    op = jsx.gradient_operator(5 + points @ plane, near)
    assert_allclose(op(points @ [2.0, 3]), np.tile([2, 3] @ plane, (60, 1)), atol=1e-10)
    assert np.all(op.rank == 2) and np.all(op.status == Status.RANK_DEFICIENT)


@pytest.mark.lenient
@pytest.mark.slow
def test_derivatives_in_values_points_and_weights():
    points, near = cloud(12, 2, 5)

    @jax.jit
    def run(points, weights, values):
        return jsx.gradient_operator(points, near, weights=weights)(values)

    check_grads(run, (points, 1.0 + near, np.sin(points)), 1, eps=1e-6)
    op = jsx.gradient_operator(points, near)
    second = jax.hessian(lambda v: jnp.sum(op(v) ** 2) / 2)(points[:, 0])
    assert_allclose(second, (op.to_scipy().T @ op.to_scipy()).toarray(), atol=1e-9)


@pytest.mark.slow
def test_vmap_over_meshes():
    points, near = cloud(12, 2, 5)
    found = jax.vmap(lambda x: jsx.gradient_operator(x, near)(points[:, 0]))(
        np.stack([points, 2 * points])
    )
    assert_allclose(found[:, 3], [[1, 0], [0.5, 0]], atol=1e-12)


def test_float64_data_keeps_its_differences_with_x64_off(without_x64):
    points, near = cloud()
    op, values = jsx.gradient_operator(1e7 + points, near), 1e6 + (1e7 + points - 1e7) @ [1, 2, 3]
    off = np.linalg.norm(np.asarray(op(values)) - [1, 2, 3], axis=1)
    assert np.all(off <= op.bound(values, lipschitz=0, abs_noise=1e-9)) and off.max() < 1e-4


def test_bad_input_is_named_or_gets_a_status():
    points, near = cloud()
    for index in (61, -2):
        near[5, 2] = index
        with pytest.raises(ValueError, match=rf"neighbours\[5, 2\] is {index}"):
            jsx.gradient_operator(points, near)
    op = jax.jit(jsx.gradient_operator)(points, near)
    assert np.flatnonzero(op.status).tolist() == [5] and op.status[5] == Status.BAD_INDEX
    assert_allclose(op(points[:, 0])[5], [1, 0, 0], atol=1e-12)
    with pytest.raises(ValueError, match=r"values must have shape \(60, ...\)"):
        op(np.ones(59))
    with pytest.raises(ValueError, match=r"weights\[0, 1\] is -"):
        jsx.gradient_operator(*cloud(), weights=lambda d: -d)
