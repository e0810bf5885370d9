"""One SGD step of a pretrained language model with the weights donated: memory, compiling, time."""

from __future__ import annotations

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimplex as jsx
from examples import gpt2
from examples.finetune_language_model import LENGTH, TEXT

from .timing import machine, seconds

RATE, KEY = 1e-6, jax.random.key(0)


def steps(model: gpt2.Model, directions: int, kind: str) -> dict:
    """Each is a function of the params, a state and the tokens, and a way to make that state."""
    copying = jsx.optim.zeroth_order(
        optax.sgd(RATE), key=KEY, num_directions=directions, directions=kind
    )

    def backpropagation(params, state, tokens):
        return jax.tree.map(
            lambda x, g: x - RATE * g, params, jax.grad(model.loss)(params, tokens)
        ), state

    def zeroth_order(params, state, tokens):
        updates, state = copying.update(None, state, params, value_fn=model.loss, tokens=tokens)
        return optax.apply_updates(params, updates), state

    def in_place(params, state, tokens):
        return trainer().step(params, state, value_fn=model.loss, tokens=tokens)

    def trainer():
        return jsx.optim.in_place(RATE, key=KEY, num_directions=directions, directions=kind)

    return {
        "inference": (
            lambda params, _, tokens: (params, model.loss(params, tokens)),
            lambda _: 0.0,
        ),
        "backpropagation": (backpropagation, lambda _: 0.0),
        "zeroth_order": (zeroth_order, copying.init),
        "in_place": (in_place, lambda params: trainer().init(params)),
    }


def copies(compiled, params) -> float:
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    held += memory.output_size_in_bytes - memory.alias_size_in_bytes
    return held / sum(leaf.nbytes for leaf in jax.tree.leaves(params))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=gpt2.DEFAULT)
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--directions", type=int, default=16)
    parser.add_argument("--kind", default="gaussian", help="of the directions")
    parser.add_argument("--only", nargs="+", default=["zeroth_order", "in_place"])
    parser.add_argument("--untimed", action="store_true", help="compile the steps, but run none")
    options = parser.parse_args()
    model = gpt2.load(options.model, options.dtype)
    tokens = jnp.asarray(np.resize(model.encode(TEXT), (options.batch, LENGTH)))
    params, forward = model.params, jax.jit(model.loss)
    print(f"{machine()}; {options.model} in {options.dtype} on {tokens.size} tokens")
    for name, (step, init) in steps(model, options.directions, options.kind).items():
        if name not in ("inference", "backpropagation", *options.only):
            continue
        state, start = jax.eval_shape(init, params), time.perf_counter()
        compiled = jax.jit(step, donate_argnums=0).lower(params, state, tokens).compile()
        taken = time.perf_counter() - start
        line = f"{name:16}{copies(compiled, params):5.2f} copies, compiled in {taken:4.1f} s"
        if name in options.only and not options.untimed:
            state = init(params)._replace(countdown=jnp.int32(9))
            bare = [seconds(lambda p=params: forward(p, tokens)) for _ in range(9)]
            start = time.perf_counter()
            params, state = jax.block_until_ready(compiled(params, state, tokens))
            ratio = (time.perf_counter() - start) / np.median(bare) / (2 * options.directions)
            line += f", {ratio:.1f} times its forward passes"
        print(line, flush=True)


if __name__ == "__main__":
    main()
