"""Running the programs that are meant for GPUs on the CPU, to check their answers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax._src import compiler
from jax._src.interpreters import mlir

from jaxsimplex.core import batching

# No GPU uses YNNPACK, and with jaxlib 0.10.2 it gets sums wrong over more sets than a CPU takes.
_WITHOUT_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}


@contextlib.contextmanager
def as_on(name: str) -> Iterator[None]:
    """With the paths that the package takes on the `Platform` of this name."""
    platform, usual_options = batching.Platform, compiler.get_compile_options

    def options(*args, env_options_overrides=None, **kwargs):
        overrides = _WITHOUT_YNNPACK | (env_options_overrides or {})
        return usual_options(*args, env_options_overrides=overrides, **kwargs)

    jax.clear_caches()
    try:
        with (
            mock.patch.object(batching, "Platform", lambda _, *rest: platform(name, *rest)),
            mock.patch.object(compiler, "get_compile_options", options),
        ):
            yield
    finally:
        jax.clear_caches()


def _off_by_two_ulp(operation, *operands):
    """Up or down by the parity of the result's last bit. An exact result stays exact, but a
    number over itself need not be 1."""
    wide = operation(*(x.astype("float64") for x in operands))
    near = wide.astype("float32")
    bits = lax.bitcast_convert_type(near, np.int32)
    # With the rounding itself, the error is between 0.5 and 2.5 units in the last place.
    moved = lax.bitcast_convert_type(bits + 4 * (bits & 1) - 2, np.float32)
    inexact = (near.astype("float64") != wide) & (abs(near) > 1e-37) & (abs(near) < 1e38)
    if len(operands) == 2:
        odd = lax.bitcast_convert_type(operands[0], np.int32) & 1 == 1
        inexact |= (operands[0] == operands[1]) & odd
    return jax.numpy.where(inexact, moved, near)


@contextlib.contextmanager
def with_approximate_roots_and_quotients() -> Iterator[None]:
    """XLA's float32 square roots and divisions on a GPU are good to about 2 ulp."""

    def rule_for(primitive):
        def rule(context, *operands, **params):
            if context.avals_out[0].dtype != np.float32:
                return mlir._lowerings[primitive].rule(context, *operands, **params)

            def inexact(*arrays):
                return _off_by_two_ulp(lambda *x: primitive.bind(*x, **params), *arrays)

            with jax.enable_x64(True):
                return mlir.lower_fun(inexact, multiple_results=False)(context, *operands)

        return rule

    jax.clear_caches()
    try:
        with mock.patch.dict(mlir._platform_specific_lowerings["cpu"]):
            for primitive in (lax.sqrt_p, lax.rsqrt_p, lax.div_p):
                mlir.register_lowering(primitive, rule_for(primitive), platform="cpu")
            yield
    finally:
        jax.clear_caches()
