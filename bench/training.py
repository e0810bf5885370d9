"""`jsx.optim`: its memory, and its time beside that of the evaluations."""

from __future__ import annotations

import argparse

import jax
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["memory", "overhead"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().parts
    print(machine())
    for p in (16, 64) * ("memory" in chosen):
        print(f"10 million parameters, p = {p}: {extra_copies(10**7, p):.2f} extra copies")
    for side, batch in ((256, 8192), (512, 1024), (1581, 256), (1581, 32)) * ("overhead" in chosen):
        for directions in ("gaussian", "rademacher"):
            print(overhead(side, batch, directions), flush=True)


if __name__ == "__main__":
    main()
