"""What every public transformation, method, solver and implementation must do alike."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx
from testbed.sets import stencil
from tests import sharded

X, KEY = np.array([0.5, -1.0]), jax.random.key(0)
BEND, STEPS = np.array([[2.0, 1.0], [1.0, -3.0]]), np.array([[0.25, 0.125], [0.0, 0.5]])
SLOW = pytest.mark.slow


def bowl(x):
    return jnp.einsum("...i,ij,...j", x, BEND, x) / 2


def by_stencil(x):
    s = jsx.gcsg(x, STEPS)
    return jsx.solve(s, bowl(s.points), lipschitz=0.0, hessian_norm=4.0).gradient


def by_hessian_stencil(x):
    s = jsx.gsh(x, STEPS)
    return jsx.solve_hessian(s, bowl(s.points)).hessian @ x


def by_zeroth_order(x):
    optimizer = jsx.optim.zeroth_order(optax.sgd(1.0), key=KEY, directions="coordinate")
    return -optimizer.update(None, optimizer.init(x), x, value_fn=bowl)[0]


def by_in_place(x):
    trainer = jsx.optim.in_place(1.0, key=KEY, directions="coordinate")
    return x - trainer.step(x, trainer.init(x), value_fn=bowl)[0]


def routes(step):
    box = jsx.blackbox(lambda x: x @ BEND @ x / 2)
    return {
        "estimate": lambda x: jsx.estimate(bowl, x, step=step).gradient,
        "jacobian": lambda x: jsx.jacobian(lambda y: y * (BEND @ y), step=step)(x).sum(0) / 2,
        "sparse": lambda x: jsx.jacobian(lambda y: BEND @ y, sparsity=BEND, step=step)(x) @ x,
        "hessian": lambda x: jsx.hessian(bowl, step=step)(x) @ x,
        "black box": jsx.grad(box, step=step),
        "differentiable": jax.grad(jsx.differentiable(box, step=step)),
    }


# Each gives the gradient of `bowl`.
ROUTES = [
    pytest.param(by_stencil, id="solve"),
    pytest.param(by_hessian_stencil, id="solve_hessian"),
    pytest.param(by_zeroth_order, id="zeroth_order", marks=SLOW),
    pytest.param(by_in_place, id="in_place", marks=SLOW),
    *(pytest.param(route, id=name) for name, route in routes(0.25).items()),
    *(
        pytest.param(routes("adaptive")[name], id=f"adaptive {name}", marks=SLOW)
        for name in ("estimate", "differentiable")
    ),
]


@pytest.mark.parametrize("route", ROUTES)
def test_under_jit_vmap_scan_and_checkpoint(route):
    def scanned(xs):
        return jax.lax.scan(lambda _, x: (None, jax.checkpoint(route)(x)), None, xs)[1]

    points = X * np.arange(1, 7).reshape(2, 3, 1)
    with jax.debug_nans(True), jax.checking_leaks():
        found = jax.jit(jax.vmap(scanned))(points)
    np.testing.assert_allclose(found, points @ BEND, atol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_eagerly_in_jaxs_debugging_modes(route):
    with jax.debug_nans(True):
        np.testing.assert_allclose(route(jnp.asarray(X)), BEND @ X, atol=1e-6)


@SLOW
@pytest.mark.parametrize("name", sharded.RUNS)
def test_sharded_inputs_stay_where_they_are(name):
    subprocess.run([sys.executable, "-m", "tests.sharded", name], check=True, cwd=sharded.ROOT)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["native", "solve_hessian", "fit", "operator"])
def test_each_cuda_device_solves_its_own_sets(name, cuda):
    command = [sys.executable, "-m", "tests.sharded", name, "cuda"]
    subprocess.run(command, check=True, cwd=sharded.ROOT)


@pytest.mark.slow_cases("xla-(?!gsg-svd)")
@pytest.mark.parametrize(
    ("method", "solver"),
    [*itertools.product(["gsg", "gcsg", "gacsg", "from_points", "general"], ["svd", "qr"])],
)
def test_every_method_and_solver(method, solver, implementation):
    """Right on a plane, within its bound, and with a bad set that touches no other."""
    x, slope = np.stack([X, 2 * X, X]), np.array([3.0, -2.0])
    s = stencil("gacsg" if method == "general" else method, x, np.stack([STEPS] * 3), STEPS / 2)
    s = jsx.general(s.points, s.A, s.B) if method == "general" else s
    values = np.array(s.points @ slope)
    values[2, 1] = np.nan
    constants = {"truncation" if method == "general" else "lipschitz": 0.0, "hessian_norm": 0.0}
    # The values are exact, and so short that they would pass for float32's.
    found = jsx.solve(s, values, solver=solver, noise=0.0, **constants)
    assert found.status.tolist() == [jsx.Status.OK, jsx.Status.OK, jsx.Status.NONFINITE_VALUE]
    assert np.all(np.linalg.norm(np.asarray(found.gradient) - slope, axis=1) <= found.bound)
    # Given points that float32 holds count as rounded to it.
    assert np.all(found.bound[:2] < (1e-5 if method == "from_points" else 1e-12))
    assert np.all(found.condition[:2] >= 1)
