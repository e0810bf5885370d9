"""The interface of the linear algebra: systems M·g = δ in, solutions and bounds out.

Every array has the sets on its first axis, which has length 1 if they share the array.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
from jax import Array

from ..core.precision import Format

if TYPE_CHECKING:
    from jaxtyping import Float, Int

SOLVERS = ("svd", "qr")
Factors = TypeVar("Factors")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Placement:
    """How a system's matrices follow from points and steps, all in one of the hardware's formats.

    A row is (origin + step) - origin, or the span of a centred pair as `place` rounds it.
    """

    origin: Float[Array, "#sets n"]
    steps: Float[Array, "#sets p n"]
    centred: bool = dataclasses.field(metadata={"static": True})


class System(NamedTuple):
    matrix: Float[Array, "#sets p n"]
    # The matrix as it would be if its points had not been rounded.
    nominal: Float[Array, "#sets p n"]
    rhs: Float[Array, "#sets p"]
    # A solver may form the matrices from this, so that they are never written out.
    placement: Placement | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Enclosure:
    """All the systems X·y = rhs + e + s·common that the true one may be.

    Entry by entry, |X - matrix| ≤ relative·|matrix| + absolute + matrix_radius and
    |e| ≤ rhs_radius. The one number s lies in [-1, 1].
    """

    matrix: Float[Array, "#sets p n"]
    rhs: Float[Array, "#sets p"]
    matrix_radius: Float[Array, "#sets p n"] | None
    rhs_radius: Float[Array, "#sets p"]
    common: Float[Array, "#sets #p"]
    relative: float = dataclasses.field(metadata={"static": True})
    absolute: float = dataclasses.field(metadata={"static": True})


class Solution(NamedTuple):
    solution: Float[Array, "sets n"]
    condition: Float[Array, " sets"]
    status: Int[Array, " sets"]
    # At least ‖pinv(X)·(b - X·solution)‖ for every system X·y = b of the enclosure, but for the
    # rounding of its last few operations. It is NaN or inf unless every X has full rank.
    bound: Float[Array, " sets"] | None


@dataclasses.dataclass(frozen=True)
class LeastSquares(abc.ABC, Generic[Factors]):
    """pinv(matrix)·rhs by one solver, with every operation in one format."""

    format: Format
    solver: str

    @abc.abstractmethod
    def chunk_size(self, p: int, n: int) -> int:
        """The most sets to hand to `solve` at a time."""

    @abc.abstractmethod
    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> Factors:
        """Prepare a matrix that every set of a batch is close to."""

    @abc.abstractmethod
    def solve(
        self, system: System, enclosure: Enclosure | None = None, factors: Factors | None = None
    ) -> Solution:
        """The minimum-norm solutions over the finite rows, in the dtype of the system."""

    @abc.abstractmethod
    def extremes(self, matrix: Float[Array, "sets p n"]) -> Float[Array, "sets 2"]:
        """σ_max and σ_min in the matrix's own dtype, or NaN if it is not finite."""
