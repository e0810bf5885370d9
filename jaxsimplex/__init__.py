"""Simplex gradients in JAX: gradients from function values alone, with error bounds that hold."""

from . import bounds, optim, sweep
from .blackbox import blackbox
from .differentiable import differentiable
from .estimate import FunctionEstimate, estimate
from .precision import Format
from .solve import Estimate, solve
from .status import Status
from .stencils import Stencil, from_points, gacsg, gcsg, general, gsg
from .transforms import grad, jacobian, value_and_grad
from .version import __version__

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
