"""`vouch` in the native kernel where that can run, and otherwise in NumPy or JAX."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..core.backend import namespace, numpy_rules
from ..core.batching import Platform, over_sets, set_count
from ..linalg.dispatch import library_on
from ..linalg.native import loader
from . import goal, ladder, probe, richardson
from . import vouch as portable
from .handover import Raw
from .noise import ROUNDING
from .plan import MARGIN, Plan
from .vouch import Judged, Seen

if TYPE_CHECKING:
    from jax.typing import DTypeLike
    from jaxtyping import Float, Int, PyTree

    from ..core.typing import AnyArray

# `kMostRungs` in vouch.h.
_MOST_RUNGS = 5


def _windows(rungs: int, centred: bool) -> Float[np.ndarray, "windows entries"]:
    """Laid out as vouch.h's `Window`s."""
    weights, windows = richardson.weights(rungs, centred, True), richardson.windows(rungs, True)
    spare = _MOST_RUNGS - rungs
    sums = weights.signed.reshape(-1, rungs - 1, 2 * rungs).transpose(1, 2, 0)
    fields = (
        np.pad(sums, ((0, 0), (0, 2 * spare), (0, 0))),
        *(weights.steady_noise, weights.growing_noise, weights.curvature_noise),
        weights.term_noise.transpose(2, 0, 1, 3, 4),
        *(windows.step, windows.span, windows.wide),
    )
    table = np.hstack([field.reshape(rungs - 1, -1) for field in fields])
    return np.pad(table, ((0, spare), (0, 0)))


@functools.lru_cache(maxsize=64)
def _rules(plan: Plan, dtype: np.dtype) -> Int[np.ndarray, " words"]:
    """Laid out as vouch.h's `Rules`."""
    counts = np.array([plan.rungs, plan.order, plan.sides or 0, plan.probes], np.int64)
    numbers = (
        *(_windows(plan.rungs, plan.sides == 2), _windows(plan.rungs, plan.sides != 1)),
        *probe.pattern_for(plan.wide),
        *(plan.eps, np.finfo(dtype).eps, plan.worth_entering, *portable.climb(plan)),
        *(ROUNDING, ladder.MOST_INNER_ROUNDING, ladder.CONVERGING, MARGIN, portable.CLEAR),
        *(goal.AGREEING, goal.NEGLIGIBLE, goal.FEW_ROUNDINGS, goal.MOST_LEVEL, goal.SHORT),
        *(probe.CONTRADICTING, probe.FEWER_FREEDOMS, probe.LOUD),
    )
    return np.concatenate([counts, np.concatenate(numbers, None, dtype=float).view(np.int64)])


def _arrays(plan: Plan, raw: Raw, *members: int) -> tuple[AnyArray, ...]:
    """In the order of vouch.h's `Task`. `members` is the shape of one that all share."""

    def blank(*shape: int, dtype: DTypeLike = raw.top.dtype) -> np.ndarray:
        return np.zeros((*members, *shape), dtype)

    tolerance = [blank() + x for x in raw.tolerance] if raw.tolerance else [blank()] * 2
    probed = raw.probed or (blank(plan.p), blank(probe.POINTS, plan.outputs), blank(dtype=bool))
    ladders = raw.centre, raw.extent, raw.top, raw.offsets, raw.values
    return *ladders, *raw.known.noise, raw.known.slack, *tolerance, *probed


def _like(plan: Plan, dtype: np.dtype, *members: int) -> Judged:
    p, m = plan.p, plan.outputs
    shapes = (p, m), (p, m), (p, m), (p,), (m,), (m,)
    fields: PyTree = [jax.ShapeDtypeStruct((*members, *shape), dtype) for shape in shapes]
    return Judged(*fields, jax.ShapeDtypeStruct(members, bool))  # type: ignore[call-arg]


def _eagerly(library: loader.Library, plan: Plan, raw: Raw) -> Judged:
    p, m = plan.p, plan.outputs
    given, found = (
        np.concatenate(_arrays(plan, raw), None, dtype=float),
        np.empty(3 * p * m + p + 2 * m),
    )
    arrays = _rules(plan, found.dtype), given, found
    doubtful = library.vouch_one(p, m, *(x for a in arrays for x in (a.ctypes.data, len(a))))
    if doubtful < 0:
        raise RuntimeError(f"jaxsimplex's kernel could not read {p} lines of {m} outputs")
    slope, curvature, error = found[: 3 * p * m].reshape(3, p, m)
    step, floor, slack = found[3 * p * m : -2 * m], found[-2 * m : -m], found[-m:]
    return Judged(slope, curvature, error, step, floor, slack, np.array(doubtful == 1))


@dataclasses.dataclass(frozen=True)
class _Vouch:
    plan: Plan

    def __call__(self, sets: tuple[Seen, Raw], platform: Platform) -> Judged:
        seen, raw = sets
        if library_on(platform) is not None:
            like = _like(self.plan, raw.top.dtype, set_count(raw))
            call = jax.ffi.ffi_call("jaxsimplex_vouch", like)
            rules = _rules(self.plan, raw.top.dtype)
            return Judged(*call(*_arrays(self.plan, raw, 1), rules=rules))
        axes = jax.tree.map(lambda x: None if len(x) == 1 else 0, seen)
        own = jax.tree.map(lambda x: x[0] if len(x) == 1 else x, seen)
        one = functools.partial(portable.vouch, self.plan)
        return jax.vmap(one, (axes,), axis_size=set_count(sets))(own)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(plan: Plan, seen: Seen, raw: Raw) -> Judged:
    one = jax.tree.map(lambda x: jnp.asarray(x)[None], (seen, raw))
    found = over_sets(_Vouch(plan), one, _like(plan, raw.top.dtype))
    return jax.tree.map(lambda x: x[0], found)


@_traced.defjvp
def _in_jax(plan: Plan, primals: tuple[Seen, Raw], tangents: tuple[Seen, Raw]) -> tuple:
    with numpy_rules():
        return jax.jvp(functools.partial(portable.vouch, plan), primals[:1], tangents[:1])


def vouch(plan: Plan, seen: Seen, raw: Raw) -> Judged:
    if namespace(raw.top) is not np:
        return _traced(plan, seen, raw)
    library = loader.load()
    if isinstance(library, loader.Missing):
        return portable.vouch(plan, seen)
    return _eagerly(library, plan, raw)
