"""Functions with jumps, printed digits and failing runs, against their trends in closed form."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import interp1d

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed import simulators, trends

pytestmark = [pytest.mark.usefixtures("without_x64"), pytest.mark.lenient]
ROUGH, LOCAL = (sum(sets.values(), ()) for sets in (simulators.ROUGH, simulators.LOCAL))
Z = np.random.default_rng(0).normal(size=10_000)


def estimate(fun, x, **options):
    return jsx.estimate(jsx.blackbox(fun), x, **options)


def tracked(fun, *path):
    track = jsx.tracker(jsx.blackbox(fun))
    state = track.init(path[0])
    for x in path[1:]:
        found, state = track.update(state, x)
    return found


def assert_trend(found, truth, rtol=0.25):
    np.testing.assert_allclose(found.gradient, truth, rtol=rtol)
    assert np.all(found.status == Status.OK)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("tool", "most_calls", "most_silent"), [(trends.estimate, 40, 0.01), (trends.tracker, 3, 0.02)]
)
def test_many_jumps_give_the_trend(tool, most_calls, most_silent, dtype):
    scores = [[trends.score(tool, kind, seed, dtype) for seed in range(3)] for kind in ROUGH]
    miss, _, silent, calls = np.array(scores).T
    assert np.all(np.median(miss, 0) < trends.TREND)
    assert silent.mean() <= most_silent and np.median(calls) <= most_calls


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", simulators.NARROW["tuning"])
def test_a_trend_does_not_average_over_a_narrow_feature(kind, dtype):
    found = [trends.score(trends.estimate, kind, seed, dtype) for seed in range(24)]
    assert sum(x.miss < trends.TREND for x in found) >= 21
    assert sum(x.silently_wrong for x in found) <= 1


@pytest.mark.parametrize(("seed", "dtype"), [(13, "float64"), (37, "float32"), (107, "float32")])
def test_a_stretch_with_only_the_smallest_jumps_is_no_feature(seed, dtype):
    found = trends.score(trends.estimate, simulators.birth_and_death, seed, dtype)
    assert found.miss < trends.TREND and found.covered


def scores(kind, seeds, **options):
    def tool(fun, x):
        given = {name: x if value == "x" else value for name, value in options.items()}
        found = estimate(fun, x, **given)
        return trends.Answer(x, found.gradient, found.entry_error, found.entry_status != 0)

    return [trends.score(tool, kind, seed) for seed in seeds]


def test_a_trends_error_reaches_a_shorter_ladder_that_disagrees():
    """The small class is too faint here to overturn the broad one's trend."""
    assert all(x.covered for x in scores(simulators.two_classes, [22, 26, 29]))


@pytest.mark.parametrize(("lowest", "most_silent"), [(3, 0.08), (10, 0.02)])
def test_a_printed_bump_that_only_the_value_at_x_shows_is_no_count(lowest, most_silent):
    kind = functools.partial(
        simulators.narrow_feature, shape=lambda u: np.exp(-u * u / 2), lowest=lowest, printed=True
    )
    found = scores(kind, range(200))
    assert np.mean([x.silently_wrong for x in found]) <= most_silent
    assert np.mean([x.miss < trends.TREND for x in found]) > 0.85


def test_a_printed_edge_between_two_smooth_sides_is_no_count():
    kind = functools.partial(simulators.narrow_feature, shape=np.tanh, lowest=3, printed=True)
    assert all(x.covered for x in scores(kind, [3, 6, 22, 60, 73]))


def test_a_count_with_a_status_still_gives_its_trend():
    """The pixels in a disc wander less than a random count, so they may be printed values."""
    right = []
    for rng in map(np.random.default_rng, range(150)):
        side, radius = rng.integers(100, 400), rng.uniform(0.6, 1.2)
        centres = np.linspace(-2, 2, side) ** 2
        squares, area = np.sort((centres[:, None] + centres).ravel()), (4 / (side - 1)) ** 2
        found = estimate(lambda r, q=squares, a=area: a * np.searchsorted(q, r * r), radius)
        off = abs(found.gradient - 2 * np.pi * radius)
        if found.status != Status.OK:
            assert off <= found.error
            right.append(off < 0.25 * 2 * np.pi * radius)
    assert 3 < len(right) < 30 and np.mean(right) > 0.7


