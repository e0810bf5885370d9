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
from ..core.backend import written_out
from . import moves
from .loss import arguments, of_leaves
from .perturbation import Part, Perturbations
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

# One pass of the update adds up to this many directions, and no more than it takes to finish in
# this many passes. Each further direction in a pass takes longer to compile than it saves.
_MOST_IN_A_PASS, _PASSES_OF_AN_UPDATE = 4, 4
# Leaves of up to this many entries, such as biases, are stacked and moved as one. They are most of
# a model's leaves and so of the time to compile, while their copy takes little memory.
_MOST_STACKED = 4096


class Trainer(NamedTuple):
    """What `in_place` returns.

    Attributes:
        init: `init(params)` gives the first state.
        step: `step(params, state, value_fn=loss, **extra)` gives the next params and state.

    Examples:
        >>> trainer = jsx.optim.in_place(0.1, key=jax.random.key(0))
        >>> print(trainer.init(jnp.ones(3)).iterations)
        0
    """

    init: Callable[[PyTree], ZerothOrderState]
    step: Callable[..., tuple[PyTree, ZerothOrderState]]


def _groups(leaves: Leaves) -> list[list[int]]:
    """The places of the leaves that are moved in place. Small ones of one shape go together."""
    groups: dict[object, list[int]] = {}
    for place, leaf in enumerate(leaves):
        if moves.moves_in_place(leaf):
            key = (leaf.shape, leaf.dtype) if leaf.size <= _MOST_STACKED else place
            groups.setdefault(key, []).append(place)
    return list(groups.values())


@jax.jit(static_argnums=0)
def _shifted(
    move: Function, directions: Perturbations, leaves: Leaves, indices: list[Array], *numbers: Array
) -> Leaves:
    """One pass of `move`, along some directions, over the leaves that are moved in place."""
    rows = jnp.stack([directions.numbers(leaves, index) for index in indices], 1)
    groups, apart, found = _groups(leaves), written_out([*numbers]), list(leaves)

    def one(leaf: Array, own: Array, share: Array) -> Array:
        return move(leaf, [Part(directions.kind, row, None, share) for row in own], *apart)

    # Each group gets its numbers apart, so that leaves of one shape share compiled code.
    own_rows, own_shares = (
        written_out([jnp.stack([x[i] for i in group]) for group in groups])
        for x in (rows, directions.shares)
    )
    for group, own, shares in zip(groups, own_rows, own_shares, strict=True):
        if len(group) == 1:
            found[group[0]] = one(leaves[group[0]], own[0], shares[0])
            continue
        stacked = jax.vmap(one)(jnp.stack([leaves[i] for i in group]), own, shares)
        for i, leaf in zip(group, written_out(stacked), strict=True):
            found[i] = leaf
    return found


@jax.jit
def _with_copies(directions: Perturbations, leaves: Leaves, index: Array, step: Array) -> Leaves:
    """The leaves, with a moved copy for each that is not moved in place."""
    parts = directions.parts(leaves, index)
    places = [i for i, leaf in enumerate(leaves) if not moves.moves_in_place(leaf)]
    copies = written_out([moves.moved(leaves[i], parts[i], step) for i in places])
    return list((dict(enumerate(leaves)) | dict(zip(places, copies, strict=True))).values())


@dataclasses.dataclass(frozen=True)
class _InPlaceSampler(Sampler):
    """What it holds is the leaves themselves, which are at x between rounds."""

    def losses(self, kind: str, plan: Round, held: PyTree, found: Array) -> tuple[PyTree, Array]:
        directions = Perturbations(kind, plan.p, plan.seed, self.size.shares)

        def shift_if(
            wanted: Array, move: Function, leaves: Leaves, indices: list[Array], *steps: Array
        ) -> Leaves:
            def once(zero: Array, leaves: Leaves) -> Leaves:
                # Unless the directions depend on the counter, XLA stores them before the loop.
                return _shifted(move, directions, leaves, [i + zero for i in indices], *steps)

            return loop(0, wanted.astype(np.int32), once, leaves)

        def stage(point: Array, carry: tuple[Leaves, Array]) -> tuple[Leaves, Array]:
            """One pass takes the leaves to each point from the one before, and last back to x."""
            before, old = plan.point(jnp.maximum(point - 1, 0))
            index, new = plan.point(point)
            old = jnp.where(point > 0, old, 0)
            opposite = (point % plan.sides == 1) & (point < plan.moved)
            leaves = shift_if(~opposite, moves.turned, carry[0], [before, index], old, new)
            if self.settings.centred or self.settings.adaptive:
                leaves = shift_if(opposite, moves.mirrored, leaves, [index], old)

            def evaluate(found: Array) -> Array:
                value = self.loss(_with_copies(directions, leaves, index, new))
                return found.at[point].set(value.astype(found.dtype))

            return leaves, when(point < plan.total, evaluate, carry[1])

        return loop(0, plan.moved + 1, stage, (held, found))


