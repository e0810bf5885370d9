"""Gradients from samples that the caller already has: `fit` and `gradient_operator`."""
