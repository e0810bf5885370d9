"""Precision sweeps: which precision and diameter a function can afford. See docs/sweeps.md."""

from .functions.inspection import SweepWarning
from .report.store import load
from .runner import run
from .settings import SweepError

__all__ = ["SweepError", "SweepWarning", "load", "run"]
