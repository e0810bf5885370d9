"""Running one cell: its sets stream through the stages a chunk at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np

from ...bounds import stability_constant
from ...core.backend import numpy_rules
from ...core.precision import parse_format
from ...linalg import dispatch as choose
from ...simplex.stencils import Stencil
from ..functions.constants import constants_of
from ..functions.problems import Problem
from ..settings import Settings
from . import grid, sampling, stages, tally
from .devices import Devices, from_every_process, own_rows
from .grid import Cell
from .sampling import Draw, Placement

# Entries of the sample points that one device holds at a time, and the most sets.
_CHUNK_ENTRIES = 2**21
_CHUNK_SETS = 2**15


class Engine:
    """Holds what cells share: compiled stages, constants, and the last chunk that was drawn."""

    def __init__(
        self,
        settings: Settings,
        problems: dict[str, Problem],
        chunk: int | None,
        compiler: Executor,
    ) -> None:
        self._settings, self._problems, self._chunk, self._compiler = (
            settings,
            problems,
            chunk,
            compiler,
        )
        self._made: dict[tuple, Any] = {}
        self._draw = functools.lru_cache(maxsize=1)(self._draw_anew)

    def _once(self, key: tuple, make: Callable[[], Any]) -> Any:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _devices(self, p: int, n: int) -> Devices:
        each = min(_CHUNK_SETS, max(1, _CHUNK_ENTRIES // ((2 * p + 1) * n)))
        return Devices.for_chunks_of(
            min(self._chunk or each * jax.device_count(), self._settings.sets)
        )

    def _stage(self, p: int, n: int, function: Callable[..., Any], *static: Any) -> Any:
        stage = functools.partial(function, *static)
        return self._once((p, n, function, static), lambda: self._devices(p, n).stage(stage))

    def _method_stage(self, cell: Cell, function: Callable[..., Any], *static: Any) -> Any:
        return self._stage(
            cell.p, cell.n, stages.by_method, function, self._settings.method, static
        )

    def _draw_anew(self, p: int, n: int, condition: float | str, start: int) -> Draw:
        stage = self._stage(p, n, _draw, self._devices(p, n), p, n)
        return stage(
            (), (self._settings.seed, start, None if condition == "gaussian" else condition)
        )

    def _placement(self, cell: Cell) -> Placement:
        centre = grid.centre(self._settings, self._problems[cell.function], cell.n)
        spread = self._settings.spread * np.where(centre == 0, 1, np.abs(centre))
        return Placement(centre, spread, cell.diameter, cell.stretch, cell.angle)

    def _known(self, cell: Cell, where: Placement) -> stages.Known:
        problem, (points, values, solve) = (
            self._problems[cell.function],
            map(parse_format, cell.precisions),
        )
        within = self._once(
            (cell.function, cell.n), lambda: constants_of(problem, where.centre, where.spread)
        )
        # Rounding can move a point out by a few units in its last place.
        radius = cell.diameter * max(1, cell.stretch)
        radius += (
            2 * points.eps * (float(np.linalg.norm(np.abs(where.centre) + where.spread)) + radius)
        )
        second, third = within(radius)
        floor = max(values.tiny * values.eps, float(np.finfo(values.carrier).tiny))
        lipschitz = second if cell.method == "gsg" else third
        noises = cell.noise, cell.abs_noise, values.eps, floor
        return stages.Known(
            lipschitz, second, *noises, solve.eps, stability_constant(cell.p, cell.n, solve)
        )

    def _estimator(self, cell: Cell) -> Future:
        """The slowest stage to compile, so it is compiled ahead and beside the others."""
        (_, n, p, *_), devices = cell, self._devices(cell.p, cell.n)
        formats = tuple(map(parse_format, cell.precisions))
        shared_pool = jax.default_backend() == "cpu" and jax.local_device_count() > 1
        lapack = not choose.in_lanes(p, n, parse_format(np.float32))
        estimate = stages.estimate_singly if shared_pool and lapack else stages.estimate
        stage = self._method_stage(cell, estimate, formats, self._settings.solver)

        def compile_it() -> Any:
            like = devices.like
            rows = like(p, n, dtype=formats[0].storage)
            stencil = Stencil("gacsg", formats[0], like(n, dtype=rows.dtype), rows, rows)  # type: ignore[arg-type]
            arrays = stencil, like(2 * p + 1), like(2 * p + 1), like()
            with jax.enable_x64(True), numpy_rules():
                return stage.lower(arrays, (0, stages.Known(*[0.0] * 8))).compile()

        return self._once(("compiled", stage), lambda: self._compiler.submit(compile_it))

    def prepare(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            self._estimator(cell)

    def run(self, cell: Cell, advanced: Callable[[float], None]) -> dict[str, float]:
        """The cell's statistics. `advanced` hears the share of it that is done."""
        (_, n, p, *_), settings, problem = cell, self._settings, self._problems[cell.function]
        where = self._placement(cell)
        known, (points_format, values_format, _) = (
            self._known(cell, where),
            map(parse_format, cell.precisions),
        )
        every = settings.rounding == "every" and values_format.name != "float64"
        place = self._method_stage(cell, stages.points, points_format)
        evaluate = self._stage(p, n, _evaluate, problem.fun, values_format if every else None)
        judge = self._method_stage(cell, stages.judge)
        method = settings.method.index(cell.method)

        counts, chunk = 0, self._devices(p, n).chunk
        for start in range(0, settings.sets, chunk):
            drawn = self._draw(p, n, cell.condition, start)
            stencil, points = place(drawn, (method, where))
            values, inner, truth = evaluate(points, ())
            found = self._estimator(cell).result()(
                (stencil, drawn.noise, values, inner), (method, known)
            )
            results = judge((drawn, points, inner, truth, *found), (method, known))
            counts += tally.tally(own_rows(results, settings.sets - start))  # type: ignore[assignment]
            advanced(min(1, (start + chunk) / settings.sets))
        return tally.statistics(from_every_process(np.asarray(counts)).sum(axis=0))


def _draw(devices: Devices, p: int, n: int, _: tuple, numbers: tuple) -> Draw:
    seed, start, condition = numbers
    return sampling.draw(seed, devices.indices(start), p, n, condition)


def _evaluate(fun: Any, fmt: Any, points: Any, _: tuple) -> tuple:
    return stages.evaluate(fun, fmt, points)
