"""Objects that released versions pickled still load and work."""

import pickle
import pickletools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx

pytestmark = pytest.mark.usefixtures("without_x64")


def stored(name, release=1):
    path = Path(__file__).parent / f"stored/pickles-{release}" / f"{name}.pickle"
    return pickle.loads(path.read_bytes())


def test_stencils():
    for name, s in stored("stencils").items():
        assert isinstance(s, jsx.Stencil)
        values = np.asarray(s.points, "float32") @ np.float32([3, -2])
        np.testing.assert_allclose(jsx.solve(s, values).gradient, [3, -2], atol=1e-4, err_msg=name)


def test_results_formats_and_statuses():
    estimate, of_function = stored("estimate"), stored("function-estimate")
    assert isinstance(estimate, jsx.Estimate) and isinstance(of_function, jsx.FunctionEstimate)
    for found in (estimate, of_function):
        again = jax.jit(lambda same: same)(pickle.loads(pickle.dumps(found)))
        jax.tree.map(np.testing.assert_array_equal, again, found)
    assert of_function.entry_error is None and list(of_function.gradient) == ["w"]
    assert stored("format") == jsx.Format(4, 3) and stored("status") is jsx.Status.STEP_LOST


@pytest.mark.lenient
def test_an_optimiser_state_goes_on_training_with_its_moments():
    saved = stored("optimiser-state")
    optimizer = jsx.optim.zeroth_order(optax.adam(0.1), key=jax.random.key(0), num_directions=4)

    def loss(params):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))

    updates, state = jax.jit(lambda *both: optimizer.update(None, *both, value_fn=loss))(
        saved["state"], saved["params"]
    )
    before, after = saved["state"].inner_state[0], state.inner_state[0]
    # With no more variables than directions, the estimate of this gradient is exact.
    moment = jax.tree.map(lambda mu, x: 0.9 * mu + 0.2 * x, before.mu, saved["params"])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), after.mu, moment)
    assert loss(optax.apply_updates(saved["params"], updates)) < loss(saved["params"])
    assert (state.iterations, after.count) == (saved["state"].iterations + 1, before.count + 1)


def test_results_of_the_second_release():
    gradient, second = stored("function-estimate", 2), stored("function-hessian", 2)
    by_stencil = stored("hessian-estimate", 2)
    for found in (gradient, second, by_stencil["estimate"]):
        jax.tree.map(np.testing.assert_array_equal, jax.jit(lambda same: same)(found), found)
    assert np.all(abs(gradient.gradient["w"] - np.float32([9, 6])) <= gradient.entry_error["w"])
    np.testing.assert_allclose(second.hessian["w"]["w"], [[9, 6], [6, 2]], rtol=1e-3)
    points = by_stencil["stencil"].points
    again = jsx.solve_hessian(by_stencil["stencil"], points[:, 0] * (points @ np.float32([1, 3])))
    for found in (again, by_stencil["estimate"]):
        np.testing.assert_allclose(found.hessian, [[2, 3], [3, 0]], atol=1e-5)


def named_classes(stored_object):
    names = (argument for _, argument, _ in pickletools.genops(pickle.dumps(stored_object)))
    return [name for name in names if isinstance(name, str) and name.startswith("jaxsimplex")]


def printed(x):
    return float(f"{np.sin(x).sum():.6g}")


def assert_carries_on(state, fun, **options):
    objective = jsx.objective(fun, **options)
    objective.state = state
    slopes = objective.jac([0.33, 1.03])
    np.testing.assert_allclose(
        np.diag(slopes) if options else slopes, np.cos([0.33, 1.03]), atol=5e-3
    )
    # A search would take many more.
    assert objective.evaluations <= 3 and objective.state.version == 3
    assert named_classes(objective.state) == named_classes(state) == [jsx.TrackerState.__module__]


def test_tracker_states_carry_on():
    states = stored("tracker-states", 5)
    for state in (stored("tracker-state", 4), states["printed"], states["noisy"]):
        assert_carries_on(state, printed)
    assert_carries_on(states["sparse"], np.sin, sparsity=np.eye(2, dtype=bool))


@pytest.mark.slow
def test_a_traced_tracker_state_carries_on_in_a_scan():
    track, path = jsx.tracker(lambda x: jnp.sin(x).sum()), np.float32([[0.33, 1.03], [0.34, 1.04]])
    state = stored("tracker-states", 5)["traced"]
    found = jax.lax.scan(lambda state, x: track.update(state, x)[::-1], state, path)[1]
    np.testing.assert_allclose(found.gradient, np.cos(path), atol=2e-3)
    assert found.evaluations.max() <= 5


def test_a_tracker_state_that_was_saved_as_its_leaves():
    like = jsx.tracker(jsx.blackbox(printed)).init(np.ones(2))
    with np.load(Path(__file__).parent / "stored/tracker-state-2.npz") as leaves:
        state = jax.tree.structure(like).unflatten(leaves.values())
    assert_carries_on(state, printed)


def test_guesses_still_save_calls():
    box, x, saved = (
        jsx.blackbox(lambda x: np.sin(x).sum()),
        np.array([0.3, 1.0]),
        stored("guesses", 5),
    )
    for guess in (saved["eager"], saved["estimate"].guess):
        found = jsx.estimate(box, x, guess=guess)
        np.testing.assert_allclose(found.gradient, np.cos(x), rtol=1e-9)
        assert found.evaluations == 9 and named_classes(guess) == named_classes(found.guess) == []
    traced = jax.jit(lambda y, guess: jsx.estimate(lambda z: jnp.sin(z).sum(), y, guess=guess))
    found = traced(np.float32(x), saved["traced"])
    np.testing.assert_allclose(found.gradient, np.cos(x), rtol=1e-4)
    assert found.evaluations == 9
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        jsx.estimate(box, x, guess=saved["eager"] | {"version": 2})


def test_a_fit_and_an_operator():
    fit, saved = stored("fit", 5), stored("operator", 5)
    assert isinstance(fit, jsx.FitEstimate) and fit.bound < 1e-4
    np.testing.assert_allclose([*fit.gradient], [3, -2], rtol=1e-5)
    slopes = saved["operator"](saved["points"] @ np.float32([3, -2]))
    np.testing.assert_allclose(slopes, [[3, -2]] * 8, rtol=1e-4)


@pytest.mark.lenient
def test_an_in_place_state_goes_on_training():
    """The five steps include two calibrations."""
    saved = stored("in-place-state", 2)
    trainer = jsx.optim.in_place(0.05, key=jax.random.key(0), num_directions=4, recalibrate_every=3)

    def loss(params):
        return sum(jnp.sum((leaf - 1) ** 2 + 0.1 * leaf**4) for leaf in jax.tree.leaves(params))

    step = jax.jit(lambda *both: trainer.step(*both, value_fn=loss))
    found = saved["params"], saved["state"]
    for _ in range(5):
        found = step(*found)
    gains = [loss(saved["params"]) - loss(x) for x in (found[0], saved["params_after_five"])]
    assert (
        gains[0] > gains[1] / 2 > 0 and found[1].iterations == saved["state_after_five"].iterations
    )
