"""Sweeps as a library call."""

import math
import re
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen
from scipy.special import erf, erfinv

import jaxsimplex as jsx
from jaxsimplex import sweep
from jaxsimplex.core.precision import parse_format
from jaxsimplex.sweep import runner
from jaxsimplex.sweep.advice import advice
from jaxsimplex.sweep.compute import sampling, stages, streams, tally
from jaxsimplex.sweep.functions.constants import constants_of
from jaxsimplex.sweep.functions.emulate import emulated
from jaxsimplex.sweep.functions.problems import PROBLEMS, Specimen
from jaxsimplex.sweep.functions.subject import Subject
from jaxsimplex.sweep.report import plot
from jaxsimplex.sweep.report.series import best_row, series


def slope(rows, low, high):
    inside = [row for row in rows if low <= row["diameter"] <= high and row["flagged"] < 0.01]
    assert len(inside) >= 2
    return np.polyfit(
        *np.log([[row[k] for row in inside] for k in ("diameter", "error_median")]), 1
    )[0]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_default_sweep():
    swept = runner.sweep({"function": None}, None, None, None, None)
    rows = swept.rows
    assert len(series(rows)) == 18 and not any(row["bound_exceeded"] for row in rows)
    for members in series(rows):
        best = best_row(members)
        diameter, order = best["diameter"], 1 if best["method"] == "gsg" else 2
        assert best["observed_best_diameter"] == diameter
        assert 0 < best["predicted_best_diameter"] < math.inf
        if best["solve_precision"] == "bfloat16":  # whose steps are lost just below the best
            assert slope(members, 2.5 * diameter, 1) == pytest.approx(order, abs=0.25)
        else:
            assert slope(members, 3 * diameter, 0.1) == pytest.approx(order, abs=0.1)
            assert slope(members, 1e-6 * diameter, diameter / 3) == pytest.approx(-1, abs=0.15)
    for digits, words in ((3, "use float32"), (15, "nothing tried is enough")):
        text = advice(rows, swept.subjects, swept.settings, digits)
        assert text.count(words) == 2
        reached = re.findall(r"Not bfloat16: it reaches at most ([\d.]+) digits", text)
        assert len(reached) == 2 * (digits == 3) and all(float(x) < 3 for x in reached)
    assert_drawn(rows)


def assert_drawn(rows):
    """Each panel has each precision's errors and bounds, and marks its best diameter."""
    figure, left_out = plot.picture(rows)
    assert left_out == 0 and len(figure.axes) == 6
    for axes, first in zip(figure.axes, series(rows)[::3], strict=True):
        assert axes.get_title().startswith(f"{first[0]['method'].upper()}: {first[0]['function']}")
        assert axes.get_xscale() == axes.get_yscale() == "log" and len(axes.lines) == 3 * 5 + 1
        error, bound, _, observed, predicted = (line.get_xydata() for line in axes.lines[:5])
        for drawn, column in ((error, "error_median"), (bound, "bound_median")):
            np.testing.assert_array_equal(drawn, [[row["diameter"], row[column]] for row in first])
        assert axes.lines[-1].get_ydata()[0] == pytest.approx(first[0]["gradient_norm_median"], 0.1)
        assert observed[0, 0] == first[0]["observed_best_diameter"]
        assert predicted[0, 0] == first[0]["predicted_best_diameter"]
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[:3] == ["float64", "float32", "bfloat16"]


@pytest.mark.slow
def test_the_lesser_axes_act_as_the_theory_says(without_x64):
    def bowl(x):
        return x[0] ** 2 + 3 * x[1] * x[2]

    axes = {"noise": [0, 1e-6], "condition": [1, 100], "angle": [0, 0.1], "directions": 2}
    rows = sweep.run(bowl, method="gacsg", precision="fp64", dim=3, diameter=0.01, sets=200, **axes)
    error = {(row["noise"], row["condition"], row["angle"]): row["error_median"] for row in rows}
    assert error[0, 1, 0] < 1e-12 < 1e-4 < error[0, 1, 0.1]
    assert 1e-4 < error[1e-6, 1, 0] < 1e-3 < error[1e-6, 100, 0] / 10
    assert all(row["constants"] == "estimated" and row["bound_exceeded"] == 0 for row in rows)


