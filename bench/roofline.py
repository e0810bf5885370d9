"""The kernel beside the least time that this machine allows, and beside MKL's compact QR.

The least time is the longer of two: the set's arithmetic at the speed of a large matrix product,
and its memory at the speed of a large sum. For MKL, add `pip install mkl`.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from .speed import make_sets, ours, set_count
from .timing import interleaved, machine

SIDE, ENTRIES = 1536, 2**25
# In units of n³: a QR and its inverse triangle, and a bidiagonal reduction.
CUBIC = {"qr": 5 / 3, "svd": 8 / 3}
# In units of n²: forming and scaling the matrix, two solves and a residual.
QUADRATIC = 18
COLUMN_MAJOR = 102


def compact_qr(matrices: np.ndarray) -> Callable[[], None] | None:
    """MKL's packing and factorisation. It forms no matrix, solves nothing and checks nothing."""
    found = sorted(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))
    if not found:
        return None
    mkl, (sets, n, _) = ctypes.CDLL(str(found[0])), matrices.shape
    mkl.MKL_Set_Threading_Layer(1)  # sequential, since these routines use one thread
    layout = mkl.mkl_get_format_compact()
    packed, weights, work = (np.zeros(sets * size + 4096, "float32") for size in (n * n, n, n))
    starts = matrices.ctypes.data + matrices.strides[0] * np.arange(sets, dtype=np.uintp)

    def at(array: np.ndarray) -> ctypes.c_void_p:
        return ctypes.c_void_p(array.ctypes.data + -array.ctypes.data % 64 * (array is not starts))

    def run() -> None:
        info = ctypes.c_int()
        mkl.mkl_sgepack_compact(COLUMN_MAJOR, n, n, at(starts), n, at(packed), n, layout, sets)
        rest = at(weights), at(work), sets * n, ctypes.byref(info), layout, sets
        mkl.mkl_sgeqrf_compact(COLUMN_MAJOR, n, n, at(packed), n, *rest)
        corner = abs(ctypes.cast(at(packed), ctypes.POINTER(ctypes.c_float))[0])
        assert not info.value and np.isclose(corner, np.linalg.norm(matrices[0, 0]), rtol=1e-4)

    return run


@jax.jit
def empty_call(x: jax.Array, directions: jax.Array, values: jax.Array) -> tuple[jax.Array, ...]:
    """Results like a solve's, from a glance at each set and no factorisation."""
    corner = directions[:, 0, 0] + values[:, 0]
    return x + corner[:, None], corner.astype("int32"), corner, -corner


def main() -> None:
    print(machine())
    square, long = jnp.ones((SIDE, SIDE), "float32"), jnp.ones(ENTRIES, "float32")
    product, total = jax.jit(lambda a: a @ a), jax.jit(jnp.sum)
    peaks = {"product": lambda: product(square), "sum": lambda: total(long)}
    for n in (2, 4, 8, 16, 32, 64):
        sets = set_count(n, n)
        *given, steps = make_sets(sets, n, n, "float32")
        runs = {solver: functools.partial(ours(solver), *given) for solver in CUBIC}
        if mkl := compact_qr(np.ascontiguousarray(steps, "float32")):
            runs["mkl"] = mkl
        runs["empty"] = functools.partial(empty_call, *given)
        times = interleaved(runs | peaks, 15)
        flops, bandwidth = 2 * SIDE**3 / times["product"], 4 * ENTRIES / times["sum"]
        line = f"n = {n:2} ({flops / 1e9:.0f} Gflop/s, {bandwidth / 1e9:.0f} GB/s):"
        for solver, cubic in CUBIC.items():
            least = max(
                (cubic * n + QUADRATIC) * n * n / flops, 4 * (n * n + 3 * n + 4) / bandwidth
            )
            each = times[solver] / sets
            line += f"  {solver} {each * 1e9:.0f} ns, {each / least:.1f} times the least"
        line += f"  an empty call takes {times['empty'] / times['qr']:.0%} of qr's time"
        print(
            line + (f"  qr is {times['mkl'] / times['qr']:.2f} times as fast as MKL" if mkl else "")
        )


if __name__ == "__main__":
    main()
