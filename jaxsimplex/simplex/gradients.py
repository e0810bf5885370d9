"""From a flat batch of sets and values to gradients: fast kernels first, then the hard sets."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import batching
from ..core.precision import Format, ldexp, parse_format, widen, widest
from ..core.status import Status
from ..linalg import dispatch as choose
from ..linalg.xla import certificate as certify
from ..linalg.xla import direct, shared
from ..linalg.xla import rank_revealing as rescue
from ..linalg.xla.lanes import Arithmetic
from . import linear_system as systems
from . import residual_bound as residual

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    Batch = tuple[systems.Sets, Float[Array, "#sets q+1"]]


def _forming(batch: Batch, fmt: Format) -> tuple[Arithmetic, np.dtype]:
    """How M and δ are formed: with the format's digits, but the range that the data needs."""
    dtype = widest(batch[0].format.carrier, batch[1].dtype, fmt.carrier)
    held = parse_format(dtype)
    digits = fmt.mantissa_bits if fmt.emulated else held.mantissa_bits
    return Arithmetic(Format(held.exponent_bits, digits)), dtype


def _system(batch: Batch, fmt: Format, spread: bool = True) -> tuple[Array, Array, Array]:
    """M, the nominal M and δ, each with all the lanes unless `spread` is off."""
    sets, values = batch
    fl, dtype = _forming(batch, fmt)
    matrix, nominal = systems.rows(sets, fl, dtype), systems.nominal_rows(sets, fl, dtype)
    rhs = systems.differences(sets, widen(values, dtype), fl)
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(batch))
    if spread:
        matrix, nominal = (jnp.broadcast_to(x, (*x.shape[:2], lanes)) for x in (matrix, nominal))
    return matrix, nominal, jnp.broadcast_to(rhs, (len(rhs), lanes))


def _attempt(
    batch: Batch, fmt: Format, solver: str, factors: shared.Factorisation | None
) -> direct.Attempt:
    matrix, nominal, rhs = _system(batch, fmt, spread=factors is None)
    if factors is None:
        attempt = direct.solve(matrix, nominal, rhs, Arithmetic(fmt), solver)
    else:
        attempt = shared.solve(factors, matrix, rhs, Arithmetic(fmt), solver)
    if matrix.shape[0] == matrix.shape[1]:  # where a lost step shows as singularity
        return attempt
    return attempt._replace(easy=attempt.easy & ~rescue.lost_steps(matrix, nominal))


def _shared_factors(batch: Batch, fmt: Format) -> shared.Factorisation | None:
    sets = batch[0]
    steps = (sets.directions, sets.reflections)
    # In 16 bits rounding moves the points too far for one factorisation to serve them all.
    if fmt.emulated or batching.set_count(steps) > 1 or batching.set_count(batch) == 1:
        return None
    matrix, nominal, _ = _system(batching.to_lanes(jax.tree.map(lambda x: x[:1], batch)), fmt)
    return shared.factorise(matrix if len(sets.x) == 1 else nominal, Arithmetic(fmt))


class Results(NamedTuple):
    gradient: Float[Array, "sets n"]
    condition: Float[Array, " sets"]
    status: Int[Array, " sets"]
    bound: Float[Array, " sets"] | None


def _reference(batch: Batch, dtype: np.dtype) -> certify.Reference:
    one = batching.to_lanes(jax.tree.map(lambda x: x[:1], batch[0]))
    form = systems.rows if len(batch[0].x) == 1 else systems.nominal_rows
    return certify.reference(form(one, Arithmetic(parse_format(dtype)), dtype))


def results(
    batch: Batch, constants: residual.Constants | None, fmt: Format, solver: str
) -> Results:
    """Everything about each set, batch first. The bound is None without constants."""
    sets, values = batch
    if constants is not None:  # `vmap` may have lengthened nothing else
        values = jnp.broadcast_to(values, (batching.set_count((batch, constants)), values.shape[1]))
        batch = sets, values
    p, n = sets.directions.shape[1:]
    factors = _shared_factors(batch, fmt)
    reference = None
    if factors is not None and constants is not None:
        reference = _reference(batch, constants.lipschitz.dtype)
    in_lanes = factors is not None or choose.in_lanes(p, n, fmt)

    def fast(part: Batch) -> direct.Attempt:
        return _attempt(part, fmt, solver, factors)

    def careful(part: Batch) -> rescue.Solution:
        return rescue.solve(*_system(part, fmt), Arithmetic(fmt))

    def prove(part: tuple) -> Array:
        (sets, values), gradient, known = part
        return residual.bound(sets, values, gradient, known, reference)

    if not in_lanes:
        fast, prove = batching.one_by_one(fast), batching.one_by_one(prove)  # type: ignore[assignment]
        careful = batching.in_lanes(careful)  # type: ignore[assignment]

    def kernel(cpu: bool) -> Callable[[Any], Results]:
        def on_chunk(chunk: tuple[Batch, residual.Constants | None]) -> Results:
            part, known = chunk
            attempt = fast(part)
            status = jnp.zeros(attempt.easy.shape, np.int32)
            hopeful = rescue.Solution(attempt.solution, attempt.condition, status)
            size = choose.rescue_size(p, n, fmt, cpu)
            found = batching.redo(
                careful, part, hopeful, ~attempt.easy, size, -1 if in_lanes else 0
            )
            bound = None if known is None else prove((part, found.solution, known))
            return Results(found.solution, found.condition, found.status, bound)

        return batching.in_lanes(on_chunk) if in_lanes else on_chunk

    found = batching.map_by_platform(
        kernel, (batch, constants), choose.chunk_size(p, n, fmt, in_lanes)
    )
    if sets.method not in ("gcsg", "gacsg"):
        return found
    # A centred pair may not use f(x), but a pole there must not pass for a gradient.
    pole = ~jnp.isfinite(values[:, 0]) & (found.status == Status.OK.value)
    return found._replace(status=jnp.where(pole, np.int32(Status.NONFINITE_VALUE), found.status))


def differentiable_gradients(batch: Batch, fmt: Format) -> Float[Array, "sets n"]:
    """The same map in operations that JAX can differentiate; only its tangents are used."""
    dtype = _forming(batch, fmt)[1]
    matrix, _, rhs = _system(batching.to_lanes(batch), parse_format(dtype))
    p, n, _ = matrix.shape
    kept = jnp.isfinite(rhs) & jnp.all(jnp.isfinite(matrix), axis=1)
    matrix, rhs = jnp.where(kept[:, None], matrix, 0), jnp.where(kept, rhs, 0)
    scaling = rescue.examine(*lax.stop_gradient((matrix, matrix, rhs)), Arithmetic(fmt))[-1].scaling
    rows, columns = (ldexp(jnp.ones(x.shape, dtype), x) for x in scaling)
    balanced = jnp.moveaxis(matrix * rows[:, None] * columns[None], -1, 0)
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(balanced, rtol=choose.rank_cutoff(p, n, fmt))
        return jnp.einsum("snp,ps->sn", inverse, rhs * rows) * columns.T
