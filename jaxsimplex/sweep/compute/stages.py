"""What is computed for each set of a cell. The stages are apart so that cells can share them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import bounds
from ...core.precision import Format, round_to, widen
from ...simplex.solve import solve
from ...simplex.stencils import Stencil, gacsg, gcsg, gsg
from ..functions.emulate import emulated
from . import sampling
from .sampling import Draw, Placement

if TYPE_CHECKING:
    from jaxtyping import Float

    Points = Float[Array, "sets q+1 n"]
    PerPoint = Float[Array, "sets q+1"]
    PerSet = Float[Array, " sets"]

# float64 has nothing wider to be held against, so its error is scaled down from this format's.
_SHORTER = Format(11, 44)
_SCALING = 2 * 2.0 ** (44 - 52)


class Known(NamedTuple):
    """The numbers that both bounds are given."""

    lipschitz: float
    hessian_norm: float
    noise: float
    abs_noise: float
    # The values' relative and absolute error from their last rounding.
    value_eps: float
    value_floor: float
    solve_eps: float
    stability: float

    def errors(self, inner: PerSet) -> dict[str, Array]:
        relative = self.noise + self.value_eps * (1 + self.noise)
        absolute = (self.abs_noise + inner * (1 + self.noise)) * (
            1 + self.value_eps
        ) + self.value_floor
        return {"noise": jnp.asarray(relative), "abs_noise": absolute}


def by_method(
    stage: Callable[..., Any], methods: tuple[str, ...], static: tuple, arrays: Any, numbers: tuple
) -> Any:
    """One program for all the methods, since XLA then compiles the kernels that they share once."""
    choice, others = numbers
    branches = [functools.partial(stage, method, *static) for method in methods]
    return lax.switch(choice, branches, arrays, others)


def points(method: str, fmt: Format, drawn: Draw, where: Placement) -> tuple[Stencil, Points]:
    """Always 2p + 1 points, so that one compiled function serves every method."""
    stencil = sampling.stencil(fmt, drawn, where)
    found = widen(sampling.for_method(stencil, method).points, np.float64)
    return stencil, jnp.concatenate([found, found[:, 1:]], axis=1) if method == "gsg" else found


def evaluate(
    fun: Callable[[Array], Array], fmt: Format | None, sampled: Points
) -> tuple[PerPoint, PerSet, Float[Array, "sets n"]]:
    """The values (with every operation in `fmt`, if given), their largest error, and the truth."""

    def values(function: Callable[[Array], Array]) -> PerPoint:
        return jax.vmap(jax.vmap(function))(sampled).astype(np.float64)

    exact = values(fun)
    found = exact if fmt is None else values(emulated(fun, fmt))
    errors = _SCALING * jnp.abs(values(emulated(fun, _SHORTER)) - exact) + jnp.abs(found - exact)
    worst = jnp.max(jnp.where(jnp.isfinite(errors), errors, 0), axis=1)
    return found, worst, jax.vmap(jax.grad(fun))(sampled[:, 0])


def estimate(
    method: str,
    formats: tuple[Format, ...],
    solver: str,
    arrays: tuple[Stencil, PerPoint, PerPoint, PerSet],
    known: Known,
) -> tuple[Float[Array, "sets n"], PerSet, PerSet, PerPoint]:
    """The gradient, its bound, its status, and the values as `solve` got them."""
    adapted, jitter, values, inner = arrays
    stencil = sampling.for_method(adapted, method)
    noisy = values + jitter * (known.noise * jnp.abs(values) + known.abs_noise)
    noisy = round_to(noisy, formats[1])
    found = solve(
        stencil,
        noisy[:, : stencil.point_count].astype(formats[1].storage),
        lipschitz=known.lipschitz,
        hessian_norm=known.hessian_norm,
        solver=solver,
        dtype=formats[2],
        **known.errors(inner),
    )
    return widen(found.gradient, np.float64), found.bound.astype(np.float64), found.status, noisy


def estimate_singly(method: str, formats: tuple, solver: str, arrays: tuple, known: Known) -> tuple:
    """For CPU devices that share a thread pool, where batched LAPACK calls deadlock JAX 0.10."""
    found = lax.map(
        lambda one: estimate(method, formats, solver, one, known),
        jax.tree.map(lambda x: x[:, None], arrays),
    )
    return jax.tree.map(lambda x: x[:, 0], found)


def judge(method: str, arrays: tuple, known: Known) -> Float[Array, "sets 6"]:
    """`tally.MEASURES` and the status. The paper's formulas are worked out in float64."""
    drawn, sampled, inner, truth, gradient, bound, status, values = arrays
    (_, p, n), origin = drawn.directions.shape, jnp.zeros(drawn.offsets.shape)
    steps = sampled[:, 1:] - sampled[:, :1]
    if method == "gacsg":
        stencil = gacsg(origin, steps[:, :p], -steps[:, p:])
    elif method == "gcsg":
        stencil = gcsg(origin, (steps[:, :p] - steps[:, p:]) / 2)
    else:
        stencil = gsg(origin, steps[:, :p])
    given = {"C": known.stability, "eps": known.solve_eps, "hessian_norm": known.hessian_norm}
    given |= known.errors(inner)  # type: ignore[arg-type]
    paper = bounds.total(stencil, values[:, : stencil.point_count], known.lipschitz, **given)
    best = bounds.minimal_diameter(
        stencil, known.lipschitz, jnp.max(jnp.abs(values), axis=1), **given
    )

    vectors = jnp.stack([gradient - truth, truth], axis=1)
    if p < n:  # a flagged set is held to the span that was asked for
        span = jnp.where(status[:, None, None] == 0, stencil.A, drawn.directions.mT)
        vectors @= jax.vmap(sampling.orthonormal)(span)
    error, size = jnp.linalg.norm(vectors, axis=-1).T
    return jnp.stack([error, size, bound, paper, best, status.astype(np.float64)], axis=1)
