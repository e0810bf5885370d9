"""Numbers without a period, for places that no regular pattern in a function or a mesh may fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .backend import namespace

if TYPE_CHECKING:
    from jaxtyping import Float, Real

    from .typing import AnyArray


def evenly_spread(counts: Real[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The fractional parts of multiples of the golden ratio. Any run fills [0, 1) evenly."""
    multiples = counts * ((5**0.5 - 1) / 2)
    return multiples - namespace(multiples).floor(multiples)
