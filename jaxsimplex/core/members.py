"""A job that few members of a `vmap` need, done once for all of them.

Under `vmap` a `cond` runs both branches for every member, and a loop runs as long as its slowest
member needs. So the job gets the whole batch, and picks its own rows.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .backend import namespace, numpy_rules
from .batching import Platform, over_sets, set_count
from .books import Books, OnHost, in_the_program
from .closures import Converted, convert

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, PyTree

    from .typing import AnyArray, Function

    # A `Service`'s function for rows of any members, whose numbers are its first argument.
    Served = Callable[..., PyTree]


class Service(NamedTuple):
    """A function of one member's, which closes over its data, and one row of its arguments."""

    function: Function
    example: tuple[np.ndarray | None, ...]


class Batch(NamedTuple):
    """What a job works with. In `given`, an array of one row is shared by all members."""

    needed: Bool[AnyArray, " members"]
    given: PyTree
    services: Sequence[Served]
    books: Books
    # The shapes and dtypes of all members' results.
    like: PyTree
    # Whether compiled code may move rows about, which it may not on a mesh.
    gathers: bool


class Job(Protocol):
    def __call__(self, batch: Batch, /) -> PyTree:
        """Results for all members, of which only the needed ones count."""


def _like(results: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), results)


def _merged(needed: Bool[AnyArray, " members"], found: PyTree, results: PyTree) -> PyTree:
    def merge(new: AnyArray, old: AnyArray) -> AnyArray:
        return jnp.where(needed.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return jax.tree.map(merge, found, results)


def _for_rows(
    function: Converted, captured: list[AnyArray], member: Int[AnyArray, " c"], *arrays: AnyArray
) -> PyTree:
    own = [x[0] if len(x) == 1 else x[member.astype(np.uint32)] for x in captured]
    axes = [None if len(x) == 1 else 0 for x in captured]
    rows = jax.tree.map(lambda x: x[:, None], arrays)
    found = jax.vmap(function, (axes, *[0] * len(arrays)))(own, *rows)
    return jax.tree.map(lambda x: x[:, 0], found)


@dataclasses.dataclass(frozen=True, eq=False)
class _Together:
    job: Job
    services: tuple[Converted, ...]
    may_use_host: bool
    divisible: bool

    def __call__(self, sets: PyTree, platform: Platform | None = None) -> PyTree:
        captured, needed, given, results = sets
        members = set_count(sets)
        needed, results = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (members, *x.shape[1:])), (needed, results)
        )
        pairs = zip(self.services, captured, strict=True)
        services = [functools.partial(_for_rows, *pair) for pair in pairs]
        on_host = self.may_use_host and platform is not None and platform.is_host
        books = OnHost() if on_host else in_the_program
        batch = Batch(needed, given, services, books, _like(results), gathers=True)
        # Unlike `any`, this is one kernel however long the batch.
        some = needed[needed.argmax()]
        return lax.cond(some, lambda: _merged(needed, self.job(batch), results), lambda: results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _across_members(together: _Together, one: PyTree) -> PyTree:
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), one[-1])
    return over_sets(together, one, like, together.divisible)


@_across_members.defjvp
def _member_by_member(together: _Together, primals: tuple, tangents: tuple) -> tuple:
    with numpy_rules():
        return jax.jvp(together, primals, tangents)


def only_if(
    needed: Bool[AnyArray, ""],
    job: Job,
    given: PyTree,
    services: Sequence[Service],
    results: PyTree,
    *,
    may_use_host: bool,
    divisible: bool,
) -> PyTree:
    """`results`, or if `needed` the job's in their place. `divisible` is as in `over_sets`."""
    xp = namespace(needed)
    one = jax.tree.map(lambda x: xp.asarray(x)[None], (needed, given, results))
    # A program whose types name a mesh's axes cannot be moved to other members' devices.
    mesh = jax.sharding.get_abstract_mesh()
    if xp is not np and not (mesh.manual_axes or mesh.explicit_axes):
        converted, captured = zip(*(convert(f, *row) for f, row in services), strict=True)
        if not any(function.effects for function in converted):  # a print, or a named axis's sum
            together = _Together(job, converted, may_use_host, divisible)
            lifted = jax.tree.map(lambda x: jnp.asarray(x)[None], captured)
            return jax.tree.map(lambda x: x[0], _across_members(together, (lifted, *one)))

    own = [lambda _, *arrays, f=service.function: f(*arrays) for service in services]
    found = job(Batch(one[0], one[1], own, in_the_program, _like(one[2]), gathers=False))
    return jax.tree.map(lambda x: x[0], found if xp is np else _merged(one[0], found, one[2]))
