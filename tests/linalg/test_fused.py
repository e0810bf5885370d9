"""The program for GPUs, run on the CPU against the other two and against NumPy."""

import contextlib
import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from jaxsimplex.core.precision import parse_format
from jaxsimplex.linalg import thresholds
from jaxsimplex.linalg.xla import fused
from testbed import accelerator
from testbed.campaign.fits import fits
from testbed.campaign.plan import Trial
from testbed.campaign.stencils import gradients
from testbed.sets import hostile_systems

pytestmark = pytest.mark.optimised
SLOW = pytest.mark.slow
# jaxlib has miscompiled sliced array code on CPUs only from about this size up.
MANY = 16384 + 5


@pytest.fixture
def on_accelerator():
    with accelerator.as_on_an_accelerator():
        yield


def solved(steps, values, **options):
    return jax.device_get(jsx.solve(jsx.gsg(0 * steps[0, 0], steps), values, **options))


@pytest.mark.parametrize(
    ("p", "n", "solver", "dtype"),
    [
        (3, 3, "svd", "float32"),
        *(
            pytest.param(*case, marks=SLOW)
            for case in [
                (1, 1, "qr", "float32"),
                (4, 4, "qr", "float64"),
                (6, 6, "svd", "float32"),
                (8, 8, "qr", "float32"),
                (9, 2, "qr", "float32"),
                (2, 6, "svd", "float64"),
                (3, 3, "qr", "bfloat16"),
                (4, 2, "svd", "float16"),
            ]
        ),
    ],
)
def test_answers_and_statuses(p, n, solver, dtype, kernel):
    steps, values = hostile_systems(MANY, p, n, dtype)
    options = {"solver": solver, "dtype": dtype}
    native, eps = solved(steps, values, **options), float(jax.numpy.finfo(dtype).eps)
    with accelerator.as_on_an_accelerator():
        found = solved(steps, values, **options)
    # In 16 bits many random sets are on the edge of being rank deficient.
    clear = ~((native.condition * eps > 0.05) & (native.status <= 1) & (found.status <= 1))
    assert np.array_equal(found.status[clear], native.status[clear]) and len(set(found.status)) > 2
    good = clear & (found.status == 0) & (found.condition < 1 / eps)
    matrix, sides = steps[good].astype(float), values[good, 1:].astype(float)
    inverse = np.linalg.pinv(matrix)
    off = np.linalg.norm(
        found.gradient[good].astype(float) - (inverse @ sides[..., None])[..., 0], axis=1
    )
    size = np.linalg.norm(inverse, 2, (1, 2)) * np.linalg.norm(sides, axis=1)
    # In float64 NumPy's own error counts too.
    allowed = (8 * eps + 24 * np.finfo(float).eps) * np.linalg.cond(matrix) * size
    assert np.all(off <= allowed) and good.mean() > 0.2
    # From this condition on, QR's estimate of it gives way to the true one.
    limit = thresholds.easy_condition(p, n, parse_format(dtype))
    below = good & (np.maximum(found.condition, native.condition) < 0.98 * limit)
    assert_allclose(
        found.condition[below], native.condition[below], rtol=0.25 if eps > 1e-4 else 0.02
    )


