"""The samples of a fit, and their differences within each set."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.norms import gamma, row_sums
from ..linalg.system import Regularisation
from ..simplex.constants import ONE_ROUNDING
from .given import DIFFERENCE_ROUNDINGS, Given, whole_periods
from .model import Allowed, Sites

if TYPE_CHECKING:
    from jaxtyping import Float


def _best(given: Given, scores: Array, axis: int) -> Given:
    """The first sample with the highest score. The samples' axis is kept."""
    index = lax.argmax(scores, scores.ndim - 1, np.int32)[(..., *[None] * -axis)]
    rank = max(index.ndim, given.parts[0].ndim)

    def lifted(x: Array) -> Array:
        return x[(None,) * (rank - x.ndim)]

    return given.map(lambda x: jnp.take_along_axis(lifted(x), lifted(index), axis, mode="clip"))


def _first_row(x: Float[Array, "*batch m n"]) -> Float[Array, "*batch n"]:
    return x[..., 0, :]


class Scattered(NamedTuple):
    """`fit` documents each field."""

    points: Given
    values: Given
    weights: Float[Array, "*#batch m"] | None
    at: Given | None
    period: Float[Array, " n"] | None
    # How far printing may have moved the points.
    printing: Float[Array, "*#batch n"] | None

    def _shares(self) -> Float[Array, "*batch m"]:
        """The weights, with 0 for every sample that is left out whatever its value."""
        weights = 1 if self.weights is None else lax.stop_gradient(self.weights)
        shares = weights + row_sums(0 * lax.stop_gradient(self.points.parts[0]))
        return jnp.where((shares > 0) & (shares < np.inf), shares, 0)

    def sites(self, how: Regularisation, bounded: bool) -> Sites:
        """Points whose digits JAX cannot hold, or that wrap around, are taken from the heaviest."""
        points, shares, dtype = self.points, self._shares(), self.points.dtype
        first = points if self.weights is None else _best(points, self.weights > 0, -2)
        at = self.at or first.map(_first_row)
        x, place = points.rounded(), at.rounded()
        size_of_at, present = abs(place), shares[..., None] > 0
        origin = wraps = jnp.zeros(x.shape[-1], dtype)
        if subtracted := points.is_fine or self.period is not None:
            reference = _best(points, shares, -2)
            x, place = points.minus(reference), at.minus(reference.map(_first_row))
            origin = abs(_first_row(reference.rounded()))
        lost_of_at = (subtracted or at.is_fine) * gamma(DIFFERENCE_ROUNDINGS, dtype) * abs(place)
        if self.period is not None:
            place -= whole_periods(place, self.period)
            turns = jnp.asarray(whole_periods(x - place[..., None, :], self.period))
            x, wraps = x - turns, jnp.where(present, abs(turns), 0).max(-2)
        doubt = None
        if bounded:
            # A place that was given with the points may have been rounded as they were.
            eps = ONE_ROUNDING * jnp.maximum(_first_row(points.spacing(present, -2)[0]), at.eps)
            of_at = eps * (size_of_at + at.tiny) + lost_of_at + at.flushed
            doubt = points.doubt(origin, wraps, present, subtracted)
            doubt = doubt._replace(at=of_at + doubt.absolute)
        weights = jnp.ones(x.shape[-2], dtype) if self.weights is None else self.weights
        rounding, doubt = lax.stop_gradient((points.rounding(origin, wraps), doubt))
        rounding = rounding if self.printing is None else rounding + self.printing
        return Sites(x, weights, place, rounding, how, doubt)

    def rises(self) -> tuple[Float[Array, "*batch m"], Float[Array, "*batch"] | float]:
        """The values less a level, which is the heaviest value if JAX cannot hold their digits."""
        values = self.values
        if not values.is_fine:
            return values.rounded(), 0.0
        level = _best(values, jnp.where(jnp.isfinite(values.parts[0]), self._shares(), 0), -1)
        return values.minus(level), level.rounded()[..., 0]

    def stated(
        self,
        rises: Float[Array, "*batch m"],
        is_complex: bool,
        lipschitz: Array,
        abs_noise: Array,
        noise: Array | None = None,
    ) -> Allowed:
        values, sizes = self.values, jnp.abs(self.values.rounded())
        sizes = sizes.sum(0) if is_complex else sizes
        noise = None if noise is None else noise[..., None]
        errors = values.errors(sizes, noise, abs_noise[..., None], self._shares() > 0, -1)
        errors += values.is_fine * gamma(DIFFERENCE_ROUNDINGS, values.dtype) * jnp.abs(rises)
        return lax.stop_gradient(Allowed(lipschitz[..., None], errors))
