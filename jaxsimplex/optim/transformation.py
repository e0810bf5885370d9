"""The optax transformation that estimates the gradient from the loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .loss import arguments, of_leaves, taken_by, with_gradient
from .perturbation import Perturbations
from .sampling import CopyingSampler, gradient
from .settings import Settings
from .state import ZerothOrderState
from .trainable import Trainable

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, PyTree

    from .perturbation import Leaves


def _looks_ahead(node: object) -> bool:
    return isinstance(node, optax.LookaheadState)


def _stays_finite(new: PyTree, old: PyTree) -> Bool[Array, ""]:
    """Some optimisers start with inf in their state, which is then no fault."""
    pairs = zip(*map(jax.tree.leaves, (new, old)), strict=True)
    floats = [(a, b) for a, b in pairs if jnp.issubdtype(jnp.result_type(a), jnp.floating)]
    return jnp.stack([jnp.all(jnp.isfinite(a) | ~jnp.isfinite(b)) for a, b in floats]).all()


def transformation(
    settings: Settings, optimizer: optax.GradientTransformation | None, shared: bool = True
) -> optax.GradientTransformationExtraArgs:
    """`shared` says that an update's keywords may be meant for other transformations."""
    inner = optax.with_extra_args_support(optax.identity() if optimizer is None else optimizer)

    def init(params: PyTree) -> ZerothOrderState:
        trainable = Trainable.of(params, settings.mask)
        inner_state = inner.init(trainable.as_floats())
        if any(map(_looks_ahead, jax.tree.leaves(inner_state, _looks_ahead))):
            raise TypeError(
                "optax.lookahead keeps two sets of parameters, so zeroth_order cannot wrap it; "
                "estimate the gradient at params.fast with zeroth_order(key=key), and pass it that"
            )
        return settings.initial(trainable, inner_state)

    def update(
        updates: PyTree, state: ZerothOrderState, params: PyTree = None, **extra: PyTree
    ) -> tuple[PyTree, ZerothOrderState]:
        value_fn = extra.pop("value_fn", None)
        if params is None or value_fn is None:
            raise TypeError("call it as update(None, state, params, value_fn=loss, **extra)")
        trainable, inner_state = Trainable.of(params, settings.mask), state.inner_state
        p, (state, seeds, key) = settings.direction_count(trainable.leaves), settings.begin(state)
        named = arguments(value_fn, extra, key, shared)
        loss = of_leaves(value_fn, trainable, named, settings.has_aux)

        def estimate(
            leaves: Leaves, calibrating: bool
        ) -> tuple[Leaves, ZerothOrderState, Array, Array]:
            sampler = CopyingSampler(settings, loss, leaves, settings.size(leaves))
            new, pools, measured = sampler.measure(state, seeds, sampler.blank_pools(), calibrating)
            directions = Perturbations(
                settings.kind(leaves), measured.p, seeds[0], sampler.size.shares, pools
            )
            found = gradient(directions, leaves, measured)
            return found, new, measured.mean, measured.is_sound(found, sampler.size)

        found, state, mean, sound = estimate(trainable.leaves, True)
        for leaf in (leaf for leaf in found if leaf.dtype == np.float16):
            sound &= jnp.all(jnp.isfinite(leaf))
        proposed = trainable.padded(found)
        if optimizer is not None:
            searched = with_gradient(loss, lambda leaves: estimate(leaves, False)[0])
            passed = {name: value for name, value in extra.items() if name not in named}
            # For line searches and the like. Under `jit`, a value that goes unused costs nothing.
            takes_more = isinstance(optimizer, optax.GradientTransformationExtraArgs)
            if takes_more and "value" not in passed:
                passed["value"] = loss(trainable.leaves)
            passed |= {"grad": proposed, "value_fn": lambda x: searched(trainable.pick(x))}
            offered = {
                "grad_fn": lambda x, _: trainable.padded(estimate(trainable.pick(x), False)[0])
            }
            passed = taken_by(inner.update, passed, offered)
            proposed, moved_on = inner.update(
                proposed, inner_state, trainable.as_floats(), **passed
            )
            sound &= _stays_finite((trainable.pick(proposed), moved_on), (found, inner_state))
            inner_state = jax.tree.map(lambda a, b: jnp.where(sound, a, b), moved_on, inner_state)
        ended = settings.end(state, p, mean, sound)
        return trainable.updates(proposed, sound), ended._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def zeroth_order(
    optimizer: optax.GradientTransformation | None = None,
    *,
    key: Array,
    method: str = "adaptive",
    num_directions: int = 16,
    directions: str = "gaussian",
    step: ArrayLike | str | Callable[[Array], ArrayLike] = "adaptive",
    recalibrate_every: int | None = None,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    chunk_size: int = 1,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Feed an optax optimiser with gradients estimated from the loss alone.

    Each update draws p directions dₖ and passes on

        g = Σₖ (f(x + h·dₖ) - f(x - h·dₖ))·dₖ / (2·h·p),

    whose mean, for Gaussian directions, is the gradient of the smoothed loss E f(x + h·d).

    Call it as `update(None, state, params, value_fn=loss, **extra)`: every point is evaluated as
    `loss(params, **extra)`. A direction with a loss that is not finite is left out. If under a
    quarter remain, or if the optimiser's state would overflow, the updates are zero, that state
    stands still, and `state.nonfinite` counts it.

    Args:
        optimizer: an optax transformation. With None the updates are g itself, for the head of an
            `optax.chain`, whose later links still move on when an update is skipped.
        key: seeds all directions.
        method: "gcsg" evaluates the loss 2p times an update. "gsg" takes differences from f(x) in
            p + 1 evaluations, with the same mean. "adaptive" is "gcsg", except where calibration
            finds a smooth loss. It then spends the 2p calls on one point each of 2p directions.
        num_directions: p.
        directions: "gaussian"; "rademacher", which is cheaper to draw; or "coordinate", which takes
            all n axes and ignores `num_directions`.
        step: h, a schedule of the updates so far, or "adaptive" to calibrate it from the loss.
            That is in proportion to each leaf's size, or to each variable's if there are at most p.
        recalibrate_every: updates between calibrations; by default, so that they add 5% to the
            evaluations.
        mask: a prefix of the parameters' pytree, or a function that gives one, with False for
            frozen leaves. Integer leaves are always frozen.
        chunk_size: points to evaluate at once. Each takes a copy of the parameters.
        has_aux: the loss returns a pair, whose second part is ignored.

    Returns:
        An optax transformation, whose state is a `ZerothOrderState`.

    Raises:
        ValueError: if an option is invalid, or the loss does not return one real number.

    Examples:
        >>> estimator = jsx.optim.zeroth_order(key=jax.random.key(0), directions="coordinate")
        >>> x = jnp.array([1.0, 2.0])
        >>> found, _ = estimator.update(None, estimator.init(x), x, value_fn=lambda y: y @ y)
        >>> print(found.round(2))
        [2. 4.]
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation, got {type(optimizer).__name__}"
        )
    settings = Settings(
        key, method, num_directions, directions, step, recalibrate_every, mask, chunk_size, has_aux
    )
    return transformation(settings, optimizer)
