"""Simplex gradients in JAX: gradients from function values alone, with error bounds that hold."""

from . import bounds
from .blackbox import blackbox
from .estimate import FunctionEstimate, estimate
from .precision import Format
from .solve import Estimate, solve
from .status import Status
from .stencils import Stencil, from_points, gacsg, gcsg, general, gsg
from .transforms import grad, jacobian, value_and_grad
