"""Functions as people write them: their containers, exceptions, noise and kinks."""

import dataclasses
import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.optimize import rosen, rosen_der

import jaxsimplex as jsx
from jaxsimplex import Status

TENS = [1, 10, 100, 1000]
both_ways = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])


def estimate(fun, x, **options):
    return jsx.estimate(jsx.blackbox(fun), x, **options)


def test_a_dict_keeps_its_order():
    sizes = {"width": 2.0, "height": 5.0}

    def area(w):
        return np.dot(list(w.values()), [1, 10])

    for fun in (jsx.blackbox(area), lambda w: jnp.dot(jnp.stack(list(w.values())), np.r_[1.0, 10])):
        found = jsx.grad(fun)(sizes)
        assert list(found) == ["width", "height"]
        assert found == pytest.approx({"width": 1, "height": 10})


@both_ways
def test_keywords_and_other_arguments_keep_their_order(wrap):
    box = jsx.blackbox(
        lambda x, table, **named: x * np.dot([*table.values(), *named.values()], TENS)
    )

    def slope(x, y):
        return jsx.grad(box, step=0.5)(x, {"z": y, "a": 2.0}, width=3.0, height=4 * y)

    assert wrap(slope)(1.0, jnp.asarray(1.0)) == pytest.approx(4321)


def test_a_mask_is_kept():
    x = np.ma.array([1.0, 2.0, 7.0], mask=[False, False, True])
    found = estimate(lambda y: np.mean(y**2), x, lower=np.zeros(3))
    np.testing.assert_allclose(found.gradient.filled(np.nan), [1, 2, np.nan])
    assert found.status == Status.OK
    np.testing.assert_allclose(
        jsx.hessian(jsx.blackbox(lambda y: np.mean(y**2)))(x).filled(7),
        [[1, 0, 7], [0, 1, 7], [7, 7, 7]],
        atol=1e-9,
    )
    with pytest.raises(TypeError, match="mask"):
        jsx.grad(jnp.sum)(x)


def test_pandas_labels_are_kept():
    x, box = pd.Series({"b": 3.0, "a": 2.0}), jsx.blackbox(lambda p: p["a"] * p["b"] ** 2)
    pd.testing.assert_series_equal(jsx.grad(box)(x), pd.Series({"b": 12.0, "a": 9.0}))
    expected = pd.DataFrame([[4.0, 6.0], [6.0, 0.0]], x.index, x.index)
    pd.testing.assert_frame_equal(jsx.hessian(box)(x), expected, atol=1e-8)
    table = pd.DataFrame({"u": [1.0, 2], "v": [3.0, 4]}, index=["p", "q"])
    found = jsx.grad(jsx.blackbox(lambda t: t.loc["q", "u"] * t["v"].sum()))(table)
    pd.testing.assert_frame_equal(found, pd.DataFrame({"u": [0, 7.0], "v": [2.0, 2]}, table.index))


def test_limits_are_matched_by_label():
    def inside(p):
        assert p["a"] >= 2
        return p["a"] * p["b"]

    found = estimate(inside, pd.Series({"a": 2.0, "b": 3.0}), lower=pd.Series({"b": 0.0, "a": 2.0}))
    np.testing.assert_allclose(found.gradient, [3, 2])


@dataclasses.dataclass(frozen=True)
class Spring:
    stiffness: float
    stretch: np.ndarray

    def __post_init__(self):
        assert self.stiffness > 0

    def energy(self):
        return -self.stiffness * (self.stretch @ self.stretch)


def test_a_plain_dataclass_is_a_container():
    x = Spring(2.0, np.array([1.0, 3.0]))
    for fun in (jsx.blackbox(Spring.energy), Spring.energy):
        found = jsx.grad(fun, lower=Spring(1.0, -np.inf))(x)
        np.testing.assert_allclose([found.stiffness, *found.stretch], [-10, -4, -12])


@both_ways
def test_complex_outputs(wrap):
    for fun in (jsx.blackbox(lambda t: np.exp(1j * t)), lambda t: jnp.exp(1j * t.astype(complex))):
        found = wrap(jsx.jacobian(fun, step="quick"))(0.5)
        assert found == pytest.approx(1j * np.exp(0.5j), abs=1e-9)


