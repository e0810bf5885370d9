from .solve import Estimate, solve
from .status import Status
from .stencils import Stencil, from_points, gacsg, gcsg, general, gsg
from .precision import Format
from . import bounds
