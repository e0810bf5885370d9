"""Training with any optax optimiser from loss values alone."""

from .transformation import ZerothOrderState, zeroth_order

__all__ = ["ZerothOrderState", "zeroth_order"]
