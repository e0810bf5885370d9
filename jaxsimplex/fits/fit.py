"""`fit`: the gradient of a weighted least-squares fit to given samples."""

from __future__ import annotations

import dataclasses
import reprlib
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import batch_shape, upper_constant
from ..core.backend import numpy_rules
from ..core.decimals import printing_error
from ..core.fields import Axes
from ..core.norms import gamma
from ..core.precision import Format, narrow, parse_format, requested_format, widest
from ..linalg.dispatch import Method, check_implementation
from ..linalg.system import Constant, Regularisation
from ..simplex.solve import Estimate
from . import arguments, batch
from .arguments import held, sample_array
from .given import Given, float_dtype, real_parts, without_narrowing
from .model import Allowed, Model, Sites
from .scattered import Scattered

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float, Int, Num, PyTree, Real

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
            without `lipschitz`, where the samples do not determine the whole model, and where the
            residual proves the constants false.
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


def _checked_at(at: object, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The place and the points. Times are brought to one unit."""
    place = sample_array(at, "at", "n")
    kinds = {place.dtype.kind, points.dtype.kind}
    if kinds & set("Mm"):
        if len(kinds) > 1:
            raise TypeError(f"at is {place.dtype} and points is {points.dtype}; both must be times")
        place, points = (x.astype(np.result_type(place, points)) for x in (place, points))
    if arguments.is_known(place) and not np.isfinite(np.asarray(place)).all():
        raise ValueError(f"at must be finite, got {reprlib.repr(at)}")
    return place, points


def _check_enough(weights: AnyArray | None, m: int) -> None:
    present = m
    if weights is not None and arguments.is_known(weights) and weights.size:
        present = int(np.count_nonzero(np.asarray(weights, float), axis=-1).max())
    if present < 2:
        kind = "samples" if m < 2 else "samples with a weight above 0"
        raise ValueError(f"too few samples: a fit needs at least 2 {kind}, got {present}")


def fit(
    points: Real[ArrayLike, "*#batch m n"],
    values: Num[ArrayLike, "*#batch m"],
    *,
    at: Real[ArrayLike, "*#batch n"] | None = None,
    weights: Float[ArrayLike, "*#batch m"] | None = None,
    period: Float[ArrayLike, "..."] | None = None,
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

    NumPy's float64, integers and times keep their digits. Called eagerly on them, it computes in
    float64, and outside JAX's 64-bit mode it returns NumPy arrays.

    Args:
        points: shape (..., m, n), one sample to a row. A pandas frame works as its array does.
            With `datetime64` or `timedelta64` the slopes are for each second.
        values: shape (..., m), real or complex. A sample that is masked, here or in `points`, is
            absent.
        at: where the gradient is wanted; by default the first point that is present.
        weights: w, with shape (..., m). A weight of 0 marks an absent sample, whose point and
            value may be NaN. So sets of different sizes can share a batch.
        period: the length after which the function repeats, for all axes or for each, with None
            for one that does not. Each point is taken at its copy that is nearest to `at`.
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
        ValueError: for a weight that is negative or not finite, if no set has two samples, if
            `rcond` is above 1, if `at` is not finite, or if a period is not positive. Under a trace
            these give the statuses `BAD_WEIGHT`, `RANK_DEFICIENT` and `NONFINITE_POINT`.

    Examples:
        >>> found = jsx.fit([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.1, 4.9, 7.0])
        >>> print(f"{found.gradient[0]:.2f} ± {found.standard_error[0]:.2f}")
        1.98 ± 0.04
    """
    x = sample_array(points, "points", "m, n")
    given = sample_array(values, "values", "m", may_be_complex=True)
    masked, (m, n) = _masked_samples(points, values), x.shape[-2:]
    place, x = (None, x) if at is None else _checked_at(at, x)
    shares = None if weights is None else arguments.checked_weights(weights, "m")
    arrays = {"values": (given, m), "weights": (shares, m), "at": (place, n)}
    leading = {"points": x.shape[:-2]}
    for name, (array, size) in arrays.items():
        if array is None:
            continue
        if array.shape[-1] != size:
            raise ValueError(
                f"{name} must have shape (..., {size}) for points of shape {x.shape}, "
                f"got {array.shape}"
            )
        leading[name] = array.shape[:-1]
    if masked is not None:
        shares = np.ones(m, np.float32) if shares is None else shares
        shares = shares * (~masked).astype(shares.dtype)
    _check_enough(shares, m)
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")
    constant = Constant.FREE if intercept else Constant.FIRST_ROW
    degree = arguments.checked_degree(degree, m, n)
    named = {"lipschitz": lipschitz, "noise": noise, "abs_noise": abs_noise}
    # A list, or an integer, takes the precision of the other arguments.
    data = [x, given]
    if place is not None and hasattr(at, "dtype") and place.dtype.kind == "f":
        data.append(place)

    def work() -> FitEstimate:
        natural = float_dtype(*data)
        fmt = parse_format(natural) if dtype is None else requested_format(dtype)
        wide = widest(natural, fmt.carrier)
        how = arguments.regularisation(rcond, rank, ridge, wide)
        options = {k: v.shape for k, v in how._asdict().items() if v is not None}
        shape = batch_shape(**leading, **options)
        known = {k: upper_constant(v, k, wide, shape) for k, v in named.items() if v is not None}
        parts = given
        if is_complex := given.dtype.kind == "c":
            parts = real_parts(given, 0)
            parts = parts.reshape(2, *[1] * (len(shape) + 1 - given.ndim), *given.shape)
        readable = shares is not None and arguments.is_known(shares)
        printing = printing_error(x, np.asarray(shares) > 0 if readable else True)
        samples = Scattered(
            Given.of(x, wide),
            Given.of(parts, wide),
            None if shares is None else held(shares, wide),
            None if place is None else Given.of(place, wide),
            arguments.checked_period(period, n, wide),
            None if printing is None else held(printing, wide),
        )
        model = Model(constant, degree, fmt, max(samples.points.eps, parse_format(wide).eps))
        method = Method(fmt, "svd", check_implementation(implementation))
        return _fitted(
            model, method, is_complex, samples, how, None if lipschitz is None else known
        )

    return without_narrowing(work, data, (place, shares, period, rcond, rank, ridge, named))


@jax.jit(static_argnums=(0, 1, 2))
def _fitted(
    model: Model,
    method: Method,
    is_complex: bool,
    samples: Scattered,
    how: Regularisation,
    constants: dict[str, Array] | None,
) -> FitEstimate:
    """The real and the imaginary part of complex values are on their first axis."""
    with numpy_rules():
        sites, (values, level) = samples.sites(how, constants is not None), samples.rises()
        stated = None if constants is None else samples.stated(values, is_complex, **constants)
        found = over_batch(model, method, sites, values, stated)
        found = dataclasses.replace(found, value=found.value + level)
        return _joined(found) if is_complex else found


def _joined(parts: FitEstimate) -> FitEstimate:
    """The fit of complex values, from those of their two parts."""

    def number(x: Array) -> Array:
        return lax.complex(*x.astype(widest(x.dtype, np.float32)))

    return FitEstimate(
        gradient=number(parts.gradient),
        status=parts.status.max(0),
        condition=parts.condition.max(0),
        bound=parts.bound.sum(0) * (1 + gamma(2, parts.bound.dtype)),
        value=number(parts.value),
        hessian=jax.tree.map(number, parts.hessian),
        rank=parts.rank.min(0),
        residual=jnp.hypot(*parts.residual),
        standard_error=jnp.hypot(*parts.standard_error),
    )


def in_format(x: Float[Array, "*shape"], fmt: Format) -> Float[Array, "*shape"]:
    return x if x.dtype == fmt.storage and not fmt.emulated else narrow(x, fmt)


@jax.jit(static_argnums=(0, 1))
def over_batch(
    model: Model,
    method: Method,
    sites: Sites,
    values: Float[Array, "*#batch m"],
    stated: Allowed | None = None,
) -> FitEstimate:
    """For checked arrays with any leading axes."""
    ranks = Sites._make((2, 1, 1, 1, 0, 1))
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
            lambda field, _: batch.results(model, method, (flat, *field)), (values, stated), None
        )
        fields = found._asdict()
        fields["bound"] = jnp.full_like(found.value, np.inf) if found.bound is None else found.bound
        for name in ("gradient", "hessian"):
            fields[name] = jax.tree.map(lambda x: in_format(x, model.format), fields[name])
    return FitEstimate(**fields)
