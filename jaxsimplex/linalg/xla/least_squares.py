"""The interface in plain JAX: a fast kernel on every set, then the careful one on the hard sets."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arithmetic import Arithmetic
from ...core.batching import set_count
from ...core.norms import magnitude
from ...core.precision import parse_format, power_of_two
from .. import thresholds
from ..system import Enclosure, LeastSquares, Regressed, Regression, Solution, System
from . import certificate, direct, kernels, lapack, rank_revealing, regression, shared
from .lanes import from_lanes, redo, to_lanes
from .spectrum import Decomposition

if TYPE_CHECKING:
    from jaxtyping import Float

# A chunk's entries on an accelerator. Its temporaries then take about a gigabyte in float32.
_MOST_ENTRIES = 2**25
# A CPU has no use for more at a time, and a loop runs as long as its slowest set needs. With
# more, jaxlib 0.10.2 can get float32 sums of products wrong, once columns × sets exceeds 2**15.
_MOST_CPU_SETS, _MOST_CPU_ENTRIES = 2**14, 2**16


class SharedFactors(NamedTuple):
    factorisation: shared.Factorisation
    reference: certificate.Reference | None


@dataclasses.dataclass(frozen=True)
class PortableLeastSquares(LeastSquares[SharedFactors]):
    cpu: bool

    def chunk_size(self, p: int, n: int) -> int:
        if self.cpu:
            return max(1, min(_MOST_CPU_SETS, _MOST_CPU_ENTRIES // (p * n)))
        return max(1, _MOST_ENTRIES // (p * n))

    def _redo_size(self, p: int, n: int) -> int:
        """Hard sets are rare at full precision, and a pass over them costs as if it were full."""
        return max(1, self.chunk_size(p, n) // (4 if self.format.emulated else 64))

    def factorise(self, matrix: Float[Array, "1 p n"], bounded: bool) -> SharedFactors:
        matrix = to_lanes(matrix)
        reference = certificate.reference(matrix) if bounded else None
        return SharedFactors(shared.factorise(matrix, Arithmetic(self.format)), reference)

    def solve(
        self,
        system: System,
        enclosure: Enclosure | None = None,
        factors: SharedFactors | None = None,
    ) -> Solution:
        fl, (_, p, n) = Arithmetic(self.format), system.matrix.shape
        lanes = set_count((system, enclosure))
        own = to_lanes((system.matrix, system.nominal, system.rhs))
        matrix, nominal, rhs = (jnp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in own)
        if factors is None:
            attempt = direct.solve(matrix, nominal, rhs, fl, self.solver)
        else:
            attempt = shared.solve(factors.factorisation, own[0], rhs, fl, self.solver)
        easy = attempt.easy
        if p != n:  # in a square set a lost step shows as singularity
            easy &= ~rank_revealing.lost_steps(*own[:2])
        hopeful = attempt.solution, attempt.condition, jnp.zeros(lanes, np.int32)

        def carefully(hard: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count = min(lanes, self._redo_size(p, n))
            return rank_revealing.solve(
                *(jnp.broadcast_to(x, (*x.shape[:-1], count)) for x in hard), fl
            )

        solution, condition, status = redo(carefully, own, hopeful, ~easy, self._redo_size(p, n))
        solution, condition = solution.astype(rhs.dtype), condition.astype(rhs.dtype)
        bound = None
        if enclosure is not None:
            reference = None if factors is None else factors.reference
            bound = certificate.bound(
                to_lanes(enclosure),
                solution,
                self._measured(condition),
                reference,
                8 * self._redo_size(p, n),
            )
        return Solution(from_lanes(solution), condition, status, bound)

    def _measured(self, condition: Float[Array, " sets"]) -> Float[Array, " sets"]:
        """A format cannot measure a condition number beyond its own precision."""
        return jnp.where(condition * self.format.eps < 1, condition, np.inf)

    def solve_fields(self, system: System) -> Solution:
        fl, (_, p, n), lanes = Arithmetic(self.format), system.matrix.shape, set_count(system[:3])
        matrix, nominal = (jnp.broadcast_to(x, (p, n, lanes)) for x in to_lanes(system[:2]))
        rhs = jnp.broadcast_to(system.rhs.T, (p, system.rhs.shape[1], lanes))
        attempt, fields = (
            direct.solve_fields(matrix, nominal, rhs, self.decompose, fl),
            rhs.shape[1],
        )
        easy = attempt.easy & ~rank_revealing.lost_steps(matrix, nominal)
        condition = jnp.broadcast_to(attempt.condition, easy.shape).ravel()
        hopeful = attempt.solution.reshape(n, -1), condition, jnp.zeros(easy.size, np.int32)

        def carefully(places: Array) -> tuple[Array, Array, Array]:
            field, lane = jnp.divmod(places, lanes)
            own = matrix[..., lane], nominal[..., lane], rhs[:, field, lane]
            return rank_revealing.solve(*own, fl)

        places = jnp.arange(easy.size, dtype=np.int32)
        found = redo(carefully, places, hopeful, ~easy.ravel(), self._redo_size(p, n))
        solution, condition, status = (x.reshape(*x.shape[:-1], fields, lanes).T for x in found)
        return Solution(solution, condition, status, None)

    def regress(self, given: Regression) -> Regressed:
        return regression.regress(given, self.decompose, self.format)

    def decompose(self, matrix: Float[Array, "p n lanes"]) -> Decomposition:
        """The SVD in the matrix's own dtype. An entry that is not finite is read as zero."""
        (p, n, _), fl, dtype = matrix.shape, Arithmetic(self.format), matrix.dtype
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        power, headroom = magnitude(matrix, (0, 1)), 2.0 ** thresholds.headroom(p, n, self.format)
        scaled = fl.enter(matrix * power_of_two(-power, dtype) * headroom)
        found = kernels.svd_kernel(p, n, self.format).decompose(scaled, fl)
        left, values, right = (x.astype(dtype) for x in found)
        return Decomposition(left, values / headroom * power_of_two(power, dtype), right)

    def extremes(self, matrix: Float[Array, "sets p n"]) -> Float[Array, "sets 2"]:
        matrix, fmt = to_lanes(matrix), parse_format(matrix.dtype)
        p, n, lanes = matrix.shape
        power = magnitude(matrix, (0, 1))
        scaled = matrix * power_of_two(-power, matrix.dtype)
        kernel = kernels.svd_kernel(p, n, fmt)
        if kernel is lapack:
            values = lapack.singular_values(scaled)
        else:
            values = kernel.svd(scaled, jnp.zeros((p, lanes), matrix.dtype), Arithmetic(fmt)).values
        both = jnp.stack([jnp.max(values, 0), jnp.min(values, 0)]) * power_of_two(
            power, values.dtype
        )
        return jnp.where(jnp.all(jnp.isfinite(matrix), (0, 1)), both, np.nan).T
