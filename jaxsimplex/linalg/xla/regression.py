"""`LeastSquares.regress` in plain JAX, in operations that JAX can differentiate."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arithmetic import Arithmetic
from ...core.batching import set_count
from ...core.norms import magnitude, norm
from ...core.precision import Format, parse_format, power_of_two
from ...core.status import Status, first_status
from ..system import Constant, Regressed, Regression, Regularisation
from .factors import Decompose, factorise, product, solution
from .lanes import to_lanes

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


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


class Centred(NamedTuple):
    """A weighted system without its constant, scaled so that its entries are below 2."""

    matrix: Float[Array, "p n lanes"]
    # None asks for the inverse.
    sides: Float[Array, "p fields lanes"] | None
    # At least the 2-norm of each column's error.
    uncertainty: Float[Array, "n lanes"]
    how: Regularisation


class Inverted(NamedTuple):
    """`Regressed` documents the fields."""

    solution: Float[Array, "n fields lanes"]
    spread: Float[Array, "n lanes"]
    rank: Int[Array, " lanes"]
    wanted: Int[Array, " lanes"]
    flat: Bool[Array, " lanes"]
    condition: Float[Array, " lanes"]
    converged: Bool[Array, " lanes"]


def _by_svd(system: Centred, decompose: Decompose, fmt: Format) -> Inverted:
    # The format's digits, but the range that the data needs.
    held = parse_format(system.matrix.dtype)
    fl = Arithmetic(Format(held.exponent_bits, fmt.mantissa_bits) if fmt.emulated else held)
    made = factorise(decompose, system.matrix, system.uncertainty, fmt, system.how)
    found = solution(made, system.matrix, system.sides, system.how.ridge, fl)
    counts = made.rank, made.wanted
    return Inverted(found, norm(made.basis, 1), *counts, made.flat, made.condition, made.converged)


def regress(given: Regression, decompose: Decompose, fmt: Format) -> Regressed:
    lanes, dtype = set_count(given), given.matrix.dtype
    # XLA would check constant weights for every set while it compiles, which takes many seconds.
    given = dataclasses.replace(given, weights=lax.optimization_barrier(given.weights))
    given = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), to_lanes(given))
    rows = _Rows(given)
    matrix, centre = rows.centred(given.matrix)
    sizes = jnp.where(rows.usable[:, None], given.matrix, 0)[rows.skipped :] * rows.roots[:, None]
    uncertainty = given.rounding * norm(rows.roots) + given.relative * norm(sizes)
    scale, how = power_of_two(-magnitude(matrix, (0, 1)), dtype), given.how
    if how.ridge is not None:
        how = how._replace(ridge=how.ridge / rows.heaviest * scale * scale)
    system = Centred(matrix * scale, None, uncertainty * scale, how)

    if given.rhs is None:
        made = _by_svd(system, decompose, fmt)
        found = jnp.pad(made.solution * rows.roots * scale, ((0, 0), (rows.skipped, 0), (0, 0)))
        spread = centre = level = residual = jnp.zeros((0, lanes), dtype)
    else:
        sides, level = rows.centred(given.rhs.swapaxes(0, 1))
        power = magnitude(sides)
        sides, unit = sides * power_of_two(-power, dtype), power_of_two(power, dtype)
        made = _by_svd(system._replace(sides=sides), decompose, fmt)
        rest = root(jnp.sum((sides - product(system.matrix, made.solution)) ** 2, 0))
        found, residual = made.solution * scale * unit, rest * unit * jnp.sqrt(rows.heaviest)
        spread = made.spread * scale / jnp.sqrt(rows.heaviest)
    failed = (rows.status == 0) & ~made.converged
    result = Regressed(
        solution=found,
        status=jnp.where(failed, np.int32(Status.NOT_CONVERGED), rows.status),
        rows=rows.usable.sum(0, dtype=np.int32),
        rank=made.rank,
        wanted=made.wanted,
        flat=made.flat,
        condition=made.condition,
        spread=spread,
        centre=centre,
        level=level,
        residual=residual,
    )
    return jax.tree.map(lambda x: x.T, result)
