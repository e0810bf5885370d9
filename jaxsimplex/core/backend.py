"""Helpers with which the same code runs on NumPy and on JAX.

An eager estimate computes in NumPy: nothing is compiled, float64 stays float64, and a black
box is called from Python. Under a JAX transformation the same code runs on `jax.numpy`.
"""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from .jax_support import untransformed_test
from .precision import x64_enabled
from .pytrees import flatten

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Float, PyTree, Shaped

    from .typing import AnyArray, Namespace, SameArray

State = TypeVar("State")
Arrays = TypeVar("Arrays")
Constants = TypeVar("Constants")
Function = TypeVar("Function", bound=Callable)
Fields = TypeVar("Fields", bound=tuple)
_NUMBERS = np.generic, float, int, complex
_ON_HOST = np.ndarray, np.generic
# Through `jit`, each takes a tenth of the time that it takes by itself.
_negated, _on_device = jax.jit(lax.neg), jax.jit(lambda *arrays: arrays)
_is_untransformed = untransformed_test()
# For each of JAX's settings: the value that NumPy has, and how to set it.
_NUMPY_SETTINGS: dict[str, tuple[object, Callable[..., contextlib.AbstractContextManager]]] = {
    "jax_numpy_rank_promotion": ("allow", jax.numpy_rank_promotion),
    "jax_numpy_dtype_promotion": ("standard", jax.numpy_dtype_promotion),
    "jax_debug_nans": (False, jax.debug_nans),
    "jax_debug_infs": (False, jax.debug_infs),
}
_REDUCTIONS: dict[str, tuple[np.ufunc, Callable, float]] = {
    "sum": (np.add, lax.add, 0),
    "min": (np.minimum, lax.min, np.inf),
    "max": (np.maximum, lax.max, -np.inf),
}
_settings_in = operator.attrgetter(*_NUMPY_SETTINGS)
_AS_IN_NUMPY = tuple(value for value, _ in _NUMPY_SETTINGS.values())
# `abs`, whose result a type checker cannot infer for an array of either library.
absolute = cast("Callable[[AnyArray], AnyArray]", abs)


def is_staging() -> bool:
    """Whether JAX is recording operations, even on constants, as it does under `jit`."""
    if _is_untransformed():
        return False
    result = _negated(np.float32(0))
    return isinstance(result, Tracer) and isinstance(lax.stop_gradient(result), Tracer)


def namespace(*arrays: object) -> Namespace:
    for array in arrays:
        if not isinstance(array, _ON_HOST) and isinstance(array, jax.Array):
            return jnp
    return np


def working_dtype(xp: Namespace) -> np.dtype:
    return np.dtype("float64") if xp is np else jax.dtypes.canonicalize_dtype(np.float64)


def numpy_rules() -> contextlib.AbstractContextManager[object]:
    """Broadcast and promote as NumPy does, and give no warning for inf and NaN."""
    now = _settings_in(jax.config)
    if now == _AS_IN_NUMPY:
        return np.errstate(all="ignore")
    pairs = zip(now, _NUMPY_SETTINGS.values(), strict=True)
    return _with_settings([own for value, own in pairs if value != own[0]])


@contextlib.contextmanager
def _with_settings(changes: Sequence[tuple[object, Callable]]) -> Iterator[None]:
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        for value, setting in changes:
            stack.enter_context(setting(value))
        yield


def working_precision(xp: Namespace) -> contextlib.AbstractContextManager:
    """Lets JAX take NumPy's float64 arrays. Under a trace the scope would be unsafe."""
    return jax.enable_x64(True) if xp is np else contextlib.nullcontext()


def exported(tree: PyTree) -> PyTree:
    """The tree with all its numbers in JAX's arrays, or all in NumPy's if JAX cannot hold one.

    JAX would narrow 64 bits outside its 64-bit mode, and cannot hold a table or a SciPy matrix.
    """
    leaves, restore = flatten(tree, every_dataclass=True)
    if any(isinstance(leaf, Tracer) for leaf in leaves):
        return restore(jnp.asarray(x) if _is_plain(x) else x for x in leaves)
    arrays = {place: np.asarray(leaf) for place, leaf in enumerate(leaves) if _is_plain(leaf)}
    on_device = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    wide = not x64_enabled() and any(array.dtype.char in "dD" for array in arrays.values())
    if wide or len(arrays) + len(on_device) < len(leaves):
        arrays |= {place: np.asarray(leaves[place]) for place in on_device}
    elif arrays:
        with numpy_rules():
            arrays = dict(zip(arrays, _on_device(*arrays.values()), strict=True))
    return restore(arrays.get(place, leaf) for place, leaf in enumerate(leaves))


