"""Each point's neighbours and their weights, from the forms that people have them in, as tables."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.arguments import as_array, without_mask
from .arguments import checked_weights, is_known

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import AnyArray

# A table is at most this many times as wide as the mean of its rows, and a little more.
_MOST_PADDING = 3


class Neighbours(NamedTuple):
    """The first table has a row for every point. Cells too full for it are in later ones."""

    # None stands for all the points.
    rows: Int[np.ndarray, " cells"] | None
    indices: Int[AnyArray, "cells m"]


def _check_shape(shape: tuple[int, ...], count: int) -> None:
    if len(shape) != 2 or shape[0] != count or shape[1] == 0:
        raise ValueError(
            f"neighbours must have shape ({count}, m), one row for each point, got {shape}"
        )


def _ragged(
    widths: Int[np.ndarray, " N"], entries: np.ndarray, in_one_table: bool
) -> list[Neighbours]:
    starts, left = np.cumsum(widths) - widths, np.arange(len(widths))
    tables: list[Neighbours] = []
    entries = np.append(entries, np.int8(-1))
    while len(left):
        fits = (widths[left] <= _MOST_PADDING * (widths[left].mean() + 1)) | in_one_table
        rows = left[fits] if tables else left
        own = widths[rows] if tables else widths * fits
        columns = np.arange(max(own.max(), 1))
        places = np.where(columns < own[:, None], starts[rows, None] + columns, -1)
        tables.append(Neighbours(rows if tables else None, entries[places]))
        left = left[~fits]
    return tables


def _check_range(tables: list[Neighbours], count: int) -> None:
    known, ends = [np.asarray(table.indices) for table in tables], []
    for (rows, _), indices in zip(tables, known, strict=True):
        ends += [indices.min(), indices.max()]
        if ends[-2] < -1 or ends[-1] > count:
            row, column = np.argwhere((indices < -1) | (indices > count))[0]
            raise ValueError(
                f"neighbours[{row if rows is None else rows[row]}, {column}] is "
                f"{indices[row, column]}, which is out of range for {count} points; use -1 where "
                "there is no neighbour"
            )
    if max(ends) == count and 0 < known[0][0, 0] < count and all(x.all() for x in known):
        raise ValueError(
            f"neighbours holds {count} but never 0, so it seems to count from 1; subtract 1, or "
            "use -1 where there is no neighbour"
        )


def _is_listed(rows: PyTree) -> bool:
    listed = isinstance(rows, list | tuple) or getattr(rows, "dtype", None) == np.dtype(object)
    return listed and all(np.ndim(row) == 1 for row in rows)


def _sparse(matrix: PyTree, name: str, count: int) -> PyTree:
    if matrix.shape != (count, count):
        raise ValueError(
            f"{name} is an adjacency matrix of shape {matrix.shape}, but {count} points need one "
            f"of shape {count, count}"
        )
    return matrix.tocsr()


def checked(neighbours: PyTree, count: int, in_one_table: bool = False) -> list[Neighbours]:
    if hasattr(neighbours, "tocsr"):
        rows, columns = (_sparse(neighbours, "neighbours", count) != 0).nonzero()
        tables = _ragged(np.bincount(rows, minlength=count), columns, in_one_table)
    elif _is_listed(neighbours):
        _check_shape((len(neighbours), 1), count)
        entries = np.array(list(itertools.chain(*neighbours)) or [0])
        entries = entries.astype(np.int64) if entries.dtype.kind == "u" else entries
        tables = _ragged(np.array([len(row) for row in neighbours]), entries, in_one_table)
    else:
        tables = [Neighbours(None, as_array(without_mask(neighbours, -1), "neighbours"))]
    if (first := tables[0].indices).dtype.kind not in "iu":
        raise TypeError(f"neighbours must hold integers, got {first.dtype}")
    _check_shape(first.shape, count)
    if is_known(first):
        _check_range(tables, count)
    return tables


def weights_by_table(
    weights: PyTree, neighbours: PyTree, tables: list[Neighbours]
) -> list[Float[AnyArray, "..."]]:
    """From a sparse matrix, from lists like the neighbours', or from one padded array."""
    count = len(tables[0].indices)
    if hasattr(weights, "tocsr"):
        matrix = _sparse(weights, "weights", count)
        checked_weights(matrix.data, "entries")
        return [_looked_up(matrix, table) for table in tables]
    if _is_listed(weights) and len({len(row) for row in weights}) > 1:
        widths = [len(row) for row in weights]
        if not _is_listed(neighbours) or widths != [len(row) for row in neighbours]:
            raise ValueError(
                "weights has rows of unequal lengths, so neighbours must be lists of those lengths"
            )
        entries = np.asarray(checked_weights(np.concatenate(list(weights)), "entries"))
        return [np.maximum(own, 0) for _, own in _ragged(np.array(widths), entries, False)]
    whole = shaped_weights(weights, (count, max(table.indices.shape[1] for table in tables)))
    return [
        (whole if rows is None or whole.ndim == 1 else whole[rows])[..., : indices.shape[1]]
        for rows, indices in tables
    ]


def _looked_up(matrix: PyTree, table: Neighbours) -> Float[np.ndarray, "cells m"]:
    count, indices = matrix.shape[0], np.asarray(table.indices)
    rows = (np.arange(count) if table.rows is None else table.rows).repeat(indices.shape[1])
    return np.asarray(matrix[rows, indices.ravel() % count], float).reshape(indices.shape)


def shaped_weights(weights: object, shape: tuple[int, ...]) -> Float[AnyArray, "..."]:
    shares = checked_weights(weights, "m")
    if shares.shape not in (shape, shape[1:]):
        raise ValueError(f"weights must have the shape of neighbours, {shape}, got {shares.shape}")
    return shares
