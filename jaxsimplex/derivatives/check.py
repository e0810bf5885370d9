"""`check_grad`: a hand-written derivative against ours, entry by entry."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..core.pytrees import flatten, map_leaves
from ..core.status import Status
from ..functions.blackbox import BlackBox, blackbox
from ..functions.calls import own_copy
from .estimate import FunctionEstimate, estimate

if TYPE_CHECKING:
    from jaxtyping import PyTree, Shaped

    from ..core.typing import Function

# An entry may differ by this many times our error, which is an estimate, and by this many of its
# own roundings.
_ERRORS, _ROUNDINGS = 3, 16
_MOST_LISTED = 20


def _arrays(tree: PyTree) -> list[Shaped[np.ndarray, "..."]]:
    leaves = flatten(tree, every_dataclass=True)[0]
    return [
        np.ma.filled(x.toarray() if hasattr(x, "toarray") else np.asanyarray(x), 0) for x in leaves
    ]


def _like(given: PyTree, ours: PyTree) -> list[Shaped[np.ndarray, "..."]]:
    """The given derivative's leaves in our shapes. Axes of length 1 do not matter."""
    shapes = [leaf.shape for leaf in _arrays(ours)]
    leaves = _arrays(
        np.array(given) if len(shapes) == 1 and isinstance(given, list | tuple) else given
    )
    if [x.squeeze().shape for x in leaves] != [
        tuple(k for k in shape if k != 1) for shape in shapes
    ]:
        raise ValueError(
            f"derivative must have shapes {shapes}, with the output's axes before those of x, got "
            f"{[leaf.shape for leaf in leaves]}"
        )
    return [leaf.reshape(shape) for leaf, shape in zip(leaves, shapes, strict=True)]


def _compared(found: FunctionEstimate, given: PyTree) -> Iterator[tuple[bool, str]]:
    """For each entry that is not confirmed: whether it differs, and a line about it."""
    ours = _arrays(found.gradient)
    numbered = flatten(found.gradient, every_dataclass=True)[1](range(len(ours)))
    paths = {
        leaf: jax.tree_util.keystr(path)
        for path, leaf in jax.tree.leaves_with_path(numbered)
        if isinstance(leaf, int)
    }
    columns = (
        _like(given, found.gradient),
        ours,
        _arrays(found.entry_error),
        _arrays(found.entry_status),
    )
    for number, (theirs, own, error, status) in enumerate(zip(*columns, strict=True)):
        eps = float(jnp.finfo(theirs.dtype).eps) if jnp.issubdtype(theirs.dtype, jnp.inexact) else 0
        theirs, own, error = (
            x.astype(complex if x.dtype.kind == "c" else float) for x in (theirs, own, error)
        )
        with np.errstate(invalid="ignore"):
            agrees = abs(theirs - own) <= _ERRORS * error + _ROUNDINGS * eps * abs(own)
        for index in map(tuple, np.argwhere(~agrees | (status != Status.OK))):
            name = paths.get(number, f"<leaf {number}>") + (
                f"[{', '.join(map(str, index))}]" if index else ""
            )
            note = "" if status[index] == Status.OK else f" ({Status(status[index]).name})"
            estimated = f"{own[index]:.10g} ± {error[index]:.2g}"
            line = f"{name or 'the slope'}: given {theirs[index]:.10g}, estimated {estimated}"
            yield bool(np.isfinite(own[index]) and not agrees[index]), line + note


def _listed(lines: list[str]) -> str:
    more = [f"and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
    return "".join(f"\n  {line}" for line in lines[:_MOST_LISTED] + more)


def check_grad(
    fun: Function, derivative: Function | PyTree, x: PyTree, **options: PyTree
) -> FunctionEstimate:
    """Check a hand-written gradient or Jacobian against `estimate`, entry by entry.

    Each entry may differ by three times our own `entry_error` for it. So there is no tolerance to
    choose, noise raises no false alarm, and a small entry is checked as closely as a large one.

    Args:
        fun: a function of x. It is run as a `blackbox`, unless x holds JAX's arrays.
        derivative: a function of x that returns the derivative, or the derivative itself. It has
            the shape that `estimate` gives, and may be a SciPy sparse matrix.
        x: the point, as in `estimate`.
        **options: those of `estimate`.

    Returns:
        The `FunctionEstimate`. A `RuntimeWarning` lists any entry that could not be checked, as at
        a kink.

    Raises:
        AssertionError: with a list of the entries that differ.
        ValueError: if the derivative has another shape.

    Examples:
        >>> try:
        ...     jsx.check_grad(lambda x: x @ x, lambda x: x * [2, 1], np.array([1.0, 3.0]))
        ... except AssertionError as error:
        ...     print(str(error).split(" ± ")[0])
        the derivative differs from the estimate in 1 of its entries:
          [1]: given 3, estimated 6
    """
    in_jax = any(isinstance(leaf, jax.Array) for leaf in flatten(x, every_dataclass=True)[0])
    found = estimate(fun if in_jax or isinstance(fun, BlackBox) else blackbox(fun), x, **options)
    if callable(derivative):
        derivative = derivative(x if in_jax else map_leaves(own_copy, x))
    entries = list(_compared(found, derivative))
    if wrong := [line for differs, line in entries if differs]:
        raise AssertionError(
            f"the derivative differs from the estimate in {len(wrong)} of its entries:"
            + _listed(wrong)
        )
    if entries:
        unchecked = _listed([line for _, line in entries])
        warnings.warn(
            f"these entries could not be checked:{unchecked}", RuntimeWarning, stacklevel=2
        )
    return found
