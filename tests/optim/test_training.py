"""Training at the defaults, on losses that are rough, badly scaled or that fail."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx
from testbed import training

from .test_optim import KEY, assert_same_bits

pytestmark = [pytest.mark.usefixtures("without_x64"), pytest.mark.lenient]


def trained(optimizer, loss, params, steps):
    def step(carry, _):
        updates, state = optimizer.update(None, carry[1], carry[0], value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), state

    (params, _), states = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return params, states


def ours(inner, **options):
    return jsx.optim.zeroth_order(inner, key=KEY, **options)


@pytest.mark.slow
def test_a_return_that_is_flat_at_first_from_zero_weights():
    zeros = jax.tree.map(jnp.zeros_like, training.TASKS["car"].initial(KEY))
    params, states = trained(ours(optax.adam(0.05)), training.car, zeros, 60)
    assert states.step.min() > 0.3 and states.step.max() < 2 and training.car(params, KEY) < 0.6


def test_a_loss_that_no_step_can_move_leaves_the_step_at_its_cap():
    params, states = trained(
        ours(optax.sgd(0.1), recalibrate_every=2), lambda x: 0 * x.sum() + 3, jnp.full(20, 0.01), 12
    )
    assert states.step[-1] == states.step.max() == 1 and states.nonfinite[-1] == 0
    assert_same_bits(params, jnp.full(20, 0.01))


@pytest.mark.slow
def test_failed_calls_cost_only_their_directions():
    bowl = training.failing(training.Task(None, lambda x, key: jnp.sum((x - 1) ** 2), 0), 0.1).loss
    params, states = trained(ours(optax.sgd(0.1)), bowl, jnp.linspace(-1, 0, 20), 250)
    np.testing.assert_allclose(params, 1, atol=1e-4)
    assert states.nonfinite[-1] == 0 and np.isfinite(states.loss).all()


def test_variables_of_very_different_sizes():
    best, scales = jnp.array([900, 0.02]), jnp.array([100, 0.005])
    inner = optax.chain(
        optax.adam(optax.cosine_decay_schedule(0.05, 300)), optax.stateless(lambda u, _: u * scales)
    )
    params, _ = trained(
        ours(inner), lambda p: jnp.sqrt(1 + ((p - best) / scales) ** 2).sum(), best + scales, 300
    )
    np.testing.assert_allclose((params - best) / scales, 0, atol=0.02)


@pytest.mark.slow
def test_a_curved_valley_is_followed_to_its_end():
    def valley(x):
        return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    params, _ = trained(
        ours(optax.adam(optax.cosine_decay_schedule(0.05, 1500))),
        valley,
        jnp.array([-1.0, 1]),
        1500,
    )
    np.testing.assert_allclose(params, 1, atol=0.01)


@pytest.mark.slow
def test_each_leaf_moves_by_its_own_size_and_a_smooth_loss_gets_one_point_a_direction():
    seen, params = (
        [],
        {"large": jnp.full(100, 50.0), "small": jnp.full(100, 0.5), "zeros": jnp.zeros(100)},
    )

    def plane(p):
        seen.append(p)
        return sum(leaf.sum() for leaf in p.values())

    optimizer = jsx.optim.zeroth_order(key=KEY)
    found, state = optimizer.update(None, optimizer.init(params), params, value_fn=plane)
    moves = {name: np.array([p[name] - params[name] for p in seen[-32:]]) for name in params}
    sizes = [np.std(moves[name]) / state.step for name in params]
    np.testing.assert_allclose(sizes, np.array([50, 0.5, 28.87]) / 28.87, rtol=0.1)
    assert np.linalg.matrix_rank(
        moves["large"], 0.01 * state.step
    ) == 32 and state.evaluations == len(seen)
    assert np.mean(found["large"]) == pytest.approx(1, rel=0.6)


def test_an_update_that_would_overflow_the_state_is_skipped_and_counted():
    optimizer, x = ours(optax.adam(0.1), step=0.1), jnp.ones(3)
    update = jax.jit(
        lambda state, k: optimizer.update(None, state, x, value_fn=lambda y: k * y.sum())
    )
    updates, state = update(optimizer.init(x), 1e30)
    assert state.nonfinite == 1 and not updates.any()
    np.testing.assert_allclose(update(state, 1.0)[0], -0.1, rtol=1e-4)


def test_the_state_works_where_optaxs_own_do():
    optimizer, x = ours(optax.adam(0.1), step=0.1, directions="coordinate"), {"w": jnp.ones(2)}
    state, guarded = optimizer.init(x), optax.apply_if_finite(optimizer, 3)

    def loss(p):
        return p["w"].sum()

    closed = jax.jit(lambda p: optimizer.update(None, state, p, value_fn=loss)[0])(x)
    inside = guarded.update(x, guarded.init(x), x, value_fn=loss)[0]
    np.testing.assert_allclose([closed["w"], inside["w"]], -0.1, rtol=1e-4)
    marked = optax.tree_utils.tree_map_params(optimizer, lambda moment: moment + 7, state)
    assert marked.inner_state[0].mu["w"].tolist() == [7, 7] and marked.step == state.step


def test_lookahead_is_refused_with_a_remedy():
    optimizer = ours(optax.lookahead(optax.sgd(0.1), 2, 0.5))
    with pytest.raises(TypeError, match="cannot wrap it"):
        optimizer.init(optax.LookaheadParams.init_synced(jnp.ones(2)))


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True])
def test_sam_works_inside(opaque):
    sam = optax.contrib.sam(optax.sgd(0.2), optax.sgd(0.01), opaque_mode=opaque)
    params, _ = trained(
        ours(sam, step=0.1, directions="coordinate"),
        lambda x: jnp.sum((x - 1) ** 2),
        jnp.zeros(2),
        60,
    )
    np.testing.assert_allclose(params, 1, atol=1e-3)
