"""Random sample sets for the tests and for bench/."""

import numpy as np

import jaxsimplex as jsx

DTYPES = ["float64", "float32", "bfloat16", "float16"]
METHODS = ["gsg", "gcsg", "gacsg"]


def conditioned(rng, p, n, kappa):
    """One p×n matrix of norm 1 for each condition number."""
    kappa, k = np.asarray(kappa, float), min(p, n)
    left, right = (np.linalg.qr(rng.normal(size=(*kappa.shape, side, k)))[0] for side in (p, n))
    values = kappa[..., None] ** -np.linspace(0, 1, k)
    return (left * values[..., None, :]) @ right.mT


def stencil(method, x, directions, reflections=None, **options):
    if method == "gacsg":
        return jsx.gacsg(x, directions, reflections, **options)
    if method == "from_points":
        return jsx.from_points(jsx.gsg(x, directions, **options).points)
    return getattr(jsx, method)(x, directions, **options)


def hostile_systems(count, p, n, dtype):
    """Gaussian directions and values, with one fault or another in a few sets of every 40."""
    rng = np.random.default_rng(0)
    steps, values = rng.normal(size=(count, p, n)), rng.normal(size=(count, p + 1))
    values[:, 0] = 0
    steps[1::40, 0, 0], values[2::40, -1], steps[3::40, 0] = np.nan, np.inf, 0
    steps[4::40, -1], steps[5::40, :, -1] = steps[4::40, 0], steps[5::40, :, 0]
    steps[6::40], steps[7::40, :, 0] = 0, 2.0**-9 * steps[7::40, :, 0]
    return steps.astype(dtype), values.astype(dtype)
