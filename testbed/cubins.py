"""Lowering for CUDA without a GPU, and the cubins that NVRTC compiles for it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

import jaxsimplex as jsx
from jaxsimplex.linalg.native.cuda import compiler
from jaxsimplex.linalg.native.cuda.kernel import CudaLeastSquares

from .sets import stencil

# 132 multiprocessors, with 2,048 each. The driver reserves a kernel's stack for them all.
THREADS_OF_AN_H100 = 132 * 2048
SETS = 2**15


class Job(NamedTuple):
    run: Callable
    arguments: tuple[jax.ShapeDtypeStruct, ...]


def _job(run: Callable, dtype: str, *shapes: tuple[int, ...]) -> Job:
    return Job(run, tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))


def solving(
    p, n, dtype="float32", method="gsg", bound=False, shared=False, format=None, **options
) -> Job:
    options, sets = {"implementation": "native", "dtype": format or dtype} | options, SETS
    options |= {"lipschitz": 1.0, "hessian_norm": 1.0} if bound else {}

    def run(x, steps, back, values):
        return jsx.solve(stencil(method, x, steps, back), values, **options)

    steps, points = (p, n) if shared else (sets, p, n), 1 + p * (1 + (method != "gsg"))
    return _job(run, dtype, (sets, n), steps, steps, (sets, points))


def hessians(n, sets=SETS) -> Job:
    def run(x, steps):
        s = jsx.gcsh(x, steps)
        return jsx.solve_hessian(s, jnp.sum(s.points**2, -1), implementation="native")

    return _job(run, "float32", (sets, n), (sets, n, n))


def fitting(p, n, dtype="float32", format=None, sets=SETS, **options) -> Job:
    run = functools.partial(jsx.fit, implementation="native", dtype=format, **options)
    return _job(run, dtype, (sets, p, n), (sets, p))


def building_an_operator(p, n, sets=SETS) -> Job:
    shapes = jax.ShapeDtypeStruct((sets, n), "float32"), jax.ShapeDtypeStruct((sets, p), "int32")
    return Job(functools.partial(jsx.gradient_operator, implementation="native"), shapes)


def lowered(job: Job) -> tuple[str, dict[compiler.Program, compiler.Cubin]]:
    """The program's text, and the cubins in it."""
    cubins, usual = {}, CudaLeastSquares.compiled

    def recording(*arguments):
        found = usual(*arguments)
        cubins.update({each.program: cubin for (each, _), cubin in found.items()})
        return found

    # A new function, or JAX would not lower it again.
    traced = jax.jit(lambda *arguments: job.run(*arguments)).trace(*job.arguments)
    with mock.patch.object(CudaLeastSquares, "compiled", recording):
        return traced.lower(lowering_platforms=("cuda",)).as_text(), cubins
