"""A small network, and the memory that one update of it takes."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimplex as jsx

KEY = jax.random.key(0)


def network(params: list[Any], inputs: Any) -> Any:
    for weights in params[:-1]:
        inputs = jnp.tanh(inputs @ weights)
    return jnp.mean((inputs @ params[-1]) ** 2)


def training_step(optimizer: Any) -> Any:
    def step(params: Any, state: Any, inputs: Any) -> Any:
        updates, state = optimizer.update(None, state, params, value_fn=network, inputs=inputs)
        return optax.apply_updates(params, updates), state

    return jax.jit(step)


def extra_copies(size: int, p: int) -> float:
    """All that XLA allocates for one update, its result included, over the parameters' size."""
    side = round((size / 4) ** 0.5)
    params = [jax.ShapeDtypeStruct((side, side), np.float32)] * 4
    optimizer = jsx.optim.zeroth_order(optax.sgd(1e-3), key=KEY, num_directions=p)
    inputs = jax.ShapeDtypeStruct((8, side), np.float32)
    lowered = training_step(optimizer).lower(params, jax.eval_shape(optimizer.init, params), inputs)
    return peak_bytes(lowered.compile()) / (16 * side * side)


def peak_bytes(compiled: Any) -> int:
    """What XLA allocates for one call, beyond its arguments."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes
