"""A sweep as text: a line for each series, then a recommendation."""

from __future__ import annotations

import math

from ...core.precision import parse_format
from ..settings import STAGES
from .series import Row, best_row, grouped, precision_label, series, varying

_HEADINGS = (
    ("", "", "best diameter", "", "median", "", "median bound", "", "exceeded", "", ""),
    (
        "method",
        "precision",
        "observed",
        "predicted",
        "error",
        "digits",
        "ours",
        "paper",
        "ours",
        "paper",
        "flagged",
    ),
)


def correct_digits(row: Row, quantile: str = "error_median") -> float:
    error, size = row[quantile], row["gradient_norm_median"]
    if error == 0:
        return 16.0
    return min(16.0, max(0.0, math.log10(size / error))) if 0 < size / error < math.inf else 0.0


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


def _aligned(lines: list[list[str]]) -> list[str]:
    spans, names = _HEADINGS
    widths = [max(map(len, column)) for column in zip(names, *lines, strict=True)]
    top = ""
    for place, span in enumerate(spans):
        if span:
            top = (
                top.ljust(sum(widths[:place]) + 2 * place + widths[place] - len(names[place]))
                + span
            )

    def joined(line: tuple[str, ...] | list[str]) -> str:
        cells = zip(line, widths, strict=True)
        return "  ".join(
            text.ljust(w) if i < 2 else text.rjust(w) for i, (text, w) in enumerate(cells)
        )

    return [top, joined(names), *map(joined, lines)]


def _cost(row: Row) -> tuple[int, int]:
    """Bits, and then evaluations."""
    formats = [parse_format(row[stage]) for stage in STAGES]
    return sum(f.exponent_bits + f.mantissa_bits for f in formats), 1 if row[
        "method"
    ] == "gsg" else 2


def _advice(rows: list[Row], digits: float) -> str:
    bests = [best_row(members) for members in series(rows)]
    enough = [
        row for row in bests if correct_digits(row, "error_q90") >= digits and row["flagged"] < 0.1
    ]
    if enough:
        row = min(enough, key=lambda row: (_cost(row), row["error_q90"]))
    else:
        row = min(bests, key=lambda row: row["error_q90"])
    method = ", ".join([row["method"], *varying(rows)(row)])
    return (
        f"{'use' if enough else 'nothing tried is enough; the best is'} "
        f"{precision_label(row)} with {method} at diameter {row['diameter']:.2g} "
        f"({correct_digits(row, 'error_q90'):.1f} digits)"
    )


def table(rows: list[Row], digits: float) -> str:
    """`digits` is the accuracy that the recommendation must reach."""
    text = []
    for (name, n), members in grouped(rows, lambda row: (row["function"], row["n"])).items():
        first, labels = members[0], varying(members)
        constants = (
            "known constants"
            if first["constants"] == "known"
            else "constants estimated by autodiff"
        )
        text += [f"{name}: n = {n}, {first['sets']:,} sets a cell, {constants}"]
        text += [*_aligned([_line(one, labels(one[0])) for one in series(members)]), ""]
    if any("*" in line for line in text):
        text += ["* At an end of the diameters tried; a better one may lie beyond."]
    if any("/" in precision_label(row) for row in rows):
        text += ["Three precisions are those of the points, the function and the solve."]
    text += [
        "Rounding dominates the error below the best diameter, and truncation above it.",
        "'exceeded' counts all diameters; the other columns are at the observed best.",
        "",
        f"Recommendation, as the cheapest way to {digits:g} correct digits in 9 sets of 10:",
    ]
    # Noise comes with the problem, so it is not among the things to choose.
    problems = grouped(
        rows, lambda row: (row["function"], row["n"], row["noise"], row["abs_noise"])
    )
    for (name, n, noise, abs_noise), members in problems.items():
        noises = [f", {k} {v:g}" for k, v in (("noise", noise), ("abs_noise", abs_noise)) if v]
        text += [f"  {name}, n = {n}{''.join(noises)}: {_advice(members, digits)}"]
    return "\n".join(text)
