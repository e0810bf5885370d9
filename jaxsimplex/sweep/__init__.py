"""Precision sweeps: which precision and diameter a function can afford. See docs/sweeps.md."""

from .report.store import load
from .runner import run
from .settings import SweepError

__all__ = ["SweepError", "load", "run"]
