"""The linear system M·g = δ of a stencil, with M = Aᵀ and δ = B·values.

It is built from the points as they were really rounded, and B is never formed. The arrays of a
batch all have the same number of leading axes here.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arithmetic import Arithmetic
from ..core.norms import magnitude, norm
from ..core.precision import Format, parse_format, power_of_two, round_to, settle, widen

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Float

    Rows = Float[Array, "*#batch p n"]
    PerRow = Float[Array, "*#batch p"]
    Values = Float[Array, "*#batch points"]

_SET_RANKS = {"x": 1, "directions": 2, "reflections": 2}
_SET_RANKS |= {"_sampled": 2, "_weights": 2, "_shift": 0, "_printing": 1}


@dataclasses.dataclass(frozen=True, eq=False)
class Sets:
    """The data of a batch of sample sets."""

    method: str = dataclasses.field(metadata={"static": True})
    format: Format = dataclasses.field(metadata={"static": True})
    x: Float[Array, "*#batch n"]
    directions: Float[Array, "*#batch p n"]
    reflections: Float[Array, "*#batch p n"] | None = None
    # Points that the caller sampled; `directions` is then Aᵀ itself.
    _sampled: Float[Array, "*#batch points n"] | None = None
    # The general form's B.
    _weights: Float[Array, "*#batch p points"] | None = None
    # At least how far x moved on its way into the format.
    _shift: Float[Array, "*#batch"] | None = None
    # How far printing may have moved the sampled points.
    _printing: Float[Array, "*#batch n"] | None = None

    def _map(self, change: Callable[[Array, int], Array]) -> Self:
        """Apply `change(array, rank of one set)` to every array."""
        arrays = {name: getattr(self, name) for name in _SET_RANKS}
        changed = {k: change(v, _SET_RANKS[k]) for k, v in arrays.items() if v is not None}
        return dataclasses.replace(self, **changed)  # type: ignore[arg-type]


def _rounded(x: Float[Array, "*shape"], fmt: Format) -> Float[Array, "*shape"]:
    return settle(round_to(widen(x), fmt))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def place(x: Array, forward: Array, backward: Array | None, fmt: Format) -> tuple[Array, ...]:
    """x, x + forward and x - backward in `fmt`, entry by entry.

    With no `backward` the pair is centred: the step away from zero is rounded first, and where it
    is no longer than |x| both points are then exact.
    """
    x, forward = _rounded(x, fmt), _rounded(forward, fmt)
    if backward is None:
        reach = round_to(jnp.abs(x) + jnp.abs(forward), fmt) - jnp.abs(x)
        forward = backward = jnp.copysign(round_to(reach, fmt), forward)
    else:
        backward = _rounded(backward, fmt)
    return x, round_to(x + forward, fmt), round_to(x - backward, fmt)


@place.defjvp
def _place_jvp(fmt: Format, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    x, forward, backward = (None if t is None else t.astype(fmt.carrier) for t in tangents)
    assert x is not None and forward is not None
    backward = forward if backward is None else backward
    return place(*primals, fmt), (x, x + forward, x - backward)


def ends(sets: Sets, dtype: DTypeLike) -> tuple[Float[Array, "*#batch 1 n"], Rows, Rows]:
    """The reference point and the two sets of points, in `dtype`. The GSG's second is unused."""
    backward = sets.directions if sets.method == "gsg" else sets.reflections
    x, plus, minus = place(sets.x[..., None, :], sets.directions, backward, sets.format)
    return x.astype(dtype), plus.astype(dtype), minus.astype(dtype)


def displacements(sets: Sets, dtype: DTypeLike) -> tuple[Rows, Rows]:
    """The paper's d and d̃, as rounding left them."""
    if sets._sampled is not None:
        return widen(sets.directions, dtype), widen(sets.directions, dtype)
    x, plus, minus = ends(sets, dtype)
    return plus - x, x - minus


def is_placed_in(sets: Sets, dtype: DTypeLike) -> bool:
    """Whether `dtype`'s own arithmetic places the points, with no cast or further rounding."""
    given = (array for array in (sets.x, sets.directions, sets.reflections) if array is not None)
    return sets.format == parse_format(dtype) and all(array.dtype == dtype for array in given)


