"""Sample sets for simplex Hessians: x, x + sᵢ, x + tⱼ and x + sᵢ + tⱼ, with no point twice."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import batch_shape, common_dtype, float_array, is_traced
from ..core.backend import leading_bits, numpy_rules
from ..core.precision import Format, parse_format, requested_format, round_to, settle, widen
from .storage import shift_by_storing, stored

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int

    from ..core.precision import FormatLike
    from ..core.typing import AnyArray, Shape

# A direction is a row of `steps`: its number from 1, negative if the row is reversed.
Rows = tuple[int, ...]
# Of one set's points, which then take 16 GB in float32.
_MOST_ENTRIES = 2**32


class Corners(NamedTuple):
    # Each point as the sum of two numbered rows, where 0 stands for none.
    points: Int[np.ndarray, "points 2"]
    # For each sign and parallelogram, the places of x + s + t, x + s and x + t among the points.
    places: Int[np.ndarray, "3 signs p r"]


@functools.lru_cache(maxsize=64)
def corners(outer: Rows, inner: Rows, centred: bool) -> Corners:
    signs, found = (1, -1) if centred else (1,), {(0, 0): 0}

    def place(a: int, b: int) -> int:
        return found.setdefault((0, 0) if a == -b else (min(a, b), max(a, b)), len(found))

    for row in (sign * row for sign in signs for row in (*outer, *inner)):
        place(row, 0)
    places = [
        [[[place(sign * s * i, sign * t * j) for t in inner] for s in outer] for sign in signs]
        for i, j in ((1, 1), (1, 0), (0, 1))
    ]
    return Corners(np.array(list(found)), np.array(places))


def numbered(
    steps: Float[Array, "*batch k n"], rows: Rows | np.ndarray
) -> Float[Array, "*batch r n"]:
    padded = jnp.concatenate([jnp.zeros_like(steps[..., :1, :]), steps, -steps[..., ::-1, :]], -2)
    return padded[..., np.asarray(rows), :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def on_grid(x: Float[Array, "*batch 1 n"], steps: Float[Array, "*batch k n"], fmt: Format) -> Array:
    """The steps in multiples of the gap between numbers at the farthest point.

    Any two then add up exactly, and so does their sum with x unless x has finer bits.
    """
    farthest = (jnp.abs(x) + 2 * jnp.nanmax(jnp.abs(steps), -2, keepdims=True)) * (1 + 4 * fmt.eps)
    finest = max(fmt.tiny * fmt.eps, float(np.finfo(x.dtype).tiny))
    gap = jnp.maximum(leading_bits(farthest, 1) * fmt.eps, finest)
    held = jnp.isfinite(round_to(farthest, fmt))
    return settle(jnp.where(held, jnp.round(steps / gap) * gap, np.nan))


@on_grid.defjvp
def _on_grid_jvp(fmt: Format, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return on_grid(*primals, fmt), tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _moved(x: Array, offsets: Array, fmt: Format) -> Array:
    return settle(round_to(x + offsets, fmt))


@_moved.defjvp
def _moved_jvp(fmt: Format, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _moved(*primals, fmt), tangents[0] + tangents[1]


class Placed(NamedTuple):
    x: Float[Array, "*batch 1 n"]
    steps: Float[Array, "*batch k n"]
    # Exact sums of steps, and x plus those as rounding left it.
    offsets: Float[Array, "*batch points n"]
    points: Float[Array, "*batch points n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HessianStencil:
    """A batch of sample sets for Hessians, made by `gsh` or `gcsh`.

    `points`, `directions` and `inner` are as rounding left them, and are built when read.

    Examples:
        >>> print(jsx.gsh([1.0, 2.0], np.eye(2)).point_count)
        6
    """

    method: str = dataclasses.field(metadata={"static": True})
    format: Format = dataclasses.field(metadata={"static": True})
    x: Float[Array, "*#batch n"]
    _steps: Float[Array, "*#batch k n"]
    _outer: Rows = dataclasses.field(metadata={"static": True})
    _inner: Rows = dataclasses.field(metadata={"static": True})
    # At least how far x moved on its way into the format.
    _shift: Float[Array, "*#batch"] | None = None

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the points."""
        return self.x.dtype

    @property
    def batch_shape(self) -> Shape:
        """The leading axes, with one entry for each set."""
        return np.broadcast_shapes(self.x.shape[:-1], self._steps.shape[:-2])

    @property
    def point_count(self) -> int:
        """The number of points in each set."""
        return len(self._corners.points)

    @property
    def points(self) -> Float[Array, "*batch points n"]:
        """x, the points one step away, then those two steps away."""
        return _read(self, None)

    @property
    def directions(self) -> Float[Array, "*batch p n"]:
        """The rows of S."""
        return _read(self, self._outer)

    @property
    def inner(self) -> Float[Array, "*batch r n"]:
        """The rows of T."""
        return _read(self, self._inner)

    @property
    def _corners(self) -> Corners:
        return corners(self._outer, self._inner, self.method == "gcsh")

    def _map(self, change: Callable[[Array, int], Array]) -> Self:
        """Apply `change(array, rank of one set)` to every array."""
        shift = None if self._shift is None else change(self._shift, 0)
        return dataclasses.replace(
            self, x=change(self.x, 1), _steps=change(self._steps, 2), _shift=shift
        )

    def _placed(self) -> Placed:
        x, steps = widen(self.x)[..., None, :], widen(self._steps)
        batch = np.broadcast_shapes(x.shape[:-2], steps.shape[:-2])
        x, steps = (jnp.broadcast_to(a, batch + a.shape[-2:]) for a in (x, steps))
        x = _moved(x, jnp.zeros_like(x), self.format)
        steps = on_grid(x, steps, self.format)
        first, second = (numbered(steps, rows) for rows in self._corners.points.T)
        offsets = first + second
        return Placed(x, steps, offsets, _moved(x, offsets, self.format))


