"""Floating-point formats, and rounding to them that survives `jit`."""

from __future__ import annotations

import dataclasses
import functools
import re
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Bool, Float, Int

X64_REMEDY = "call jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1"

_WIDTHS = {
    "float64": (11, 52),
    "float32": (8, 23),
    "bfloat16": (8, 7),
    "float16": (5, 10),
    "tf32": (8, 10),
}
# JAX's 8-bit types that have no infinity: their widths, exponent's bias and largest number.
_FINITE = {
    "float8_e4m3fn": ((4, 3), 7, 448.0),
    "float8_e4m3fnuz": ((4, 3), 8, 240.0),
    "float8_e4m3b11fnuz": ((4, 3), 11, 30.0),
    "float8_e5m2fnuz": ((5, 2), 16, 57344.0),
}
_NATIVE = ("float64", "float32", "bfloat16", "float16")
_ALIASES = {
    **dict.fromkeys(("f64", "fp64", "double"), "float64"),
    **dict.fromkeys(("f32", "fp32", "single"), "float32"),
    **dict.fromkeys(("f16", "fp16", "half"), "float16"),
    "bf16": "bfloat16",
    "tensorfloat32": "tf32",
    "fp8": "e4m3",
}


@dataclasses.dataclass(frozen=True)
class Format:
    """A binary floating-point format with IEEE 754's rules: subnormal numbers and infinities.

    Pass one as `dtype` to round every operation to a format that the hardware may lack.

    Attributes:
        exponent_bits: the width of the exponent.
        mantissa_bits: the width of the fraction without its hidden bit, so float32 is `Format(8,
            23)`.

    Raises:
        ValueError: if float64 cannot hold the format, or a width is too small.

    Examples:
        >>> print(jsx.Format(8, 7).name, jsx.Format(8, 7).eps)
        bfloat16 0.0078125
    """

    exponent_bits: int
    mantissa_bits: int

    def __post_init__(self) -> None:
        if not (3 <= self.exponent_bits <= 11 and 1 <= self.mantissa_bits <= 52):
            raise ValueError(
                "a format needs 3 to 11 exponent bits and 1 to 52 mantissa bits, "
                f"got e{self.exponent_bits}m{self.mantissa_bits}"
            )

    @property
    def name(self) -> str:
        """The usual name, or one such as "e4m3"."""
        widths = (self.exponent_bits, self.mantissa_bits)
        named = (name for name, known in _WIDTHS.items() if known == widths)
        return next(named, f"e{self.exponent_bits}m{self.mantissa_bits}")

    @property
    def eps(self) -> float:
        """The gap between 1 and the next number: twice the unit roundoff."""
        return 2.0**-self.mantissa_bits

    @property
    def max_exponent(self) -> int:
        """The exponent of the largest power of two in the format."""
        return 2 ** (self.exponent_bits - 1) - 1

    @property
    def tiny(self) -> float:
        """The smallest normal number."""
        return 2.0 ** (1 - self.max_exponent)

    @property
    def carrier(self) -> np.dtype:
        """The hardware type that computes in this format."""
        # Up to 10 bits, float32's own rounding cannot change the final one (24 >= 2 * 11 + 2).
        narrow = self.exponent_bits <= 8 and self.mantissa_bits <= 10
        single = (self.exponent_bits, self.mantissa_bits) == _WIDTHS["float32"]
        return np.dtype(np.float32 if narrow or single else np.float64)

    @property
    def storage(self) -> np.dtype:
        """The dtype of arrays that hold this format."""
        return jnp.dtype(self.name) if self.name in _NATIVE else self.carrier

    @property
    def emulated(self) -> bool:
        """Whether each operation must be rounded in software."""
        return self.name not in ("float32", "float64")


@dataclasses.dataclass(frozen=True)
class FiniteFormat(Format):
    """One of JAX's 8-bit types with no infinity, in which a number that is too large is NaN."""

    label: str

    @property
    def name(self) -> str:
        return self.label

    @property
    def tiny(self) -> float:
        return 2.0 ** (1 - _FINITE[self.label][1])

    @property
    def largest(self) -> float:
        return _FINITE[self.label][2]

    @property
    def covering(self) -> Format:
        """An IEEE-style format with the same digits, which holds all of this one's numbers."""
        return Format(self.exponent_bits + 1, self.mantissa_bits)


if TYPE_CHECKING:
    # A `Format`, a dtype, or a name such as "bf16" or "e5m2".
    FormatLike = Format | DTypeLike


def parse_format(spec: FormatLike, argument: str = "dtype") -> Format:
    """The format that a dtype, a `Format` or a name such as "bf16" or "e5m2" stands for."""
    if isinstance(spec, Format):
        return spec
    return _of_dtype(spec, argument) if isinstance(spec, np.dtype) else _parsed(spec, argument)


