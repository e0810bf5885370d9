"""From a flat batch of stencils and values to pinv(S)·D·pinv(T)ᵀ, in two rounds of solves."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arithmetic import Arithmetic
from ..core.batching import Platform, map_chunks, over_sets, set_count
from ..core.norms import gamma, norm
from ..core.precision import Format, parse_format, round_to, widen, widest
from ..core.status import Status, first_status
from ..linalg.dispatch import Method
from ..linalg.pseudo_inverse import apply_pseudo_inverse
from ..linalg.system import Enclosure, Solution, System
from . import hessian_bound
from .constants import Constants
from .gradients import Results, forming, results_jvp
from .hessian_stencils import HessianStencil, numbered

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# Roundings in the kernel's last operations and in the sums here, beyond those that grow with n.
_LAST_ROUNDINGS = 128


class HessianBatch(NamedTuple):
    stencil: HessianStencil
    values: Float[Array, "#sets points"]
    constants: Constants | None

    def dtype(self, fmt: Format) -> np.dtype:
        return widest(self.stencil.format.carrier, self.values.dtype, fmt.carrier)


def _second_differences(
    batch: HessianBatch, dtype: np.dtype, fl: Arithmetic
) -> Float[Array, "#sets p r"]:
    """D."""
    values = widen(batch.values, dtype)
    far, first, second = (values[:, place] for place in batch.stencil._corners.places)
    each = fl(fl(far - first) - fl(second - values[:, :1, None, None]))
    return each[:, 0] if each.shape[1] == 1 else fl(each[:, 0] / 2 + each[:, 1] / 2)


def _same_span(stencil: HessianStencil) -> bool:
    return set(stencil._outer) == set(map(abs, stencil._inner))


def _undetermined(outer: Array, inner: Array, missing: Array) -> Bool[Array, "sets n n"]:
    """The entries that a missing second difference enters: along the axes, only its own."""
    first, second = outer != 0, inner != 0
    on_axes = jnp.all(jnp.sum(first, -1) <= 1, -1) & jnp.all(jnp.sum(second, -1) <= 1, -1)
    rows = jnp.any(first[..., None] & missing[:, :, None], 1)
    own = jnp.any(rows[..., None] & second[:, None], 2)
    return jnp.where(on_axes[:, None, None], own, jnp.any(missing, (1, 2), keepdims=True))


@dataclasses.dataclass(frozen=True)
class _Solver:
    method: Method

    def _each_column(
        self,
        platform: Platform,
        rows: tuple[Array, Array],
        sides: tuple[Array, Array],
        radii: Array | None,
    ) -> Solution:
        """Solve with each set's matrix, given as rounded and as asked, for each of its sides.

        The sides, of shape (sets, count, p), come in the method's format and as the radii's middle.
        """
        sets, count, p = sides[0].shape
        kernel = self.method.on(platform, p, rows[0].shape[-1])
        fl = forming(self.method.format, rows[0].dtype)
        matrix, nominal = (x if sets == 1 else jnp.repeat(x, count, 0) for x in rows)
        rhs, exact = (x.reshape(-1, p) for x in sides)
        enclosure = None
        if radii is not None:
            common = jnp.zeros((1, 1), rhs.dtype)
            enclosure = Enclosure(matrix, exact, None, radii.reshape(-1, p), common, 0.0, 0.0)
        found = kernel.solve(System(fl(matrix), fl(nominal), rhs), enclosure)
        return jax.tree.map(lambda x: x.reshape(sets, count, *x.shape[1:]), found)

    def _solve(self, platform: Platform, batch: HessianBatch) -> Results:
        size, fmt, dtype = set_count(batch), self.method.format, batch.dtype(self.method.format)
        batch = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), batch)
        stencil, values, constants = batch
        placed, n = stencil._placed(), stencil.x.shape[-1]
        outer, inner = (
            tuple(numbered(widen(x, dtype), rows) for x in (placed.steps, stencil._steps))
            for rows in (stencil._outer, stencil._inner)
        )
        formed, exact = (
            _second_differences(batch, dtype, forming(own, dtype))
            for own in (fmt, parse_format(dtype))
        )
        missing = ~jnp.isfinite(formed)
        radii = (
            None
            if constants is None
            else hessian_bound.radii(stencil, placed, values, constants).mT
        )
        sides = jnp.where(missing, 0, formed).mT, exact.mT
        first = self._each_column(platform, outer, sides, radii)  # type: ignore[arg-type]

        # One side more, of zeros, finds how far the first round's errors are amplified.
        middle = jnp.pad(first.solution.mT, ((0, 0), (0, constants is not None), (0, 0)))
        if first.bound is not None:
            radii = jnp.zeros_like(middle).at[:, n].set(first.bound)
        second = self._each_column(platform, inner, (middle, middle), radii)  # type: ignore[arg-type]
        hessian = second.solution[:, :n]
        if _same_span(stencil):
            hessian = round_to(hessian / 2 + hessian.mT / 2, fmt)

        def either(status: Status) -> tuple[Array, Status]:
            codes = jnp.concatenate([first.status, second.status], 1)
            return jnp.any(codes == status.value, 1), status

        status = first_status(
            either(Status.NONFINITE_POINT),
            (jnp.any(missing, (1, 2)), Status.NONFINITE_VALUE),
            *map(either, (Status.STEP_LOST, Status.RANK_DEFICIENT, Status.OVERFLOW)),
            either(Status.NOT_CONVERGED),
        )
        bound = None
        if second.bound is not None and radii is not None:
            bound = norm(second.bound[:, :n], 1) + hessian_bound.VECTOR_ERRORS * second.bound[:, n]
            bound += fmt.eps * norm(hessian.reshape(size, -1), 1)
            # Any of these terms, and any entry, may have been flushed.
            bound += 4 * (n + 1) * np.finfo(dtype).tiny + n * fmt.tiny * fmt.eps
            bound *= 1 + gamma(2 * sum(formed.shape[1:]) + 14 * n + _LAST_ROUNDINGS, dtype)
            # A side that was dropped for want of a radius has not been accounted for.
            whole = jnp.all(jnp.isfinite(radii), (1, 2)) & (status == Status.OK.value)
            bound = jnp.where(whole & ~jnp.isnan(bound), bound, np.inf)
        hessian = jnp.where(_undetermined(outer[0], inner[0], missing), np.nan, hessian)
        condition = (first.condition[:, 0] * second.condition[:, 0]).astype(fmt.carrier)
        return Results(hessian.astype(fmt.storage), jnp.asarray(status), condition, bound)

    def __call__(self, batch: HessianBatch, platform: Platform) -> Results:
        stencil, n = batch.stencil, batch.stencil.x.shape[-1]
        p = max(len(stencil._outer), len(stencil._inner))
        most = self.method.on(platform, p, n).chunk_size(p, n) // max(p, n + 1)
        return map_chunks(functools.partial(self._solve, platform), batch, max(1, most))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def results(batch: HessianBatch, method: Method) -> Results:
    """Everything about each set, with the Hessian as `solution`. Only that has a derivative."""
    shape = batch.stencil.x.shape[1:] * 2
    bound = None if batch.constants is None else batch.dtype(method.format)
    return over_sets(_Solver(method), batch, Results.of_one_set(shape, method.format, bound))


def _differentiable(batch: HessianBatch, method: Method) -> Float[Array, "sets n n"]:
    dtype, stencil = batch.dtype(method.format), batch.stencil
    method, steps = (
        method._replace(format=parse_format(dtype)),
        stencil._placed().steps.astype(dtype),
    )
    found = _second_differences(batch, dtype, Arithmetic(method.format))
    for rows in (stencil._outer, stencil._inner):
        found = apply_pseudo_inverse(numbered(steps, rows)[:, None], found.mT, method)
    return found / 2 + found.mT / 2 if _same_span(stencil) else found


results.defjvp(functools.partial(results_jvp, results, _differentiable), symbolic_zeros=True)
