"""The options that `estimate` and the transforms share, checked once."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.arguments import as_array, count, is_leaf, is_traced, one_of
from ..core.precision import requested_format
from ..core.pytrees import flatten
from ..linalg.dispatch import check_implementation
from ..linalg.system import SOLVERS
from ..steps.directions import NAMES
from ..steps.search.plan import least_budget

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import PyTree

    from ..core.precision import FormatLike

METHODS = ("gsg", "gcsg", "gacsg")
CONSTANTS = ("lipschitz", "hessian_norm", "noise", "abs_noise", "rtol", "atol")


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """`estimate` documents each field."""

    method: str = "gcsg"
    directions: PyTree = None
    step: PyTree = "adaptive"
    key: jax.Array | None = None
    lower: PyTree = None
    upper: PyTree = None
    num_directions: int | None = None
    max_evaluations: int | None = None
    chunk_size: int | None = None
    lipschitz: ArrayLike | None = None
    hessian_norm: ArrayLike | None = None
    noise: ArrayLike | None = None
    abs_noise: ArrayLike = 0.0
    solver: str = "svd"
    dtype: FormatLike | None = None
    implementation: str | None = None
    rtol: ArrayLike | None = None
    atol: ArrayLike | None = None
    guess: PyTree = None

    def __post_init__(self) -> None:
        one_of(self.method, "method", METHODS)
        one_of(self.solver, "solver", SOLVERS)
        check_implementation(self.implementation)
        if isinstance(self.directions, str):
            one_of(self.directions, "directions", NAMES)
        if self.dtype is not None:
            requested_format(self.dtype)
        for name in ("num_directions", "max_evaluations", "chunk_size"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, count(getattr(self, name), name))
        for name in CONSTANTS:
            if getattr(self, name) is not None:
                _check_constant(getattr(self, name), name)
        _check_step(self.step)
        self._refuse_idle()

    @property
    def _solves(self) -> bool:
        """Whether anything is factorised."""
        name = self.directions if isinstance(self.directions, str | None) else "given"
        # Steps for each variable turn any directions but the axes into stored ones.
        stepped = name not in (None, "coordinate") and not isinstance(self.step, str)
        asked = self.lipschitz is not None or self.dtype is not None
        return name in ("gaussian", "given") or stepped or asked

    def _refuse_idle(self) -> None:
        """An option that can have no effect is a mistake."""
        needs = {
            "guess": (self.searches, "step='adaptive'"),
            "hessian_norm": (self.lipschitz is not None, "a bound, which lipschitz turns on"),
            "solver": (self._solves, "directions that need a factorisation, a dtype or a bound"),
        }
        for option, (met, need) in needs.items():
            given, default = getattr(self, option), getattr(Options, option)
            if not met and given is not None and (default is None or given != default):
                raise ValueError(f"{option} would have no effect, since it is only for {need}")

    @classmethod
    def of(cls, given: dict[str, PyTree]) -> Options:
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**given)

    @functools.cached_property
    def traced(self) -> bool:
        return is_traced(vars(self))

    @property
    def centred(self) -> bool:
        return self.method != "gsg"

    @property
    def searches(self) -> bool:
        return isinstance(self.step, str) and self.step == "adaptive"

    @property
    def leave_all_to_search(self) -> bool:
        """Whether nothing is said about the steps, their cost or their accuracy."""
        said = self.max_evaluations, self.rtol, self.atol, self.guess, self.lipschitz
        return self.searches and all(option is None for option in said)

    def can_search(self, p: int) -> bool:
        """Whether p directions get a search, and not one stencil."""
        return self.searches and (self.max_evaluations or np.inf) >= least_budget(p)

    @property
    def states_noise(self) -> bool:
        silent = isinstance(self.abs_noise, float) and self.abs_noise == 0
        return self.noise is not None or not silent

    def _about_x(self) -> dict[str, PyTree]:
        """The options that only fit one x, each with the value that fits any."""
        found: dict[str, PyTree] = {
            k: None for k in ("lower", "upper") if getattr(self, k) is not None
        }
        if not (self.directions is None or isinstance(self.directions, str)):
            found["directions"] = None
        if self.guess is not None:
            found["guess"] = None
        if not is_leaf(self.step) or np.ndim(self.step):
            found["step"] = "adaptive"
        return found

    @property
    def describe_x(self) -> bool:
        return bool(self._about_x())

    def for_any_x(self) -> Options:
        # The solver may have been only for the directions that are dropped.
        plain = dataclasses.replace(self, **self._about_x(), solver=Options.solver)
        return dataclasses.replace(plain, solver=self.solver) if plain._solves else plain


def _check_constant(value: object, name: str) -> None:
    if isinstance(value, float) and value >= 0:
        return
    array = as_array(value, name)
    if array.ndim or array.dtype.kind in "bcOSU":
        raise TypeError(f"{name} must be one number, got {value!r}")
    if not is_traced(array) and not np.asarray(array) >= 0:
        raise ValueError(f"{name} must be zero or more, got {value}")


def _check_step(step: PyTree) -> None:
    if isinstance(step, str) and step in ("adaptive", "quick"):
        return
    leaves = [as_array(leaf, "step") for leaf in flatten(step, every_dataclass=True)[0]]
    missing = any(leaf is None for leaf in jax.tree.leaves(step, lambda x: x is None))
    wrong = missing or not leaves or any(leaf.dtype.kind in "bcOSU" for leaf in leaves)
    known = (np.asarray(leaf, float) for leaf in leaves if not is_traced(leaf))
    if wrong or not all(np.all((leaf > 0) & (leaf < np.inf)) for leaf in known):
        raise ValueError(
            f"step must be 'adaptive', 'quick', a positive number or a pytree of them, got {step!r}"
        )
