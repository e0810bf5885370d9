import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from testbed.sets import METHODS, stencil

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("method", METHODS)
def test_points_and_matrices_follow_the_paper(method):
    rng = np.random.default_rng(0)
    x, (d, r) = rng.normal(size=(2, 1, 3)), rng.normal(size=(2, 5, 4, 3))
    s, r = stencil(method, x, d, r), r if method == "gacsg" else d
    k2 = np.sum(r * r, -1, keepdims=True) / np.sum(d * d, -1, keepdims=True)
    offsets = [np.zeros((5, 1, 3)), d] + [-r] * (method != "gsg")
    np.testing.assert_allclose(s.points, x[..., None, :] + np.concatenate(offsets, 1), atol=1e-15)
    rows = np.broadcast_to(d if method == "gsg" else k2 * d + r, (2, 5, 4, 3))
    np.testing.assert_allclose(s.A.mT, rows, rtol=1e-11)
    # B turns the values of a linear function into Aᵀ·slope.
    np.testing.assert_allclose(s.B @ s.points, rows, atol=1e-12)
    np.testing.assert_allclose(np.sum(s.B, axis=-1), 0, atol=1e-14)


@pytest.mark.parametrize("angle", [0.0, 1e-12, 1e-7, 1.0, np.pi - 1e-9, np.pi])
def test_stretch_and_angles(angle):
    s = jsx.gacsg(np.zeros(2), [[2.0, 0.0]], [[3 * np.cos(angle), 3 * np.sin(angle)]])
    np.testing.assert_allclose(s.stretch, [1.5], rtol=1e-15)
    np.testing.assert_allclose(s.angles, [angle], rtol=1e-14)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_centred_pairs_stay_symmetric_under_jit(dtype):
    rng = np.random.default_rng(1)
    x, d = rng.uniform(1, 9, (500, 2)).astype(dtype), rng.uniform(-1, 1, (500, 1, 2)).astype(dtype)
    points = np.asarray(jax.jit(lambda: jsx.gcsg(x, d).points)()).astype(float)
    np.testing.assert_array_equal(points[:, 1] - points[:, 0], points[:, 0] - points[:, 2])


def test_stencils_are_immutable_pytrees():
    s = jax.vmap(jsx.gsg, (0, None))(jnp.ones((3, 2)), jnp.eye(2))
    assert s.points.shape == (3, 3, 2)
    with pytest.raises(AttributeError):
        s.x = 1.0


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: jsx.gsg([1, 2], np.eye(2)), TypeError, "x must be float"),
        (lambda: jsx.gsg(np.ones(2), np.eye(3)), ValueError, "directions must have shape"),
        (lambda: jsx.gcsg(np.ones(2), np.ones(2)), ValueError, "directions must have shape"),
        (lambda: jsx.gsg(np.ones((3, 2)), np.ones((4, 2, 2))), ValueError, "must broadcast"),
        (lambda: jsx.gacsg(np.ones(2), np.eye(2), np.ones((1, 2))), ValueError, "reflections"),
        (lambda: jsx.from_points(np.ones((1, 2))), ValueError, "at least one more"),
        (lambda: jsx.general(np.ones((3, 2)), np.eye(2), np.eye(2)), ValueError, "B must"),
        (lambda: jsx.solve(jsx.gsg([1.0], [[1.0]]), np.ones(3)), ValueError, "values must"),
        (lambda: jsx.solve(jsx.gsg([1.0], [[1.0]]), [1, 2]), TypeError, "values must"),
        (lambda: jsx.solve(jsx.gsg([1.0], [[1.0]]), np.ones(2), solver="lu"), ValueError, "'svd'"),
        (lambda: jsx.solve(jsx.gsg([1.0], [[1.0]]), np.ones(2), noise=-1), ValueError, "noise"),
        (lambda: jsx.solve(jsx.gsg([1.0], [[1.0]]), np.ones(2), dtype=int), TypeError, "dtype"),
        (lambda: jsx.solve(np.eye(2), np.ones(2)), TypeError, "stencil"),
    ],
)
def test_mistakes_name_the_argument(make, error, words):
    with pytest.raises(error, match=words):
        make()
