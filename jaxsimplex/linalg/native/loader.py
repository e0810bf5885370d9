"""Finding the compiled kernel and registering it with XLA, or saying why it cannot be used.

A handler that does not suit the running jaxlib can make XLA's whole CPU backend fail, so the
versions are compared before anything is registered.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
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
CUDA_HANDLER = "jaxsimplex_launch"
# `kInterface` in src/task.h.
_INTERFACE = 7
# The newest version of XLA's interface that is known to accept the handlers (jaxlib 0.12).
_NEWEST_KNOWN_FFI = (0, 5)
# More than the size of C's `fenv_t` on any platform.
_FENV_BYTES = 1024
_FILE = "libkernel.so"
_REBUILD = "Install GCC or Clang, and reinstall jaxsimplex with pip's --no-cache-dir"


class Library(NamedTuple):
    # All that were built and that this CPU can run, best first.
    instruction_sets: tuple[str, ...]
    # The one that was asked for. With none, a cached program may move to another CPU.
    pinned_set: str
    shared_size: Callable[[int, int], int]
    # `scratch_entries` in src/task.h.
    scratch_entries: Callable[[int, int, int, bool], int]

    @property
    def instruction_set(self) -> str:
        return self.pinned_set or self.instruction_sets[0]


class Missing(NamedTuple):
    cause: str
    remedy: str = _REBUILD


SWITCHED_OFF = Missing(f"{ENVIRONMENT_VARIABLE} is 'none'", "Unset it")
_PORTABLY = "with JAXSIMPLEX_PORTABLE=ON in the environment and pip's --no-cache-dir"
_UNSOUND = Missing(
    "it was compiled with a flag such as -ffast-math, under which its bounds would be false",
    "Reinstall jaxsimplex with pip's --no-cache-dir, using a compiler that adds no such flag",
)


def warn_of(missing: Missing, where: str = "") -> Missing:
    warnings.warn(
        f"jaxsimplex will use plain JAX{where}, which is slower, in place of its C++ kernel, "
        f"because {missing.cause}. {missing.remedy}",
        RuntimeWarning,
        stacklevel=2,
    )
    return missing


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
    if _running_ffi() > _NEWEST_KNOWN_FFI:
        # Once the backend is up a refusal is an exception here. Before, it would fail the backend.
        jax.local_devices(backend="cpu")
    try:
        for name, platform in (dict.fromkeys(HANDLERS, "cpu") | {CUDA_HANDLER: "CUDA"}).items():
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform)
    except RuntimeError:
        return False
    return True


@contextlib.contextmanager
def _keeping_the_floating_point_mode() -> Iterator[None]:
    """A library linked with -ffast-math switches subnormals off as it loads."""
    process, mode = ctypes.CDLL(None), ctypes.create_string_buffer(_FENV_BYTES)
    c_math = process if hasattr(process, "fegetenv") else ctypes.CDLL("libm.so.6")
    c_math.fegetenv(mode)
    try:
        yield
    finally:
        c_math.fesetenv(mode)


def _open(path: Path, wanted: str) -> Library | Missing:
    if not _is_whole(path):
        return Missing("its file was cut short")
    with _keeping_the_floating_point_mode():
        library = ctypes.CDLL(str(path))
    if library.jaxsimplex_interface() != _INTERFACE:
        return Missing("it was built from another version of jaxsimplex")
    if not library.jaxsimplex_arithmetic_is_sound():
        return warn_of(_UNSOUND)
    built, running = (
        (library.jaxsimplex_ffi_major(), library.jaxsimplex_ffi_minor()),
        _running_ffi(),
    )
    if built[0] != running[0] or built > running:
        return Missing("it was built for another version of jaxlib")
    library.jaxsimplex_instruction_set.restype = ctypes.c_char_p
    names = itertools.takewhile(bool, map(library.jaxsimplex_instruction_set, itertools.count()))
    runnable = tuple(name.decode() for name in names)
    if not runnable:
        cause = "it was built on a processor with instructions that this one lacks"
        return warn_of(Missing(cause, f"Reinstall jaxsimplex here, or {_PORTABLY}"))
    if wanted and wanted not in runnable:
        cause = f"{ENVIRONMENT_VARIABLE} is {wanted!r}, which was not built or this CPU cannot run"
        remedy = f"Set it to one of {', '.join(runnable)}, or reinstall jaxsimplex {_PORTABLY}"
        return warn_of(Missing(cause, remedy))
    if not _accepted(library):
        return Missing("this version of jaxlib refused it")
    whole = ctypes.c_int64
    shared_size = ctypes.CFUNCTYPE(whole, whole, whole)(("jaxsimplex_shared_size", library))
    scratch_entries = ctypes.CFUNCTYPE(*[whole] * 5)(("jaxsimplex_scratch_entries", library))
    # A partial can be hashed.
    return Library(runnable, wanted, *map(functools.partial, (shared_size, scratch_entries)))


@functools.cache
def load() -> Library | Missing:
    """The kernel, which is registered with XLA by the first call of this function."""
    wanted = os.environ.get(ENVIRONMENT_VARIABLE, "").strip().lower()
    if wanted == "none":
        return SWITCHED_OFF
    if (path := _find()) is None:
        return Missing("it was not built when jaxsimplex was installed")
    try:
        return _open(path, wanted)
    except (OSError, AttributeError, ValueError, RuntimeError) as error:
        return Missing(f"it could not be loaded ({error})")


def load_at_import() -> None:
    """Register the handlers, so that a program that was compiled elsewhere can run here.

    With a jaxlib that might refuse them this waits for their first use, since finding out starts
    JAX's backend, after which its devices can no longer be configured.
    """
    with contextlib.suppress(OSError, ValueError):
        if _running_ffi() <= _NEWEST_KNOWN_FFI:
            load()
