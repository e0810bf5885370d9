"""Each of the paper's formulas against a scalar evaluation written from its statement."""

from math import sqrt

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxsimplex as jsx
from jaxsimplex import bounds
from testbed.sets import METHODS, stencil
from testbed.stability import lost_on_equal_entries, needed_constant

P, N, NU, C, EPS = 3, 4, 1.7, 2.5, 1e-4
RNG = np.random.default_rng(0)
X, HESSIAN = RNG.normal(size=N), RNG.normal(size=(N, N))
HESSIAN += HESSIAN.T
D = RNG.normal(size=(P, N)) / 10
R = D * RNG.uniform(0.5, 2, (P, 1)) + RNG.normal(size=(P, N)) / 100


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def k1_k2(hessian):
    found = []
    for d, r in zip(D, R, strict=True):
        basis = np.linalg.qr(np.column_stack([d, r]), mode="complete")[0]
        h = basis.T @ hessian @ basis
        a, b, c = h[0, 2:] @ h[0, 2:], h[1, 2:] @ h[1, 2:], h[0, 2:] @ h[1, 2:]
        k1 = sqrt((h[0, 0] - h[1, 1]) ** 2 + 4 * h[0, 1] ** 2)
        found.append((k1, sqrt(a + b + sqrt((a - b) ** 2 + 4 * c**2))))
    return np.max(found, axis=0)


class Paper:
    """One method's quantities, for the directions D and R."""

    def __init__(self, method):
        self.method, self.stencil = method, stencil(method, X, D, R)
        self.delta = max(map(norm, D))
        self.k = np.array([norm(r) / norm(d) for d, r in zip(D, R, strict=True)])
        self.theta = np.arccos([d @ r / norm(d) / norm(r) for d, r in zip(D, R, strict=True)])
        rows = {"gsg": D, "gcsg": 2 * D, "gacsg": self.k[:, None] ** 2 * D + R}[method]
        self.inverse, self.kappa = norm(np.linalg.pinv(rows)), np.linalg.cond(rows)
        uneven = sqrt(sum((1 - self.k**2) ** 2) + max(self.k**4) + 1)
        self.b = {"gsg": sqrt(P + 1), "gcsg": sqrt(2), "gacsg": uneven}[method]
        self.values = np.cos(np.arange(self.stencil.point_count) + 1.0)
        self.f_max = max(abs(self.values))

    def truncation(self, delta):
        hat = self.inverse * self.delta
        if self.method == "gsg":
            return NU * sqrt(P) / 2 * hat * delta
        if self.method == "gcsg":
            return NU * sqrt(P) / 6 * 2 * hat * delta**2
        k1, k2 = k1_k2(HESSIAN)
        turn = k1 * max(np.sin(self.theta)) + k2 * max(np.sqrt(1 - np.cos(self.theta)))
        first = max(self.k**2) * sqrt(P) * turn * hat * delta / 2
        return first + NU / 6 * max(self.k**2 * (1 + self.k)) * sqrt(P) * hat * delta**2

    def floating_point(self, delta, tight=False):
        margin = 1 - C * self.kappa * EPS
        factor = sqrt(2) * C * self.kappa / margin + (C + 1) / ((1 - C * EPS) * margin)
        front = 2 * sqrt(P) if tight else sqrt(len(self.values)) * self.b
        return front * self.f_max * self.inverse * self.delta * EPS * factor / delta


@pytest.mark.slow_cases("csg")
@pytest.mark.parametrize("method", METHODS)
def test_formulas(method):
    paper, solver = Paper(method), {"C": C, "eps": EPS}
    s, v, margin = paper.stencil, paper.values, 1 - C * paper.kappa * EPS
    error = C * paper.inverse * EPS / margin * (sqrt(2) * paper.kappa + 1 / (1 - C * EPS))
    size = paper.inverse / ((1 - C * EPS) * margin)
    noisy = sqrt(len(v)) * (1e-2 * paper.f_max + 1e-3)
    noise = {"noise": 1e-2, "abs_noise": 1e-3}
    exact, rounded = paper.truncation(paper.delta), paper.floating_point(paper.delta)
    pairs = [
        (bounds.truncation(s, NU, hessian=HESSIAN), exact),
        (bounds.pseudo_inverse_error(s, **solver), error),
        (bounds.pseudo_inverse_norm(s, **solver), size),
        (bounds.values_error(s, v, eps=EPS), sqrt(len(v)) * paper.f_max * EPS),
        (bounds.inversion(s, v, **solver), error * paper.b * norm(v)),
        (bounds.evaluation(s, v, **noise), noisy * paper.inverse * paper.b),
        (bounds.floating_point(s, v, **solver), rounded),
        (
            bounds.floating_point(s, v, **solver, **noise),
            paper.b * (error * sqrt(len(v)) * paper.f_max + size * noisy),
        ),
        (bounds.total(s, v, NU, hessian=HESSIAN, **solver), exact + rounded),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=1e-10)


