"""The cells that a sweep's axes span."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.precision import parse_format
from ..functions.inspection import SweepWarning, inspect, own_size
from ..functions.problems import Specimen
from ..functions.subject import Subject
from ..settings import STAGES, SweepError, SweepSettings

MOST_CELLS = 100_000
DEFAULT_VARIABLES = 4
# The shortest diameter worth trying, as a share of x; and the eps from which a format is short.
_FINEST, _SHORT = 1e-12, 1e-4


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


def centre(settings: SweepSettings, problem: Specimen, n: int) -> np.ndarray:
    if len(settings.x) not in (0, 1, n):
        raise SweepError(f"x must be one number, or {n} of them for dim {n}, got {len(settings.x)}")
    return np.broadcast_to(np.array(settings.x or problem.start(n), float), (n,)).copy()


def lengths(settings: SweepSettings, x: np.ndarray) -> np.ndarray:
    """What a diameter of 1 comes to along each variable."""
    return np.where((x == 0) | (settings.scale == "absolute"), 1, np.abs(x))


def subjects(
    settings: SweepSettings, problems: dict[str, Specimen]
) -> Iterator[tuple[Subject, list[float]]]:
    """Each function at each of its sizes, with a few of its values."""
    given = settings.dim or (len(settings.x),) * (len(settings.x) > 1)
    for name, problem in problems.items():
        for wanted in given or (problem.only or DEFAULT_VARIABLES,):
            x = centre(settings, problem, own_size(name, problem, wanted, fixed=bool(given)))
            # Powers of two, so that rounding is the same in these units as in the caller's.
            yield inspect(name, problem, x, np.exp2(np.round(np.log2(lengths(settings, x)))))


def _precisions(settings: SweepSettings) -> list[tuple[str, ...]]:
    choices = (
        [getattr(settings, stage) or (common,) for stage in STAGES] for common in settings.precision
    )
    return list(dict.fromkeys(itertools.chain(*itertools.starmap(itertools.product, choices))))


def _ladder(points: str, values: str, sizes: np.ndarray, to_smallest: bool) -> list[float]:
    """From where rounding removes the step up to the size of x, more finely in a short format."""
    eps = max(parse_format(points).eps, parse_format(values).eps, _FINEST)
    per_decade, top = (4, 0.5) if eps > _SHORT else (2, 0)
    largest = round(math.log10(max(1, np.max(sizes))))
    smallest = round(math.log10(np.min(sizes[sizes > 0], initial=10.0**largest)))
    lowest = round(per_decade * math.log10(eps)) - per_decade * (largest - smallest) * to_smallest
    rungs = range(lowest, int(per_decade * top) + 1)
    return [float(f"{10.0**largest * 10 ** (rung / per_decade):.3g}") for rung in rungs]


def _cells(settings: SweepSettings, subject: Subject, to_smallest: bool) -> Iterator[Cell]:
    n, sizes = len(subject.x), np.abs(subject.x) / lengths(settings, subject.x)
    if n == 1 and "gacsg" in settings.method and any(settings.angle):
        raise SweepError("a reflection cannot turn with dim 1; leave angle at 0")
    adapted = list(itertools.product(settings.stretch, settings.angle))
    shapes = [
        (m, *shape)
        for m in settings.method
        for shape in (adapted if m == "gacsg" else [(1.0, 0.0)])
    ]
    precisions = _precisions(settings)
    if settings.rounding == "every":
        refused = {
            formats[1]: why for formats in precisions if (why := subject.refusal(formats[1]))
        }
        precisions = [formats for formats in precisions if formats[1] not in refused]
        for name, why in refused.items():
            message = f"{subject.name} cannot be run in {name}: {why}"
            if not precisions:
                raise SweepError(f"{message}; use --rounding once, or add float64")
            warnings.warn(f"{message}; that precision is left out", SweepWarning, stacklevel=2)
    axes = settings.directions or (n,), settings.condition, settings.noise, settings.abs_noise
    for *sampling, shape, formats in itertools.product(*axes, shapes, precisions):
        for diameter in settings.diameter or _ladder(formats[0], formats[1], sizes, to_smallest):
            yield Cell._make((subject.name, n, *sampling, *shape, *formats, diameter))


def cells(
    settings: SweepSettings, swept: Iterable[Subject], to_smallest: bool = True
) -> list[Cell]:
    """Some stored sweeps have ladders that do not go on down `to_smallest` entry of x."""
    every = itertools.chain.from_iterable(_cells(settings, one, to_smallest) for one in swept)
    found = list(itertools.islice(every, MOST_CELLS + 1))
    if len(found) > MOST_CELLS:
        raise SweepError(f"the axes span more than {MOST_CELLS:,} cells; split the sweep")
    return found
