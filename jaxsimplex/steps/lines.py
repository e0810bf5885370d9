"""The lines through x along some directions: their points, their limits and their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from ..core.backend import (
    absolute,
    map_rows,
    namespace,
    possibly,
    repeat,
    stop_gradient,
    together,
    traced_once,
)
from ..core.norms import divide, norm
from ..core.precision import Format, settle
from ..functions.evaluation import Evaluator
from ..functions.variables import Layout
from .directions import Coordinate, Directions

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.typing import AnyArray, Namespace

    # Some of the lines, or None for all of them in order.
    Index = Int[AnyArray, " c"] | None

# Entries of the directions' rows to hold at once.
_MOST_ENTRIES = 2**22
# The points that are tried in place of one that failed.
RETRIES = 2


class Extent(NamedTuple):
    """Lengths along each line, as multiples of its direction."""

    # The size of x, or 1 where x is zero; and the larger of that and 1.
    scale: Float[AnyArray, " p"]
    reach: Float[AnyArray, " p"]
    # The shortest step that survives rounding.
    resolution: Float[AnyArray, " p"]
    # The room before a limit.
    ahead: Float[AnyArray, " p"]
    behind: Float[AnyArray, " p"]

    @property
    def room(self) -> Float[AnyArray, "p *batch"]:
        return namespace(self.ahead).maximum(self.ahead, self.behind)

    @property
    def near_room(self) -> Float[AnyArray, "p *batch"]:
        return namespace(self.ahead).minimum(self.ahead, self.behind)

    @property
    def open_side(self) -> Float[AnyArray, "p *batch"]:
        return namespace(self.ahead).where(self.ahead >= self.behind, 1.0, -1.0)

    @property
    def cramped(self) -> Bool[AnyArray, "p *batch"]:
        """Too little room for two pairs of distinct points."""
        return self.room < 8 * self.resolution


class Samples(NamedTuple):
    """k points on each line, as multiples of its direction, and the values there."""

    asked: Float[AnyArray, "k p *batch"]
    # Where rounding really put them; 0 for a point that was not evaluated.
    offsets: Float[AnyArray, "k p *batch"]
    values: Float[AnyArray, "k p m *batch"]

    def where(self, mask: Bool[AnyArray, "#k p *batch"], other: Samples) -> Samples:
        """These points where the mask is set, and the others elsewhere."""
        xp, masks = namespace(mask, *self), (mask, mask, mask[:, :, None])
        return Samples(*map(xp.where, masks, self, other))

    def pair_at(self, step: Float[AnyArray, "p *batch"]) -> Samples:
        """Each line's rung that is nearest this step."""
        xp = namespace(step)
        gaps = xp.where(self.offsets[0::2] != 0, xp.abs(xp.abs(self.asked[0::2]) - step), np.inf)
        chosen = (gaps.argmin(0) == np.arange(len(gaps)).reshape(-1, *[1] * step.ndim))[:, None]

        def picked(table: AnyArray) -> AnyArray:
            pairs = stop_gradient(table).reshape(len(gaps), 2, *table.shape[1:])
            own = chosen if table.ndim == gaps.ndim else chosen[:, :, :, None]
            return xp.where(own, pairs, 0).sum(0)

        return Samples(*map(picked, self))


class Slopes(NamedTuple):
    """What a choice of steps found along each line, for each output."""

    slope: Float[AnyArray, "p m"]
    error: Float[AnyArray, "p m"]
    curvature: Float[AnyArray, "p m"]
    status: Int[AnyArray, "p m"]
    step: Float[AnyArray, " p"]
    # For a bound: a pair no further than `step`, and the standard deviation of each of its values.
    pair: Samples | None
    deviations: Float[AnyArray, "k p m"] | None
    evaluations: Int[AnyArray, ""]

    def where(self, lines: Bool[AnyArray, " p"], other: Slopes) -> Slopes:
        """These on some lines and the others on the rest, with these evaluations."""
        xp, entries = namespace(lines, self.slope), lines[:, None]
        slope, error, curvature, status = (xp.where(entries, self[k], other[k]) for k in range(4))
        pair = self.pair and other.pair and self.pair.where(lines[None], other.pair)
        deviations = pair and xp.where(entries, self.deviations, other.deviations)
        step = xp.where(lines, self.step, other.step)
        return Slopes(slope, error, curvature, status, step, pair, deviations, self.evaluations)


