"""sweep.png: error against diameter. It needs matplotlib, so only the command imports it."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .rows import FORMAT_VERSION
from .series import Row, best_row, grouped, precision_label, series, varying

MOST_PANELS = 36
# Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "error_median": ("median error", {"linewidth": 1.6}),
    "bound_median": ("our bound", {"linewidth": 1.0, "linestyle": "--"}),
    "paper_bound_median": ("paper's bound", {"linewidth": 1.0, "linestyle": ":"}),
}
_OBSERVED: dict[str, Any] = {
    "marker": "o",
    "markersize": 5,
    "linestyle": "",
    "markeredgecolor": "white",
}
_NO_DIGIT: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "-.", "zorder": 1}
_PREDICTED: dict[str, Any] = {"marker": "^", "markersize": 6, "linestyle": ""}


def _draw_series(axes: Axes, rows: list[Row], colour: str) -> None:
    def column(name: str) -> np.ndarray:
        values = np.array([row[name] for row in rows], float)
        return np.where((values > 0) & (values < np.inf), values, np.nan)

    diameters, best = column("diameter"), best_row(rows)
    axes.fill_between(
        diameters, column("error_q10"), column("error_q90"), color=colour, alpha=0.2, linewidth=0
    )
    for name, (_, style) in _LINES.items():
        axes.plot(
            diameters, column(name), color=colour, marker="_" if len(rows) == 1 else "", **style
        )
    if 0 < best["error_median"] < np.inf:
        axes.plot(best["diameter"], best["error_median"], color=colour, zorder=3, **_OBSERVED)
    if 0 < (predicted := best["predicted_best_diameter"]) < np.inf:
        axes.plot(
            predicted, 0.025, color=colour, transform=axes.get_xaxis_transform(), **_PREDICTED
        )


def _mark_gradient(axes: Axes, rows: list[Row]) -> None:
    """An error above the gradient's own size leaves no correct digit."""
    sizes = [size for row in rows if 0 < (size := row["gradient_norm_median"]) < np.inf]
    if sizes:
        axes.axhline(float(np.median(sizes)), **_NO_DIGIT)


def _legend(colours: dict[str, str]) -> list[Artist]:
    handles: list[Artist] = [Patch(color=colour, label=label) for label, colour in colours.items()]
    handles += [
        Line2D([], [], color="0.25", label=label, **style) for label, style in _LINES.values()
    ]
    return [
        *handles,
        Patch(color="0.25", alpha=0.2, linewidth=0, label="10% to 90% of errors"),
        Line2D([], [], color="0.25", label="observed best Δ", **_OBSERVED),
        Line2D([], [], color="0.25", label="paper's minimal Δ", **_PREDICTED),
        Line2D([], [], label="gradient's size (no correct digit)", **_NO_DIGIT),
    ]


def picture(rows: list[Row]) -> tuple[Figure, int]:
    """A panel for each function and method, with a colour for each precision.

    Also returns the number of panels that did not fit.
    """
    labels = varying(rows)

    def title(row: Row) -> str:
        name = row["function"] if len(row["function"]) <= 30 else "…" + row["function"][-29:]
        estimated = "\nconstants estimated" if row["constants"] == "estimated" else ""
        return (
            ", ".join([row["method"].upper(), *labels(row)])
            + f": {name}, n = {row['n']}{estimated}"
        )

    panels = list(grouped(rows, lambda row: (row["function"], title(row))).items())
    shown, methods = panels[:MOST_PANELS], len({row["method"] for row in rows})
    across = min(len(shown), methods if methods > 1 else 3)
    down = math.ceil(len(shown) / across)
    names = dict.fromkeys(map(precision_label, rows))
    colours = {name: _COLOURS[i % len(_COLOURS)] for i, name in enumerate(names)}

    # Without math text, a dollar sign in a function's name stays a dollar sign.
    with matplotlib.rc_context(_STYLE | {"text.usetex": False}):
        figure = Figure(
            (max(3.3 * across, 6.5), 2.9 * down + (0.6 if across > 1 else 1.8)),
            layout="constrained",
        )
        first_of: dict[str, Axes] = {}
        for place, ((function, name), group_rows) in enumerate(shown):
            axes = figure.add_subplot(down, across, place + 1, sharey=first_of.get(function))
            first_of.setdefault(function, axes)
            axes.set(xscale="log", yscale="log")
            for one in series(group_rows):
                _draw_series(axes, one, colours[precision_label(one[0])])
            if not any(0 < row[k] < np.inf for row in group_rows for k in _LINES):
                axes.set(
                    xlim=(group_rows[0]["diameter"] / 2, group_rows[-1]["diameter"] * 2),
                    ylim=(0.1, 10),
                )
            _mark_gradient(axes, group_rows)
            axes.set_title(name, parse_math=False, y=1)  # or each drawing would work y out anew
            axes.grid(color="0.92", linewidth=0.6)
            axes.set_axisbelow(True)
            axes.set_xlabel("diameter Δ" if place >= len(shown) - across else "")
            axes.set_ylabel("" if place % across else "gradient error (2-norm)")
        figure.legend(
            handles=_legend(colours),
            loc="outside lower center",
            ncols=5 if across > 2 else 3,
            frameon=False,
        )
    return figure, len(panels) - len(shown)


def draw(rows: list[Row], path: Path) -> int:
    """Save the `picture`, and return the number of panels that did not fit."""
    (figure, left_out), draft = picture(rows), path.with_name(path.name + ".part")
    with matplotlib.rc_context(_STYLE | {"text.usetex": False}):
        figure.savefig(
            draft, format="png", dpi=200, metadata={"format_version": str(FORMAT_VERSION)}
        )
    draft.replace(path)
    return left_out
