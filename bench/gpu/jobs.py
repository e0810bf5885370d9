"""Whole jobs on JAX's default device. Each checks its result, and says how long it took."""

from __future__ import annotations

import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimplex as jsx
from jaxsimplex.linalg.native.cuda import compiler, devices
from jaxsimplex.sweep.cli import main

from ..timing import machine, seconds


def device() -> None:
    print(machine(), f"on {jax.device_count()} devices")
    if jax.default_backend() == "cpu":
        raise SystemExit("JAX found no GPU. The tests simulate one, and the timings are the CPU's.")
    found = devices.find()
    if not isinstance(found, devices.Gpus):
        raise SystemExit(f"The kernel cannot be used, because {found.cause}")
    print("It passed its check for", found.architectures, "with NVRTC", compiler.nvrtc_version())


def sweep() -> None:
    with tempfile.TemporaryDirectory() as folder:
        if main(["sweep", "--function", "sines", "--out", folder]):
            raise SystemExit(1)


def training(steps: int = 50) -> None:
    rng = np.random.default_rng(0)
    inputs = jnp.asarray(rng.normal(size=(1024, 16)), "float32")
    wanted = jnp.tanh(inputs @ jnp.asarray(rng.normal(size=(16, 4)) / 4, "float32"))
    optimizer = jsx.optim.zeroth_order(optax.adam(0.02), key=jax.random.key(0))

    def loss(weights: jax.Array) -> jax.Array:
        return jnp.mean((jnp.tanh(inputs @ weights) - wanted) ** 2)

    @jax.jit
    def step(weights: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimizer.update(None, state, weights, value_fn=loss)
        return weights + updates, state

    start = jnp.full((16, 4), 0.01)
    carried = start, optimizer.init(start)
    for _ in range(steps):
        carried = step(*carried)
    taken, before, after = seconds(lambda: step(*carried)), loss(start), loss(carried[0])
    print(f"The loss went from {before:.3g} to {after:.3g}. A step takes {1e3 * taken:.2f} ms.")
    if not after < before / 2:
        raise SystemExit(1)


if __name__ == "__main__":
    began = time.perf_counter()
    {"device": device, "sweep": sweep, "training": training}[sys.argv[1]]()
    print(f"With compiling, that took {time.perf_counter() - began:.1f} s.")