def _is_plain(leaf: object) -> bool:
    return type(leaf) is np.ndarray or isinstance(leaf, _NUMBERS)


def written_out(arrays: Arrays) -> Arrays:
    """The arrays, computed once and stored.

    XLA would otherwise fuse their making into every use, on a CPU even across a barrier. Elsewhere
    a barrier is enough, and a loop would wait for the host to read its condition.
    """

    def through_a_loop(given: Arrays) -> Arrays:
        never_run = functools.partial(jax.tree.map, lambda x: x + x)
        return lax.while_loop(lambda _: lax.optimization_barrier(np.False_), never_run, given)

    return lax.platform_dependent(arrays, cpu=through_a_loop, default=lax.optimization_barrier)


def full_products() -> contextlib.AbstractContextManager[object]:
    """Around the user's function: its matrix products keep their digits, unless the user chose.

    Mapping over points turns a matrix times a vector into a product of matrices, for which a GPU
    would keep only 10 bits of each float32 number.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def afresh(constants: Constants, xp: Namespace) -> Constants:
    """New views of long-lived arrays. JAX remembers an array's dtype across x64 modes."""
    return constants if xp is np else jax.tree.map(lambda x: x[...], constants)


def stop_gradient(x: Shaped[AnyArray, "*shape"]) -> Shaped[AnyArray, "*shape"]:
    """x, with no derivative."""
    return x if isinstance(x, _ON_HOST) else lax.stop_gradient(x)


def possibly(mask: Bool[ArrayLike, "..."]) -> bool:
    """False only if no entry is set, which cannot be known under a trace.

    NumPy uses it to skip work whose result would be masked out.
    """
    if type(mask) is np.ndarray:
        return bool(mask) if mask.size == 1 else bool(np.count_nonzero(mask))
    return not isinstance(mask, _ON_HOST) or bool(mask)


def largest(x: Float[AnyArray, "..."]) -> Float[AnyArray, ""]:
    """`x.max()`. NumPy's reductions take as long on one entry as five other operations do."""
    return x.flat[0] if type(x) is np.ndarray and x.size == 1 else x.max()


def some(mask: Bool[AnyArray, "..."]) -> Bool[AnyArray, ""]:
    """`mask.any()`, but faster on a small NumPy array."""
    return np.bool_(np.count_nonzero(mask)) if type(mask) is np.ndarray else mask.any()  # type: ignore[return-value]


def select(mask: Bool[AnyArray, "..."], chosen: Fields, other: Fields) -> Fields:
    """`where` for each field of two named tuples. A field that is None stays None.

    With NumPy the result may be `chosen` itself, which is then not broadcast.
    """
    if isinstance(mask, _ON_HOST) and np.count_nonzero(mask) == mask.size:
        return chosen
    where = namespace(mask, *chosen).where
    pairs = zip(chosen, other, strict=True)
    kind: Callable[..., Fields] = type(chosen)
    return kind(*(None if a is None else where(mask, a, b) for a, b in pairs))


def contract(subscripts: str, *arrays: Float[SameArray, "..."]) -> Float[SameArray, "..."]:
    if namespace(*arrays) is np:
        return np.einsum(subscripts, *arrays)
    return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)  # type: ignore[return-value]


