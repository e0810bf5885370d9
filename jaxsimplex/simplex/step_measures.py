"""The lengths and angles of a stencil's steps, as rounding left them.

On a CPU, XLA's sums along short rows take several times as long as a whole solve, so the native
kernel has a twin of `portable_measures`, in cpu/step_measures.h.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.batching import set_count
from ..core.norms import divide, gamma, magnitude, norm
from ..core.precision import ldexp, parse_format
from .linear_system import Sets, chords, displacements, ends, is_placed_in

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Int

    from ..linalg.native.loader import Library
    from .linear_system import PerRow

# A difference of two numbers that were each read as zero, and then flushed, is off by less than
# this many of the smallest normal number. `kFlushes` in cpu/kernels.h is the same.
FLUSHES = 4
# How many of the measures each method has.
_COUNTS = {"gsg": 1, "gcsg": 3, "gacsg": 5}


class StepMeasures(NamedTuple):
    """Of each step d and its reflection d̃. Those that a method has no use for are 0."""

    # The computed ‖d‖. For the GCSG each entry is the larger of d's and d̃'s.
    ahead: PerRow
    # At least ‖d - d̃‖₁ for the exact steps, and zero only where that is zero. For the GACSG the
    # shorter step is first doubled into the other's binade.
    mismatch: PerRow | float = 0.0
    # How many variables the pair moves.
    axes: PerRow | float = 0.0
    # The computed ‖d̃‖ and sin θ.
    behind: PerRow | float = 0.0
    sine: PerRow | float = 0.0


def flush_error(sets: Sets) -> float:
    """The most by which an entry of a displacement can be off through underflow."""
    return FLUSHES * float(np.finfo(sets.format.carrier).tiny)


def subtraction_error(a: Array, b: Array) -> Array:
    """(a - b) less its rounded value, exactly (Knuth's two-sum)."""
    rounded = a - b
    from_b = rounded - a
    return (a - (rounded - from_b)) - (b + from_b)


def _mismatch(sets: Sets, dtype: DTypeLike, octaves: Int[Array, "*#batch p 1"] | None) -> PerRow:
    x, plus, minus = ends(sets, dtype)
    gaps = []
    for forward, backward in (
        (plus - x, x - minus),
        (subtraction_error(plus, x), subtraction_error(x, minus)),
    ):
        if octaves is not None:
            forward = ldexp(forward, jnp.maximum(octaves, 0))
            backward = ldexp(backward, jnp.maximum(-octaves, 0))
        gaps.append(jnp.abs(forward - backward))
    fmt = parse_format(sets.format.carrier)
    # Above this, x and its points are multiples of `tiny`, so the two-sum cannot underflow.
    unsure = (x != 0) & (jnp.abs(x) < 2 * fmt.tiny / fmt.eps) & ((plus != x) | (minus != x))
    return jnp.sum(gaps[0] + jnp.where(unsure, gaps[1] + 2 * flush_error(sets), gaps[1]), -1)


def portable_measures(sets: Sets, dtype: DTypeLike) -> StepMeasures:
    forward, backward = displacements(sets, dtype)
    if sets.method == "gsg":
        return StepMeasures(norm(forward, -1))
    x, plus, minus = ends(sets, dtype)
    axes = jnp.sum((plus != x) | (minus != x), -1, dtype=dtype)
    if sets.method == "gcsg":
        longer = jnp.maximum(jnp.abs(forward), jnp.abs(backward))
        return StepMeasures(norm(longer, -1), _mismatch(sets, dtype, None), axes)
    octaves = (magnitude(backward, -1) - magnitude(forward, -1))[..., None]
    near, far = chords(forward, backward)
    mismatch = _mismatch(sets, dtype, octaves)
    return StepMeasures(norm(forward, -1), mismatch, axes, norm(backward, -1), near * far / 2)


def measures(sets: Sets, dtype: DTypeLike, library: Library | None) -> StepMeasures:
    """For a flat batch."""
    if library is None or not is_placed_in(sets, dtype):
        return portable_measures(sets, dtype)
    # Sampled points come with their displacements, which are the steps from zero.
    x = sets.x if sets._sampled is None else jnp.zeros_like(sets.x[:1])
    given = x, sets.directions, sets.reflections
    like = jax.ShapeDtypeStruct((set_count(given), sets.directions.shape[1]), dtype)
    call = jax.ffi.ffi_call("jaxsimplex_measure_steps", [like] * _COUNTS[sets.method])
    backward = jnp.zeros(0, dtype) if sets.reflections is None else sets.reflections
    return StepMeasures(*call(x, sets.directions, backward, instruction_set=library.pinned_set))


def turn(sets: Sets, steps: StepMeasures) -> PerRow:
    """At least sin θ for each adapted pair, and zero only if it is exactly parallel."""
    n, parallel = sets.x.shape[-1], (steps.axes <= 1) | (steps.mismatch == 0)
    flushed = divide(n * flush_error(sets), jnp.minimum(steps.ahead, steps.behind))
    return jnp.where(parallel, 0, steps.sine + gamma(4 * n + 32, steps.ahead.dtype) + 2 * flushed)
