"""Whether the kernel can be used on this machine's CUDA devices, and for which kinds to compile."""

from __future__ import annotations

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from ....core.backend import numpy_rules
from ....core.precision import parse_format
from ....core.status import Status
from ...system import System
from .. import loader
from . import compiler
from .kernel import CudaLeastSquares

# Ten times the compute capability to compile for where there is no GPU. An H100's is the default.
ARCHITECTURE_VARIABLE = "JAXSIMPLEX_CUDA_ARCHITECTURE"
_INSTALL = "Install jaxsimplex with the extra cuda13 or cuda12, whichever suits your JAX"
_REPORT = "Run `make gpu` in a clone of jaxsimplex, and report what it finds"

# A matrix, a right side, and the solution and status that they must give.
_KNOWN = [
    ([[2, 1], [1, 3]], [4, 7], [1, 2], Status.OK),
    ([[0, 1], [-4, 0]], [3, 8], [-2, 3], Status.OK),
    ([[1, 1], [2, 2]], [2, 4], [1, 1], Status.RANK_DEFICIENT),
    ([[1, 2**-40], [1, -(2**-40)]], [3, 1], [2, 2**40], Status.OK),
    ([[1, 0], [0, 1]], [5, np.nan], [5, 0], Status.NONFINITE_VALUE),
    ([[np.inf, 0], [3, 4]], [1, 25], [3, 4], Status.NONFINITE_POINT),
    ([[0, 0], [0, 0]], [1, 1], [0, 0], Status.RANK_DEFICIENT),
]
# So that they take several warps, and the last is not full.
_COPIES = 15


class Gpus(NamedTuple):
    library: loader.Library
    architectures: tuple[int, ...]
    # False if there was no device to run the check on.
    checked: bool


def one_of_each_kind() -> dict[int, jax.Device]:
    try:
        found = jax.local_devices(backend="cuda")
    except RuntimeError:
        return {}
    return {int(str(x.compute_capability).replace(".", "")): x for x in reversed(found)}


def _check(library: loader.Library, architecture: int, device: jax.Device) -> None:
    """Raises unless the kernel gives the known answers there."""
    matrix, rhs, solution, status = (
        np.array(column * _COPIES, np.float32) for column in zip(*_KNOWN, strict=True)
    )
    kernel = CudaLeastSquares(parse_format("float32"), "svd", library, (architecture,))
    with numpy_rules(), jax.transfer_guard("allow"):
        system = System(*jax.device_put((matrix, matrix, rhs), device))
        found = jax.device_get(jax.jit(kernel.solve)(system))
    right = (found.status == status) & np.isclose(found.solution, solution, 1e-5, 1e-5).all(1)
    if not right.all():
        raise ArithmeticError(f"{np.sum(~right)} of {len(right)} known answers were wrong")


@functools.cache
def find() -> Gpus | loader.Missing:
    """The first call checks the kernel on each kind of device."""
    library = loader.load()
    if isinstance(library, loader.Missing):
        return library
    try:
        compiler.nvrtc_version()
    except Exception as error:  # NVIDIA's packages raise several kinds
        return loader.Missing(f"NVIDIA's compiler NVRTC could not be loaded ({error})", _INSTALL)
    if not (devices := one_of_each_kind()):
        asked = os.environ.get(ARCHITECTURE_VARIABLE, "").strip() or "90"
        if not asked.isdecimal():
            return loader.Missing(f"{ARCHITECTURE_VARIABLE} is {asked!r}", "Give a number like 90")
        return Gpus(library, (int(asked),), checked=False)
    # This runs while JAX lowers a program, whose trace and settings a new thread does not have.
    with ThreadPoolExecutor(1) as pool:
        for architecture, device in devices.items():
            if error_found := pool.submit(_check, library, architecture, device).exception():
                cause = f"it failed its check on the {device.device_kind} ({error_found})"
                return loader.Missing(cause, _REPORT)
    return Gpus(library, tuple(sorted(devices)), checked=True)


@functools.cache
def by_default() -> Gpus | loader.Missing:
    """`find`, but only what was checked. The first call warns if the kernel will not be used."""
    found = find()
    if isinstance(found, Gpus) and not found.checked:
        cause = "there is no CUDA device here to check it on"
        found = loader.Missing(cause, "Pass implementation='native' to use it unchecked")
    if isinstance(found, loader.Missing) and found != loader.SWITCHED_OFF:
        loader.warn_of(found, " on CUDA devices")
    return found
