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
