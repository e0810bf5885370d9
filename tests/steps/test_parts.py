"""The weights, the probe, the digits and one ladder's extrapolation."""

import numpy as np
import pytest

from jaxsimplex.steps import weights
from jaxsimplex.steps.lines import Samples
from jaxsimplex.steps.noise import spacings
from jaxsimplex.steps.noise.model import of_digits
from jaxsimplex.steps.search.extrapolate import Deviation, Ladder, extrapolate, tabulate

EPS, ONE = np.finfo(float).eps, np.ones((1, 1))
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("rungs", [2, 4, 5])
def test_each_window_is_exact_on_polynomials_of_its_degree(centred, rungs):
    t, sums = weights.places(rungs, centred), weights.sums(rungs, centred)
    for window in range(rungs - 1):
        rises = 3 * t - 2 * t**2 + t ** (2 * (rungs - window))
        slope, curvature = sums[[window, rungs - 1 + window]] @ (rises / t)
        assert (slope, curvature) == pytest.approx((3, -4), abs=1e-9)


@pytest.mark.parametrize(
    "pattern", [spacings.TWO_SCALES, spacings.ONE_SCALE, spacings.CLOSE, spacings.CLOSEST]
)
def test_the_probes_weights_measure_noise_beside_a_trend(pattern):
    t = np.append(0, pattern.places)[:, None] * pattern.unit
    values = 1 + 5 * t - t**2 + 1e-9 * np.random.default_rng(0).normal(size=(6, 4000))
    found = pattern.weights @ (values[1:] - values[0])
    assert np.mean(abs(found[:3]).sum(0)) == pytest.approx(1e-9, rel=0.15)
    assert np.mean(found[8]) / pattern.unit == pytest.approx(5, rel=1e-3)
    assert np.std(values[0] + found[9]) < 0.95 * np.std(values[0])


def test_digits_give_away_printing_and_float32():
    exact = np.exp(np.linspace(1, 1.2, 9))[:, None]
    for values, gap in ((exact.round(4), 1e-4), (np.float32(exact).astype(float), 2.0**-22)):
        assert of_digits(values, EPS).floor == pytest.approx(0.3 * gap)
    assert of_digits(exact, EPS).floor == 0


def test_one_value_that_is_short_by_chance_is_refuted_by_the_others():
    values = np.array([[1 + 2.0**-20]] * 3 + [[np.e]])
    assert of_digits(values[:3], EPS, 3).floor > 0 == of_digits(values, EPS, 3).floor


def table_of(fun, top, outputs=1):
    """Of a ladder around x = 1."""
    ladder = Ladder(4, np.array([top]), np.abs([top]), True)
    values = fun(1 + ladder.asked[..., None] + np.zeros(outputs))
    return ladder, tabulate(
        ladder, Samples(ladder.asked, ladder.asked, values), fun(np.ones(outputs))
    )


def test_an_extrapolation_says_which_way_to_move():
    def read(fun, top):
        rounding = Deviation(0.3 * EPS * fun(ONE), 0.3 * EPS * ONE[0], 0 * ONE)
        return extrapolate(*table_of(fun, top), rounding, 1)

    good, long, short = (read(np.exp, top) for top in (2**-3, 2.0, 2**-20))
    assert abs(good.slope - np.e) < 4 * good.error < 1e-12 and good.gain < 6
    assert long.shift < 0 < short.shift and min(long.gain, short.gain) > 100
    assert read(lambda x: np.abs(x - 1) + x, 2**-3).roughness > 0 == good.roughness


def test_a_ladders_residual_estimates_the_noise():
    rng = np.random.default_rng(0)
    table = table_of(lambda x: np.exp(x) + 1e-6 * rng.normal(size=x.shape), 0.1, 4000)[1]
    assert table.residual.mean() == pytest.approx(1e-6, rel=0.05)
