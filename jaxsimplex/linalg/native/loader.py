"""Finding the compiled kernel and registering it with XLA, or saying why it cannot be used.

A handler that does not suit the running jaxlib can take XLA's whole CPU backend down, so the
versions are compared before anything is registered.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

# Names an instruction set to use in place of the best, or "none".
ENVIRONMENT_VARIABLE = "JAXSIMPLEX_KERNEL"
HANDLERS = (
    "jaxsimplex_solve",
    "jaxsimplex_factorise",
    "jaxsimplex_extremes",
    "jaxsimplex_measure_steps",
    "jaxsimplex_regress",
    "jaxsimplex_multiply",
)
# `kInterface` in src/task.h.
_INTERFACE = 3
_FILE = "libkernel.so"
_REBUILD = "Install GCC or Clang, and reinstall jaxsimplex with pip's --no-cache-dir"


class Library(NamedTuple):
    # All that this CPU can run, best first.
    instruction_sets: tuple[str, ...]
    # The one that was asked for. With none, a cached program may move to another CPU.
    pinned_set: str
    shared_size: Callable[[int, int], int]

    @property
    def instruction_set(self) -> str:
        return self.pinned_set or self.instruction_sets[0]


class Missing(NamedTuple):
    cause: str
    remedy: str = _REBUILD


def _find() -> Path | None:
    """Beside this file or, for an editable install, in the same folder of site-packages."""
    inside = Path(*__name__.split(".")[:-1], _FILE)
    candidates = [Path(__file__).with_name(_FILE), *(Path(root, inside) for root in sys.path)]
    return next((path for path in candidates if path.is_file()), None)


def _is_whole(path: Path) -> bool:
    """Whether an ELF file reaches its last table. Loading one that was cut short is a bus error."""
    with path.open("rb") as file:
        header = file.read(64)
    if not header.startswith(b"\x7fELF"):
        return True
    start, each, count = (
        int.from_bytes(header[at : at + size], sys.byteorder)
        for at, size in ((40, 8), (58, 2), (60, 2))
    )
    return path.stat().st_size >= start + each * count


def _running_ffi() -> tuple[int, int]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    major, minor = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return int(major), int(minor)


def _accepted(library: ctypes.CDLL) -> bool:
    """Whether XLA takes the handlers. It drops old versions of its interface after a year."""
    # Once the backend is up a refusal is an exception here. Before, it would fail the backend.
    jax.local_devices(backend="cpu")
    try:
        for name in HANDLERS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), "cpu")
    except RuntimeError:
        return False
    return True


def _open(path: Path, wanted: str) -> Library | Missing:
    if not _is_whole(path):
        return Missing("its file was cut short")
    library = ctypes.CDLL(str(path))
    if library.jaxsimplex_interface() != _INTERFACE:
        return Missing("it was built from another version of jaxsimplex")
    built, running = (
        (library.jaxsimplex_ffi_major(), library.jaxsimplex_ffi_minor()),
        _running_ffi(),
    )
    if built[0] != running[0] or built > running:
        return Missing("it was built for another version of jaxlib")
    library.jaxsimplex_instruction_set.restype = ctypes.c_char_p
    names = itertools.takewhile(bool, map(library.jaxsimplex_instruction_set, itertools.count()))
    runnable = tuple(name.decode() for name in names)
    if wanted and wanted not in runnable:
        remedy = f"Set it to one of {', '.join(runnable)}"
        return Missing(f"{ENVIRONMENT_VARIABLE} is {wanted!r}, which this CPU cannot run", remedy)
    if not _accepted(library):
        return Missing("this version of jaxlib refused it")
    shared_size = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(("jaxsimplex_shared_size", library))
    return Library(runnable, wanted, functools.partial(shared_size))  # a partial can be hashed


@functools.cache
def load() -> Library | Missing:
    """The kernel, registered with XLA at the first call."""
    wanted = os.environ.get(ENVIRONMENT_VARIABLE, "").strip().lower()
    if wanted == "none":
        return Missing(f"{ENVIRONMENT_VARIABLE} is 'none'", "Unset it")
    if (path := _find()) is None:
        return Missing("it was not built when jaxsimplex was installed")
    try:
        return _open(path, wanted)
    except (OSError, AttributeError, ValueError, RuntimeError) as error:
        return Missing(f"it could not be loaded ({error})")
