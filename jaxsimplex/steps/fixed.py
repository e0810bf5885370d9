"""One stencil, at the caller's step or at the one that the theory gives."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ..core.backend import frozen, length, namespace
from ..core.status import Status, first_status
from .lines import Extent, Lines, Slopes
from .noise import Noise

if TYPE_CHECKING:
    from jaxtyping import Float


def quick_steps(lines: Lines, extent: Extent, noise: Noise, centred: bool, lipschitz: Any) -> Any:
    """The minimal diameter along one line, where truncation balances the values' errors.

    Without `lipschitz` the function is taken to change by its own size over the size of x, or 1.
    """
    xp, size = lines.xp, lines.xp.abs(frozen(lines.value))
    factor, root = (3, 1 / 3) if centred else (4, 1 / 2)
    coarsest = xp.maximum(
        xp.max(noise.eps), xp.where(extent.resolution > 0, extent.resolution / extent.reach, 0)
    )
    coarsest = xp.maximum(coarsest, lines.layout.per_entry(lambda fmt: fmt.eps).min())
    absolute = noise.absolute / xp.fmax(xp.min(size), 1)
    steps = (factor * (coarsest / 2 + noise.relative + absolute)) ** root * extent.reach
    if lipschitz is not None:
        error = (
            xp.max(xp.nan_to_num((noise.eps + noise.relative) * size, posinf=0)) + noise.absolute
        )
        told = (factor * error / lipschitz) ** root
        steps = xp.where(told > 0, xp.minimum(told, extent.reach), steps)
    return xp.maximum(steps, 4 * extent.resolution)


def _asked(steps: Float[Array, " p"], extent: Extent, centred: bool) -> Float[Array, "k p"]:
    """A centred pair if it fits, then an uneven one, then both points on the open side."""
    xp = namespace(steps)
    outer = xp.where(steps <= extent.ahead, 1, extent.open_side) * xp.minimum(steps, extent.room)
    if not centred:
        return outer[None]
    opposite = xp.minimum(xp.where(outer > 0, extent.behind, extent.ahead), xp.abs(outer))
    inner = xp.where(4 * opposite >= xp.abs(outer), -xp.sign(outer) * opposite, outer / 2)
    return xp.stack([outer, inner])


def pair_weights(offsets: Float[Array, "k p"]) -> Float[Array, "k p"]:
    """The GACSG on one line: the slope is the sum of these weights times the rises."""
    if len(offsets) == 1:
        return 1 / offsets
    return offsets[::-1] / (offsets[::-1] - offsets) / offsets


def slopes(
    lines: Lines, noise: Noise, eps: float, centred: bool, steps: Any, lipschitz: Any
) -> Slopes:
    """`steps` is None for the theory's."""
    xp, extent, centre = lines.xp, lines.extent(), lines.value
    given = steps is not None
    steps = steps if given else quick_steps(lines, extent, noise, centred, lipschitz)
    pairs, cost = lines.sample(_asked(steps, extent, centred), steps > 0)
    seen = noise.seeing(pairs.values.reshape(-1, len(centre)), centre, eps)
    # A round step at a round x gives short values with no rounding at all.
    noise = seen._replace(varied=seen.varied & (not given))

    offsets, rises = pairs.offsets[..., None], pairs.values - centre
    weights, deviations = pair_weights(pairs.offsets)[..., None], noise.at(pairs.values)
    slope = xp.sum(weights * rises, axis=0)
    if centred:  # f(x) has no weight in a centred pair, and must not round it
        even_pair = offsets[0] == -offsets[1]
        slope = xp.where(even_pair, (pairs.values[0] - pairs.values[1]) / (2 * offsets[0]), slope)
    found = xp.isfinite(slope) & xp.isfinite(centre)
    size, step = xp.where(found, xp.abs(frozen(slope)), 0), xp.abs(offsets[0])
    rounding = (
        xp.max(noise.precision)
        * xp.sum(size * xp.minimum(extent.scale[:, None], 1e3 * step / eps**0.5), axis=0)
        / 2
    )
    deviations = deviations + rounding / len(size) ** 0.5
    scatter = xp.sum(xp.abs(weights) * deviations, axis=0)
    error = 4 * (scatter + xp.abs(xp.sum(weights, axis=0)) * xp.max(deviations, axis=0))
    # A slope of exactly zero may be a difference that rounding wiped out.
    drowned = xp.where(size == 0, 4, 1) * scatter > xp.maximum(length(size), 1)

    # One stencil cannot measure its truncation. The next Taylor term is guessed from the last
    # that shows, and from x's size as the function's scale.
    share = step / xp.minimum(extent.reach, xp.maximum(extent.scale, 1e3 * step[:, 0]))[:, None]
    if centred:
        secants = frozen(rises) / offsets
        curvature = 2 * xp.abs((secants[0] - secants[1]) / (offsets[0] - offsets[1]))
        gap = curvature * step
        drowned &= gap < 10 * error  # or the function did change, and x is near a stationary point
        error += xp.fmin(gap / 2, 4 * gap * gap / size) + 4 * size * share**2
    else:
        curvature = 4 * (size + xp.abs(frozen(centre)) * share / step) * share / step
        error += curvature * step
    if lipschitz is not None:
        error += lipschitz * (step * step / 6 if centred else step / 2)

    lost = (pairs.offsets[0] == 0)[:, None]
    status = first_status(
        (~xp.isfinite(centre), Status.NONFINITE_VALUE),
        (lost & (extent.room < 8 * extent.resolution)[:, None], Status.NO_ROOM),
        (lost, Status.STEP_LOST),
        (~found, Status.NONFINITE_VALUE),
        (drowned, Status.UNRESOLVED),
    )
    return Slopes(
        xp.where(found, slope, np.nan),
        xp.where(found, error, np.inf),
        curvature,
        status,
        step[:, 0],
        jax.tree.map(lambda x: x[None], pairs),
        noise.at(pairs.values)[None],
        1 + cost,
    )