def combine(
    weights: Float[AnyArray, "r k"], terms: Float[AnyArray, "k *rest"]
) -> Float[AnyArray, "r *rest"]:
    """Weighted sums over the first axis."""
    if namespace(terms) is np:
        return (weights @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
    return lax.dot_general(
        weights[...].astype(terms.dtype), terms, (((1,), (0,)), ((), ())), lax.Precision.HIGHEST
    )


def _reduced(join: Callable, blanks: tuple[np.ndarray, ...], arrays: tuple) -> tuple:
    """`lax.reduce` over the first axis. Its own derivative fails if one array has none."""

    def plain(*given: jax.Array) -> tuple:
        return tuple(lax.reduce(given, blanks, join, (0,)))

    reduced = jax.custom_jvp(plain)
    reduced.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return reduced(*arrays)


def reduce_each(
    how: str, *arrays: Float[AnyArray, "k *rest"]
) -> Sequence[Float[AnyArray, "*rest"]]:
    """Each array's "sum", "min" or "max" over the first axis. They make one kernel of XLA's."""
    on_host, join, blank = _REDUCTIONS[how]
    if namespace(*arrays) is np:
        return [on_host.reduce(x, 0) for x in arrays]
    blanks = tuple(np.asarray(blank, x.dtype) for x in arrays)
    return _reduced(lambda one, other: tuple(map(join, one, other)), blanks, arrays)


def together(xp: Namespace, tree: Constants) -> Constants:
    """The same arrays, which XLA then computes once, in one kernel for each shape.

    On a CPU it would otherwise repeat the work that they share for each of their uses, and ignore a
    barrier. A reduction is the only kernel that it gives several results.
    """
    if xp is np or not jax.sharding.get_abstract_mesh().empty:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves):
        places = [place for place, leaf in enumerate(leaves) if leaf.shape == shape]
        if len(places) > 1:
            for place, leaf in zip(
                places, _in_one_kernel([leaves[i] for i in places]), strict=True
            ):
                leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


@jax.custom_jvp
def _in_one_kernel(arrays: list[jax.Array]) -> list[jax.Array]:
    """Each array as the larger of itself and the least value of its dtype."""
    least = [np.array(-np.inf if x.dtype.kind == "f" else 0, x.dtype) for x in arrays]
    padded = [
        lax.pad(lax.expand_dims(x, (0,)), blank, [(0, 1, 0)] + [(0, 0, 0)] * x.ndim)
        for x, blank in zip(arrays, least, strict=True)
    ]
    return lax.reduce(padded, least, lambda one, other: list(map(lax.max, one, other)), (0,))


_in_one_kernel.defjvp(lambda primals, tangents: (*primals, *tangents))


def at_least_of(
    keys: Float[AnyArray, "k *rest"], *others: Float[AnyArray, "#k *#rest"]
) -> Sequence[Float[AnyArray, "*rest"]]:
    """The least key along the first axis, and the others' entries at its place if it is finite."""
    if namespace(keys) is np:
        place = np.asarray(keys.argmin(0))
        return [place.choose(column) for column in (keys, *others)]

    def lesser(one: tuple, other: tuple) -> tuple:
        less = other[0] < one[0]
        return tuple(lax.select(less, b, a) for a, b in zip(one, other, strict=True))

    # One reduction of them all is one kernel, into which XLA fuses what computes them. `where`
    # gives each the keys' shape and also their sharding, without which it would be gathered.
    columns = keys, *(jnp.where(True, x.astype(keys.dtype), keys) for x in others)
    blank = tuple(np.asarray(x, keys.dtype) for x in (np.inf, *[0] * len(others)))
    return _reduced(lesser, blank, columns)


def rows_at(x: Shaped[AnyArray, "k *rest"], places: AnyArray) -> Shaped[AnyArray, "k *rest"]:
    """`take_along_axis` on the first axis. A place that is out of range gives some other row."""
    if namespace(x) is np:
        return np.take_along_axis(x, np.asarray(places) % len(x), 0)
    return jnp.take_along_axis(x, places, 0, mode="clip")


def traced_once(function: Function) -> Function:
    """For a function of arrays with many uses, which a program then holds once for each shape."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def either(*arrays: PyTree) -> PyTree:
        return (function if namespace(*arrays) is np else compiled)(*arrays)

    return cast("Function", either)


@traced_once
def power_of_two(power: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """2**power for a whole number, exactly, which XLA's exp2 is not."""
    if namespace(power) is np:
        return np.exp2(power)
    info = np.finfo(power.dtype)
    field = jnp.clip(power, info.minexp, info.maxexp - 1) + (1 - info.minexp)
    return (field.astype(f"int{info.bits}") << info.nmant).view(power.dtype)


