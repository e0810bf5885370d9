"""Train a classifier of handwritten digits through a layer for which `jax.grad` gives zeros.

The layer is a bottleneck of a few units, each rounded to a whole number between -2 and 2. The
data is scikit-learn's bundled copy of the UCI digits (Alpaydin and Kaynak, 1998).
"""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxsimplex as jsx

UNITS, BATCH = 12, 256


def logits(params, images):
    code = jnp.clip(jnp.round(images @ params["encoder"]), -2, 2)
    return code @ params["decoder"] + params["bias"]


def loss(params, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def train(update, state, params, images, labels, steps):
    def step(carry, key):
        params, state = carry
        rows = jax.random.randint(key, (BATCH,), 0, len(labels))
        updates, state = update(state, params, images=images[rows], labels=labels[rows])
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), jax.random.split(jax.random.key(1), steps))[0][0]


def digits():
    images, labels = load_digits(return_X_y=True)
    split = train_test_split(images.astype("float32") / 16, labels, random_state=0, stratify=labels)
    mean = split[0].mean(axis=0)
    return [jnp.asarray(part) for part in (split[0] - mean, split[2], split[1] - mean, split[3])]


def initial(key):
    first, second = jax.random.split(key)
    return {
        "encoder": 0.3 * jax.random.normal(first, (64, UNITS), "float32"),
        "decoder": 0.3 * jax.random.normal(second, (UNITS, 10), "float32"),
        "bias": jnp.zeros(10, "float32"),
    }


def main(steps=3000):
    images, labels, test_images, test_labels = digits()
    params = initial(jax.random.key(0))
    adam = optax.adam(optax.cosine_decay_schedule(0.03, steps))
    ours = jsx.optim.zeroth_order(adam, key=jax.random.key(2), num_directions=16)

    def from_values(state, params, **batch):
        return ours.update(None, state, params, value_fn=loss, **batch)

    def by_autodiff(state, params, **batch):
        return adam.update(jax.grad(loss)(params, **batch), state)

    largest = jnp.abs(jax.grad(loss)(params, images, labels)["encoder"]).max()
    print(f"largest entry of jax.grad for the quantised layer: {largest}")
    accuracies = {}
    for name, optimizer, update in (
        ("jaxsimplex", ours, from_values),
        ("autodiff", adam, by_autodiff),
    ):
        trained = train(update, optimizer.init(params), params, images, labels, steps)
        accuracies[name] = float(jnp.mean(logits(trained, test_images).argmax(-1) == test_labels))
        print(f"{name:11} {accuracies[name]:.1%} of held-out digits")
    return accuracies


if __name__ == "__main__":
    main()
