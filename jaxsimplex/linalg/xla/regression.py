"""`LeastSquares.regress` in plain JAX, in operations that JAX can differentiate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from ...core.batching import set_count
from ...core.norms import magnitude, norm
from ...core.precision import Format, parse_format, power_of_two
from ...core.status import Status, first_status
from ..system import Constant, Regressed, Regression
from .factors import Decompose, factorise, product, solution
from .lanes import to_lanes

if TYPE_CHECKING:
    from jaxtyping import Float


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


class _Rows:
    """The rows that count, and their weights as shares of the heaviest."""

    def __init__(self, given: Regression) -> None:
        weights, self.constant = given.weights, given.constant
        sound, placed = (weights >= 0) & (weights < np.inf), jnp.isfinite(given.matrix).all(1)
        valued = jnp.ones_like(placed) if given.rhs is None else jnp.isfinite(given.rhs[0])
        present = sound & (weights > 0)
        self.usable = present & placed & valued
        self.status = first_status(
            (~sound.all(0), Status.BAD_WEIGHT),
            ((present & ~placed).any(0), Status.NONFINITE_POINT),
            ((present & ~valued).any(0), Status.NONFINITE_VALUE),
        )
        # A first row that is met exactly is zero once it is subtracted, and is left out.
        self.skipped = int(self.constant == Constant.FIRST_ROW)
        if self.skipped:
            self.usable &= self.usable[0]
        weights = jnp.where(self.usable, weights, 0)[self.skipped :]
        self.heaviest = lax.stop_gradient(jnp.where(weights.max(0) > 0, weights.max(0), 1))
        weights = weights / self.heaviest
        self.roots, self.shares = root(weights), weights / jnp.maximum(weights.sum(0), 1)

    def centred(self, columns: Float[Array, "p k lanes"]) -> tuple[Array, Float[Array, "k lanes"]]:
        """The weighted deviations from the constant, and that constant."""
        columns = jnp.where(self.usable[:, None], columns, 0)
        rough = rest = jnp.zeros_like(columns[0])
        if self.constant == Constant.FIRST_ROW:
            rough, columns = columns[0], columns[1:]
        elif self.constant == Constant.FREE:
            rough = jnp.sum(self.shares[:, None] * columns, 0)
            # A second pass removes the rounding of a mean that is far from 0.
            rest = jnp.sum(self.shares[:, None] * (columns - rough), 0)
        return self.roots[:, None] * ((columns - rough) - rest), rough + rest


def regress(given: Regression, decompose: Decompose, fmt: Format) -> Regressed:
    lanes, dtype = set_count(given), given.matrix.dtype
    given = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), to_lanes(given))
    # The format's digits, but the range that the data needs.
    held = parse_format(dtype)
    fl = Arithmetic(Format(held.exponent_bits, fmt.mantissa_bits) if fmt.emulated else held)
    rows = _Rows(given)
    matrix, centre = rows.centred(given.matrix)
    sizes = jnp.where(rows.usable[:, None], given.matrix, 0)[rows.skipped :] * rows.roots[:, None]
    uncertainty = given.rounding * norm(rows.roots) + given.relative * norm(sizes)
    scale = power_of_two(-magnitude(matrix, (0, 1)), dtype)
    matrix, how = matrix * scale, given.how
    if how.ridge is not None:
        how = how._replace(ridge=how.ridge / rows.heaviest * scale * scale)
    factors = factorise(decompose, matrix, uncertainty * scale, fmt, how)

    if given.rhs is None:
        spread = centre = level = residual = jnp.zeros((0, lanes), dtype)
        found = solution(factors, matrix, None, how.ridge, fl) * rows.roots * scale
        found = jnp.pad(found, ((0, 0), (rows.skipped, 0), (0, 0)))
    else:
        sides, level = rows.centred(given.rhs.swapaxes(0, 1))
        power = magnitude(sides)
        sides, unit = sides * power_of_two(-power, dtype), power_of_two(power, dtype)
        found = solution(factors, matrix, sides, how.ridge, fl)
        rest = root(jnp.sum((sides - product(matrix, found)) ** 2, 0))
        found, residual = found * scale * unit, rest * unit * jnp.sqrt(rows.heaviest)
        spread = norm(factors.basis, 1) * scale / jnp.sqrt(rows.heaviest)
    failed = (rows.status == 0) & ~factors.converged
    result = Regressed(
        solution=found,
        status=jnp.where(failed, np.int32(Status.NOT_CONVERGED), rows.status),
        rows=rows.usable.sum(0, dtype=np.int32),
        rank=factors.rank,
        wanted=factors.wanted,
        flat=factors.flat,
        condition=factors.condition,
        spread=spread,
        centre=centre,
        level=level,
        residual=residual,
    )
    return jax.tree.map(lambda x: x.T, result)
