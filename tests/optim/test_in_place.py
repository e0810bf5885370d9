"""`in_place` against `zeroth_order`, and what both owe to optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx

from .test_optim import KEY, assert_same_bits

pytestmark = pytest.mark.usefixtures("without_x64")
RNG = np.random.default_rng(0)
# Of every size, and on both sides of powers of two, where a move changes the gap between numbers.
WEIGHTS = np.float32(
    [*RNG.normal(size=40) * 10 ** RNG.uniform(-8, 2, 40), 0, *(1 - RNG.uniform(0, 0.01, 23))]
)


def loss(params, scale=1.0):
    return scale * sum(
        jnp.mean(jnp.cos(leaf.astype("float32"))) for leaf in jax.tree.leaves(params)
    )


def stepped(trainer, params, count, value_fn=loss):
    def step(carry, _):
        return trainer.step(*carry, value_fn=value_fn), None

    return jax.lax.scan(step, (params, trainer.init(params)), length=count)[0]


def with_sgd(rate, **options):
    optimizer = jsx.optim.zeroth_order(optax.sgd(rate), key=KEY, **options)

    def step(params, state, value_fn):
        updates, state = optimizer.update(None, state, params, value_fn=value_fn)
        return optax.apply_updates(params, updates), state

    return jsx.optim.Trainer(optimizer.init, step)


@pytest.mark.slow_cases("^(?!mask)")
@pytest.mark.parametrize(
    "options",
    [
        {"mask": {"w": True, "frozen": False}},
        {"method": "gsg", "directions": "rademacher", "step": lambda t: 0.1 / jnp.float32(1 + t)},
        {"directions": "coordinate", "step": 0.05},
        {"chunk_size": 4, "step": 0.05},
    ],
    ids=lambda options: " ".join(options),
)
def test_it_follows_zeroth_order_with_sgd(options):
    params, rate = (
        {"w": jnp.linspace(-1, 1, 6), "frozen": jnp.ones(2)},
        optax.linear_schedule(0.5, 0.1, 8),
    )
    trainers = jsx.optim.in_place(rate, key=KEY, **options), with_sgd(rate, **options)
    (ours, state), (theirs, other) = (stepped(trainer, params, 8) for trainer in trainers)
    assert loss(ours) < loss(params) - 0.02 and state.evaluations == other.evaluations
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, theirs)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_weights_do_not_drift():
    params = [jnp.asarray(WEIGHTS, dtype) for dtype in ("float32", "bfloat16", "float16")]
    after, state = stepped(
        jsx.optim.in_place(0.0, key=KEY, step=0.01, num_directions=4), params, 10_000
    )
    assert state.nonfinite == 0
    np.testing.assert_array_equal(after[1:], params[1:])
    # One rounding to the gap at the far end of a move, where a random walk would make some hundred.
    assert np.all(abs(after[0] - WEIGHTS) <= np.spacing(abs(WEIGHTS) + np.float32(0.07)))


def test_a_non_finite_loss_leaves_the_weights_where_they_were():
    params = jnp.linspace(1, 1.5, 5)
    after, state = stepped(jsx.optim.in_place(0.1, key=KEY), params, 3, lambda x: loss(x) / 0)
    assert_same_bits(after, params)
    assert state.nonfinite == 3


@pytest.mark.slow
@pytest.mark.optimised
def test_donated_weights_are_not_copied():
    params = [jax.ShapeDtypeStruct((500, 500), np.float32)] * 4

    def network(weights):
        return jnp.sum(jnp.linalg.multi_dot([jnp.ones((2, 500)), *weights]) ** 2)

    for trainer, most in ((jsx.optim.in_place(0.1, key=KEY), 0.1), (with_sgd(0.1), 1.7)):
        step = jax.jit(lambda *both, t=trainer: t.step(*both, value_fn=network), donate_argnums=0)
        memory = (
            step.lower(params, jax.eval_shape(trainer.init, params)).compile().memory_analysis()
        )
        assert memory.temp_size_in_bytes / (16 * 500**2) <= most


def estimates(optimizer, losses):
    x, found = jnp.ones(()), []
    state = optimizer.init(x)
    for value_fn in losses:
        update, state = optimizer.update(None, state, x, value_fn=value_fn)
        found.append(float(update))
    return found


def test_a_scheduled_step():
    options = {"key": KEY, "directions": "coordinate", "step": lambda t: 0.5**t}
    static = "num_directions", "chunk_size", "key"
    injected = optax.inject_hyperparams(jsx.optim.zeroth_order, static_args=static)
    for optimizer in (jsx.optim.zeroth_order(**options), injected(**options)):
        assert estimates(optimizer, [lambda x: x**3] * 3) == [4, 3.25, 3.0625]


@pytest.mark.lenient
@pytest.mark.slow
def test_accumulation_after_the_estimate_drops_no_microbatch():
    estimator = jsx.optim.zeroth_order(key=KEY, directions="coordinate", step=0.5)
    optimizer = optax.chain(
        estimator, optax.MultiSteps(optax.sgd(1.0), 2).gradient_transformation()
    )
    assert estimates(optimizer, [lambda p: p, lambda p: 3 * p]) == [0, -2]


def test_aux_is_ignored_on_request():
    optimizer = jsx.optim.zeroth_order(key=KEY, directions="coordinate", step=0.5, has_aux=True)
    assert estimates(optimizer, [lambda p: (2 * p, {"count": 3})]) == [2]
    with pytest.raises(TypeError, match="pair"):
        estimates(optimizer, [lambda p: p])


def test_a_mask_that_is_a_module_is_read_as_a_tree():
    layer = eqx.nn.Linear(2, 1, key=KEY)
    mask = eqx.tree_at(lambda own: own.bias, jax.tree.map(lambda _: True, layer), False)
    optimizer = jsx.optim.zeroth_order(key=KEY, mask=mask, directions="coordinate", step=0.5)
    found, _ = optimizer.update(
        None, optimizer.init(layer), layer, value_fn=lambda m: m(jnp.ones(2))[0]
    )
    np.testing.assert_allclose([*found.weight[0], *found.bias], [1, 1, 0], atol=1e-6)


def test_a_misspelt_keyword_is_an_error():
    x, optimizer = jnp.ones(2), jsx.optim.zeroth_order(key=KEY, step=0.1, num_directions=1)
    with pytest.raises(TypeError, match="did you mean 'scale'"):
        optimizer.update(None, optimizer.init(x), x, value_fn=loss, scael=5.0)
    # In a chain, a keyword that is nothing like the loss's may be another link's.
    optimizer.update(None, optimizer.init(x), x, value_fn=loss, temperature=1.0)
    trainer = jsx.optim.in_place(0.1, key=KEY)
    with pytest.raises(TypeError, match="temperature"):
        trainer.step(x, trainer.init(x), value_fn=loss, temperature=1.0)
    with pytest.raises(ValueError, match="learning_rate"):
        jsx.optim.in_place(-0.1, key=KEY)
