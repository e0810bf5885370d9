"""A sweep's folder: settings.json, and sweep.csv with a row for each finished cell."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import hashlib
import io
import json
import os
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...version import __version__
from ..compute.grid import Cell
from ..compute.tally import STATISTICS
from ..settings import STAGES, Settings, SweepError
from .series import BEST, Row

FORMAT_VERSION = 1
SETTINGS, TABLE, PICTURE = "settings.json", "sweep.csv", "sweep.png"
COLUMNS = (
    "format_version",
    *Cell._fields,
    "rounding",
    "solver",
    "sets",
    "constants",
    *STATISTICS,
    *BEST,
)
_TEXT = {"function", "method", *STAGES, "rounding", "solver", "constants"}
_WHOLE = {"format_version", "n", "p", "sets"}
# A spreadsheet would run a name that starts with one of these, unless a quote goes first.
_GUARDED = ("=", "+", "-", "@", "'")
_ELSEWHERE = "choose another --out, or delete it"


def default_folder(settings: Settings) -> Path:
    """One for each choice of settings, so that the same command always finds its own results."""
    chosen = {k: v for k, v in dataclasses.asdict(settings).items() if v != getattr(Settings, k)}
    return Path(
        "sweep-results", hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:8]
    )


def _environment() -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    versions |= {"jaxsimplex": __version__, "python": platform.python_version()}
    return versions | {"device": jax.devices()[0].device_kind, "devices": jax.device_count()}


def _replace(path: Path, text: str) -> None:
    """All of the new file or all of the old, whenever the process dies."""
    draft = path.with_name(path.name + ".part")
    with draft.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _lines(rows: list[Row]) -> str:
    text = io.StringIO()
    for row in rows:
        name = "'" * row["function"].startswith(_GUARDED) + row["function"]
        csv.DictWriter(text, COLUMNS, lineterminator="\n").writerow(row | {"function": name})
    return text.getvalue()


def _typed(column: str, text: str) -> Any:
    if column in _TEXT or text == "gaussian":
        return text.removeprefix("'")
    if column in BEST and not text:
        return None
    return int(text) if column in _WHOLE else float(text)


def _check_version(version: Any, path: Path) -> None:
    if version != FORMAT_VERSION:
        raise SweepError(
            f"{path} has format version {version}, not {FORMAT_VERSION}; upgrade jaxsimplex"
        )


def load(folder: str | os.PathLike[str]) -> list[Row]:
    """The rows of a stored sweep, as `run` returned them.

    Until a sweep has finished, its two best diameters are None.
    """
    path = Path(folder, TABLE)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SweepError(f"could not read {path}: {error.strerror}") from error
    rows: list[Row] = []
    try:
        # A kill can leave half a line at the end.
        header, *records = csv.reader(
            data[: data.rfind(b"\n") + 1].decode("utf-8-sig").splitlines()
        )
        for record in filter(None, records):
            fields = dict(zip(header, record, strict=True))
            _check_version(int(fields["format_version"]), path)
            rows.append({column: _typed(column, fields[column]) for column in COLUMNS})
    except SweepError:
        raise
    except (ValueError, KeyError, csv.Error) as error:
        raise SweepError(
            f"{path} is not as a sweep wrote it, at row {len(rows) + 1}; {_ELSEWHERE}"
        ) from error
    return rows


def _earlier_environments(folder: Path, record: dict[str, Any]) -> list[Any]:
    """Refuse a folder that holds anything but this same sweep."""
    path = folder / SETTINGS
    if not path.exists():
        if found := [name for name in (TABLE, PICTURE) if (folder / name).exists()]:
            raise SweepError(f"{folder} holds a {found[0]} of unknown settings; {_ELSEWHERE}")
        return []
    try:
        old = json.loads(path.read_text("utf-8-sig"))
        version = old["format_version"]
        if version == FORMAT_VERSION:
            changed = [k for k, v in record["settings"].items() if old["settings"][k] != v]
            values = np.array(old["function_values"], float), np.array(record["function_values"])
            environments = list(old["environments"])
    except (ValueError, KeyError, TypeError) as error:
        raise SweepError(f"{path} is not as a sweep wrote it; {_ELSEWHERE}") from error
    _check_version(version, path)
    if changed:
        raise SweepError(
            f"{folder} holds a sweep with another {' and '.join(changed)}; {_ELSEWHERE}"
        )
    if values[0].shape != values[1].shape or not np.allclose(*values, rtol=1e-9, atol=0):
        raise SweepError(
            f"{folder} holds a sweep of a function that has since changed; {_ELSEWHERE}"
        )
    return environments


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
    folder: Path
    finished: list[Row]

    def append(self, row: Row) -> None:
        with (self.folder / TABLE).open("a", encoding="utf-8", newline="") as file:
            file.write(_lines([row]))
            file.flush()
            os.fsync(file.fileno())

    def rewrite(self, rows: list[Row]) -> None:
        _replace(self.folder / TABLE, ",".join(COLUMNS) + "\n" + _lines(rows))


@contextlib.contextmanager
def opened(
    folder: Path, settings: Settings, function_values: list[Any], cells: list[Cell]
) -> Iterator[Store]:
    """The folder, ready to take the cells that it lacks."""
    record = {"format_version": FORMAT_VERSION, "settings": dataclasses.asdict(settings)}
    record = json.loads(json.dumps(record | {"function_values": function_values}))
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        environments = _earlier_environments(folder, record)
        finished = load(folder) if (folder / TABLE).exists() else []
        if [Cell._make(row[axis] for axis in Cell._fields) for row in finished] != cells[
            : len(finished)
        ]:
            raise SweepError(
                f"{folder / TABLE} holds other cells than its settings give; {_ELSEWHERE}"
            )
        environments += [] if _environment() in environments else [_environment()]
        _replace(
            folder / SETTINGS, json.dumps(record | {"environments": environments}, indent=1) + "\n"
        )
        store = Store(folder, finished)
        store.rewrite(finished)
        yield store
