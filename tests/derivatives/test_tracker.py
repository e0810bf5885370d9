"""`tracker` and `objective` along paths, against closed forms and inside SciPy's optimisers."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import least_squares, minimize, rosen, rosen_der

import jaxsimplex as jsx
from jaxsimplex import Status

X = np.array([0.3, -1.2, 2.0, 0.9])
PATH = X + 0.02 * np.arange(1, 11)[:, None]
UNTIL_THE_END = {"ftol": 0, "gtol": 0}


def sines(x, xp=np):
    return xp.sum(xp.sin(x))


def along(fun, path, *args, **options):
    track, found = jsx.tracker(jsx.blackbox(fun), **options), []
    state = track.init(path[0], *args)
    for x in path[1:]:
        estimate, state = track.update(state, x, *args)
        found.append(estimate)
    return found


def covers(found, truth):
    return np.linalg.norm(found.gradient - truth) <= found.error


@pytest.mark.parametrize(
    ("fun", "dtype", "limit", "checks"),
    [
        (sines, "float64", 1e-6, 0),
        (sines, "float32", 2e-2, 0),
        (lambda x: float(sines(x.astype("float32"))), "float64", 2e-2, 0),
        # Five calls at the second point tell printed digits from counts.
        (lambda x: float(f"{sines(x):.6g}"), "float64", 5e-2, 5),
    ],
    ids=["float64", "float32", "hidden float32", "printed"],
)
def test_a_gradient_takes_one_call_a_variable(fun, dtype, limit, checks):
    path = PATH.astype(dtype)
    for x, found in zip(path[1:], along(fun, path), strict=True):
        assert covers(found, np.cos(x)) and found.error < limit and found.gradient.dtype == dtype
        assert (found.evaluations, found.status, found.value) == (5 + checks, Status.OK, fun(x))
        checks = 0


def test_the_first_point_is_not_paid_for_twice():
    calls = []
    track = jsx.tracker(jsx.blackbox(lambda x: (calls.append(x), sines(x))[1]))
    found, state = track.update(track.init(X), X)
    assert found.evaluations == 1 and state.evaluations == len(calls) and covers(found, np.cos(X))


@pytest.mark.parametrize("digits", [6, 17])
def test_the_first_point_takes_the_probe_and_two_pairs_on_each_line(digits):
    objective = jsx.objective(lambda x: float(f"{sines(x):.{digits}g}"))
    np.testing.assert_allclose(objective.jac(X), np.cos(X), atol=2e-3 if digits == 6 else 1e-6)
    assert objective.evaluations == 1 + 5 + 4 * len(X)


@pytest.mark.parametrize(
    ("fun", "slopes"),
    [
        (lambda x: np.sin(x.round(5)).sum(), np.cos),
        (lambda x: np.tanh(1e6 * (x[0] - X[0])) + x[1:].sum(), lambda x: np.array([1e6, 1, 1, 1])),
        *(
            (lambda x, k=k: sines(k * x), lambda x, k=k: k * np.cos(k * x))
            for k in 3.0 ** np.arange(3, 16)
        ),
    ],
)
def test_the_first_pairs_are_not_trusted_on_stairs_edges_or_waves(fun, slopes):
    path = [X, X, X + [0, 1e-9, 1e-9, 1e-9]]
    for x, found in zip(path[1:], along(fun, path), strict=True):
        assert covers(found, slopes(x)) and found.status == Status.OK
        assert np.linalg.norm(found.gradient - slopes(x)) < 0.1 * np.linalg.norm(slopes(x))


@pytest.mark.parametrize(
    ("fun", "slopes", "x", "most_calls"),
    [
        (lambda x: np.sum((x - 1e3) ** 2), lambda x: 2 * (x - 1e3), [1.0, 2.0], 38),
        (lambda x: np.sum(np.exp(x)), np.exp, [1e-9, -1e-7], 38),
        (lambda x: np.sum(np.exp(x - 40)), lambda x: np.exp(x - 40), [40.0, 40.5], 38),
    ],
    ids=["far from the minimum", "near zero", "steep"],
)
def test_under_noise_the_first_steps_are_found_in_a_few_rounds(fun, slopes, x, most_calls):
    x, calls = np.array(x), []
    for rng in map(np.random.default_rng, range(9)):
        track = jsx.tracker(jsx.blackbox(lambda x, rng=rng: fun(x) * (1 + 1e-3 * rng.normal())))
        state = track.init(x)
        calls.append(state.evaluations)
        assert covers(track.update(state, x)[0], slopes(x))
        np.testing.assert_allclose(track.update(state, x)[0].gradient, slopes(x), rtol=0.5)
    assert np.median(calls) <= most_calls


@pytest.mark.parametrize("decimals", [2, 3, 4])
def test_growing_steps_do_not_take_wide_stairs_for_a_flat_function(decimals):
    [found] = along(lambda x: sines(x.round(decimals)), [X, X])
    assert covers(found, np.cos(X))
    np.testing.assert_allclose(found.gradient, np.cos(X), atol=0.3)


@pytest.mark.parametrize("value", [0.0, 2.5, np.pi])
def test_a_flat_function_has_no_slope_and_every_call_is_counted(value):
    calls = []
    track = jsx.tracker(jsx.blackbox(lambda x: (calls.append(x), value)[1]))
    state = track.init(X)
    assert state.evaluations == len(calls) <= 6 + 12 * len(X)
    found = track.update(state, X)[0]
    assert found.status == Status.OK and not np.any(found.gradient)


@pytest.mark.parametrize("form", [".6g", ".7f"])
def test_printed_digits_are_followed_with_few_measurements(form):
    path = 1 + 0.6 ** np.arange(12)[:, None] * np.array([3.0, -2, 4, 1])
    found = along(lambda x: float(f"{np.sum((x - 1) ** 2):{form}}"), path)
    assert all(covers(f, 2 * (x - 1)) for f, x in zip(found, path[1:], strict=True))
    assert sum(int(f.evaluations) > 9 for f in found[1:]) <= 2


def test_noise_that_hid_behind_the_printed_digits_is_found():
    rng, path = np.random.default_rng(1), 1 + 0.7 ** np.arange(25)[:, None] * np.ones(4)
    found = along(lambda x: float(f"{np.sum((x - 1) ** 2) + 1e-8 * rng.normal():.6g}"), path)
    assert np.mean([covers(f, 2 * (x - 1)) for f, x in zip(found, path[1:], strict=True)]) > 0.85
    assert np.linalg.norm(found[-1].gradient - 2 * (path[-1] - 1)) < 4e-4


def test_a_pair_is_taken_where_one_point_is_not_enough():
    path = 1 + 0.1 ** np.arange(1, 10)[:, None] * np.ones(3)
    found = along(lambda x: 1 + np.sum((x - 1) ** 2), path)
    assert found[0].evaluations == 4 and found[-1].evaluations >= 7
    np.testing.assert_allclose(found[-1].gradient, 2e-9, rtol=0.1)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-11])
def test_a_tolerance_is_met_by_the_cheapest_rule(rtol):
    found = along(sines, PATH, rtol=rtol)[-1]
    assert covers(found, np.cos(PATH[-1])) and found.status == Status.OK
    assert found.evaluations == {1e-4: 5, 1e-8: 9}.get(rtol, max(found.evaluations, 10))


@pytest.mark.parametrize(
    ("fun", "slopes", "far"),
    [
        (lambda x: np.log(x).sum(), lambda x: 1 / x, [1e6, 1e-6]),
        (lambda x: np.sum(x**1.5), lambda x: 1.5 * x**0.5, [1, 1e-12]),
        (lambda x: np.sin(x * x).sum(), lambda x: 2 * x * np.cos(x * x), [40, 1]),
        (lambda x: np.exp(x).sum(), np.exp, [60, 1]),
    ],
)
def test_a_jump_in_x_is_noticed(fun, slopes, far):
    path = np.array([[1, 1], [1.01, 1], far, [1, 1]], float)
    for x, found in zip(path[1:], along(fun, path), strict=True):
        assert np.all(abs(found.gradient - slopes(x)) <= found.entry_error)
        assert np.linalg.norm(found.gradient - slopes(x)) < 1e-4 * np.linalg.norm(slopes(x))


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1e4, 1e12])
def test_a_new_scale_of_the_function_is_noticed(scale):
    factor = [1.0]
    objective = jsx.objective(lambda x: float(f"{factor[0] * sines(x):.8g}"))
    objective(PATH[0])
    factor[0] = scale
    for x in PATH[1:5]:
        before = objective.evaluations
        np.testing.assert_allclose(objective.jac(x), scale * np.cos(x), atol=2e-3 * scale)
    assert objective.evaluations - before == 5


def test_new_arguments_are_searched_again_even_if_changed_in_place():
    objective, rate = jsx.objective(lambda x, k, label: sines(k * x)), np.ones(1)
    objective(X, rate, "a")
    rate[0] = 1e7
    np.testing.assert_allclose(objective.jac(X, rate, "a"), 1e7 * np.cos(1e7 * X), rtol=1e-4)
    objective(X + 1e-9, rate, "a")
    before = objective.evaluations
    objective(X + 2e-9, rate, "b")
    assert objective.evaluations - before >= 1 + 5 + 2 * len(X)


def test_pytrees_vector_outputs_and_limits():
    seen = []

    def fun(p):
        seen.append(p["b"])
        return {"r": p["w"] * np.exp(p["b"]), "s": p["b"] * p["fixed"]}

    path = [{"w": X[:2] + t, "b": 1.0, "fixed": 3.0} for t in (0, 0.01, 0.02)]
    lower, upper = {"w": -9, "b": 0, "fixed": 3}, {"w": 9, "b": 1, "fixed": 3}
    found = along(fun, path, lower=lower, upper=upper)[-1]
    np.testing.assert_allclose(found.gradient["r"]["w"], np.e * np.eye(2), atol=1e-6)
    np.testing.assert_allclose(found.gradient["r"]["b"], np.e * path[-1]["w"], rtol=1e-6)
    assert found.gradient["s"]["fixed"] == 0 and found.evaluations == 4 and max(seen) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gsg"},
        {"directions": "simplex"},
        {"directions": np.eye(4) + 0.3},
        {"step": "quick"},
        {"lipschitz": 1.0},
        {"max_evaluations": 17},
        {"dtype": "float32", "noise": 1e-13},
    ],
    ids=str,
)
def test_the_options_of_estimate(options):
    found = along(sines, [*PATH[:3], X + 1e4, PATH[3], PATH[4]], **options)
    np.testing.assert_allclose(found[-1].gradient, np.cos(PATH[4]), atol=1e-4)
    np.testing.assert_allclose(jsx.objective(sines, **options).jac(X), np.cos(X), atol=1e-4)
    assert max(each.evaluations for each in found) <= options.get("max_evaluations", 200)
    assert (found[-1].bound < 1) == ("lipschitz" in options)


def test_a_kink_gives_the_mean_slope_and_an_optimiser_passes_it():
    def kinked(x):
        return abs(x[0]) + (x[1] - 3) ** 2

    found = along(kinked, np.array([[0, 1], [0, 1.5], [0, 2], [0.5, 2]]))
    assert found[1].entry_status.tolist() == [Status.NOT_SMOOTH, 0] and found[1].evaluations < 6
    np.testing.assert_allclose(
        [found[1].gradient, found[2].gradient], [[0, -2], [1, -2]], atol=1e-6
    )
    best = minimize(jsx.objective(kinked), [0, 1], jac=True, method="L-BFGS-B")
    np.testing.assert_allclose(best.x, [0, 3], atol=1e-5)


@pytest.mark.parametrize("start", [[1.0, 2.0], [0.9, 2.0]])
def test_a_failed_step_is_tried_on_the_other_side_and_then_shorter(start):
    def edged(x):
        return 0 * math.sqrt(1 - x[0]) + math.exp(x[0]) + x[1] ** 2

    def narrow(x):
        return np.exp(x[0]) + x[1] ** 2 if x[0] < 0.95 or abs(x[0] - 1) < 1e-9 else np.nan

    for fun in (edged, narrow):
        objective = jsx.objective(fun)
        objective(start)
        np.testing.assert_allclose(objective.jac([1.0, 2.5]), [np.e, 5], rtol=1e-3)


def test_where_nothing_can_be_evaluated_a_warning_names_the_variable():
    objective = jsx.objective(lambda p: p["a"].sum() if p["a"][1] == 2 else np.nan)
    with pytest.warns(RuntimeWarning, match=r"along x\['a'\]\[1\] is NaN"):
        np.testing.assert_allclose(objective.jac({"a": np.array([1.0, 2])})["a"], [1, np.nan])


def test_printed_digits_cost_at_most_twice_the_calls_of_exact_gradients():
    def calls_to_solve(solve):
        values = []
        solve(lambda x: (values.append(rosen(x)), float(f"{rosen(x):.6g}"))[1])
        return np.flatnonzero(np.array(values) < 1e-6 * values[0])[0] + 1

    def run(fun, jac):
        minimize(fun, [-1.2, 1], jac=jac, method="L-BFGS-B")

    exact = 3 * calls_to_solve(lambda f: run(f, rosen_der))
    assert calls_to_solve(lambda f: run(jsx.objective(f), True)) <= 2 * exact


def test_the_steps_follow_relative_noise_down():
    rng, weights = np.random.default_rng(0), np.arange(1.0, 5)
    objective = jsx.objective(lambda x: weights @ (x - 1) ** 2 * (1 + 1e-3 * rng.normal()))
    found = minimize(
        objective, np.full(4, 317.0), jac=True, method="L-BFGS-B", options=UNTIL_THE_END
    )
    assert weights @ (found.x - 1) ** 2 < 1e-6


def test_the_steps_do_not_follow_additive_noise_down():
    rng, path = np.random.default_rng(0), 1 + 0.7 ** np.arange(30)[:, None] * np.ones(4)
    found = along(lambda x: np.sum((x - 1) ** 2) + 1e-7 * rng.normal(), path)
    assert np.mean([covers(f, 2 * (x - 1)) for f, x in zip(found, path[1:], strict=True)]) > 0.85
    assert np.linalg.norm(found[-1].gradient - 2 * (path[-1] - 1)) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_shorten_the_steps_near_a_minimum_at_the_origin(seed):
    rng, path = np.random.default_rng(seed), 0.8 ** np.arange(60)[:, None] * np.ones(4)
    found = along(lambda x: (1 + 0.1 * x @ x) * (1 + 1e-3 * rng.normal()), path)
    assert np.median([np.linalg.norm(each.gradient) for each in found[-20:]]) < 0.05


def test_value_and_gradient_apart_never_repeat_a_point(without_x64):
    calls = []
    objective = jsx.objective(lambda x, a: (calls.append(tuple(x)), a * rosen(x))[1])
    found = minimize(objective.fun, [-1.2, 1], args=(2.0,), jac=objective.jac, method="BFGS")
    np.testing.assert_allclose(found.x, 1, atol=1e-4)
    assert objective.evaluations == len(calls) and all(np.diff(calls, axis=0).any(1))
    assert objective.fun([3, 4], 2.0) == 2 * rosen([3, 4]) and len(calls) == objective.evaluations
    slopes = objective.jac([3, 4], 2.0)
    assert type(slopes) is np.ndarray and slopes.dtype == float and calls.count((3, 4)) == 1


def chain(x):
    return np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[0])


def chain_pattern(n):
    return scipy.sparse.csr_array(np.vstack([np.eye(n - 1, n) + np.eye(n - 1, n, 1), np.eye(1, n)]))


@pytest.mark.parametrize("sparse", [False, True])
def test_least_squares(sparse):
    objective = jsx.objective(chain, sparsity=chain_pattern(8) if sparse else None)
    found = least_squares(objective.fun, np.full(8, 1.05), jac=objective.jac, xtol=1e-14)
    np.testing.assert_allclose(found.x, 1, atol=1e-5)
    assert scipy.sparse.issparse(found.jac) == sparse
    assert objective.evaluations < 45 + found.nfev + found.njev * (4 if sparse else 12)


def test_a_sparse_jacobian_costs_as_its_colours_and_its_pattern_is_checked():
    path = np.linspace(0.5, 2, 300) * (1 + 0.01 * np.arange(4)[:, None])
    found = along(chain, path, sparsity=chain_pattern(300))[-1]
    assert np.all(abs(found.gradient.diagonal()[:-1] + 20 * path[-1, :-1]) <= found.error[:-1])
    assert found.evaluations == 3 and found.error.max() < 1e-4 and not found.status.any()
    with pytest.raises(ValueError, match="leaves out"):
        jsx.objective(chain, sparsity=np.eye(8)).jac(np.ones(8))


@pytest.mark.parametrize("sparsity", [None, np.ones((1, 4))])
def test_all_of_a_gradients_points_go_together(sparsity):
    sizes = []

    def stacked(x):
        sizes.append(len(x))
        return np.sin(x).sum(1, keepdims=True)

    objective = jsx.objective(stacked, vectorized=True, sparsity=sparsity)
    objective(PATH[0])
    sizes.clear()
    value, slopes = objective(PATH[1])
    assert sizes == [5] and value == sines(PATH[1])
    np.testing.assert_allclose(slopes.ravel(), np.cos(PATH[1]), atol=1e-6)


@pytest.mark.parametrize("workers", [0, 2])
def test_an_exception_leaves_the_state_as_it_was(workers):
    broken = []

    def fun(x):
        if broken and broken[0](x):
            raise broken[1]("licence server")
        return sines(x)

    with ThreadPoolExecutor(2) as pool:
        objective = jsx.objective(fun, executor=pool if workers else None)
        objective(PATH[0])
        state = objective.state
        for broken[:] in ((lambda x: x[2] != PATH[1, 2], OSError), (lambda x: True, ValueError)):
            with pytest.raises(broken[1], match="licence"):
                objective(PATH[1])
        assert objective.state is state
        broken.clear()
        np.testing.assert_allclose(objective.jac(PATH[1]), np.cos(PATH[1]), atol=1e-6)


def test_bad_input_is_named():
    track = jsx.tracker(jsx.blackbox(sines))
    state = track.init(X)
    with pytest.raises(ValueError, match=r"shape.*\(3,\).*\(4,\)"):
        track.update(state, X[:3])
    with pytest.raises(ValueError, match=r"shape.*\(2, 2\)"):
        track.update(state, X.reshape(2, 2))
    with pytest.raises(ValueError, match="format 4"):
        track.update(state._replace(version=4), X)
    with pytest.raises(TypeError, match="unknown option 'lowr'"):
        jsx.objective(sines, lowr=0)
    found, after = track.update(state, X * np.nan)
    assert found.status == Status.NONFINITE_POINT and np.isnan(found.gradient).all()
    assert track.update(after, PATH[0])[0].evaluations == 5


def test_a_pickled_state_resumes():
    first, second = jsx.objective(sines), jsx.objective(sines)
    first(PATH[0])
    second.state = pickle.loads(pickle.dumps(first.state))
    np.testing.assert_array_equal(second.jac(PATH[1]), first.jac(PATH[1]))
    assert second.evaluations == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("traced", marks=pytest.mark.optimised),
        "black box",
        "parallel",
        "sparse",
        "float32",
    ],
)
def test_under_jit_vmap_and_scan(kind):
    def fun(x, rate, xp=jnp):
        return xp.sin(rate * x).sum(-1, keepdims=True)

    box = jsx.blackbox(lambda x, rate: fun(x, rate, np), vectorized=kind == "parallel")
    track = jsx.tracker(
        box if kind in ("black box", "parallel") else fun,
        sparsity=np.ones((1, 4)) if kind == "sparse" else None,
    )
    with jax.enable_x64(kind != "float32"):
        path, rates = jnp.asarray(PATH[:4]), jnp.array([1.0, 1, 3, 3])
        state = track.init(jnp.asarray(X), rates[0])

        def step(state, both):
            found, state = track.update(state, *both)
            return state, (found.gradient[0], found.evaluations)

        def run(shift):
            return jax.lax.scan(step, state, (path + shift, rates))[1]

        shifts = jnp.array([0.0, 0.01])
        slopes, calls = jax.jit(jax.vmap(run))(shifts)
        truth = rates[None, :, None] * jnp.cos(
            rates[None, :, None] * (path[None] + shifts[:, None, None])
        )
        np.testing.assert_allclose(slopes, truth, atol=1e-2 if kind == "float32" else 1e-5)
        assert (calls == 5).tolist() == [[True, True, False, True]] * 2


def test_the_error_covers_the_rounding_of_residuals_that_vanish():
    matrix, wanted = np.array([[0.1, 0.3], [0.7, -0.3]]), np.array([0.7, 0.1])
    exact = np.vectorize(Fraction, otypes=[object])
    path = [1, 2] + np.geomspace(1e-2, 1e-16, 30)[:, None] * [1, -0.6]
    found = along(lambda x: np.sum((matrix @ x - wanted) ** 2), path)
    truths = 2 * (exact(path) @ exact(matrix).T - exact(wanted)) @ exact(matrix)
    assert all(map(covers, found, truths[1:].astype(float)))
