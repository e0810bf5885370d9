"""The modules that released versions wrote into pickles, and where their contents live now."""

import importlib
import sys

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


def register_old_modules() -> None:
    """Let `pickle`, which looks a class up by its module's name, find each under its old one."""
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
