"""Sample sets: their points, and the paper's matrices A and B."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import as_array, batch_shape, common_dtype, float_array, is_narrowed
from ..core.precision import X64_REMEDY, Format, narrow, parse_format, requested_format, widen
from ..linalg.xla.lanes import Arithmetic, norm
from . import linear_system as systems

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stencil(systems.Sets):
    """A batch of sample sets, made by `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.

    `x`, `directions` and `reflections` are what was asked for. Everything else describes the
    points as rounding left them, and is built when read.
    """

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes: list[tuple[int, ...]] = []

        def note(array: Array, rank: int) -> Array:
            shapes.append(array.shape[: array.ndim - rank])
            return array

        self._map(note)
        return np.broadcast_shapes(*shapes)

    @property
    def point_count(self) -> int:
        """q + 1."""
        if self._sampled is not None:
            return self._sampled.shape[-2]
        return self.directions.shape[-2] * (1 if self.method == "gsg" else 2) + 1

    @property
    def points(self) -> Float[Array, "*batch q+1 n"]:
        """x, the x + dᵢ, then the second set."""
        return _points(self)

    @property
    def A(self) -> Float[Array, "*batch n p"]:
        """The paper's A, in at least float32."""
        return _per_set(self, _rows, 2).mT

    @property
    def B(self) -> Float[Array, "*batch p q+1"]:
        """The paper's B, in at least float32."""
        p = self.directions.shape[-2]
        shape = (*self.batch_shape, p, self.point_count)
        if self._weights is not None:
            return jnp.broadcast_to(widen(self._weights), shape)
        unit = jnp.broadcast_to(jnp.eye(p, dtype=self.format.carrier), (*shape[:-1], p))
        ones = jnp.ones_like(unit[..., :1])
        if self.method == "gsg":
            return jnp.concatenate([-ones, unit], axis=-1)
        weight = _per_set(self, _squared_stretch, 1)[..., None] if self.method == "gacsg" else ones
        return jnp.concatenate([1 - weight, weight * unit, -unit], axis=-1)

    @property
    def diameter(self) -> Float[Array, "*batch"]:
        """Δ: the distance from x to the farthest point of the first set."""
        return _per_set(self, _diameter, 0)

    @property
    def stretch(self) -> Float[Array, "*batch p"]:
        """The stretching parameters kᵢ = ‖d̃ᵢ‖ / ‖dᵢ‖ of a centred stencil."""
        return _per_set(self._centred("stretch"), _stretch, 1)

    @property
    def angles(self) -> Float[Array, "*batch p"]:
        """The rotation angles θᵢ between dᵢ and d̃ᵢ of a centred stencil, in [0, π]."""
        return _per_set(self._centred("angles"), _angles, 1)

    def _centred(self, name: str) -> Stencil:
        if self.method not in ("gcsg", "gacsg"):
            raise AttributeError(f"{name} needs a gcsg or gacsg stencil, got a {self.method} one")
        return self


def check_stencil(stencil: Any) -> None:
    if not isinstance(stencil, Stencil):
        raise TypeError(
            "the stencil must come from gsg, gcsg, gacsg, from_points or general, "
            f"got {type(stencil).__name__}"
        )


def batch_last(array: Array, rank: int, batch: tuple[int, ...]) -> Array:
    """Broadcast an array whose sets have `rank` axes to the batch, and put those axes first."""
    array = jnp.broadcast_to(array, batch + array.shape[array.ndim - rank :])
    return jnp.moveaxis(array, tuple(range(-rank, 0)), tuple(range(rank)))


@jax.jit(static_argnums=(1, 2))
def _per_set(stencil: Stencil, compute: Callable[[systems.Sets], Array], rank: int) -> Array:
    batch = stencil.batch_shape
    result = compute(stencil._map(lambda array, rank: batch_last(array, rank, batch)))
    return jnp.moveaxis(result, tuple(range(rank)), tuple(range(-rank, 0)))


def _exactly(sets: systems.Sets) -> Arithmetic:
    return Arithmetic(parse_format(sets.format.carrier))


def _rows(sets: systems.Sets) -> Array:
    return systems.rows(sets, _exactly(sets), sets.format.carrier)


def _squared_stretch(sets: systems.Sets) -> Array:
    steps = systems.displacements(sets, sets.format.carrier)
    return systems.squared_stretch(*steps, _exactly(sets))


def _stretch(sets: systems.Sets) -> Array:
    forward, backward = systems.displacements(sets, sets.format.carrier)
    return norm(backward, 1) / norm(forward, 1)


def _angles(sets: systems.Sets) -> Array:
    return systems.angles(*systems.displacements(sets, sets.format.carrier))


def _diameter(sets: systems.Sets) -> Array:
    if sets.method == "general" and sets._sampled is not None:
        return jnp.max(norm(widen(sets._sampled) - widen(sets.x)[None], 1), axis=0)
    return jnp.max(norm(systems.displacements(sets, sets.format.carrier)[0], 1), axis=0)


@jax.jit
def _points(stencil: Stencil) -> Array:
    batch = stencil.batch_shape

    def spread(array: Array) -> Array:
        return jnp.broadcast_to(array, batch + array.shape[-2:])

    if stencil._sampled is not None:
        return spread(stencil._sampled)
    backward = systems.second_steps(stencil)
    groups = systems.place(
        spread(stencil.x[..., None, :]),
        spread(stencil.directions),
        None if backward is None else spread(backward),
        stencil.format,
    )
    return jnp.concatenate(groups[: 2 if stencil.method == "gsg" else 3], -2).astype(stencil.dtype)


def _stored(array: Any, fmt: Format) -> Array:
    if isinstance(array, np.ndarray) and not fmt.emulated:
        with np.errstate(over="ignore"):
            return jnp.asarray(array.astype(fmt.storage))
    array = jnp.asarray(array)
    if array.dtype == fmt.storage and array.dtype.name == fmt.name and not array.weak_type:
        return array
    return narrow(array, fmt)


def _shift(x: Any, stored: Array, fmt: Format) -> Array | None:
    """How far storing x moved it, if it can have."""
    if isinstance(x, np.ndarray) and x.dtype == np.float64 and fmt.name == "float32":
        with np.errstate(over="ignore", invalid="ignore"):
            return jnp.asarray(np.linalg.norm(x - x.astype(np.float32), axis=-1), np.float32)
    own = parse_format(x.dtype)
    if own.exponent_bits <= fmt.exponent_bits and own.mantissa_bits <= fmt.mantissa_bits:
        return None
    wide = widen(jnp.asarray(x), fmt.carrier)
    lost = jnp.abs(wide - widen(stored, wide.dtype))
    if is_narrowed(x):
        lost += np.finfo(np.float32).eps * jnp.abs(wide)
    return norm(jnp.moveaxis(lost, -1, 0)).astype(fmt.carrier)


def _around(method: str, x: Any, dtype: Any, **steps: Any) -> Stencil:
    given = (x, *steps.values())
    x = float_array(x, "x", "n")
    steps = {name: float_array(value, name, "p, n") for name, value in steps.items()}
    wanted = (steps["directions"].shape[-2], x.shape[-1])
    for name, value in steps.items():
        if value.shape[-2:] != wanted:
            raise ValueError(
                f"{name} must have shape (..., {wanted[0]}, {wanted[1]}), one step to a row, for x "
                f"of shape {x.shape}, got {value.shape}"
            )
    batch_shape(x=x.shape[:-1], **{name: value.shape[:-2] for name, value in steps.items()})
    fmt = parse_format(common_dtype(*given)) if dtype is None else requested_format(dtype)
    stored = _stored(x, fmt)
    steps = {name: _stored(value, fmt) for name, value in steps.items()}
    return Stencil(method, fmt, stored, _shift=_shift(x, stored, fmt), **steps)


def gsg(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    *,
    dtype: Any = None,
) -> Stencil:
    """The generalised simplex gradient's points: x and the x + dᵢ. First order.

    `dtype` is the format of the points; by default, that of the arguments.
    """
    return _around("gsg", x, dtype, directions=directions)


def gcsg(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    *,
    dtype: Any = None,
) -> Stencil:
    """The generalised centred simplex gradient's points: x, x + dᵢ and x - dᵢ. Second order."""
    return _around("gcsg", x, dtype, directions=directions)


def gacsg(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    reflections: Float[ArrayLike, "*#batch p n"],
    *,
    dtype: Any = None,
) -> Stencil:
    """The generalised adapted centred simplex gradient's points: x, x + dᵢ and x - d̃ᵢ.

    Second order when each reflection d̃ᵢ is parallel to its direction, whatever its length.
    """
    return _around("gacsg", x, dtype, directions=directions, reflections=reflections)


def from_points(points: Float[ArrayLike, "*batch p+1 n"]) -> Stencil:
    """The GSG on points that are already sampled. Row 0 is the reference."""
    array = float_array(points, "points", "p + 1, n")
    if array.shape[-2] < 2:
        raise ValueError(
            f"points must hold a reference row and at least one more, got {array.shape}"
        )
    fmt = parse_format(common_dtype(points))
    sampled = _stored(array, fmt)
    if is_narrowed(array):  # subtract first, while the digits are there
        with np.errstate(invalid="ignore"):
            offsets = _stored(array[..., 1:, :] - array[..., :1, :], fmt)
    else:
        wide = widen(sampled)
        offsets = wide[..., 1:, :] - wide[..., :1, :]
    return Stencil("gsg", fmt, sampled[..., 0, :], offsets, _sampled=sampled)


def general(
    points: Float[ArrayLike, "*#batch q+1 n"],
    A: Float[ArrayLike, "*#batch n p"],
    B: Float[ArrayLike, "*#batch p q+1"],
) -> Stencil:
    """Any simplex derivative in the paper's general form, pinv(Aᵀ)·B·values."""
    given = [points, A]
    sampled, matrix = float_array(points, "points", "q + 1, n"), float_array(A, "A", "n, p")
    weights = as_array(B, "B")
    if jnp.issubdtype(weights.dtype, jnp.integer):
        weights = weights.astype(common_dtype(1.0))
    else:
        given.append(B)
    weights = float_array(weights, "B", "p, q + 1")
    (count, n), p = sampled.shape[-2:], matrix.shape[-1]
    for name, value, wanted in (("A", matrix, (n, p)), ("B", weights, (p, count))):
        if value.shape[-2:] != wanted:
            raise ValueError(
                f"{name} must have shape (..., {wanted[0]}, {wanted[1]}) for points of shape "
                f"{sampled.shape}, got {value.shape}"
            )
    batch_shape(points=sampled.shape[:-2], A=matrix.shape[:-2], B=weights.shape[:-2])
    if is_narrowed(sampled):
        raise TypeError(
            f"points are float64 and would lose digits in float32: {X64_REMEDY}, "
            "or convert them with .astype('float32')"
        )
    fmt = parse_format(common_dtype(*given))
    wide = parse_format(fmt.carrier)
    stored = _stored(sampled, fmt)
    rows, weights = _stored(matrix, wide).mT, _stored(weights, wide)
    return Stencil("general", fmt, stored[..., 0, :], rows, _sampled=stored, _weights=weights)
