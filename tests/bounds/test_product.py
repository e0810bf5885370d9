"""The products that the paper's formulas are made of, against exact fractions."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxsimplex.bounds.geometry import product


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_is_just_above_the_exact_product_over_the_whole_range(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    powers = rng.integers(info.minexp, info.maxexp, (4, 2000))
    factors = np.ldexp(rng.uniform(1, 1.99, powers.shape), powers).astype(dtype)
    found = jax.jit(lambda a, b, c, d: product(a, b, 0.3, c, over=d))(*factors)
    for (*above, below), size in zip(factors.T.tolist(), found.tolist(), strict=True):
        exact = math.prod(map(Fraction, (*above, 0.3))) / Fraction(below)
        most = exact * Fraction(1 + 64 * float(info.eps)) + 2 * Fraction(float(info.tiny))
        assert exact <= size <= most or (size == math.inf and most > float(info.max))


def test_zero_inf_and_nan():
    cases = [
        (0, 1e300, 1, 0),
        (0, np.inf, 1, np.inf),
        (np.nan, 1, 1, np.inf),
        (1e-300, np.inf, 1e300, np.inf),
        (1e-300, 1e-300, 0, np.inf),
        (1e300, 1e300, np.inf, np.finfo(float).tiny),
    ]
    *factors, wanted = np.array(cases).T
    found = jax.jit(lambda a, b, c: product(a, b, over=c))(*factors)
    np.testing.assert_array_equal(found, wanted)
