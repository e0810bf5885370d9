"""`jsx.optim`: its memory, its overhead, and its untuned step against tuned peers."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimplex as jsx
from testbed.networks import KEY, extra_copies, network, training_step

from .timing import interleaved, machine

DIRECTIONS, UPDATES, BATCH, SEEDS = 8, 1000, 128, 3
STEPS = (1e-3, 1e-2, 1e-1, 3e-1, 1.0)
# Each takes 16 evaluations an update, as its peer does.
OURS = {
    "gcsg": {"num_directions": DIRECTIONS},
    "gsg": {"method": "gsg", "num_directions": 2 * DIRECTIONS - 1},
}


def overhead(side: int, batch: int, directions: str) -> str:
    params = list(jax.random.normal(KEY, (4, side, side)) / side**0.5)
    inputs = jax.random.normal(KEY, (batch, side))
    optimizer = jsx.optim.zeroth_order(optax.adam(1e-4), key=KEY, directions=directions)
    step, bare, state = training_step(optimizer), jax.jit(network), optimizer.init(params)
    while state.countdown <= 0:
        state = step(params, state, inputs)[1]
    runs = {
        "bare": lambda: [bare(params, inputs).block_until_ready() for _ in range(32)],
        "update": lambda: step(params, state, inputs),
    }
    times = interleaved(runs, 5)
    return (
        f"{4 * side * side:>10,} parameters, forward pass {1e3 * times['bare'] / 32:3.0f} ms, "
        f"{directions:10}: {times['update'] / times['bare']:.2f} times its 32 evaluations"
    )


def spsa(loss: Callable[..., Any], params: Any, step: Any, key: Any) -> Any:
    """Spall's estimate, averaged over several directions."""

    def one(key: Any) -> Any:
        signs = optax.tree.random_like(key, params, lambda k, s, d: jax.random.rademacher(k, s, d))
        plus, minus = (
            jax.tree.map(lambda x, z, h=h: (x + h * z).astype(x.dtype), params, signs)
            for h in (step, -step)
        )
        return jax.tree.map(lambda z: (loss(plus) - loss(minus)) / (2 * step) * z, signs)

    return jax.tree.map(lambda g: g.mean(0), jax.vmap(one)(jax.random.split(key, DIRECTIONS)))


def perturbed(loss: Callable[..., Any], params: Any, step: Any, key: Any) -> Any:
    def in_own_dtype(moved: Any) -> Any:
        return loss(jax.tree.map(lambda x, like: x.astype(like.dtype), moved, params))

    noise = optax.perturbations.Normal()
    smooth = optax.perturbations.make_perturbed_fun(in_own_dtype, 2 * DIRECTIONS - 1, step, noise)
    return jax.grad(smooth, 1)(key, optax.tree.cast(params, "float32"))


@functools.cache
def trainer(peer: Any, quantised: bool, dtype: str) -> Callable[..., Any]:
    """The loss on all the training data after a quarter of the evaluations, and after all."""
    from examples import quantised_classifier as example

    images, labels, _, _ = example.digits()

    def loss(params: Any, rows: Any) -> Any:
        hidden = images[rows].astype(dtype) @ params["encoder"]
        hidden = jnp.clip(jnp.round(hidden), -2, 2) if quantised else jnp.tanh(hidden)
        logits = (hidden @ params["decoder"] + params["bias"]).astype("float32")
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def run(seed: Any, step: Any) -> Any:
        start, own, batches = jax.random.split(jax.random.key(seed), 3)
        params = optax.tree.cast(example.initial(start), dtype)
        adam = optax.adam(0.02)
        ours = jsx.optim.zeroth_order(adam, key=own, chunk_size=16, **OURS.get(peer, {}))

        def update(carry: Any, key: Any) -> Any:
            params, state, used = carry
            rows_key, noise_key = jax.random.split(key)
            rows = jax.random.randint(rows_key, (BATCH,), 0, len(labels))
            if peer in OURS:
                updates, state = ours.update(None, state, params, value_fn=loss, rows=rows)
                used = state.evaluations
            else:
                gradient = peer(lambda x: loss(x, rows), params, step, noise_key)
                updates, state = adam.update(optax.tree.cast(gradient, dtype), state)
                used += 2 * DIRECTIONS
            params = optax.apply_updates(params, updates)
            return (params, state, used), (params, used)

        state = (ours if peer in OURS else adam).init(params)
        keys = jax.random.split(batches, UPDATES)
        history, used = jax.lax.scan(update, (params, state, jnp.int32(0)), keys)[1]
        marks = jnp.searchsorted(used, np.array([0.5, 2]) * DIRECTIONS * UPDATES, "right") - 1
        return jax.vmap(loss, (0, None))(jax.tree.map(lambda x: x[marks], history), slice(None))

    return jax.jit(run)


def compare(quantised: bool, dtype: str) -> str:
    def losses(peer: Any, step: float) -> np.ndarray:
        return np.array([trainer(peer, quantised, dtype)(seed, step) for seed in range(SEEDS)])

    def shown(found: np.ndarray) -> str:
        return f"{found[:, 0].mean():.3f}, then {found[:, 1].mean():.3f} ± {found[:, 1].std():.3f}"

    lines = [f"{'quantised' if quantised else 'tanh'}, {dtype}"]
    for method, name, peer in (("gcsg", "SPSA", spsa), ("gsg", "optax.perturbations", perturbed)):
        lines.append(f"  {method}, untuned: {shown(losses(method, 0.0))}")
        tried = {step: losses(peer, step) for step in STEPS}
        best = min(tried, key=lambda step: np.nan_to_num(tried[step][:, 1].mean(), nan=np.inf))
        lines.append(f"  {name}, best step {best:g}: {shown(tried[best])}")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["memory", "overhead", "peers"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().parts
    print(machine())
    for p in (16, 64) * ("memory" in chosen):
        print(f"10 million parameters, p = {p}: {extra_copies(10**7, p):.2f} extra copies")
    for side, batch in ((256, 8192), (512, 1024), (1581, 256), (1581, 32)) * ("overhead" in chosen):
        for directions in ("gaussian", "rademacher"):
            print(overhead(side, batch, directions), flush=True)
    if "peers" in chosen:
        total = 2 * DIRECTIONS * UPDATES
        print(f"training loss after {total // 4:,} and {total:,} evaluations, {SEEDS} seeds")
        for quantised in (False, True):
            for dtype in ("float32", "bfloat16"):
                print(compare(quantised, dtype), flush=True)


if __name__ == "__main__":
    main()
