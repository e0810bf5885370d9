"""Simplex gradients in JAX: gradients from function values alone, with error bounds that hold."""

from . import _pickles, bounds, optim, sweep
from .core.precision import Format
from .core.status import Status
from .derivatives.differentiable import differentiable
from .derivatives.estimate import FunctionEstimate, estimate
from .derivatives.transforms import grad, jacobian, value_and_grad
from .functions.blackbox import blackbox
from .simplex.solve import Estimate, solve
from .simplex.stencils import Stencil, from_points, gacsg, gcsg, general, gsg
from .version import __version__

_pickles.register_old_modules()

__all__ = [
    "Estimate",
    "Format",
    "FunctionEstimate",
    "Status",
    "Stencil",
    "__version__",
    "blackbox",
    "bounds",
    "differentiable",
    "estimate",
    "from_points",
    "gacsg",
    "gcsg",
    "general",
    "grad",
    "gsg",
    "jacobian",
    "optim",
    "solve",
    "sweep",
    "value_and_grad",
]
