"""Trials of `estimate`, on black boxes that are exact to their last rounding."""

import functools

import jax
import numpy as np

import jaxsimplex as jsx

from .draws import Draws, Outcome, Polynomial, above, length, wide, within_span

_CURRENT = {}


def evaluate(y, index):
    f, x = Polynomial(*(part[index, None] for part in _CURRENT["f"])), _CURRENT["x"][index]
    with np.errstate(all="ignore"):
        return f.at((wide(y) - x)[None, None])[0].astype(float).astype(y.dtype)[0, 0]


def one(method, step, limits, index, x, rows, scale, room, constants):
    if isinstance(index, int):
        fun = jsx.blackbox(functools.partial(evaluate, index=index))
    else:
        box = jsx.blackbox(evaluate, result_shape=jax.ShapeDtypeStruct((), x.dtype))
        fun = functools.partial(box, index=index)
    options = {"lower": x - room} if limits else {}
    found = jsx.estimate(
        fun, x, method=method, directions=rows, step=step or scale, **options, **constants
    )
    return found.gradient, found.bound, found.status


@functools.cache
def compiled(*static):
    return jax.jit(jax.vmap(functools.partial(one, *static)))


def estimates(seed, sets, method, p, n, dtype, way="eager", step=None, limits=False, linear=False):
    """With p = 0 the directions are the axes. `step` is None for a random one.

    A `linear` function whose slope stands clear of the rounding must get a leading digit right.
    """
    draws = Draws(seed, sets, dtype)
    x, rows, _ = draws.geometry(p or n, n)
    scale = np.clip(np.abs(rows).max((1, 2)), draws.info.tiny, draws.info.max / 4).astype(dtype)
    x, rows = x.astype(dtype), np.nan_to_num(rows / wide(scale)[:, None, None]).astype(dtype)
    if p:  # whole numbers, as people write them, can leave the points exactly on their lines
        rows = np.where(draws.ordinary[:, None, None], np.round(8 * rows) / 8, rows).astype(dtype)
    f = draws.polynomial(n, 1 if linear else 2 if method == "gsg" else 3)
    _CURRENT.update(f=f, x=wide(x))
    room = (np.abs(draws.normal(n)) * scale[:, None] * ~draws.sometimes(0.6, n)).astype(dtype)
    # The pair that a bound rests on lies within this of x, unless the search climbs very far.
    reach = wide(scale) * 4 if step is None else 2 * np.maximum(np.abs(wide(x)).max(1), 1)
    own_error = f.at(np.repeat(reach[:, None, None], n, 2))[1]
    own_error = np.where(np.isnan(own_error), np.inf, own_error)  # where the reach overflowed
    held = np.float64 if way == "eager" else jax.dtypes.canonicalize_dtype(float).type
    constants = {
        "lipschitz": above(f.bowl + f.second if method == "gsg" else f.third, held),
        "hessian_norm": above(f.bowl + f.second, held),
        "abs_noise": above(own_error, held),
    }
    arrays = x, rows if p else None, scale, room, constants
    if way == "eager":
        each = (jax.tree.map(lambda a, i=i: a[i], arrays) for i in range(sets))
        found = zip(
            *(one(method, step, limits, i, *own) for i, own in enumerate(each)), strict=True
        )
    else:
        found = compiled(method, step, limits)(np.arange(sets), *arrays)
    gradient, bound, status = (wide(np.array(part)) for part in found)
    error = length(within_span(gradient - f.slope, wide(rows)) if p else gradient - f.slope)
    if linear:
        step = np.maximum(np.abs(wide(x)), 1).min(1) * draws.eps**0.5
        floor = np.maximum(draws.eps * f.offset / step, float(draws.info.tiny) / draws.eps)
        clear = (status == 0) & (length(f.slope) > 1e3 * floor)
        bound = np.minimum(bound, np.where(clear, length(f.slope) / 2, np.inf))
    return Outcome(error, bound, draws.ordinary & (not limits) & (p == 0 or p >= n))