def test_that_doubt_is_rare_on_plain_counts():
    found = [estimate(*simulators.count(np.random.default_rng(seed))[:2]) for seed in range(60)]
    assert np.mean([x.entry_error < abs(x.gradient) / 2 for x in found]) > 0.9


def test_jumps_on_a_wave_are_part_of_the_slope():
    found = scores(simulators.count_on_a_wave, range(60))
    assert sum(x.covered for x in found) >= 55 and sum(x.miss < 0.05 for x in found) >= 48


@pytest.mark.parametrize("kind", [simulators.count_and_penalty, simulators.edge_in_a_table])
def test_a_budget_that_ends_before_a_trend_is_borne_out_leaves_the_doubt(kind):
    found = scores(kind, range(50), max_evaluations=40)
    assert sum(x.miss < trends.TREND for x in found) >= 20
    assert not any(x.silently_wrong for x in found)


def test_a_budget_that_ends_once_jumps_are_found_gives_their_trend():
    found = scores(simulators.digital_option, range(20), max_evaluations=24)
    assert sum(x.miss < trends.TREND and x.covered for x in found) >= 17


def test_jumps_of_very_unequal_sizes_are_found_from_one_side():
    found = scores(simulators.birth_and_death, [13, 18, 20, 47, 54, 84], lower="x")
    assert all(x.covered for x in found)


@pytest.mark.parametrize("noise", [0.03, 0.01, 0.003])
def test_a_kink_that_coarse_noise_hides_stays_in_the_error(noise):
    found = scores(functools.partial(simulators.noisy_kink, noise=noise), range(100))
    assert sum(x.covered for x in found) >= 97 and sum(x.miss > trends.TREND for x in found) > 30


def test_a_tracker_notices_a_wave_that_its_first_points_passed_over():
    kind = functools.partial(simulators.narrow_feature, shape=np.sin, lowest=10)
    assert all(trends.score(trends.tracker, kind, seed).covered for seed in (2, 6, 32))


def test_a_trackers_steps_stay_within_a_narrow_spread():
    found = [trends.score(trends.tracker, simulators.narrow_spread, x) for x in (50, 68, 94, 107)]
    assert all(x.covered and x.miss < trends.TREND for x in found)


def test_a_narrow_spread_inside_jit():
    def slope(spread, x):
        return jsx.estimate(lambda t: jnp.mean(100 + spread * Z < t) + t / 100, x)

    spread = np.float32([0.3, 1, 2, 4])
    found = jax.jit(jax.vmap(slope))(spread, 100 + spread / 2)
    np.testing.assert_allclose(found.gradient, 0.352 / spread + 0.01, rtol=0.1)


def test_a_trackers_error_covers_the_wandering_of_large_counts():
    scores = [trends.score(trends.tracker, simulators.lost_sales, seed) for seed in range(20)]
    assert sum(found.covered for found in scores) >= 18


@pytest.mark.parametrize(
    ("length", "height"), [(3e-6, 0.01), (1e-5, 1e-3), (1e-5, 0.1), (3e-5, 0.01)]
)
def test_a_ripple_that_is_shorter_than_the_probe_in_float32(length, height):
    for x in np.float32([0.7, 1.1, 1.6, 1.9]):
        found = estimate(lambda t: np.float32(t * t + height * np.sin(float(t) / length)), x)
        truth = 2 * x + height / length * np.cos(float(x) / length)
        assert abs(found.gradient - truth) <= found.error < height / length / 4


@pytest.mark.parametrize("kind", LOCAL)
def test_ripples_kinks_and_single_jumps_keep_their_local_slope(kind):
    for seed in range(5):
        found = trends.score(trends.estimate, kind, seed)
        assert found.miss < trends.LOCAL and found.covered


def digital(rate, xp=np):
    return xp.exp(-rate) * xp.mean(rate - 0.02 + 0.2 * Z > 0)


def missed_share(p, xp=np):
    return (xp.mean(p + Z > 0) - 0.4) ** 2


def table(x, xp=np):
    return xp.exp(xp.round(x) / 100) * xp.sqrt(x)


TRENDS = [(digital, 0.03, 1.43), (missed_share, 0.5, 0.205), (table, 300.2, 4.07)]


