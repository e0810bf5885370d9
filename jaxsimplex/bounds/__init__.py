"""The bounds of Chen, Hare and Wiebe (arXiv:2406.04530), batched and jittable.

A and B are the stencil's matrices, A† is the pseudo-inverse of A, and κ is its condition number.
There are p directions and q + 1 points, and Δ is the length of the longest step.

Each is inf where its hypotheses fail. docs/bounds.md maps the paper's results to these names.
"""

from .diameter import general_minimal_diameter, general_total, minimal_diameter, total
from .rounding import (
    evaluation,
    floating_point,
    inversion,
    pseudo_inverse_error,
    pseudo_inverse_norm,
    values_error,
)
from .stability import stability_constant
from .taylor import hessian_constants, truncation

__all__ = [
    "evaluation",
    "floating_point",
    "general_minimal_diameter",
    "general_total",
    "hessian_constants",
    "inversion",
    "minimal_diameter",
    "pseudo_inverse_error",
    "pseudo_inverse_norm",
    "stability_constant",
    "total",
    "truncation",
    "values_error",
]
