"""What a cloud's points show of it: its dimension, where it may wrap around, and each cell."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import namespace, numpy_rules, possibly
from ..core.norms import row_maxima
from ..core.sequences import evenly_spread
from . import surfaces
from .arguments import is_known
from .given import Given, whole_periods
from .model import Doubt

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ..core.typing import AnyArray, SameArray

# The cells that stand for the cloud.
_SAMPLED_CELLS = 48
# Points are one if they agree to this many times eps.
_SAME_POINT = 2
# A neighbour lies across the domain if it is beyond this share of it, and this many usual reaches.
_ACROSS, _REACHES = 0.75, 4
# Turning a plane leaves it this many roundings thick, and six digits this share of its extent.
_TURNING, _SIX_DIGITS = 4, 4e-6


def _taken(table: SameArray, places: Int[AnyArray, "..."], whole: bool = True) -> SameArray:
    """On a mesh with explicit axes, a result that is not `whole` is divided as the places are."""
    if isinstance(table, np.ndarray):
        return np.take(table, places, 0, mode="clip")  # type: ignore[return-value]
    sharding = jax.typeof(table if whole else places).sharding
    spec = sharding.update(spec=jax.P()) if whole else sharding
    return table.at[places].get(  # type: ignore[return-value]
        mode="clip",
        wrap_negative_indices=False,
        out_sharding=spec if sharding.mesh.explicit_axes else None,
    )


class Survey(NamedTuple):
    """What holds for the whole cloud."""

    # The largest size of each coordinate, and the offset beyond which a neighbour is far.
    sizes: Float[AnyArray, " n"]
    across: Float[AnyArray, " n"]
    # The geometric mean of the cells' sizes.
    spacing: Float[AnyArray, " 1"]
    spread: surfaces.Spread


def surveyed(points: Given, indices: Int[AnyArray, "N m"], period: Array | None) -> Survey:
    """With NumPy if everything is known, since that needs no compiling."""
    if all(map(is_known, jax.tree.leaves((points, indices, period)))):
        own, indices, period = jax.device_get((points, indices, period))
        with np.errstate(all="ignore"):
            return _survey(own.rounded(), indices, period, points.eps)
    return _traced_survey(lax.stop_gradient(points.rounded()), indices, period, points.eps)


def _survey(
    x: Float[AnyArray, "N n"], indices: Int[AnyArray, "N m"], period: AnyArray | None, eps: float
) -> Survey:
    xp, count = namespace(x), len(x)
    columns = x.T.copy()
    low, high = columns.min(1), columns.max(1)
    if possibly(~xp.isfinite(high - low)):
        low = xp.where(finite := xp.isfinite(columns), columns, np.inf).min(1)
        high = xp.where(finite, columns, -np.inf).max(1)
    sizes, extent = xp.maximum(abs(low), abs(high)), high - low
    rows = np.unique(np.int32(evenly_spread(np.arange(_SAMPLED_CELLS)) * count))
    own, first = _taken(x, rows), _taken(indices, rows)
    followed = first[:, : surfaces.FOLLOWED]
    second = _taken(indices, followed)[..., : surfaces.FOLLOWED]
    second = xp.where(((followed >= 0) & (followed < count))[..., None], second, first[:, :1, None])
    names = xp.concatenate([first, second.reshape(len(rows), -1)], 1).astype(np.int32)
    far = _taken(x, names) - own[:, None]
    far = far - whole_periods(far, period)
    apart = (abs(far) > _SAME_POINT * eps * sizes).any(2) & xp.isfinite(far).all(2)
    apart &= (names >= 0) & (names < count)
    far, names = xp.where(apart[..., None], far, 0), xp.where(apart, names, -1)
    near = far[:, : first.shape[1]]
    thickness = _SIX_DIGITS * extent + _TURNING * eps * sizes.max()

    reach = abs(near).max(1)
    logs = xp.log(xp.where(filled := near.any((1, 2)), reach.max(1), 1))
    spacing = xp.exp(logs.sum(keepdims=True) / xp.maximum(filled.astype(x.dtype).sum(), 1))
    usual = filled[:, None] & (reach <= _ACROSS * extent)
    reach = xp.where(usual, reach, 0).sum(0) / usual.astype(x.dtype).sum(0)
    # A mesh that is only graded has no points between a cell's two ends.
    between = (4 * abs(own - (low + extent / 2)) < extent).any(0) & usual.any(0)
    across = xp.where(between, xp.maximum(_ACROSS * extent, _REACHES * reach), np.inf)
    spread = surfaces.spread(surfaces.Patches(near, far, names, thickness))
    return Survey(sizes, across, spacing, spread)


@jax.jit(static_argnums=3)
def _traced_survey(x: Array, indices: Array, period: Array | None, eps: float) -> Survey:
    with numpy_rules():
        return _survey(x, indices, lax.stop_gradient(period), eps)


class Kind(enum.IntEnum):
    """Of a neighbour. The later ones are the worse."""

    ABSENT = 0
    NEAR = 1
    FAR = 2
    NOT_FINITE = 3
    OUT_OF_RANGE = 4


class Cloud(NamedTuple):
    """The points, and the neighbours of some or all of them."""

    points: Given
    rows: Int[AnyArray, " cells"] | None
    indices: Int[Array, "cells m"]
    period: Float[Array, " n"] | None

    @jax.jit
    def seen(self) -> tuple[Float[Array, "cells m n"], Float[Array, "cells n"], Doubt]:
        """The neighbours' offsets, with 0 for an absent one, and the points' rounding."""
        points, (count, n) = self.points, self.points.parts[0].shape
        with numpy_rules():
            listed = ((self.indices >= 0) & (self.indices < count))[..., None]
            own = points if self.rows is None else points.map(lambda x: x[self.rows])
            # XLA fuses a gather of single numbers with what follows, but not one of rows.
            places = self.indices[..., None] * n + np.arange(n, dtype=np.int32)
            others = points.map(lambda x: _taken(x.ravel(), places, False))
            offsets = jnp.where(listed, others.minus(own.map(lambda x: x[:, None])), 0)
            sizes, wraps = abs(lax.stop_gradient(own.rounded())), jnp.zeros(n, points.dtype)
            if self.period is not None:
                turns = jnp.where(listed, whole_periods(offsets, self.period), 0)
                offsets -= turns
                wraps = jnp.nan_to_num(abs(lax.stop_gradient(turns))).max(1)
            return offsets, points.rounding(sizes, wraps), points.doubt(sizes, wraps, True, True)

    def kinds(
        self, survey: Survey, offsets: Float[Array, "cells m n"], rounding: Float[Array, "cells n"]
    ) -> Int[Array, "cells m"]:
        """From what `seen` gave."""

        def of_axis(offset: Array, same: Array, across: Array) -> Array:
            length = abs(offset)
            kind = jnp.where(length > across, Kind.FAR.value, (length > same).astype(np.int8))
            return jnp.where(length < np.inf, kind, Kind.NOT_FINITE.value)

        # A coordinate near 0, such as sin 2π, has the rounding of the point's larger ones.
        turned = jnp.minimum(row_maxima(rounding)[:, None], self.points.eps * survey.sizes)
        same = _SAME_POINT * jnp.maximum(rounding, turned)[:, None]
        stray = (self.indices < -1) | (self.indices > len(self.points.parts[0]))
        each = row_maxima(offsets, of_axis, same, survey.across)
        return jnp.where(stray, Kind.OUT_OF_RANGE.value, each)
