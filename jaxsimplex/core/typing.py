"""Types that every layer shares. Shapes are written with jaxtyping, which only the tests import."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

# The step search computes in NumPy when it runs eagerly, and in JAX under a transformation.
AnyArray: TypeAlias = np.ndarray | jax.Array
# Either kind, where a result is of the kind that came in.
SameArray = TypeVar("SameArray", bound=AnyArray)
# `numpy` or `jax.numpy`.
Namespace: TypeAlias = ModuleType
# The user's own function, whose arguments and result may be any pytrees.
Function: TypeAlias = Callable[..., Any]
Shape: TypeAlias = tuple[int, ...]
# `jax.tree_util.PyTreeDef`, which JAX does not expose to type checkers.
TreeDef: TypeAlias = Any
