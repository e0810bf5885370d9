"""The cells that a sweep's axes span."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.precision import parse_format
from ..functions.problems import Problem
from ..settings import STAGES, Settings, SweepError

MOST_CELLS = 100_000
DEFAULT_VARIABLES = 4


class Cell(NamedTuple):
    """One point on every axis. Cells that differ only in diameter form a series."""

    function: str
    n: int
    p: int
    condition: float | str
    noise: float
    abs_noise: float
    method: str
    stretch: float
    angle: float
    points_precision: str
    function_precision: str
    solve_precision: str
    diameter: float

    @property
    def precisions(self) -> tuple[str, str, str]:
        return self.points_precision, self.function_precision, self.solve_precision


def centre(settings: Settings, problem: Problem, n: int) -> np.ndarray:
    if len(settings.x) not in (0, 1, n):
        raise SweepError(f"x must be one number, or {n} of them for dim {n}, got {len(settings.x)}")
    return np.broadcast_to(np.array(settings.x or problem.start(n), float), (n,))


def dims(settings: Settings, problem: Problem) -> tuple[int, ...]:
    return settings.dim or (
        len(settings.x) if len(settings.x) > 1 else problem.only or DEFAULT_VARIABLES,
    )


def _precisions(settings: Settings) -> list[tuple[str, ...]]:
    choices = (
        [getattr(settings, stage) or (common,) for stage in STAGES] for common in settings.precision
    )
    return list(dict.fromkeys(itertools.chain(*itertools.starmap(itertools.product, choices))))


def _ladder(points: str, values: str, x: np.ndarray) -> list[float]:
    """From where rounding swamps the step up to the size of x, more finely in a short format."""
    eps = max(parse_format(points).eps, parse_format(values).eps, 1e-12)
    per_decade, top = (4, 0.5) if eps > 1e-4 else (2, 0)
    scale = 10.0 ** round(math.log10(max(1, np.max(np.abs(x)))))
    rungs = range(round(per_decade * math.log10(eps)), int(per_decade * top) + 1)
    return [float(f"{scale * 10 ** (rung / per_decade):.3g}") for rung in rungs]


def _cells(settings: Settings, problems: dict[str, Problem]) -> Iterator[Cell]:
    for name, problem in problems.items():
        for n in dims(settings, problem):
            x = centre(settings, problem, n)
            if n == 1 and "gacsg" in settings.method and any(settings.angle):
                raise SweepError("a reflection cannot turn with dim 1; leave angle at 0")
            shapes = [
                (method, *shape)
                for method in settings.method
                for shape in (
                    itertools.product(settings.stretch, settings.angle)
                    if method == "gacsg"
                    else [(1.0, 0.0)]
                )
            ]
            noises = settings.noise, settings.abs_noise
            for *sampling, shape, formats in itertools.product(
                settings.directions or (n,),
                settings.condition,
                *noises,
                shapes,
                _precisions(settings),
            ):
                for diameter in settings.diameter or _ladder(formats[0], formats[1], x):
                    yield Cell._make((name, n, *sampling, *shape, *formats, diameter))


def cells(settings: Settings, problems: dict[str, Problem]) -> list[Cell]:
    found = list(itertools.islice(_cells(settings, problems), MOST_CELLS + 1))
    if len(found) > MOST_CELLS:
        raise SweepError(f"the axes span more than {MOST_CELLS:,} cells; split the sweep")
    return found
