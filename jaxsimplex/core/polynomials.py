"""Polynomials, which XLA evaluates in vectors where it calls special functions one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Float


def polynomial(coefficients: Sequence[float], t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The lowest power comes first. In Estrin's scheme the products do not wait for each other."""
    terms: list[Array | float] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, t = [low + high * t for low, high in pairs] + terms[len(terms) // 2 * 2 :], t * t
    return jnp.asarray(terms[0])
