"""Stencils, their linear system, its solution and the bound on its error."""
