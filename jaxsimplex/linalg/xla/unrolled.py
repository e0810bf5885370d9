"""Factorisations as straight-line code, with one array of shape (sets,) for each matrix entry.

XLA fuses such code into a GPU kernel that has one thread for each set and the matrix in registers.
On a CPU it is slow, so only tests run it there.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from ...core.precision import parse_format

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

Vector = list[Array]
# A list of columns.
Columns = list[Vector]

# Six steps find both extreme singular values to three digits on all but one set in some thousands.
_LAGUERRE_STEPS, _LAGUERRE_TOLERANCE = 6, 1e-3
# XLA's time to fuse a kernel grows as the square of its length, so the steps are cut into kernels.
_ROWS_IN_A_KERNEL = 24


def dot(a: Sequence[Array], b: Sequence[Array], fl: Arithmetic) -> Array:
    """In pairs, as `Arithmetic.pairwise_sum` adds."""
    terms = [fl(x * y) for x, y in zip(a, b, strict=True)]
    while len(terms) > 1:
        pairs = [fl(x + y) for x, y in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
    return terms[0]


def largest(entries: Sequence[Array]) -> Array:
    return functools.reduce(lax.max, map(lax.abs, entries))


def squares(entries: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, (x * x for x in entries))


def transposed(matrix: Columns) -> Columns:
    return [list(row) for row in zip(*matrix, strict=True)]


class Reflection(NamedTuple):
    """I - weight·v·vᵀ on the last entries of a vector, where v is 1 followed by `tail`."""

    weight: Array
    tail: Vector

    @classmethod
    def of(cls, x: Vector, fl: Arithmetic) -> tuple[Reflection | None, Array]:
        """The reflection that takes x to the first axis, and where on that axis."""
        if len(x) == 1:
            return None, x[0]
        length = jnp.copysign(fl(lax.sqrt(dot(x, x, fl))), x[0])
        head = lax.select(length != 0, fl(x[0] + length), jnp.ones_like(length))
        weight = lax.select(length != 0, fl(head / length), jnp.zeros_like(length))
        if fl.format.emulated:
            return cls(weight, [fl(entry / head) for entry in x[1:]]), -length
        inverse = 1 / head
        return cls(weight, [entry * inverse for entry in x[1:]]), -length

    def __call__(self, x: Vector, fl: Arithmetic) -> Vector:
        start = len(x) - len(self.tail)
        overlap = fl(self.weight * fl(x[start - 1] + dot(self.tail, x[start:], fl)))
        rest = (fl(a - fl(overlap * v)) for a, v in zip(x[start:], self.tail, strict=True))
        return [*x[: start - 1], fl(x[start - 1] - overlap), *rest]


class QR:
    """Of a tall or square matrix that is scaled into range."""

    def __init__(self, matrix: Columns, fl: Arithmetic) -> None:
        self.fl, self.rows, work = fl, len(matrix[0]), list(matrix)
        self.reflections: list[Reflection] = []
        # The columns of R and of its inverse, without their zeros.
        self.triangle: Columns = []
        self.inverse: Columns = []
        for j in range(len(work)):
            reflection, pivot = Reflection.of(work[j][j:], fl)
            above = work[j][:j]
            if reflection is not None:
                self.reflections.append(reflection)
                work[j + 1 :] = [reflection(column, fl) for column in work[j + 1 :]]
            own = fl(1 / pivot)
            self.triangle.append([*above, pivot])
            self.inverse.append([*(fl(-own * x) for x in self._inverted(above)), own])

    def _inverted(self, x: Vector) -> Vector:
        """The leading block of R⁻¹ times x."""
        return [
            dot([column[i] for column in self.inverse[i : len(x)]], x[i:], self.fl)
            for i in range(len(x))
        ]

    def _divided(self, top: Array, j: int) -> Array:
        fl = self.fl
        return fl(top / self.triangle[j][j]) if fl.format.emulated else top * self.inverse[j][j]

    def solve(self, rhs: Vector) -> Vector:
        """pinv(matrix)·rhs."""
        fl = self.fl
        for reflection in self.reflections:
            rhs = reflection(rhs, fl)
        x = rhs[: len(self.triangle)]
        for j in reversed(range(len(x))):
            x[j] = self._divided(x[j], j)
            x[:j] = [fl(a - fl(r * x[j])) for a, r in zip(x, self.triangle[j][:j], strict=False)]
        return x

    def solve_transposed(self, rhs: Vector) -> Vector:
        """pinv(matrixᵀ)·rhs."""
        fl, x = self.fl, [self._divided(rhs[0], 0)]
        for j in range(1, len(rhs)):
            x.append(self._divided(fl(rhs[j] - dot(self.triangle[j][:j], x, fl)), j))
        x += [jnp.zeros_like(rhs[0])] * (self.rows - len(x))
        for reflection in reversed(self.reflections):
            x = reflection(x, fl)
        return x

    def frobenius_extremes(self) -> tuple[Array, Array]:
        """An upper estimate of σ_max and a lower one of σ_min."""
        top, inverse = (squares(sum(x, [])) for x in (self.triangle, self.inverse))
        return lax.sqrt(top), lax.rsqrt(inverse)

    def bidiagonal(self) -> tuple[Vector, Vector]:
        """The two diagonals of a matrix with the same singular values, from each side in turn."""
        square, fl, found = (
            padded(self.triangle),
            Arithmetic(parse_format(self.fl.format.carrier)),
            [],
        )
        # The first column is reduced already.
        found.append(square[0][0])
        square = transposed(square[1:])
        while square and square[0]:
            reflection, pivot = Reflection.of(square[0], fl)
            found.append(pivot)
            square = transposed(
                [x if reflection is None else reflection(x, fl) for x in square[1:]]
            )
        return found[::2], found[1::2]


def extremes(diagonal: Vector, above: Vector) -> tuple[Array, Array]:
    """σ_max and σ_min of a bidiagonal matrix. The second is 0 where they were not found."""
    if not above:
        return lax.abs(diagonal[0]), lax.abs(diagonal[0])
    # Both ends of the spectrum share one piece of code, on a first axis.
    toward = np.array([[-1], [1]], diagonal[0].dtype)
    rows = [(d * d, e * e) for d, e in zip(diagonal, [*above, 0 * above[0]], strict=True)]
    # The Frobenius norm is above the spectrum, and 0 is below it.
    high = functools.reduce(operator.add, (d + e for d, e in rows))
    start = jnp.where(toward < 0, high * (1 + 8 * float(np.finfo(high.dtype).eps)), 0)
    (top, bottom), found = lax.optimization_barrier(_laguerre(rows, start, toward))
    return lax.sqrt(top), jnp.where(found[0] & found[1], lax.sqrt(lax.min(top, bottom)), 0)


def padded(triangle: Columns) -> Columns:
    return [
        column + [jnp.zeros_like(column[0])] * (len(triangle) - len(column)) for column in triangle
    ]


def _laguerre(
    rows: list[tuple[Array, Array]], shift: Float[Array, "2 sets"], toward: Float[np.ndarray, "2 1"]
) -> tuple[Float[Array, "2 sets"], Bool[Array, "2 sets"]]:
    """The nearest eigenvalues of BᵀB, from the squares in B's rows, and whether they were reached.

    native/src/extremes.h has the same iteration, and explains it.
    """
    size, eps = len(rows), float(np.finfo(shift.dtype).eps)
    active, close = jnp.ones(shift.shape, bool), jnp.zeros(shift.shape, bool)
    for step in range(_LAGUERRE_STEPS):
        if step and step % (_ROWS_IN_A_KERNEL // size) == 0:
            shift, active = lax.optimization_barrier((shift, active))
        unit = toward * jnp.where(shift > 0, shift, 1)
        carry, slope = -shift, -unit
        bend = first = second = jnp.zeros_like(shift)
        for diagonal, above in rows:
            inverse = 1 / (diagonal + carry)
            ratio, gain = slope * inverse, above * diagonal * inverse
            curve = ratio * ratio - bend * inverse
            first, second = first - ratio, second + curve
            carry, slope = above * carry * inverse - shift, gain * ratio - unit
            bend = -gain * (curve + ratio * ratio)
        spread = size * (1 + 4 * size * eps) * second - first * first
        at_least = size / (first + lax.sqrt((size - 1) * jnp.maximum(spread, 0)))
        # A step that lands on the root, or rounding just past it, ends the iteration.
        active &= (first > 0) & (second < np.inf)
        shift = lax.select(active, shift + unit * at_least, shift)
        close = ~active | (
            (first / second - at_least) * lax.abs(unit) <= _LAGUERRE_TOLERANCE * shift
        )
    return shift, close


def stacked(entries: Sequence[Array], axis: int = 0) -> Array:
    """Without the barrier XLA would repeat the work that the entries share for each of them."""
    return jnp.stack(lax.optimization_barrier(list(entries)), axis)


def inverse_triangle(
    matrix: Float[Array, "m k lanes"], fl: Arithmetic
) -> Float[Array, "k k lanes"]:
    """R⁻¹ from a QR of the matrix."""
    _, k, lanes = matrix.shape
    inverse = QR([list(column) for column in matrix.swapaxes(0, 1)], fl).inverse
    return stacked(sum(transposed(padded(inverse)), [])).reshape(k, k, lanes)