@pytest.mark.parametrize(("fun", "x", "truth"), TRENDS)
def test_every_way_of_asking_gives_the_trend(fun, x, truth):
    found = estimate(fun, x)
    assert_trend(found, truth, 0.1)
    assert abs(found.gradient - truth) < found.error + 0.003
    assert_trend(tracked(fun, x, x * 1.0003), truth, 0.1)
    assert_trend(estimate(fun, x, rtol=0.5), truth)
    assert jsx.objective(fun).jac(x) == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
def test_traced_in_float32():
    def wave(t, xp):
        return xp.sin((t - 1.7e9) / 13751)

    cases = [*TRENDS, (wave, 1.7e9 + 8000, 6.08e-5), (lambda y, xp: 1e-39 * y * y, 1.0, 2e-39)]
    cases += [(lambda t, xp: xp.round(4 * t) / 4, t, 1) for t in (0.01, -0.54, 0.3, 2.1)]
    funs = [lambda x, fun=case[0]: fun(x, jnp) for case in cases]
    run = jax.jit(lambda k, x: jsx.estimate(lambda y: jax.lax.switch(k, funs, y), x))
    for k, (_, x, truth) in enumerate(cases):
        found = run(k, np.float32(x))
        assert found.status == Status.OK and float(found.error) < max(truth, 1e-35)
        assert abs(float(found.gradient) - truth) <= min(float(found.error), 0.25 * truth + 1e-38)


def test_a_calls_gamma_is_the_trend_of_its_kinks():
    def gamma(seed):
        growth = np.exp(0.01 + 0.2 * np.random.default_rng(seed).normal(size=10_000))
        price = jsx.blackbox(lambda s: np.exp(-0.03) * np.maximum(s * growth - 100, 0).mean())
        found = jsx.estimate_hessian(price, 100.0)
        return abs(found.hessian - 0.01933), found.error, found.status

    off, error, status = np.array([gamma(seed) for seed in range(20, 50)]).T
    assert off.max() < 0.15 * 0.01933 and np.median(off) < 0.05 * 0.01933 and not status.any()
    assert np.mean(off <= error) >= 0.9 and np.median(error) < 0.1 * 0.01933


def test_a_tables_curvature_is_that_of_its_trend():
    for seed in 10, 31, 46:
        read = simulators.nearest_entry(np.random.default_rng(seed))
        truth = (read.gradient(read.x + 0.1) - read.gradient(read.x - 0.1)) / 0.2
        found = jsx.estimate_hessian(jsx.blackbox(read.fun), read.x)
        assert found.hessian[0] == pytest.approx(truth, rel=0.25)


def hessians(kind, count, dtype="float64"):
    kind = functools.partial(simulators.second_order, kind)
    return np.array([trends.score(trends.hessian, kind, x, dtype) for x in range(count)]).T


@pytest.mark.parametrize(
    "kind",
    [
        simulators.narrow_spread,
        simulators.count_on_a_wave,
        simulators.edge_in_a_table,
        simulators.call_option,
        simulators.edge_between_entries,
    ],
)
def test_a_curvatures_trend_does_not_average_over_a_narrow_feature(kind):
    miss, _, silent, _ = hessians(kind, 30)
    assert np.mean(miss < trends.TREND) > 0.5 and silent.sum() <= 1


@pytest.mark.parametrize("shape", [np.sin, np.tanh])
def test_printed_digits_do_not_make_a_features_curvature_into_kinks(shape):
    kind = functools.partial(simulators.narrow_feature, shape=shape, lowest=30, printed=True)
    miss, _, silent, _ = hessians(kind, 40)
    assert np.mean(miss < trends.TREND) > 0.15 and silent.sum() <= 1


@pytest.mark.parametrize(
    "kind", [simulators.newsvendor, simulators.call_option, simulators.edge_in_a_table]
)
def test_a_mixed_entry_has_its_trend_too(kind):
    miss, _, silent, _ = hessians(functools.partial(simulators.of_two_variables, kind), 30)
    assert np.mean(miss < trends.TREND) > 0.5 and silent.sum() <= 1


@pytest.mark.parametrize("kind", [simulators.two_classes, simulators.count_and_penalty])
def test_a_tracker_that_comes_upon_a_narrow_feature_searches_again(kind):
    miss, _, silent, _ = np.array([trends.score(trends.arriving, kind, x) for x in range(30)]).T
    assert np.mean(miss < trends.TREND) > 0.85 and silent.sum() <= 1


def test_one_kink_nearby_leaves_the_local_curvature():
    found = jsx.estimate_hessian(jsx.blackbox(lambda t: np.exp(t) + abs(t - 1.001)), 1.0)
    assert found.hessian == pytest.approx(np.e, rel=1e-5)


