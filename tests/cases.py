"""Faults that users of other differentiation tools report, with the right answers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx


class Case(NamedTuple):
    fun: Any
    x: Any
    answer: Any
    rtol: float
    options: dict = {}


def in_float32(x):
    x = x.astype("float32")
    return (x[0] ** 2 + 3 * x[1]).astype("float64")


def mutating(x):
    x -= 1
    return x @ x


CASES = {
    "hidden low precision": Case(in_float32, np.array([1.0, 2.0]), [2, 3], 1e-5),
    "printed output": Case(jsx.blackbox(lambda x: round(np.sin(x), 6)), 1.0, np.cos(1), 1e-4),
    "bfloat16": Case(jnp.sin, jnp.asarray(1, "bfloat16"), np.cos(1), 0.03),
    "large x": Case(lambda x: x * x, np.float32(1e4), 2e4, 1e-5),
    "short step": Case(lambda x: x, np.float32(1000), 1, 1e-6, {"step": 1e-4}),
    "tiny x": Case(lambda x: 2 * x + 5, 1e-12, 2, 1e-12),
    "vanishing differences": Case(lambda x: 1e19 + 2 * x, 3.0, 2, 1e-3),
    "domain edge": Case(
        lambda x: jnp.sqrt(x[0]) + jnp.log(x[1]), np.array([1e-8, 1e-5]), [5e3, 1e5], 1e-7
    ),
    "pole": Case(lambda x: 1 / (x - 1), 1.0001, -1 / (1.0001 - 1) ** 2, 1e-8),
    "scales far apart": Case(
        lambda x: jnp.sin(1e3 * x[0]) + (x[1] / 1e5) ** 2, np.array([0, 1e5]), [1e3, 2e-5], 1e-9
    ),
    "oscillation": Case(jnp.cos, 1e6, -np.sin(1e6), 1e-8),
    "near a kink": Case(jnp.abs, 1e-4, 1, 1e-12),
    "input mutated": Case(jsx.blackbox(mutating), np.array([3.0, 4.0]), [4, 6], 1e-12),
}
