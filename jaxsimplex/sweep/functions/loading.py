"""Finding the function that a name stands for."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from ...core.typing import Function
from ...functions.blackbox import BlackBox
from ..settings import SweepError
from .problems import PROBLEMS, Specimen


def one_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _imported(source: str) -> ModuleType:
    if not source.endswith(".py"):
        with _importable(Path.cwd()):
            return importlib.import_module(source)
    path = Path(source).expanduser().resolve()
    spec = importlib.util.spec_from_file_location(f"_swept_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    # Registered first, as dataclasses in the file expect.
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with _importable(path.parent):
        spec.loader.exec_module(module)
    return module


def find(given: str | Function) -> Specimen:
    if callable(given):
        # A partial is hashable, whatever it wraps.
        return Specimen(given if isinstance(given, BlackBox) else functools.partial(given))
    if (builtin := given.lower().replace("_", "-")) in PROBLEMS:
        return PROBLEMS[builtin]
    source, _, name = given.rpartition(":")
    if not source or not name:
        raise SweepError(
            f"unknown function {given!r}; use module:name, file.py:name or one of "
            + ", ".join(PROBLEMS)
        )
    try:
        module = _imported(source)
    except (Exception, SystemExit) as error:
        raise SweepError(
            f"could not import {source}: {one_line(error)}; check its name and its code"
        ) from error
    fun: object = module
    for part in name.split("."):
        fun = getattr(fun, part, None)
    if not callable(fun):
        raise SweepError(f"{source} has no function named {name!r}; name one after the colon")
    return find(fun)