def test_a_quantiser_in_float32_has_the_slope_1():
    slope = jsx.grad(jsx.blackbox(lambda t: np.round(4 * t) / 4))
    np.testing.assert_allclose([slope(t) for t in Z[:30].astype("float32")], 1, rtol=0.25)


def test_data_that_are_subtracted_hide_no_rounding():
    t = np.linspace(440, 460, 41)
    truth = 25 * np.exp(-(((t - 450.1) / 2) ** 2)) * (t - 450.1)
    for data in (0, 100 + Z[:41]):
        found = estimate(
            lambda p, d=data: (100 + 50 * np.exp(-(((t - p) / 2) ** 2))).round(3) - d, 450.1
        )
        np.testing.assert_allclose(found.gradient, truth, atol=0.02)
        assert np.all((abs(found.gradient - truth) <= found.error)[abs(truth) > 0.1])


def test_printed_digits_cost_no_more_once_they_are_divided():
    x, calls = np.linspace(0.3, 1.3, 6), []
    for unit in (1, 7.3):
        objective = jsx.objective(lambda x, unit=unit: float(f"{np.exp(x).sum():.5g}") / unit)
        np.testing.assert_allclose(objective.jac(x) * unit, np.exp(x), rtol=0.02)
        calls.append(objective.evaluations)
    assert calls[0] == calls[1] == 1 + 5 + 4 * 6


def test_failed_points_are_replaced_and_counted():
    rng, x, calls = np.random.default_rng(0), np.array([0.3, 0.7, 1.2]), []

    def failing(x):
        calls.append(x)
        return np.nan if len(calls) == 1 or rng.random() < 0.05 else float(f"{np.exp(x).sum():.6g}")

    for _ in range(30):
        calls.clear()
        found = estimate(failing, x)
        assert_trend(found, np.exp(x), 1e-3)
        assert found.evaluations == len(calls) and np.isnan(found.value)


def test_the_edge_of_a_domain_gives_the_other_side():
    assert jsx.grad(jsx.blackbox(interp1d([0, 1, 2], [0, 1, 4])))(2.0) == pytest.approx(3)
    assert jsx.grad(lambda t: jnp.where(t >= 1, t * t, np.nan))(1.0) == pytest.approx(2, rel=1e-4)
    assert estimate(math.sqrt, 0.0).status in (Status.NOT_SMOOTH, Status.UNRESOLVED)


def test_a_ripple_of_a_few_last_digits_is_not_averaged_away():
    def humps(x, xp=np):
        return xp.sin(20 * x[0]) ** 2 * xp.sin(20 * x[1]) ** 2 + x @ x / 20

    x = np.array([-506, -506.2])
    found = jsx.estimate_hessian(jsx.blackbox(lambda x: float(f"{humps(x):.6g}")), x)
    truth = jax.hessian(humps)(x, jnp)
    assert found.status == Status.UNRESOLVED or np.linalg.norm(found.hessian - truth) <= found.error


def test_a_narrow_noisy_peak_by_a_tracker():
    def peak(rng):
        return lambda x: (1 + 1 / (1 + ((x - 1550) / 5) ** 2)) * (1 + 0.01 * rng.normal())

    found = [tracked(peak(np.random.default_rng(seed)), 1553.0, 1553.01) for seed in range(20)]
    assert np.median([each.gradient for each in found]) == pytest.approx(-0.130, rel=0.1)
    assert sum(abs(each.gradient + 0.130) <= each.error for each in found) >= 18


def test_a_tracker_does_not_forget_a_jump():
    found = tracked(lambda x: np.sign(x[0]) + np.sin(x[1]), *np.array([[0, 1], [0, 1.1], [0, 1.2]]))
    assert found.entry_status.tolist() == [Status.NOT_SMOOTH, Status.OK]


def test_a_tracker_notices_jumps_that_begin_later():
    path = np.concatenate([np.linspace(1, 1.9, 10), 2.3 + 0.01 * np.arange(6)])
    assert_trend(
        tracked(lambda t: t * t + (t if t < 2 else np.round(t, 3)) * 10, *path), 14.7, 0.05
    )


