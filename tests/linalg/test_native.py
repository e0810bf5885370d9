"""The native kernel against the portable path, at its boundary, and when it cannot be loaded."""

import ctypes
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Format
from jaxsimplex.linalg.native import loader
from jaxsimplex.linalg.native.kernel import CpuLeastSquares
from jaxsimplex.linalg.system import System
from jaxsimplex.simplex import gradients
from testbed.sets import METHODS, conditioned, stencil

pytestmark = pytest.mark.usefixtures("kernel", "on_cpu")


def hard_sets(p, n, dtype):
    """Ordinary sets, then one of each hard kind, and the values of a linear function."""
    rng, info = np.random.default_rng(p), jnp.finfo(dtype)
    x, d = np.zeros((21, n)), conditioned(rng, p, n, np.full(21, 3.0))
    d[10, 1], d[11, 0], d[12], d[13, :, 0] = d[10, 0], 0, 0, 0
    d[14] *= float(info.tiny) ** 0.7
    d[15] *= float(info.max) ** 0.7
    values = np.pad(d @ rng.uniform(1, 2, n), ((0, 0), (1, 0)))
    d[16, :, 1] *= float(info.tiny) ** 0.3
    d[17, 0, 0], x[18, 0], values[19, 1], x[20] = np.inf, np.nan, np.nan, 64 / float(info.eps)
    return [array.astype(dtype) for array in (x, d, values)]


@pytest.mark.slow_cases("^(?!4-4)")
@pytest.mark.parametrize(
    ("p", "n", "dtype", "solver"),
    [
        (4, 4, "float32", "svd"),
        (7, 3, "float64", "qr"),
        (3, 7, "float32", "qr"),
        (20, 20, "float64", "svd"),
        (3, 3, "bfloat16", "svd"),
    ],
)
def test_hard_sets_get_the_same_answers_on_both_paths(p, n, dtype, solver):
    x, d, values = hard_sets(p, n, dtype)
    options = {"lipschitz": 0.0, "solver": solver, "dtype": dtype}
    native, xla = (
        jax.tree.map(
            lambda array: np.asarray(array).astype(float),
            jsx.solve(jsx.gsg(x, d), values, implementation=path, **options),
        )
        for path in ("native", "xla")
    )
    np.testing.assert_array_equal(native.status, xla.status)
    assert len(set(native.status)) >= 5
    tolerance = min(0.2, 300 * float(jnp.finfo(dtype).eps))
    gap = np.abs(native.gradient - xla.gradient).max(axis=1)
    assert np.all(gap <= tolerance * np.abs(xla.gradient).max(axis=1))
    np.testing.assert_array_equal(np.isfinite(native.bound), np.isfinite(xla.bound))
    np.testing.assert_allclose(native.condition[:10], xla.condition[:10], rtol=tolerance)


@pytest.mark.parametrize(("p", "n"), [(2, 2), (8, 8), (9, 4), (4, 9)])
@pytest.mark.parametrize("solver", ["svd", "qr"])
def test_a_set_is_the_same_bit_for_bit_wherever_it_stands(p, n, solver):
    x, d, values = hard_sets(p, n, "float32")

    def solved(index):
        s = jsx.gsg(x[index], d[index])
        return jsx.solve(s, values[index], solver=solver, implementation="native")

    together = solved(np.arange(21))
    for index in (np.random.default_rng(0).integers(21, size=3001), np.array([3]), np.array([10])):
        expected = jax.tree.map(lambda array, index=index: array[index], together)
        jax.tree.map(np.testing.assert_array_equal, solved(index), expected)


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["gsg", "gcsg"])
@pytest.mark.parametrize(("p", "n", "shared"), [(3, 3, False), (7, 5, False), (5, 6, True)])
def test_it_forms_the_systems_as_xla_does(method, p, n, shared, kernel):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(203, n)) * 10.0 ** rng.integers(-3, 9, (203, 1)))
    steps = np.float32(rng.normal(size=(1 if shared else 203, p, n)))
    x[0], x[1, 0], x[2], x[3], steps[1:9:2, 0] = 0, np.nan, 3e38, 1e-40, 1e-39
    s = getattr(jsx, method)(x, steps)
    values = np.float32(rng.normal(size=(203, s.point_count)))
    batch = gradients.Batch(s, values, None)

    @jax.jit
    def both(batch):
        system, solver = (
            gradients._system(batch, s.format),
            CpuLeastSquares(s.format, "svd", kernel),
        )
        assert system.placement is not None
        factors = solver.factorise(system.nominal, False) if shared else None
        return [
            solver.solve(own, None, factors) for own in (system, system._replace(placement=None))
        ]

    placed, given = both(batch)
    assert len(np.unique(given.status)) >= 3
    jax.tree.map(np.testing.assert_array_equal, placed, given)


