"""The arithmetic of a gradient operator: factorising its cells, and applying them to values."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import contract
from ..core.batching import Platform, map_chunks, over_sets
from ..core.fields import with_fields
from ..core.norms import row_sums
from ..linalg import gathered
from ..linalg.dispatch import Method
from ..linalg.system import Constant, Regularisation
from .batch import change_in, chunk_size, differentiable_regress, regress_on
from .given import Given
from .model import Model, Sites, inverse, status_of

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from .model import Regress


class Cells(NamedTuple):
    """Each point's neighbours, seen from that point. An absent one has the offset 0."""

    offsets: Float[Array, "N m n"]
    # None stands for 1/d².
    weights: Float[Array, "N m"] | None
    # That of the point's own coordinates.
    rounding: Float[Array, "N n"]
    how: Regularisation
    # False for a neighbour that is the point itself, to within rounding.
    apart: Bool[Array, "N m"] | None = None
    # The distance that has the default weight 1, which keeps the others in range. None is 1.
    unit: Float[Array, " 1"] | None = None

    def sites(self) -> Sites:
        weights = self.weights
        if weights is None:
            scaled = self.offsets if self.unit is None else self.offsets / self.unit[:, None, None]
            squares, least = row_sums(scaled**2), 4 * np.finfo(scaled.dtype).tiny
            weights = 1 / jnp.where(squares < 1 / least, jnp.maximum(squares, least), 1 / least)
        weights = jnp.where(row_sums(self.offsets, jnp.abs) == 0, 0, weights)
        weights = weights if self.apart is None else jnp.where(self.apart, weights, 0)
        return Sites(self.offsets, weights, jnp.zeros_like(self.rounding), self.rounding, self.how)

    def with_own_points(self) -> Sites:
        """With each point itself as its first sample."""
        sites = self.sites()
        points = jnp.pad(sites.points, ((0, 0), (1, 0), (0, 0)))
        weights = jnp.pad(sites.weights, ((0, 0), (1, 0)), constant_values=1)
        return sites._replace(points=points, weights=weights)


class Factorised(NamedTuple):
    matrix: Float[Array, "N m n"]
    status: Int[Array, " N"]
    condition: Float[Array, " N"]
    rank: Int[Array, " N"]


def _factorise_chunk(model: Model, regress: Regress, part: Cells) -> Factorised:
    found, (_, m, n) = (
        inverse(regress, dataclasses.replace(model, constant=Constant.NONE), part.sites()),
        part.offsets.shape,
    )
    status, condition = status_of(found.plane, n, n, min(m, n))
    # One NaN is enough to spoil a slope, and XLA need not copy the rest.
    first = jnp.where((found.plane.rank == 0)[:, None, None], np.nan, found.matrix[:, :1, :n])
    matrix = lax.dynamic_update_slice_in_dim(found.matrix[..., :n], first, 0, 1)
    return Factorised(matrix, status, condition, found.plane.rank)


@dataclasses.dataclass(frozen=True)
class _Factoriser:
    model: Model
    method: Method

    def __call__(self, cells: Cells, platform: Platform) -> Factorised:
        run = functools.partial(_factorise_chunk, self.model, regress_on(self.method, platform))
        shape = cells.offsets.shape
        most = chunk_size(self.model, self.method, platform, shape, shape[2], False)
        return map_chunks(run, cells, most)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def factorised(model: Model, method: Method, cells: Cells) -> Factorised:
    like, dtype = jax.ShapeDtypeStruct, cells.offsets.dtype
    one = (
        like(cells.offsets.shape[1:], dtype),
        like((), np.int32),
        like((), dtype),
        like((), np.int32),
    )
    return over_sets(_Factoriser(model, method), cells, Factorised._make(one))


def _factorised_jvp(model: Model, method: Method, primals: tuple, tangents: tuple) -> tuple:
    exact = model.in_dtype(primals[0].offsets.dtype)
    plain = functools.partial(_factorise_chunk, exact, differentiable_regress)
    return factorised(model, method, primals[0]), change_in(plain, primals[0], tangents[0])


factorised.defjvp(_factorised_jvp, symbolic_zeros=True)


@dataclasses.dataclass(frozen=True)
class _Multiplier:
    method: Method

    def __call__(self, given: PyTree, platform: Platform) -> Float[Array, "N fields n"]:
        matrix, places, values = given
        return self.method.on(platform, *matrix.shape[1:]).multiply(matrix, places, values[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _multiplied(method: Method, given: tuple[Array, Array, Array]) -> Float[Array, "N fields n"]:
    def run(stored: tuple[Array, Array], values: Float[Array, "N fields"]) -> Array:
        one = jax.ShapeDtypeStruct((values.shape[1], stored[0].shape[2]), values.dtype)
        # Every device gets all the values, since a neighbour may be anywhere.
        return over_sets(_Multiplier(method), (*stored, values[None]), one)

    return with_fields(run, one_by_one=True)(given[:2], given[2])


def _multiplied_jvp(method: Method, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def plain(given: tuple[Array, Array, Array]) -> Array:
        # A cell without neighbours must not spread its NaN to the derivatives of the others.
        return gathered.multiply(jnp.where(jnp.isnan(given[0]), 0, given[0]), *given[1:])

    return _multiplied(method, primals[0]), change_in(plain, primals[0], tangents[0])


_multiplied.defjvp(_multiplied_jvp, symbolic_zeros=True)


@jax.jit(static_argnums=0)
def gradients(
    method: Method,
    matrix: Float[Array, "cells m n"],
    places: Int[Array, "cells m+1"],
    fields: Given,
) -> Float[Array, "cells *fields n"]:
    (count, *shape), matrix = fields.parts[0].shape, matrix.astype(fields.dtype)
    flat = fields.map(lambda x: x.reshape(count, math.prod(shape)))
    if len(flat.parts) == 1:
        found = _multiplied(method, (matrix, places, flat.parts[0])) * flat.unit
    else:
        others, own = flat.map(lambda x: x[places[:, 1:]]), flat.map(lambda x: x[places[:, :1]])
        found = contract("cmf,cmn->cfn", others.minus(own), matrix)
    return found.reshape(len(matrix), *shape, matrix.shape[2])