def test_a_bound_counts_noise_that_was_not_stated():
    rng = np.random.default_rng(0)
    for _ in range(20):
        found = estimate(
            lambda t: np.sin(t) + 1e-6 * rng.normal(), 1.0, step="quick", lipschitz=1.0
        )
        assert abs(found.gradient - np.cos(1)) <= found.bound < 0.01


def test_a_true_pattern_is_accepted_where_values_span_many_decades():
    u, bands = np.exp(-(np.linspace(-6.5, 6.5, 41) ** 2)), [np.eye(39, 41, k) for k in range(3)]
    box = jsx.blackbox(lambda u: np.diff(u, 2) + np.exp(u[1:-1]))
    found = jsx.jacobian(box, sparsity=sum(bands), lower=0.0)(u)
    np.testing.assert_allclose(found, bands[0] + bands[1] * (np.exp(u) - 2) + bands[2], atol=1e-8)


def test_a_jacobian_that_is_too_large_names_sparsity():
    with pytest.raises(ValueError, match="sparsity"):
        jsx.jacobian(jsx.blackbox(np.sin))(np.ones(100_000))


def test_many_variables_take_about_as_many_calls_each():
    few, many = (estimate(lambda x: x @ x, Z[:n]) for n in (100, 1000))
    np.testing.assert_allclose(many.gradient, 2 * Z[:1000], atol=1e-11)
    assert many.evaluations < 10 * 1.2 * few.evaluations


def narrow_features(shape, lowest, draws=40, **options):
    """With noise of 1e-3, and up to three times the lowest height."""
    for rng in map(np.random.default_rng, range(draws)):
        x, width = rng.uniform(0.5, 2), 10 ** rng.uniform(-3, -1)
        height = rng.uniform(lowest, 3 * lowest)

        def mean(t, x=x, width=width, height=height):
            return t * t + height * shape((t - x) / width - 0.7)

        found = estimate(lambda t, rng=rng, mean=mean: mean(t) + 1e-3 * rng.normal(), x, **options)
        truth = mean(x + 1e-30j).imag * 1e30
        yield abs(found.gradient / truth - 1), found.error / abs(truth), found.status


@pytest.mark.parametrize("shape", [np.sin, np.tanh])
def test_a_narrow_feature_under_noise_is_not_traded_for_the_trend(shape):
    assert sum(off <= min(0.25, error) for off, error, _ in narrow_features(shape, 0.1)) >= 38
    off, error, _ = np.array(list(narrow_features(shape, 0.01))).T
    assert np.sum(off > np.maximum(0.25, error)) <= 2 and np.median(off) < 0.25


@pytest.mark.parametrize(("lowest", "options"), [(0.01, {}), (0.02, {"abs_noise": 3e-3})])
def test_a_narrow_bump_shows_in_the_value_at_x_alone(lowest, options):
    bumps = narrow_features(lambda u: np.exp(-u * u / 2), lowest, 100, **options)
    off, error, status = np.array(list(bumps)).T
    assert np.sum((off > np.maximum(0.25, error)) & (status == 0)) <= 8 and np.median(off) < 0.25


@pytest.mark.parametrize("shape", [np.tanh, lambda u: np.exp(-u * u / 2)])
def test_in_float32_noise_does_not_make_a_feature_into_jumps(shape):
    kind = functools.partial(simulators.narrow_feature, shape=shape, lowest=30)
    found = [trends.score(trends.estimate, kind, seed, "float32") for seed in range(60)]
    assert sum(x.silently_wrong for x in found) <= 1
    assert sum(x.miss < trends.TREND for x in found) >= 50


@pytest.mark.parametrize("budget", [35, 80])
def test_nor_does_it_under_a_budget(budget):
    def tool(fun, x):
        found = estimate(fun, x, max_evaluations=budget)
        assert found.evaluations <= budget
        return trends.Answer(x, found.gradient, found.entry_error, found.entry_status != 0)

    kind = functools.partial(simulators.narrow_feature, shape=np.tanh, lowest=30)
    found = [trends.score(tool, kind, seed, "float32") for seed in range(60)]
    assert sum(x.silently_wrong for x in found) <= 1
    assert sum(x.miss < trends.TREND for x in found) >= 45


@pytest.mark.parametrize("shape", [np.tanh, lambda u: np.exp(-u * u / 2)])
def test_a_feature_of_a_few_dozen_printed_digits_is_no_count(shape):
    kind = functools.partial(simulators.narrow_feature, shape=shape, lowest=30, printed=True)
    found = [trends.score(trends.estimate, kind, seed) for seed in range(100)]
    assert sum(x.silently_wrong for x in found) <= 2
    assert sum(x.miss < trends.TREND for x in found) >= 90


