"""Sweeps of functions as users have them, and advice that holds when it is followed."""

import re

import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxsimplex as jsx
from jaxsimplex import sweep
from jaxsimplex.core.precision import parse_format, round_to
from jaxsimplex.sweep import runner
from jaxsimplex.sweep.advice import advice
from jaxsimplex.sweep.compute import stages
from jaxsimplex.sweep.functions.inspection import inspect, own_size
from jaxsimplex.sweep.functions.problems import Specimen
from jaxsimplex.sweep.report.series import best_row, correct_digits
from jaxsimplex.sweep.report.table import table

T = np.linspace(0, 1, 200)
Y = 100 + 2 * T + 0.1 * np.sin(40 * T)
ONE = {"method": "gcsg", "precision": "float32", "sets": 100}


def swept(fun, **axes):
    return runner.sweep({"function": fun, **ONE, **axes}, None, None, None, None)


def advised(found, digits=3):
    return advice(found.rows, found.subjects, found.settings, digits)


def fit(x):
    return jnp.sum((x[0] + x[1] * T - Y) ** 2)


def variance(x):
    data = 30 + x[0] * T + x[1] * T * T
    return jnp.mean(data**2) - jnp.mean(data) ** 2


def balance(x):
    return jnp.sqrt(1e3 + x[0] * x[1]) - jnp.sqrt(1e3 + x[0])


@pytest.mark.slow_cases("variance|balance")
@pytest.mark.parametrize(
    ("fun", "x", "spread"),
    [(fit, [100.01, 2], 1e-4), (variance, [1, 2], 0.1), (balance, [1, 2], 0.1)],
)
@pytest.mark.slow_cases("fit")
def test_following_the_advice_gives_the_promised_digits(fun, x, spread):
    found = swept(fun, x=x, spread=spread)
    text = advised(found, 2)
    promised = float(re.search(r"use float32 .* \(([\d.]+) digits\)", text)[1])
    assert promised < correct_digits(best_row(found.rows), "error_q90") - 0.5
    assert "cancels digits inside" in text
    points = x * (1 + spread * np.random.default_rng(1).uniform(-1, 1, (300, 2)))
    points = points.astype("float32")
    truth = jax.vmap(jax.grad(fun))(points.astype(float))
    runner.forget_traces()  # which hold the data in float64
    with jax.enable_x64(False):
        line = text.splitlines()[-1]
        gradients = jax.jit(jax.vmap(lambda x: eval(line, {"jsx": jsx, "f": fun, "x": x})))(points)
    errors = np.linalg.norm(np.asarray(gradients, float) - truth, axis=1)
    digits = np.log10(np.median(np.linalg.norm(truth, axis=1)) / np.quantile(errors, 0.9))
    assert digits == pytest.approx(promised, abs=0.5)


@pytest.mark.lenient
@pytest.mark.slow
def test_a_function_of_numpy_data_runs_in_float32_before_and_after_its_sweep(without_x64):
    data = np.linspace(0, 1, 20)

    def fun(x):
        return jnp.sum((x[0] * data - 3) ** 2)

    points, expected = np.ones((1, 1), "float32"), np.sum((data - 3) ** 2)
    before = jax.jit(jax.vmap(fun))
    assert before(points)[0] == pytest.approx(expected)
    (row,) = sweep.run(fun, x=[1], method="gcsg", precision="float64", diameter=0.1, sets=10)
    assert row["error_median"] < 1e-11
    assert jax.jit(jax.vmap(fun))(points)[0] == pytest.approx(expected)


def test_an_index_past_the_default_size_sets_it():
    for fun, n in (
        (lambda x: x[0] * x[5], 6),
        (jax.jit(lambda x: x[-7]), 7),
        (lambda x: float(x[4]), 5),
    ):
        assert own_size("f", Specimen(fun), 4, fixed=False) == n
    assert own_size("f", Specimen(lambda x: jnp.interp(x[0], T, Y)), 4, fixed=True) == 4


@pytest.mark.slow
def test_variables_in_different_units():
    def fun(x):
        return jnp.log(x[0]) + jnp.sin(x[1] / 1e3)

    assert min(row["diameter"] for row in swept(fun, x=[1e-6, 1e3], sets=10).rows) < 1e-12
    found = swept(fun, x=[1e-6, 1e3], scale="relative")
    best = best_row(found.rows)
    assert correct_digits(best) > 4 and not any(row["bound_exceeded"] for row in found.rows)
    line = advised(found).splitlines()[-1]
    gradient = eval(line, {"jsx": jsx, "f": fun, "x": np.array([1e-6, 1e3])})
    np.testing.assert_allclose(gradient, [1e6, np.cos(1) / 1e3], rtol=1e-3)


