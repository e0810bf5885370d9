"""Both implementations of the steps' measures, against exact arithmetic on the stencil's points."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.simplex.step_measures import measures

SETS, P, N = 43, 3, 5
exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


@pytest.fixture(params=["native", "xla"])
def library(request):
    """Only a CPU's kernel measures steps."""
    if request.param == "native":
        request.getfixturevalue("on_cpu")
    return request.getfixturevalue("kernel") if request.param == "native" else None


def stencil(method, dtype, scale):
    """Steps both shorter and longer than x; some along an axis, and some at x = 0."""
    rng = np.random.default_rng(0)
    x = scale * rng.normal(size=(SETS, N)) * (rng.random((SETS, 1)) < 0.8)
    steps = scale * rng.normal(size=(SETS, P, N)) * 10.0 ** rng.integers(-3, 2, (SETS, P, 1))
    steps[:, 0, 1:] = 0
    x, steps = x.astype(dtype), steps.astype(dtype)
    if method != "gacsg":
        return getattr(jsx, method)(x, steps)
    stretch = np.where(rng.random((SETS, P, 1)) < 0.5, 2, rng.uniform(0.5, 2, steps.shape))
    return jsx.gacsg(x, steps, (stretch * steps).astype(dtype))


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["gsg", "gcsg", "gacsg"])
@pytest.mark.parametrize(
    ("dtype", "scale"), [("float32", 1e-25), ("float32", 1e30), ("float64", 1.0)]
)
def test_against_exact_arithmetic(method, dtype, scale, library):
    s = stencil(method, dtype, scale)
    found = jax.jit(lambda s: measures(s, np.dtype(dtype), library))(s)
    points, close = exact(np.asarray(s.points)), 8 * np.finfo(dtype).eps
    forward, backward = points[:, 1 : P + 1] - points[:, :1], points[:, :1] - points[:, P + 1 :]

    def length(steps):
        return np.linalg.norm(steps.astype(float), axis=-1)

    longer = np.maximum(abs(forward), abs(backward)) if method == "gcsg" else forward
    np.testing.assert_allclose(found.ahead, length(longer), rtol=close)
    if method == "gsg":
        return
    np.testing.assert_array_equal(found.axes, np.sum((forward != 0) | (backward != 0), -1))
    if method == "gacsg":
        np.testing.assert_allclose(found.behind, length(backward), rtol=close)
        squares = np.sum(forward**2, -1) * np.sum(backward**2, -1)
        sine = np.sqrt((1 - np.sum(forward * backward, -1) ** 2 / squares).astype(float))
        np.testing.assert_allclose(found.sine, sine, atol=close)
        binade = np.vectorize(lambda x: Fraction(2) ** math.frexp(x)[1], otypes=[object])
        sizes = [binade(np.max(abs(steps), -1, keepdims=True)) for steps in (forward, backward)]
        forward, backward = (
            steps * np.maximum(*sizes) / size
            for steps, size in zip((forward, backward), sizes, strict=True)
        )
    gap, mismatch = np.sum(abs(forward - backward), -1).astype(float), np.asarray(found.mismatch)
    assert 0 < np.mean(gap == 0) < 1
    np.testing.assert_array_equal(mismatch == 0, gap == 0)
    assert np.all(mismatch >= gap * (1 - close))
    assert np.all(mismatch <= gap + close * (length(forward) + length(backward)))


def test_a_gap_that_underflows_is_not_taken_for_none(library):
    s = jsx.gcsg(np.float32([[1.3e-37, 0]]), np.float32([[[1.7e-35, 1], [0, 1e-37]]]))
    points = exact(np.asarray(s.points))[0]
    gap = abs(points[1] + points[3] - 2 * points[0]).sum()
    found = np.asarray(measures(s, np.dtype("float32"), library).mismatch)[0]
    assert 0 < gap < np.finfo("float32").tiny <= found[0] and found[1] == 0
