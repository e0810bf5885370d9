"""The classes that released versions named in pickles, and what each opens as now."""

import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .tracking.stored import from_format_2

_MOVED = {
    "blackbox": "functions.blackbox",
    "differentiable": "derivatives.differentiable",
    "estimate": "derivatives.estimate",
    "precision": "core.precision",
    "solve": "simplex.solve",
    "status": "core.status",
    "stencils": "simplex.stencils",
    "transforms": "derivatives.transforms",
}


def _opens_as_dict(fields: str, migrate: Callable[[dict], dict] = dict) -> type:
    """Stands for a named tuple with these fields."""

    def as_dict(_: type, *values: object) -> dict[str, object]:
        return migrate(dict(zip(fields.split(), values, strict=True)))

    return type("NamedTuple", (), {"__new__": as_dict})


class _Guess(dict):
    """Stands for a dataclass. To `pickle` and to JAX it is a plain dict from then on."""

    def __setstate__(self, fields: dict[str, object]) -> None:
        self.update(fields, version=np.ones(np.shape(fields["top"])[:-2], np.int32))  # type: ignore[call-overload]

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


_REPLACED: dict[str, dict[str, Any]] = {
    "steps.guess": {"Guess": _Guess},
    "steps.tracking.memory": {
        "Memory": _opens_as_dict(
            "x value derivative curvatures noise points overshoot paired", from_format_2
        ),
        "Derivative": _opens_as_dict("slope error status step"),
        "Curvatures": _opens_as_dict("curvature bend radius"),
        "NoiseTrend": _opens_as_dict("deviation size power precision age printed"),
    },
}


def register_old_modules() -> None:
    """Let `pickle`, which looks a class up by its module's name, find each under its old one."""
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
    for old, classes in _REPLACED.items():
        module = sys.modules[f"{__package__}.{old}"] = types.ModuleType(f"{__package__}.{old}")
        vars(module).update(classes)
    jax.tree_util.register_pytree_node(_Guess, lambda x: ([dict(x)], None), lambda _, x: x[0])
