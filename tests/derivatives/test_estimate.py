"""`estimate` and the transforms, against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex import Status
from testbed import misleading, scoring

X = np.array([0.3, -1.2, 2.0])
KEY = jax.random.key(0)
OWN = np.array([[1.0, 1, 0], [0, 2, 0], [0, 1e-3, 1e-3], [1, -1, 1]])


def sines(x):
    """Its gradient and its Hessian both have Lipschitz constant 1."""
    return np.sum(np.sin(x))


BOX = jsx.blackbox(sines)


def recorded(fun, **options):
    calls = []
    return jsx.blackbox(lambda x: (calls.append(x), fun(x))[1], **options), calls


def distance(found, truth):
    return np.linalg.norm(np.asarray(found.gradient, float) - truth)


@pytest.mark.parametrize(
    "directions",
    ["coordinate", "orthonormal", "gaussian", "simplex", OWN],
    ids=lambda d: str(d)[:6],
)
def test_every_family_and_step_is_right_and_honest(directions):
    for step, limit in (("adaptive", 1e-11), ("quick", 1e-8), (1e-3, 1e-4), (X * X / 1e3, 1e-4)):
        box, calls = recorded(sines)
        found = jsx.estimate(box, X, directions=directions, step=step, key=KEY)
        assert distance(found, np.cos(X)) <= min(limit, found.error)
        assert found.error < 1e3 * limit and found.status == Status.OK
        assert found.evaluations == len(calls) and found.value == sines(X)


@pytest.mark.parametrize(
    ("method", "directions"), [("gsg", None), ("gcsg", None), ("gcsg", "orthonormal")]
)
def test_bound_is_true_of_the_gradient_returned(method, directions):
    rng, bounds = np.random.default_rng(0), []
    for dtype in ("float64", "float32", "float16"):
        box = jsx.blackbox(lambda x, dtype=dtype: sines(x.astype(np.longdouble)).astype(dtype))
        for step in ("adaptive", "quick", 0.3, 1e-3) * 4:
            x = (rng.normal(size=3) * 10 ** rng.uniform(-2, 2)).astype(dtype)
            options = {
                "method": method,
                "directions": directions,
                "key": KEY,
                "lower": x - np.array([0, 1e3, 1e3]),
            }
            if directions:
                del options["lower"]
            found = jsx.estimate(box, x, step=step, lipschitz=1, hessian_norm=1, **options)
            assert not distance(found, np.cos(x.astype(float))) > float(found.bound)
            bounds.append(found.bound)
    assert np.mean(np.isfinite(bounds)) > 0.6
    assert jsx.estimate(BOX, X).bound == np.inf


def test_bound_is_attained_by_a_cubic():
    found = jsx.estimate(jsx.blackbox(lambda t: t**3), 1.0, step=1 / 7, lipschitz=6)
    assert distance(found, 3) <= found.bound <= 1.001 * distance(found, 3)


def test_few_directions_give_the_projection():
    found = jsx.estimate(BOX, X, directions="orthonormal", num_directions=2, key=KEY)
    assert found.gradient @ (np.cos(X) - found.gradient) == pytest.approx(0, abs=1e-11)
    one_axis = jsx.grad(BOX, directions=np.eye(3)[:1])(X)
    np.testing.assert_allclose(one_axis, [np.cos(X[0]), np.nan, np.nan])


def test_dependent_directions_leave_entries_undetermined():
    repeated = np.array([[1.0, 0, 0], [0, 1, 1], [0, 2, 2]])
    assert jsx.estimate(BOX, X, directions=repeated).status == Status.RANK_DEFICIENT
    found = jsx.grad(BOX, directions=repeated)(X)
    np.testing.assert_allclose(found, [np.cos(X[0]), np.nan, np.nan])


def test_orthogonal_families_hold_no_square_matrix():
    n, like = 20_000, jax.ShapeDtypeStruct((20_000,), np.float32)
    for directions in ("coordinate", "orthonormal"):
        run = jsx.grad(jnp.sum, directions=directions, step="quick", key=KEY, chunk_size=8)
        text = jax.jit(run).lower(like).as_text()
        assert f"{n}x{n}x" not in text and "lapack" not in text


@pytest.mark.parametrize("step", ["adaptive", "quick", 1e-4])
@pytest.mark.parametrize("directions", ["coordinate", "simplex"])
def test_limits_are_kept_at_second_order(step, directions):
    lower, upper = X - [1e-9, 1, 1], X + [1, 1, 1]
    box, calls = recorded(sines)
    found = jsx.estimate(box, X, lower=lower, upper=upper, step=step, directions=directions)
    assert np.all((lower <= calls) & (calls <= upper))
    assert distance(found, np.cos(X)) < min(1e-7, found.error)


def test_a_bad_x_is_a_status():
    box, calls = recorded(sines)
    outside = jsx.estimate(box, X, lower=0.0)
    assert outside.status == Status.NO_ROOM and np.all(np.array(calls) >= 0)
    infinite = jsx.estimate(jsx.blackbox(np.sum), np.array([1.0, np.inf]))
    assert infinite.status == Status.NONFINITE_POINT
    undefined = jsx.estimate(jsx.blackbox(lambda x: np.nan), X, lipschitz=1)
    assert undefined.status == Status.NONFINITE_VALUE
    for found in (outside, infinite, undefined):
        assert np.all(np.isnan(found.gradient)) and found.error == found.bound == np.inf


@pytest.mark.parametrize("budget", [7, 12, 13, 19, 25, 40])
def test_max_evaluations(budget):
    box, calls = recorded(sines)
    found = jsx.estimate(box, X, max_evaluations=budget)
    assert len(calls) == found.evaluations <= budget
    assert distance(found, np.cos(X)) <= min(1e-9, found.error)


def model(params, scale, *, shift=0.0):
    hidden = jnp.tanh(params["w"] * scale + shift)
    return jnp.sum(hidden) * params["b"][0].astype("float32"), {"hidden": hidden}


PARAMS = {"w": jnp.array([[0.5, -1.0]], "float32"), "b": (jnp.asarray(1.5, "bfloat16"),)}


def assert_trees_close(found, expected, rtol):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        limit = max(rtol, float(jnp.finfo(ours.dtype).eps))
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), limit, rtol)


@pytest.mark.slow_cases("argnums2")
@pytest.mark.parametrize("argnums", [0, -1, (1, 0)])
@pytest.mark.parametrize("name", ["grad", "value_and_grad", "jacobian"])
def test_conventions_are_those_of_jax(name, argnums):
    ours, theirs = (getattr(m, name)(model, argnums, has_aux=True) for m in (jsx, jax))
    arguments = PARAMS, jnp.float32(0.7)
    assert_trees_close(ours(*arguments, shift=0.1), theirs(*arguments, shift=0.1), 1e-4)
    assert ours.__name__ == "model"


@pytest.mark.slow
@pytest.mark.optimised
def test_jacobian_of_pytrees_under_jit_and_vmap(without_x64):
    def outputs(params, scale):
        return model(params, scale)[1] | {"sum": jnp.sum(params["w"] ** 2)}

    def mapped(module):
        return jax.vmap(module.jacobian(outputs), (None, 0))

    scales = jnp.array([0.5, 1.0, 2.0])
    assert_trees_close(jax.jit(mapped(jsx))(PARAMS, scales), mapped(jax)(PARAMS, scales), 1e-4)


@pytest.mark.slow
def test_dense_directions_and_bound_under_jit():
    def run(x, key):
        options = {"directions": "gaussian", "step": "quick", "lipschitz": 1.0, "hessian_norm": 1.0}
        return jsx.estimate(lambda y: jnp.sum(jnp.sin(y)), x, key=key, **options)

    found = jax.jit(run)(X, KEY)
    assert distance(found, np.cos(X)) <= found.bound < 1e-7


@pytest.mark.slow
def test_a_function_may_close_over_tracers_or_branch_in_python():
    slopes = jax.vmap(lambda a: jsx.grad(lambda x: a * x * x)(1.0))(jnp.arange(3.0))
    np.testing.assert_allclose(slopes, [0, 2, 4], atol=1e-9)
    branching = jsx.grad(lambda x: x * x if x > 0 else -x)
    assert branching(3.0) == pytest.approx(6)
    with pytest.raises(TypeError, match="blackbox"):
        jax.jit(branching)(3.0)


def test_chunks_do_not_change_the_result():
    sizes = []

    def stacked(points):
        sizes.append(len(points))
        return np.sin(points).sum(axis=1)

    found = jsx.estimate(jsx.blackbox(stacked, vectorized=True), X, chunk_size=4)
    assert max(sizes) == 4
    np.testing.assert_array_equal(found.gradient, jsx.estimate(BOX, X).gradient)


def test_a_low_precision_solve_is_counted_in_the_error():
    found = jsx.estimate(BOX, X, directions="simplex", dtype="bf16")
    assert (
        found.gradient.dtype == "bfloat16"
        and 1e-4 < distance(found, np.cos(X)) <= float(found.error) < 0.1
    )


def test_float64_with_x64_off_is_kept_or_counted(without_x64):
    kept = jsx.estimate(BOX, X)
    assert kept.gradient.dtype == "float64" and distance(kept, np.cos(X)) < 1e-12
    narrowed = jsx.estimate(jnp.sin, 1000.00002, lipschitz=1, hessian_norm=1)
    assert 1e-5 < distance(narrowed, np.cos(1000.00002)) <= min(narrowed.error, narrowed.bound)


@pytest.mark.parametrize(
    ("mode", "digits"), [("float64", 13.5), ("float32", 5.5), ("6 digits", 4.6)]
)
def test_standard_problems(mode, digits):
    found, calls, cover = np.array(
        [scoring.score(scoring.ours, p, mode) for p in scoring.cases(0)]
    ).T
    assert np.median(found) > digits and np.median(calls) <= 12
    assert np.mean(cover >= 1) >= 0.95 and np.median(cover) <= 100


def test_misleading_functions_are_not_answered_wrongly_in_silence():
    rng, flagged = np.random.default_rng(0), 0
    for _ in range(10):
        for kind, (fun, x, truth) in misleading.draws(rng):
            with np.errstate(all="ignore"):
                found = jsx.estimate(jsx.blackbox(fun), x)
            assert found.status or np.max(np.abs(found.gradient - truth)) <= 10 * found.error, kind
            flagged += bool(found.status)
    assert flagged <= 3


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jsx.estimate(jnp.sum, np.zeros(10**7, "float32")), ValueError, "limit.*jsx.optim"),
        (lambda: jsx.grad(BOX, step=0.1, guess={}), ValueError, "guess would have no effect"),
        (lambda: jsx.grad(BOX, hessian_norm=1.0), ValueError, "hessian_norm.*lipschitz"),
        (lambda: jsx.hessian(BOX, solver="qr"), ValueError, "solver would have no effect"),
        (lambda: jsx.estimate(BOX, X, guess={}, max_evaluations=8), ValueError, "guess.*13"),
        (lambda: jsx.estimate(BOX, X, method="newton"), ValueError, "method"),
        (lambda: jsx.estimate(BOX, X, step="slow"), ValueError, "step"),
        (lambda: jsx.estimate(BOX, X, step=-1.0), ValueError, "step"),
        (lambda: jsx.estimate(BOX, X, step=np.ones(2)), ValueError, "step"),
        (lambda: jsx.estimate(BOX, X, lower=np.ones(2)), ValueError, "lower"),
        (lambda: jsx.estimate(BOX, X, directions="gaussian"), ValueError, "key"),
        (lambda: jsx.estimate(BOX, X, directions=np.eye(2)), ValueError, "directions"),
        (lambda: jsx.estimate(BOX, X, max_evaluations=6), ValueError, "at least 7"),
        (lambda: jsx.estimate(BOX, X, noise=-1), ValueError, "noise"),
        (lambda: jsx.estimate(BOX, {}), ValueError, "at least one number"),
        (lambda: jsx.estimate(X, X), TypeError, "callable"),
        (lambda: jsx.grad(BOX, stepp=1), TypeError, "unknown option 'stepp'"),
        (lambda: jsx.grad(BOX, 1)(X), TypeError, "argnums"),
        (lambda: jsx.grad(jnp.sin)(X), TypeError, "scalar"),
        (lambda: jsx.grad(BOX, has_aux=True)(X), TypeError, "pair"),
    ],
)
def test_mistakes_name_the_argument(call, error, words):
    with pytest.raises(error, match=words):
        call()
