"""A whole sweep: every cell in turn, each stored as it finishes."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..core.backend import numpy_rules
from .compute import grid
from .compute.devices import from_every_process
from .compute.engine import Engine
from .functions import loading
from .functions.problems import Problem
from .report import store
from .report.series import Row, with_best_diameters
from .settings import MOST_SETS, Settings, SweepError, function_name, listed, number, read_settings

# Cells ahead of the current one whose stages are compiled in the background.
_LOOKAHEAD = 200


def _problems(given: Any, settings: Settings) -> dict[str, Problem]:
    sources: dict[str, Any] = {}
    for source in listed(settings.function if given is None else given):
        if sources.setdefault(function_name(source), source) != source:
            raise SweepError(
                f"two functions are named {function_name(source)}; give each its own __name__"
            )
    return {name: loading.find(source) for name, source in sources.items()}


def _agreed_start(settings: Settings, chunk: int | None, finished: int) -> int:
    """How many cells the first process has on disk, or -1 if it could not open its folder."""
    digest = zlib.crc32(json.dumps([dataclasses.asdict(settings), chunk]).encode())
    digests, counts = from_every_process(np.array([digest, finished])).T
    if np.any(digests != digest):
        raise SweepError("every process must be given the same settings")
    return int(counts[0])


def _shared_rows(rows: list[Row]) -> list[Row]:
    """The first process's rows, on every process."""
    if jax.process_count() == 1:
        return rows
    data = np.frombuffer(json.dumps(rows).encode(), np.uint8)
    size = from_every_process(np.array([len(data)]))[0, 0]
    return json.loads(from_every_process(np.resize(data, size))[0].tobytes())


def run(
    function: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: Callable[[float, int], None] | None = None,
    **axes: Any,
) -> list[Row]:
    """Run a sweep, and return a dict of plain numbers and strings for each cell.

    Args:
        function: a JAX function of a vector, a built-in name, "module:name" or "file.py:name";
            or a list of them.
        out: a folder for sweep.csv and settings.json. A sweep that is found there is carried on.
        chunk_size: sets at a time, over all devices.
        progress: called with the cells done, as a fraction, and their total.
        **axes: the flags of `jaxsimplex sweep`, such as `precision=["fp32", "bf16"]`.
    """
    settings = read_settings({"function": function, **axes})
    chunk = None if chunk_size is None else number(1, MOST_SETS, True)(chunk_size, "chunk_size")
    report = progress or (lambda done, total: None)
    with jax.enable_x64(True), numpy_rules(), contextlib.ExitStack() as stack:
        problems = _problems(function, settings)
        cells = grid.cells(settings, problems)
        values = [
            loading.fingerprint(name, problem, grid.centre(settings, problem, n))
            for name, problem in problems.items()
            for n in grid.dims(settings, problem)
        ]
        folder = None
        try:
            if out is not None and jax.process_index() == 0:
                folder = stack.enter_context(store.opened(Path(out), settings, values, cells))
        except (SweepError, OSError):
            _agreed_start(settings, chunk, -1)
            raise
        rows = list(folder.finished) if folder else []
        if _agreed_start(settings, chunk, len(rows)) < 0:
            raise SweepError("process 0 could not open the results folder")
        rows = _shared_rows(rows)

        compiler = ThreadPoolExecutor(2)
        stack.callback(compiler.shutdown, cancel_futures=True)
        engine = Engine(settings, problems, chunk, compiler)
        engine.prepare(cells[len(rows) :][:_LOOKAHEAD])
        for index in range(len(rows), len(cells)):
            cell = cells[index]
            report(index, len(cells))
            engine.prepare(cells[index + _LOOKAHEAD :][:1])
            found = engine.run(cell, lambda share, index=index: report(index + share, len(cells)))  # type: ignore[misc]
            constants = "estimated" if problems[cell.function].constants is None else "known"
            fixed = {name: getattr(settings, name) for name in ("rounding", "solver", "sets")}
            rows.append(
                {
                    "format_version": store.FORMAT_VERSION,
                    **cell._asdict(),
                    **fixed,
                    "constants": constants,
                    **found,
                }
            )
            if folder:
                folder.append(rows[-1])
        rows = with_best_diameters(rows)
        if folder:
            folder.rewrite(rows)
        return rows
