"""Workers that die or hang, and processes that were forked."""

from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from multiprocessing.pool import ThreadPool

import jax
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.functions import executors
from tests.deployment import fresh, simulators

SPAWN = get_context("spawn")
KINDS = {
    "threads": lambda: ThreadPoolExecutor(1),
    "ThreadPool": lambda: ThreadPool(1),
    "processes": lambda: ProcessPoolExecutor(1, SPAWN),
    "Pool": lambda: SPAWN.Pool(1),
    "recycling Pool": lambda: SPAWN.Pool(1, maxtasksperchild=2),
}
X = np.array([1.0, 2.0])


@pytest.mark.slow_cases("recycling")
@pytest.mark.parametrize(
    ("kind", "code"), [("processes", 1), ("Pool", 1), ("Pool", 0), ("recycling Pool", 3)]
)
def test_a_dead_worker_is_an_error(kind, code):
    with KINDS[kind]() as pool, pytest.raises(BrokenExecutor):
        jsx.grad(jsx.blackbox(simulators.exits, executor=pool, on_error="nan"))(1.0, code)


@pytest.mark.slow
def test_a_worker_that_is_recycled_is_not():
    with KINDS["recycling Pool"]() as pool:
        found = jsx.grad(jsx.blackbox(simulators.exits, executor=pool), step=0.1)(0.5, 1)
    assert found == pytest.approx(1)


@pytest.mark.parametrize(
    ("kind", "vectorized"),
    [
        ("threads", False),
        pytest.param("threads", True, marks=pytest.mark.slow),
        ("ThreadPool", False),
        ("processes", 0),
        ("Pool", 0),
    ],
)
@pytest.mark.slow_cases("^(processes|Pool)")
def test_a_point_that_overruns_is_a_failed_point(kind, vectorized):
    with KINDS[kind]() as pool:
        options = {"executor": pool, "timeout": 0.3, "vectorized": vectorized}
        box = jsx.blackbox(simulators.hangs_on_the_right, **options)
        given, searched = jsx.estimate(box, X, step=0.1), jsx.estimate(box, X)
    assert given.status == jsx.Status.NONFINITE_VALUE
    np.testing.assert_allclose(given.gradient, [np.nan, 4])
    np.testing.assert_allclose(searched.gradient, [2, 4])


@pytest.mark.slow
def test_a_worker_that_cannot_be_interrupted_is_given_up(monkeypatch):
    monkeypatch.setattr(executors, "_GRACE", 5.0)
    started = SPAWN.Barrier(3)
    with SPAWN.Pool(2, simulators.import_and_wait, (started,)) as pool:
        # The shortened grace leaves no time for a worker to start.
        started.wait(300)
        box = jsx.blackbox(simulators.ignores_signals, executor=pool, timeout=0.3)
        np.testing.assert_allclose(jsx.grad(box, step=0.1)(X), [np.nan, 4])


def test_waiting_in_the_queue_does_not_count():
    with ThreadPoolExecutor(1) as pool:
        found = jsx.objective(simulators.slow, executor=pool, timeout=1.5, step=0.1).jac(np.ones(6))
    np.testing.assert_allclose(found, 2)


def test_a_timeout_is_checked():
    with pytest.raises(ValueError, match="timeout needs an executor"):
        jsx.blackbox(abs, timeout=1)
    with ThreadPoolExecutor(1) as pool:
        for wrong in (0, -1.0, np.nan, np.inf, "1", True):
            with pytest.raises((TypeError, ValueError), match="timeout must"):
                jsx.blackbox(abs, executor=pool, timeout=wrong)


def test_an_objective_needs_no_device_so_it_works_after_a_fork():
    script = """
        import multiprocessing, jax, numpy as np, jaxsimplex as jsx
        def slope(x):
            return jsx.objective(lambda x: np.sin(x).sum()).jac(np.array([x]))[0]
        jax.numpy.ones(3).sum().block_until_ready()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert abs(pool.apply_async(slope, (1.0,)).get(60) - np.cos(1)) < 1e-6
    """
    fresh.run(script)


@pytest.mark.slow
def test_subnormals_are_kept_eagerly_and_never_give_a_wrong_slope_under_jit():
    slope = jsx.grad(jsx.blackbox(lambda y: np.log(np.exp(-715 * y))))
    assert slope(1.0) == pytest.approx(-715)
    with np.errstate(all="ignore"):
        compiled = jax.jit(slope)(1.0)
    assert np.isnan(compiled) or compiled == pytest.approx(-715)


@pytest.mark.slow
def test_a_pool_passes_on_awkward_exceptions_and_ignores_late_results():
    with KINDS["Pool"]() as pool:
        with pytest.raises(simulators.Diverged, match="step 7") as caught:
            jsx.blackbox(simulators.diverges, executor=pool)(1.0, True)
        assert caught.value.residual == 1e9
        with pytest.raises(RuntimeError, match="Diverged.*step 7"):
            jsx.blackbox(simulators.diverges, executor=pool)(1.0, False)
        late = jsx.blackbox(simulators.swallows_everything, executor=pool, timeout=0.2)
        assert late(X) == 5 and np.isnan(late(2 * X))


@pytest.mark.parametrize("workers", [0, 1])
def test_progress_counts_the_calls(workers, capsys):
    with ThreadPoolExecutor(1) as pool:
        objective = jsx.objective(
            simulators.slow, executor=pool if workers else None, progress=True, step=0.1
        )
        assert objective.jac([1.0]) == pytest.approx(2)
    assert "3/3" in capsys.readouterr().err