@traced_once
def octaves(top: Float[AnyArray, "..."], bottom: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """floor(log2(top / bottom)) for positive normal numbers, from their bits, which is quicker."""
    info = np.finfo(top.dtype)
    whole = f"int{info.bits}"
    return ((top.view(whole) - bottom.view(whole)) >> info.nmant).astype(top.dtype)


def log2(x: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """JAX's would trace the logarithm of 2 at every use."""
    return np.log2(x) if namespace(x) is np else jnp.log(x) / np.log(2).item()


def leading_bits(x: Float[AnyArray, "*shape"], count: int) -> Float[AnyArray, "*shape"]:
    """x cut down to `count` significant bits. With 1 it is the power of two at or below |x|."""
    info = np.finfo(x.dtype)
    return (x.view(f"int{info.bits}") & -(1 << (info.nmant + 1 - count))).view(x.dtype)


def lowest_bit(x: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The largest power of two that divides x, as a share of its leading bit."""
    info = np.finfo(x.dtype)
    bits = x.view(f"int{info.bits}") | (1 << info.nmant)
    return (bits & -bits).astype(x.dtype) * float(info.eps)


def repeat(
    going: Callable[[State], Bool[ArrayLike, ""]], advance: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, or Python's loop for NumPy arrays."""
    if namespace(*jax.tree.leaves(state)) is not np:

        def in_the_same_dtypes(now: State) -> State:
            return jax.tree.map(lambda old, new: new.astype(old.dtype), now, advance(now))

        return lax.while_loop(
            going, in_the_same_dtypes, _as_it_will_vary(in_the_same_dtypes, state)
        )
    while going(state):
        state = advance(state)
    return state


def when(wanted: Bool[AnyArray, ""], change: Callable[[State], State], state: State) -> State:
    """`change(state)` if it is wanted. Unlike `lax.cond`, `vmap` skips it if none wants it."""
    if isinstance(wanted, (*_ON_HOST, bool)):
        return change(state) if wanted else state

    def once(pair: tuple[AnyArray, State]) -> tuple[AnyArray, State]:
        return ~pair[0], change(pair[1])

    start: tuple[AnyArray, State] = wanted, state
    return repeat(lambda pair: pair[0], once, start)[1]


def seldom(
    wanted: Bool[AnyArray, "..."], batched: bool, change: Callable[[State], State], state: State
) -> State:
    """`change(state)`, which must change nothing unless some entry is `wanted`.

    NumPy then skips it, and so does a program that is `batched` without `vmap`.
    """
    if batched:
        return lax.cond(wanted.any(), change, lambda same: same, state)
    return change(state) if possibly(wanted) else state


def _as_it_will_vary(advance: Callable[[State], State], state: State) -> State:
    """On a mesh an array's type says which devices it differs on, which no loop may change."""
    if jax.sharding.get_abstract_mesh().empty:
        return state
    while True:
        later = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, state))
        widened = jax.tree.map(lambda now, then: jnp.where(True, now, then), state, later)
        types = ([jax.typeof(leaf) for leaf in jax.tree.leaves(x)] for x in (state, widened))
        if next(types) == next(types):
            return state
        state = widened


def map_rows(function: Callable[..., PyTree], arrays: Sequence[PyTree], chunk: int) -> PyTree:
    """Join `function(*arrays)` over the first axis, taken `chunk` at a time and never padded."""
    count = len(arrays[0])
    if count <= chunk:
        return function(*arrays)
    xp, whole = namespace(*jax.tree.leaves(arrays)), count // chunk * chunk

    def part(start: int, stop: int) -> PyTree:
        return function(*jax.tree.map(lambda x: x[start:stop], arrays))

    if xp is np or count < 2 * chunk:
        parts = [part(start, start + chunk) for start in range(0, count, chunk)]
    else:
        folded = jax.tree.map(lambda x: x[:whole].reshape(-1, chunk, *x.shape[1:]), arrays)
        stacked = lax.map(lambda rows: function(*rows), folded)
        parts = [jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), stacked)]
        parts += [part(whole, count)] if whole < count else []
    return jax.tree.map(lambda *pieces: xp.concatenate(pieces), *parts)
