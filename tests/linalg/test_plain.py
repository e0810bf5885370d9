"""The plain JAX path on many sets, as on a CPU and as on an accelerator that has no kernel."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from testbed import accelerator
from testbed.campaign.fits import fits
from testbed.campaign.plan import Trial
from testbed.campaign.stencils import gradients

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("on_cpu")]
SLOW = pytest.mark.slow
# jaxlib has miscompiled sliced array code on CPUs only from about this size up.
MANY = 16384 + 5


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

    found, expected = accelerator.as_on("other")(run)() if where == "accelerator" else run()
    assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-10)


@pytest.mark.parametrize("where", ["cpu", pytest.param("accelerator", marks=SLOW)])
def test_a_float32_fit_and_its_bound_on_many_sets(where):
    rng = np.random.default_rng(0)
    points, slopes = rng.normal(size=(MANY, 8, 3)).astype("float32"), rng.normal(size=(MANY, 3))
    values = (np.einsum("spn,sn->sp", points, slopes) + 1).astype("float32")
    with accelerator.as_on("other") if where == "accelerator" else contextlib.nullcontext():
        found = jsx.fit(points, values, lipschitz=0.0, abs_noise=1e-6, implementation="xla")
    off = np.linalg.norm(np.asarray(found.gradient) - slopes, axis=1)
    assert np.all(off <= np.asarray(found.bound)) and found.bound.max() < 1e-2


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
def test_the_bound_allows_for_a_gpus_roots_and_quotients(trial):
    x = np.random.default_rng(0).uniform(1, 2, 100).astype("float32")
    with accelerator.as_on("other"), accelerator.with_approximate_roots_and_quotients():
        assert np.mean(jax.jit(jax.numpy.sqrt)(x) != np.sqrt(x)) > 0.9
        found = trial(0, 20_000)
    assert found.violations == 0 and np.mean(np.isfinite(found.bound[found.ordinary])) > 0.99
