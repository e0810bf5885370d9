"""Making arguments of the tracers that a function closes over.

`jax.closure_convert` takes only the floats, and leaves traced integers and keys behind.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
from jax.extend.core import Jaxpr

from .pytrees import lift_traced

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .pytrees import Restore
    from .typing import AnyArray, Function, TreeDef


@dataclasses.dataclass(frozen=True, eq=False)
class Converted:
    """A traced function that holds no tracer, and so can be called after its trace has ended."""

    jaxpr: Jaxpr
    effects: bool
    constants: Restore
    results: TreeDef

    def __call__(self, captured: Sequence[AnyArray], *arrays: AnyArray) -> PyTree:
        arguments = *self.constants(captured), *jax.tree.leaves(arrays)
        return self.results.unflatten(jax.core.eval_jaxpr(self.jaxpr, (), *arguments))


def convert(function: Function, *arrays: AnyArray | None) -> tuple[Converted, list[AnyArray]]:
    """`function` for arrays like these, and the tracers to hand it as `captured`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    captured, constants = lift_traced(list(program.consts))
    # In newer JAX a jaxpr holds its constants, tracers too, unless they are made arguments.
    jaxpr = program.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Converted(jaxpr, bool(program.effects), constants, jax.tree.structure(shapes)), captured
