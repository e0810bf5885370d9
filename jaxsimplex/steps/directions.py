"""Kinds of directions. Each gives its rows on demand, so that only stored ones take p·n memory."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jax import Array

from ..core.arguments import count, float_array, one_of
from ..core.backend import contract, namespace, working_dtype
from ..core.norms import norm
from ..functions.variables import Layout, to_working

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import AnyArray, Namespace

NAMES = ("coordinate", "orthonormal", "gaussian", "simplex")
# Entries of the p×n directions: to pass through the function, and to hold and factorise.
MOST_STREAMED = 2**32
MOST_STORED = 2**26


@dataclasses.dataclass(frozen=True)
class Directions(abc.ABC):
    """p directions in n variables."""

    p: int
    n: int
    # Whether each row already moves every variable by that variable's own length.
    scaled: ClassVar[bool] = False

    @abc.abstractmethod
    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        """weights @ rows."""

    @property
    def frame(self) -> float | None:
        """c, if pinv(rows) is c·rowsᵀ by construction."""
        return None

    def rows(self, index: Int[AnyArray, " k"]) -> Float[AnyArray, "k n"]:
        xp = namespace(index)
        return self.combine((index[:, None] == xp.arange(self.p)).astype(working_dtype(xp)))


@dataclasses.dataclass(frozen=True)
class Coordinate(Directions):
    """The axes."""

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        return weights

    @property
    def frame(self) -> float:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Orthonormal(Directions):
    """Random rows of the Hartley transform, with random signs and a random reflection."""

    frequencies: Int[AnyArray, " n"]
    signs: Float[AnyArray, " n"]
    normal: Float[AnyArray, " n"]

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        xp = namespace(weights)
        spectrum = xp.pad(weights, ((0, 0), (0, self.n - self.p)))[:, self.frequencies]
        waves = xp.fft.fft(spectrum)
        rows = (waves.real - waves.imag) * self.signs / math.sqrt(self.n)
        return rows - 2 * xp.sum(rows * self.normal, axis=-1, keepdims=True) * self.normal

    @property
    def frame(self) -> float:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Simplex(Directions):
    """The n + 1 unit vectors from the centre of a regular simplex to its vertices."""

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        first, last = weights[:, :-1], weights[:, -1:]
        own, across = math.sqrt(self.p / self.n), 1 / math.sqrt(self.n)
        shared = (across - own) / self.n * first.sum(axis=-1, keepdims=True)
        return own * first + shared - across * last

    @property
    def frame(self) -> float:
        return self.n / self.p


@dataclasses.dataclass(frozen=True)
class Dense(Directions):
    """Stored rows, which `solve` factorises."""

    matrix: Float[AnyArray, "p n"]

    def rows(self, index: Int[AnyArray, " k"]) -> Float[AnyArray, "k n"]:
        return self.matrix[index]

    def combine(self, weights: Float[AnyArray, "k p"]) -> Float[AnyArray, "k n"]:
        return contract("kp,pn->kn", weights, self.matrix)


def check_fit(p: int, n: int, name: str, stored: bool) -> None:
    limit = MOST_STORED if stored else MOST_STREAMED
    if p * n > limit:
        raise ValueError(
            f"{p:,} {name} directions in {n:,} variables have {p * n:,} entries, and the limit "
            f"{'for stored directions ' * stored}is {limit:,}. Use directions='orthonormal' with "
            "a small num_directions, or train with jsx.optim. For a Jacobian that is mostly zeros, "
            "pass its pattern as sparsity"
        )


def stored(xp: Namespace, directions: Directions, scales: Float[AnyArray, " n"]) -> Dense:
    """The directions as a matrix, with each variable's entries multiplied by its scale."""
    p, n = directions.p, directions.n
    check_fit(p, n, "scaled", stored=True)
    return Dense(p, n, directions.rows(xp.arange(p)) * scales)


def _own_rows(xp: Namespace, given: PyTree, layout: Layout) -> Float[AnyArray, "p n"]:
    """A (p, n) array, or a pytree like x with a leading axis of length p."""
    if (leaves := layout.leaves_if_alike(given)) is not None:
        shapes = [float_array(leaf, "directions").shape for leaf in leaves]
        if shapes[0] and shapes == [(shapes[0][0], *shape) for shape in layout.shapes]:
            return layout.join(xp, leaves, shapes[0][:1])
    matrix = float_array(given, "directions", "p, n")
    if matrix.shape[1:] != (layout.size,):
        raise ValueError(
            f"directions must have shape (p, {layout.size}), or be a pytree like x with a leading "
            f"axis, got {matrix.shape}"
        )
    return to_working(xp, matrix)


def choose(
    xp: Namespace, given: PyTree, number: int | None, key: Array | None, layout: Layout
) -> Directions:
    """What the options `directions`, `num_directions` and `key` ask for."""
    n = layout.size
    name = "coordinate" if given is None else given
    random = isinstance(name, str) and one_of(name, "directions", NAMES) in NAMES[1:3]
    if number is not None and not random:
        raise ValueError("num_directions is for directions='orthonormal' or 'gaussian'")
    if not isinstance(name, str):
        matrix = _own_rows(xp, given, layout)
        return Dense(len(matrix), n, matrix)
    p = n + (name == "simplex") if number is None else count(number, "num_directions")
    check_fit(p, n, name, stored=name == "gaussian")
    if not random:
        return Simplex(p, n) if name == "simplex" else Coordinate(p, n)
    if key is None:
        raise ValueError(f"directions={name!r} needs a key, such as key=jax.random.key(0)")
    if name == "gaussian":
        return Dense(p, n, to_working(xp, jax.random.normal(key, (p, n), np.float32)))
    if p > n:
        raise ValueError(f"num_directions must be at most {n} for orthonormal directions, got {p}")
    order_key, normal_key = jax.random.split(key)
    signs, normal = to_working(xp, jax.random.normal(normal_key, (2, n), np.float32))
    frequencies = xp.asarray(jax.random.permutation(order_key, n))
    return Orthonormal(p, n, frequencies, xp.where(signs < 0, -1.0, 1.0), normal / norm(normal))