@jax.jit(static_argnums=1)
def _read(stencil: HessianStencil, rows: Rows | None) -> Array:
    with numpy_rules():
        placed = stencil._placed()
        found = placed.points if rows is None else numbered(placed.steps, rows)
    return found.astype(stencil.dtype)


def _match(inner: AnyArray, directions: AnyArray) -> list[int]:
    """For each inner row, the direction that it equals or reverses in every set, or 0."""
    if inner is directions:
        return list(range(1, inner.shape[-2] + 1))
    if is_traced((inner, directions)):
        return [0] * inner.shape[-2]
    rows: dict[bytes, int] = {}
    batch = np.broadcast_shapes(inner.shape[:-2], directions.shape[:-2])

    def keys(array: AnyArray) -> list[bytes]:
        whole = np.broadcast_to(np.asarray(array).astype(float) + 0.0, batch + array.shape[-2:])
        return [row.tobytes() for row in np.moveaxis(whole, -2, 0)]

    for sign in (-1, 1):
        rows |= {key: sign * (i + 1) for i, key in enumerate(keys(sign * directions))}
    return [rows.get(key, 0) for key in keys(inner)]


def _check_size(p: int, r: int, n: int) -> None:
    if p * r * n > _MOST_ENTRIES:
        raise ValueError(
            f"{p:,} directions and {r:,} inner ones in {n:,} variables give points with about "
            f"{p * r * n:,} entries, and the limit is {_MOST_ENTRIES:,}; use fewer directions"
        )


def _around(
    method: str, centre: object, outer: object, inner: object, dtype: FormatLike | None
) -> HessianStencil:
    x = float_array(centre, "x", "n")
    given = {"directions": outer} | ({} if inner is None else {"inner": inner})
    steps = {name: float_array(value, name, "p, n") for name, value in given.items()}
    for name, value in steps.items():
        if value.shape[-1] != x.shape[-1]:
            raise ValueError(
                f"{name} must have shape (..., p, {x.shape[-1]}), one step to a row, for x of "
                f"shape {x.shape}, got {value.shape}"
            )
    batch_shape(x=x.shape[:-1], **{name: value.shape[:-2] for name, value in steps.items()})
    own = common_dtype(centre, *given.values())
    fmt = parse_format(own) if dtype is None else requested_format(dtype)
    rows, held = stored(steps["directions"], fmt), stored(x, fmt)
    first = tuple(range(1, rows.shape[-2] + 1))
    second = [row if method == "gsh" else -row for row in first]
    _check_size(len(first), len(first) if inner is None else steps["inner"].shape[-2], x.shape[-1])
    if inner is not None:
        second = _match(steps["inner"], steps["directions"])
        new = np.flatnonzero(np.equal(second, 0))
        for count, place in enumerate(new, len(first) + 1):
            second[place] = count
        parts = rows, stored(steps["inner"], fmt)[..., new, :]
        batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
        rows = jnp.concatenate([jnp.broadcast_to(a, batch + a.shape[-2:]) for a in parts], -2)
    return HessianStencil(
        method, fmt, held, rows, first, tuple(second), shift_by_storing(x, held, fmt)
    )


def gsh(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    inner: Float[ArrayLike, "*#batch r n"] | None = None,
    *,
    dtype: FormatLike | None = None,
) -> HessianStencil:
    """The generalised simplex Hessian's points. It is exact for quadratics.

        sᵢ·H·tⱼ = f(x + sᵢ + tⱼ) - f(x + sᵢ) - f(x + tⱼ) + f(x)

    This is the GSH of Hare, Jarry-Bolduc and Planiden.

    Args:
        x: the point, of shape (..., n).
        directions: the steps sᵢ, which are the rows of S, of shape (..., p, n).
        inner: the steps tⱼ, which are the rows of T, of shape (..., r, n). By default T = S, which
            takes (p + 1)(p + 2)/2 points.
        dtype: the format of the points. By default it is that of the arguments.

    Returns:
        A `HessianStencil`. Evaluate the function at its `points`, and pass the values to
        `solve_hessian`, whose status reports steps that are dependent or rounded away.

    Raises:
        ValueError: if the shapes do not fit together, or p·r·n is above 2³².
        TypeError: if an argument is not an array of floats.

    Examples:
        >>> print(jsx.gsh([1.0], [[0.5]]).points.tolist())
        [[1.0], [1.5], [2.0]]
    """
    return _around("gsh", x, directions, inner, dtype)


def gcsh(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    inner: Float[ArrayLike, "*#batch r n"] | None = None,
    *,
    dtype: FormatLike | None = None,
) -> HessianStencil:
    """The generalised centred simplex Hessian's points. It is exact for cubics.

        GCSH(S, T) = (GSH(S, T) + GSH(-S, -T)) / 2

    This is the GCSH of Hare, Jarry-Bolduc and Planiden.

    Args:
        x: the point, of shape (..., n).
        directions: the rows of S, of shape (..., p, n).
        inner: the rows of T, of shape (..., r, n). By default T = -S, which takes p² + p + 1
            points.
        dtype: the format of the points. By default it is that of the arguments.

    Returns:
        A `HessianStencil`. Evaluate the function at its `points`, and pass the values to
        `solve_hessian`, whose status reports steps that are dependent or rounded away.

    Raises:
        ValueError: if the shapes do not fit together, or p·r·n is above 2³².
        TypeError: if an argument is not an array of floats.

    Examples:
        >>> print(jsx.gcsh([1.0], [[0.5]]).points.tolist())
        [[1.0], [1.5], [0.5]]
    """
    return _around("gcsh", x, directions, inner, dtype)
