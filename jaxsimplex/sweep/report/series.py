"""Rows that differ only in their diameter, and the best diameter among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from ..compute.grid import Cell
from ..settings import STAGES

# A column holds numbers or text.
Row = dict[str, Any]
Key = TypeVar("Key")
BEST = ("observed_best_diameter", "predicted_best_diameter")
_AXES = Cell._fields[:-1]


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def series(rows: Iterable[Row]) -> list[list[Row]]:
    return list(grouped(rows, lambda row: tuple(row[axis] for axis in _AXES)).values())


def best_row(rows: list[Row]) -> Row:
    """The least median error. A cell whose sets were mostly flagged counts only if all were."""
    return min(rows, key=lambda row: (row["flagged"] > 0.5, row["error_median"]))


def _predicted(rows: list[Row]) -> float:
    """The paper's minimal diameter, from the cell nearest to it, since its constants are local."""
    found = [(row["minimal_diameter_median"], row["diameter"]) for row in rows]
    usable = [pair for pair in found if 0 < pair[0] < math.inf]
    return min(usable, key=lambda pair: abs(math.log(pair[0] / pair[1])), default=[math.inf])[0]


def with_best_diameters(rows: list[Row]) -> list[Row]:
    found: list[Row] = []
    for group_rows in series(rows):
        best = dict(
            zip(BEST, (best_row(group_rows)["diameter"], _predicted(group_rows)), strict=True)
        )
        found += [row | best for row in group_rows]
    return found


def correct_digits(row: Row, quantile: str = "error_median") -> float:
    error, size = row[quantile], row["gradient_norm_median"]
    if error == 0:
        return 16.0
    return min(16.0, max(0.0, math.log10(size / error))) if 0 < size / error < math.inf else 0.0


def precisions_of(row: Row) -> tuple[str, ...]:
    return tuple(row[stage] for stage in STAGES)


def precision_label(row: Row) -> str:
    """One name, or those of the points, the function and the solve."""
    names = precisions_of(row)
    return names[0] if len(set(names)) == 1 else "/".join(names)


def varying(rows: list[Row]) -> Callable[[Row], list[str]]:
    """Labels for a row's place on the lesser axes, where these rows differ on them."""
    adapted = [row for row in rows if row["method"] == "gacsg"]
    axes = [
        a for a in ("p", "condition", "noise", "abs_noise") if len({row[a] for row in rows}) > 1
    ]
    shapes = [a for a in ("stretch", "angle") if len({row[a] for row in adapted}) > 1]

    def labels(row: Row) -> list[str]:
        shown = axes + shapes * (row["method"] == "gacsg")
        return [f"{a} {row[a]:g}" if not isinstance(row[a], str) else row[a] for a in shown]

    return labels