@pytest.mark.parametrize(("gap", "dtype"), [(1e-3, float), (5e-3, float), (2**-9, np.float32)])
def test_nor_do_printed_digits_or_a_hidden_offset(gap, dtype):
    for rng in map(np.random.default_rng, range(40)):
        x, width = float(dtype(rng.uniform(0.5, 2))), 10 ** rng.uniform(-3, -1)

        def mean(t, x=x, width=width):
            return t * t + 500 * gap * np.tanh((t - x) / width + 0.5)

        found = estimate(lambda t, mean=mean: dtype(round(mean(float(t)) / gap) * gap), dtype(x))
        assert found.gradient == pytest.approx(mean(x + 1e-30j).imag * 1e30, rel=0.25)


def test_a_printed_slope_that_may_lie_between_two_jumps_has_a_status():
    kind, seeds = simulators.lost_calls, range(1000, 1060)
    found = [trends.score(trends.estimate, kind, seed, "float32") for seed in seeds]
    assert sum(x.miss < trends.TREND for x in found) >= 54
    assert all(x.covered and not x.silently_wrong for x in found)


def test_a_kink_that_shorter_steps_lose_in_the_noise_stays_in_the_error():
    found = [trends.score(trends.estimate, simulators.noisy_kink, seed) for seed in range(150)]
    assert sum(x.covered for x in found) >= 148 and sum(x.miss > trends.TREND for x in found) > 30
    assert not any(x.silently_wrong for x in found)


def test_a_digital_option_at_a_limit_has_its_trend():
    for rng in map(np.random.default_rng, range(20)):
        option = simulators.digital_option(rng)
        found, truth = estimate(option.fun, option.x, lower=option.x), option.gradient(option.x)
        assert abs(found.gradient - truth) < max(found.error, abs(truth) / 4)


def test_a_smooth_function_is_not_taken_for_a_bump():
    """The close points' fit may be biased, or have a noise that no line has."""
    for x in 10 ** np.linspace(3, 5, 20):
        assert_trend(estimate(lambda t: np.sin(17 * t), x), 17 * np.cos(17 * x), 1e-5)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, weights = rng.uniform(0.5, 2, 2), np.array([1, 1e-9])
        found = estimate(lambda t, w=weights: (np.sin(t[0]) + 1e5) - 1e5 + w[1] * t[1], x)
        np.testing.assert_allclose(found.gradient, weights * [np.cos(x[0]), 1], rtol=1e-4)


def test_a_straight_piece_of_a_ripple_in_float32_is_no_hidden_rounding():
    def misses(kind, draws):
        scores = [trends.score(trends.estimate, kind, seed, "float32") for seed in range(draws)]
        return sum(found.miss > trends.TREND for found in scores)

    def low_ripple(rng):
        length = rng.uniform(1e-5, 3e-5)
        return simulators.Simulator(
            lambda t: t[0] ** 2 + 2 * length * np.sin(t[0] / length),
            rng.uniform(1, 2, 1),
            lambda t: 2 * t + 2 * np.cos(t / length),
        )

    def rounded(rng):
        large = np.float32(rng.uniform(100, 1000))
        return simulators.Simulator(
            lambda t: (np.sin(np.float32(t[0])) + large) - large + np.float32(t[0]),
            rng.uniform(0.2, 1.2, 1),
            lambda t: np.cos(t) + 1,
        )

    assert misses(low_ripple, 60) <= 5 and misses(rounded, 30) == 0


def test_a_ripple_keeps_its_curvature():
    for rng in map(np.random.default_rng, range(40)):
        x, length = rng.uniform(0.5, 2), 10 ** rng.uniform(-6, -2)
        found = jsx.estimate_hessian(jsx.blackbox(lambda t, k=length: t * t + k * np.sin(t / k)), x)
        assert found.hessian == pytest.approx(2 - np.sin(x / length) / length, rel=1e-3)


def test_a_gamma_in_float32_is_the_trend_too():
    def gamma(seed):
        growth = np.exp(0.01 + 0.2 * np.random.default_rng(seed).normal(size=10_000))
        price = jsx.blackbox(lambda s: np.float32(np.maximum(float(s) * growth - 100, 0).mean()))
        return np.exp(-0.03) * jsx.estimate_hessian(price, np.float32(100)).hessian

    assert sum(abs(gamma(seed) / 0.01933 - 1) < 0.25 for seed in range(30)) >= 28