@SLOW
@pytest.mark.parametrize("where", ["cpu", "accelerator"])
@pytest.mark.parametrize(
    "kind", ["svd", "qr", "shared", "fields", "hessian", "fit", "truncated", "operator"]
)
def test_every_plain_path_on_many_sets(kind, where):
    rng = np.random.default_rng(0)
    steps, slopes = rng.normal(size=(MANY, 7, 3)), rng.normal(size=(MANY, 3))
    steps = np.broadcast_to(steps[0], steps.shape) if kind == "shared" else steps
    points = np.insert(steps, 0, 0, 1)
    values, xla = np.einsum("spn,sn->sp", points, slopes), {"implementation": "xla"}
    known = {"lipschitz": 0.0, "abs_noise": 1e-14, **xla}

    def run():
        if kind == "operator":
            near = (np.arange(MANY)[:, None] + np.arange(1, 8)) % MANY
            return jsx.gradient_operator(slopes, near, **xla)(slopes @ [1.0, 2, 3]) / np.array(
                [[1.0, 2, 3]]
            ), 1
        if kind == "hessian":
            s = jsx.gcsh(slopes[:, :2], np.eye(2) + 0.1 * steps[:, :2, :2])
            return jsx.solve_hessian(s, (s.points**2).sum(2), **xla).hessian, 2 * np.eye(2)
        if kind == "fields":
            found = jsx.solve(jsx.gsg(np.zeros(3), steps), np.stack([values, -values]), **xla)
            return found.gradient, np.stack([slopes, -slopes])
        if kind in ("fit", "truncated"):
            found = jsx.fit(points, values, rcond=1e-6 if kind == "truncated" else None, **known)
        else:
            s = jsx.gsg(np.zeros(3), steps[0] if kind == "shared" else steps)
            found = jsx.solve(s, values, solver="qr" if kind == "qr" else "svd", **known)
        assert np.all(np.linalg.norm(found.gradient - slopes, axis=1) <= found.bound)
        assert found.bound.max() < 1e-9
        return found.gradient, slopes

    found, expected = accelerator.as_on_an_accelerator()(run)() if where == "accelerator" else run()
    assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-10)


@pytest.mark.parametrize("where", ["cpu", pytest.param("accelerator", marks=SLOW)])
def test_a_float32_fit_and_its_bound_on_many_sets(where):
    rng = np.random.default_rng(0)
    points, slopes = rng.normal(size=(MANY, 8, 3)).astype("float32"), rng.normal(size=(MANY, 3))
    values = (np.einsum("spn,sn->sp", points, slopes) + 1).astype("float32")
    with accelerator.as_on_an_accelerator() if where == "accelerator" else contextlib.nullcontext():
        found = jsx.fit(points, values, lipschitz=0.0, abs_noise=1e-6, implementation="xla")
    off = np.linalg.norm(np.asarray(found.gradient) - slopes, axis=1)
    assert np.all(off <= np.asarray(found.bound)) and found.bound.max() < 1e-2


@SLOW
def test_a_fits_hard_sets_are_redone(kernel):
    points, values = hostile_systems(3000, 6, 2, "float64")
    run = functools.partial(jsx.fit, points, values[:, 1:])
    native = run()
    with accelerator.as_on_an_accelerator():
        found = run()
    assert np.array_equal(found.status, native.status) and np.array_equal(found.rank, native.rank)
    for name in ("gradient", "standard_error", "value"):
        assert_allclose(getattr(found, name), getattr(native, name), rtol=1e-6, atol=1e-9)


@SLOW
@pytest.mark.parametrize(
    "trial",
    [
        Trial(gradients, ("gsg", 1, 1, "float32")),
        Trial(gradients, ("gacsg", 2, 3, "float32"), {"solver": "qr"}),
        Trial(gradients, ("gcsg", 4, 2, "float32")),
        Trial(fits, (4, 2, "float32")),
    ],
    ids=str,
)
def test_the_bound_allows_for_a_gpus_roots_and_quotients(trial, on_accelerator):
    x = np.random.default_rng(0).uniform(1, 2, 100).astype("float32")
    with accelerator.with_approximate_roots_and_quotients():
        assert np.mean(jax.jit(jax.numpy.sqrt)(x) != np.sqrt(x)) > 0.9
        found = trial(0, 20_000)
    assert found.violations == 0 and np.mean(np.isfinite(found.bound[found.ordinary])) > 0.99


def test_it_is_chosen_when_lowering_and_never_traced_for_a_cpu(monkeypatch):
    def run(steps, values):
        return jsx.solve(
            jsx.gsg(np.zeros(2, "float32"), steps), values, solver="qr", implementation="xla"
        )

    shapes = [jax.ShapeDtypeStruct((2**20, *shape), "float32") for shape in ((2, 2), (3,))]
    text = jax.export.export(jax.jit(run), platforms=["cuda"])(*shapes).mlir_module()
    assert not re.search(r"dynamic_slice.*\(tensor<1048576x2x2x", text), "it is cut into chunks"
    monkeypatch.delattr(fused, "QR")
    jax.jit(run).lower(*shapes)
