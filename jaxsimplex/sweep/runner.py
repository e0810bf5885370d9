"""A whole sweep: every cell in turn, each stored as it finishes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import gc
import json
import os
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import numpy_rules
from ..core.precision import x64_enabled
from ..linalg.dispatch import check_implementation
from .compute import grid
from .compute.chunks import check_chunk
from .compute.devices import from_every_process
from .compute.engine import Engine
from .compute.grid import Cell
from .functions import loading
from .functions.constants import has_known_constants
from .functions.problems import Specimen
from .functions.subject import Subject
from .report import store
from .report.rows import FORMAT_VERSION
from .report.series import Row, with_best_diameters
from .settings import (
    MOST_SETS,
    SweepError,
    SweepSettings,
    function_name,
    listed,
    number,
    read_settings,
)

if TYPE_CHECKING:
    from jaxtyping import PyTree

    Progress = Callable[[float, int], None]

# Cells ahead of the current one whose stages are compiled in the background.
_LOOKAHEAD = 200


def _problems(given: PyTree, settings: SweepSettings) -> dict[str, Specimen]:
    sources: dict[str, PyTree] = {}
    for source in listed(settings.function if given is None else given):
        if sources.setdefault(function_name(source), source) != source:
            raise SweepError(
                f"two functions are named {function_name(source)}; give each its own __name__"
            )
    return {name: loading.find(source) for name, source in sources.items()}


class Swept(NamedTuple):
    rows: list[Row]
    settings: SweepSettings
    # By name and number of variables.
    subjects: dict[tuple[str, int], Subject]


def _from_first_process(settings: SweepSettings, chunk: int | None, known: PyTree) -> PyTree:
    """What process 0 knows, on every process, once they are seen to run the same sweep."""
    if jax.process_count() == 1:
        return known
    digest = zlib.crc32(json.dumps([dataclasses.asdict(settings), chunk]).encode())
    data = np.frombuffer(json.dumps(known).encode(), np.uint8)
    digests, sizes = from_every_process(np.array([digest, len(data)])).T
    if np.any(digests != digest):
        raise SweepError("every process must be given the same settings")
    return json.loads(from_every_process(np.resize(data, sizes[0]))[0].tobytes())


def _row(
    cell: Cell, subject: Subject, settings: SweepSettings, statistics: dict[str, float]
) -> Row:
    fixed = {name: getattr(settings, name) for name in ("rounding", "solver", "sets")}
    constants = "known" if has_known_constants(subject) else "estimated"
    return {
        "format_version": FORMAT_VERSION,
        **cell._asdict(),
        **fixed,
        "constants": constants,
        **statistics,
    }


def sweep(
    axes: dict[str, PyTree],
    out: str | os.PathLike[str] | None,
    chunk_size: int | None,
    progress: Progress | None,
    implementation: str | None,
) -> Swept:
    """`run`, with what the command needs to report on it."""
    settings = read_settings(axes)
    chunk = None if chunk_size is None else number(1, MOST_SETS, True)(chunk_size, "chunk_size")
    try:
        check_implementation(implementation)
    except (ValueError, RuntimeError) as error:
        raise SweepError(str(error)) from None
    report = progress or (lambda done, total: None)
    with jax.enable_x64(True), numpy_rules(), contextlib.ExitStack() as stack:
        inspected = list(grid.subjects(settings, _problems(axes["function"], settings)))
        subjects = {(subject.name, len(subject.x)): subject for subject, _ in inspected}
        cells_of = functools.cache(functools.partial(grid.cells, settings, subjects.values()))
        check_chunk(chunk, settings.sets, cells_of(True))
        folder, stored = None, (True, [None] * len(cells_of(True)))
        try:
            if out is not None and jax.process_index() == 0:
                values = [own for _, own in inspected]
                folder = stack.enter_context(store.opened(Path(out), settings, values, cells_of))
                stored = folder.to_smallest, folder.finished(cells_of(folder.to_smallest))  # type: ignore[assignment]
        except (SweepError, OSError):
            _from_first_process(settings, chunk, None)
            raise
        if (shared := _from_first_process(settings, chunk, stored)) is None:
            raise SweepError("process 0 could not open the results folder")
        cells, rows = cells_of(shared[0]), shared[1]
        missing = [index for index, row in enumerate(rows) if row is None]

        def advanced(done: int, share: float) -> None:
            report(done + share, len(cells))

        compiler = ThreadPoolExecutor(2)
        stack.callback(compiler.shutdown, cancel_futures=True)
        engine = Engine(settings, subjects, chunk, compiler, implementation)
        queue, stored_before = [cells[index] for index in missing], len(cells) - len(missing)
        engine.prepare(queue[:_LOOKAHEAD])
        for place, (index, cell) in enumerate(zip(missing, queue, strict=True)):
            done, following = stored_before + place, next(iter(queue[place + 1 : place + 2]), None)
            report(done, len(cells))
            engine.prepare(queue[place + _LOOKAHEAD : place + _LOOKAHEAD + 1])
            found = engine.run(cell, following, functools.partial(advanced, done))
            rows[index] = _row(cell, subjects[cell[:2]], settings, found)
            if folder:
                folder.append(rows[index])
        rows = with_best_diameters(rows)
        if folder:
            folder.finish(rows)
        return Swept(rows, settings, subjects)


def forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


@contextlib.contextmanager
def _apart_from_the_callers_traces(function: PyTree) -> Iterator[None]:
    """While any trace holds a function's NumPy data, JAX keeps its dtype across x64 modes.

    The function would fail to compile in the other mode: the sweep's, and then the caller's.
    """
    sources = [] if function is None or x64_enabled() else listed(function)
    with contextlib.ExitStack() as stack:
        if any(not isinstance(source, str) or ":" in source for source in sources):
            forget_traces()
            stack.callback(forget_traces)
        yield


def run(
    function: PyTree = None,
    *,
    out: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: Callable[[float, int], None] | None = None,
    implementation: str | None = None,
    **axes: PyTree,
) -> list[Row]:
    """Measure the error of a function's simplex gradients over precisions and step lengths.

    A *cell* is one choice of function, method, precision and diameter.

    Args:
        function: a function of a vector, in JAX or a black box; a built-in name, "module:name" or
            "file.py:name"; or a list of them.
        out: a folder for sweep.csv and settings.json. A sweep that is found there is carried on.
        chunk_size: sets at a time, over all devices.
        progress: called with the cells done, as a fraction, and their total.
        implementation: as in `solve`.
        **axes: the flags of `jaxsimplex sweep`, such as `precision=["fp32", "bf16"]`.

    Returns:
        One dict of plain numbers and strings for each cell, with the columns of sweep.csv.

    Raises:
        SweepError: if a setting is invalid, the function cannot be run, or `out` holds another
            sweep.
        OSError: if a file cannot be written.

    Examples:
        >>> rows = jsx.sweep.run("sines", method="gsg", precision="fp32", diameter=[1e-3, 1e-1])
        >>> print(rows[0]["observed_best_diameter"])
        0.001
    """
    with _apart_from_the_callers_traces(function):
        return sweep({"function": function, **axes}, out, chunk_size, progress, implementation).rows
