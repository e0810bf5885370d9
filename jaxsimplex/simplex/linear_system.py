"""The linear system M·g = δ of a stencil, with M = Aᵀ and δ = B·values.

It is built from the points as they were really rounded. The functions here take sets whose batch
axes are last, and never form B.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..core.precision import Format, power_of_two, round_to, settle, widen
from ..linalg.xla.lanes import Arithmetic, magnitude, norm

if TYPE_CHECKING:
    from jaxtyping import Float

    Rows = Float[Array, "p n *batch"]

_SET_RANKS = {"x": 1, "directions": 2, "reflections": 2, "_sampled": 2, "_weights": 2, "_shift": 0}


@dataclasses.dataclass(frozen=True, eq=False)
class Sets:
    """The data of a batch of sample sets."""

    method: str = dataclasses.field(metadata={"static": True})
    format: Format = dataclasses.field(metadata={"static": True})
    x: Float[Array, "*#batch n"]
    directions: Float[Array, "*#batch p n"]
    reflections: Float[Array, "*#batch p n"] | None = None
    # Points that the caller sampled; `directions` is then Aᵀ itself.
    _sampled: Float[Array, "*#batch q+1 n"] | None = None
    # The general form's B.
    _weights: Float[Array, "*#batch p q+1"] | None = None
    # How far x moved on its way into the format.
    _shift: Float[Array, "*#batch"] | None = None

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


def second_steps(sets: Sets) -> Array | None:
    """`place`'s `backward` for this method. The GSG's is a stand-in whose points go unused."""
    return sets.directions if sets.method == "gsg" else sets.reflections


def ends(sets: Sets, dtype: jnp.dtype) -> tuple[Float[Array, "1 n *batch"], Rows, Rows]:
    """The reference point and the two sets of points, held in `dtype`."""
    x, plus, minus = place(sets.x[None], sets.directions, second_steps(sets), sets.format)
    return x.astype(dtype), plus.astype(dtype), minus.astype(dtype)


def displacements(sets: Sets, dtype: jnp.dtype) -> tuple[Rows, Rows]:
    """The paper's d and d̃, as rounding left them."""
    if sets._sampled is not None:
        return widen(sets.directions, dtype), widen(sets.directions, dtype)
    x, plus, minus = ends(sets, dtype)
    return plus - x, x - minus


def squared_stretch(forward: Rows, backward: Rows, fl: Arithmetic) -> Float[Array, "p *batch"]:
    """k², taken as 0 for a direction of length 0."""
    scale = power_of_two(-magnitude(forward, 1), forward.dtype)[:, None]
    forward, backward = fl(forward * scale), fl(backward * scale)
    length = fl.dot(forward, forward, 1)
    return jnp.where(length == 0, 0, fl(fl.dot(backward, backward, 1) / length))


def _adapted(forward: Rows, backward: Rows, fl: Arithmetic) -> Rows:
    weight = squared_stretch(forward, backward, fl)[:, None]
    # Without a forward step the pair has no second-order form, so its row is dropped.
    usable = (weight != 0) | ~jnp.isfinite(backward)
    return jnp.where(usable, fl(fl(weight * fl(forward)) + fl(backward)), 0)


def rows(sets: Sets, fl: Arithmetic, dtype: jnp.dtype) -> Rows:
    """M."""
    if sets.method == "gcsg":
        _, plus, minus = ends(sets, dtype)
        return fl(plus - minus)
    forward, backward = displacements(sets, dtype)
    return _adapted(forward, backward, fl) if sets.method == "gacsg" else fl(forward)


def nominal_rows(sets: Sets, fl: Arithmetic, dtype: jnp.dtype) -> Rows:
    """M as it would be if the points did not round."""
    forward = widen(sets.directions, dtype)
    if sets.reflections is not None:
        return _adapted(forward, widen(sets.reflections, dtype), fl)
    return fl(2 * forward if sets.method == "gcsg" else forward)


def weighted_terms(sets: Sets, values: Float[Array, "q+1 *batch"]) -> Float[Array, "p q+1 *batch"]:
    """B's entries times the values. A zero weight hides a non-finite value."""
    assert sets._weights is not None
    weights = widen(sets._weights, values.dtype)
    return jnp.where(weights == 0, 0, weights * values[None])


def differences(
    sets: Sets, values: Float[Array, "q+1 *batch"], fl: Arithmetic
) -> Float[Array, "p *batch"]:
    """δ."""
    p = len(sets.directions)
    centre, plus, minus = values[:1], values[1 : p + 1], values[p + 1 :]
    if sets.method == "general":
        return fl.sum(fl(weighted_terms(sets, values)), 1)
    if sets.method == "gsg":
        return fl(plus - centre)
    if sets.method == "gcsg":
        return fl(plus - minus)
    weight = squared_stretch(*displacements(sets, values.dtype), fl)
    # Where k = 1 the centre's weight is zero, and its value may be missing.
    uneven = fl(fl(weight * fl(plus - centre)) - fl(minus - centre))
    return jnp.where(weight == 1, fl(plus - minus), uneven)


def angles(forward: Rows, backward: Rows) -> Float[Array, "p *batch"]:
    """θ by Kahan's formula, which unlike arccos keeps its digits near 0 and π."""
    u, v = (d / jnp.where(size == 0, 1, size) for d, size in map(_scaled, (forward, backward)))
    return 2 * jnp.arctan2(norm(u - v, 1), norm(u + v, 1))


def _scaled(steps: Rows) -> tuple[Rows, Float[Array, "p 1 *batch"]]:
    """Steps brought near length 1, where dividing by their length is safe, and that length."""
    steps = steps * power_of_two(-magnitude(steps, 1), steps.dtype)[:, None]
    return steps, norm(steps, 1)[:, None]
