"""Compiling kernel.cu to a cubin, which is a GPU's machine code, and keeping that on disk."""

from __future__ import annotations

import contextlib
import functools
import gzip
import hashlib
import io
import os
import re
import struct
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

CACHE_VARIABLE = "JAXSIMPLEX_CACHE"
FOLDER = Path(__file__).parent
# A stored cubin follows its key's digest, its registers and its stack.
_HEADER = struct.Struct("<32sII")


class Program(NamedTuple):
    """One build of the kernel. kernel.cu and target.h describe its names."""

    operation: str
    number: str
    widths: tuple[int, int]
    bounded: bool = False
    easy_only: bool = True
    # The entries of each thread's own scratch array, or 0 if it takes scratch memory from XLA.
    in_registers: int = 0
    # Members of the task, and the values that the build is made for.
    fixed: tuple[tuple[str, int], ...] = ()

    @property
    def source(self) -> str:
        names = {
            "CUDA": 1,
            self.operation.upper(): 1,
            "NUMBER": self.number,
            "FORMAT": "{}, {}".format(*self.widths),
            "BOUNDED": int(self.bounded),
            "EASY_ONLY": int(self.easy_only),
            "IN_REGISTERS": self.in_registers,
            "LONGEST_SIDE": max(dict(self.fixed).get(side, 0) for side in "pn"),
            "FIXED": ", ".join(f"fix(work.{name}, {value})" for name, value in self.fixed),
        }
        defined = "".join(f"#define JAXSIMPLEX_{name} {value}\n" for name, value in names.items())
        return defined + '#include "kernel.cu"\n'


class Cubin(NamedTuple):
    code: bytes
    # What each thread takes. The driver reserves the stack for every thread that a GPU can hold.
    registers: int
    stack_bytes: int


def nvrtc_version() -> tuple[int, int]:
    """Raises whatever NVIDIA's packages do if one of them is missing."""
    # Also because threads that import it at once can see it half made.
    import cuda.core  # noqa: F401
    from cuda.bindings import nvrtc

    _, major, minor = nvrtc.nvrtcVersion()
    return major, minor


def compiled(program: Program, architecture: int) -> Cubin:
    """For a GPU whose compute capability is a tenth of `architecture`."""
    from cuda import core

    options = core.ProgramOptions(
        arch=f"sm_{architecture}",
        std="c++17",
        include_path=str(FOLDER),
        device_as_default_execution_space=True,
        # The arithmetic of a CPU under XLA, for which the bounds are proved.
        ftz=True,
        prec_div=True,
        prec_sqrt=True,
        # Otherwise every loop of unknown length is unrolled, which takes five times as long.
        ofast_compile=None if program.in_registers else "min",
        # NVRTC's own cache would leave the log empty.
        no_cache=True,
        ptxas_options=["--verbose"],
    )
    log = io.StringIO()
    made = core.Program(program.source, "c++", options).compile("cubin", logs=log)
    registers, stack = (
        max(map(int, re.findall(pattern, log.getvalue())), default=0)
        for pattern in (r"Used (\d+) registers", r"(\d+) bytes (?:stack frame|cumulative stack)")
    )
    return Cubin(bytes(made.code), registers, stack)


@functools.cache
def sources_digest() -> str:
    """Of everything besides a `Program` and NVRTC that decides what is compiled."""
    files = [*FOLDER.glob("*.h"), *FOLDER.parent.glob("src/*.h"), FOLDER / "kernel.cu"]
    contents = sorted(file.read_bytes() for file in (*files, Path(__file__)))
    return hashlib.sha256(b"".join(contents)).hexdigest()


def _cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxsimplex")
    return Path(os.environ.get(CACHE_VARIABLE) or usual)


def _store(path: Path, contents: bytes) -> None:
    """In one step, so that another process finds a whole file or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as private:
        Path(private, path.name).write_bytes(gzip.compress(contents))
        Path(private, path.name).replace(path)


@functools.cache
def cubin(program: Program, architecture: int) -> Cubin:
    """From the disk if it is there and whole. A cache that fails costs only a compile."""
    key = repr((program, architecture, nvrtc_version(), sources_digest()))
    digest = hashlib.sha256(key.encode()).digest()
    path = _cache_folder() / f"{digest.hex()}.cubin.gz"
    # gzip's checksum finds damage, and the digest inside finds a file that is empty or misplaced.
    with contextlib.suppress(OSError, EOFError, zlib.error):
        if (stored := gzip.decompress(path.read_bytes())).startswith(digest):
            return Cubin(stored[_HEADER.size :], *_HEADER.unpack_from(stored)[1:])
    made = compiled(program, architecture)
    with contextlib.suppress(OSError):
        _store(path, _HEADER.pack(digest, made.registers, made.stack_bytes) + made.code)
    return made