def test_stairs_of_which_the_longest_ladder_crosses_only_a_few():
    slopes = [estimate(lambda t: np.pi * np.round(2 * t) / 2, x).gradient for x in Z[:60]]
    np.testing.assert_allclose(slopes, np.pi, rtol=0.3)


@pytest.mark.parametrize("fun", [np.sign, lambda t: np.floor(abs(t)).clip(0, 1)])
def test_one_or_two_jumps_on_a_flat_function_are_no_stairs(fun):
    for x in 0.1, 0.4, 0.7:
        found = estimate(fun, x)
        assert found.gradient == 0 and found.status == Status.OK


@pytest.mark.slow
def test_a_kink_or_a_stair_in_float16_is_not_averaged_from_afar():
    z = jnp.asarray(Z, "float16")
    x = np.asarray(z, float)
    cases = [
        (lambda y: jnp.exp(y / 2) + abs(y - 0.75), np.exp(x / 2) / 2 + np.sign(x - 0.75)),
        (lambda y: jnp.tanh(jnp.round(4 * y) / 4), 1 / np.cosh(x) ** 2),
    ]
    funs = [fun for fun, _ in cases]
    run = jax.jit(
        lambda k: jax.vmap(lambda x: jsx.estimate(lambda y: jax.lax.switch(k, funs, y), x))(z)
    )
    for k, (_, truth) in enumerate(cases):
        found = run(k)
        off = abs(np.asarray(found.gradient, float) - truth)
        assert np.mean(off > np.maximum(np.asarray(found.error), abs(truth) / 4)) < 0.008
        assert np.mean(found.status == 0) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_a_kink_that_rounding_hides_stays_in_the_error(dtype):
    z = jnp.linspace(-2, 2, 2001, dtype=dtype)
    x = np.asarray(z, float)
    funs = [lambda y: jnp.clip(y, -1, 1), lambda y: jnp.sign(y) * jnp.maximum(abs(y) - 0.5, 0)]
    run = jax.jit(
        lambda k: jax.vmap(lambda x: jsx.estimate(lambda y: jax.lax.switch(k, funs, y), x))(z)
    )
    for k, (truth, kink) in enumerate([(abs(x) < 1, 1), (abs(x) > 0.5, 0.5)]):
        found = run(k)
        off, error = abs(np.asarray(found.gradient, float) - truth), np.asarray(found.error, float)
        assert np.all((off <= error) | (abs(x) == kink))
        assert np.median(error) < 0.15 and np.mean(found.status == 0) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "right"),
    [("float64", 0.999), ("float32", 0.999), ("bfloat16", 0.95), ("float16", 0.9)],
)
def test_a_quantiser_has_its_trend_wherever_x_lies_on_its_stair(dtype, right):
    with jax.enable_x64(dtype == "float64"):
        z = jnp.asarray(Z, dtype)
        found = jax.jit(jax.vmap(lambda x: jsx.estimate(lambda y: jnp.round(8 * y) / 8, x)))(z)
    off, error = abs(np.asarray(found.gradient, float) - 1), np.asarray(found.error, float)
    assert np.mean(off < 0.25) > right
    assert np.mean((off > np.maximum(error, 0.25)) & (found.status == 0)) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_a_dead_zone_in_16_bits_is_no_quantiser(dtype):
    def thresholded(y):
        return jnp.where(abs(y) > 0.2, y, 0)

    z = jnp.linspace(-0.17, 0.17, 200, dtype=dtype)
    found = jax.jit(jax.vmap(lambda x: jsx.estimate(thresholded, x)))(z)
    off = abs(np.asarray(found.gradient, float))
    assert np.all(off <= np.asarray(found.error, float)) and np.mean(off < 0.01) > 0.9


@pytest.mark.slow
def test_coarse_stairs_in_float32_are_seldom_missed():
    run = jax.jit(lambda k: jax.vmap(lambda x: jsx.estimate(lambda y: jnp.round(k * y) / k, x))(Z))
    for levels, right in (4, 0.999), (2, 0.99):
        slopes = run(levels).gradient
        assert np.mean(abs(slopes - 1) < 0.25) > right and slopes.min() > 0.25
