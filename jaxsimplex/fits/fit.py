"""`fit`: the gradient of a weighted least-squares fit to given samples."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import batch_shape, is_narrowed, upper_constant
from ..core.backend import numpy_rules
from ..core.fields import Axes
from ..core.precision import Format, narrow, parse_format, requested_format, widest
from ..linalg.dispatch import Method, check_implementation
from ..linalg.system import Constant
from ..simplex.constants import Constants, completed, into_float32
from ..simplex.solve import Estimate
from . import arguments, batch
from .arguments import held, real_array
from .model import Model, Sites

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int, PyTree

    from ..core.precision import FormatLike
    from ..core.typing import AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FitEstimate(Estimate):
    """What `fit` returns: an `Estimate` with the rest of the fitted model.

    Attributes:
        gradient: the model's gradient at `at`. It is NaN if no two samples differ.
        status: a `Status` code for each set.
        condition: the condition number of the weighted, centred points, over the kept directions.
        bound: a guarantee on the gradient's 2-norm error, given the caller's constants. It is inf
            without `lipschitz`, and where the samples do not determine the whole model.
        value: the model's value at `at`.
        hessian: the model's Hessian for `degree=2`, and otherwise None.
        rank: the number of directions in which a slope was fitted.
        residual: √(Σ wᵢ·rᵢ²), for the weights w and the residuals r.
        standard_error: the standard error of each entry of the gradient, if the residuals are
            independent noise with variances in proportion to 1/w. It is inf if the model has as
            many coefficients as there are samples.

    Examples:
        >>> found = jsx.fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> print(found.gradient.round(3), found.value.round(3), found.rank)
        [2.] 1.0 1
    """

    value: Float[Array, "*batch"]
    hessian: Float[Array, "*batch n n"] | None
    rank: Int[Array, "*batch"]
    residual: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch n"]


def _masked_samples(points: PyTree, values: PyTree) -> np.ndarray | None:
    """The samples with a masked value or coordinate."""
    masks = []
    if np.ma.is_masked(points):
        masks.append(np.ma.getmaskarray(points).any(-1))
    if np.ma.is_masked(values):
        masks.append(np.ma.getmaskarray(values))
    return np.asarray(np.any(np.broadcast_arrays(*masks), 0)) if masks else None


def _first_finite(array: np.ndarray, finite: np.ndarray, axis: int) -> np.ndarray:
    first = np.take_along_axis(array, finite.argmax(axis, keepdims=True), axis)
    return np.where(np.isfinite(first), first, 0)


def _near_zero(
    points: np.ndarray, at: AnyArray
) -> tuple[Float[np.ndarray, "... m n"], Float[np.ndarray, "... n"], Float[np.ndarray, "... n"]]:
    """float64 points with x64 off: offsets from `at`, which keep their digits in float32."""
    at = np.asarray(at, float)[..., None, :]
    first = _first_finite(points, np.isfinite(points).all(-1, keepdims=True), -2)
    origin = np.where(np.isfinite(at), at, first)
    with np.errstate(invalid="ignore"):
        return (
            points - origin,
            (at - origin)[..., 0, :],
            np.finfo(float).eps * abs(origin[..., 0, :]),
        )


def _dtype_of(at: object) -> np.dtype:
    """A list takes the precision of the other arguments."""
    dtype = getattr(at, "dtype", np.dtype(int))
    return dtype if dtype.kind == "f" else np.dtype(np.float32)


def _check_enough(weights: AnyArray | None, m: int) -> None:
    present = m
    if weights is not None and arguments.is_known(weights) and weights.size:
        present = int(np.count_nonzero(np.asarray(weights, float), axis=-1).max())
    if present < 2:
        kind = "samples" if m < 2 else "samples with a weight above 0"
        raise ValueError(f"too few samples: a fit needs at least 2 {kind}, got {present}")


def fit(
    points: Float[ArrayLike, "*#batch m n"],
    values: Float[ArrayLike, "*#batch m"],
    *,
    at: Float[ArrayLike, "*#batch n"] | None = None,
    weights: Float[ArrayLike, "*#batch m"] | None = None,
    intercept: bool = True,
    degree: int = 1,
    rcond: Float[ArrayLike, "*#batch"] | None = None,
    rank: Int[ArrayLike, "*#batch"] | None = None,
    ridge: Float[ArrayLike, "*#batch"] = 0.0,
    lipschitz: Float[ArrayLike, "*#batch"] | None = None,
    noise: Float[ArrayLike, "*#batch"] | None = None,
    abs_noise: Float[ArrayLike, "*#batch"] = 0.0,
    dtype: FormatLike | None = None,
    implementation: str | None = None,
) -> FitEstimate:
    """The gradient of the plane or quadratic that best fits samples that you already have.

        minimise  Σ wᵢ·(c + g·dᵢ + ½·dᵢᵀ·H·dᵢ - vᵢ)² + ridge·‖g‖²,   dᵢ = pointsᵢ - at

    Leading axes broadcast, and values that share their points share one factorisation. The
    gradient, value, Hessian and residual are differentiable in the values, points and weights.

    Args:
        points: shape (..., m, n), one sample to a row. A pandas frame works as its array does.
        values: shape (..., m). A sample that is masked, here or in `points`, is absent.
        at: where the gradient is wanted; by default the first point.
        weights: w, with shape (..., m). A weight of 0 marks an absent sample, whose point and
            value may be NaN. So sets of different sizes can share a batch.
        intercept: with False the model passes through the first sample, which gives the GSG.
        degree: 1 for a plane, with H = 0, or 2 for a quadratic. Where the samples do not determine
            H, the one with the least Frobenius norm is taken.
        rcond: leave out the directions in which the weighted points spread less than this share of
            their widest spread. These are the small singular values, which amplify noise.
        rank: keep at most this many directions.
        ridge: the weight of ‖g‖², which damps every direction.
        lipschitz: the Lipschitz constant of the gradient for degree 1, or of the Hessian for degree
            2, on a convex set that holds the points and `at`. Without it `bound` is inf.
        noise: as in `solve`.
        abs_noise: as in `solve`.
        dtype: as in `solve`.
        implementation: as in `solve`.

    Returns:
        A `FitEstimate`. With no more samples than variables, the gradient is the one of least norm.
        A sample that is not finite is left out, and the status says so. Points that lie in a plane
        to within their rounding give `RANK_DEFICIENT` and the gradient within that plane.

    Raises:
        ValueError: for a weight that is negative or not finite, or if no set has two samples. Under
            a trace these give the statuses `BAD_WEIGHT` and `RANK_DEFICIENT`.

    Examples:
        >>> found = jsx.fit([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.1, 4.9, 7.0])
        >>> print(f"{found.gradient[0]:.2f} ± {found.standard_error[0]:.2f}")
        1.98 ± 0.04
    """
    x, given = real_array(points, "points", "m, n"), real_array(values, "values", "m")
    masked, (m, n) = _masked_samples(points, values), x.shape[-2:]
    natural = jax.dtypes.canonicalize_dtype(widest(x.dtype, given.dtype, _dtype_of(at)))
    place = x[..., 0, :] if at is None else real_array(at, "at", "n")
    shares = None if weights is None else arguments.checked_weights(weights, "m")
    for name, array, size in (("values", given, m), ("weights", shares, m), ("at", place, n)):
        if array is not None and array.shape[-1] != size:
            raise ValueError(
                f"{name} must have shape (..., {size}) for points of shape {x.shape}, "
                f"got {array.shape}"
            )
    if masked is not None:
        shares = (
            (~masked).astype(natural) if shares is None else shares * (~masked).astype(shares.dtype)
        )
    _check_enough(shares, m)
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")

    fmt = parse_format(widest(natural, np.float32)) if dtype is None else requested_format(dtype)
    wide = widest(natural, fmt.carrier, np.float32)
    how = arguments.regularisation(rcond, rank, ridge, wide)
    leading = {"points": x.shape[:-2], "values": given.shape[:-1], "at": place.shape[:-1]}
    leading |= {} if shares is None else {"weights": shares.shape[:-1]}
    shape = batch_shape(
        **leading, **{k: v.shape for k, v in how._asdict().items() if v is not None}
    )
    named = {"lipschitz": lipschitz, "noise": noise, "abs_noise": abs_noise}
    known = {k: upper_constant(v, k, wide, shape) for k, v in named.items() if v is not None}
    constants = None if lipschitz is None else completed(known, parse_format(given.dtype), wide)

    point_eps, rounding, offset = parse_format(x.dtype).eps, np.zeros(n), None
    if (
        isinstance(x, np.ndarray)
        and (is_narrowed(x) or is_narrowed(place))
        and arguments.is_known(place)
    ):
        x, place, rounding = _near_zero(x.astype(float), place)
    if isinstance(given, np.ndarray) and is_narrowed(given):
        offset = held(_first_finite(given, np.isfinite(given), -1)[..., 0], wide)
        given, constants = into_float32(given, constants, True)
    constant = Constant.FREE if intercept else Constant.FIRST_ROW
    model = Model(
        constant,
        arguments.checked_degree(degree, m, n),
        fmt,
        max(point_eps, parse_format(wide).eps),
    )
    method = Method(fmt, "svd", check_implementation(implementation))
    arrays = (held(a, wide) for a in (x, np.ones(m) if shares is None else shares, place, rounding))
    return over_batch(
        model, method, Sites._make((*arrays, how)), held(given, wide), constants, offset
    )


def in_format(x: Float[Array, "*shape"], fmt: Format) -> Float[Array, "*shape"]:
    return x if x.dtype == fmt.storage and not fmt.emulated else narrow(x, fmt)


@jax.jit(static_argnums=(0, 1))
def over_batch(
    model: Model,
    method: Method,
    sites: Sites,
    values: Float[Array, "*#batch m"],
    constants: Constants | None,
    offset: Float[Array, "..."] | None,
) -> FitEstimate:
    """For checked arrays with any leading axes. `offset` was subtracted from the values."""
    ranks = Sites._make((2, 1, 1, 1, 0))
    shapes = jax.tree.map(
        lambda rank, part: [x.shape[: x.ndim - rank] for x in jax.tree.leaves(part)], ranks, sites
    )
    own = np.broadcast_shapes(*(shape for part in shapes for shape in part))
    with numpy_rules():
        axes = Axes(np.broadcast_shapes(own, values.shape[:-1]), own)
        flat = jax.tree.map(
            lambda rank, part: jax.tree.map(lambda x: axes.of_sets(x, rank), part), ranks, sites
        )
        found = axes.over_fields(
            lambda *field: batch.results(model, method, (flat, *field)), values, constants
        )
        fields = found._asdict()
        fields["value"] = found.value if offset is None else found.value + offset
        fields["bound"] = jnp.full_like(found.value, np.inf) if found.bound is None else found.bound
        for name in ("gradient", "hessian"):
            fields[name] = jax.tree.map(lambda x: in_format(x, model.format), fields[name])
    return FitEstimate(**fields)
