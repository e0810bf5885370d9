"""The optax transformation that stands in for the gradient."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..core.arguments import count, is_leaf, is_traced, one_of
from ..core.backend import is_staging
from ..core.precision import widen
from ..functions.evaluation import tracing
from ..steps.directions import check_fit
from . import calibration, perturbation
from .sampling import Sampler
from .trainable import Trainable

if TYPE_CHECKING:
    from jaxtyping import Float, Int, PyTree, UInt32

    from .perturbation import Leaves

STATE_VERSION = 1
# The first calibration is repeated at most this often while its ladder is off the mark.
_MOST_SEARCHES = 4
_GENERATOR = "threefry2x32"


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order`: plain arrays, which any checkpoint format can hold.

    Attributes:
        version: of this layout.
        key: the raw data of the key that every direction is drawn from.
        step: the length of each entry's perturbation.
        iterations: calls of `update` so far.
        nonfinite: those among them that were skipped for a non-finite loss or gradient.
        evaluations: of the loss, for estimates and calibration.
        loss: the mean over the last stencil's points.
        searches: calibrations still allowed in the search for the first step.
        countdown: updates until the next calibration.
        inner_state: the wrapped optimiser's.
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


def _arguments(value_fn: Callable[..., Any], extra: dict[str, Any], key: Array) -> dict[str, Any]:
    """The extra arguments that `value_fn` takes. A `key` that it needs and lacks is the state's."""
    parameters = list(inspect.signature(value_fn).parameters.values())
    if any(p.name == "key" and p.default is p.empty for p in parameters[1:]):
        extra = {"key": key} | extra
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return extra
    return {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}


def _scalar(value: Any) -> Float[Array, ""]:
    if not is_leaf(value) or np.shape(value) != ():
        raise TypeError(
            f"value_fn must return one number, got shape {jax.tree.map(np.shape, value)}"
        )
    value = jnp.asarray(value)
    return widen(value) if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(np.float32)


def _recalibrated(
    trial: Callable[[], Sampler], state: ZerothOrderState, every: int
) -> ZerothOrderState:
    def calibrate() -> ZerothOrderState:
        sampler = trial()
        step, inside, sound = calibration.calibrate(sampler, state.step, state.searches == 0)
        searches = jnp.where(inside, 0, jnp.maximum(state.searches - 1, 0))
        # A minibatch that is non-finite at x itself says nothing about the step.
        return state._replace(
            step=jnp.where(sound, step, state.step),
            evaluations=state.evaluations + calibration.evaluations(sampler.centred),
            searches=jnp.where(sound, searches, state.searches),
            countdown=jnp.where(sound & (searches == 0), np.int32(every), 0),
        )

    due = state.countdown <= 0
    if is_staging() or is_traced(due):
        return lax.cond(due, calibrate, lambda: state)
    return calibrate() if due else state


