"""Small sets on an accelerator: straight-line code, and one loop for hard sets."""

from __future__ import annotations

import dataclasses
import functools
import operator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import compaction
from ...core.arithmetic import Arithmetic
from ...core.batching import set_count
from ...core.norms import binade
from ...core.precision import ldexp, power_of_two, widest
from .. import thresholds
from ..system import Constant, Enclosure, Regressed, Regression, Solution, System, TakeSets
from . import certificate, direct, rank_revealing, regression, unrolled
from .lanes import redo, to_lanes
from .least_squares import PortableLeastSquares, SharedFactors
from .unrolled import QR, Columns, largest, squares, stacked, transposed

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# Beyond these sides the matrix leaves the registers, and compiling takes minutes.
_MOST_SIDE = {"svd": 8, "qr": 12}
# A regression has more rows than columns, and its entries matter more than its longer side.
_MOST_REGRESSION_ENTRIES = 96
# Right sides to write out. More share a factorisation in the other way.
_MOST_FIELDS = 16
# One pass over hard sets takes this share of the batch, within these limits.
_HARD_SHARE, _LEAST_HARD, _MOST_HARD = 64, 256, 2**14
# Sets at a time. Only a bound needs memory beyond the results'.
_MOST_SETS = 2**24


def suits(p: int, n: int, solver: str) -> bool:
    return max(p, n) <= _MOST_SIDE[solver]


