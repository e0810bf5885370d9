"""Objects that the first release pickled still load and work."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx

pytestmark = pytest.mark.usefixtures("without_x64")


def stored(name):
    return pickle.loads(
        (Path(__file__).parent / "stored/pickles-1" / f"{name}.pickle").read_bytes()
    )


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
def test_an_optimiser_state_carries_on_as_it_would_have():
    saved = stored("optimiser-state")
    optimizer = jsx.optim.zeroth_order(optax.adam(0.1), key=jax.random.key(0), num_directions=4)

    def loss(params):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))

    updates, state = jax.jit(lambda *both: optimizer.update(None, *both, value_fn=loss))(
        saved["state"], saved["params"]
    )
    found = optax.apply_updates(saved["params"], updates)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, saved["next_params"]
    )
    assert state.iterations == saved["state"].iterations + 1
