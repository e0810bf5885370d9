"""`rtol`, `atol` and `entry_error`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed import scoring

X = np.array([0.3, -1.2, 2.0, 0.9])
BOX = jsx.blackbox(lambda x: np.sum(np.sin(x)))


@pytest.mark.parametrize("directions", ["coordinate", "gaussian"])
@pytest.mark.parametrize("given", [{"rtol": 1e-3}, {"atol": 1e-6}, {"rtol": 1e-10, "atol": 1e-12}])
def test_a_tolerance_is_met_with_no_more_calls(given, directions):
    options = {"directions": directions, "key": jax.random.key(0)}
    found = jsx.estimate(BOX, X, **given, **options)
    allowed = given.get("atol", 0) + given.get("rtol", 0) * np.linalg.norm(found.gradient)
    assert np.linalg.norm(found.gradient - np.cos(X)) <= found.error <= allowed
    assert found.status == Status.OK
    assert found.evaluations <= jsx.estimate(BOX, X, **options).evaluations


@pytest.mark.parametrize("rate", [3.0**6, 3.0**9])
def test_a_loose_tolerance_does_not_take_a_wave_for_a_kink(rate):
    x = np.array([0.3, -1.2, 2.0, 0.9])
    found = jsx.estimate(jsx.blackbox(lambda x: np.sin(rate * x).sum()), x, rtol=1.0)
    assert found.status == jsx.Status.OK
    assert np.linalg.norm(found.gradient - rate * np.cos(rate * x)) <= found.error


def test_a_loose_tolerance_saves_calls_on_standard_problems():
    shares = []
    for problem in scoring.problems():
        loose, full = (
            jsx.estimate(jsx.blackbox(problem.fun), problem.x, rtol=r) for r in (1e-3, None)
        )
        truth = problem.gradient(problem.x)
        assert loose.status == Status.OK, problem.name
        assert np.linalg.norm(loose.gradient - truth) <= 1e-3 * np.linalg.norm(truth), problem.name
        shares.append(loose.evaluations / full.evaluations)
    assert np.median(shares) <= 0.6


def test_a_tolerance_out_of_reach_gives_the_best_answer_and_a_status():
    for step, best in (("adaptive", 1e-13), (1e-3, 1e-6)):
        found = jsx.estimate(BOX, X, rtol=1e-18, step=step)
        assert found.status == Status.TOLERANCE_NOT_MET
        np.testing.assert_allclose(found.gradient, np.cos(X), atol=best)
    np.testing.assert_allclose(jsx.grad(BOX, rtol=0)(X), np.cos(X))
    for name in ("rtol", "atol"):
        with pytest.raises(ValueError, match=name):
            jsx.estimate(BOX, X, **{name: -1e-3})


@pytest.mark.slow
def test_a_traced_tolerance():
    run = jax.jit(lambda rtol: jsx.estimate(lambda x: jnp.sum(jnp.sin(x)), X, rtol=rtol).status)
    assert [run(1e-6), run(1e-18)] == [Status.OK, Status.TOLERANCE_NOT_MET]


@pytest.mark.parametrize("directions", ["coordinate", "simplex", "gaussian"])
def test_each_entry_has_its_error(directions):
    x = {"small": 1e-6, "large": np.array([1e3, 2e3])}
    box = jsx.blackbox(lambda p: np.log(p["small"]) + np.sum(np.log(p["large"])))
    found = jsx.estimate(box, x, directions=directions, key=jax.random.key(1))
    for name, value in x.items():
        assert np.all(abs(found.gradient[name] - 1 / value) <= found.entry_error[name])
    if directions == "coordinate":
        assert np.all(found.entry_error["large"] < 1e-6 * found.entry_error["small"])
