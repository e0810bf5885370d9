"""Draw docs/stencils.png from the stencils' own points."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxsimplex as jsx

X, DIRECTIONS = np.zeros(2), np.array([[1.0, 0.2], [0.3, 0.9]])
STENCILS = {
    "GSG: x + d": jsx.gsg(X, DIRECTIONS),
    "GCSG: x + d, x − d": jsx.gcsg(X, DIRECTIONS),
    "GACSG: x + d, x − r": jsx.gacsg(X, DIRECTIONS, np.array([[0.5, 0.1], [0.05, 0.6]])),
}


def main() -> None:
    figure = Figure((6, 2.1), layout="constrained")
    for axes, (title, s) in zip(figure.subplots(1, 3), STENCILS.items(), strict=True):
        for place, point in enumerate(np.asarray(s.points[1:])):
            colour = "#0072B2" if place < len(DIRECTIONS) else "#D55E00"
            axes.plot(*np.column_stack([X, point]), "-o", color=colour, markevery=[1])
        axes.plot(*X, "ko")
        axes.annotate("x", X, (6, -11), textcoords="offset points")
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.1, 1.1), aspect=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs" / "stencils.png", dpi=110)


if __name__ == "__main__":
    main()
