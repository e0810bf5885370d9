"""GPT-2 in a page of JAX, with weights from a hub or a folder. It needs the `models` extra."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

DEFAULT = "distilbert/distilgpt2"
_FILES = ["config.json", "model.safetensors", "tokenizer.json"]


class Unavailable(Exception):
    """The model cannot be had, for the reason that its one line gives."""


class Model(NamedTuple):
    params: dict
    config: dict
    tokenizer: object

    def encode(self, text: str) -> np.ndarray:
        return np.asarray(self.tokenizer.compile().encode(text).ids, np.int32)

    def loss(self, params: dict, tokens: jax.Array) -> jax.Array:
        """The mean cross-entropy of each next token, for tokens of shape (batch, length)."""

        def normed(x, name):
            centred = x - x.mean(-1, keepdims=True)
            spread = jnp.mean(centred**2, -1, keepdims=True) + self.config["layer_norm_epsilon"]
            return (
                centred * jax.lax.rsqrt(spread) * params[f"{name}.weight"] + params[f"{name}.bias"]
            )

        def dense(x, name):
            weight = params[f"{name}.weight"]
            product = jnp.matmul(x.astype(weight.dtype), weight, preferred_element_type="float32")
            return product + params[f"{name}.bias"]

        inputs, targets, words = tokens[:, :-1], tokens[:, 1:], params["wte.weight"]
        x = words[inputs].astype("float32") + params["wpe.weight"][: inputs.shape[1]]
        for block in (f"h.{i}" for i in range(self.config["n_layer"])):
            mixed = dense(normed(x, f"{block}.ln_1"), f"{block}.attn.c_attn")
            heads = mixed.reshape(*inputs.shape, 3, self.config["n_head"], -1)
            attended = jax.nn.dot_product_attention(*jnp.unstack(heads, axis=2), is_causal=True)
            x += dense(attended.reshape(x.shape), f"{block}.attn.c_proj")
            hidden = jax.nn.gelu(dense(normed(x, f"{block}.ln_2"), f"{block}.mlp.c_fc"))
            x += dense(hidden, f"{block}.mlp.c_proj")
        last = normed(x, "ln_f").astype(words.dtype)
        logits = jnp.einsum("bld,vd->blv", last, words, preferred_element_type="float32")
        right = jnp.take_along_axis(logits, targets[..., None], -1)[..., 0]
        return jnp.mean(jax.nn.logsumexp(logits, -1) - right)


def _folder(name: str) -> Path:
    if Path(name).is_dir():
        return Path(name)
    from huggingface_hub import snapshot_download

    return Path(snapshot_download(name, allow_patterns=_FILES))


def load(name: str = DEFAULT, dtype: str = "float32") -> Model:
    try:
        folder = _folder(name)
        from safetensors import safe_open
        from tokenizers import Tokenizer

        if missing := [file for file in _FILES if not (folder / file).exists()]:
            raise FileNotFoundError(f"it has no {missing[0]}")
        config = json.loads((folder / "config.json").read_text("utf-8"))
        if config.get("model_type") != "gpt2":
            raise ValueError(f"this example runs GPT-2 models, not {config.get('model_type')}")
        with safe_open(folder / "model.safetensors", "np") as file:
            unused, stored = (".attn.bias", "masked_bias", "lm_head.weight"), file.keys()
            names = [name for name in stored if not name.endswith(unused)]
            params = {
                n.removeprefix("transformer."): jnp.asarray(file.get_tensor(n), dtype)
                for n in names
            }
        return Model(params, config, Tokenizer.from_file(str(folder / "tokenizer.json")))
    except ImportError as error:
        raise Unavailable(f"{error.name} is missing; run pip install '.[models]'") from error
    except Exception as error:
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise Unavailable(f"could not get the model {name}: {cause}") from error
