"""Simplex gradients in JAX: gradients from function values alone, with error bounds that hold."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import _pickles, bounds
from .core.precision import Format
from .core.status import Status
from .derivatives.check import check_grad
from .derivatives.differentiable import differentiable
from .derivatives.estimate import FunctionEstimate, estimate
from .derivatives.estimate_hessian import FunctionHessian, estimate_hessian
from .derivatives.objective import Objective, objective
from .derivatives.tracker import Tracker, TrackerState, tracker
from .derivatives.transforms import grad, hessian, jacobian, value_and_grad
from .fits.building import gradient_operator
from .fits.fit import FitEstimate, fit
from .fits.operator import GradientOperator
from .functions.blackbox import blackbox
from .linalg.native import loader as _loader
from .simplex.hessian_stencils import HessianStencil, gcsh, gsh
from .simplex.solve import Estimate, solve
from .simplex.solve_hessian import HessianEstimate, solve_hessian
from .simplex.stencils import Stencil, from_points, gacsg, gcsg, general, gsg
from .version import __version__

if TYPE_CHECKING:
    from . import optim, sweep

_pickles.register_old_modules()
_loader.load_at_import()
# These take as long to import as all the rest, so each is imported when it is first used.
_LAZY = ("optim", "sweep")


def __getattr__(name: str) -> ModuleType:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


__all__ = [
    "Estimate",
    "FitEstimate",
    "Format",
    "FunctionEstimate",
    "FunctionHessian",
    "GradientOperator",
    "HessianEstimate",
    "HessianStencil",
    "Objective",
    "Status",
    "Stencil",
    "Tracker",
    "TrackerState",
    "__version__",
    "blackbox",
    "bounds",
    "check_grad",
    "differentiable",
    "estimate",
    "estimate_hessian",
    "fit",
    "from_points",
    "gacsg",
    "gcsg",
    "gcsh",
    "general",
    "grad",
    "gradient_operator",
    "gsg",
    "gsh",
    "hessian",
    "jacobian",
    "objective",
    "optim",
    "solve",
    "solve_hessian",
    "sweep",
    "tracker",
    "value_and_grad",
]
