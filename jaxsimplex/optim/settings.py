"""The options that both optimisers share, and the bookkeeping around each of their updates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..core.arguments import count, is_traced, one_of
from ..steps.directions import check_fit
from . import calibration, perturbation, sizes
from .state import STATE_VERSION, ZerothOrderState
from .trainable import Trainable

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float, PyTree, UInt32

    from .perturbation import Leaves

# The first calibration is repeated at most this often while no step on its ladder is good.
_MOST_SEARCHES = 4
# Evaluations for estimates to each one for calibration, by default.
_ESTIMATES_TO_CALIBRATION = 20
_GENERATOR = "threefry2x32"


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """`zeroth_order` documents each field."""

    key: Array
    method: str
    num_directions: int
    directions: str
    step: ArrayLike | str | Callable[[Array], ArrayLike]
    recalibrate_every: int | None
    mask: PyTree
    chunk_size: int
    has_aux: bool

    def __post_init__(self) -> None:
        one_of(self.method, "method", ("adaptive", "gsg", "gcsg"))
        one_of(self.directions, "directions", perturbation.KINDS)
        count(self.num_directions, "num_directions")
        count(self.chunk_size, "chunk_size")
        if self.recalibrate_every is not None:
            count(self.recalibrate_every, "recalibrate_every")
        step = self.step
        if isinstance(step, str):
            one_of(step, "step", ("adaptive",))
        elif not callable(step) and (np.ndim(step) or not (is_traced(step) or 0 < step < np.inf)):  # type: ignore[operator]
            raise ValueError(
                f"step must be 'adaptive', a schedule or a positive number, got {step!r}"
            )
        if not hasattr(self.key, "dtype"):
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {self.key!r}")

    @property
    def centred(self) -> bool:
        return self.method != "gsg"

    @property
    def adaptive(self) -> bool:
        return isinstance(self.step, str)

    def has_few_variables(self, leaves: Leaves) -> bool:
        """Whether each can have an adaptive step of its own, which takes a direction for each."""
        return self.adaptive and sum(leaf.size for leaf in leaves) <= self.direction_count(leaves)

    def kind(self, leaves: Leaves) -> str:
        random = self.directions != "coordinate"
        return "orthogonal" if random and self.has_few_variables(leaves) else self.directions

    def method_for(self, leaves: Leaves) -> str:
        """ "adaptive" only if one point for each direction could gain anything."""
        may_gain = self.adaptive and not self.has_few_variables(leaves)
        return "gcsg" if self.method == "adaptive" and not may_gain else self.method

    def size(self, leaves: Leaves) -> sizes.Size:
        found = sizes.size_of(leaves, self.has_few_variables(leaves))
        return found if self.adaptive else found._replace(shares=[np.float32(1)] * len(leaves))

    def direction_count(self, leaves: Leaves) -> int:
        if self.directions != "coordinate":
            return self.num_directions
        n = sum(leaf.size for leaf in leaves)
        check_fit(n, n, "coordinate", stored=False)
        return n

    def cost(self, p: int) -> int:
        return 2 * p if self.centred else p + 1

    def calibration_period(self, p: int) -> int:
        spread = _ESTIMATES_TO_CALIBRATION * calibration.EVALUATIONS
        return self.recalibrate_every or -(-spread // self.cost(p))

    def _given_step(self, iterations: Array) -> Float[Array, ""]:
        return jnp.array(self.step(iterations) if callable(self.step) else self.step, np.float32)

    def initial(self, trainable: Trainable, inner_state: optax.OptState) -> ZerothOrderState:
        self.direction_count(trainable.leaves)
        # optax looks for the parameters' places in a state by making one for a tree with no leaves.
        size = sizes.size_of(trainable.leaves or [jnp.ones(())])
        # Separate arrays, since a buffer can be donated only once.
        iterations, nonfinite, evaluations, countdown = (jnp.zeros((), np.int32) for _ in range(4))
        return ZerothOrderState(
            version=jnp.asarray(STATE_VERSION, np.int32),
            key=jax.random.bits(self.key, (2,), np.uint32),
            step=(calibration.first_step(size) if self.adaptive else self._given_step(iterations)),
            iterations=iterations,
            nonfinite=nonfinite,
            evaluations=evaluations,
            loss=jnp.asarray(np.inf, np.float32),
            searches=jnp.asarray(_MOST_SEARCHES, np.int32),
            countdown=countdown,
            inner_state=inner_state,
        )

    def begin(
        self, state: ZerothOrderState
    ) -> tuple[ZerothOrderState, UInt32[Array, "2 2"], Array]:
        """The state without its inner one, the seeds of the estimate and of a trial, and a key."""
        if not is_traced(state.version) and np.asarray(state.version) != STATE_VERSION:
            raise ValueError(
                f"this state has version {state.version}; upgrade jaxsimplex to use it"
            )
        state = jax.tree.map(jnp.asarray, state._replace(inner_state=()))
        # A plain number only starts the state's step; `optax.inject_hyperparams` passes an array.
        if callable(self.step) or isinstance(self.step, Array):
            state = state._replace(step=self._given_step(state.iterations))
        own = jax.random.wrap_key_data(state.key, impl=_GENERATOR)
        seed_key, loss_key = jax.random.split(jax.random.fold_in(own, state.iterations))
        return state, jax.random.bits(seed_key, (2, 2), np.uint32), loss_key

    def end(
        self, state: ZerothOrderState, p: int, mean: Float[Array, ""], sound: Bool[Array, ""]
    ) -> ZerothOrderState:
        return state._replace(
            iterations=state.iterations + 1,
            nonfinite=state.nonfinite + (~sound).astype(np.int32),
            evaluations=state.evaluations + self.cost(p),
            loss=mean.astype(np.float32),
            # A step that leaves the loss's domain should not wait long for its calibration.
            countdown=jnp.where(sound, state.countdown - 1, state.countdown // 2)
            * int(self.adaptive),
        )
