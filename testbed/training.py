"""Training tasks with rough losses, and runs of an optimiser on them at equal numbers of calls."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimplex as jsx

# The calls of the loss in one update, and in one run.
POPULATION, CALLS = 32, 6400
# The loss is measured at this many points of a run, each time on the same keys.
MARKS, KEYS = 8, 16


class Task(NamedTuple):
    initial: Callable[[Any], Any]
    # Of the parameters and a key, which draws the minibatch or the episodes' starts.
    loss: Callable[[Any, Any], Any]
    # Adam's, for every method that has no optimiser of its own.
    learning_rate: float
    # These played no part in choosing the library's rules or constants.
    held_out: bool = False


def _network(*sizes: int, scale: float = 1.0) -> Callable[[Any], Any]:
    def initial(key: Any) -> Any:
        pairs = zip(jax.random.split(key, len(sizes) - 1), sizes, sizes[1:], strict=False)
        return [
            (scale * jax.random.normal(k, (a, b), "float32") / a**0.5, jnp.zeros(b, "float32"))
            for k, a, b in pairs
        ]

    return initial


def _applied(params: Any, inputs: Any, activation: Callable[[Any], Any] = jnp.tanh) -> Any:
    for weights, bias in params[:-1]:
        inputs = activation(inputs @ weights + bias)
    return inputs @ params[-1][0] + params[-1][1]


def _cost(advance: Callable[[Any], Any], start: Any, steps: int) -> Any:
    return jax.lax.scan(lambda state, _: advance(state), start, length=steps)[1].mean()


def car(params: Any, key: Any) -> Any:
    """The share of the time before a weak car has swung out of a valley, which at first is all."""

    def advance(state: Any) -> Any:
        place, speed, inside = state
        push = jnp.tanh(_applied(params, jnp.stack([place + 0.5, 15 * speed], -1)))[:, 0]
        speed = jnp.clip(speed + 0.0015 * push - 0.0025 * jnp.cos(3 * place), -0.07, 0.07)
        place = jnp.maximum(place + speed, -1.2)
        return (place, speed * (place > -1.2), inside & (place < 0.45)), inside

    start = jax.random.uniform(key, (2,), "float32", -0.6, -0.4)
    return _cost(advance, (start, 0 * start, start < 0), 200)


def pendulum(params: Any, key: Any) -> Any:
    """The cost of swinging a pendulum up with a weak motor."""

    def advance(state: Any) -> Any:
        angle, speed = state
        torque = (
            2
            * jnp.tanh(
                _applied(params, jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 2], -1))
            )[:, 0]
        )
        cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 1e-3 * torque**2
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return (angle + 0.05 * speed, speed), cost

    start = jax.random.uniform(key, (2, 4), "float32", -1, 1)
    return _cost(advance, (np.pi * start[0], start[1]), 150)


def cart_pole(params: Any, key: Any) -> Any:
    """The share of the time after a pole has fallen, on a cart that is pushed left or right."""

    def advance(state: Any) -> Any:
        seen, fallen = state
        place, speed, angle, turning = seen.T
        push = (
            jnp.where(_applied(params, seen)[:, 0] > 0, 10, -10)
            + 0.05 * turning**2 * jnp.sin(angle)
        ) / 1.1
        tilt = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (2 / 3 - jnp.cos(angle) ** 2 / 22)
        change = jnp.stack([speed, push - tilt * jnp.cos(angle) / 22, turning, tilt], -1)
        fallen |= (abs(place) > 2.4) | (abs(angle) > 0.21)
        return (jnp.where(fallen[:, None], seen, seen + 0.02 * change), fallen), fallen

    start = jax.random.uniform(key, (2, 4), "float32", -0.05, 0.05)
    return _cost(advance, (start, jnp.zeros(2, bool)), 200)


@functools.cache
def _digits() -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's copy of the UCI digits (Alpaydin and Kaynak, 1998)."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return np.float32(images - images.mean(0)) / 16, labels


def _batch(key: Any) -> tuple[Any, Any]:
    rows = jax.random.randint(key, (128,), 0, len(_digits()[1]))
    return jnp.asarray(_digits()[0])[rows], jnp.asarray(_digits()[1])[rows]


def _pretrained(key: Any) -> Any:
    """A linear classifier from the means of 20 random images."""
    images, labels = (x[:20] for x in _batch(key))
    return [
        (0.1 * images.T @ jax.nn.one_hot(labels, 10, dtype="float32"), jnp.zeros(10, "float32"))
    ]


def error_rate(params: Any, key: Any) -> Any:
    images, labels = _batch(key)
    return jnp.mean(_applied(params, images).argmax(-1) != labels)


def _cross_entropy(activation: Callable[[Any], Any], params: Any, key: Any) -> Any:
    images, labels = _batch(key)
    return optax.softmax_cross_entropy_with_integer_labels(
        _applied(params, images, activation), labels
    ).mean()


def ranking(params: Any, key: Any) -> Any:
    """The squared distance of each item from its true rank, in lists that the scores sort."""
    items = jax.random.normal(key, (8, 12, 10), "float32")
    worth = items @ np.float32(np.cos(np.arange(10))) + items[..., 0] * items[..., 1]
    ranks = (x.argsort(-1).argsort(-1) for x in (_applied(params, items)[..., 0], worth))
    return jnp.mean(jnp.subtract(*ranks) ** 2.0)


def springs(params: Any, key: Any) -> Any:
    """The miss of a chain of masses, simulated in bfloat16 under forces that a network chooses."""
    wanted = jax.random.normal(key, (16, 6), "float32")
    forces = _applied(params, wanted).astype("bfloat16")

    def advance(state: Any, _: None) -> Any:
        place, speed = state
        pull = jnp.roll(place, 1, -1) + jnp.roll(place, -1, -1) - 2.5 * place - 0.2 * place**3
        speed = 0.8 * speed + 0.2 * (pull + jnp.clip(forces, -20, 20))
        return (place + 0.2 * speed, speed), None

    final = jax.lax.scan(advance, (0 * forces, 0 * forces), length=30)[0][0]
    return jnp.mean((final.astype("float32") - wanted) ** 2)


TASKS = {
    "car": Task(_network(2, 8, 1), car, 0.05),
    "pendulum": Task(_network(3, 16, 1), pendulum, 0.05),
    "cart and pole": Task(_network(4, 1, scale=0.0), cart_pole, 0.05, True),
    "error rate": Task(_pretrained, error_rate, 0.003),
    "smooth": Task(_network(64, 12, 10), functools.partial(_cross_entropy, jnp.tanh), 0.02),
    "quantiser": Task(
        _network(64, 12, 10, scale=2.0),
        functools.partial(_cross_entropy, lambda h: jnp.clip(jnp.round(h), -2, 2)),
        0.02,
    ),
    "sort": Task(_network(10, 8, 1), ranking, 0.02, True),
    "bfloat16": Task(_network(6, 12, 6), springs, 0.02, True),
}


def failing(task: Task, share: float) -> Task:
    """With NaN from this share of the calls, by a hash of the point."""

    def loss(params: Any, key: Any) -> Any:
        bits = sum(leaf.view("uint32").sum() for leaf in jax.tree.leaves(params))
        return jnp.where(
            jax.random.uniform(jax.random.fold_in(key, bits)) < share,
            np.nan,
            task.loss(params, key),
        )

    return task._replace(loss=loss)


class Method(NamedTuple):
    # From the parameters to a state; and from both and a key to both, with the calls so far.
    init: Callable[[Any], Any]
    update: Callable[[Any, Any, Any], tuple[Any, Any, Any]]


def ours(task: Task, key: Any, **options: Any) -> Method:
    optimizer = jsx.optim.zeroth_order(
        optax.adam(task.learning_rate), key=key, chunk_size=POPULATION, **options
    )

    def update(params: Any, state: Any, key: Any) -> Any:
        updates, state = optimizer.update(None, state, params, value_fn=task.loss, key=key)
        return optax.apply_updates(params, updates), state, state.evaluations

    return Method(optimizer.init, update)


def gains(task: Task, method: Callable[[Any], Method], seed: Any) -> Any:
    """The fall in the loss at each mark. `method` takes a key."""
    start, own, batches = jax.random.split(jax.random.key(seed), 3)
    params, (init, update) = task.initial(start), method(own)

    def measured(params: Any) -> Any:
        return jax.vmap(task.loss, (None, 0))(
            params, jax.random.split(jax.random.key(0), KEYS)
        ).mean()

    def step(carry: Any, key: Any) -> Any:
        params, state, calls = update(*carry, key)
        return (params, state), (params, calls)

    keys = jax.random.split(batches, CALLS // POPULATION)
    history, calls = jax.lax.scan(step, (params, init(params)), keys)[1]
    marks = jnp.searchsorted(calls, CALLS // MARKS * np.arange(1, MARKS + 1), "right") - 1
    return measured(params) - jax.lax.map(measured, jax.tree.map(lambda x: x[marks], history))