class Curvatures(NamedTuple):
    """Likewise for second derivatives; the error and the status are theirs."""

    slope: Float[AnyArray, "p m"]
    curvature: Float[AnyArray, "p m"]
    error: Float[AnyArray, "p m"]
    status: Int[AnyArray, "p m"]
    # The longest step that every output's curvature may rest on.
    longest: Float[AnyArray, " p"]
    evaluations: Int[AnyArray, ""]


def _faint(fmt: Format) -> float:
    """The size below which an entry of x counts as zero."""
    return float(np.finfo(fmt.carrier).tiny) / fmt.eps**2


def _largest(fmt: Format) -> float:
    return 2.0**fmt.max_exponent * (2 - fmt.eps)


@traced_once
def _definite(x: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    return settle(x) if isinstance(x, Array) else x


def _at(entries: Float[AnyArray, "n *rest"], index: Index) -> Float[AnyArray, "c *rest"]:
    if index is None or not isinstance(entries, Array):
        return entries if index is None else entries[index]
    return entries.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Shared(NamedTuple):
    """For lines that each move many variables, of which an output depends on only one."""

    # The farthest that each variable may move. One that is asked to go further stays where it is.
    caps: Float[AnyArray, " n"]
    # For each output along each line: the step at which its variable stays, and its `reach`.
    room: Float[AnyArray, "p m"]
    reach: Float[AnyArray, "p m"]


class Lines(NamedTuple):
    x: Float[AnyArray, " n"]
    value: Float[AnyArray, " m"]
    # Lower and upper, if the caller gave either.
    limits: tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]] | None
    # False when x is not finite or is outside its limits: nothing is evaluated then.
    usable: Bool[AnyArray, ""]
    directions: Directions
    evaluate: Evaluator
    shared: Shared | None = None

    @property
    def xp(self) -> Namespace:
        return self.evaluate.xp

    @property
    def layout(self) -> Layout:
        return self.evaluate.inputs

    @property
    def on_axes(self) -> bool:
        return isinstance(self.directions, Coordinate)

    @property
    def is_float64(self) -> bool:
        """Whether x and the values are all float64."""
        return set(self.layout.dtypes + self.evaluate.outputs.dtypes) == {np.dtype(float)}

    @property
    def fixed(self) -> Bool[AnyArray, " p"] | None:
        """The lines that are axes of variables whose limits are equal."""
        pinned = self.evaluate.pinned
        return pinned.mask if pinned is not None and self.on_axes else None

    def searching(self, forgiving: bool) -> Lines:
        return self._replace(evaluate=self.evaluate._replace(searching=forgiving))

    def representable(
        self, steps: Float[AnyArray, "*batch c"], entries: Index = None
    ) -> Float[AnyArray, "*batch c"]:
        """Rounded on the side away from zero, which keeps x ± step symmetric."""
        xp = self.xp
        size = xp.abs(_at(self.x, entries))
        far = _definite(self.layout.round(size + xp.abs(_definite(steps)), entries))
        return stop_gradient(xp.copysign(self.layout.round(far - size, entries), steps))

    def moved(
        self, steps: Float[AnyArray, "*batch c"], entries: Index = None
    ) -> Float[AnyArray, "*batch c"]:
        """x + steps, finite and within the limits."""
        xp, x = self.xp, _at(self.x, entries)
        points = self.layout.round(x + steps, entries)
        points = _definite(xp.where(xp.isfinite(points), points, x))
        if self.limits is None:
            return points
        lower, upper = (_at(limit, entries) for limit in self.limits)
        return xp.where(points < lower, lower, xp.where(points > upper, upper, points))

    def targets(
        self, asked: Float[AnyArray, "*batch c"], entries: Index = None
    ) -> Float[AnyArray, "*batch c"]:
        """Where each coordinate lands when it is asked to move so far."""
        return self.moved(self.representable(asked, entries), entries)

    def over_rows(self, function: Callable[..., PyTree], *per_line: AnyArray) -> PyTree:
        """Join `function(rows, *per_line)` over the directions, a few rows at a time."""
        return self._over_rows(function, self.xp.arange(self.directions.p), *per_line)

    def _over_rows(self, function: Callable[..., PyTree], *arrays: AnyArray) -> PyTree:
        chunk = max(1, _MOST_ENTRIES // self.directions.n)
        return map_rows(lambda i, *rest: function(self.directions.rows(i), *rest), arrays, chunk)

    def axis_extent(self) -> Extent:
        """The extent along each variable's own axis."""
        xp, x, layout = self.xp, stop_gradient(self.x), self.layout
        size = xp.abs(x)
        faint, most = layout.per_entry(_faint), layout.per_entry(_largest)
        above, below = most - x, most + x
        if self.limits is not None:
            lower, upper = map(stop_gradient, self.limits)
            above, below = xp.minimum(above, upper - x), xp.minimum(below, x - lower)
        # XLA may multiply by a step's reciprocal, which must therefore be a normal number.
        longest = np.finfo(x.dtype).max / 16
        above, below = xp.minimum(above, longest), xp.minimum(below, longest)
        if (fixed := self.fixed) is not None:
            above, below = xp.where(fixed, 0, above), xp.where(fixed, 0, below)
        scale = xp.where(size > faint, size, 1)
        return Extent(scale, xp.maximum(size, 1), layout.spacing(x), above, below)

    def extent(self) -> Extent:
        xp, axes = self.xp, self.axis_extent()
        if self.on_axes:
            return axes

        def along(rows: Float[AnyArray, "c n"]) -> Extent:
            sizes, norms = xp.abs(rows), norm(rows, 1)

            def room(rising: AnyArray, falling: AnyArray) -> AnyArray:
                gaps = xp.where(rows > 0, rising, falling) / sizes
                return xp.where(rows == 0, np.inf, gaps).min(1)

            if self.directions.scaled:
                scale = xp.ones_like(norms)
                reach = xp.maximum(room(axes.reach, axes.reach), 1)
                least = xp.where(rows == 0, 0, axes.resolution / sizes).max(1)
            else:
                shares = divide(sizes, norms[:, None])
                scale, reach = ((shares**2 * size).sum(1) / norms for size in axes[:2])
                least = (shares * axes.resolution).sum(1) / norms
            sides = room(axes.ahead, axes.behind), room(axes.behind, axes.ahead)
            # A zero or non-finite direction gets no room, and so no points.
            sound = (norms > 0) & xp.isfinite(norms)
            lengths = (
                stop_gradient(xp.where(sound, length, 1)) for length in (scale, reach, least)
            )
            return Extent(*lengths, *(stop_gradient(xp.where(sound, side, 0)) for side in sides))

        found = self.over_rows(along)
        if self.shared is None:
            return found
        return found._replace(ahead=xp.where(found.ahead > 0, self.shared.room.max(1), 0))

    def _projected(self, asked: Float[AnyArray, "k c"], index: AnyArray) -> Float[AnyArray, "k c"]:
        """How far along each line rounding really put the points."""
        if self.directions.scaled:
            return asked

        def along(rows: AnyArray, asked: AnyArray) -> AnyArray:
            norms = norm(rows, 1)[:, None]
            moves = self.targets(asked[..., None] * rows[:, None]) - self.x
            return divide((moves * divide(rows, norms)[:, None]).sum(-1), norms)

        return self.xp.nan_to_num(self._over_rows(along, index, asked.T).T)

    def sample(self, asked: Float[AnyArray, "k c"], index: Index = None) -> Samples:
        """Evaluate k points on each of some lines in one round. An offset of 0 asks for none."""
        return self.sample_around(asked, index, False)[0]

    def with_failures_replaced(
        self, samples: Samples, extent: Extent
    ) -> tuple[Samples, Int[AnyArray, ""]]:
        """With a point a few roundings away for each stray one that failed, and the calls for that.

        Where more than half of a line's points fail, the function's domain ends.
        """
        xp, wanted = self.xp, samples.offsets != 0

        def strays(now: Samples) -> Bool[AnyArray, "k p"]:
            failed = wanted & ~xp.isfinite(now.values).any(2)
            return failed & (2 * failed.sum(0) < wanted.sum(0))

        def retried(now: tuple[Samples, AnyArray, AnyArray]) -> tuple[Samples, AnyArray, AnyArray]:
            failed, offsets = strays(now[0]), now[0].offsets
            nudge = xp.maximum(extent.resolution, self.layout.finest_eps * absolute(offsets))
            again = self.sample(xp.where(failed, offsets - 2 * xp.copysign(nudge, offsets), 0))
            calls = now[2] + (again.offsets != 0).sum(dtype=np.int32)
            return again._replace(asked=samples.asked).where(failed, now[0]), now[1] + 1, calls

        none = xp.zeros((), np.int32)
        if not possibly(wanted & ~xp.isfinite(samples.values[..., 0])):
            return samples, none
        start = samples, none, none
        found = repeat(lambda now: (now[1] < RETRIES) & strays(now[0]).any(), retried, start)
        return found[0], found[2]

    def value_or_one_nearby(self) -> tuple[Float[AnyArray, " m"], Int[AnyArray, ""]]:
        """The value at x, or if that failed, one a few roundings away; and the calls for that."""
        xp = self.xp

        def retried(now: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            nudge = (
                -xp.sign(self.x) * self.layout.spacing(self.x) * (1 + now[1]).astype(self.x.dtype)
            )
            return self.evaluate(self.moved, [stop_gradient(nudge)[None]], self.usable[None])[
                0
            ], now[1] + 1

        start = self.value, xp.zeros((), np.int32)
        if not possibly(xp.isnan(self.value[0])):
            return start
        return repeat(
            lambda now: self.usable & xp.isnan(now[0]).all() & (now[1] < RETRIES), retried, start
        )

    def confirmed(self, value: Float[AnyArray, " m"]) -> Float[AnyArray, " m"]:
        """The value at x. If it failed in a search, call again to let an exception through."""
        failed = self.xp.isnan(value).all()
        if not (self.evaluate.can_forgive and possibly(failed)):
            return value
        again = self.searching(False).evaluate(lambda x: x, [self.x[None]], failed[None])[0]
        return self.xp.where(failed, again, value)

    def sample_around(
        self, asked: Float[AnyArray, "k c"], index: Index, centre: bool
    ) -> tuple[Samples, Float[AnyArray, " m"]]:
        """`sample`, and the value at x, which with `centre` is evaluated in the same round."""
        xp, (k, c) = self.xp, asked.shape
        asked = stop_gradient(xp.where(self.usable, asked, 0))
        lines = np.arange(c) if index is None else index
        if self.on_axes:
            places = self.targets(asked, index)
            places, offsets = together(xp, (places, stop_gradient(places - _at(self.x, index))))

            def points(line: AnyArray, place: AnyArray) -> AnyArray:
                if xp is not np:
                    return xp.where(line[:, None] == np.arange(len(self.x)), place[:, None], self.x)
                copies = np.repeat(self.x[None], len(line), 0)
                copies[np.arange(len(line)), line] = place
                return copies
        else:
            places, offsets = asked, stop_gradient(self._projected(asked, xp.asarray(lines)))
            offsets = xp.where(asked != 0, offsets, 0)

            def points(line: AnyArray, place: AnyArray) -> AnyArray:
                moves = place[:, None] * self.directions.rows(line)
                if self.shared is not None:
                    moves = xp.where(absolute(moves) > self.shared.caps, 0, moves)
                return self.targets(moves)

        wanted = (offsets != 0).reshape(-1)
        rows = xp.asarray(lines[None].repeat(k, axis=0).ravel()), places.ravel()
        if centre:
            still = self.x[0] if self.on_axes else 0
            rows, wanted = (
                (xp.append(rows[0], 0), xp.append(rows[1], still)),
                xp.append(wanted, True),
            )
        values = self.evaluate(points, rows, wanted)
        value = self.confirmed(values[-1]) if centre else self.value
        values = values[: k * c].reshape(k, c, -1)
        if self.shared is not None:
            values = xp.where(
                absolute(asked)[..., None] > _at(self.shared.room, index), np.nan, values
            )
        return Samples(asked, offsets, values), value
