"""`Estimate.bound` holds, needs each of its terms, and is tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsimplex as jsx
from jaxsimplex.simplex import residual_bound, truncation
from testbed.campaign import plan
from testbed.campaign.plan import Trial
from testbed.campaign.stencils import gradients, hessians
from testbed.tightness import measure

pytestmark = pytest.mark.optimised

SMALL = Trial(gradients, ("gsg", 2, 2, "bfloat16"), {"solve": "bfloat16"})
SLICE = [
    Trial(gradients, ("gsg", 5, 2, "float32"), {"solver": "qr", "way": "jit"}, x64=False),
    Trial(gradients, ("gcsg", 2, 5, "float64"), {"way": "vmap"}),
    Trial(gradients, ("gcsg", 3, 3, "float16"), {"values": "float64"}, x64=False),
    Trial(gradients, ("gacsg", 3, 3, "float32"), {"shared": True}),
    Trial(gradients, ("gacsg", 2, 4, "bfloat16"), {"solve": "bfloat16"}),
    Trial(gradients, ("from_points", 18, 18, "float64")),
    Trial(hessians, ("gsh", 2, 3, "float32"), {"narrowed": True}, x64=False),
    Trial(hessians, ("gcsh", 2, 2, "float64"), {"inner": 1, "way": "vmap"}),
]


@pytest.mark.slow_cases("xla-(?!gradients gsg)")
@pytest.mark.parametrize("trial", SLICE, ids=str)
@pytest.mark.slow_cases("xla-gradients gsg 5 2")
def test_a_slice_of_the_campaign(trial, implementation):
    found = trial(0, 500 if 18 in trial.arguments else 6000, implementation)
    assert found.violations == 0
    assert np.mean(np.isfinite(found.bound)) > 0.2
    assert np.mean(np.isfinite(found.bound[found.ordinary])) >= 0.99


@pytest.mark.slow_cases("pairs|span|divisions|traced|norm|list|wider")
@pytest.mark.parametrize("fault", plan.FAULTS)
def test_the_trials_that_found_faults(fault):
    trial = plan.FAULTS[fault]
    found = trial(0, 400 if trial.run is plan.estimates else 20_000)
    assert found.violations == 0 and np.isfinite(found.bound).any()


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_any_seed(seed):
    assert SMALL(seed, 3000).violations == 0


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "term", "removed"),
    [
        (truncation, "row_errors", lambda *_: 0),
        (residual_bound, "value_errors", lambda values, *_: jnp.zeros_like(values)),
    ],
)
def test_the_campaign_catches_a_missing_term(module, term, removed, monkeypatch):
    monkeypatch.setattr(module, term, removed)
    jax.clear_caches()
    try:
        assert SMALL(0, 3000).violations > 0
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(
    "trial", [SMALL, SLICE[0], SLICE[6], plan.FAULTS["overflow in a norm"]], ids=str
)
def test_the_campaign_catches_a_halved_bound(trial):
    found = trial(0, 400 if trial.run is plan.estimates else 6000)
    assert found._replace(bound=found.bound / 2).violations > 0


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "limit"), [("gaussian", 50), ("orthogonal", 15)])
def test_tightness_in_float32(kind, limit):
    near_best = measure("gsg", kind, 1e-3, 1000)
    assert near_best["finite"] >= 0.99 and near_best["bound/error"] <= limit
    assert kind != "gaussian" or measure("gsg", kind, 1e-4, 1000)["paper/bound"] >= 10
    for method, diameter in (("gsg", 1e-4), ("gcsg", 1e-3)):
        assert 1 <= measure(method, kind, diameter, 1000)["bound/floor"] <= 1.3


def test_missing_constants_give_inf_and_a_general_stencil_takes_its_own():
    s = jsx.gsg([1.0, 2.0], [[0.1, 0.0], [0.0, 0.1]])
    values = np.sum(np.asarray(s.points) ** 2, axis=-1)
    assert jsx.solve(s, values).bound == np.inf
    exact = jsx.bounds.truncation(s, 2.0)
    found = jsx.solve(jsx.general(s.points, s.A, s.B), values, truncation=exact)
    assert np.linalg.norm(np.asarray(found.gradient) - [2, 4]) <= found.bound < 1.001 * exact
