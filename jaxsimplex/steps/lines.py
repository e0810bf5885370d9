"""The lines through x along a family's directions: their points, their limits and their values."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from ..core.backend import frozen, length, map_indices, namespace
from ..core.precision import settle
from ..functions.evaluation import Evaluator
from ..functions.variables import Layout
from .directions import Coordinate, is_coordinate

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Extent(NamedTuple):
    """Lengths along each line, as multiples of its direction."""

    # The size of x, or 1 where x is zero; and the larger of that and 1.
    scale: Float[Array, " p"]
    reach: Float[Array, " p"]
    # The shortest step that survives rounding.
    resolution: Float[Array, " p"]
    # The room before a limit.
    ahead: Float[Array, " p"]
    behind: Float[Array, " p"]

    @property
    def room(self) -> Float[Array, " p"]:
        return namespace(self.ahead).maximum(self.ahead, self.behind)

    @property
    def open_side(self) -> Float[Array, " p"]:
        return namespace(self.ahead).where(self.ahead >= self.behind, 1.0, -1.0)


class Pairs(NamedTuple):
    """Two points on each line, as multiples of its direction, and the values there."""

    asked: Float[Array, "*rungs 2 p"]
    offsets: Float[Array, "*rungs 2 p"]
    values: Float[Array, "*rungs 2 p m"]


class Slopes(NamedTuple):
    """What a choice of steps found along each line, for each output."""

    slope: Float[Array, "p m"]
    error: Float[Array, "p m"]
    curvature: Float[Array, "p m"]
    status: Int[Array, "p m"]
    step: Float[Array, " p"]
    # The pairs that were evaluated, and how far each value may be from the true one.
    pairs: Pairs
    noise: Float[Array, "rungs 2 p m"]
    evaluations: Int[Array, ""]


def _definite(x: Any) -> Any:
    return settle(x) if isinstance(x, Array) else x


@dataclasses.dataclass(frozen=True)
class Lines:
    x: Float[Array, " n"]
    value: Float[Array, " m"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    # False when x is not finite or is outside its limits: nothing is evaluated then.
    usable: Bool[Array, ""]
    family: Coordinate
    evaluate: Evaluator

    @property
    def xp(self) -> Any:
        return namespace(self.x)

    @property
    def layout(self) -> Layout:
        return self.evaluate.inputs

    def representable(self, steps: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """Rounded on the side away from zero, which keeps x ± step symmetric."""
        xp, size = self.xp, self.xp.abs(self.x)
        far = _definite(self.layout.round(size + xp.abs(_definite(steps))))
        return frozen(xp.copysign(self.layout.round(far - size), steps))

    def moved(self, steps: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        xp = self.xp
        points = self.layout.round(self.x + xp.where(xp.isfinite(steps), steps, 0))
        points = _definite(xp.where(xp.isfinite(points), points, self.x))
        return xp.where(
            points < self.lower, self.lower, xp.where(points > self.upper, self.upper, points)
        )

    def targets(self, asked: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """Where each coordinate lands when it alone is moved."""
        return self.moved(self.representable(asked))

    def points(self, asked: Float[Array, " k"], index: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self.targets(asked[:, None] * self.family.rows(index))

    def over_rows(self, function: Any) -> Any:
        """Join `function(indices)` over the directions, a bounded number of entries at a time."""
        return map_indices(self.xp, function, self.family.p, max(1, 2**22 // self.family.n))

    def extent(self) -> Extent:
        xp, x = self.xp, frozen(self.x)
        faint = self.layout.per_entry(lambda fmt: np.finfo(fmt.carrier).tiny / fmt.eps**2)
        sizes = xp.where(xp.abs(x) > faint, xp.abs(x), 1), xp.maximum(xp.abs(x), 1)
        most = self.layout.per_entry(lambda fmt: 2.0**fmt.max_exponent * (2 - fmt.eps))
        above, below = xp.minimum(self.upper, most) - x, x - xp.maximum(self.lower, -most)
        spacing = self.layout.spacing(x)
        if is_coordinate(self.family):
            return Extent(sizes[0], sizes[1], spacing, frozen(above), frozen(below))

        def along(index: Any) -> Extent:
            rows = self.family.rows(index)
            norms = length(rows, 1)
            shares = xp.abs(rows) / norms[:, None]

            def room(rising: Any, falling: Any) -> Any:
                gaps = xp.where(rows > 0, rising, falling) / xp.abs(rows)
                return xp.min(xp.where(rows == 0, np.inf, gaps), axis=1)

            scale, reach = (xp.sum(shares**2 * size, axis=1) / norms for size in sizes)
            least = xp.sum(shares * spacing, axis=1) / norms
            found = Extent(scale, reach, least, room(above, below), room(below, above))
            # A zero or non-finite direction gets no room, and so no points.
            sound = (norms > 0) & xp.isfinite(norms)
            return Extent(*(frozen(xp.where(sound, v, int(i < 3))) for i, v in enumerate(found)))

        return self.over_rows(along)

    def _offsets(self, asked: Float[Array, "k p"]) -> Float[Array, "k p"]:
        """How far along each line rounding really put the points."""
        if is_coordinate(self.family):
            return self.targets(asked) - self.x

        def along(index: Any) -> Any:
            rows = self.family.rows(index)
            norms = length(rows, 1)[:, None]
            moves = self.targets(asked[:, index, None] * rows) - self.x
            return self.xp.sum(moves * (rows / norms) / norms, axis=-1).T

        return self.over_rows(along).T

    def sample(self, asked: Float[Array, "k p"], active: Bool[Array, " p"]) -> tuple[Pairs, Any]:
        """Evaluate k points on each active line. Also returns the calls that this took."""
        xp, (k, p) = self.xp, asked.shape
        asked = frozen(xp.where(active & self.usable, asked, 0))
        offsets = frozen(xp.nan_to_num(self._offsets(asked)))
        distinct = xp.all(offsets != 0, axis=0) & ((offsets[0] != offsets[-1]) | (k == 1))
        wanted = xp.tile(distinct, k)
        targets = self.targets(asked).reshape(-1) if is_coordinate(self.family) else None

        def points(index: Any) -> Any:
            if targets is None:
                return self.points(asked.reshape(-1)[index], index % p)
            return xp.where((index % p)[:, None] == xp.arange(p), targets[index, None], self.x)

        values = self.evaluate(points, wanted).reshape(k, p, -1)
        return Pairs(asked, xp.where(distinct, offsets, 0), values), self.evaluate.cost(wanted)
