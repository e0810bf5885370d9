"""Precision sweeps: which precision and diameter a function can afford. See docs/sweeps.md."""

from .runner import run
from .settings import SweepError
from .store import load

__all__ = ["SweepError", "load", "run"]
