"""Each point's neighbours, from the forms that people have them in, as tables of indices."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.arguments import as_array, without_mask
from .arguments import is_known

if TYPE_CHECKING:
    from jaxtyping import Int, PyTree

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


def checked(neighbours: PyTree, count: int, in_one_table: bool = False) -> list[Neighbours]:
    listed = isinstance(neighbours, list | tuple) or getattr(neighbours, "dtype", None) == np.dtype(
        object
    )
    if hasattr(neighbours, "tocsr"):
        if neighbours.shape != (count, count):
            raise ValueError(
                f"neighbours is an adjacency matrix of shape {neighbours.shape}, but {count} "
                f"points need one of shape {count, count}"
            )
        rows, columns = (neighbours.tocsr() != 0).nonzero()
        tables = _ragged(np.bincount(rows, minlength=count), columns, in_one_table)
    elif listed and all(np.ndim(row) == 1 for row in neighbours):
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
