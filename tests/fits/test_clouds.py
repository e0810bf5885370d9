"""Surfaces, thin layers and lists of neighbours, with JAX's 64-bit mode off and on."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed import clouds


@pytest.fixture(autouse=True)
def path(either_mode):
    """The default path alone, since all of this happens before a solver is called."""


@pytest.mark.parametrize("name", clouds.KINDS)
def test_the_dimension_of_a_cloud_is_recognised(name):
    cloud, slope = clouds.KINDS[name](np.random.default_rng(0), 2000), np.array([0.3, -0.5, 1])
    slope = slope[: cloud.points.shape[1]]
    op, expected = jsx.gradient_operator(cloud.points, cloud.near), cloud.along(slope)
    assert np.all(op.rank == cloud.dimension)
    ambiguous = name in ("thin layer", "badly scaled")
    status = (
        Status.THIN_LAYER if ambiguous else (cloud.dimension < len(slope)) * Status.RANK_DEFICIENT
    )
    assert np.all(op.status == status)
    off = np.linalg.norm(np.asarray(op(cloud.exact @ slope)) - expected, axis=1)
    curvature = 1 / clouds.TUBE if name == "torus" else 1
    assert np.median(off) < 0.03 * curvature * np.linalg.norm(slope)


@pytest.mark.slow_cases("x64 on")
def test_a_surface_under_a_trace_with_a_mask_and_with_a_rank():
    cloud = clouds.sphere(np.random.default_rng(0), 500)
    op, height = jsx.gradient_operator(cloud.points, cloud.near), cloud.points[:, 2]
    traced = jax.jit(jsx.gradient_operator)(cloud.points, cloud.near)
    assert_allclose(traced(height), op(height), atol=1e-4)
    assert np.all(traced.status == Status.RANK_DEFICIENT)
    masked = op(np.ma.array(height, mask=np.arange(500) == 0))
    assert_allclose(masked[1:], op(height)[1:], atol=0.1)
    whole = jsx.gradient_operator(cloud.points, cloud.near, rank=3)
    assert_allclose(whole(height), [[0, 0, 1]] * 500, atol=1e-9)
    layer = clouds.thin_layer(np.random.default_rng(0), 500)
    assert np.all(jsx.gradient_operator(layer.points, layer.near, rank=2).rank == 2)
    traced = jax.jit(jsx.gradient_operator)(layer.points, layer.near)
    assert np.all(traced.rank == 3) and np.all(traced.status == Status.THIN_LAYER)
    assert not jsx.gradient_operator(layer.points, layer.near, rank=3).status.any()


@pytest.mark.parametrize("noise", [3e-4, 3e-3, 0.02, 0.04, 0.1])
def test_a_surface_with_noise_has_a_status_while_the_slope_across_it_does_harm(noise):
    rng = np.random.default_rng(0)
    cloud = clouds.sphere(rng, 2000)
    points, height = cloud.points + noise * rng.normal(size=(2000, 3)), cloud.points[:, 2]
    near = KDTree(points).query(points, 9)[1]
    op = jsx.gradient_operator(points, near)
    own, on_surface = (
        np.median(np.linalg.norm(each(height) - cloud.along(np.array([0, 0, 1.0])), axis=1))
        for each in (op, jsx.gradient_operator(points, near, rank=2))
    )
    assert on_surface < 0.03 + noise / 0.06  # the usual distance to a neighbour
    if noise > 0.03:
        assert 0.8 * own < on_surface
    else:
        assert np.all(op.status == (Status.RANK_DEFICIENT if noise < 1e-3 else Status.THIN_LAYER))


@pytest.mark.parametrize("shape", [(50, 40, 1), (40, 25, 2), (20, 10, 10)])
@pytest.mark.parametrize("thickness", [1, 0.3, 1e-3])
def test_layers_of_a_grid_are_no_surface(shape, thickness):
    grid = np.indices(shape, float).reshape(3, -1).T[:, : 2 + (shape[2] > 1)]
    points = grid * np.append(np.ones(grid.shape[1] - 1), thickness)
    op = jsx.gradient_operator(points, KDTree(grid).query_ball_point(grid, 1.8))
    assert not op.status.any()
    assert_allclose(op(points.sum(1)), 1, atol=1e-9)


def test_a_quadratic_on_a_surface_has_only_the_terms_along_it():
    cloud = clouds.sphere(np.random.default_rng(0), 2000)
    values, expected = np.sin(cloud.points).sum(1), cloud.along(np.cos(cloud.points))
    found = jsx.gradient_operator(cloud.points, cloud.near, degree=2)(values)
    off = np.linalg.norm(found - expected, axis=1)
    assert np.median(off) < 0.025 and off.max() < 0.3


@pytest.mark.parametrize("kind", [clouds.sphere, clouds.torus])
def test_the_error_on_a_surface_falls_with_the_spacing(kind):
    errors = [clouds.median_error(kind, count) for count in (2000, 32_000)]
    assert 3.5 < errors[0] / errors[1] < 5


def test_neighbours_from_a_tree_or_a_sparse_matrix():
    points = np.random.default_rng(0).random((60, 2))
    tree, values = KDTree(points), np.sin(points).sum(1)
    expected = jsx.gradient_operator(points, tree.query_ball_point(points, 0.3))(values)
    padded = tree.query(points, 40, distance_upper_bound=0.3)[1]
    adjacency = tree.sparse_distance_matrix(tree, 0.3)
    for near in (padded, adjacency, scipy.sparse.csc_array(adjacency)):
        assert_allclose(jsx.gradient_operator(points, near)(values), expected, rtol=1e-12)
    with pytest.raises(ValueError, match=r"adjacency matrix of shape \(60, 59\)"):
        jsx.gradient_operator(points, adjacency.tocsr()[:, 1:])
    with pytest.raises(ValueError, match="lists of those lengths"):
        jsx.gradient_operator(points, padded, weights=tree.query_ball_point(points, 0.3))
    with pytest.raises(ValueError, match="weights must be finite and zero or more"):
        jsx.gradient_operator(points, padded, weights=-adjacency.tocsr())
    with pytest.raises(ValueError, match="count from 1"):
        jsx.gradient_operator(points, tree.query(points, 5)[1] + 1)


@pytest.mark.slow
def test_one_very_full_cell():
    points, near = clouds.polar_mesh(6, 720)
    op, values = jsx.gradient_operator(points, near), np.sin(points).sum(1)
    assert sum(x.nbytes for x in jax.tree.leaves(op)) < 100 * sum(map(len, near))
    padded = np.array([np.pad(row, (0, 720 - len(row)), constant_values=-1) for row in near])
    peer = jsx.gradient_operator(points, padded)
    assert np.all(op.rank == 2) and not op.status.any()
    assert_allclose(op.condition, peer.condition, rtol=1e-9)
    widths = np.linspace(1, 2, len(points))[:, None]
    own = jsx.gradient_operator(points, near, weights=lambda d: (d / widths) ** -2)
    assert_allclose(own(values), peer(values), atol=1e-10)
    lengths = [np.linalg.norm(points[row] - points[i], axis=1) for i, row in enumerate(near)]
    lists = [1 / np.maximum(row, 1e-9) for row in lengths]
    starts = np.cumsum([0, *map(len, near)])
    matrix = scipy.sparse.csr_array((np.concatenate(lists), np.concatenate(near), starts))
    table = np.array([np.pad(row, (0, 720 - len(row))) for row in lists])
    expected = jsx.gradient_operator(points, padded, weights=table)(values)
    for weights in (lambda d: 1 / d, lists, matrix, table):
        own = jsx.gradient_operator(points, near, weights=weights)
        assert sum(x.nbytes for x in jax.tree.leaves(own)) < 120 * sum(map(len, near))
        assert_allclose(own(values), expected, atol=1e-10)
    masked = np.ma.array(values, mask=np.arange(len(values)) == 5)
    for found in (op(values), (op.to_scipy() @ values).reshape(-1, 2)):
        assert_allclose(found, peer(values), atol=1e-10)
    assert_allclose(op(masked), peer(masked), atol=1e-10)
    off, bound = np.linalg.norm(op(values) - np.cos(points), axis=1), op.bound(values, lipschitz=1)
    assert np.all(off <= bound) and bound.max() < 0.3
