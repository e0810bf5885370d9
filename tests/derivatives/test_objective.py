"""`objective`, as SciPy's optimisers really call it."""

import types

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize

import jaxsimplex as jsx
from testbed import simulators

pytestmark = pytest.mark.usefixtures("without_x64")


def minimum(fun, start, method, options=None, **more):
    objective = jsx.objective(fun, **(options or {}))
    return optimize.minimize(objective.fun, start, jac=objective.jac, method=method, **more).x


def bowl(x):
    return 100 + np.arange(1, 4) @ (x - 1) ** 2


@pytest.mark.parametrize(
    ("method", "hessian"),
    [
        (name, None)
        for name in ("CG", "BFGS", "L-BFGS-B", "TNC", "SLSQP", "Newton-CG", "trust-constr")
    ]
    + [(name, "2-point") for name in ("Newton-CG", "trust-ncg", "trust-krylov", "trust-constr")],
)
def test_every_method_that_takes_a_gradient(method, hessian):
    np.testing.assert_allclose(minimum(bowl, [3, -2, 5], method, hess=hessian), 1, atol=2e-3)


def test_a_variable_that_starts_near_zero_is_moved():
    found = minimum(lambda x: 5 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [1, 1e-15], "L-BFGS-B")
    np.testing.assert_allclose(found, [1, 2], atol=1e-5)


def test_iterates_outside_the_limits():
    def fun(x):
        seen.append(x)
        return 10 * np.sum((x - [5, 0.5]) ** 2)

    seen, limits = [], {"lower": -1, "upper": 1}
    found = minimum(fun, [0.9, -0.9], "trust-constr", limits, bounds=[(-1, 1)] * 2)
    np.testing.assert_allclose(found, [1, 0.5], atol=1e-3)
    seen.clear()
    np.testing.assert_allclose(jsx.objective(fun, **limits).jac([1.2, -1]), [-76, -30], rtol=1e-6)
    assert np.max(seen, 0)[0] == 1.2 and np.min(seen) == -1


def test_constraints_and_roots():
    circle = jsx.objective(lambda x: np.array([x @ x]))
    constraint = optimize.NonlinearConstraint(circle.fun, 0, 1, jac=circle.jac)
    for method in ("SLSQP", "trust-constr"):
        found = minimum(lambda x: x.sum(), [0.1, 0.3], method, constraints=constraint)
        np.testing.assert_allclose(found, -(0.5**0.5), atol=1e-3)
    for method in ("hybr", "lm"):
        found = optimize.root(
            jsx.objective(lambda x: x**3 - [8, 27]), [1, 1], jac=True, method=method
        )
        np.testing.assert_allclose(found.x, [2, 3])


def test_a_solver_that_resumes_from_its_last_call():
    fun = simulators.resumed_solver(np.random.default_rng(0), 1e-6).fun
    assert minimum(fun, [3.0], "L-BFGS-B") == pytest.approx(1 / 1.1, abs=1e-3)


def test_an_argument_that_was_changed_in_place():
    class Model:
        k = 0.0

    objective, model, x = (
        jsx.objective(lambda x, m: np.sum((x - 1) ** 2) + m.k * x @ x),
        Model(),
        [0.0, 3],
    )
    for model.k in (1.0, 3.0):
        x = optimize.minimize(objective, x, args=(model,), jac=True).x
        np.testing.assert_allclose(x, 1 / (1 + model.k), atol=1e-5)


def test_only_the_value_just_before_a_jac_is_used_again():
    scale = types.SimpleNamespace(k=1.0)
    objective = jsx.objective(lambda x: scale.k * x[0])
    for scale.k in (1.0, 2.0):
        assert objective.fun([1.0]) == scale.k
    for scale.k in (3.0, 4.0):
        assert objective.jac([0.0]) == pytest.approx(scale.k)


@pytest.mark.parametrize(
    "others",
    [
        [np.ma.array([1.0, 2], mask=mask) for mask in ([0, 1], [1, 0])],
        [scipy.sparse.csr_array([row]) for row in ([1.0, 0], [0, 1.0])],
    ],
    ids=["mask", "indices"],
)
def test_arguments_with_the_same_entries_can_differ(others):
    def fun(x, other):
        return float(np.sum(other * np.array([1, 10])) * x[0])

    objective = jsx.objective(fun)
    objective.fun([2.0], others[0])
    assert objective.jac([2.0], others[1]) == pytest.approx(fun([1], others[1]))


def test_scipys_own_conventions():
    assert minimum(lambda x: (x - 2) ** 2, [0.0], "BFGS") == pytest.approx(2)
    found = minimum(
        lambda x: np.ones((1, 2)) @ (x - 2) ** 2, [0.0, 1], "L-BFGS-B", {"lower": [-1.5, None]}
    )
    np.testing.assert_allclose(found, 2, atol=1e-5)
    residuals = jsx.objective(lambda x, *, data: x - data)
    found = optimize.least_squares(residuals.fun, [0, 0], residuals.jac, kwargs={"data": [1, 2]})
    np.testing.assert_allclose(found.x, [1, 2])


def test_a_failed_vector_keeps_its_shape():
    objective = jsx.objective(lambda x: np.linalg.cholesky(np.diag(x)).diagonal(), on_error="nan")
    objective.fun([1.0, 4])
    assert np.isnan(objective.fun([1.0, -4])).tolist() == [True, True]


def test_a_useless_gradient_has_a_status_and_one_warning():
    objective = jsx.objective(
        lambda x: 1e3 * np.random.default_rng(x.view("uint32")).normal(), lower=0, upper=1
    )
    with pytest.warns(RuntimeWarning, match="too rough or too noisy") as caught:
        for x in (0.5, 0.6, 0.7):
            objective([x])
    assert len(caught) == 1 and objective.estimate.error > abs(objective.estimate.gradient)


@pytest.mark.parametrize("options", [{}, {"method": "gsg"}, {"directions": "simplex"}], ids=str)
def test_a_bound_keeps_the_memory(options):
    objective = jsx.objective(lambda x: np.sin(x).sum(), lipschitz=1.0, hessian_norm=1.0, **options)
    assert objective.estimate is None
    for x in np.array([0.3, 2.0]) + 0.01 * np.arange(3)[:, None]:
        objective(x)
        found = objective.estimate
        assert np.linalg.norm(found.gradient - np.cos(x)) <= found.bound < 1e-4
    assert found.evaluations <= 7


def test_a_small_budget_means_one_stencil_as_in_estimate():
    objective, x = jsx.objective(lambda x: np.sin(x).sum(), max_evaluations=5), np.array([0.3, 2.0])
    np.testing.assert_allclose(objective.jac(x), np.cos(x), rtol=1e-8)
    assert objective.evaluations == 5


@pytest.mark.parametrize("x", [[1 + 1j, 2], np.array([1j])])
def test_a_complex_x_is_refused(x):
    with pytest.raises(TypeError, match="must be real"):
        jsx.objective(np.sum).fun(x)
