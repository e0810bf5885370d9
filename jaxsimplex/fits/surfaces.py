"""Whether a cloud fills a volume, or lies on a curve or a surface.

On a surface no neighbour lies steeply off a cell's plane, and what little they do is explained by
a quadratic, or by the coordinates' rounding. If it is not, the cloud may be a thin volume. Where
the mesh has several layers, the neighbours' neighbours lie further off the plane than they do.
Where they do not, nothing in the points tells it from a surface that was measured with noise.

One cell may mislead, so most of a sample must agree. The code works on NumPy's arrays or JAX's.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.backend import contract, namespace, possibly

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from ..core.typing import AnyArray

    Rows = Float[AnyArray, "cells rows n"]

# The neighbours of a cell whose own neighbours are taken too.
FOLLOWED = 8
# The sine of the steepest angle from a cell's plane, and the share of the heights above that plane
# which a quadratic may leave.
_STEEPEST, _UNEXPLAINED = 0.5, 0.3
_AGREEING = 0.7
# A quadratic must be tested on this many more points than it has coefficients.
_SPARE_POINTS = 2
_MOST_DECIMALS = 6
# A patch is thin if a quadratic leaves less than this share of its size.
_THIN = 0.3
# The sine from which a neighbour lies straight above a point, as only in a mesh of layers.
_STACKED = 0.9
# The neighbours' share of the squared heights of both rings: 1/2 for noise, and 1/3 for layers.
_LAYERED = 0.43


class Patches(NamedTuple):
    """Offsets from the points of some cells. An absent one is 0."""

    near: Float[AnyArray, "cells m n"]
    # The neighbours, and then those of the first `FOLLOWED`, with the index of each, or -1.
    far: Float[AnyArray, "cells rows n"]
    indices: Int[AnyArray, "cells rows"]
    # That of a plane whose coordinates were rounded.
    thickness: Float[AnyArray, " n"]


class Spread(NamedTuple):
    # 1 for a curve, 2 for a surface, and otherwise the number of coordinates.
    dimension: Int[AnyArray, ""]
    # Whether it is either one thin layer, or a curve or a surface with noise.
    ambiguous: Bool[AnyArray, ""]


def _unit(x: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    length = (x * x).sum(-1, keepdims=True) ** 0.5
    return x / namespace(x).where(length > 0, length, 1)


def _along(rows: Rows, direction: Float[AnyArray, "cells n"]) -> tuple[AnyArray, Rows]:
    """Each row's coordinate along the direction, and the rest of it."""
    coordinate = contract("crn,cn->cr", rows, direction)
    return coordinate, rows - coordinate[..., None] * direction[:, None]


def _main_direction(rows: Rows) -> Float[AnyArray, "cells n"]:
    longest = (rows * rows).sum(2, keepdims=True).argmax(1, keepdims=True)
    direction = namespace(rows).take_along_axis(rows, longest, 1)[:, 0]
    for _ in range(2):
        direction = _unit(contract("cr,crn->cn", _along(rows, direction)[0], rows))
    return direction


def _left_by(terms: list[Float[AnyArray, "cells rows"]], heights: Rows) -> Rows:
    """What a least-squares fit of the terms leaves."""
    xp, n = namespace(heights), heights.shape[2]
    columns = xp.concatenate([xp.stack(terms, 1), heights.swapaxes(1, 2)], 1)
    while columns.shape[1] > n:
        columns = _along(columns[:, 1:], _unit(columns[:, 0]))[1]
    return columns.swapaxes(1, 2)


def _last_decimal(near: Rows) -> Float[AnyArray, ""]:
    """The largest power of ten of which all the offsets are multiples, or 0."""
    xp, grids = namespace(near), (0.1 ** np.arange(_MOST_DECIMALS + 1)).astype(near.dtype)
    counts = near.reshape(-1, 1) / grids
    whole = xp.round(counts)
    return (grids * ((abs(counts - whole) < 0.05) & ((whole != 0) | (counts == 0))).all(0)).max()


def _inner_share(
    squares: Float[AnyArray, "cells rows"], present: Bool[AnyArray, "cells rows"], m: int
) -> Float[AnyArray, ""]:
    """The mean over the followed neighbours, as a share of that plus the mean over theirs."""
    xp, counts = namespace(squares), present.astype(squares.dtype)
    inner, outer = (
        squares[:, ring].sum(1) / counts[:, ring].sum(1)
        for ring in (np.s_[: min(m, FOLLOWED)], np.s_[m:])
    )
    shares = inner / (inner + outer)
    return xp.nansum(shares) / (shares >= 0).astype(squares.dtype).sum()


def spread(patches: Patches) -> Spread:
    xp, (_, m, n) = namespace(patches.far), patches.near.shape
    near, far = (xp.where(xp.isfinite(x), x, 0) for x in patches[:2])
    size = abs(far).max((1, 2), keepdims=True)
    used, size = size.ravel() > 0, xp.where(size > 0, size, 1)
    slopes, heights, coordinates = _unit(near / size), far / size, []
    found, ambiguous = xp.asarray(n, np.int32), xp.zeros((), bool)
    widths = (heights * heights).sum((1, 2))

    def mostly(flags: Bool[AnyArray, " cells"]) -> Bool[AnyArray, ""]:
        return (flags & used).sum().astype(far.dtype) > _AGREEING * used.sum().astype(far.dtype)

    for k in range(1, min(n, 3)):
        direction = _main_direction(slopes)
        (coordinate, heights), slopes = _along(heights, direction), _along(slopes, direction)[1]
        coordinates.append(coordinate)
        steepest = (slopes * slopes).sum(2).max(1) ** 0.5
        narrow = (heights * heights).sum((1, 2)) < _STEEPEST**2 * widths
        level, narrow = steepest < _STEEPEST, narrow & (steepest < _STACKED)
        if not possibly(mostly(level | narrow) & (found == n)):
            continue
        products = [a * b for a, b in itertools.combinations_with_replacement(coordinates, 2)]
        off_plane, off_quadratic = (
            _left_by(terms, heights) ** 2 for terms in (coordinates, coordinates + products)
        )
        ordered = xp.sort(patches.indices, 1)
        distinct = (ordered[:, 1:] != ordered[:, :-1]).sum(1) + (ordered[:, 0] >= 0)
        rows = (ordered >= 0).sum(1, keepdims=True).astype(far.dtype)
        rounding = (patches.thickness + _last_decimal(near) / 2) / size[:, 0]
        flat = (off_plane.sum(1) <= rows * rounding**2).all(1) & (distinct > k)
        tested, left = distinct >= k + len(products) + _SPARE_POINTS, off_quadratic.sum((1, 2))
        curved = tested & (left < _UNEXPLAINED**2 * off_plane.sum((1, 2)))
        found = xp.where(mostly(level & (flat | curved)) & (found == n), k, found)
        thin = mostly(narrow & tested & (left < _THIN**2 * widths))
        ambiguous |= thin & (_inner_share(off_quadratic.sum(2), patches.indices >= 0, m) > _LAYERED)
    return Spread(found, ambiguous & (found == n))