def _row_scale(steps: Rows) -> Float[Array, "*#batch p 1"]:
    return power_of_two(-magnitude(steps, -1), steps.dtype)[..., None]


def squared_stretch(forward: Rows, backward: Rows, fl: Arithmetic) -> PerRow:
    """k², taken as 0 for a direction of length 0."""
    scale = _row_scale(forward)
    forward, backward = fl(forward * scale), fl(backward * scale)
    ahead, behind = fl.dot(forward, forward, -1), fl.dot(backward, backward, -1)
    ratio = fl(behind / ahead)
    # A GPU's quotient of two equal numbers is not always 1, and `differences` relies on that.
    ratio -= lax.stop_gradient(jnp.where(ahead == behind, ratio - 1, 0))
    return jnp.where(ahead == 0, 0, ratio)


def _adapted(forward: Rows, backward: Rows, fl: Arithmetic) -> Rows:
    weight = squared_stretch(forward, backward, fl)[..., None]
    # Without a forward step the pair has no second-order form, so its row is dropped.
    usable = (weight != 0) | ~jnp.isfinite(backward)
    return fl(fl(weight * fl(forward)) + jnp.where(usable, fl(backward), 0))


def rows(sets: Sets, fl: Arithmetic, dtype: DTypeLike) -> Rows:
    """M."""
    if sets.method == "gcsg":
        _, plus, minus = ends(sets, dtype)
        return fl(plus - minus)
    forward, backward = displacements(sets, dtype)
    return _adapted(forward, backward, fl) if sets.method == "gacsg" else fl(forward)


def nominal_rows(sets: Sets, fl: Arithmetic, dtype: DTypeLike) -> Rows:
    """M as it would be if the points did not round."""
    forward = widen(sets.directions, dtype)
    if sets.reflections is not None:
        return _adapted(forward, widen(sets.reflections, dtype), fl)
    return fl(2 * forward if sets.method == "gcsg" else forward)


def by_side(values: Values, p: int) -> tuple[Float[Array, "*#batch 1"], Array, Array]:
    """The value at x, those of the first set, and those of the second."""
    return values[..., :1], values[..., 1 : p + 1], values[..., p + 1 :]


def weighted_terms(sets: Sets, values: Values) -> Float[Array, "*#batch p points"]:
    """B's entries times the values. A zero weight hides a non-finite value."""
    assert sets._weights is not None
    weights = widen(sets._weights, values.dtype)
    return jnp.where(weights == 0, 0, weights * values[..., None, :])


def differences(sets: Sets, values: Values, fl: Arithmetic) -> PerRow:
    """δ."""
    if sets.method == "general":
        return fl.sum(fl(weighted_terms(sets, values)), -1)
    centre, plus, minus = by_side(values, sets.directions.shape[-2])
    if sets.method == "gsg":
        return fl(plus - centre)
    if sets.method == "gcsg":
        return fl(plus - minus)
    weight = squared_stretch(*displacements(sets, values.dtype), fl)
    # Where k = 1 the centre's weight is zero, and its value may be missing.
    uneven = fl(fl(weight * fl(plus - centre)) - fl(minus - centre))
    return jnp.where(weight == 1, fl(plus - minus), uneven)


def unit_rows(steps: Rows) -> Rows:
    """Each row over its length, or zero."""
    steps = steps * _row_scale(steps)
    length = jnp.sqrt(jnp.sum(steps * steps, -1, keepdims=True))
    return steps / jnp.where(length == 0, 1, length)


def chords(forward: Rows, backward: Rows) -> tuple[PerRow, PerRow]:
    """2·sin(θ/2) and 2·cos(θ/2) after Kahan, which unlike a cosine keep their digits at 0 and π."""
    u, v = unit_rows(forward), unit_rows(backward)
    return norm(u - v, -1), norm(u + v, -1)


def angles(forward: Rows, backward: Rows) -> PerRow:
    """θ."""
    return 2 * jnp.arctan2(*chords(forward, backward))
