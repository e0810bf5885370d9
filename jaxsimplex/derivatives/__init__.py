"""Derivatives of functions, with JAX's conventions."""
