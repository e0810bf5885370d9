"""`solve` on bad sets, under JAX's transformations, and at scale."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Status

SLOPE = np.array([1.0, -2.0, 3.0], "float32")


def ordinary(sets):
    rng = np.random.default_rng(0)
    return np.zeros((sets, 3), "float32"), rng.normal(size=(sets, 3, 3)).astype("float32")


@pytest.mark.parametrize("solver", ["svd", "qr"])
def test_bad_sets_are_flagged_and_touch_no_other(solver, implementation):
    x, d = ordinary(5000)
    values = np.concatenate([np.zeros((5000, 1), "float32"), d @ SLOPE], axis=1)
    clean = jsx.solve(jsx.gsg(x, d), values, lipschitz=0.0, solver=solver)
    x, d, values = x.copy(), d.copy(), values.copy()
    values[7, 1], values[4100, 2], d[20, 0, 0], x[21, 1] = np.nan, np.inf, np.inf, np.nan
    d[30, 1], values[30, 2] = d[30, 0], values[30, 1]
    d[31, 2], values[31, 3] = 0, 0
    x[4999] = 1e12
    d[40], values[40] = d[40] * 1e-30, values[40] * 1e30
    found = jsx.solve(jsx.gsg(x, d), values, lipschitz=0.0, solver=solver)

    expected = {
        **dict.fromkeys((7, 4100), Status.NONFINITE_VALUE),
        **dict.fromkeys((20, 21), Status.NONFINITE_POINT),
        **dict.fromkeys((30, 31), Status.RANK_DEFICIENT),
        4999: Status.STEP_LOST,
        40: Status.OVERFLOW,
    }
    assert {i: found.status[i] for i in np.flatnonzero(found.status)} == expected
    assert np.all(np.isinf(found.bound[np.array(list(expected))]))
    rest = np.setdiff1d(np.arange(5000), list(expected))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[rest], b[rest]), found, clean)
    for i, kept in ((7, [1, 2]), (20, [1, 2]), (30, [0, 2]), (31, [0, 1])):
        minimum_norm = np.linalg.pinv(d[i, kept]) @ d[i, kept] @ SLOPE
        np.testing.assert_allclose(found.gradient[i], minimum_norm, atol=1e-4)


@pytest.mark.parametrize(
    "scales", [[1e30] * 3, [1e-30] * 3, [1, 1e-6, 1], [1e30, 1, 1e-30], [1e-20, 1e-10, 1e10]]
)
def test_badly_scaled_variables_are_not_rank_deficiency(scales, implementation):
    x, d = ordinary(1)
    scales = np.array(scales, "float32")
    found = jsx.solve(jsx.gsg(x[0], d[0] * scales), np.append(np.float32(0), d[0] @ SLOPE))
    assert found.status == Status.OK
    np.testing.assert_allclose(found.gradient * scales, SLOPE, rtol=1e-4)


def test_rounded_displacements_are_used_even_for_a_constant_x(implementation):
    def run():
        s = jsx.gsg(jnp.array([1000.0], "float32"), jnp.array([[1e-3]], "float32"))
        return jsx.solve(s, s.points[:, 0] - 1000).gradient

    assert jax.jit(run)() == 1


def test_an_infinite_entry_does_not_hang_lapack(implementation):
    d = np.stack([np.eye(20), np.eye(20)])
    d[0, 3, 4] = np.inf
    found = jsx.solve(jsx.gsg(np.zeros(20), d), np.arange(21.0))
    assert found.status.tolist() == [Status.NONFINITE_POINT, Status.OK]
    np.testing.assert_allclose(found.gradient[1], np.arange(1, 21))


def test_empty_batch(implementation):
    found = jsx.solve(jsx.gcsg(np.ones((0, 2)), np.eye(2)), np.ones((0, 5)), lipschitz=1.0)
    assert found.gradient.shape == (0, 2) and found.bound.shape == found.status.shape == (0,)


@pytest.mark.slow_cases("xla")
def test_vmap_gives_what_leading_axes_give(implementation):
    x, d = ordinary(12)
    x, d = x.reshape(3, 4, 3) + 1, d.reshape(3, 4, 3, 3)

    def run(x, d):
        s = jsx.gcsg(x, d)
        return jsx.solve(s, jnp.sin(s.points).sum(-1), lipschitz=1.0, hessian_norm=1.0)

    jax.tree.map(np.testing.assert_array_equal, jax.vmap(jax.vmap(run))(x, d), run(x, d))


def test_the_gradient_is_differentiable_in_the_values(implementation):
    _, d = ordinary(1)
    s = jsx.gsg(np.zeros(3, "float32"), d[0])
    jacobian = jax.jacrev(lambda v: jsx.solve(s, v).gradient)(jnp.ones(4, "float32"))
    np.testing.assert_allclose(jacobian, np.linalg.pinv(s.A.T) @ s.B, atol=1e-4)


@pytest.mark.slow_cases("xla")
@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize("implementation", ["native", "xla"], indirect=True)
def test_many_points_take_memory_in_proportion(implementation):
    points = np.random.default_rng(0).normal(size=(100_000, 2))
    run = jax.jit(lambda y, v: jsx.solve(jsx.from_points(y), v, lipschitz=0.0))
    compiled = run.lower(points, points[:, 0]).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * points.nbytes
    found = compiled(points, points @ [2.0, -1.0])
    assert np.linalg.norm(np.asarray(found.gradient) - [2, -1]) <= found.bound < 1e-9


def test_a_repeated_eager_call_does_not_compile(caplog, implementation):
    def call(shift):
        x, d = ordinary(1)
        s = jsx.gsg(x[0] + shift, d[0])
        return jsx.solve(s, s.points.sum(-1))

    call(1)
    with jax.log_compiles():
        np.testing.assert_allclose(call(2).gradient, 1, rtol=1e-4)
    assert "Compiling" not in caplog.text


def test_float64_data_is_not_lost_with_x64_off(without_x64, implementation):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jsx.solve(jsx.gsg([1.0], [[1.0]]), [0.0, 1.0], dtype="float64")
    points = 1000 + np.array([[0.0], [1e-7]])
    found = jsx.solve(jsx.from_points(points), 2 * points[:, 0], lipschitz=0.0)
    assert abs(found.gradient[0] - 2) <= found.bound < 1e-4


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxsimplex, jaxsimplex.sweep;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'matplotlib', 'tqdm', 'jaxtyping'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_status_has_a_message():
    assert Status.OK == 0 and len({status.message for status in Status}) == len(Status)


@pytest.mark.slow
def test_two_solves_in_one_program_do_not_deadlock(implementation):
    """LAPACK's batched calls wait for the thread pool from inside it, on JAX 0.10."""
    script = """
import sys, jax, numpy as np, jaxsimplex as jsx
from jaxsimplex.sweep.compute.sampling import Wanted, draw
def solve(directions, values, **constants):
    s = jsx.gsg(np.zeros(directions.shape[-1]), directions)
    return jsx.solve(s, values, implementation=sys.argv[1], **constants)
@jax.jit
def run(first, second, values):
    change = jax.jvp(lambda v: solve(first, v, lipschitz=1.0), (values,), (values,))
    total = jsx.bounds.total(jsx.gsg(np.zeros(24), first), values, 1.0)
    drawn = draw(0, np.arange(32768), 4, 4, 1.0, Wanted())
    return change, solve(second, values), total, drawn
first, second = np.random.default_rng(0).normal(size=(2, 512, 24, 24))
wide = np.random.default_rng(0).normal(size=(2048, 8, 128))
for _ in range(30 if sys.argv[1] == "native" else 5):
    jax.block_until_ready(solve(wide, np.ones(9)))
    jax.block_until_ready(run(first, second, np.ones((512, 25))))
"""
    flags = {"JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", script, implementation]
    assert subprocess.run(command, env=os.environ | flags, timeout=300).returncode == 0


