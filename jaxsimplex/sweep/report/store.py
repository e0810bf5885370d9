"""A sweep's folder: settings.json, and sweep.csv with a row for each finished cell."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import platform
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from ...version import __version__
from ..compute.grid import Cell
from ..settings import SweepError, SweepSettings
from .rows import FORMAT_VERSION, RowFile, check_version, identity
from .series import BEST, Row

if TYPE_CHECKING:
    from jaxtyping import PyTree

SETTINGS, TABLE, PICTURE = "settings.json", "sweep.csv", "sweep.png"
_ELSEWHERE = "choose another --out, or delete it"
# Settings that a stored sweep may lack, since they came later.
_ADDED = {"scale": SweepSettings.scale}


def default_folder(settings: SweepSettings) -> Path:
    """One for each choice of settings, so that the same command always finds its own results."""
    chosen = {
        k: v for k, v in dataclasses.asdict(settings).items() if v != getattr(SweepSettings, k)
    }
    return Path(
        "sweep-results", hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:8]
    )


def _environment() -> dict[str, PyTree]:
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    versions |= {"jaxsimplex": __version__, "python": platform.python_version()}
    return versions | {"device": jax.devices()[0].device_kind, "devices": jax.device_count()}


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Names the file in an error, which the system does only when it cannot be opened."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def _write(path: Path, data: bytes, mode: str) -> None:
    with writing(path), path.open(mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _replace(path: Path, data: bytes) -> None:
    """All of the new file or all of the old, whenever the process dies."""
    draft = path.with_name(path.name + ".part")
    _write(draft, data, "wb")
    draft.replace(path)


def load(folder: str | os.PathLike[str]) -> list[Row]:
    """The rows of a stored sweep, as `run` returned them, even after a spreadsheet has saved it.

    Until a sweep has finished, its two best diameters are None.

    Args:
        folder: the sweep's `out` folder.

    Returns:
        One dict for each finished cell.

    Raises:
        SweepError: if sweep.csv cannot be understood, or a newer version wrote it.

    Examples:
        >>> rows = jsx.sweep.run("sines", method="gsg", precision="fp32", diameter=1e-3, out="kept")
        >>> jsx.sweep.load("kept") == rows
        True
    """
    return list(RowFile.read(Path(folder, TABLE)).rows.values())


def _earlier(folder: Path, record: dict[str, PyTree]) -> dict[str, PyTree] | None:
    """What the folder's settings.json holds. A folder with anything but this sweep is refused."""
    path = folder / SETTINGS
    if not path.exists():
        if found := [name for name in (TABLE, PICTURE) if (folder / name).exists()]:
            raise SweepError(f"{folder} holds a {found[0]} of unknown settings; {_ELSEWHERE}")
        return None
    try:
        old = json.loads(path.read_bytes())
        version = old["format_version"]
        if version == FORMAT_VERSION:
            changed = [
                k for k, v in record["settings"].items() if (_ADDED | old["settings"])[k] != v
            ]
            values = np.array(old["function_values"], float), np.array(record["function_values"])
            old["environments"] = list(old["environments"])
    except (ValueError, KeyError, TypeError) as error:
        raise SweepError(f"{path} is not as a sweep wrote it; {_ELSEWHERE}") from error
    check_version(version, path)
    if changed:
        raise SweepError(
            f"{folder} holds a sweep with another {' and '.join(changed)}; {_ELSEWHERE}"
        )
    if values[0].shape != values[1].shape or not np.allclose(*values, rtol=1e-9, atol=0):
        raise SweepError(
            f"{folder} holds a sweep of a function that has since changed; {_ELSEWHERE}"
        )
    return old


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SweepError(f"another sweep is writing to {folder}") from None
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(handle)


@dataclasses.dataclass(frozen=True)
class Store:
    path: Path
    table: RowFile
    # Whether the ladders go on down to the smallest entry of x.
    to_smallest: bool

    def finished(self, cells: list[Cell]) -> list[Row | None]:
        """Each cell's row, wherever it now stands in the file."""
        found = {identity(row): row for row in self.table.rows.values()}
        return [
            None if row is None else row | cell._asdict()
            for cell in cells
            for row in [found.get(identity(cell))]
        ]

    def append(self, row: Row) -> None:
        _write(self.path, self.table.dialect.encode([self.table.put(row)]), "ab")

    def finish(self, rows: list[Row]) -> None:
        """Fill in the best diameters."""
        before, done = self.table.encode(), {identity(row): row for row in rows}
        for number, row in list(self.table.rows.items()):
            self.table.put(done[identity(row)], number, BEST)
        if self.table.encode() != before:
            _replace(self.path, self.table.encode())


@contextlib.contextmanager
def opened(
    folder: Path,
    settings: SweepSettings,
    function_values: list[list[float]],
    cells: Callable[[bool], list[Cell]],
) -> Iterator[Store]:
    """The folder, ready to take the cells that it lacks."""
    record = {"format_version": FORMAT_VERSION, "settings": dataclasses.asdict(settings)}
    record = json.loads(json.dumps(record | {"function_values": function_values}))
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        old = _earlier(folder, record) or {"environments": [], "ladder_to_smallest": True}
        path, to_smallest = folder / TABLE, bool(old.get("ladder_to_smallest"))
        table = RowFile.read(path) if path.exists() else RowFile.empty()
        wanted = set(map(identity, cells(to_smallest)))
        for number, row in table.rows.items():
            if identity(row) not in wanted:
                raise SweepError(
                    f"{path} holds other cells than its settings give, as on line {number + 1}, or "
                    f"numbers that were rounded; {_ELSEWHERE}"
                )
        if _environment() not in old["environments"]:
            old["environments"].append(_environment())
        _replace(folder / SETTINGS, (json.dumps(old | record, indent=1) + "\n").encode())
        if len(table.rows) < len(wanted):  # so that the file ends in a whole line
            _replace(path, table.encode())
        yield Store(path, table, to_smallest)