@pytest.mark.slow
def test_the_sources_of_error_come_apart():
    common = {"method": "gsg", "dim": 2, "diameter": 1e-7, "sets": 200}
    (solve,) = sweep.run("sines", solve_precision="tf32", **common)
    (values,) = sweep.run("sines", function_precision="e8m30", rounding="every", **common)
    assert solve["points_precision"] == solve["function_precision"] == "float64"
    assert 0.1 < solve["error_median"] / 2**-10 < 3
    assert 0.3 < values["error_median"] / (2**-30 / 1e-7) < 3
    assert solve["bound_exceeded"] == values["bound_exceeded"] == 0


def test_emulation_matches_real_arithmetic():
    def polynomial(x):
        return (0.1 * x[0] + x[1]) * (x[0] - 3.3) / (x[1] * x[1] + 1)

    points = np.random.default_rng(0).normal(size=(500, 2)).astype("float16")
    found = jax.jit(jax.vmap(emulated(polynomial, parse_format("half"))))(points.astype(float))
    np.testing.assert_array_equal(found, polynomial(points.T))


def test_emulation_reaches_into_loops_calls_and_sums():
    def absorbed(x):
        step = jax.jit(lambda total: jax.nn.relu(total + x[0]))
        looped = jax.lax.fori_loop(0, 300, lambda _, total: step(total), 0.0)
        return jax.lax.cond(x[0] > 0, lambda: looped + 1, lambda: looped)

    short = parse_format("bf16")
    assert jax.jit(emulated(absorbed, short))(jnp.ones(1)) == 256
    terms = jnp.array([256.0, -256.0, 1.0, 0.0])
    for total in (jnp.sum, lambda x: x @ jnp.ones(4)):
        assert total(terms) == 1 and emulated(total, short)(terms) == 0


@pytest.mark.parametrize(
    ("name", "n", "value"),
    [
        ("rosenbrock", 2, 24.2),
        ("freudenstein-roth", 2, 400.5),
        ("powell-badly-scaled", 2, 1.135262),
        ("brown-badly-scaled", 2, 999998000003),
        ("beale", 2, 14.203125),
        ("powell-singular", 4, 215),
        ("wood", 4, 19192),
        ("penalty", 10, 148032.56535),
        ("variably-dimensioned", 10, 2198551.1625),
        ("trigonometric", 10, 7.075759e-3),
        ("boundary-value", 10, 7.885191e-4),
        ("broyden-tridiagonal", 10, 21),
    ],
)
def test_published_starting_values(name, n, value):
    problem = PROBLEMS[name]
    assert jax.jit(problem.fun)(problem.start(n)) == pytest.approx(value, rel=1e-6)


def test_estimated_constants_approach_the_known_ones():
    box, known = (np.array([1.0, -1.0]), np.full(2, 0.1)), PROBLEMS["rosenbrock"]
    assert known.fun(box[0]) == rosen(box[0])

    def constants(problem, autodiff):
        return constants_of(Subject("f", problem, box[0], np.ones(2), False, autodiff), *box)(0.01)

    shares = np.divide(constants(Specimen(known.fun), jax.grad), constants(known, jax.grad))
    assert np.all((shares > 0.9) & (shares <= 1))
    by_values = np.divide(constants(Specimen(known.fun), None), constants(known, jax.grad))
    assert np.all((by_values > 0.8) & (by_values < 1.5))


def test_directions_have_the_condition_number_asked_for():
    drawn = jax.jit(lambda: sampling.draw(0, jnp.arange(9), 5, 3, 40.0, sampling.Wanted()))()
    np.testing.assert_allclose(np.linalg.cond(drawn.directions), 40)
    np.testing.assert_allclose(np.linalg.norm(drawn.directions, axis=2).max(axis=1), 1)


