"""One stencil, at the caller's step or at the one that the theory gives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.backend import leading_bits, lowest_bit, namespace, possibly, stop_gradient, traced_once
from ..core.norms import divide, norm
from ..core.status import Status, first_status
from .lines import Curvatures, Extent, Lines, Samples, Slopes
from .noise.model import Noise, Stated, of_digits

if TYPE_CHECKING:
    from jaxtyping import Float

    from ..core.typing import AnyArray

# From a standard deviation or a guessed term to an error that is seldom exceeded.
_MARGIN = 4
# A step this many times shorter than x's size suggests that x's size is not the function's scale.
_WIDEST_SCALE = 1e3
# The most by which a step is changed, as a share of itself, to keep its points on their line.
_MOST_NUDGE = 1 / 16


def quick_steps(
    lines: Lines,
    extent: Extent,
    stated: Stated,
    order: int,
    centred: bool,
    lipschitz: AnyArray | None,
) -> Float[AnyArray, " p"]:
    """The minimal diameter along one line, where truncation balances the values' errors.

    Without `lipschitz` the function is taken to change by its own size over the size of x, or 1.
    """
    xp, size = lines.xp, lines.xp.abs(stop_gradient(lines.value))
    factor, root = (3 if centred else 4), 1 / (order + 1 + centred)
    coarsest = xp.maximum(stated.eps.max(), extent.resolution / extent.reach)
    coarsest = xp.maximum(coarsest, lines.layout.finest_eps)
    absolute = stated.absolute / xp.fmax(size.min(), 1)
    steps = (factor * (coarsest / 2 + stated.relative + absolute)) ** root * extent.reach
    if lipschitz is not None:
        error = xp.nan_to_num((stated.eps + stated.relative) * size, posinf=0).max()
        told = (factor * (error + stated.absolute)) ** root / lipschitz**root
        steps = xp.where(told > 0, xp.minimum(told, extent.reach), steps)
    return xp.maximum(steps, 4 * extent.resolution)


def _on_the_lines(lines: Lines, steps: Float[AnyArray, " p"]) -> Float[AnyArray, " p"]:
    """Steps nudged so that no point is rounded off its line, where the directions allow that.

    With fewer directions than variables, rounding would otherwise tilt their span.
    """
    xp = lines.xp

    def nudged(rows: AnyArray, steps: AnyArray) -> AnyArray:
        gaps = leading_bits(
            lines.layout.spacing(xp.abs(stop_gradient(lines.x)) + xp.abs(steps[:, None] * rows)), 1
        )
        grains = lowest_bit(rows) * leading_bits(xp.abs(rows), 1)
        quantum = xp.where(rows == 0, 0, 2 * gaps / grains).max(1)
        near = (quantum > 0) & (quantum < _MOST_NUDGE * steps) & ((rows != 0).sum(1) > 1)
        return stop_gradient(xp.where(near, xp.round(steps / quantum) * quantum, steps))

    return lines.over_rows(nudged, steps)


def pair_within(
    steps: Float[AnyArray, " p"], extent: Extent, centred: bool
) -> Float[AnyArray, "k p"]:
    """A centred pair if it fits, then an uneven one, then both points on the open side."""
    xp = namespace(steps)
    outer = steps
    if possibly(beyond := ~(steps <= extent.ahead)):
        outer = xp.where(beyond, extent.open_side, 1) * xp.minimum(steps, extent.room)
    return _with_inner(outer, extent.behind, extent.ahead) if centred else outer[None]


@traced_once
def _with_inner(
    outer: Float[AnyArray, " p"], behind: Float[AnyArray, " p"], ahead: Float[AnyArray, " p"]
) -> Float[AnyArray, "2 p"]:
    xp, size = namespace(outer), abs(outer)
    opposite = xp.minimum(xp.where(outer > 0, behind, ahead), size)
    return xp.stack([outer, xp.where(4 * opposite >= size, -xp.sign(outer) * opposite, outer / 2)])


def sample_pairs(
    lines: Lines, extent: Extent, steps: Float[AnyArray, " p"], centred: bool
) -> tuple[Samples, AnyArray]:
    """One or two points on each line, and the calls that they took."""
    xp, asked = lines.xp, pair_within(steps, extent, centred)
    asked, offsets, values = lines.sample(xp.where(steps > 0, asked, 0))
    calls = lines.evaluate.cost(offsets != 0)
    distinct = (offsets != 0).all(0) & ((offsets[0] != offsets[-1]) | (not centred))
    values = xp.where(distinct[:, None], values, np.nan)
    return Samples(asked, xp.where(distinct, offsets, 0), values), calls.sum()


def pair_weights(offsets: Float[AnyArray, "k p"]) -> Float[AnyArray, "k p"]:
    """The GACSG on one line: the slope is the sum of these weights times the secants' slopes."""
    if len(offsets) == 1:
        return namespace(offsets).ones_like(offsets)
    return divide(offsets[::-1], offsets[::-1] - offsets)


