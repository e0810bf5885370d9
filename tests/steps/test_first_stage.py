"""The weights, the probe, and what the first stage vouches for."""

import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.steps import native, probe, richardson
from jaxsimplex.steps.noise import Noise, with_digits

EPS, VOUCH = np.finfo(float).eps, native.vouch
ROUNDED = Noise(np.array([0.3 * EPS]), np.zeros(1), np.array([EPS]))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("top_only", [True, False])
def test_each_window_is_exact_on_polynomials_of_its_degree(centred, top_only):
    weights, windows = richardson.weights(4, centred, top_only), richardson.windows(4, top_only)
    t, count = weights.nodes, len(windows.low)
    for window, rungs in enumerate((windows.high - windows.low).ravel() + 1):
        rises = 3 * t - 2 * t**2 + t ** (2 * rungs)
        slope, curvature = weights.signed[[window, count + window]] @ (rises / t)
        assert (slope, curvature) == pytest.approx((3, -4), abs=1e-9)


@pytest.mark.parametrize("wide", [True, False])
def test_the_probe_measures_noise_beside_a_trend(wide):
    pattern = probe._TWO_SCALES if wide else probe._ONE_SCALE
    t = np.append(0, pattern.places)[:, None] * pattern.unit
    values = 1 + 5 * t - t**2 + 1e-9 * np.random.default_rng(0).normal(size=(6, 4000))
    found = probe.read(probe.Probed(np.ones(1), values[1:], np.False_), values[0], ROUNDED, wide)
    assert np.mean(found.scatter) == pytest.approx(1e-9, rel=0.15)
    assert np.mean(found.slopes[1]) / pattern.unit == pytest.approx(5, rel=1e-3)


def test_digits_give_away_printing_and_float32():
    exact = np.exp(np.linspace(1, 1.2, 9))[:, None]
    for values, gap in ((exact.round(4), 1e-4), (np.float32(exact).astype(float), 2.0**-22)):
        assert with_digits(ROUNDED, values, EPS).floor == pytest.approx(0.3 * gap)
    assert with_digits(ROUNDED, exact, EPS).floor == 0


def test_one_value_that_is_short_by_chance_is_refuted_by_the_others():
    values = np.array([[1 + 2.0**-20]] * 3 + [[np.e]])
    assert with_digits(ROUNDED, values[:3], EPS, 3).floor > 0
    assert with_digits(ROUNDED, values, EPS, 3).floor == 0


def with_verdict(monkeypatch, fun, x, doubt=False):
    """The estimate, and whether the first stage vouched for it."""
    verdicts = []

    def spy(*given):
        judged = VOUCH(*given)
        verdicts.append(not judged.doubtful)
        return judged._replace(doubtful=judged.doubtful | doubt)

    monkeypatch.setattr(native, "vouch", spy)
    return jsx.estimate(jsx.blackbox(fun), x), verdicts[0]


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.exp(x) + 1e-3 * abs(x - 0.7),
        lambda x: 1 / (x - 0.71),
        lambda x: np.sqrt(x - 0.69),
        lambda x: 1e6 + np.sin(x / 1e4),
        lambda x: np.exp(x) + 1e-7 * np.sin(1e5 * x),
        lambda x: float(f"{np.exp(x):.5f}"),
        lambda x: float(np.exp(np.float32(x))),
    ],
    ids=["kink", "pole", "edge", "long scale", "ripple", "printed", "hidden float32"],
)
def test_it_doubts_what_is_hard(monkeypatch, fun):
    assert not with_verdict(monkeypatch, fun, 0.7)[1]


def test_what_it_vouches_for_a_review_would_leave(monkeypatch):
    def fun(x):
        return np.exp(x[0]) * np.cos(x[1]) + x[2] ** 2

    vouched = 0
    for x in np.random.default_rng(0).uniform(0.3, 1.3, (40, 3)):
        quick, stands = with_verdict(monkeypatch, fun, x)
        careful, _ = with_verdict(monkeypatch, fun, x, doubt=True)
        truth = [np.exp(x[0]) * np.cos(x[1]), -np.exp(x[0]) * np.sin(x[1]), 2 * x[2]]
        assert np.linalg.norm(np.asarray(quick.gradient) - truth) <= quick.error
        assert careful.status == quick.status == 0 and quick.error < 4 * careful.error
        vouched += stands
    assert vouched >= 30
