"""How many sets are computed at a time, and how many such chunks side by side."""

from __future__ import annotations

from collections.abc import Iterable

import jax

from ..functions.subject import Subject
from ..settings import SweepError
from .devices import Devices
from .grid import Cell

# Entries of the sample points that one device holds at a time, and the most sets.
_CHUNK_ENTRIES = 2**21
_CHUNK_SETS = 2**15
# On a CPU small sets go fewer at a time, so that their arrays stay in the cache. With a power of
# two, the arrays' rows would compete for the same places in it.
_CPU_CHUNK_SETS = 8200
# The most entries that `chunk_size` may ask for. At this size each array of points takes 1 GB.
_MOST_CHUNK_ENTRIES = 2**27
# On a CPU, chunks are computed side by side while together they have at most this many entries, and
# each thread gets at least so many of them.
_ENTRIES_IN_THREADS, _LEAST_CHUNKS_EACH = 2**22, 4
# Up to this many entries in a cell, compiling takes longer than running.
_BRIEF_ENTRIES = 2**17


def check_chunk(chunk: int | None, sets: int, cells: Iterable[Cell]) -> None:
    """XLA ends the process when it cannot allocate, so too large a chunk is refused first."""
    p, n = max(((cell.p, cell.n) for cell in cells), key=lambda size: _entries(*size))
    most = _MOST_CHUNK_ENTRIES // _entries(p, n) * jax.device_count()
    if chunk is not None and min(chunk, sets) > most:
        raise SweepError(
            f"--chunk-size (chunk_size) must be at most {most:,} for {p} directions in {n} "
            f"variables, got {chunk:,}; leave it out, since the results do not depend on it"
        )


def divide(sets: int, p: int, n: int, asked: int | None, subjects: Iterable[Subject]) -> Devices:
    """Divide a cell's sets into chunks, of the size that was asked for if there is one."""
    most = _CPU_CHUNK_SETS if jax.default_backend() == "cpu" else _CHUNK_SETS
    each = min(most, max(1, _CHUNK_ENTRIES // _entries(p, n)))
    chunk = min(asked or each * jax.device_count(), sets)
    threads = min(
        sets // (_LEAST_CHUNKS_EACH * chunk),
        _ENTRIES_IN_THREADS // (chunk * _entries(p, n)),
        *(subject.most_threads(chunk * (2 * p + 1)) for subject in subjects),
    )
    return Devices.for_chunks_of(chunk, sets * p * n <= _BRIEF_ENTRIES, threads)


def _entries(p: int, n: int) -> int:
    return (2 * p + 1) * n