def _hard_size(sets: int) -> int:
    return min(sets, _MOST_HARD, max(_LEAST_HARD, sets // _HARD_SHARE))


def _entries(matrix: Float[Array, "#sets p n"], sets: int) -> Columns:
    """The columns."""
    return [
        [jnp.broadcast_to(x, (sets,)) for x in jnp.unstack(column, axis=1)]
        for column in jnp.unstack(matrix, axis=2)
    ]


def _everywhere(flags: list[Array]) -> Bool[Array, " sets"]:
    return functools.reduce(operator.and_, flags)


@dataclasses.dataclass(frozen=True)
class FusedLeastSquares(PortableLeastSquares):
    def chunk_size(self, p: int, n: int) -> int:
        return _MOST_SETS

    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> None:  # type: ignore[override]
        """A small set's own factorisation costs less than reading a shared one."""

    def _attempt(self, system: System, sets: int) -> tuple[Columns, Array, list[Array]]:
        """`direct.solve`: each field's solution, the condition number, and where each is easy.

        The barriers end one kernel and begin the next, where few numbers pass between them. Left to
        itself, XLA would cut through the middle of the factorisation.
        """
        (_, p, n), fl, dtype = system.matrix.shape, Arithmetic(self.format), system.rhs.dtype
        matrix, nominal = _entries(system.matrix, sets), _entries(system.nominal, sets)
        sides = _entries(system.rhs.reshape(len(system.rhs), -1, p).mT, sets)
        power, headroom = binade(largest(sum(matrix, []))), thresholds.headroom(p, n, self.format)
        scale = power_of_two(-power, dtype)
        pairs = zip(sum(matrix, []), sum(nominal, []), strict=True)
        moved = lax.sqrt(squares([(a - b) * scale for a, b in pairs])) * 2.0**headroom
        if p != n:  # in a square set a lost step shows as singularity
            both = (matrix, nominal) if p < n else (transposed(matrix), transposed(nominal))
            whole = [(largest(a) != 0) | (largest(b) == 0) for a, b in zip(*both, strict=True)]
            moved = jnp.where(_everywhere(whole), moved, np.inf)
        powers = [binade(largest(rhs)) for rhs in sides]
        shifts, units = (
            [own - power + headroom for own in powers],
            [power_of_two(-own, dtype) for own in powers],
        )
        scale, moved, shifts, units = lax.optimization_barrier((scale, moved, shifts, units))

        scaled = [[fl.enter(x * scale * 2.0**headroom) for x in column] for column in matrix]
        qr = QR(scaled if p >= n else transposed(scaled), fl)
        solve = qr.solve if p >= n else qr.solve_transposed
        solutions = [
            solve([fl.enter(b * unit) for b in rhs]) for rhs, unit in zip(sides, units, strict=True)
        ]
        if self.solver == "svd":
            solutions, diagonals = lax.optimization_barrier((solutions, qr.bidiagonal()))
            top, bottom = unrolled.extremes(*diagonals)
        else:
            solutions, (top, bottom) = lax.optimization_barrier(
                (solutions, qr.frobenius_extremes())
            )

        wide, sound = (
            widest(self.format.carrier, dtype),
            direct.is_easy(p, n, top, bottom, moved, fl),
        )
        solutions = [
            [fl.enter(ldexp(x.astype(wide), shift)).astype(dtype) for x in found]
            for found, shift in zip(solutions, shifts, strict=True)
        ]
        easy = [sound & _everywhere(list(map(jnp.isfinite, found))) for found in solutions]
        return solutions, (top / bottom).astype(dtype), easy

    def solve_fields(self, system: System, take: TakeSets | None = None) -> Solution:
        if system.rhs.shape[1] > _MOST_FIELDS:
            return PortableLeastSquares(self.format, self.solver, self.cpu).solve_fields(system)
        return self.solve(system, take=take)

    def solve(
        self,
        system: System,
        enclosure: Enclosure | None = None,
        factors: SharedFactors | None = None,
        take: TakeSets | None = None,
    ) -> Solution:
        sets, (_, p, n), fl = (
            set_count((system, enclosure)),
            system.matrix.shape,
            Arithmetic(self.format),
        )
        solutions, condition, easy = self._attempt(system, sets)
        fields, size, dtype = len(solutions), _hard_size(sets), system.rhs.dtype
        hard = ~jnp.stack(easy, 1).ravel()
        hopeful = (
            jnp.stack(sum(solutions, []), 1).reshape(sets * fields, n),
            jnp.repeat(condition, fields),
            jnp.zeros(sets * fields, np.int32),
        )

        def carefully(places: Array, _: Array) -> tuple[Array, Array, Array]:
            chosen, field = jnp.divmod(places, fields)
            # Forming these sets again saves storing the matrices of all.
            own = (
                jax.tree.map(lambda x: x[chosen % len(x)], system) if take is None else take(chosen)
            )
            matrix, nominal, rhs = (jnp.broadcast_to(x, (size, *x.shape[1:])) for x in own[:3])
            rhs = rhs.reshape(size, fields, p)[jnp.arange(size), field]
            solution, condition, status = rank_revealing.solve(
                *to_lanes((matrix, nominal, rhs)), fl
            )
            return solution.T.astype(dtype), condition.astype(dtype), status

        found = compaction.redo(hard, carefully, hopeful, size, axis=0)
        solution, condition, status = (
            x.reshape(sets, *system.rhs.shape[1:-1], *x.shape[1:]) for x in found
        )
        if enclosure is None:
            return Solution(solution, condition, status, None)
        known = certificate.bound(
            to_lanes(enclosure),
            solution.T,
            self._measured(condition),
            None,
            size,
            unrolled.inverse_triangle,
        )
        return Solution(solution, condition, status, known)


@dataclasses.dataclass(frozen=True)
class FusedRegression(PortableLeastSquares):
    """For `regress` alone, whose sets are taller than those that `FusedLeastSquares` takes."""

    def chunk_size(self, p: int, n: int) -> int:
        return _MOST_SETS // 16

    def regress(self, given: Regression) -> Regressed:
        (_, p, n), fields = given.matrix.shape, 0 if given.rhs is None else given.rhs.shape[1]
        tall = p - (given.constant == Constant.FIRST_ROW) >= n
        if given.how.asked or not tall or fields > _MOST_FIELDS:
            return super().regress(given)
        return regression.regress(given, self._by_qr)

    def _by_qr(self, system: regression.Centred) -> regression.Inverted:
        """Sets that are plainly of full rank need no SVD."""
        (p, n, sets), fl = system.matrix.shape, Arithmetic(self.format)
        headroom = 2.0 ** thresholds.headroom(p, n, self.format)
        columns = [
            [fl.enter(x * headroom) for x in column] for column in system.matrix.swapaxes(0, 1)
        ]
        qr, dtype = QR(columns, fl), system.matrix.dtype
        if system.sides is None:
            units = np.eye(n, dtype=self.format.carrier)
            found = [qr.solve_transposed([jnp.full(sets, x) for x in unit]) for unit in units]
        else:
            found = transposed(
                [qr.solve(list(map(fl.enter, rhs))) for rhs in system.sides.swapaxes(0, 1)]
            )
        spread = [lax.sqrt(squares(row)) for row in transposed(unrolled.padded(qr.inverse))]
        found, spread, diagonals = lax.optimization_barrier((found, spread, qr.bidiagonal()))
        top, bottom = unrolled.extremes(*diagonals)
        easy = direct.is_easy(p, n, top, bottom, system.uncertainty.sum(0) * headroom, fl)
        easy &= bottom > 2 * thresholds.svd_cutoff(p, n, self.format) * top
        condition = top / bottom
        rank, never = jnp.full(sets, n, np.int32), jnp.zeros(sets, bool)
        solution = stacked(sum(found, [])).reshape(n, -1, sets).astype(dtype) * headroom
        hopeful = regression.Inverted(
            solution,
            stacked(spread).astype(dtype) * headroom,
            rank,
            rank,
            never,
            condition.astype(dtype),
            ~never,
        )
        size = _hard_size(sets)
        return redo(self._by_svd, system, hopeful, ~easy, size)


def suits_regression(p: int, n: int) -> bool:
    return n <= _MOST_SIDE["svd"] and p * n <= _MOST_REGRESSION_ENTRIES
