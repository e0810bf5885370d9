"""A sweep as text: a line for each series."""

from __future__ import annotations

from tabulate import tabulate

from ..functions.subject import Subject
from .series import Row, best_row, correct_digits, grouped, precision_label, series, varying

_HEADINGS = (
    "\nmethod",
    "\nprecision",
    "observed\ndiameter",
    "predicted\ndiameter",
    "median\nerror",
    "\ndigits",
    "our\nbound",
    "paper's\nbound",
    "ours\nexceeded",
    "paper's\nexceeded",
    "\nflagged",
)
_ALIGNMENT = ("left",) * 2 + ("right",) * 9


def _share(share: float) -> str:
    return "0" if share == 0 else "<0.1%" if share < 1e-3 else f"{share:.1%}"


def _line(rows: list[Row], labels: list[str]) -> list[str]:
    best = best_row(rows)
    at_edge = "*" * (
        len(rows) > 1 and best["diameter"] in (rows[0]["diameter"], rows[-1]["diameter"])
    )
    sizes = [
        best[k]
        for k in ("predicted_best_diameter", "error_median", "bound_median", "paper_bound_median")
    ]
    predicted, error, *bounds = (f"{size:.1e}" for size in sizes)
    exceeded = (
        sum(row[k] for row in rows) / len(rows) for k in ("bound_exceeded", "paper_bound_exceeded")
    )
    return [
        ", ".join([best["method"], *labels]),
        precision_label(best),
        f"{at_edge}{best['diameter']:.1e}",
        predicted,
        error,
        f"{correct_digits(best):.1f}",
        *bounds,
        *map(_share, (*exceeded, best["flagged"])),
    ]


def _origins(row: Row, subject: Subject) -> str:
    constants = "known constants" if row["constants"] == "known" else "constants estimated"
    if subject.autodiff is not None:
        return constants
    return (
        f"{constants}\nAutodiff cannot give its gradient, so the truth is jsx.estimate's in "
        "float64, and no error is shown as below that one's."
    )


def table(rows: list[Row], subjects: dict[tuple[str, int], Subject], relative: bool) -> str:
    text = []
    for (name, n), group_rows in grouped(rows, lambda row: (row["function"], row["n"])).items():
        first, labels = group_rows[0], varying(group_rows)
        text += [
            f"{name}: n = {n}, {first['sets']:,} sets a cell, {_origins(first, subjects[name, n])}"
        ]
        lines = [_line(one, labels(one[0])) for one in series(group_rows)]
        text += [
            tabulate(lines, _HEADINGS, "plain", colalign=_ALIGNMENT, disable_numparse=True),
            "",
        ]
    if any("*" in line for line in text):
        text += ["* At an end of the diameters tried; a better one may lie beyond."]
    if any("/" in precision_label(row) for row in rows):
        text += ["Three precisions are those of the points, the function and the solve."]
    if relative:
        text += ["Diameters are in units of each entry of x; errors, of the nearest power of two."]
    text += [
        "Rounding dominates the error below the best diameter, and truncation above it.",
        "'exceeded' counts all diameters; errors and bounds are medians at the observed best.",
    ]
    return "\n".join(text)
