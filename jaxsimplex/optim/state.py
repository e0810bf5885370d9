"""What an optimiser carries from one update to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import optax
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Float, Int, UInt32

STATE_VERSION = 1
# The value of `searches` while each direction gets one point.
ONE_SIDED = -1


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order` and `in_place`: plain arrays, for any checkpoint format.

    Attributes:
        version: of this layout.
        key: the raw data of the key that every direction is drawn from.
        step: the length of each entry's perturbation. An adaptive one is that of a leaf with the
            root mean square of all the weights, and the other leaves' are in proportion.
        iterations: calls of `update` so far.
        nonfinite: those among them that were skipped for lack of finite losses, or for a result
            that would not be finite.
        evaluations: of the loss, for estimates and calibration.
        loss: the mean over the last update's finite values, and inf before the first.
        searches: calibrations still allowed in the search for the first step; or -1 while the loss
            is so smooth that each direction gets one point.
        countdown: updates until the next calibration.
        inner_state: the wrapped optimiser's.

    Examples:
        >>> state = jsx.optim.zeroth_order(key=jax.random.key(0), step=0.5).init(jnp.ones(3))
        >>> print(state.version, state.step, state.loss)
        1 0.5 inf
    """

    version: Int[Array, ""]
    key: UInt32[Array, "2"]
    step: Float[Array, ""]
    iterations: Int[Array, ""]
    nonfinite: Int[Array, ""]
    evaluations: Int[Array, ""]
    loss: Float[Array, ""]
    searches: Int[Array, ""]
    countdown: Int[Array, ""]
    inner_state: optax.OptState