def test_a_complex_output_has_one_status_and_error():
    found = estimate(lambda x: np.array([x[0] + 1j * abs(x[1]), 1j * x[0] ** 2]), np.r_[1.0, 0])
    assert found.status.tolist() == [Status.NOT_SMOOTH, Status.OK] and found.error[1] < 1e-12
    np.testing.assert_allclose(found.gradient[1], [2j, 0], atol=1e-12)
    with pytest.raises(TypeError, match="complex.*jacobian"):
        jsx.grad(jsx.blackbox(lambda t: 1j * t))(1.0)
    with pytest.raises(TypeError, match="imaginary parts"):
        jsx.grad(jnp.abs)(1j)


def log_determinant(r):
    return 2 * np.log(np.linalg.cholesky([[1, r], [r, 1]]).diagonal()).sum()


@pytest.mark.parametrize(
    ("fun", "x", "answer"),
    [
        (lambda p: 90 * math.log(p) + 10 * math.log(1 - p), 0.85, 90 / 0.85 - 10 / 0.15),
        (lambda p: math.log(1 - p), 1 - 2.0**-20, -(2.0**20)),
        (log_determinant, 0.9, -1.8 / 0.19),
        (interp1d([250, 320], [1, 8]), 295.0, 0.1),
        (lambda t: math.exp(t), 700.0, math.exp(700)),
        (lambda t: (1 - float(t)) ** 0.5, 0.96, -2.5),
    ],
)
def test_leaving_the_domain_draws_the_search_in(fun, x, answer):
    found = estimate(fun, x)
    assert found.status == Status.OK and found.gradient == pytest.approx(answer, rel=1e-8)


def only_at_one(t):
    if t != 1:
        raise ValueError("only at one")
    return t


@pytest.mark.parametrize(
    "call",
    [
        lambda: estimate(math.log, -1.0),
        lambda: estimate(only_at_one, 1.0),
        lambda: estimate(math.acos, 0.99, step=0.1),
        lambda: estimate(math.acos, 0.99999, max_evaluations=14),
        lambda: jsx.estimate(jsx.blackbox(math.acos, on_error="raise"), 0.99),
        lambda: jsx.estimate(only_at_one, 1.0),
    ],
)
def test_an_exception_that_drawing_in_cannot_cure_is_passed_on(call):
    with pytest.raises(ValueError, match="domain|only at one|expected a"):
        call()


@pytest.mark.slow
def test_drawing_in_under_jit():
    box = jsx.blackbox(lambda p: math.log(1 - p) if p < 2 else only_at_one(p - 2))
    slope = jax.jit(jsx.grad(box))
    assert slope(0.99) == pytest.approx(-100)
    with pytest.raises(Exception, match="only at one"):
        slope(3.0).block_until_ready()


def test_one_bad_point_does_not_fail_a_vectorized_call():
    box = jsx.blackbox(lambda x: [math.log(1 - a) + b for a, b in x], vectorized=True)
    np.testing.assert_allclose(jsx.grad(box)(np.array([0.999, 5.0])), [-1000, 1], rtol=1e-9)


@pytest.mark.parametrize(("shots", "t"), [(1000, 5.0), (100, 0.8)])
def test_shot_noise_is_within_the_error(shots, t):
    covered = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        found = estimate(lambda u, r=rng: 2 * r.binomial(shots, (1 + np.cos(u)) / 2) / shots - 1, t)
        covered += bool(abs(found.gradient + np.sin(t)) <= found.error)
    assert covered >= 95


KNOTS = np.linspace(0, 1, 1001)
CHORDS = np.diff(np.exp(3 * KNOTS)) / np.diff(KNOTS)


@pytest.mark.parametrize(
    ("fun", "x", "slopes"),
    [
        *((lambda t, a=a: t + a * abs(t - 1), 1.0, [1 - a, 1 + a]) for a in (3e-3, 1e-5, 1e-9)),
        *(
            (lambda t: np.interp(t, KNOTS, np.exp(3 * KNOTS)), KNOTS[i], CHORDS[i - 1 : i + 1])
            for i in (137, 500, 900)
        ),
        (lambda t: np.sin(3 * t) + 1e-6 * abs(t - 1), 1.0, 3 * np.cos(3) + np.r_[-1e-6, 1e-6]),
    ],
)
def test_a_faint_kink_is_flagged_or_covered(fun, x, slopes):
    found = estimate(fun, x)
    assert found.status == Status.NOT_SMOOTH or np.all(
        abs(found.gradient - np.array(slopes)) <= found.error
    )


@pytest.mark.slow
def test_a_kink_that_passes_for_a_bend_is_left_behind():
    x = np.geomspace(1e-3, 1, 2000, dtype="float32")
    slopes = jax.jit(jax.vmap(jsx.grad(lambda t: 3 + jnp.sin(t) + abs(t))))(x)
    np.testing.assert_allclose(slopes, np.cos(x) + 1, rtol=1e-2)


