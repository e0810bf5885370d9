"""Gradients on an unstructured mesh around a cylinder, whose cells are long, thin and curved.

Run it with a file name to save the picture.
"""

import sys

import jax
import numpy as np
from scipy.spatial import Delaunay

import jaxsimplex as jsx

THICKNESS = 1e-3


def mesh(size):
    """Points in a thin layer, and their neighbours in a triangulation of the unrolled layer."""
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.arange(size + 1.0)] * 2), -1).reshape(-1, 2)
    inside = ((grid > 0) & (grid < size)).all(1, keepdims=True)
    # The points stay close to lines normal to the wall, as in a boundary-layer mesh.
    unrolled = (grid + inside * rng.uniform(-0.3, 0.3, grid.shape) * [1e-4, 1]) / size
    starts, indices = Delaunay(unrolled).vertex_neighbor_vertices
    angle, radius = unrolled[:, 0], 1 + THICKNESS * unrolled[:, 1]
    points = radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
    return points, np.split(indices, starts[1:-1]), unrolled, inside[:, 0]


def field(points):
    """The square of the distance from the axis, with a wave along the wall; and its gradient."""
    x, y = points.T
    return x * x + y * y + 0.1 * np.sin(3 * y), np.stack([2 * x, 2 * y + 0.3 * np.cos(3 * y)], 1)


def errors(size, **options):
    points, neighbours, unrolled, inside = mesh(size)
    values, truth = field(points)
    found = np.asarray(jsx.gradient_operator(points, neighbours, **options)(values))
    return unrolled[inside], np.linalg.norm(found - truth, axis=1)[inside]


def draw(path, sizes, typical, unrolled, local):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    shades = left.tripcolor(*unrolled.T, np.log10(local))
    left.set(xlabel="angle", ylabel="share of the layer's thickness", title="The default weights")
    figure.colorbar(shades, label="log10 of the error")
    for name, each in typical.items():
        right.loglog(1 / np.array(sizes), each, "o-", label=name)
    right.set_xticks(1 / np.array(sizes), [f"1/{size}" for size in sizes])
    right.set_xticks([], minor=True)
    right.set(xlabel="cell size", ylabel="median error", title="Convergence")
    right.legend()
    figure.savefig(path, dpi=80)


def main(sizes=(16, 32, 64, 128), picture=None):
    kinds = {
        "equal weights": {"weights": np.ones_like},
        "1/d²": {},
        "1/d², degree 2": {"degree": 2},
    }
    typical = {k: [np.median(errors(size, **kinds[k])[1]) for size in sizes] for k in kinds}
    orders = [-np.polyfit(np.log(sizes), np.log(each), 1)[0] for each in typical.values()]
    for (name, each), order in zip(typical.items(), orders, strict=True):
        print(f"{name:16} order {order:.1f}, errors", *(f"{error:.1e}" for error in each))
    if picture:
        draw(picture, sizes, typical, *errors(sizes[1]))
    return orders, typical["1/d²"][0], typical["equal weights"][0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(picture=sys.argv[1] if len(sys.argv) > 1 else None)