def _step(
    settings: Settings,
    rate: Float[Array, ""],
    params: PyTree,
    state: ZerothOrderState,
    value_fn: Function,
    extra: dict[str, PyTree],
) -> tuple[PyTree, ZerothOrderState]:
    trainable = Trainable.of(params, settings.mask)
    leaves, size = trainable.leaves, settings.size(trainable.leaves)
    (own, seeds, key), p = settings.begin(state), settings.direction_count(leaves)
    loss = of_leaves(value_fn, trainable, arguments(value_fn, extra, key, False), settings.has_aux)
    own, leaves, measured = _InPlaceSampler(settings, loss, leaves, size).measure(
        own, seeds, leaves
    )
    directions = Perturbations(settings.directions, measured.p, seeds[0], size.shares)
    sound = measured.is_sound(leaves, size) & jnp.isfinite(rate)
    short = [i for i, leaf in enumerate(leaves) if not moves.moves_in_place(leaf)]
    if short:  # their small updates must be added up before they are rounded
        found = gradient(directions, leaves, measured)
        sound &= jnp.all(jnp.stack([jnp.all(jnp.isfinite(found[i])) for i in short]))
        for i in short:
            leaves[i] = jnp.where(
                sound, leaves[i] - rate.astype(found[i].dtype) * found[i], leaves[i]
            )
    weights = -rate.astype(measured.weights.dtype) * measured.weights
    group = min(-(-p // _PASSES_OF_AN_UPDATE), _MOST_IN_A_PASS)
    weights = jnp.pad(weights, (0, -len(weights) % group)).reshape(-1, group)

    def descend(number: Array, leaves: Leaves) -> Leaves:
        indices = [number * group + place for place in range(group)]
        return _shifted(
            moves.descended, directions, leaves, indices, measured.step, *weights[number]
        )

    leaves = loop(0, jnp.where(sound, -(-measured.p // group), 0), descend, leaves)
    new = settings.end(own, p, measured.mean, sound)
    return trainable.with_leaves(leaves), new._replace(inner_state=state.inner_state)


def in_place(
    learning_rate: ArrayLike | Callable[[Array], ArrayLike],
    *,
    key: Array,
    method: str = "adaptive",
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
    `jax.jit` with the params donated. 16-bit weights keep a copy, as do all with `chunk_size` above
    1.

    Args:
        learning_rate: a number, or a schedule of the updates that were not skipped.
        key: as in `zeroth_order`.
        method: as in `zeroth_order`.
        num_directions: as in `zeroth_order`.
        directions: as in `zeroth_order`.
        step: as in `zeroth_order`.
        recalibrate_every: as in `zeroth_order`.
        mask: as in `zeroth_order`.
        chunk_size: as in `zeroth_order`.
        has_aux: as in `zeroth_order`.

    Returns:
        A `Trainer`. A step with too few finite losses leaves the weights where they were, and
        counts that in `state.nonfinite`.

    Raises:
        ValueError: if an option is invalid, or the loss does not return one real number.

    Examples:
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
        if chunk_size == 1 and not settings.has_few_variables(Trainable.of(params, mask).leaves):
            return _step(settings, rate, params, state, value_fn, extra)
        copying = transformation(settings, None, shared=False)
        found, state = copying.update(None, state, params, value_fn=value_fn, **extra)
        return optax.apply_updates(
            params, jax.tree.map(lambda g: -rate.astype(g.dtype) * g, found)
        ), state

    return Trainer(init, advance)
