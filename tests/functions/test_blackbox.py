import subprocess
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxsimplex as jsx

X = np.array([0.5, -1.0, 2.0, 1.5])
both_ways = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])


@both_ways
def test_a_stencils_points_run_at_once(wrap):
    """The barrier opens only for eight calls that are in flight together."""
    barrier = threading.Barrier(8, timeout=60)

    def waiting(x):
        if not np.array_equal(x, X):
            barrier.wait()
        return rosen(x)

    with ThreadPoolExecutor(8) as pool:
        found = wrap(jsx.grad(jsx.blackbox(waiting, executor=pool), step="quick"))(X)
    np.testing.assert_allclose(found, rosen_der(X), rtol=1e-8)


@pytest.mark.slow
def test_worker_processes_and_subprocesses():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = jsx.grad(jsx.blackbox(rosen, executor=pool))(X)
    np.testing.assert_allclose(found, rosen_der(X), rtol=1e-12)

    def printed(t):
        command = [sys.executable, "-Sc", f"print('%.6g' % {t} ** 3.5)"]
        return float(subprocess.check_output(command))

    assert jsx.grad(jsx.blackbox(printed))(2.0) == pytest.approx(3.5 * 2**2.5, rel=1e-4)


def fails_to_the_right(x):
    if x[0] > X[0] + 1e-3:
        raise KeyError("no convergence")
    return rosen(x)


@pytest.mark.parametrize("workers", [0, 2])
def test_an_exception_keeps_its_traceback(workers):
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyError, match="no convergence") as caught:
        jsx.estimate(jsx.blackbox(fails_to_the_right, executor=pool if workers else None), X)
    assert "fails_to_the_right" in "".join(traceback.format_tb(caught.tb))
    assert "on_error='nan'" in caught.value.__notes__[0]


@pytest.mark.filterwarnings("error")
def test_leaving_the_domain_gives_no_warning():
    assert jsx.grad(jsx.blackbox(lambda x: np.log(x - 1)))(1.01) == pytest.approx(100)


def test_an_exception_under_jit_is_reported():
    with pytest.raises(Exception, match="(?s)fails_to_the_right.*no convergence"):
        jax.jit(jsx.grad(jsx.blackbox(fails_to_the_right), step=0.1))(X).block_until_ready()


def test_an_exception_can_count_as_a_failed_point():
    box = jsx.blackbox(fails_to_the_right, on_error="nan")
    np.testing.assert_allclose(jsx.grad(box)(X), rosen_der(X), rtol=1e-9)
    found = jsx.estimate(box, X, step=0.01)
    assert found.status == jsx.Status.NONFINITE_VALUE
    assert np.isnan(found.gradient).tolist() == [True, False, False, False]


@pytest.mark.slow
def test_the_count_is_true_under_jit_and_vmap():
    calls = []
    box = jsx.blackbox(lambda x: (calls.append(x), rosen(x))[1])
    points = np.stack([X, 100 * X, 0 * X])
    found = jax.jit(jax.vmap(lambda x: jsx.estimate(box, x)))(points)
    np.testing.assert_allclose(found.gradient, list(map(rosen_der, points)), rtol=1e-9, atol=1e-9)
    assert found.evaluations.sum() == len(calls)


def test_finding_a_shape_under_jit_stays_within_the_limits():
    calls = []
    box = jsx.blackbox(lambda x: (calls.append(x), np.log(x - 5))[1])
    found = jax.jit(jsx.jacobian(box, lower=5.5, step="quick"))(jnp.array([6.0, 7.0]))
    np.testing.assert_allclose(found, np.diag([1, 0.5]), atol=1e-8)
    assert np.min(calls) >= 5.5


def test_other_arguments_and_aux_pass_through():
    box = jsx.blackbox(lambda label, x, power: (np.sum(x**power), label.upper()))
    gradient, aux = jsx.grad(box, 1, has_aux=True)("run", X, power=2)
    np.testing.assert_allclose(gradient, 2 * X)
    assert aux == "RUN"


def test_a_result_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="at every point"):
        jsx.estimate(jsx.blackbox(lambda x: 1.0 if np.array_equal(x, X) else x), X)
    with pytest.raises(ValueError, match="one row for each"):
        jsx.estimate(jsx.blackbox(np.sum, vectorized=True), X)
