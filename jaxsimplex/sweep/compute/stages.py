"""What is computed for each set of a cell. The stages are apart so that cells can share them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...bounds.diameter import Terms
from ...bounds.geometry import promised
from ...bounds.rounding import Precision
from ...bounds.taylor import Smoothness, placement_term
from ...core.backend import written_out
from ...core.norms import row_maxima, row_sums
from ...core.precision import Format, round_to, widen
from ...simplex.solve import solve
from ...simplex.stencils import Stencil, gacsg, gcsg, gsg
from ..functions.emulate import emulated
from ..functions.subject import Subject
from . import sampling
from .sampling import Draw, Region

if TYPE_CHECKING:
    from jaxtyping import Float, PyTree

    Points = Float[Array, "sets points n"]
    PerPoint = Float[Array, "sets points"]
    PerSet = Float[Array, " sets"]

# float64 has nothing wider to be held against, so its error is scaled down from this format's.
_SHORTER = Format(11, 44)
_SCALING = 2 * 2.0 ** (44 - 52)
# A black box is taken to be off by this share of its size.
_GUESSED = 8 * 2.0**-52


class BoundConstants(NamedTuple):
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
    stage: Callable[..., PyTree],
    methods: tuple[str, ...],
    static: tuple,
    arrays: PyTree,
    numbers: tuple,
) -> PyTree:
    """One program for all the methods, since XLA then compiles the kernels that they share once."""
    choice, others = numbers
    branches = [functools.partial(stage, method, *static) for method in methods]
    return lax.switch(choice, branches, arrays, others)


def points(
    method: str, fmt: Format, rescaled: bool, drawn: Draw, where: Region
) -> tuple[Stencil, Points]:
    """Always 2p + 1 points, so that one compiled function serves every method."""
    stencil = written_out(sampling.stencil(fmt, drawn, where))
    found = widen(written_out(sampling.for_method(stencil, method).points), np.float64)
    if rescaled:  # in the caller's own units a point may be out of a short format's range
        found = round_to(found * where.units, fmt) * (1 / where.units)  # which are powers of two
    return stencil, jnp.concatenate([found, found[:, 1:]], axis=1) if method == "gsg" else found


def evaluate(subject: Subject, fmt: Format | None, sampled: Points) -> tuple[PerPoint, PerSet]:
    """The values (with every operation in `fmt`, if given), and each set's largest error."""

    def at(z: Array) -> tuple[Array, Array]:
        x = z * subject.units
        exact = emulated(subject.problem.fun, None)(x).astype(np.float64)
        found = exact if fmt is None else subject.in_format(fmt)(x).astype(np.float64)
        error = _SCALING * jnp.abs(subject.in_format(_SHORTER)(x) - exact) + jnp.abs(found - exact)
        return found, jnp.where(jnp.isfinite(error), error, 0)

    # XLA fills its vectors only along the last axis, so the points are stored as one long one.
    found, errors = written_out(subject.mapped(at, sampled.reshape(-1, sampled.shape[-1])))
    return found.reshape(sampled.shape[:2]), row_maxima(errors.reshape(sampled.shape[:2]))


