"""The caller's numbers, held so that their differences keep every digit."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.backend import is_staging, namespace
from ..core.norms import gamma
from ..core.precision import parse_format, x64_enabled
from ..simplex.constants import ONE_ROUNDING, fits_float32, spacing_if_short, value_errors
from .arguments import held, is_known
from .model import Doubt

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Int, PyTree

    from ..core.typing import AnyArray

_FLOAT32 = parse_format("float32")
# Roundings in a difference: of each part, of their sum, of the unit, and of a period's multiple.
DIFFERENCE_ROUNDINGS = 8


def float_dtype(*arrays: AnyArray) -> np.dtype:
    """float64 if JAX can hold it and an array needs it, as integers and times do; else float32."""
    wide = any(a.dtype.kind in "biuMm" or a.dtype.char in "dD" for a in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def without_narrowing(
    work: Callable[[], PyTree], data: Sequence[object], rest: PyTree, to_numpy: Callable = np.array
) -> PyTree:
    """`work()`, in JAX's 64-bit mode if NumPy's data need that and nothing is traced."""
    on_host = [array for array in data if isinstance(array, np.ndarray)]
    if x64_enabled() or not on_host or is_staging():
        return work()
    with jax.enable_x64(True):
        if float_dtype(*on_host) == np.float64 and all(
            map(is_known, jax.tree.leaves((data, rest)))
        ):
            return jax.tree.map(to_numpy, work())
    return work()


def _pieces(whole: Int[AnyArray, "*shape"], dtype: np.dtype) -> list[AnyArray]:
    """The integers' bits, from the highest, in groups that `dtype` holds exactly."""
    xp, width, pieces = namespace(whole), np.finfo(dtype).nmant, []
    bits = 8 * whole.dtype.itemsize
    if xp is np:
        bits = max(int(whole.max(initial=0)), -int(whole.min(initial=0))).bit_length()
    for end in range(width, bits, width):
        pieces.append(xp.fmod(whole, whole.dtype.type(2**end)))
        whole = whole - pieces[-1]
    return [piece.astype(dtype) for piece in (whole, *pieces[::-1])]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given:
    """An array that is `unit` times the sum of its parts, of which the first is the largest."""

    parts: tuple[Float[Array, "*shape"], ...]
    # The spacing of the numbers, relative to their size and near zero. Integers are exact.
    eps: float = dataclasses.field(default=0.0, metadata={"static": True})
    tiny: float = dataclasses.field(default=0.0, metadata={"static": True})
    unit: float = dataclasses.field(default=1.0, metadata={"static": True})

    @classmethod
    def of(cls, array: AnyArray, dtype: np.dtype) -> Given:
        if array.dtype.kind in "Mm":
            tick = np.ones((), array.dtype.str.replace("M", "m", 1))
            ticks = _pieces(array.astype(np.int64), dtype)
            parts = (jnp.asarray(np.where(np.isnat(array), dtype.type("nan"), x)) for x in ticks)
            return cls(tuple(parts), unit=float(tick / np.timedelta64(1, "s")))
        if array.dtype.kind in "biu":
            return cls(tuple(map(jnp.asarray, _pieces(array, dtype))))
        own, working = parse_format(array.dtype), parse_format(dtype)
        if own.eps >= working.eps or not isinstance(array, np.ndarray):
            return cls((held(array, dtype),), max(own.eps, working.eps), own.tiny)
        with np.errstate(over="ignore", invalid="ignore"):
            rest = np.nan_to_num(array - array.astype(dtype), posinf=0, neginf=0)
        return cls((held(array, dtype), held(rest, dtype)), 2 * working.eps**2, working.tiny)

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def is_fine(self) -> bool:
        """Whether differences have more digits than those of the rounded numbers would."""
        return self.eps < parse_format(self.dtype).eps

    @property
    def flushed(self) -> float:
        """Numbers below this may have been read as 0."""
        return min(self.tiny, _FLOAT32.tiny)

    def map(self, change: Callable[[Array], Array]) -> Given:
        return jax.tree.map(change, self)

    def rounded(self) -> Float[Array, "..."]:
        total = sum(self.parts[1:], self.parts[0])
        return total if self.unit == 1 else total * self.unit

    def minus(self, other: Given) -> Float[Array, "..."]:
        """Each step is exact where the two are close."""
        both = self.parts, other.parts
        if len(self.parts) + len(other.parts) > 2:  # XLA would add up constant parts first
            both = lax.optimization_barrier(both)
        first, *rest = itertools.zip_longest(*both, fillvalue=0)
        total = first[0] - first[1]
        for own, others in rest:
            total = total + own - others
        return jnp.asarray(total) * self.unit

    def spacing(self, present: Bool[Array, "..."] | bool, axis: int) -> tuple[Array, Array]:
        """`eps` and `tiny` along an axis. What fits float32 may have been rounded to it."""
        last = lax.stop_gradient(self.parts[-1])
        fits = fits_float32(last) if len(self.parts) == 1 else last == 0
        short = jnp.where(present, fits, True).all(axis, keepdims=True) & (self.eps > 0)
        return spacing_if_short(short, *(jnp.asarray(x, self.dtype) for x in (self.eps, self.tiny)))

    def rounding(self, origin: Array, wraps: Array) -> Array:
        """That of offsets from a point of this size, from which periods of that size were taken."""
        return self.eps * (origin + wraps) + gamma(DIFFERENCE_ROUNDINGS, self.dtype) * wraps

    def doubt(
        self, origin: Array, wraps: Array, present: Bool[Array, "..."] | bool, subtracted: bool
    ) -> Doubt:
        """The same for a bound. The points are on the last axis but one."""
        eps, tiny = (x[..., 0, :] for x in self.spacing(present, -2))
        eps, working = ONE_ROUNDING * eps, subtracted * gamma(DIFFERENCE_ROUNDINGS, self.dtype)
        absolute = eps * (origin + 2 * wraps + tiny) + working * wraps + self.flushed
        return Doubt(absolute, eps + working, None)

    def errors(
        self,
        sizes: Float[Array, "..."],
        noise: Array | None,
        abs_noise: Array,
        present: Bool[Array, "..."] | bool,
        axis: int,
    ) -> Float[Array, "..."]:
        """How far each value can be from the true one. JAX may have rounded it after the noise."""
        eps, tiny = self.spacing(present, axis)
        if noise is not None:
            eps, tiny = noise + ONE_ROUNDING * self.eps * (1 + noise), 0 * tiny + self.flushed
        sizes = lax.stop_gradient(sizes) * (1 + gamma(DIFFERENCE_ROUNDINGS, self.dtype))
        return value_errors(sizes, eps, abs_noise + tiny, float(np.finfo(self.dtype).tiny))


def real_parts(values: Complex[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    """The real and the imaginary part on a new axis. A value that lacks one lacks both."""
    xp = namespace(values)
    parts = [xp.where(xp.isfinite(values), x, np.nan) for x in (values.real, values.imag)]
    return xp.stack(parts, axis)


def whole_periods(
    offsets: Float[AnyArray, "*shape n"], period: Float[AnyArray, " n"] | None
) -> Float[AnyArray, "*shape n"] | float:
    """The multiples of the period that are nearest to the offsets; NaN if it is not positive."""
    if period is None:
        return 0.0
    xp = namespace(offsets, period)
    length = xp.where(period == np.inf, 0, xp.where(period > 0, period, np.nan))
    return length * xp.round(offsets / period)
