"""Trials of `solve`, `solve_hessian` and `bounds.total`."""

import functools

import jax
import numpy as np

import jaxsimplex as jsx
from testbed.sets import stencil

from .draws import Draws, Outcome, above, length, wide, within_span


@functools.cache
def transformed(function, way, *options):
    run = functools.partial(function, **dict(options))
    return {"eager": run, "jit": jax.jit(run), "vmap": jax.jit(jax.vmap(run))}[way]


def solved(function, s, values, constants, way, options):
    """Constants stay float64 on the host; under a trace they take JAX's own float."""
    held = np.float64 if way == "eager" else jax.dtypes.canonicalize_dtype(float).type
    constants = {name: above(value, held) for name, value in constants.items()}
    return transformed(function, way, *sorted(options.items()))(s, values, **constants)


def exact_system(method, points):
    """M, and the weights of each row on the first and the second side."""
    steps = points[:, 1:] - points[:, :1]
    if method in ("gsg", "from_points"):
        return steps, np.ones(steps.shape[:2])
    forward, backward = np.split(steps, 2, axis=1)
    weight = (
        (length(backward) / length(forward)) ** 2 if method == "gacsg" else 1 + 0 * forward[..., 0]
    )
    return np.nan_to_num(weight[..., None] * forward - backward, posinf=0, neginf=0), weight


def worst_signs(draws, method, rows, weight):
    """For the values' errors, so that all push the gradient one way: that of M⁺'s largest gain."""
    rows = np.nan_to_num(rows / np.abs(rows).max((1, 2), keepdims=True)).astype("float32")

    def applied(matrix, vector):
        s = jsx.gsg(np.zeros(matrix.shape[-1], "float32"), matrix)
        found = jsx.solve(s, np.pad(vector, ((0, 0), (1, 0))).astype("float32"), solver="qr")
        return np.nan_to_num(np.asarray(found.gradient, float), posinf=0, neginf=0)

    pull = applied(rows.mT, applied(rows, np.ones(weight.shape)))
    if method in ("gsg", "from_points"):
        return np.sign(np.column_stack([-pull.sum(1), pull]))
    return np.sign(np.column_stack([np.sum(pull * (1 - weight), 1), pull, -pull]))


def built(draws, method, p, n, dtype, shared, narrowed):
    """A stencil, and the x that its gradient is wanted at."""
    x, *steps = (a.astype(float) for a in draws.geometry(p, n))
    if shared:
        steps = [a[np.argmax(draws.ordinary)] for a in steps]
        draws.ordinary &= length(x) < 4 * length(x[np.argmax(draws.ordinary)])
    x, steps = x if narrowed else x.astype(dtype), [a.astype(dtype) for a in steps]
    s = stencil(method, x, *steps, dtype=dtype)
    return s, wide(s.points[:, 0] if method == "from_points" else x)


def gradients(
    seed,
    sets,
    method,
    p,
    n,
    dtype,
    way="eager",
    values=None,
    shared=False,
    narrowed=False,
    **options,
):
    """`values` is their dtype if it is not the points'. A `narrowed` x comes in float64."""
    draws, first_order = Draws(seed, sets, dtype), method in ("gsg", "from_points")
    s, x = built(draws, method, p, n, dtype, shared, narrowed)
    f, points = draws.polynomial(n, 2 if first_order else 3), wide(s.points)
    rows, weight = exact_system(method, points)
    signs = worst_signs(draws, method, rows, weight)
    noisy, constants = draws.values(*f.at(points - x[:, None]), signs, values or dtype)
    constants["lipschitz"] = f.bowl + f.second if first_order else f.third
    constants["hessian_norm"] = f.bowl + f.second
    options = {"dtype" if name == "solve" else name: value for name, value in options.items()}
    found = solved(jsx.solve, s, noisy, constants, way, options)
    error = length(within_span(wide(found.gradient) - f.slope, rows))
    return Outcome(error, wide(found.bound), draws.ordinary)


