"""A CUDA device that is simulated on an x86-64 CPU.

The package takes every path that it takes for CUDA, up to and including the real handler. That
calls a stand-in for the driver, which runs the kernel's own source as g++ compiles it. This shows
nothing about NVRTC's code, a real driver, or speed.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jax

from jaxsimplex.linalg.native import loader
from jaxsimplex.linalg.native.cuda import compiler, devices, kernel

from ..accelerator import as_on

FOLDER = Path(__file__).parent
BUILT = FOLDER.parents[1] / "build" / "simulated"
# A GPU joins products and sums too, which GCC does only with the last of these.
_FLAGS = "-std=c++17 -shared -fPIC -O1 -march=native -ffp-contract=fast -fexpensive-optimizations"


def _built(source: Path, program: str = "") -> Path:
    """A library, which is kept for as long as its sources stay the same."""
    made_from = _FLAGS + program + compiler.sources_digest() + source.read_text() + jax.__version__
    path = BUILT / f"{hashlib.sha256(made_from.encode()).hexdigest()}.so"
    if not path.exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILT) as private:
            Path(private, "program.h").write_text(program)
            includes = (f"-I{x}" for x in (private, compiler.FOLDER, jax.ffi.include_dir()))
            command = ["c++", *_FLAGS.split(), *includes, source, "-o", "made.so"]
            subprocess.run(command, cwd=private, check=True)
            Path(private, "made.so").replace(path)
    return path


@functools.cache
def _cubin(program: compiler.Program, architecture: int) -> compiler.Cubin:
    return compiler.Cubin(bytes(_built(FOLDER / "grid.cc", program.source)), 0, 0)


@functools.cache
def driver() -> ctypes.CDLL:
    """The stand-in. driver.cc has the functions by which a test can make it fail."""
    stand_in = ctypes.CDLL(str(_built(FOLDER / "driver.cc")))
    stand_in.simulate(getattr(ctypes.CDLL(str(loader._find())), loader.CUDA_HANDLER))
    handler = jax.ffi.pycapsule(stand_in.launch_from_a_cpu)
    jax.ffi.register_ffi_target(loader.CUDA_HANDLER, handler, "cpu")
    return stand_in


def forget_devices() -> None:
    devices.find.cache_clear()
    devices.by_default.cache_clear()


@contextlib.contextmanager
def on_cuda() -> Iterator[None]:
    """On the real device if that is JAX's default, and otherwise on the simulated one."""
    if jax.default_backend() != "cpu":
        yield
        return
    forget_devices()
    try:
        with (
            as_on("cuda"),
            mock.patch.object(kernel, "DRIVER", driver()._name),
            mock.patch.object(compiler, "cubin", _cubin),
            mock.patch.object(compiler, "nvrtc_version", lambda: (0, 0)),
            mock.patch.object(devices, "one_of_each_kind", lambda: {90: jax.devices()[0]}),
        ):
            yield
    finally:
        forget_devices()
