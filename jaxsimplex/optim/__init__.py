"""Training from loss values alone: with any optax optimiser, or in place."""

from .in_place import Trainer, in_place
from .state import ZerothOrderState
from .transformation import zeroth_order

__all__ = ["Trainer", "ZerothOrderState", "in_place", "zeroth_order"]
