"""`fit`, the gradient operator, and `solve` with shared sets, beside their peers."""

from __future__ import annotations

import argparse
import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

import jaxsimplex as jsx
from testbed import clouds
from testbed.longley import digits_on_longley

from .timing import interleaved, machine, seconds

NEIGHBOURS = 12


def cloud(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in 3-D, numbered so that neighbours are mostly close in memory, as in a mesh."""
    points = np.random.default_rng(0).random((count, 3))
    points = points[KDTree(points).indices]
    return points, KDTree(points).query(points, NEIGHBOURS + 1, workers=2)[1][:, 1:].astype("int32")


def by_numpy(points: np.ndarray, near: np.ndarray) -> np.ndarray:
    offsets = points[near] - points[:, None]
    roots = 1 / np.linalg.norm(offsets, axis=2, keepdims=True)
    return np.linalg.pinv(roots * offsets) * roots.mT


def by_wlsqm(points: np.ndarray, near: np.ndarray) -> None:
    import wlsqm

    def each(value: int, dtype: str = "int32") -> np.ndarray:
        return np.full(len(points), value, dtype)

    known, weighting = each(wlsqm.b3_F, "int64"), each(wlsqm.WEIGHT_CENTER)
    solver = wlsqm.ExpertSolver(3, each(NEIGHBOURS), each(1), known, weighting, ntasks=2)
    solver.prepare(points, points[near])


def operator(count: int = 100_000) -> None:
    points, near = cloud(count)
    first = seconds(lambda: jsx.gradient_operator(points, near))
    builders = {"ours": jsx.gradient_operator, "NumPy": by_numpy, "wlsqm": by_wlsqm}
    times = interleaved({k: functools.partial(run, points, near) for k, run in builders.items()})
    print(
        f"building: {times['NumPy'] / times['ours']:.1f} times NumPy's pinv, "
        f"{times['wlsqm'] / times['ours']:.1f} times wlsqm ({times['ours'] / count * 1e9:.0f} ns a "
        f"cell); the first call, with compiling, {first:.2f} s against NumPy's {times['NumPy']:.2f}"
    )
    op = jsx.gradient_operator(points, near)
    matrix = op.to_scipy()
    matrix.indices, matrix.indptr = matrix.indices.astype("int32"), matrix.indptr.astype("int32")
    for shape in ((count,), (count, 5), (count, 16)):
        values = np.random.default_rng(1).normal(size=shape)
        ours, peer = (
            functools.partial(op, jnp.asarray(values)),
            functools.partial(matrix.dot, values),
        )
        np.testing.assert_allclose(np.moveaxis(ours(), -1, 1).ravel(), peer().ravel(), atol=1e-8)
        times = interleaved({"ours": ours, "csr": peer}, 21)
        print(
            f"applying to {values.size // count} fields: {times['csr'] / times['ours']:.1f} times "
            f"SciPy's CSR ({times['ours'] / values.size * 1e9:.0f} ns a cell and field)"
        )


def growth() -> None:
    for count in (100_000, 1_000_000):
        points, near = cloud(count)
        op, values = jsx.gradient_operator(points, near), jnp.asarray(points[:, 0])
        build = functools.partial(jsx.gradient_operator, points, near)
        times = interleaved({"build": build, "apply": functools.partial(op, values)}, 3)
        held = sum(x.nbytes for x in jax.tree.leaves(op)) / count
        print(
            f"{count:,} points, for each: building {times['build'] / count * 1e9:.0f} ns, applying "
            f"{times['apply'] / count * 1e9:.0f} ns, {held:.0f} bytes held; the process's peak is "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
        )


def with_a_full_cell() -> None:
    for rings in (40, 400):
        points, near = clouds.polar_mesh(rings, 720)
        op, values = jsx.gradient_operator(points, near), np.sin(points).sum(1)
        runs = {
            "building": functools.partial(jsx.gradient_operator, points, near),
            "applying": functools.partial(op, values),
            "the bound": functools.partial(op.bound, values, lipschitz=1.0),
        }
        times = (f"{k} {t / len(points) * 1e9:.0f} ns" for k, t in interleaved(runs, 3).items())
        held = sum(x.nbytes for x in jax.tree.leaves(op)) / len(points)
        print(
            f"{len(points):,} points and a full cell, for each:", *times, f"{held:.0f} bytes held"
        )


def surfaces() -> None:
    for kind in (clouds.sphere, clouds.torus):
        errors = [f"{clouds.median_error(kind, count):.4f}" for count in (2000, 8000, 32_000)]
        print(f"median error on a {kind.__name__}, as the spacing halves:", *errors)


def fields(dtype: str = "float32") -> None:
    rng = np.random.default_rng(0)
    x, steps, values = (
        jnp.asarray(rng.normal(size=(2048, *shape)), dtype)
        for shape in ((1, 8), (1, 16, 8), (16, 17))
    )
    ours = jax.jit(lambda x, steps, values: jsx.solve(jsx.gsg(x, steps), values))
    peer = jax.jit(lambda a, b: jnp.einsum("snp,sfp->sfn", jnp.linalg.pinv(a), b))
    ready = steps[:, 0], values[..., 1:] - values[..., :1]
    np.testing.assert_allclose(ours(x, steps, values).gradient, peer(*ready), atol=1e-4)
    times = interleaved({"ours": lambda: ours(x, steps, values), "pinv": lambda: peer(*ready)}, 15)
    print(f"solve with 16 fields, {dtype}: {times['pinv'] / times['ours']:.1f} times one pinv")


def truncated(n: int, count: int, rcond: float = 0.1) -> None:
    """n + 1 samples, so nearly every set loses a direction. The peer gets them centred."""
    rng = np.random.default_rng(0)
    points, values = (
        jnp.asarray(rng.normal(size=(count, n + 1, *s)), "float32") for s in ((n,), ())
    )
    ours = jax.jit(functools.partial(jsx.fit, rcond=rcond))
    peer = jax.jit(jax.vmap(lambda a, b: jnp.linalg.pinv(a, rtol=rcond) @ b))
    ready = points - points.mean(1, keepdims=True), values - values.mean(1, keepdims=True)
    first, found = seconds(lambda: ours(points, values)), ours(points, values)
    assert np.mean(abs(found.gradient - peer(*ready)).max(1) < 1e-3) > 0.99
    times = interleaved({"ours": lambda: ours(points, values), "pinv": lambda: peer(*ready)}, 9)
    print(
        f"fit with rcond, n = {n}: {times['pinv'] / times['ours']:.1f} times jit(vmap(pinv)) "
        f"({times['ours'] / count * 1e6:.2f} us a set), {np.mean(found.rank < n):.0%} of sets "
        f"truncated, first call {first:.2f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["operator", "fields", "fit", "growth", "surfaces"]
    )
    parts = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    print(machine())
    if "operator" in parts:
        operator()
    if "fields" in parts:
        fields("float32"), fields("float64")
    if "fit" in parts:
        truncated(8, 16384), truncated(32, 2048)
        print(
            "digits on Longley's data: slopes {:.1f}, standard errors {:.1f}".format(
                *digits_on_longley(jsx.fit)
            )
        )
    if "growth" in parts:
        growth(), with_a_full_cell()
    if "surfaces" in parts:
        surfaces()


if __name__ == "__main__":
    main()