def zeroth_order(
    optimizer: optax.GradientTransformation | None = None,
    *,
    key: Array,
    method: str = "gcsg",
    num_directions: int = 16,
    directions: str = "gaussian",
    step: float | str = "adaptive",
    recalibrate_every: int | None = None,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    chunk_size: int = 1,
) -> optax.GradientTransformationExtraArgs:
    """Feed an optax optimiser with gradients estimated from the loss alone.

    Each update draws p directions dₖ and passes on

        g = Σₖ (f(x + h·dₖ) - f(x - h·dₖ))·dₖ / (2·h·p),

    whose mean, for Gaussian directions, is the gradient of the smoothed loss E f(x + h·d).
    Call it as `update(None, state, params, value_fn=loss, **extra)`: every point is evaluated as
    `loss(params, **extra)`. If a loss is not finite the updates are zero, the optimiser's state
    stands still, and `state.nonfinite` counts it.

    Args:
        optimizer: any optax transformation. With None the updates are g itself, for the head of
            an `optax.chain`, whose later links still move on when an update is skipped.
        key: seeds all directions.
        method: "gcsg" evaluates the loss 2p times an update. "gsg" takes differences from f(x)
            in p + 1 evaluations, with the same mean; it trains a smooth loss faster.
        num_directions: p.
        directions: "gaussian"; "rademacher", which is cheaper to draw; or "coordinate", which
            takes all n axes and ignores `num_directions`.
        step: h, or "adaptive" to calibrate it from the loss.
        recalibrate_every: updates between calibrations; by default, so that they add 5% to the
            evaluations.
        mask: a prefix of the parameters' pytree, or a function that gives one, with False for
            frozen leaves. Integer leaves are always frozen.
        chunk_size: points to evaluate at once. Each takes a copy of the parameters.
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation, got {type(optimizer).__name__}"
        )
    inner = optax.with_extra_args_support(optax.identity() if optimizer is None else optimizer)
    centred = one_of(method, "method", ("gsg", "gcsg")) == "gcsg"
    one_of(directions, "directions", perturbation.KINDS)
    count(num_directions, "num_directions")
    count(chunk_size, "chunk_size")
    if recalibrate_every is not None:
        count(recalibrate_every, "recalibrate_every")
    adaptive = isinstance(step, str) and bool(one_of(step, "step", ("adaptive",)))
    if not adaptive and (np.ndim(step) or not (is_traced(step) or 0 < float(step) < np.inf)):
        raise ValueError(f"step must be 'adaptive' or a positive number, got {step!r}")
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}")

    def directions_for(leaves: Leaves) -> int:
        if directions != "coordinate":
            return num_directions
        n = sum(leaf.size for leaf in leaves)
        check_fit(n, n, "coordinate", stored=False)
        return n

    def init(params: PyTree) -> ZerothOrderState:
        trainable = Trainable.of(params, mask)
        directions_for(trainable.leaves)
        # Separate arrays, since a buffer can be donated only once.
        zeros = (jnp.zeros((), np.int32) for _ in range(4))
        return ZerothOrderState(
            version=jnp.asarray(STATE_VERSION, np.int32),
            key=jax.random.bits(key, (2,), np.uint32),
            step=calibration.first_step(trainable.leaves) if adaptive else jnp.float32(step),
            iterations=next(zeros),
            nonfinite=next(zeros),
            evaluations=next(zeros),
            loss=jnp.asarray(np.nan, np.float32),
            searches=jnp.asarray(_MOST_SEARCHES, np.int32),
            countdown=next(zeros),
            inner_state=inner.init(trainable.as_floats()),
        )

    def update(
        updates: PyTree, state: ZerothOrderState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ZerothOrderState]:
        value_fn = extra.pop("value_fn", None)
        if params is None or value_fn is None:
            raise TypeError("call it as update(None, state, params, value_fn=loss, **extra)")
        if not is_traced(state.version) and state.version != STATE_VERSION:
            raise ValueError(
                f"this state has version {state.version}; upgrade jaxsimplex to use it"
            )
        trainable = Trainable.of(params, mask)
        p = directions_for(trainable.leaves)
        own = jax.random.wrap_key_data(jnp.asarray(state.key), impl=_GENERATOR)
        seed_key, loss_key = jax.random.split(jax.random.fold_in(own, state.iterations))
        seed, trial_seed = jax.random.bits(seed_key, (2, 2), np.uint32)
        arguments = _arguments(value_fn, extra, loss_key)

        def loss(leaves: Leaves) -> Float[Array, ""]:
            with tracing():
                return _scalar(value_fn(trainable.with_leaves(leaves), **arguments))

        def sampler(leaves: Leaves, kind: str, number: int, seed: Array) -> Sampler:
            return Sampler(
                loss, leaves, perturbation.draw(kind, number, leaves, seed), centred, chunk_size
            )

        cost = 2 * p if centred else p + 1
        if adaptive:
            every = recalibrate_every or -(-20 * calibration.evaluations(centred) // cost)
            kind = "rademacher" if directions == "coordinate" else directions
            trial = functools.partial(
                sampler, trainable.leaves, kind, calibration.DIRECTIONS, trial_seed
            )
            state = _recalibrated(trial, state, every)

        def estimate(leaves: Leaves) -> tuple[Leaves, Float[Array, ""]]:
            return sampler(leaves, directions, p, seed).gradient(jnp.asarray(state.step))

        found, mean = estimate(trainable.leaves)
        gradient = trainable.padded(found)
        if optimizer is not None:
            searched = _with_gradient(loss, estimate)
            passed = {name: value for name, value in extra.items() if name not in arguments}
            # For line searches and the like. Under `jit`, a value that goes unused costs nothing.
            if (
                isinstance(optimizer, optax.GradientTransformationExtraArgs)
                and "value" not in passed
            ):
                passed["value"] = loss(trainable.leaves)
            passed |= {"grad": gradient, "value_fn": lambda x: searched(trainable.pick(x))}
            gradient, inner_state = inner.update(
                gradient, state.inner_state, trainable.as_floats(), **passed
            )
        else:
            inner_state = state.inner_state
        sound = jnp.isfinite(mean) & jnp.all(jnp.array([jnp.all(jnp.isfinite(g)) for g in found]))
        return trainable.updates(gradient, sound), state._replace(
            iterations=state.iterations + 1,
            nonfinite=state.nonfinite + (~sound).astype(np.int32),
            evaluations=state.evaluations + cost,
            loss=mean.astype(np.float32),
            # A step that leaves the loss's domain should not wait long for its calibration.
            countdown=jnp.where(sound, state.countdown - 1, state.countdown // 2) * int(adaptive),
            inner_state=jax.tree.map(
                lambda a, b: jnp.where(sound, a, b), inner_state, state.inner_state
            ),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _with_gradient(
    loss: Callable[[Leaves], Array], estimate: Callable[[Leaves], tuple[Leaves, Array]]
) -> Callable[[Leaves], Array]:
    """The loss as a line search needs it: differentiable, by the same directions."""
    wrapped = jax.custom_jvp(loss)

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, pairs = loss(*primals), zip(estimate(*primals)[0], *tangents, strict=True)
        return value, jnp.sum(jnp.stack([jnp.sum(g * t).astype(value.dtype) for g, t in pairs]))

    return wrapped
