"""Clouds of points that fill a volume or lie on a curve or a surface, with their neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree
from scipy.spatial.transform import Rotation

import jaxsimplex as jsx

TURN = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()
# The radius of the torus's tube.
TUBE = 0.4


class Cloud(NamedTuple):
    points: np.ndarray
    near: Any
    # The points before any rounding, and an orthonormal basis of the directions along the cloud.
    exact: np.ndarray
    tangents: np.ndarray

    @property
    def dimension(self) -> int:
        return self.tangents.shape[-2]

    def along(self, gradient: np.ndarray) -> np.ndarray:
        return (self.tangents.mT @ self.tangents @ gradient[..., None])[..., 0]


def _cloud(points: np.ndarray, tangents: np.ndarray | None = None, near: Any = 8) -> Cloud:
    near = KDTree(points).query(points, near + 1)[1] if isinstance(near, int) else near
    return Cloud(points, near, points, np.eye(points.shape[1]) if tangents is None else tangents)


def _across(normals: np.ndarray) -> np.ndarray:
    return np.linalg.svd(normals[:, None])[2][:, 1:]


def _lists(mesh: Delaunay) -> list[np.ndarray]:
    starts, indices = mesh.vertex_neighbor_vertices
    return np.split(indices, starts[1:-1])


def sphere(rng: np.random.Generator, count: int) -> Cloud:
    points = rng.normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return _cloud(points, _across(points))


def sphere_of_triangles(rng: np.random.Generator, count: int) -> Cloud:
    cloud, near = sphere(rng, count), [set() for _ in range(count)]
    for triangle in ConvexHull(cloud.points).simplices:
        for corner in triangle:
            near[corner].update(triangle)
    return cloud._replace(near=[sorted(row) for row in near])


def torus(rng: np.random.Generator, count: int) -> Cloud:
    around, tube = rng.uniform(0, 2 * np.pi, (2, count, 1))
    ring = np.hstack([np.cos(around), np.sin(around), 0 * around])
    normals = ring * np.cos(tube) + np.sin(tube) * [0, 0, 1]
    return _cloud(ring + TUBE * normals, _across(normals))


def helix(rng: np.random.Generator, count: int) -> Cloud:
    t = np.sort(rng.uniform(0, 20, count))[:, None]
    tangents = np.hstack([-np.sin(t), np.cos(t), 0.3 + 0 * t])[:, None] / np.hypot(1, 0.3)
    return _cloud(
        np.hstack([np.cos(t), np.sin(t), 0.3 * t]), tangents, np.arange(count)[:, None] + [-1, 1]
    )


def turned_back(rng: np.random.Generator, count: int) -> Cloud:
    return _cloud(rng.random((count, 3)) * [1, 1, 0] @ TURN @ TURN.T, np.eye(3)[:2])


def _slice(rng: np.random.Generator, count: int, decimals: int) -> Cloud:
    cloud = _cloud(rng.random((count, 2)) @ TURN[:2], TURN[:2])
    return cloud._replace(points=cloud.points.round(decimals))


def thin_layer(rng: np.random.Generator, count: int) -> Cloud:
    return _cloud(rng.random((count, 3)) * [1, 1, 1e-4] @ TURN)


def boundary_layer(rng: np.random.Generator, count: int) -> Cloud:
    """Around a cylinder, with cells that are a thousand times as long as they are thick."""
    side = round(count**0.5)
    grid = np.indices((side, side)).reshape(2, -1).T / side
    jitter = rng.uniform(-0.3, 0.3, grid.shape) * [1e-4, 1] / side
    unrolled = grid + jitter * ((grid > 0) & (grid < grid.max())).all(1, keepdims=True)
    angle, height = unrolled.T
    points = (1 + 1e-3 * height) * np.stack([np.cos(angle), np.sin(angle)])
    return _cloud(points.T, None, _lists(Delaunay(unrolled)))


def stretched(rng: np.random.Generator, count: int) -> Cloud:
    """Triangles a thousand times as long as they are high, with no point straight above another."""
    points = rng.random((count, 2))
    mesh = Delaunay(np.vstack([points, [[-1, -1], [-1, 2], [2, -1], [2, 2]]]))
    near = [row[row < count] for row in _lists(mesh)[:count]]
    return _cloud(points * [1, 1e-3] @ [[0.6, 0.8], [-0.8, 0.6]], None, near)


KINDS = {
    "sphere": sphere,
    "sphere of triangles": sphere_of_triangles,
    "torus": torus,
    "helix": helix,
    "plane turned and turned back": turned_back,
    "slice to six decimals": lambda rng, count: _slice(rng, count, 6),
    "slice to four decimals": lambda rng, count: _slice(rng, count, 4),
    "volume with three neighbours": lambda rng, count: _cloud(rng.random((count, 3)), near=3),
    "badly scaled": lambda rng, count: _cloud(rng.random((count, 3)) * [1e3, 1, 1e-6]),
    "thin layer": thin_layer,
    "boundary layer": boundary_layer,
    "stretched": stretched,
}


def median_error(kind: Any, count: int) -> float:
    """Of the gradient along the surface, for Σ sin xᵢ."""
    cloud = kind(np.random.default_rng(0), count)
    found = jsx.gradient_operator(cloud.points, cloud.near)(np.sin(cloud.points).sum(1))
    return np.median(np.linalg.norm(np.asarray(found) - cloud.along(np.cos(cloud.points)), axis=1))


def polar_mesh(rings: int, spokes: int) -> tuple[np.ndarray, list[list[int]]]:
    """A disc whose centre has the whole first ring as its neighbours."""
    places = (
        np.arange(1, rings + 1)[:, None] / rings * np.exp(2j * np.pi * np.arange(spokes) / spokes)
    )
    index = 1 + np.arange(rings * spokes).reshape(rings, spokes)
    inward, outward = np.maximum(index - spokes, 0), np.vstack([index[1:], index[-1:]])
    near = np.stack([np.roll(index, 1, 1), np.roll(index, -1, 1), inward, outward], -1)
    points = np.append(0, places)
    return np.column_stack([points.real, points.imag]), [
        index[0].tolist(),
        *near.reshape(-1, 4).tolist(),
    ]
