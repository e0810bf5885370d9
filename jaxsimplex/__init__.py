"""Simplex gradients in JAX: gradients from function values alone, with error bounds that hold."""

from . import _pickles, bounds, optim, sweep
from .core.precision import Format
from .core.status import Status
from .derivatives.differentiable import differentiable
from .derivatives.estimate import FunctionEstimate, estimate
from .derivatives.estimate_hessian import FunctionHessian, estimate_hessian
from .derivatives.objective import Objective, objective
from .derivatives.tracker import Tracker, TrackerState, tracker
from .derivatives.transforms import grad, hessian, jacobian, value_and_grad
from .fits.fit import FitEstimate, fit
from .fits.operator import GradientOperator, gradient_operator
from .functions.blackbox import blackbox
from .simplex.hessian_stencils import HessianStencil, gcsh, gsh
from .simplex.solve import Estimate, solve
from .simplex.solve_hessian import HessianEstimate, solve_hessian
from .simplex.stencils import Stencil, from_points, gacsg, gcsg, general, gsg
from .version import __version__

_pickles.register_old_modules()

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