@pytest.mark.slow_cases("^(?!float32-7|float64-3-6)")
@pytest.mark.parametrize(("p", "n"), [(3, 3), (8, 8), (7, 5), (3, 6)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_forms_adapted_pairs_as_xla_does(p, n, dtype):
    """To rounding, since the two sum a step's squares in different orders."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    x, steps = rng.normal(size=(203, n)), conditioned(rng, p, n, np.full(203, 3.0))
    back = steps * rng.uniform(0.5, 2, (203, p, 1))
    values = rng.normal(size=(203, 2 * p + 1))
    x[1, 0], x[2], steps[3, 0], back[4, 0], back[5, 0, 0] = np.nan, 64 / eps, 0, 0, np.inf
    x[6], back[6], values[6:8, 0], values[8, 1] = 0, steps[6], np.nan, np.inf
    s = jsx.gacsg(*(array.astype(dtype) for array in (x, steps, back)))
    native, xla = (jsx.solve(s, values.astype(dtype), implementation=x) for x in ("native", "xla"))
    np.testing.assert_array_equal(native.status, xla.status)
    assert len(np.unique(xla.status)) >= 4 and np.all(native.gradient[6] != 0)
    np.testing.assert_allclose(native.gradient, xla.gradient, atol=1000 * eps)


@pytest.mark.parametrize(("p", "n"), [(100, 100), (131, 131), (150, 70), (70, 150), (3300, 3)])
@pytest.mark.parametrize(("dtype", "solver"), [("float32", "svd"), ("float64", "qr")])
def test_sets_that_are_too_large_for_the_lanes(p, n, dtype, solver):
    """The second set lacks one direction, and the third lacks two."""
    rng, k = np.random.default_rng(0), min(p, n)
    steps, slope = conditioned(rng, p, n, np.full(3, 10.0)).astype(dtype), rng.normal(size=n)
    upright = steps if p >= n else steps.mT
    upright[1, :, 1], upright[2, :, 1:3] = upright[1, :, 0], 2 * upright[2, :, :1]
    inverse = np.linalg.pinv(steps.astype(float), 1e-6)
    assert np.linalg.matrix_rank(inverse).tolist() == [k, k - 1, k - 2]
    for method in METHODS:
        s = stencil(method, np.zeros(n, dtype), steps, steps / 2)
        values = (np.asarray(s.points, float) @ slope).astype(dtype)
        found = jsx.solve(s, values, solver=solver, lipschitz=0.0, hessian_norm=0.0)
        found = jax.device_get(found)
        off = np.linalg.norm(found.gradient - (inverse @ steps) @ slope, axis=1)
        assert found.status.tolist() == [0, 1, 1] and off[0] <= found.bound[0] < 0.1
        assert off.max() < 200 * np.finfo(dtype).eps * np.linalg.norm(slope)


def test_each_instruction_set_agrees_with_numpy(kernel):
    rng = np.random.default_rng(0)
    matrix, rhs = conditioned(rng, 9, 6, np.full(37, 10.0)), rng.normal(size=(37, 9))
    for name in kernel.instruction_sets:
        library = kernel._replace(pinned_set=name)
        found = CpuLeastSquares(Format(11, 52), "svd", library).solve(System(matrix, matrix, rhs))
        expected = (np.linalg.pinv(matrix) @ rhs[..., None])[..., 0]
        np.testing.assert_allclose(found.solution, expected, atol=1e-12)
        np.testing.assert_allclose(found.condition, 10, rtol=1e-10)


@pytest.mark.parametrize(
    ("nominal", "rhs", "words"),
    [
        (np.ones((5, 3, 3)), np.ones((5, 3)), "shape for nominal"),
        (np.ones((5, 3, 2)), np.ones((5, 4)), "shape for rhs"),
        (np.ones((4, 3, 2)), np.ones((5, 3)), "shape for nominal"),
        (np.ones((5, 3, 2), "float32"), np.ones((5, 3)), "dtype for nominal"),
    ],
)
def test_the_boundary_refuses_what_does_not_fit(kernel, nominal, rhs, words):
    solver = CpuLeastSquares(Format(11, 52), "svd", kernel)
    with pytest.raises(Exception, match=words):
        jax.block_until_ready(solver.solve(System(np.ones((5, 3, 2)), nominal, rhs)))


def test_an_exported_program_is_portable():
    def run(d, values):
        return jsx.solve(jsx.gsg(np.zeros(2), d), values, implementation="native").gradient

    arguments = np.array([[1.0, 1], [0, 2]]), np.array([0.0, 3, 4])
    assert "jaxsimplex_solve" in jax.jit(run).lower(*arguments).as_text()
    exported = jax.export.export(jax.jit(run), platforms=["cpu", "cuda"])(*arguments)
    assert "@jaxsimplex_solve" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(*arguments), [1, 2])


def test_memory_does_not_grow_with_the_batch():
    def temporary(sets):
        shapes = [jax.ShapeDtypeStruct((sets, *s), "float32") for s in ((8,), (8, 8), (9,))]
        run = jax.jit(lambda x, d, values: jsx.solve(jsx.gsg(x, d), values, lipschitz=1.0))
        return run.lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert temporary(10**7) < 1.5 * temporary(10**6)


def test_a_binary_that_does_not_suit_is_not_registered(monkeypatch, tmp_path):
    whole = loader._find()
    (tmp_path / "short.so").write_bytes(whole.read_bytes()[:100_000])
    assert "cut short" in loader._open(tmp_path / "short.so", "").cause
    with pytest.warns(RuntimeWarning, match="JAXSIMPLEX_PORTABLE=ON"):
        assert "cannot run" in loader._open(whole, "sparc").cause
    major = ctypes.CDLL(str(whole)).jaxsimplex_ffi_major()
    for running in ((major, 0), (major + 1, 9)):
        monkeypatch.setattr(loader, "_running_ffi", lambda running=running: running)
        assert "another version of jaxlib" in loader._open(whole, "").cause


def test_without_the_kernel_everything_runs_and_native_says_how_to_get_it():
    script = """
import jaxsimplex as jsx, pytest
from jaxsimplex.linalg.native import loader
loader._FILE = "absent.so"
loader.load.cache_clear()
s = jsx.gsg([1.0], [[0.5]])
assert jsx.solve(s, [1.0, 2.0]).gradient == 2
with pytest.raises(RuntimeError, match="not built.*Install GCC or Clang"):
    jsx.solve(s, [1.0, 2.0], implementation="native")
"""
    flags = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | flags).returncode == 0