@pytest.mark.parametrize("method", ["gsg", "gcsg", "gacsg"])
@pytest.mark.slow_cases("cs")
def test_the_papers_figures_are_those_of_the_public_formulas(method):
    rng, known = (
        np.random.default_rng(0),
        stages.BoundConstants(2.0, 3.0, 1e-9, 0.0, 1e-7, 0.0, 1e-7, 5.0),
    )
    x, (rows, others) = np.zeros((6, 3)), rng.normal(size=(2, 6, 3, 3)) / 50
    s = getattr(jsx, method)(x, *(rows, others)[: 1 + (method == "gacsg")])
    points = np.concatenate([s.points, s.points[:, 1:]], axis=1)[:, :7]
    values, inner, zeros = rng.normal(size=(6, 7)), np.full(6, 1e-8), np.zeros(6)
    drawn = sampling.Draw(x, rows, rows, values)
    arrays = drawn, points, inner, x, x, zeros, zeros.astype(np.int32), values
    found = jax.jit(stages.judge, static_argnums=0)((method,), arrays, (0, known))

    given = {"C": 5.0, "eps": 1e-7, "hessian_norm": 3.0, **known.errors(inner)}
    own = values[:, : s.point_count]
    best = jax.jit(lambda: jsx.bounds.minimal_diameter(s, 2.0, np.abs(own).max(1), **given))()
    total = jax.jit(lambda: jsx.bounds.total(s, own, 2.0, **given))()
    np.testing.assert_allclose(found[:, 3:5], np.stack([total, best], axis=1), rtol=1e-12)


def test_tallies_give_numpys_quantiles():
    results = np.exp(10 * np.random.default_rng(0).normal(size=(1001, 6)))
    results[:5, 0], results[100:, 5] = np.nan, 0
    counts = tally.no_counts()
    for part in (results[:300], results[300:]):
        tally.tally(counts, part)
    found = tally.statistics(counts)
    error = np.nan_to_num(results[:, 0], nan=np.inf)
    assert found["error_q90"] == pytest.approx(np.sort(error)[900], rel=0.006)
    assert found["error_max"] == np.inf and found["flagged"] == 100 / 1001
    assert found["bound_exceeded"] == np.mean(error > results[:, 2])


@pytest.mark.parametrize(("p", "n"), [(3, 2), (2, 20)])
def test_a_seed_gives_the_sets_that_jax_random_would(p, n):
    """So that a stored sweep carries on with the sets that it began with."""
    wanted = sampling.Wanted(sideways=False, noise=p > n)
    drawn = jax.jit(lambda: sampling.draw(5, jnp.array([0, 70_000]), p, n, 10.0, wanted))()
    key = jax.random.fold_in(jax.random.key(5), 70_000)
    edges = np.cumsum([n, 2 * p + 1, p * n, p * n])
    normal = np.asarray(jax.random.normal(key, (edges[-1] + 4,)))
    offsets, noise, rows, _, small = np.split(normal, edges)

    def orthonormal(columns):
        q, r = np.linalg.qr(columns)
        return q * np.sign(np.diag(r))

    rows = rows.reshape(p, n)
    tall = orthonormal(rows if p > n else rows.T) * [1, 0.1] @ orthonormal(small.reshape(2, 2))
    rows = tall if p > n else tall.T
    np.testing.assert_allclose(drawn.directions[1], rows / np.linalg.norm(rows, axis=1).max())
    np.testing.assert_allclose(drawn.offsets[1], erf(offsets / 2**0.5))
    if wanted.noise:
        np.testing.assert_allclose(drawn.noise[1], erf(noise / 2**0.5))


def test_the_normal_quantile_is_scipys_out_to_the_last_number():
    tail = 1 - 2.0 ** -np.arange(1, 54)
    u = np.concatenate([np.linspace(-1, 1, 2000)[1:-1], tail, -tail, 10.0 ** -np.arange(1, 17)])
    np.testing.assert_allclose(jax.jit(streams.normal)(u), 2**0.5 * erfinv(u), rtol=1e-11)


@pytest.mark.parametrize("calls_back", [False, True])
@pytest.mark.slow_cases("False")
def test_many_chunks_give_the_rows_of_one_and_a_callback_never_overlaps(calls_back):
    inside, overlapped = threading.Lock(), []

    def on_host(x):
        if not inside.acquire(blocking=False):
            overlapped.append(True)
            return x
        time.sleep(0.002)
        inside.release()
        return x

    @jax.custom_jvp
    def through_host(x):
        return jax.pure_callback(on_host, x, x, vmap_method="broadcast_all")

    through_host.defjvp(lambda primals, tangents: (primals[0], tangents[0]))

    def fun(x):
        return jnp.sum(jnp.sin(through_host(x[0]) + x if calls_back else x))

    cell = {"method": "gsg", "precision": "float32", "diameter": 1e-3, "dim": 2, "sets": 403}
    assert sweep.run(fun, chunk_size=20, **cell) == sweep.run(fun, **cell) and not overlapped