def evaluate_on_host(
    subject: Subject, fmt: Format | None, count: int, sampled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`evaluate` for a black box, at the first `count` points of each set.

    Its rounding in float64 cannot be seen, so it is guessed from the values and their slopes.
    """
    own = sampled[:, :count] * subject.units
    exact = subject.on_host(own)
    found = exact if fmt is None else subject.on_host(own, fmt.name)
    with np.errstate(all="ignore"):
        slopes = np.abs(exact - exact[:, :1]) / np.linalg.norm(
            sampled[:, :count] - sampled[:, :1], axis=-1
        )
        sizes = np.abs(exact) + np.nan_to_num(slopes) * np.linalg.norm(sampled[:, :1], axis=-1)
        errors = np.nan_to_num(_GUESSED * sizes + np.abs(found - exact), posinf=0)
    return np.pad(found, ((0, 0), (0, sampled.shape[1] - count))), errors.max(1)


def estimate(
    method: str,
    formats: tuple[Format, ...],
    solver: str,
    implementation: str | None,
    arrays: tuple[Stencil, PerPoint | None, PerPoint, PerSet],
    known: BoundConstants,
) -> tuple[Float[Array, "sets n"], PerSet, PerSet, PerPoint]:
    """The gradient, its bound, its status, and the values as `solve` got them."""
    adapted, jitter, values, inner = arrays
    stencil = sampling.for_method(adapted, method)
    if jitter is not None:
        values += jitter * (known.noise * jnp.abs(values) + known.abs_noise)
    noisy = round_to(values, formats[1])
    found = solve(
        stencil,
        noisy[:, : stencil.point_count].astype(formats[1].storage),
        lipschitz=known.lipschitz,
        hessian_norm=known.hessian_norm,
        solver=solver,
        implementation=implementation,
        dtype=formats[2],
        **known.errors(inner),
    )
    return widen(found.gradient, np.float64), found.bound.astype(np.float64), found.status, noisy


def _paper_terms(
    method: str, arrays: tuple[Points, PerPoint], known: BoundConstants
) -> tuple[Terms, PerSet, PerSet, Float[Array, "sets n p"]]:
    """Also what the rounding of the points adds, the largest value's size, and A."""
    (sampled, values), p = arrays, arrays[0].shape[1] // 2
    # XLA would check a constant x for every set while it compiles.
    origin = jax.lax.optimization_barrier(jnp.zeros_like(sampled[:, 0]))
    steps = sampled[:, 1:] - sampled[:, :1]
    if method == "gacsg":
        stencil = gacsg(origin, steps[:, :p], -steps[:, p:])
    elif method == "gcsg":
        stencil = gcsg(origin, (steps[:, :p] - steps[:, p:]) / 2)
    else:
        stencil = gsg(origin, steps[:, :p])
    smooth = Smoothness(known.lipschitz, None, known.hessian_norm)
    terms = Terms.of(stencil, smooth)
    f_max = row_maxima(promised(jnp.abs(values[:, : stencil.point_count])))
    # Around an origin of 0 no point is rounded, but adapted pairs have their angles measured.
    placed = placement_term(stencil, terms.shape, smooth) if method == "gacsg" else 0
    # Every method must return the same shapes.
    terms, placed = jax.tree.map(lambda x: jnp.full_like(f_max, x), (terms, placed))
    return terms, placed, f_max, stencil.A


def judge(
    methods: tuple[str, ...], arrays: tuple, numbers: tuple[int, BoundConstants]
) -> Float[Array, "sets 6"]:
    """`tally.MEASURES` and the status.

    The paper's formulas are `bounds.total` and `bounds.minimal_diameter` in float64, taken apart
    so that what the methods share is compiled once.
    """
    drawn, sampled, inner, truth, gradient, bound, status, values = arrays
    (_, p, n), known = drawn.directions.shape, numbers[1]
    *found, columns = by_method(_paper_terms, methods, (), (sampled, values), numbers)
    terms, placed, f_max = written_out(found)
    given = Precision(known.stability, known.solve_eps, **known.errors(inner))
    rounding = written_out(terms.rounding(gsg(drawn.offsets, drawn.directions), f_max, given))
    paper, best = terms.total(rounding) + placed, terms.least_at(rounding)

    vectors = [gradient - truth, truth]
    if p < n:  # a flagged set is held to the span that was asked for
        span = jnp.where(status[:, None, None] == 0, columns, drawn.directions.mT)
        vectors = list(jnp.unstack(jnp.stack(vectors, 1) @ sampling.orthonormal(span.T).T, axis=1))
    error, size = (jnp.sqrt(row_sums(vector, jnp.square)) for vector in vectors)
    measures = written_out([error, size, bound, paper, best])
    return jnp.stack([*measures, status.astype(np.float64)], axis=1)
