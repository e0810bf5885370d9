"""The interface of the linear algebra: systems M·g = δ in, solutions and bounds out.

Every array has the sets on its first axis, which has length 1 if they share the array.
"""

from __future__ import annotations

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
from jax import Array, lax

from ..core.precision import Format
from . import gathered

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

SOLVERS = ("svd", "qr")
Factors = TypeVar("Factors")


class Form(enum.IntEnum):
    """Whether a system is given, or from which kind of steps it is formed."""

    GIVEN = 0
    ONE_SIDED = 1
    CENTRED = 2
    ADAPTED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Placement:
    """How a system follows from points, steps and values, all in one of the hardware's formats.

    `rows` and `differences` in simplex/linear_system.py define it.
    """

    origin: Float[Array, "#sets n"]
    steps: Float[Array, "#sets p n"]
    values: Float[Array, "#sets *fields points"]
    # Only for adapted pairs.
    reflections: Float[Array, "#sets p n"] | None
    form: Form = dataclasses.field(metadata={"static": True})


class System(NamedTuple):
    matrix: Float[Array, "#sets p n"]
    # The matrix as it would be if its points had not been rounded.
    nominal: Float[Array, "#sets p n"]
    # With `fields`, several right sides share each matrix.
    rhs: Float[Array, "#sets *fields p"]
    # A solver may form the system from this, so that it is never written out.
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
    solution: Float[Array, "sets *fields n"]
    condition: Float[Array, "sets *fields"]
    status: Int[Array, "sets *fields"]
    # At least ‖pinv(X)·(b - X·solution)‖ for every system X·y = b of the enclosure, but for the
    # rounding of its last few operations. It is NaN or inf unless every X has full rank.
    bound: Float[Array, " sets"] | None


class Constant(enum.IntEnum):
    """What becomes of a constant that is added to every right side."""

    NONE = 0
    # It is fitted, or it is such that the first row is met exactly.
    FREE = 1
    FIRST_ROW = 2


class Regularisation(NamedTuple):
    """`fit` documents each field."""

    rcond: Float[Array, " #sets"] | None = None
    rank: Int[Array, " #sets"] | None = None
    ridge: Float[Array, " #sets"] | None = None

    @property
    def asked(self) -> bool:
        return any(x is not None for x in self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regression:
    """Minimise Σ weightsᵢ·(constant + matrixᵢ·x - rhsᵢ)² + ridge·‖x‖² for each field of `rhs`.

    A row is left out if its weight is 0, or if it or the first field's entry is not finite. A
    singular value is left out if the entries' errors could account for it. Without regularisation
    that does not depend on the columns' units.
    """

    matrix: Float[Array, "#sets p n"]
    weights: Float[Array, "#sets p"]
    # None asks for the weight of each row's right side in x, with the constant held at 0.
    rhs: Float[Array, "#sets fields p"] | None
    # The error of an entry is at most `rounding`, plus `relative` times its size.
    rounding: Float[Array, "#sets n"]
    how: Regularisation = Regularisation()
    constant: Constant = dataclasses.field(default=Constant.NONE, metadata={"static": True})
    relative: float = dataclasses.field(default=0.0, metadata={"static": True})


class Regressed(NamedTuple):
    solution: Float[Array, "sets fields n"]
    # Why a row was left out or the SVD failed, if it was or did; and the rows that count.
    status: Int[Array, " sets"]
    rows: Int[Array, " sets"]
    # The singular values that were kept, and those that the regularisation alone would keep.
    rank: Int[Array, " sets"]
    wanted: Int[Array, " sets"]
    # Whether one was left out only because of the entries' errors.
    flat: Bool[Array, " sets"]
    # Over the kept singular values.
    condition: Float[Array, " sets"]
    # The rest is empty without `rhs`. Each entry's deviation, for noise of variance 1 / weight.
    spread: Float[Array, "sets n"]
    # The model is level + (row - centre)·x.
    centre: Float[Array, "sets n"]
    level: Float[Array, "sets fields"]
    # The root of the weighted sum of squares.
    residual: Float[Array, "sets fields"]


@dataclasses.dataclass(frozen=True)
class LeastSquares(abc.ABC, Generic[Factors]):
    """pinv(matrix)·rhs by one solver, with every operation in one format."""

    format: Format
    solver: str

    @abc.abstractmethod
    def chunk_size(self, p: int, n: int) -> int:
        """The most sets to hand to `solve` at a time."""

    def placed_size(self, p: int, n: int, fields: int = 1) -> int:
        """The most sets with a `Placement` to solve as a whole batch, or 0."""
        return 0

    @property
    def regresses_in_blocks(self) -> bool:
        """Whether `regress` needs no memory that grows with the sets, beyond its results'."""
        return False

    def if_needed(
        self, needed: Bool[Array, ""], work: Callable[[], PyTree], otherwise: PyTree
    ) -> PyTree:
        """The result of some work with this solver, which is `otherwise` unless it is needed."""
        return lax.cond(needed, work, lambda: otherwise)

    @abc.abstractmethod
    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> Factors:
        """Prepare a matrix that every set of a batch is close to."""

    @abc.abstractmethod
    def solve(
        self,
        system: System,
        enclosure: Enclosure | None = None,
        factors: Factors | None = None,
    ) -> Solution:
        """The minimum-norm solutions over the finite rows, in the dtype of the system."""

    @abc.abstractmethod
    def solve_fields(self, system: System) -> Solution:
        """`solve` for several right sides with one factorisation, in the hardware's formats."""

    @abc.abstractmethod
    def regress(self, given: Regression) -> Regressed:
        """The solutions of least norm, in the dtype of the system, whatever the `solver`."""

    def multiply(
        self,
        matrix: Float[Array, "sets p n"],
        places: Int[Array, "sets p+1"],
        values: Float[Array, "size fields"],
    ) -> Float[Array, "sets fields n"]:
        """Each matrix's rows, weighted by the values at its later places less that at its first."""
        return gathered.multiply(matrix, places, values)

    @abc.abstractmethod
    def extremes(self, matrix: Float[Array, "sets p n"]) -> Float[Array, "sets 2"]:
        """σ_max and σ_min in the matrix's own dtype, or NaN if it is not finite."""