def test_a_kink_in_a_higher_derivative_is_no_kink():
    found = estimate(lambda t: max(t, 0) ** 2, 0.0)
    assert found.status == Status.OK and abs(found.gradient) <= found.error < 1e-9


def test_a_narrow_peak_far_from_zero():
    centre, x = 2459000.5, 2459000.55
    found, u = estimate(lambda t: np.exp(-(((t - centre) / 0.05) ** 2) / 2), x), (x - centre) / 0.05
    assert found.status == Status.OK
    assert abs(found.gradient + u / 0.05 * np.exp(-u * u / 2)) <= found.error < 1e-4


@pytest.mark.parametrize("ulps", [100, 1000])
@pytest.mark.parametrize("frequency", [1e3, 1e5, 1e7, 1e9])
def test_a_fine_ripple_on_a_steep_trend(ulps, frequency):
    height = ulps * 1e6 * np.finfo(float).eps
    for x in (0.7, 1.1, 1.3):
        found = estimate(lambda t: 1e6 * t + height * np.sin(frequency * t), x)
        truth = 1e6 + height * frequency * np.cos(frequency * x)
        assert found.status or abs(found.gradient - truth) <= found.error
        # The ripple moves the slope by at most this, so even a flagged answer must be as near.
        assert abs(found.gradient - truth) <= 2 * height * frequency + 1e-5
        assert not found.status or height * frequency > 10


@pytest.mark.parametrize(
    "rounded", [lambda t: float(np.float32(t)), lambda t: (t + 1e8) - 1e8, lambda t: round(t, 5)]
)
def test_rounding_in_a_part_of_the_function_is_noise(rounded):
    found = estimate(lambda t: np.sin(rounded(t)) + 0.01 * t * t, 1.2345678912)
    assert abs(found.gradient - np.cos(1.2345678912) - 0.024691357824) <= found.error < 1e-3


def test_a_dead_zone_is_not_a_staircase():
    assert estimate(lambda t: np.sign(t) * max(abs(t) - 1e-4, 0), 0.0).gradient == 0
    assert estimate(np.floor, 100.5).gradient == pytest.approx(1, rel=0.1)


def test_a_solvers_tolerance_can_be_stated_as_noise():
    def decay(k):
        return solve_ivp(lambda t, y: -k * y, (0, 5), [1.0]).y[0, -1]

    found = estimate(decay, 1.0, noise=1e-3, abs_noise=1e-6)
    assert abs(found.gradient + 5 * np.exp(-5)) <= found.error < 1e-2


def test_a_failure_of_the_executor_is_not_the_functions():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        box = jsx.blackbox(lambda x: x * x, executor=pool, on_error="nan")
        with pytest.raises((pickle.PicklingError, AttributeError), match="pickle|local object"):
            jsx.grad(box)(1.0)


@pytest.mark.slow
def test_a_multiprocessing_pool():
    x = np.array([0.5, -1.0])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_allclose(jsx.grad(jsx.blackbox(rosen, executor=pool))(x), rosen_der(x))
        assert jsx.grad(jsx.blackbox(math.acos, executor=pool))(0.96) == pytest.approx(-1 / 0.28)


def test_a_method_is_bound_and_a_held_function_is_not():
    class Model:
        power, held = 3, jsx.blackbox(lambda t: t * t)

        @jsx.blackbox
        def at(self, t):
            return np.power(t, self.power)

    assert Model().at(2.0) == 8 and jsx.grad(Model().at)(2.0) == pytest.approx(12)
    assert Model().held(3.0) == 9


def test_eager_grad_of_code_that_cannot_be_traced():
    def positive(x):
        return jnp.sum(x[x > 0] ** 2)

    x = jnp.array([1.0, -2.0, 0.05])
    np.testing.assert_allclose(jsx.grad(positive)(x), jax.grad(positive)(x), atol=1e-12)
    with pytest.raises(TypeError, match="blackbox"):
        jax.jit(jsx.grad(positive))(x)


def test_integer_leaves_are_held_still_on_request():
    def power(p):
        return p["x"] ** p["k"].astype(float)

    point = {"k": jnp.asarray(3), "x": jnp.asarray(2.0)}
    found, expected = (m.grad(power, allow_int=True)(point) for m in (jsx, jax))
    assert found["k"].dtype == expected["k"].dtype and found["x"] == pytest.approx(expected["x"])
