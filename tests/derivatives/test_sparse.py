"""`jacobian(sparsity=...)`, against closed forms."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsimplex as jsx
from jaxsimplex.derivatives.patterns import Pattern
from testbed.grids import bratu

N = 12
X = np.linspace(0.5, 2, N)
ODD = np.arange(N) % 2
BAND = np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)


def chain(x, xp=np):
    padded = xp.pad(x, 1)
    return xp.sin(x) * padded[2:] + padded[:-2] ** 2


def truth(x):
    return np.asarray(jax.jacobian(chain)(x, jnp))


def dense(matrix):
    return np.asarray(matrix.todense() if hasattr(matrix, "todense") else matrix)


@pytest.mark.parametrize(
    "kind",
    [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.dia_array, BCOO.fromdense],
)
def test_the_result_is_of_the_patterns_kind(kind):
    found = jsx.jacobian(jsx.blackbox(chain), sparsity=kind(BAND))(X)
    assert type(found) is type(kind(BAND))
    np.testing.assert_allclose(dense(found), truth(X), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 1e-12),
        ({"step": "quick"}, 1e-8),
        ({"step": X / 1e4}, 1e-6),
        ({"lower": np.where(ODD, X, 0), "upper": np.where(ODD, 9, X)}, 1e-9),
    ],
    ids=["adaptive", "quick", "given", "limits"],
)
def test_steps_and_limits(options, limit):
    calls = []
    box = jsx.blackbox(lambda x: (calls.append(x), chain(x))[1])
    np.testing.assert_allclose(jsx.jacobian(box, sparsity=BAND, **options)(X), truth(X), atol=limit)
    assert len(calls) <= (9 if "step" in options else 100)
    assert np.all(
        (options.get("lower", -np.inf) <= np.array(calls))
        & (np.array(calls) <= options.get("upper", np.inf))
    )


def test_columns_that_move_together_keep_their_own_scales():
    scales = 10.0 ** np.linspace(-8, 8, N)
    found = jsx.jacobian(jsx.blackbox(lambda x: chain(x / scales)), sparsity=BAND)(X * scales)
    np.testing.assert_allclose(np.asarray(found) * scales, truth(X), atol=1e-11)


@pytest.mark.parametrize("step", ["adaptive", "quick"])
@pytest.mark.parametrize("column", [0, 8, 9, 10])
def test_a_dependence_that_is_left_out_is_noticed(step, column):
    box = jsx.blackbox(lambda x: chain(x) + 1e-3 * x[column] * (np.arange(N) == 5))
    with pytest.raises(ValueError, match="sparsity.*row 5"):
        jsx.jacobian(box, sparsity=BAND, step=step)(X)


@pytest.mark.slow
def test_under_a_trace_a_wrong_row_is_nan():
    def run(x, weight):
        def fun(y):
            return chain(y, jnp).at[5].add(weight * y[9])

        return jsx.jacobian(fun, sparsity=scipy.sparse.csr_array(BAND))(x).todense()

    right, wrong = jax.jit(jax.vmap(run, (None, 0)))(X, jnp.array([0.0, 0.01]))
    np.testing.assert_allclose(right, truth(X), atol=1e-12)
    assert np.argwhere(np.isnan(wrong)).tolist() == [[5, 4], [5, 5], [5, 6]]


def test_complex_outputs_and_fixed_variables():
    box = jsx.blackbox(lambda x: np.exp(1j * x))
    found = jsx.jacobian(box, sparsity=np.eye(3), lower=1.0, upper=[2, 1, 2])(np.array([1.5, 1, 2]))
    expected = 1j * np.exp(1j * np.array([1.5, 1, 2])) * [1, 0, 1]
    np.testing.assert_allclose(np.diag(found), expected, atol=1e-10)


def test_a_five_point_grid():
    fun, x, exact = bratu(71)
    calls = []
    found = jsx.jacobian(jsx.blackbox(lambda u: (calls.append(0), fun(u))[1]), sparsity=exact)(x)
    assert abs(found - exact).max() < 1e-10 and len(calls) <= 120


@pytest.mark.parametrize("library", [True, False])
def test_no_two_columns_of_a_colour_share_a_row(library, monkeypatch):
    if not library:
        monkeypatch.setitem(sys.modules, "rustworkx", None)
    random = scipy.sparse.random_array((60, 80), density=0.06, rng=0)
    for matrix in (random, bratu(20)[2]):
        colours = Pattern.of(matrix).colours(matrix.shape[1])
        assert ((matrix != 0) @ np.eye(colours.max() + 1)[colours]).max() == 1
    assert colours.max() + 1 == (5 if library else 7)


@pytest.mark.parametrize("shape", [(N, N + 1), (N + 1, N), (N,), ()])
def test_a_pattern_of_the_wrong_shape_raises(shape):
    with pytest.raises(ValueError, match="sparsity must have shape"):
        jsx.jacobian(jsx.blackbox(chain), sparsity=np.ones(shape))(X)