def general(seed, sets, p, n, dtype, way="eager", **options):
    """The GSG of a linear function in general form, with each row scaled by any power of two."""
    draws = Draws(seed, sets, dtype)
    s, x = built(draws, "gsg", p, n, dtype, False, False)
    f, points, info = draws.polynomial(n, 1), wide(s.points), np.finfo(s.A.dtype)
    powers = draws.rng.integers(info.minexp - info.nmant, info.maxexp, (sets, p, 1))
    scales = np.ldexp(
        wide(1),
        np.where(draws.sometimes(0.5, 1, 1), powers[:, :1], powers * draws.sometimes(0.5, 1, 1)),
    )
    steps = points[:, 1:] - points[:, :1]
    rows = wide((scales * steps).astype(info.dtype))
    weights = (scales * np.hstack([-np.ones((p, 1)), np.eye(p)])).astype(info.dtype)
    # Rounding A makes an error even in exact arithmetic; it goes into the values as noise.
    exact, own_error = f.at(points - x[:, None])
    slack = np.abs(np.sum((rows / scales - steps) * f.slope[:, None], -1)).max(1)
    signs = worst_signs(draws, "gsg", steps, np.ones((sets, p)))
    noisy, constants = draws.values(exact, own_error, signs, dtype)
    constants["abs_noise"] = constants["abs_noise"] + 2 * np.nan_to_num(slack, nan=np.inf)
    whole = jsx.general(np.asarray(s.points), rows.astype(info.dtype).mT, weights)
    found = solved(
        jsx.solve, whole, noisy, constants | {"truncation": np.zeros(sets)}, way, options
    )
    error = length(within_span(wide(found.gradient) - f.slope, rows))
    return Outcome(error, wide(found.bound), draws.ordinary)


def paper(seed, sets, method, p, n, dtype, hessian=True):
    """`bounds.total` against a solve in float64. The paper leaves out underflow, so no edges."""
    draws = Draws(seed, sets, dtype, edges=False)
    x, forward, _ = (a.astype(float) for a in draws.geometry(p, n))
    s = stencil(method, *(a.astype(dtype) for a in (x, forward, 0.7 * forward)))
    f, points = draws.polynomial(n, 2 if method == "gsg" else 3), wide(s.points)
    rows, weight = exact_system(method, points)
    exact, own_error = f.at(points - points[:, :1])
    noisy, stated = draws.values(exact, own_error, worst_signs(draws, method, rows, weight), dtype)
    stated |= {"hessian_norm": f.bowl + f.second} if hessian else {}
    lipschitz = above(f.bowl + f.second if method == "gsg" else f.third)
    bound = jsx.bounds.total(s, noisy, lipschitz, **{k: above(v) for k, v in stated.items()})
    error = length(within_span(wide(jsx.solve(s, noisy).gradient) - f.slope, rows))
    return Outcome(error, wide(bound), draws.ordinary & hessian)


def hessians(seed, sets, method, p, n, dtype, way="eager", inner=0, narrowed=False, **options):
    """`inner` is the number of inner directions of their own, or 0 for the default ones."""
    draws = Draws(seed, sets, dtype)
    x, forward, back = (a.astype(float) for a in draws.geometry(p, n))
    x = x if narrowed else x.astype(dtype)
    own = back[:, :inner].astype(dtype) if inner else None
    s = getattr(jsx, method)(x, forward.astype(dtype), own, dtype=dtype)
    f, moves = draws.polynomial(n, 3 if method == "gsh" else 4), wide(s.points) - wide(x)[:, None]
    # Points one step away enter every second difference with the other sign.
    one_step = np.count_nonzero(s._corners.points, axis=1) == 1
    signs = np.where(
        draws.sometimes(0.3, 1), np.sign(draws.normal(s.point_count)), 1 - 2 * one_step
    )
    noisy, constants = draws.values(*f.at(moves), signs, dtype)
    steps = wide(s.directions), wide(s.inner)
    reach = np.maximum(length(moves).max(1), sum(length(rows).max(1) for rows in steps))
    constants["lipschitz"] = f.third if method == "gsh" else f.fourth
    constants["gradient_norm"] = np.nan_to_num(f.steepest(reach), nan=np.inf)
    options = {"dtype" if name == "solve" else name: value for name, value in options.items()}
    found = solved(jsx.solve_hessian, s, noisy, constants, way, options)
    error = within_span(within_span(wide(found.hessian) - f.hessian, steps[1]).mT, steps[0])
    return Outcome(length(error.reshape(sets, -1)), wide(found.bound), draws.ordinary)
