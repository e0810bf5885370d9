"""Fine-tune a pretrained language model from loss values alone, in about the memory of inference.

pip install '.[models]'
python -m examples.finetune_language_model [--model NAME_OR_FOLDER] [--text FILE]
"""

from __future__ import annotations

import argparse
import functools
import sys
from pathlib import Path

import jax
import numpy as np

import jaxsimplex as jsx

from . import gpt2

TEXT = (
    "A simplex gradient is the slope of the plane that best fits a function at a few points near "
    "x. It needs no derivative, so the function may be a simulator, a staircase or a whole "
    "language model. Steps that are too long bend the answer, and steps that are too short drown "
    "it in rounding. Somewhere between the two lies the best diameter."
)
LENGTH = 65
# The default, step="adaptive", finds about this step. It first spends 97 forward passes on that,
# which is as much as twelve of the steps here.
STEP = 1e-3


def finetune(model: gpt2.Model, text: str, steps: int, rate: float, directions: int) -> list[float]:
    """The loss on the first passage before and after."""
    from tqdm import trange

    tokens = model.encode(text)
    length = min(LENGTH, len(tokens), model.config["n_positions"])
    if length < 2:
        raise gpt2.Unavailable("the text must hold at least two tokens")
    passages = tokens[: len(tokens) // length * length].reshape(-1, 1, length)
    trainer = jsx.optim.in_place(rate, key=jax.random.key(0), num_directions=directions, step=STEP)

    @functools.partial(jax.jit, donate_argnums=0)
    def step(params, state, tokens):
        return trainer.step(params, state, value_fn=model.loss, tokens=tokens)

    params, loss = model.params, jax.jit(model.loss)
    state, losses = trainer.init(params), [float(loss(params, passages[0]))]
    with trange(steps, unit="step") as progress:
        for index in progress:
            params, state = step(params, state, passages[index % len(passages)])
            progress.set_postfix(loss=f"{state.loss:.3f}", h=f"{state.step:.1e}")
    return [*losses, float(loss(params, passages[0]))]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default=gpt2.DEFAULT, help="a model hub's name, or a folder")
    parser.add_argument("--text", type=Path, help="a file to train on")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--learning-rate", type=float, default=2e-5)
    parser.add_argument("--directions", type=int, default=4)
    options = parser.parse_args(arguments)
    try:
        text = options.text.read_text("utf-8") if options.text else TEXT
        model = gpt2.load(options.model)
        before, after = finetune(
            model, text, options.steps, options.learning_rate, options.directions
        )
    except (gpt2.Unavailable, OSError, UnicodeError) as error:
        print(error, file=sys.stderr)
        return 2
    print(
        f"loss {before:.3f} -> {after:.3f}, perplexity {np.exp(before):.1f} -> {np.exp(after):.1f}"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