def _parsed(spec: DTypeLike, argument: str) -> Format:
    try:
        name = spec.strip().lower() if isinstance(spec, str) else jnp.dtype(spec).name
    except TypeError:
        name = repr(spec)
    name = _ALIASES.get(name, name)
    if (label := "float8_" + re.sub(r"^(float8|fp8|f8)[_-]?", "", name)) in _FINITE:
        return FiniteFormat(*_FINITE[label][0], label)
    if name in _WIDTHS:
        return Format(*_WIDTHS[name])
    if widths := re.fullmatch(r"(?:(?:float8|fp8|f8)[_-]?)?e(\d+)m(\d+)", name):
        return Format(int(widths[1]), int(widths[2]))
    raise (ValueError if isinstance(spec, str) else TypeError)(
        f"{argument} must be float64, float32, bfloat16, float16, tf32, float8_e4m3fn or the like, "
        f"or widths such as e4m3, got {name!r}"
    )


_of_dtype = functools.cache(_parsed)


def x64_enabled() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def requested_format(spec: FormatLike, argument: str = "dtype") -> Format:
    """`parse_format`, refusing a format that JAX is not set up to compute in."""
    fmt = parse_format(spec, argument)
    if fmt.carrier == np.float64 and not x64_enabled():
        raise ValueError(f"{argument}={fmt.name} needs JAX's 64-bit mode: {X64_REMEDY}")
    return fmt


def widest(*dtypes: DTypeLike) -> np.dtype:
    """The narrowest float type that holds them all, whatever JAX's promotion mode."""
    distinct = {jnp.dtype(dtype) for dtype in dtypes}
    if len(distinct) == 1:
        return distinct.pop()
    return np.dtype("float64" if np.dtype("float64") in distinct else "float32")


def round_to(x: Float[Array, "*shape"], fmt: Format) -> Float[Array, "*shape"]:
    """Round to nearest in `fmt`, keeping x's dtype. XLA may skip a cast, but not this."""
    held = parse_format(x.dtype)
    if fmt.exponent_bits >= held.exponent_bits and fmt.mantissa_bits >= held.mantissa_bits:
        return x
    if isinstance(fmt, FiniteFormat):
        normal = round_to(x, fmt.covering)
        normal = jnp.where(jnp.abs(normal) > fmt.largest, np.nan, normal)
    else:
        normal = lax.reduce_precision(x, fmt.exponent_bits, fmt.mantissa_bits)
    quantum = fmt.tiny * fmt.eps
    if quantum < held.tiny:
        return normal
    # reduce_precision flushes what the format would keep as a subnormal.
    return jnp.where(jnp.abs(x) < fmt.tiny, jnp.round(x * (1 / quantum)) * quantum, normal)


def widen(x: Float[Array, "*shape"], dtype: DTypeLike = np.float32) -> Float[Array, "*shape"]:
    """Cast to at least `dtype`, shedding any excess precision that XLA kept in x."""
    own = parse_format(x.dtype)
    wide = round_to(x.astype(own.carrier), own).astype(widest(own.carrier, dtype))
    # On a GPU, XLA deletes a cast from float64 to float32 and back.
    return wide if wide.dtype == own.carrier else lax.reduce_precision(wide, *_WIDTHS["float32"])


def narrow(x: Float[Array, "*shape"], fmt: Format) -> Float[Array, "*shape"]:
    """Round to `fmt` and store in its dtype."""
    return round_to(widen(x, fmt.carrier), fmt).astype(fmt.storage)


def settle(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Make x one definite, normal number for every later use.

    The barrier stops constant folding of (x + h) - x. The select stops a product behind x from
    fusing into a later sum, which would give two users of x + h two different points.
    """
    x = lax.optimization_barrier(x)
    return jnp.where(jnp.abs(x) < np.finfo(x.dtype).tiny, 0, x)


def _bits(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def is_subnormal(x: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Read from the bits, since a CPU compares a subnormal as zero."""
    fmt = parse_format(x.dtype)
    size = _bits(x) & (2 ** (fmt.exponent_bits + fmt.mantissa_bits) - 1)
    return (size > 0) & (size < 2**fmt.mantissa_bits)


def exponent(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """floor(log2 |x|), one below the normal range for zero and one above it for inf and NaN."""
    fmt = parse_format(x.dtype)
    field = (_bits(x) >> fmt.mantissa_bits) & (2**fmt.exponent_bits - 1)
    return field.astype(np.int32) - fmt.max_exponent


def ldexp(x: Float[Array, "*shape"], power: Int[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """x * 2**power, exact in the normal range even where 2**power itself is out of it."""
    fmt = parse_format(x.dtype)
    bits, own = _bits(x), exponent(x)
    moved = lax.bitcast_convert_type(
        bits + (power.astype(bits.dtype) << fmt.mantissa_bits), x.dtype
    )
    moved = jnp.where(own + power > fmt.max_exponent, x * np.inf, moved)
    moved = jnp.where(own + power <= -fmt.max_exponent, 0, moved)
    normal = (own > -fmt.max_exponent) & (own <= fmt.max_exponent)
    return jnp.where(normal, moved, x)


def power_of_two(power: Int[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """2**power, for a power within the normal range of `dtype`."""
    fmt = parse_format(dtype)
    field = (power + fmt.max_exponent).astype(f"int{8 * np.dtype(dtype).itemsize}")
    return lax.bitcast_convert_type(field << fmt.mantissa_bits, dtype)
