"""The command's entry point, under the name that scripts from the first release import."""

from .sweep.cli import main

__all__ = ["main"]
