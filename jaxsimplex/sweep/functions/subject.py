"""A function that is being swept: its values in any precision, and its true gradient."""

from __future__ import annotations

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.backend import full_products
from ...core.precision import Format, parse_format
from ...derivatives.estimate import estimate
from ...functions.blackbox import BlackBox, blackbox
from ...functions.calls import Call
from ..settings import SweepError
from .emulate import emulated
from .loading import one_line
from .problems import Specimen

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    from ...core.typing import AnyArray, Function


def near(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, "4 n"]:
    """A few points with nothing special about them. Stored sweeps hold the values there."""
    return x * (1 + 1e-3 * np.sin(np.arange(4 * len(x)).reshape(4, -1))) + 1e-9


def _real(value: PyTree) -> float:
    number: PyTree = (
        value if isinstance(value, numbers.Number) or hasattr(value, "dtype") else np.nan
    )
    return float(np.real(number)) if np.isreal(number) else np.nan


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """A function of n variables, and how it must be handled."""

    name: str
    problem: Specimen
    # The caller's own point, and the power of two that each variable is measured in.
    x: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]
    black_box: bool
    # `jax.grad` or `jax.jacfwd`; or None, if the truth must come from `estimate`.
    autodiff: Callable[[Function], Function] | None = None
    # The most points to evaluate at once, and the most turns of a loop in a short format.
    most_points: int = 2**31
    most_iterations: int = 2**31 - 1
    # Whether its JAX program calls other code, which may not be safe in threads.
    calls_out: bool = False

    def most_threads(self, points: int) -> int:
        """That may each evaluate this many points at the same time."""
        return 1 if self.black_box or self.calls_out else self.most_points // points

    def fun(self, z: Float[Array, " n"]) -> Float[Array, ""]:
        """The function of the variables in their units."""
        return self.problem.fun(z if np.all(self.units == 1) else z * self.units)

    def in_format(self, fmt: Format | None) -> Function:
        """Of the caller's own variables, with every operation in `fmt` or in its own dtype."""
        return emulated(self.problem.fun, fmt, self.most_iterations)

    def mapped(self, function: Function, points: Float[Array, "*shape n"], cost: int = 1) -> PyTree:
        """At each point, a few at a time. It takes `cost` times the function's own memory."""
        flat, most = points.reshape(-1, points.shape[-1]), max(1, self.most_points // cost)
        with full_products():
            if len(flat) <= most:
                found = jax.vmap(function)(flat)
            else:
                found = lax.map(function, flat, batch_size=most)
        return jax.tree.map(lambda x: x.reshape(points.shape[:-1] + x.shape[1:]), found)

    @functools.cached_property
    def box(self) -> BlackBox:
        fun = self.problem.fun
        return fun if isinstance(fun, BlackBox) else blackbox(fun)

    def _guarded(self, compute: Callable[[], PyTree]) -> PyTree:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return compute()
        except Exception as error:
            raise SweepError(
                f"{self.name} failed at a sample point with {one_line(error)}; choose a smaller "
                "--spread or --diameter, or have it return NaN there"
            ) from error

    def on_host(
        self, points: Float[AnyArray, "*shape n"], precision: str = "float64"
    ) -> Float[np.ndarray, "*shape"]:
        """A black box's values at the caller's own points; NaN outside its domain."""
        flat = np.asarray(points).astype(jnp.dtype(precision)).reshape(-1, points.shape[-1])
        calls: list[Call] = [((point,), {}) for point in flat]
        values = self._guarded(lambda: list(map(_real, self.box.map(calls, searching=True))))
        return np.reshape(values, points.shape[:-1])

    def truth(
        self, z: Float[AnyArray, "sets n"]
    ) -> tuple[Float[AnyArray, "sets n"], Float[AnyArray, " sets"]]:
        """The gradient with respect to the variables in their units, and its own error."""
        if self.autodiff is not None:
            return self.mapped(self.autodiff(self.fun), jnp.asarray(z)), jnp.zeros(len(z))

        def estimated(fun: Function, point: AnyArray) -> tuple[AnyArray, AnyArray]:
            found = estimate(fun, point, chunk_size=16)
            return found.gradient, found.error

        if not self.black_box:
            return self.mapped(functools.partial(estimated, self.fun), jnp.asarray(z), cost=16)
        box = blackbox(lambda points: self.on_host(points * self.units), vectorized=True)
        gradients, errors = zip(*(estimated(box, point) for point in np.asarray(z)), strict=True)
        return np.array(gradients), np.array(errors)

    @functools.cache  # noqa: B019 (a subject lives as long as its sweep)
    def refusal(self, precision: str) -> str | None:
        """Why the function cannot be run with every operation in this precision, if it cannot."""
        if not self.black_box or precision == "float64":
            return None
        if parse_format(precision).storage.name != precision:
            return "NumPy has no such type"
        try:
            came = getattr(self._guarded(lambda: self.box(self.x.astype(precision))), "dtype", None)
            values = self.on_host(near(self.x), precision)
        except SweepError as error:
            return f"it raises {one_line(error.__cause__ or error)}"
        # A Python float says nothing of the arithmetic behind it, but its digits do.
        short = np.array_equal(values.astype(precision).astype(float), values)
        return None if short else f"given {precision} it computes in {came or 'float64'}"