def test_a_cast_inside_is_named():
    def fun(x):
        return jnp.sum(jax.jit(jnp.sin)(x.astype("float32"))).astype(float)

    with pytest.warns(sweep.SweepWarning, match="casts to float32"):
        inspect("f", Specimen(fun), np.ones(2), np.ones(2))


def root(x):
    """Newton's method, to a tolerance that float32 cannot reach."""
    a = x[0] + x[1] ** 2
    return jax.lax.while_loop(lambda r: abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a)


def decay(x):
    return odeint(
        lambda y, t, k: -k * y, x[0], jnp.array([0.0, 1.0]), x[1], rtol=1e-12, atol=1e-12
    )[1]


@jax.custom_jvp
def lying(x):
    return jnp.sum(x**3)


lying.defjvp(lambda primals, tangents: (lying(*primals), jnp.sum(tangents[0])))


def scanned(x):
    return jax.lax.scan(lambda total, t: (total + jnp.sin(t * x[0]) * x[1], None), 0.0, T[::40])[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "estimated"),
    [
        (root, False),
        (scanned, False),
        pytest.param(decay, None, marks=pytest.mark.slow),
        pytest.param(lying, True, marks=pytest.mark.slow),
    ],
)
def test_loops_and_custom_derivatives(fun, estimated):
    found = swept(fun, dim=2, precision="float64", diameter=1e-4, sets=20)
    (row,) = found.rows
    assert correct_digits(row) > 7 and row["bound_median"] < 1e-4
    if estimated is not None:
        assert ("truth is jsx.estimate's" in table(found.rows, found.subjects, False)) == estimated


def test_a_loop_that_a_short_format_cannot_finish_ends():
    subject, _ = inspect("root", Specimen(root), np.ones(2), np.ones(2))
    values = jax.jit(jax.vmap(subject.in_format(parse_format("float32"))))(
        np.array([[1.0, 1], [3, 1]])
    )
    np.testing.assert_array_equal(values, [np.nan, 2])


@pytest.mark.slow
def test_a_black_box_claims_no_digits_beyond_its_truth():
    def printed(x):
        return float(f"{np.sin(x[0]) * Y[0] + x[1]:.9g}")

    found = swept(printed, dim=2, precision=["float64", "float32"], diameter=[1e-3, 1e-2], sets=20)
    assert 4 < correct_digits(best_row(found.rows)) < 8
    assert "truth is jsx.estimate's" in table(found.rows, found.subjects, False)
    text = advised(found)
    assert "cannot be run in float32" in text and "use float64" in text
    line = text.splitlines()[-1]
    gradient = eval(line, {"jsx": jsx, "f": printed, "x": np.ones(2)})
    np.testing.assert_allclose(gradient, [100 * np.cos(1), 1], rtol=1e-3)


@pytest.mark.slow
def test_a_function_of_much_data_is_evaluated_in_pieces():
    data = np.linspace(0, 1, 200_000)

    def fun(x):
        return jnp.sum(jnp.sort(jnp.sin(x[0] * data + x[1])) * data)

    subject, _ = inspect("f", Specimen(fun), np.ones(2), np.ones(2))
    points = jax.ShapeDtypeStruct((2000, 5, 2), float)
    for stage in (lambda p: stages.evaluate(subject, None, p), lambda p: subject.truth(p[:, 0])):
        assert jax.jit(stage).lower(points).compile().memory_analysis().temp_size_in_bytes < 2**29


@pytest.mark.parametrize(
    "name", ["e4m3fn", "e4m3fnuz", "e4m3b11fnuz", "e5m2fnuz", "e5m2", "e4m3", "e3m4"]
)
def test_eight_bit_formats_round_as_jaxs_own(name):
    real, fmt = getattr(ml_dtypes, f"float8_{name}"), parse_format(f"float8_{name}")
    x = np.arange(2**16, dtype="uint16").view("float16").astype("float32")
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(
            round_to(jnp.asarray(x), fmt), x.astype(real).astype("float32")
        )
    assert parse_format(real) == fmt == parse_format(fmt.name)


@pytest.mark.slow
def test_the_released_eight_bit_names_keep_their_meaning():
    def gradient(dtype, rise):
        found = jsx.solve(
            jsx.gsg([0.0], [[1.0]], dtype=dtype), [0.0, rise], dtype=dtype, lipschitz=0.0
        )
        assert not abs(float(found.gradient[0]) - rise) > float(found.bound)
        return float(found.gradient[0]), found.status

    assert gradient("float8_e4m3fn", 440.0) == (448, jsx.Status.OK)
    assert gradient("fp8", 440.0)[1] == gradient("float8_e4m3fn", 500.0)[1] == jsx.Status.OVERFLOW
    (row,) = sweep.run("sines", method="gsg", precision=jnp.float8_e4m3fn, diameter=0.5, sets=50)
    assert row["solve_precision"] == "float8_e4m3fn" and row["error_median"] < row["bound_median"]