def slopes(
    lines: Lines,
    stated: Stated,
    centred: bool,
    steps: Float[AnyArray, " p"] | None,
    lipschitz: Float[AnyArray, ""] | None,
    extent: Extent | None = None,
) -> Slopes:
    """`steps` is None for the theory's."""
    xp, centre, eps = lines.xp, lines.value, lines.evaluate.outputs.finest_eps
    extent = lines.extent() if extent is None else extent
    given = steps is not None
    if steps is None:
        steps = quick_steps(lines, extent, stated, 1, centred, lipschitz)
    if lines.directions.p < lines.directions.n and not lines.directions.scaled:
        steps = _on_the_lines(lines, steps)
    pair, calls = sample_pairs(lines, extent, steps, centred)
    seen = xp.concatenate([centre[None], pair.values.reshape(-1, len(centre))])
    stated_noise = Noise.of(stated, centre)
    noise = stated_noise.at_least(of_digits(seen, eps, 1 if given else None))

    offsets = pair.offsets[..., None]
    secants, weights = divide(pair.values - centre, offsets), pair_weights(pair.offsets)[..., None]
    slope = (weights * secants).sum(0)
    if centred:  # f(x) has no weight in a centred pair, and must not round it
        across = divide(pair.values[0] - pair.values[1], 2 * offsets[0])
        slope = xp.where(offsets[0] == -offsets[1], across, slope)
    found = xp.isfinite(slope) & xp.isfinite(centre)
    size, step = xp.where(found, xp.abs(stop_gradient(slope)), 0), xp.abs(offsets[0])
    # Rounding inside the function moves a value by about eps·Σ|xᵢ·∂ᵢf|.
    lever = xp.minimum(extent.scale[:, None], _WIDEST_SCALE * step / eps**0.5)
    rounding = noise.precision.max() * (size * lever).sum(0) / (2 * len(size) ** 0.5)
    deviations, weights = noise.at(pair.values) + rounding, divide(weights, offsets)
    scatter = (xp.abs(weights) * deviations).sum(0)
    error = _MARGIN * (scatter + xp.abs(weights.sum(0)) * deviations.max(0))
    # A slope of exactly zero may be a difference that rounding wiped out.
    if given:  # round steps give round values, so digits count only if no value changed at all
        plain = (xp.abs(weights) * (stated_noise.at(pair.values) + rounding)).sum(0)
        scatter = xp.where(norm(size) > 0, plain, scatter)
    drowned = xp.where(size == 0, _MARGIN, 1) * scatter > xp.maximum(norm(size), 1)

    # One stencil cannot measure its truncation. The next Taylor term is guessed from the last
    # that shows, and from x's size as the function's scale.
    scale = xp.minimum(extent.reach, xp.maximum(extent.scale, _WIDEST_SCALE * step[:, 0]))[:, None]
    share = step / scale
    if centred:
        curvature = 2 * divide(secants[0] - secants[1], offsets[0] - offsets[1])
        gap = xp.abs(stop_gradient(curvature)) * step
        drowned &= gap < 10 * error  # or the function did change, and x is near a stationary point
        error += xp.fmin(gap / 2, _MARGIN * gap * (gap / size)) + _MARGIN * size * share**2
    else:
        curvature = _MARGIN * divide(size + xp.abs(stop_gradient(centre)) / scale, scale)
        error += curvature * step
    if lipschitz is not None:
        error += lipschitz * step * (step / 6 if centred else 0.5)

    lost = (pair.offsets[0] == 0)[:, None]
    status = first_status(
        (~xp.isfinite(centre), Status.NONFINITE_VALUE),
        (lost & extent.cramped[:, None], Status.NO_ROOM),
        (lost, Status.STEP_LOST),
        (~found, Status.NONFINITE_VALUE),
        (drowned, Status.UNRESOLVED),
    )
    slope, error = xp.where(found, slope, np.nan), xp.where(found, error, np.inf)
    return Slopes(
        slope, error, curvature, status, step[:, 0], pair, noise.at(pair.values), 1 + calls
    )


def curvatures(
    lines: Lines, stated: Stated, centred: bool, steps: Float[AnyArray, " p"] | None
) -> Curvatures:
    """The second derivative along each line from one pair. `steps` is None for the theory's."""
    xp, extent = lines.xp, lines.extent()
    if steps is None:
        steps = quick_steps(lines, extent, stated, 2, centred, None)
    if not centred:
        extent = extent._replace(behind=xp.where(extent.ahead >= steps, 0, extent.behind))
    found = slopes(lines, stated, True, steps, None, extent)
    assert found.pair is not None and found.deviations is not None
    outer, inner = found.pair.offsets[..., None]
    noise = (
        found.deviations.max(0) * (1 / xp.abs(outer) + 1 / xp.abs(inner)) / xp.abs(outer - inner)
    )
    # The next Taylor term is guessed from those that show; a centred pair cancels one more.
    scale = extent.reach[:, None]
    if not lines.directions.scaled:
        scale = xp.minimum(scale, xp.maximum(extent.scale[:, None], _WIDEST_SCALE * xp.abs(outer)))
    share = xp.abs(outer) / scale
    size = xp.abs(stop_gradient(found.curvature)) + xp.abs(
        stop_gradient(found.slope)
    ) * share / xp.abs(outer)
    error = _MARGIN * (4 * noise + size * xp.where(outer == -inner, share**2, share))
    return Curvatures(
        found.slope, found.curvature, error, found.status, found.step, found.evaluations
    )
