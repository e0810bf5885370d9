"""`Estimate.bound` holds, needs each of its terms, and is tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsimplex as jsx
from bench.tightness import measure
from jaxsimplex.simplex import residual_bound as residual

from ..campaign import trial

pytestmark = pytest.mark.optimised

SMALL = ("gsg", 2, 2, "bfloat16", 3000)


@pytest.mark.parametrize(
    ("method", "p", "n", "dtype", "options"),
    [
        ("gsg", 5, 2, "float32", {"solver": "qr"}),
        ("gcsg", 2, 5, "float64", {}),
        ("gcsg", 3, 3, "float16", {"native": False}),
        ("gacsg", 3, 3, "float32", {"shared": True}),
        ("gacsg", 2, 4, "bfloat16", {}),
        ("from_points", 18, 18, "float64", {}),
    ],
)
def test_small_campaign(method, p, n, dtype, options, strict):
    sets = 100 if p > 10 else 1000
    found = [trial(seed, method, p, n, dtype, sets, **options) for seed in range(6)]
    assert sum(outcome.violations for outcome in found) == 0
    assert np.mean([np.isfinite(outcome.bound) for outcome in found]) > 0.2


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_any_seed(seed):
    assert trial(seed, *SMALL).violations == 0


def magnitudes(low, high):
    return st.builds(lambda s, e: s * 2.0**e, st.sampled_from([-1, 1]), st.floats(low, high))


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(*(magnitudes(-100, 40) for _ in range(5)))
def test_a_parabola_at_any_scale(x, step, offset, slope, bend):
    s = jsx.gsg(np.float32([x]), np.float32([[step]]))
    moved = np.asarray(s.points, float)[:, 0] - float(s.x[0])
    terms = np.array([offset + 0 * moved, slope * moved, bend * moved**2 / 2])
    own = 1e-15 * np.abs(terms).sum(0).max()
    found = jsx.solve(s, np.float32(terms.sum(0)), lipschitz=abs(bend), abs_noise=own)
    assert np.isinf(found.bound) or abs(float(found.gradient[0]) - slope) <= found.bound


@pytest.mark.parametrize(
    ("term", "removed"),
    [
        ("_truncation_rows", lambda *_: 0),
        ("value_errors", lambda values, *_: jnp.zeros_like(values)),
        ("_residual_rows", lambda *_: 0),
    ],
)
def test_the_campaign_catches_a_missing_term(term, removed, monkeypatch):
    monkeypatch.setattr(residual, term, removed)
    jax.clear_caches()
    try:
        assert trial(0, *SMALL).violations > 0
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(("kind", "limit"), [("gaussian", 50), ("orthogonal", 15)])
def test_tightness_in_float32(kind, limit):
    near_best = measure("gsg", kind, 1e-3, 1000)
    assert near_best["finite"] >= 0.99 and near_best["bound/error"] <= limit
    assert kind != "gaussian" or measure("gsg", kind, 1e-4, 1000)["paper/bound"] >= 10


def test_missing_constants_give_inf_and_a_general_stencil_takes_its_own():
    s = jsx.gsg([1.0, 2.0], [[0.1, 0.0], [0.0, 0.1]])
    values = np.sum(np.asarray(s.points) ** 2, axis=-1)
    assert jsx.solve(s, values).bound == np.inf
    exact = jsx.bounds.truncation(s, 2.0)
    found = jsx.solve(jsx.general(s.points, s.A, s.B), values, truncation=exact)
    assert np.linalg.norm(found.gradient - np.array([2, 4])) <= found.bound < 1.001 * exact
