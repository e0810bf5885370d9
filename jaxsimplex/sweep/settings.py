"""What a sweep is asked to do, checked and in a form that JSON holds."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..core.precision import parse_format
from ..derivatives.options import METHODS
from ..linalg.system import SOLVERS

if TYPE_CHECKING:
    from jaxtyping import PyTree

MOST_SETS = 10**9
MOST_VARIABLES = 256
MOST_DIRECTIONS = 4096
ROUNDINGS = ("once", "every")
SCALES = ("absolute", "relative")
STAGES = ("points_precision", "function_precision", "solve_precision")
DEFAULT_FUNCTIONS = ("rosenbrock", "broyden-tridiagonal")
DEFAULT_PRECISIONS = ("float64", "float32", "bfloat16")


class SweepError(ValueError):
    """A sweep cannot be run as asked, or its folder holds other results. It is a `ValueError`.

    Examples:
        >>> try:
        ...     jsx.sweep.run("sines", sets=0)
        ... except jsx.sweep.SweepError as error:
        ...     print(error)
        sets must be a whole number from 1 to 1,000,000,000, got 0
    """


@dataclasses.dataclass(frozen=True)
class SweepSettings:
    """Each tuple is an axis. An empty one is filled in for each function or precision."""

    function: tuple[str, ...] = DEFAULT_FUNCTIONS
    method: tuple[str, ...] = METHODS
    precision: tuple[str, ...] = ()
    points_precision: tuple[str, ...] = ()
    function_precision: tuple[str, ...] = ()
    solve_precision: tuple[str, ...] = ()
    diameter: tuple[float, ...] = ()
    dim: tuple[int, ...] = ()
    directions: tuple[int, ...] = ()
    condition: tuple[float | str, ...] = (1.0,)
    stretch: tuple[float, ...] = (0.5,)
    angle: tuple[float, ...] = (0.0,)
    noise: tuple[float, ...] = (0.0,)
    abs_noise: tuple[float, ...] = (0.0,)
    x: tuple[float, ...] = ()
    spread: float = 0.1
    rounding: str = "once"
    solver: str = "svd"
    sets: int = 2000
    seed: int = 0
    scale: str = "absolute"


def number(low: float, high: float, whole: bool = False) -> Callable[[PyTree, str], PyTree]:
    """A reader of numbers within limits, from a value or from its text."""

    def read(given: PyTree, name: str) -> PyTree:
        try:
            value = math.nan if isinstance(given, bool) else float(given)
        except (TypeError, ValueError):
            value = math.nan
        if not low <= value <= high or (whole and not value.is_integer()):
            kind, style = ("a whole number", ",") if whole else ("a number", "g")
            raise SweepError(
                f"{name} must be {kind} from {low:{style}} to {high:{style}}, got {given}"
            )
        return int(value) if whole else value

    return read


def _choice(options: tuple[str, ...]) -> Callable[[PyTree, str], str]:
    def read(given: PyTree, name: str) -> str:
        if str(given).lower() not in options:
            raise SweepError(f"{name} must be one of {', '.join(options)}, got {given!r}")
        return str(given).lower()

    return read


def _format(given: PyTree, name: str) -> str:
    try:
        return parse_format(given, name).name
    except (TypeError, ValueError) as error:
        raise SweepError(str(error)) from None


def _condition(given: PyTree, name: str) -> float | str:
    if str(given).lower() == "gaussian":
        return "gaussian"
    return number(1, 1e16)(given, f"{name}, unless it is 'gaussian',")


def function_name(given: PyTree, name: str = "function") -> str:
    text = getattr(given, "__name__", type(given).__name__) if callable(given) else given
    if not isinstance(text, str) or not text or not text.isprintable():
        raise SweepError(
            f"{name} must be a built-in name, module:name or file.py:name, got {given!r}"
        )
    return text


_READERS: dict[str, Callable[[PyTree, str], PyTree]] = {
    "function": function_name,
    "method": _choice(METHODS),
    **dict.fromkeys(("precision", *STAGES), _format),
    "diameter": number(1e-100, 1e100),
    "dim": number(1, MOST_VARIABLES, whole=True),
    "directions": number(1, MOST_DIRECTIONS, whole=True),
    "condition": _condition,
    "stretch": number(1e-6, 1e6),
    "angle": number(0, math.pi),
    "noise": number(0, 0.5),
    "abs_noise": number(0, 1e100),
    "x": number(-1e100, 1e100),
    "spread": number(0, 1e6),
    "rounding": _choice(ROUNDINGS),
    "solver": _choice(SOLVERS),
    "scale": _choice(SCALES),
    "sets": number(1, MOST_SETS, whole=True),
    "seed": number(0, 2**32 - 1, whole=True),
}


def listed(given: PyTree) -> list[PyTree]:
    single = isinstance(given, str | numbers.Number | type) or not np.iterable(given)
    return [given] if single else list(given)


def read_settings(given: dict[str, PyTree]) -> SweepSettings:
    found: dict[str, PyTree] = {}
    for name, value in given.items():
        if name not in _READERS:
            raise SweepError(f"unknown setting {name!r}; the settings are {', '.join(_READERS)}")
        if value is None:
            continue
        if not isinstance(getattr(SweepSettings, name), tuple):
            found[name] = _READERS[name](value, name)
            continue
        values = [_READERS[name](item, name) for item in listed(value)]
        if not values:
            raise SweepError(f"{name} needs at least one value")
        found[name] = tuple(values if name == "x" else dict.fromkeys(values))
    if "precision" not in found:  # the other stages are then exact by default
        found["precision"] = ("float64",) if found.keys() & STAGES else DEFAULT_PRECISIONS
    found["diameter"] = tuple(sorted(found.get("diameter", ())))
    return SweepSettings(**found)
