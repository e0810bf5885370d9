"""The CUDA kernel's answers, against NumPy, autodiff and the CPU kernel."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsimplex as jsx
from jaxsimplex.core.precision import parse_format
from jaxsimplex.linalg import thresholds
from jaxsimplex.linalg.native.cuda import devices
from jaxsimplex.linalg.native.cuda import kernel as cuda_kernel
from jaxsimplex.linalg.system import (
    Constant,
    Enclosure,
    Form,
    Placement,
    Regression,
    Regularisation,
    System,
)
from testbed import simulated
from testbed.campaign.fits import fits, operators
from testbed.campaign.plan import Trial
from testbed.campaign.stencils import gradients, hessians
from testbed.sets import hostile_systems, stencil
from tests.linalg.test_native import hard_sets

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("can_have_cuda")]


def on_both(run):
    """The results on the CPU and on CUDA."""
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.device_get(run(implementation="native"))
    with simulated.on_cuda():
        return expected, jax.device_get(run(implementation="native"))


@pytest.mark.slow_cases("^(?!3-3-svd)")
@pytest.mark.parametrize(
    ("p", "n", "solver", "dtype"),
    [
        (3, 3, "svd", "float32"),
        (1, 1, "qr", "float32"),
        (4, 4, "qr", "float64"),
        (8, 8, "qr", "float32"),
        (9, 2, "qr", "float32"),
        (2, 6, "svd", "float64"),
        (16, 16, "svd", "float32"),
        (64, 64, "qr", "float32"),
        (33, 20, "svd", "float64"),
        (300, 3, "svd", "float32"),
        (3, 300, "qr", "float32"),
        (3, 3, "qr", "bfloat16"),
        (12, 8, "svd", "bfloat16"),
        (4, 2, "svd", "float16"),
    ],
)
def test_answers_and_statuses(p, n, solver, dtype):
    steps, values = hostile_systems(83 + 20_000 // (p * n), p, n, dtype)
    s, eps = jsx.gsg(0 * steps[0, 0], steps), float(jnp.finfo(dtype).eps)
    cpu, found = on_both(functools.partial(jsx.solve, s, values, solver=solver, dtype=dtype))
    # In 16 bits many random sets are on the edge of being rank deficient.
    clear = ~((cpu.condition * eps > 0.05) & (cpu.status <= 1) & (found.status <= 1))
    assert_array_equal(found.status[clear], cpu.status[clear])
    good = clear & (found.status == 0) & (found.condition < 1 / eps)
    assert len(set(found.status)) > 2 and good.mean() > 0.2
    matrix, sides = steps[good].astype(float), values[good, 1:].astype(float)
    inverse = np.linalg.pinv(matrix)
    off = found.gradient[good].astype(float) - (inverse @ sides[..., None])[..., 0]
    size = np.linalg.norm(inverse, 2, (1, 2)) * np.linalg.norm(sides, axis=1)
    # In float64 NumPy's own error counts too.
    allowed = (8 * eps + 24 * np.finfo(float).eps) * np.linalg.cond(matrix) * size
    assert np.all(np.linalg.norm(off, axis=1) <= allowed)
    # From this condition on, QR's estimate of it gives way to the true one.
    limit = thresholds.easy_condition(p, n, parse_format(dtype))
    below = good & (np.maximum(found.condition, cpu.condition) < 0.98 * limit)
    assert_allclose(found.condition[below], cpu.condition[below], rtol=0.25 if eps > 1e-4 else 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "p", "n", "dtype"),
    [
        ("gsg", 4, 4, "float32"),
        ("gcsg", 7, 3, "float64"),
        ("gacsg", 3, 7, "float32"),
        ("gacsg", 20, 20, "float64"),
        ("gsg", 3, 3, "bfloat16"),
    ],
)
def test_sets_at_the_ends_of_the_range_get_the_cpus_statuses(method, p, n, dtype):
    x, steps, values = hard_sets(p, n, dtype)
    # A GPU does not flush these in float64.
    steps[9] = (steps[9].astype(float) * float(jnp.finfo(dtype).tiny) / 8).astype(dtype)
    values = values if method == "gsg" else np.concatenate([values, -values[:, 1:]], 1)
    options = {"lipschitz": 0.0, "hessian_norm": 0.0, "dtype": dtype}
    cpu, found = on_both(
        functools.partial(jsx.solve, stencil(method, x, steps, steps), values, **options)
    )
    assert_array_equal(found.status, cpu.status)
    assert len(set(cpu.status)) >= 5
    assert_array_equal(np.isfinite(found.bound.astype(float)), np.isfinite(cpu.bound.astype(float)))
    ours, theirs = found.gradient.astype(float), cpu.gradient.astype(float)
    tolerance = min(0.2, 300 * float(jnp.finfo(dtype).eps))
    assert np.all(np.abs(ours - theirs).max(1) <= tolerance * np.abs(theirs).max(1))


@pytest.mark.slow
@pytest.mark.parametrize(("p", "n"), [(6, 2), (40, 4)])
def test_hard_fits_and_fields_with_their_own_gaps(p, n):
    points, values = hostile_systems(300, p, n, "float64")
    fields = np.stack([values[:, 1:], values[::-1, 1:]])
    for given in (fields[0], fields):
        cpu, found = on_both(functools.partial(jsx.fit, points, given))
        assert_array_equal((found.status, found.rank), (cpu.status, cpu.rank))
        assert len(np.unique(cpu.status)) > 2
        for name in ("gradient", "standard_error", "value"):
            assert_allclose(getattr(found, name), getattr(cpu, name), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_few_threads_take_many_sets(monkeypatch):
    monkeypatch.setattr(cuda_kernel, "_MOST_THREADS", 64)
    steps, values = hostile_systems(1001, 10, 10, "float64")
    cpu, found = on_both(functools.partial(jsx.solve, jsx.gsg(np.zeros(10), steps), values))
    assert_array_equal(found.status, cpu.status)
    assert_allclose(found.gradient, cpu.gradient, rtol=1e-6, atol=1e-9)


@pytest.mark.slow_cases("vmap|fields")
@pytest.mark.parametrize("way", ["vmap", "fields", "jacfwd", "jacrev"])
@pytest.mark.slow_cases("jacfwd")
def test_under_transformations(way, cuda):
    rng = np.random.default_rng(0)
    steps, values = rng.normal(size=(5, 4, 3)), rng.normal(size=(5, 5))

    def ours(steps, values):
        return jsx.solve(jsx.gsg(np.zeros(3), steps), values, implementation="native").gradient

    def plain(steps, values):
        differences = values[..., 1:] - values[..., :1]
        return jnp.einsum("...np,...p->...n", jnp.linalg.pinv(steps), differences)

    transform = {
        "vmap": jax.vmap,
        "fields": lambda f: lambda a, b: jax.vmap(f, (None, 0))(a[0], b),
        "jacfwd": lambda f: jax.jacfwd(f, (0, 1)),
        "jacrev": lambda f: jax.jacrev(f, (0, 1)),
    }[way]
    found, expected = (jax.jit(transform(f))(steps, values) for f in (ours, plain))
    jax.tree.map(functools.partial(assert_allclose, atol=1e-10), found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trial",
    [
        Trial(gradients, ("gsg", 3, 3, "float32"), x64=False),
        Trial(gradients, ("gacsg", 2, 3, "float32"), {"solver": "qr"}),
        Trial(gradients, ("gcsg", 12, 3, "float64"), {"shared": True}),
        Trial(gradients, ("gsg", 20, 20, "float32"), {"solve": "bfloat16"}),
        Trial(hessians, ("gcsh", 2, 2, "float32")),
        Trial(fits, (5, 2, "float32"), x64=False),
        Trial(operators, (6, 2, "float64")),
    ],
    ids=str,
)
def test_the_bound_holds_on_hostile_sets(trial, cuda):
    found = trial(0, 300 if 20 in trial.arguments else 5000)
    assert found.violations == 0 and np.mean(np.isfinite(found.bound[found.ordinary])) > 0.9


@pytest.mark.slow
def test_a_sweep(cuda, tmp_path):
    from jaxsimplex.sweep.cli import main

    flags = "sweep --function sines --method gsg --sets 40 --implementation native --out"
    assert main([*flags.split(), str(tmp_path)]) == 0
    assert (tmp_path / "sweep.csv").stat().st_size > 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", ["svd", "qr", "adapted", "bfloat16", "fields", "many fields", "fit", "inverse"]
)
def test_scratch_memory_is_enough_for_every_shape(way, cuda, monkeypatch):
    """A thread that runs out fails the launch. Builds with scratch memory serve all shapes."""
    monkeypatch.setattr(cuda_kernel, "_MOST_IN_REGISTERS", 0)
    gpus, fmt = devices.find(), parse_format("bfloat16" if way == "bfloat16" else "float32")
    solver = cuda_kernel.CudaLeastSquares(fmt, "qr" if way == "qr" else "svd", *gpus[:2])

    def run(matrix, rhs):
        sets, p, n = matrix.shape
        fields = jnp.stack([rhs] * (40 if way == "many fields" else 2), 1)
        if "fields" in way:
            return solver.solve_fields(System(matrix, matrix, fields)).status
        if way in ("fit", "inverse"):
            sides, options = fields if way == "fit" else None, Regularisation(None, None, None)
            weights, rounding = jnp.ones_like(rhs), jnp.zeros((1, n), "float32")
            given = Regression(matrix, weights, sides, rounding, options, Constant.NONE, 0.0)
            return solver.regress(given).status
        values = jnp.concatenate([0 * rhs[:, :1], rhs, -rhs], 1)
        placed = Placement(jnp.zeros((1, n), "float32"), matrix, values, matrix, Form.ADAPTED)
        system = System(matrix, matrix, rhs, placed if way == "adapted" else None)
        exact = (matrix, rhs) if way == "adapted" else (2 * matrix, 2 * rhs)
        within = Enclosure(*exact, 0 * matrix, 0 * rhs, 0 * rhs, 1e-7, 0.0)
        return solver.solve(system, within).status

    shapes = itertools.product([1, 2, 3, 4, 6, 9, 16, 63], repeat=2)
    systems = [hostile_systems(9, p, n, "float32") for p, n in shapes]
    statuses = jax.jit(lambda given: [run(a, b[:, 1:]) for a, b in given])(systems)
    assert all(
        np.all(x[0] <= jsx.Status.RANK_DEFICIENT) and np.all(x >= 0)
        for x in jax.device_get(statuses)
    )
