"""The first stage's values for a whole batch, as a compiled program hands them on to be read."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..core.backend import namespace
from . import probe
from .ladder import Shape
from .lines import Extent, Samples
from .noise import with_digits
from .plan import Known, Plan, Tolerance
from .probe import Probed
from .vouch import Seen

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree

    from ..core.typing import AnyArray


def members_last(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), tree)


def members_first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.transpose(-1, *range(x.ndim - 1)), tree)


class Raw(NamedTuple):
    """What the first stage evaluated, in few arrays, since XLA needs a kernel to store each."""

    centre: Float[AnyArray, "m *members"]
    going: Bool[AnyArray, "*members"]
    # The fields of an `Extent`, end to end.
    extent: Float[AnyArray, "lengths *members"]
    top: Float[AnyArray, "p *members"]
    offsets: Float[AnyArray, "k p *members"]
    values: Float[AnyArray, "k p m *members"]
    # The noise before the probe.
    known: Known
    probed: Probed | None
    tolerance: Tolerance | None
    used: Int[AnyArray, "*members"]

    @classmethod
    def of(cls, seen: Seen, known: Known, probed: Probed | None) -> Raw:
        lengths = namespace(seen.top).concatenate(seen.extent), seen.top
        return cls(*seen[:2], *lengths, *seen.samples[1:], known, probed, seen.tolerance, seen.used)

    def seen(self, plan: Plan) -> Seen:
        """With the members last, and the noise as the probe and the values' digits show it."""
        xp, centre, known = namespace(self.top), self.centre, self.known
        extent = Extent(*self.extent.reshape(-1, *self.top.shape))
        asked = Shape.within(plan.rungs, self.top, extent, plan.sides).asked
        samples = Samples(xp.where(self.offsets != 0, asked, 0), self.offsets, self.values)
        check, coarse, close = None, xp.ones((), bool), centre[None]
        if self.probed is not None:
            check = probe.read_with_care(self.probed, centre, known.noise, plan.wide)
            known, coarse = known.after(check), check.coarse.any(0)
            close = xp.concatenate([close, self.probed.values[-2:]])
        if xp is not np or coarse.any():
            values = xp.concatenate([close, self.values[-4:, :3].reshape(-1, *centre.shape)])
            shown = with_digits(known.noise, values, plan.value_eps, len(close))
            noise = jax.tree.map(lambda new, old: xp.where(coarse, new, old), shown, known.noise)
            known = known._replace(noise=noise)
        rest = known, check, self.tolerance, self.used
        return Seen(centre, self.going, extent, self.top, samples, *rest)