def test_general_form_and_the_tighter_gsg_bound():
    paper = Paper("gsg")
    s, v = paper.stencil, paper.values
    found = bounds.floating_point(jsx.general(s.points, s.A, s.B), v, C=C, eps=EPS)
    assert found == pytest.approx(paper.floating_point(paper.delta))
    tight = bounds.floating_point(s, v, C=C, eps=EPS, tight=True)
    assert tight == pytest.approx(paper.floating_point(paper.delta, tight=True))
    with pytest.raises(ValueError, match="tight"):
        bounds.floating_point(jsx.gcsg(X, D), np.ones(7), tight=True)


def least(function):
    return np.exp(minimize_scalar(lambda t: function(np.exp(t)), bracket=(-9, 0), tol=1e-12).x)


@pytest.mark.parametrize(("method", "tight"), [*((m, False) for m in METHODS), ("gsg", True)])
def test_minimal_diameter_minimises_the_total(method, tight):
    paper = Paper(method)
    found = bounds.minimal_diameter(
        paper.stencil, NU, paper.f_max, C=C, eps=EPS, tight=tight, hessian=HESSIAN
    )
    expected = least(lambda d: paper.truncation(d) + paper.floating_point(d, tight))
    assert found == pytest.approx(expected, rel=1e-6)


def test_general_minimal_diameter():
    expected = least(lambda d: 3 * d**2.5 + 1e-6 * d**-0.5)
    assert bounds.general_minimal_diameter(3, 2.5, 1e-6, 0.5) == pytest.approx(expected, rel=1e-6)
    assert bounds.general_total(0.5, 3, 2, 4, 1) == pytest.approx(8.75)


def test_the_gcsg_diameter_follows_the_theorem_not_the_printed_example():
    found = bounds.minimal_diameter(jsx.gcsg(np.zeros(4), np.eye(4)), 1.0, 1.0, C=1.0)
    assert found == pytest.approx(1.3411e-5, rel=1e-4)


def test_hessian_constants():
    s = jsx.gacsg(X, D, R)
    np.testing.assert_allclose(bounds.hessian_constants(s, hessian=HESSIAN), k1_k2(HESSIAN))
    assert np.all(
        np.array(bounds.hessian_constants(s, hessian_norm=norm(HESSIAN))) >= k1_k2(HESSIAN)
    )
    assert bounds.truncation(s, NU) == np.inf
    for factor in (0.3, -2.0):  # θ = 0 and θ = π
        s = jsx.gacsg(X, D, factor * D)
        assert bounds.truncation(s, NU, hessian=HESSIAN) == pytest.approx(bounds.truncation(s, NU))
    for n in (1, 2):
        s = jsx.gacsg(X[:n], D[:, :n], R[:, :n])
        k1, k2 = bounds.hessian_constants(s, hessian=HESSIAN[:n, :n])
        assert k1 == pytest.approx(np.ptp(np.linalg.eigvalsh(HESSIAN[:n, :n]))) and k2 == 0


def test_failed_hypotheses_give_inf_in_a_jitted_batch():
    rows = np.array([np.eye(2), np.diag([1, 1e-3]), np.ones((2, 2)), np.diag([1, np.nan])])

    @jax.jit
    def run(rows):
        s = jsx.gsg(np.zeros(2, "bfloat16"), rows)
        values = np.ones(3, "bfloat16")
        found = bounds.floating_point(s, values), bounds.minimal_diameter(s, 1.0, 1.0)
        return (*found, bounds.pseudo_inverse_norm(s), bounds.truncation(s, 0.0))

    found = np.array(run(rows.astype("bfloat16")))
    assert np.all(np.isfinite(found[:, 0])) and np.all(found[:3, 1:] == np.inf)
    assert found[3].tolist() == [0, 0, np.inf, np.inf]


@pytest.mark.parametrize(("n", "dtype"), [(2, "float32"), (8, "float32"), (4, "bfloat16")])
def test_the_default_constant_is_true_of_our_kernels(n, dtype):
    assert 0 < needed_constant(n, n, dtype, "svd", 300) < bounds.stability_constant(n, n, dtype)


@pytest.mark.parametrize("shape", [(1, 4000), (4000, 1), (3, 4000)])
def test_the_default_constant_holds_for_long_sets(shape, implementation):
    lost = lost_on_equal_entries(*shape, implementation, "qr")
    assert lost < (jsx.bounds.stability_constant(*shape) if implementation == "xla" else 4)


@pytest.mark.parametrize("length", [30, 500, 4000])
def test_the_default_constant_holds_on_a_processor_that_adds_one_by_one(length):
    terms = np.float32(np.random.default_rng(0).uniform(1, 2, 1000))
    sums = np.cumsum(np.tile(terms, (length, 1)), 0)[-1]
    lost = np.max(abs(sums / (length * terms.astype(float)) - 1)) / np.finfo("float32").eps
    assert length / 10 < lost < bounds.stability_constant(1, length)
