"""What can go wrong with one estimate, and what to do about it."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING

import numpy as np

from .backend import namespace

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Bool, Int

    from .typing import AnyArray


class Status(enum.IntEnum):
    """The outcome of one estimate. Results hold the integer codes, since they are arrays.

    Examples:
        >>> code = jsx.solve(jsx.gsg([1e9], [[1e-9]]), [1.0, 1.0]).status
        >>> print(jsx.Status(int(code)).name)
        STEP_LOST
    """

    OK = 0
    RANK_DEFICIENT = 1
    STEP_LOST = 2
    NONFINITE_VALUE = 3
    NONFINITE_POINT = 4
    OVERFLOW = 5
    NOT_CONVERGED = 6
    NO_ROOM = 7
    NOT_SMOOTH = 8
    UNRESOLVED = 9
    TOLERANCE_NOT_MET = 10
    BAD_WEIGHT = 11
    BAD_INDEX = 12
    FAR_NEIGHBOUR = 13
    THIN_LAYER = 14

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The estimate was computed from every direction.",
    Status.RANK_DEFICIENT: (
        "The directions are dependent at this precision, so this is the minimum-norm answer. "
        "Replace repeated or zero directions, or use a wider dtype."
    ),
    Status.STEP_LOST: (
        "A step was rounded away when added to x; the rest was solved. "
        "Use longer steps or a wider dtype."
    ),
    Status.NONFINITE_VALUE: (
        "A function value, or a difference of two, is inf or NaN; the directions that use it "
        "were dropped. Shorten the steps, or keep them inside the function's domain."
    ),
    Status.NONFINITE_POINT: (
        "A sample point is inf or NaN; the directions that use it were dropped. "
        "Check x and the directions."
    ),
    Status.OVERFLOW: (
        "The gradient is too large for its dtype. Rescale the function or use a wider dtype."
    ),
    Status.NOT_CONVERGED: "The SVD did not converge. Use a wider dtype or solver='qr'.",
    Status.NO_ROOM: (
        "x is outside its limits, or they leave no room to move along some direction, so part "
        "of the gradient is undetermined. Check lower and upper."
    ),
    Status.NOT_SMOOTH: (
        "The function has a kink or a jump at x, so it has no gradient there. "
        "Move x, or pass a step to get the slope averaged over it."
    ),
    Status.UNRESOLVED: (
        "No step was found at which the function looks smooth above its noise; see `error`. "
        "Raise max_evaluations, state the noise, or pass a step."
    ),
    Status.TOLERANCE_NOT_MET: (
        "This is the best estimate found, but its `error` is above rtol and atol. "
        "Loosen them, raise max_evaluations, or compute the function more precisely."
    ),
    Status.BAD_WEIGHT: (
        "A weight is negative, inf or NaN, so its sample was left out. Use 0 for an absent sample."
    ),
    Status.BAD_INDEX: (
        "A neighbour's index is out of range, so that neighbour was left out. Use -1 for none."
    ),
    Status.FAR_NEIGHBOUR: (
        "A neighbour lies across the whole domain, and was used as it is. "
        "If the domain wraps around, pass period; otherwise leave that neighbour out."
    ),
    Status.THIN_LAYER: (
        "The points fill one thin layer, or lie on a surface or a curve with noise, across which "
        "a slope means nothing. Every direction was kept. Pass rank, the number of true directions."
    ),
}


def first_status(*cases: tuple[Bool[ArrayLike, "*#batch"], int]) -> Int[AnyArray, "*batch"]:
    """The status of the first case that applies, or OK."""
    if all(type(applies) is np.bool_ for applies, _ in cases):
        return np.array(next((code for applies, code in cases if applies), 0), np.int32)
    xp = namespace(*(applies for applies, _ in cases))
    status = xp.zeros((), np.int32)
    for applies, code in reversed(cases):
        status = xp.where(applies, np.int32(code), status)
    return status
