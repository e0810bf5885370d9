"""SGD that moves the weights there and back, instead of copying them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..core.arguments import is_traced
from . import calibration, moves
from .loss import arguments, of_leaves
from .perturbation import Directions, written_out
from .sampling import Round, Sampler, gradient, loop, when
from .settings import Settings
from .state import ZerothOrderState
from .trainable import Trainable
from .transformation import transformation

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, PyTree

    from ..core.typing import Function
    from .perturbation import Leaves


class Trainer(NamedTuple):
    """What `in_place` returns.

    Attributes:
        init: `init(params)` gives the first state.
        step: `step(params, state, value_fn=loss, **extra)` gives the next params and state.
    """

    init: Callable[[PyTree], ZerothOrderState]
    step: Callable[..., tuple[PyTree, ZerothOrderState]]


@jax.jit(static_argnums=0)
def _shifted(
    move: Function, directions: Directions, leaves: Leaves, index: Array, *numbers: Array
) -> Leaves:
    """`move` for the leaves that are moved in place."""
    pairs, apart = (
        zip(leaves, directions.parts(leaves, index), strict=True),
        written_out([*numbers]),
    )
    return [
        move(leaf, part, *apart) if moves.moves_in_place(leaf) else leaf for leaf, part in pairs
    ]


@jax.jit
def _with_copies(directions: Directions, leaves: Leaves, index: Array, step: Array) -> Leaves:
    """The leaves, with a moved copy for each that is not moved in place."""
    parts = directions.parts(leaves, index)
    places = [i for i, leaf in enumerate(leaves) if not moves.moves_in_place(leaf)]
    copies = written_out([moves.moved(leaves[i], parts[i], step) for i in places])
    return list((dict(enumerate(leaves)) | dict(zip(places, copies, strict=True))).values())


@dataclasses.dataclass(frozen=True)
class _InPlaceSampler(Sampler):
    """What it holds is the leaves themselves, which are at x between rounds."""

    def usable(self, step: Float[Array, ""]) -> Float[Array, ""]:
        """A move rounds the weights to the gap at its far end, so it must stay bounded."""
        return jnp.minimum(step, calibration.longest_useful(self.size))

    def losses(self, kind: str, plan: Round, held: PyTree, found: Array) -> tuple[PyTree, Array]:
        directions, sides = Directions(kind, plan.p, plan.seed), self.sides

        def stage(number: Array, carry: tuple[Leaves, Array]) -> tuple[Leaves, Array]:
            """Each direction takes one stage for each side, and one to come back."""
            line, part = jnp.divmod(number, sides + 1)
            point, going = line * sides + part, part < sides
            index, old = plan.point(jnp.maximum(point - 1, line * sides), sides)
            new = jnp.where(going, plan.point(point, sides)[1], 0)
            leaves = _shifted(
                moves.moved_in_place, directions, carry[0], index, jnp.where(part > 0, old, 0), new
            )

            def evaluate(found: Array) -> Array:
                value = self.loss(_with_copies(directions, leaves, index, new))
                return found.at[point].set(value.astype(found.dtype))

            return leaves, when(going, evaluate, carry[1])

        return loop(0, plan.total + plan.moved // sides, stage, (held, found))


def _step(
    settings: Settings,
    rate: Float[Array, ""],
    params: PyTree,
    state: ZerothOrderState,
    value_fn: Function,
    extra: dict[str, PyTree],
) -> tuple[PyTree, ZerothOrderState]:
    trainable = Trainable.of(params, settings.mask)
    leaves, kind, p = (
        trainable.leaves,
        settings.directions,
        settings.direction_count(trainable.leaves),
    )
    own, seeds, key = settings.begin(state)
    loss = of_leaves(value_fn, trainable, arguments(value_fn, extra, key, False), settings.has_aux)
    own, leaves, measured = _InPlaceSampler(settings, loss, moves.size_of(leaves), p).measure(
        own, seeds, leaves
    )
    directions = Directions(kind, p, seeds[0])
    sound = measured.is_sound(leaves) & jnp.isfinite(rate)
    short = [i for i, leaf in enumerate(leaves) if not moves.moves_in_place(leaf)]
    if short:  # their small updates must be added up before they are rounded
        found = gradient(directions, leaves, measured)
        sound &= jnp.all(jnp.stack([jnp.all(jnp.isfinite(found[i])) for i in short]))
        for i in short:
            leaves[i] = jnp.where(
                sound, leaves[i] - rate.astype(found[i].dtype) * found[i], leaves[i]
            )
    weights = (
        -rate.astype(measured.rises.dtype) * measured.rises / (1 if kind == "coordinate" else p)
    )

    def descend(index: Array, leaves: Leaves) -> Leaves:
        return _shifted(moves.descended, directions, leaves, index, weights[index], measured.step)

    leaves = loop(0, jnp.where(sound, p, 0), descend, leaves)
    new = settings.end(own, p, measured.mean, sound)
    return trainable.with_leaves(leaves), new._replace(inner_state=state.inner_state)


def in_place(
    learning_rate: ArrayLike | Callable[[Array], ArrayLike],
    *,
    key: Array,
    method: str = "gcsg",
    num_directions: int = 16,
    directions: str = "gaussian",
    step: ArrayLike | str | Callable[[Array], ArrayLike] = "adaptive",
    recalibrate_every: int | None = None,
    mask: PyTree = None,
    chunk_size: int = 1,
    has_aux: bool = False,
) -> Trainer:
    """SGD from loss values in about the memory of inference, as in MeZO.

        params ← params - learning_rate·g

    g is `zeroth_order`'s estimate, and the options are its own. With the same key it follows
    `zeroth_order(optax.sgd(learning_rate))` to within rounding. The memory is saved only under
    `jax.jit` with the params donated. 16-bit weights keep a copy, as do all with `chunk_size`
    above 1.

    Args:
        learning_rate: a number, or a schedule of the updates that were not skipped.

    Example:
        >>> trainer = jsx.optim.in_place(0.2, key=jax.random.key(0))
        >>> def loss(params):
        ...     return jnp.sum((params - 1) ** 2)
        >>> step = jax.jit(lambda *both: trainer.step(*both, value_fn=loss), donate_argnums=0)
        >>> params = jnp.zeros(3)
        >>> state = trainer.init(params)
        >>> for _ in range(40):
        ...     params, state = step(params, state)
        >>> print(params.round(3))
        [1. 1. 1.]
    """
    settings = Settings(
        key, method, num_directions, directions, step, recalibrate_every, mask, chunk_size, has_aux
    )
    if not callable(learning_rate) and not is_traced(learning_rate):
        number = np.asarray(learning_rate)
        if number.ndim or number.dtype.kind not in "fiu" or not 0 <= number < np.inf:
            raise ValueError(
                f"learning_rate must be a schedule or a number from 0 up, got {learning_rate!r}"
            )

    def init(params: PyTree) -> ZerothOrderState:
        return settings.initial(Trainable.of(params, mask), ())

    def advance(
        params: PyTree, state: ZerothOrderState, *, value_fn: Function, **extra: PyTree
    ) -> tuple[PyTree, ZerothOrderState]:
        taken = state.iterations - state.nonfinite
        rate = jnp.asarray(
            learning_rate(taken) if callable(learning_rate) else learning_rate, float
        )
        if chunk_size == 1:
            return _step(settings, rate, params, state, value_fn, extra)
        copying = transformation(settings, None, shared=False)
        found, state = copying.update(None, state, params, value_fn=value_fn, **extra)
        return optax.apply_updates(
            params, jax.tree.map(lambda g: -rate.astype(g.dtype) * g, found)
        ), state

    return Trainer(init, advance)
