"""`jsx.optim` against optax's conventions and against closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx
from jaxsimplex.optim import perturbation
from testbed.networks import extra_copies

KEY = jax.random.key(0)
TARGET = jnp.linspace(-1, 1, 6, dtype="float32")
START = {"w": jnp.full(6, 0.5, "float32")}
STORED = Path(__file__).parents[1] / "stored" / "optimiser-state-1.npz"


def loss(params, target=TARGET):
    return jnp.sum((params["w"].astype("float32") - target) ** 2)


def train(optimizer, params, targets, state=None, value_fn=loss):
    def step(carry, target):
        updates, state = optimizer.update(
            None, carry[1], carry[0], value_fn=value_fn, target=target
        )
        return (optax.apply_updates(carry[0], updates), state), None

    state = optimizer.init(params) if state is None else state
    return jax.lax.scan(step, (params, state), targets)[0]


def repeated(steps):
    return jnp.tile(TARGET, (steps, 1))


def assert_same_bits(a, b):
    for first, second in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert np.asarray(first).tobytes() == np.asarray(second).tobytes()


OPTIMIZERS = {
    "adam": lambda: jsx.optim.zeroth_order(optax.adam(0.05), key=KEY),
    "chain": lambda: optax.chain(
        jsx.optim.zeroth_order(key=KEY, directions="rademacher", step=0.01, chunk_size=5),
        optax.clip_by_global_norm(1.0),
        optax.sgd(0.1),
    ),
    "polyak": lambda: jsx.optim.zeroth_order(optax.polyak_sgd(), key=KEY, step=0.01),
    "lbfgs": lambda: jsx.optim.zeroth_order(
        optax.lbfgs(), key=KEY, directions="coordinate", step=0.01
    ),
}


@pytest.mark.slow_cases("lbfgs|polyak")
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.lenient
@pytest.mark.optimised
def test_it_trains_inside_scan(name, without_x64):
    params, _ = train(OPTIMIZERS[name](), START, repeated(5 if name == "lbfgs" else 200))
    np.testing.assert_allclose(params["w"], TARGET, atol=2e-3)


@pytest.mark.parametrize("method", ["gsg", "gcsg"])
def test_unbiased_for_the_smoothed_gradient(method):
    """Gaussian smoothing of sin multiplies its derivative by exp(-h²/2)."""
    x = jnp.linspace(-1, 1, 5)
    optimizer = jsx.optim.zeroth_order(
        key=KEY, method=method, step=1.0, num_directions=200_000, chunk_size=4000
    )
    update = jax.jit(lambda s: optimizer.update(None, s, x, value_fn=lambda y: jnp.sum(jnp.sin(y))))
    np.testing.assert_allclose(update(optimizer.init(x))[0], np.exp(-0.5) * jnp.cos(x), atol=0.012)


def test_directions_are_independent_standard_normals():
    from scipy.stats import kstest

    leaves, seed = [jnp.zeros((100, 500)), jnp.zeros(50_000)], jax.random.bits(KEY, (2,), "uint32")
    directions = perturbation.draw("gaussian", 3, leaves, seed, [1.0, 1.0], most=3)
    points = (directions.at(leaves, jnp.int32(i)) for i in range(3))
    rows = np.array([np.ravel(leaf) for point in points for leaf in point])
    assert all(kstest(row, "norm").pvalue > 1e-3 for row in rows)
    shifted = np.concatenate([rows, np.roll(rows, 1, axis=1)])
    np.testing.assert_allclose(np.corrcoef(shifted), np.eye(12), atol=0.02)


@pytest.mark.slow
def test_every_point_sees_one_key_and_the_count_is_true():
    keys = []

    def noisy(params, key):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return loss(params) + 100 * jax.random.normal(key, dtype="float32")

    optimizer = jsx.optim.zeroth_order(key=KEY, directions="coordinate", recalibrate_every=1000)
    state = optimizer.init(START)
    for _ in range(7):
        before = len(keys)
        gradient, state = optimizer.update(None, state, START, value_fn=noisy)
    assert len(set(keys)) == 7 and state.evaluations == len(keys) and len(keys) - before == 12
    np.testing.assert_allclose(gradient["w"], 2 * (START["w"] - TARGET), atol=1e-2)


@pytest.mark.lenient
def test_a_non_finite_loss_is_skipped_and_counted():
    optimizer = jsx.optim.zeroth_order(optax.adam(0.05), key=KEY)
    run = jax.jit(lambda params, state, targets: train(optimizer, params, targets, state))
    params, state = run(START, optimizer.init(START), repeated(3))
    after, skipped = run(
        params, state, repeated(3).at[:, 0].set(np.float32([np.nan, np.inf, np.nan]))
    )
    assert_same_bits(
        (after, skipped.inner_state, skipped.step), (params, state.inner_state, state.step)
    )
    assert (state.nonfinite, skipped.nonfinite) == (0, 3)


@pytest.mark.slow
def test_mixed_dtypes_and_frozen_leaves():
    params = {
        "w": START["w"].astype("bfloat16") * 300,
        "frozen": jnp.ones(3),
        "count": jnp.arange(2),
    }

    def checked(params, target):
        return loss(params, target) + jnp.where(jnp.all(params["frozen"] == 1), 0, np.nan)

    mask = {"w": True, "frozen": False, "count": True}
    inner = optax.chain(optax.add_decayed_weights(1e-3), optax.sgd(0.1))
    # This step is a millionth of the gap between bfloat16 numbers there.
    optimizer = jsx.optim.zeroth_order(inner, key=KEY, mask=mask, step=1e-6)
    trained, state = train(optimizer, params, repeated(100), value_fn=checked)
    assert trained["w"].dtype == "bfloat16" and state.nonfinite == 0
    np.testing.assert_allclose(trained["w"].astype("float32"), TARGET, atol=0.05)
    assert_same_bits((trained["frozen"], trained["count"]), (params["frozen"], params["count"]))


@pytest.mark.slow
def test_the_step_climbs_off_a_staircase():
    def stairs(params, target):
        return loss({"w": jnp.round(params["w"] * 8) / 8}, target)

    optimizer = jsx.optim.zeroth_order(optax.sgd(0.05), key=KEY)
    params, state = train(optimizer, {"w": START["w"] / 500}, repeated(100), value_fn=stairs)
    assert state.step > 0.01 and loss(params) < 0.05  # from a first step of 1e-5


@pytest.mark.slow
def test_memory_does_not_grow_with_p():
    few, many = (extra_copies(10**6, p) for p in (16, 64))
    assert few <= 6 and many == pytest.approx(few, rel=0.01)


def resumable():
    return jsx.optim.zeroth_order(optax.adam(0.05), key=KEY, recalibrate_every=7)


def restored(path, optimizer):
    with np.load(path) as file:
        leaves = [file[f"arr_{i}"] for i in range(len(file))]
    return jax.tree.unflatten(jax.tree.structure((START, optimizer.init(START))), leaves)


@pytest.mark.lenient
def test_saved_states_resume(tmp_path, without_x64):
    optimizer = resumable()
    run = jax.jit(lambda params, state: train(optimizer, params, repeated(10), state))
    half = run(START, optimizer.init(START))
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(half))
    assert_same_bits(run(*restored(tmp_path / "state.npz", optimizer)), run(*half))
    stored = restored(STORED, optimizer)
    params, state = run(*stored)
    assert (
        state.iterations == state.inner_state[0].count == 20 and loss(params) < loss(stored[0]) / 2
    )


@pytest.mark.parametrize(
    ("options", "call", "error", "words"),
    [
        ({"step": 0.0}, {}, ValueError, "step"),
        ({"directions": "uniform"}, {}, ValueError, "directions"),
        ({"mask": {"v": True}}, {}, ValueError, "mask"),
        ({"mask": False}, {}, ValueError, "freeze"),
        ({}, {}, TypeError, "value_fn=loss"),
        ({}, {"value_fn": lambda params: params["w"]}, TypeError, "one number"),
    ],
)
def test_mistakes_name_the_argument(options, call, error, words):
    with pytest.raises(error, match=words):
        optimizer = jsx.optim.zeroth_order(key=KEY, **options)
        optimizer.update(None, optimizer.init(START), START, **call)