@pytest.mark.slow_cases("xla")
@pytest.mark.parametrize("solver", ["svd", "qr"])
@pytest.mark.parametrize(("p", "n", "fields"), [(16, 8, 16), (5, 5, 3), (12, 9, 2), (3, 7, 4)])
def test_many_fields_are_as_accurate_as_one(implementation, solver, p, n, fields):
    """With condition numbers up to 1e4, values of every size, and one value that is inf."""
    rng, k = np.random.default_rng(0), min(p, n)
    u, _, vt = np.linalg.svd(rng.normal(size=(11, p, n)), full_matrices=False)
    condition = np.geomspace(1, 1e4, 11)
    steps = (u * condition[:, None, None] ** -np.linspace(0, 1, k) @ vt).astype("float32")
    slopes = rng.normal(size=(11, fields, n)) * 10.0 ** rng.integers(-20, 20, (11, fields, 1))
    rises = (slopes @ steps.mT).astype("float32")
    expected = rises.astype(float) @ np.linalg.pinv(steps.astype(float)).mT
    values = np.pad(rises, ((0, 0), (0, 0), (1, 0)))
    values[3, 1, 2] = np.inf
    found = jsx.solve(jsx.gsg(np.zeros(n, "float32"), steps[:, None]), values, solver=solver)
    spoiled = np.isinf(values).any(2)
    np.testing.assert_array_equal(found.status, spoiled * Status.NONFINITE_VALUE)
    error = np.linalg.norm(np.float64(found.gradient) - expected, axis=2)
    limit = 8 * condition[:, None] * 2.0**-23 * np.linalg.norm(expected, axis=2)
    assert np.all((error <= limit) | spoiled)
