"""The cost of `differentiable`, and the memory and time of `jsx.optim` beside its evaluations."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimplex as jsx
from testbed.networks import KEY, extra_copies, network, training_step

from .timing import interleaved, machine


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


def layer(dtype: str) -> str:
    """`differentiable` on a tanh layer with eight inputs, for 1,024 examples."""
    rng, calls = np.random.default_rng(0), []
    inputs, weights = (rng.normal(size=shape).astype(dtype) for shape in ((1024, 8), (8, 8)))

    def on_host(rows: np.ndarray) -> np.ndarray:
        calls.append(len(rows))
        return np.tanh((rows @ weights / 3).astype(dtype))

    def traced(x: jax.Array) -> jax.Array:
        return jnp.tanh(x @ weights / 3)

    def step(**options: str) -> Callable[[], jax.Array]:
        mapped = jax.vmap(jsx.differentiable(traced, **options))
        return functools.partial(jax.jit(jax.grad(lambda x: jnp.sum(mapped(x) ** 2))), inputs)

    box = jsx.blackbox(on_host, vectorized="all", result_shape=jax.ShapeDtypeStruct((8,), dtype))
    found = np.float32(jax.jit(jax.vmap(jax.jacobian(jsx.differentiable(box))))(inputs))
    exact = jax.vmap(jax.jacobian(traced))(np.float32(inputs))
    times = interleaved({"default": step(), "quick": step(step="quick")}, 15)
    return (
        f"a layer in {dtype}: off by {np.linalg.norm(found - exact) / np.linalg.norm(exact):.1e}, "
        f"{sum(calls) / inputs.size:.1f} calls for each input, "
        f"{times['default'] / times['quick']:.1f} times as long as with step='quick'"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["layer", "memory", "overhead"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().parts
    print(machine())
    for dtype in ("bfloat16", "float32") * ("layer" in chosen):
        print(layer(dtype))
    for p in (16, 64) * ("memory" in chosen):
        print(f"10 million parameters, p = {p}: {extra_copies(10**7, p):.2f} extra copies")
    for side, batch in ((256, 8192), (512, 1024), (1581, 256), (1581, 32)) * ("overhead" in chosen):
        for directions in ("gaussian", "rademacher"):
            print(overhead(side, batch, directions), flush=True)


if __name__ == "__main__":
    main()
