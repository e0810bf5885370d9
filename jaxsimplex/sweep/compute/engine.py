"""Running one cell: its sets stream through the stages a chunk at a time."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ...bounds import stability_constant
from ...core.backend import numpy_rules
from ...core.precision import Format, parse_format
from ...simplex.stencils import Stencil
from ..functions.constants import constants_of
from ..functions.subject import Subject
from ..settings import SweepSettings
from . import grid, sampling, stages, tally
from .chunks import divide
from .devices import Devices, from_every_process, own_rows
from .grid import Cell
from .sampling import Draw, Region, Wanted

if TYPE_CHECKING:
    from jaxtyping import PyTree

# One chunk's measures, and the truth's own error.
Measured = tuple[Array, Array]

# One for each precision of a usual sweep.
_MOST_TRUTHS = 8


class Engine:
    """Holds what cells share: compiled stages, constants, and the last chunk that was drawn."""

    def __init__(
        self,
        settings: SweepSettings,
        subjects: dict[tuple[str, int], Subject],
        chunk: int | None,
        compiler: Executor,
        implementation: str | None,
    ) -> None:
        self._settings, self._subjects, self._chunk = settings, subjects, chunk
        self._compiler, self._implementation = compiler, implementation
        self._wanted = Wanted(any(settings.angle), any(settings.noise + settings.abs_noise))
        self._made: dict[tuple, PyTree] = {}
        self._draw = functools.lru_cache(maxsize=1)(self._draw_anew)
        self._numbers = functools.lru_cache(maxsize=1)(self._numbers_anew)
        # Cells share x, and so the truth there. Estimating it takes long.
        self._truths: dict[tuple, tuple[Array, Array]] = {}
        self._started: dict[tuple[Cell, int], Measured] = {}

    def _once(self, key: tuple, make: Callable[[], PyTree]) -> PyTree:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _devices(self, p: int, n: int) -> Devices:
        subjects = (subject for subject in self._subjects.values() if len(subject.x) == n)
        sets = self._settings.sets
        return self._once((p, n), lambda: divide(sets, p, n, self._chunk, subjects))

    def _stage(self, p: int, n: int, function: Callable[..., PyTree], *static: PyTree) -> PyTree:
        stage = functools.partial(function, *static)
        return self._once((p, n, function, static), lambda: self._devices(p, n).stage(stage))

    def _method_stage(self, cell: Cell, function: Callable[..., PyTree], *static: PyTree) -> PyTree:
        return self._stage(
            cell.p, cell.n, stages.by_method, function, self._settings.method, static
        )

    def _draw_anew(self, p: int, n: int, condition: float | str, start: int) -> Draw:
        stage = self._stage(p, n, _draw, self._devices(p, n), p, n, self._wanted)
        spectrum = None if condition == "gaussian" else condition
        return stage((), (self._settings.seed, start, spectrum))

    def _like_a_draw(self, p: int, n: int) -> Draw:
        like, wanted = self._devices(p, n).like, self._wanted
        optional = (
            like(p, n) if wanted.sideways else None,
            like(2 * p + 1) if wanted.noise else None,
        )
        return Draw._make((like(n), like(p, n), *optional))

    def _placement(self, cell: Cell, subject: Subject) -> Region:
        x, units = subject.x, subject.units
        spread = self._settings.spread * np.where(x == 0, 1, np.abs(x)) / units
        diameter = cell.diameter * grid.lengths(self._settings, x) / units
        turn = math.cos(cell.angle), math.sin(cell.angle)
        return Region(x / units, spread, diameter, units, cell.stretch, turn)

    def _known(self, cell: Cell, subject: Subject, where: Region) -> stages.BoundConstants:
        points, values, solve = map(parse_format, cell.precisions)
        within = self._once((subject,), lambda: constants_of(subject, where.centre, where.spread))
        # Rounding can move a point out by a few units in its last place.
        radius = float(np.max(where.diameter)) * max(1, cell.stretch)
        radius += (
            2 * points.eps * (float(np.linalg.norm(np.abs(where.centre) + where.spread)) + radius)
        )
        second, third = within(radius)
        floor = max(values.tiny * values.eps, float(np.finfo(values.carrier).tiny))
        lipschitz = second if cell.method == "gsg" else third
        noises = cell.noise, cell.abs_noise, values.eps, floor
        return stages.BoundConstants(
            lipschitz, second, *noises, solve.eps, stability_constant(cell.p, cell.n, solve)
        )

    def _numbers_anew(self, cell: Cell) -> tuple[Region, stages.BoundConstants]:
        where = self._placement(cell, subject := self._subjects[cell[:2]])
        return where, self._known(cell, subject, where)

    def _ahead(self, stage: jax.stages.Wrapped, arrays: PyTree) -> Future:
        """The two slowest stages to compile are compiled ahead, and beside the others."""

        def compile_it() -> PyTree:
            with jax.enable_x64(True), numpy_rules():
                return stage.lower(arrays, (0, stages.BoundConstants(*[0.0] * 8))).compile()

        return self._once(("compiled", stage), lambda: self._compiler.submit(compile_it))

    def _estimator(self, cell: Cell) -> Future:
        (_, n, p, *_), like = cell, self._devices(cell.p, cell.n).like
        formats = tuple(map(parse_format, cell.precisions))
        stage = self._method_stage(
            cell, stages.estimate, formats, self._settings.solver, self._implementation
        )
        rows = like(p, n, dtype=formats[0].storage)
        stencil = Stencil("gacsg", formats[0], like(n, dtype=rows.dtype), rows, rows)  # type: ignore[arg-type]
        return self._ahead(stage, (stencil, self._like_a_draw(p, n).noise, like(2 * p + 1), like()))

    def _judge(self, cell: Cell) -> Future:
        (_, n, p, *_), like = cell, self._devices(cell.p, cell.n).like
        found = like(n), like(), like(dtype=np.int32), like(2 * p + 1)
        arrays = self._like_a_draw(p, n), like(2 * p + 1, n), like(), like(n), *found
        return self._ahead(self._stage(p, n, stages.judge, self._settings.method), arrays)

    def _slow_stages(self, cell: Cell) -> tuple[Future, Future]:
        key = cell.p, cell.n, cell.precisions
        return self._once(key, lambda: (self._estimator(cell), self._judge(cell)))

    def prepare(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            self._slow_stages(cell)

    def _values(self, cell: Cell, subject: Subject, points: Array) -> tuple[Array, Array]:
        every = self._settings.rounding == "every" and cell.function_precision != "float64"
        fmt = parse_format(cell.function_precision) if every else None
        if not subject.black_box:
            return self._stage(cell.p, cell.n, _evaluate, subject, fmt)(points, ())
        count = 1 + cell.p * (1 if cell.method == "gsg" else 2)
        evaluate = functools.partial(stages.evaluate_on_host, subject, fmt, count)
        return self._devices(cell.p, cell.n).on_host(evaluate, points)

    def _truth(
        self, cell: Cell, subject: Subject, start: int, points: Array
    ) -> tuple[Array, Array]:
        key, devices = (
            (subject, cell.p, cell.points_precision, start),
            self._devices(cell.p, cell.n),
        )
        truth = self._truths.get(key) or (
            devices.on_host(lambda own: subject.truth(own[:, 0]), points)
            if subject.black_box
            else self._stage(cell.p, cell.n, _truth, subject)(points, ())
        )
        # A cell that runs in threads has too many chunks to keep.
        if devices.threads == 1:
            self._truths[key] = truth
            if len(self._truths) > _MOST_TRUTHS:
                del self._truths[next(iter(self._truths))]
        return truth

    def _start(self, cell: Cell, start: int) -> Measured:
        """Set the devices to work on one chunk."""
        (_, n, p, *_), subject = cell, self._subjects[cell[:2]]
        (where, known), method = self._numbers(cell), self._settings.method.index(cell.method)
        fmt, rescaled = parse_format(cell.points_precision), bool(np.any(subject.units != 1))
        place = self._method_stage(cell, stages.points, fmt, rescaled)
        drawn = self._draw(p, n, cell.condition, start)
        stencil, points = place(drawn, (method, where))
        values, inner = self._values(cell, subject, points)
        truth, truth_error = self._truth(cell, subject, start, points)
        estimator, judge = (stage.result() for stage in self._slow_stages(cell))
        found = estimator((stencil, drawn.noise, values, inner), (method, known))
        return judge((drawn, points, inner, truth, *found), (method, known)), truth_error

    def _starts_at_once(self, cell: Cell, after: Cell) -> bool:
        """Whether `cell` runs the programs of `after`. If not, it would hold up that one's row."""
        alike = cell[:3] == after[:3] and cell.precisions == after.precisions
        return alike and not self._subjects[cell[:2]].black_box

    def _in_turn(self, cell: Cell, following: Cell | None, starts: range) -> Iterator[Measured]:
        """The devices work on the next chunk while one is counted."""
        for start in starts:
            results = self._started.pop((cell, start), None) or self._start(cell, start)
            if (later := start + starts.step) in starts:
                self._started[cell, later] = self._start(cell, later)
            elif following is not None and self._starts_at_once(following, cell):
                self._started[following, 0] = self._start(following, 0)
            yield results

    def _side_by_side(self, cell: Cell, starts: range, threads: int) -> Iterator[Measured]:
        def finished(start: int) -> Measured:
            with jax.enable_x64(True), numpy_rules():
                return jax.block_until_ready(self._start(cell, start))

        # The first chunk makes the stages, which the threads then only read.
        yield finished(0)
        with ThreadPoolExecutor(threads) as pool:
            pending: collections.deque[Future[Measured]] = collections.deque()
            for start in starts[1:]:
                pending.append(pool.submit(finished, start))
                if len(pending) > threads:
                    yield pending.popleft().result()
            yield from map(Future.result, pending)

    def run(
        self, cell: Cell, following: Cell | None, advanced: Callable[[float], None]
    ) -> dict[str, float]:
        """The cell's statistics. `advanced` is told the share of it that is done."""
        sets, devices, counts = (
            self._settings.sets,
            self._devices(cell.p, cell.n),
            tally.no_counts(),
        )
        starts = range(0, sets, devices.chunk)
        chunks = (
            self._side_by_side(cell, starts, devices.threads)
            if devices.threads > 1
            else self._in_turn(cell, following, starts)
        )
        for start, results in zip(starts, chunks, strict=True):
            tally.tally(counts, *(own_rows(x, sets - start) for x in results))
            advanced(min(1, (start + devices.chunk) / sets))
        return tally.statistics(from_every_process(counts).sum(axis=0))


def _draw(devices: Devices, p: int, n: int, wanted: Wanted, _: tuple, numbers: tuple) -> Draw:
    seed, start, condition = numbers
    return sampling.draw(seed, devices.indices(start), p, n, condition, wanted)


def _evaluate(subject: Subject, fmt: Format | None, points: Array, _: tuple) -> tuple:
    return stages.evaluate(subject, fmt, points)


def _truth(subject: Subject, points: Array, _: tuple) -> tuple:
    return subject.truth(points[:, 0])
