"""Sample sets: their points, and the paper's matrices A and B."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import as_array, batch_shape, common_dtype, float_array, is_narrowed
from ..core.arithmetic import Arithmetic
from ..core.decimals import printing_error
from ..core.norms import divide, longest_row, norm
from ..core.precision import (
    X64_REMEDY,
    parse_format,
    requested_format,
    widen,
)
from . import linear_system
from .linear_system import Sets
from .storage import shift_by_storing, stored

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float

    from ..core.precision import FormatLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stencil(Sets):
    """A batch of sample sets, made by `gsg`, `gcsg`, `gacsg`, `from_points` or `general`.

    It is an immutable pytree. `x`, `directions` and `reflections` are what was asked for. The
    properties describe the points as rounding left them, and are computed when they are read.

    Examples:
        >>> s = jsx.gcsg([1.0], [[0.5]])
        >>> print(s.method, s.point_count, s.diameter)
        gcsg 3 0.5
    """

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the points."""
        return self.x.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, with one entry for each set."""
        shapes: list[tuple[int, ...]] = []

        def note(array: Array, rank: int) -> Array:
            shapes.append(array.shape[: array.ndim - rank])
            return array

        self._map(note)
        return np.broadcast_shapes(*shapes)

    @property
    def point_count(self) -> int:
        """The number of points in each set."""
        if self._sampled is not None:
            return self._sampled.shape[-2]
        return self.directions.shape[-2] * (1 if self.method == "gsg" else 2) + 1

    @property
    def points(self) -> Float[Array, "*batch points n"]:
        """Where to evaluate the function: x, then the x + dᵢ, then any points on the other side."""
        return _per_set(self, _points)

    @property
    def A(self) -> Float[Array, "*batch n p"]:
        """The matrix A of the system Aᵀ·g = B·values, in at least float32."""
        return _per_set(self, _rows).mT

    @property
    def B(self) -> Float[Array, "*batch p points"]:
        """The matrix B of the system Aᵀ·g = B·values, in at least float32."""
        p = self.directions.shape[-2]
        shape = (*self.batch_shape, p, self.point_count)
        if self._weights is not None:
            return jnp.broadcast_to(widen(self._weights), shape)
        unit = jnp.broadcast_to(jnp.eye(p, dtype=self.format.carrier), (*shape[:-1], p))
        ones = jnp.ones_like(unit[..., :1])
        if self.method == "gsg":
            return jnp.concatenate([-ones, unit], axis=-1)
        weight = _per_set(self, _squared_stretch)[..., None] if self.method == "gacsg" else ones
        return jnp.concatenate([1 - weight, weight * unit, -unit], axis=-1)

    @property
    def diameter(self) -> Float[Array, "*batch"]:
        """Δ: the distance from x to the farthest point of the first set."""
        return _per_set(self, _diameter)

    @property
    def stretch(self) -> Float[Array, "*batch p"]:
        """The stretching parameters kᵢ = ‖d̃ᵢ‖ / ‖dᵢ‖ of a centred stencil."""
        return _per_set(self._centred("stretch"), _stretch)

    @property
    def angles(self) -> Float[Array, "*batch p"]:
        """The rotation angles θᵢ between dᵢ and d̃ᵢ of a centred stencil, in [0, π]."""
        return _per_set(self._centred("angles"), _angles)

    def _centred(self, name: str) -> Stencil:
        if self.method not in ("gcsg", "gacsg"):
            raise AttributeError(f"{name} needs a gcsg or gacsg stencil, got a {self.method} one")
        return self


def check_stencil(stencil: object) -> None:
    if not isinstance(stencil, Stencil):
        raise TypeError(
            "the stencil must come from gsg, gcsg, gacsg, from_points or general, "
            f"got {type(stencil).__name__}"
        )


def aligned(stencil: Stencil) -> Stencil:
    """The stencil with every array broadcast to the whole batch."""
    batch = stencil.batch_shape
    return stencil._map(lambda x, rank: jnp.broadcast_to(x, batch + x.shape[x.ndim - rank :]))


@jax.jit(static_argnums=1)
def _per_set(stencil: Stencil, compute: Callable[[Sets], Array]) -> Array:
    return compute(aligned(stencil))


def _exactly(sets: Sets) -> Arithmetic:
    return Arithmetic(parse_format(sets.format.carrier))


def _rows(sets: Sets) -> Array:
    return linear_system.rows(sets, _exactly(sets), sets.format.carrier)


def _squared_stretch(sets: Sets) -> Array:
    steps = linear_system.displacements(sets, sets.format.carrier)
    return linear_system.squared_stretch(*steps, _exactly(sets))


def _stretch(sets: Sets) -> Array:
    forward, backward = linear_system.displacements(sets, sets.format.carrier)
    return jnp.asarray(divide(norm(backward, -1), norm(forward, -1)))


def _angles(sets: Sets) -> Array:
    return linear_system.angles(*linear_system.displacements(sets, sets.format.carrier))


def _diameter(sets: Sets) -> Array:
    if sets.method == "general" and sets._sampled is not None:
        return longest_row(widen(sets._sampled) - widen(sets.x)[..., None, :])
    return longest_row(linear_system.displacements(sets, sets.format.carrier)[0])


def _points(sets: Sets) -> Array:
    if sets._sampled is not None:
        return sets._sampled
    groups = linear_system.ends(sets, sets.format.carrier)[: 2 if sets.method == "gsg" else 3]
    return jnp.concatenate(groups, -2).astype(sets.x.dtype)


def _around(method: str, centre: object, dtype: FormatLike | None, **asked: object) -> Stencil:
    given = (centre, *asked.values())
    x = float_array(centre, "x", "n")
    steps = {name: float_array(value, name, "p, n") for name, value in asked.items()}
    wanted = (steps["directions"].shape[-2], x.shape[-1])
    for name, value in steps.items():
        if value.shape[-2:] != wanted:
            raise ValueError(
                f"{name} must have shape (..., {wanted[0]}, {wanted[1]}), one step to a row, for x "
                f"of shape {x.shape}, got {value.shape}"
            )
    batch_shape(x=x.shape[:-1], **{name: value.shape[:-2] for name, value in steps.items()})
    fmt = parse_format(common_dtype(*given)) if dtype is None else requested_format(dtype)
    held = stored(x, fmt)
    rows = {name: stored(value, fmt) for name, value in steps.items()}
    return Stencil(method, fmt, held, _shift=shift_by_storing(x, held, fmt), **rows)


def gsg(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    *,
    dtype: FormatLike | None = None,
) -> Stencil:
    """The generalised simplex gradient's points: x and the x + dᵢ. First order.

        dᵢ·g = f(x + dᵢ) - f(x)

    This is the GSG of Chen, Hare and Wiebe (arXiv:2406.04530).

    Args:
        x: the point, of shape (..., n).
        directions: p steps from x, one to a row, of shape (..., p, n). With the shape (p, n), the
            whole batch shares them and one factorisation.
        dtype: the format of the points. By default it is that of the arguments.

    Returns:
        A `Stencil`. Evaluate the function at its `points`, and pass the values to `solve`. Steps
        that are dependent, or that rounding removes, raise nothing here; `solve` reports them in
        its status.

    Raises:
        ValueError: if the shapes do not fit together.
        TypeError: if an argument is not an array of floats.

    Examples:
        >>> print(jsx.gsg([1.0, 2.0], [[0.5, 0.0]]).points.tolist())
        [[1.0, 2.0], [1.5, 2.0]]
    """
    return _around("gsg", x, dtype, directions=directions)


def gcsg(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    *,
    dtype: FormatLike | None = None,
) -> Stencil:
    """The generalised centred simplex gradient's points: x, x + dᵢ and x - dᵢ. Second order.

        2·dᵢ·g = f(x + dᵢ) - f(x - dᵢ)

    This is the GCSG of Chen, Hare and Wiebe (arXiv:2406.04530).

    Args:
        x: the point, of shape (..., n).
        directions: p steps from x, one to a row, of shape (..., p, n). With the shape (p, n), the
            whole batch shares them and one factorisation.
        dtype: the format of the points. By default it is that of the arguments.

    Returns:
        A `Stencil`. Evaluate the function at its `points`, and pass the values to `solve`. Steps
        that are dependent, or that rounding removes, raise nothing here; `solve` reports them in
        its status.

    Raises:
        ValueError: if the shapes do not fit together.
        TypeError: if an argument is not an array of floats.

    Examples:
        >>> print(jsx.gcsg([1.0, 2.0], [[0.5, 0.0]]).points.tolist())
        [[1.0, 2.0], [1.5, 2.0], [0.5, 2.0]]
    """
    return _around("gcsg", x, dtype, directions=directions)


def gacsg(
    x: Float[ArrayLike, "*#batch n"],
    directions: Float[ArrayLike, "*#batch p n"],
    reflections: Float[ArrayLike, "*#batch p n"],
    *,
    dtype: FormatLike | None = None,
) -> Stencil:
    """The generalised adapted centred simplex gradient's points: x, x + dᵢ and x - d̃ᵢ.

        (kᵢ²·dᵢ + d̃ᵢ)·g = kᵢ²·(f(x + dᵢ) - f(x)) - (f(x - d̃ᵢ) - f(x)),   kᵢ = ‖d̃ᵢ‖ / ‖dᵢ‖

    Second order when each reflection d̃ᵢ is parallel to its direction, whatever its length. This is
    the GACSG of Chen, Hare and Wiebe (arXiv:2406.04530).

    Args:
        x: the point, of shape (..., n).
        directions: p steps from x, one to a row, of shape (..., p, n). With the shape (p, n), the
            whole batch shares them and one factorisation.
        reflections: the steps d̃ᵢ, which are subtracted from x, of shape (..., p, n).
        dtype: the format of the points. By default it is that of the arguments.

    Returns:
        A `Stencil`. Evaluate the function at its `points`, and pass the values to `solve`. Steps
        that are dependent, or that rounding removes, raise nothing here; `solve` reports them in
        its status.

    Raises:
        ValueError: if the shapes do not fit together.
        TypeError: if an argument is not an array of floats.

    Examples:
        >>> s = jsx.gacsg([1.0], [[0.5]], [[0.25]])
        >>> print(s.points.tolist(), s.stretch)
        [[1.0], [1.5], [0.75]] [0.5]
    """
    return _around("gacsg", x, dtype, directions=directions, reflections=reflections)


def from_points(points: Float[ArrayLike, "*batch points n"]) -> Stencil:
    """The GSG on points that are already sampled. Row 0 is the reference.

        (yᵢ - y₀)·g = f(yᵢ) - f(y₀)

    The plane passes exactly through the first sample. For noisy or weighted samples, use `fit`.

    Args:
        points: the points yᵢ, of shape (..., p + 1, n).

    Returns:
        A `Stencil` for `solve`, which reports points that lie in a plane as `RANK_DEFICIENT`.

    Raises:
        ValueError: if the shapes do not fit together.
        TypeError: if an argument is not an array of floats.

    Examples:
        >>> print(jsx.solve(jsx.from_points([[1.0], [3.0]]), [2.0, 8.0]).gradient)
        [3.]
    """
    array = float_array(points, "points", "p + 1, n")
    if array.shape[-2] < 2:
        raise ValueError(
            f"points must hold a reference row and at least one more, got {array.shape}"
        )
    fmt = parse_format(common_dtype(points))
    sampled = stored(array, fmt)
    if is_narrowed(array):  # subtract first, while the digits are there
        with np.errstate(invalid="ignore"):
            offsets = stored(array[..., 1:, :] - array[..., :1, :], fmt)
    else:
        wide = widen(sampled)
        offsets = wide[..., 1:, :] - wide[..., :1, :]
    printing = jax.tree.map(lambda error: stored(error, fmt), printing_error(array))
    return Stencil("gsg", fmt, sampled[..., 0, :], offsets, _sampled=sampled, _printing=printing)


def general(
    points: Float[ArrayLike, "*#batch points n"],
    A: Float[ArrayLike, "*#batch n p"],
    B: Float[ArrayLike, "*#batch p points"],
) -> Stencil:
    """Any simplex derivative in the general form of Chen, Hare and Wiebe (arXiv:2406.04530).

        Aᵀ·g = B·values

    Args:
        points: where the function is evaluated, of shape (..., q + 1, n).
        A: the directions as columns, of shape (..., n, p).
        B: the weights that turn the values into differences, of shape (..., p, q + 1).

    Returns:
        A `Stencil` for `solve`. Its `bound` is inf unless you give `solve` the `truncation`.

    Raises:
        ValueError: if the shapes do not fit together.
        TypeError: if an argument is not an array of floats, or is float64 while JAX's 64-bit mode
            is off.

    Examples:
        >>> one_sided = jsx.general([[0.0], [1.0], [2.0]], [[2.0]], [[-3, 4, -1]])
        >>> print(jsx.solve(one_sided, [0.0, 2.0, 6.0]).gradient)  # of x + x²
        [1.]
    """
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
    held = stored(sampled, fmt)
    rows, weights = stored(matrix, wide).mT, stored(weights, wide)
    return Stencil("general", fmt, held[..., 0, :], rows, _sampled=held, _weights=weights)
