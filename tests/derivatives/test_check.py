"""`check_grad` on right and wrong derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsimplex as jsx
from testbed import scoring

pytestmark = pytest.mark.usefixtures("without_x64")


@pytest.mark.parametrize("digits", [6, 17])
def test_right_gradients_pass_and_an_entry_that_is_1_percent_off_does_not(digits):
    for problem in scoring.problems()[::3]:

        def fun(x, problem=problem):
            return float(f"{problem.fun(x):.{digits}g}")

        found, truth = jsx.check_grad(fun, problem.gradient, problem.x), problem.gradient(problem.x)
        resolved = np.flatnonzero(400 * found.entry_error < abs(truth))
        place = resolved[abs(truth[resolved]).argmin()]
        truth[place] *= 1.01
        with pytest.raises(AssertionError, match=rf"in 1 of its entries:\n  \[{place}\]: given"):
            jsx.check_grad(fun, truth, problem.x)


def test_containers_sparse_matrices_and_jax():
    x = {"a": np.array([1.0, 2]), "b": 1e-9}
    with pytest.raises(AssertionError, match=r"1 of its entries:\n  \['a'\]\[1\]: given 0,"):
        jsx.check_grad(
            lambda p: p["a"][0] + p["a"][1] * p["b"], {"a": np.array([1.0, 0]), "b": 2.0}, x
        )
    jsx.check_grad(np.sin, lambda x: scipy.sparse.diags_array(np.cos(x)), x["a"])
    jsx.check_grad(jnp.prod, jax.grad(jnp.prod), jnp.array([1.0, 2]))


def test_what_cannot_be_checked_is_said():
    with pytest.warns(RuntimeWarning, match="NOT_SMOOTH"):
        jsx.check_grad(abs, 1.0, 0.0)
    with pytest.raises(AssertionError, match="given nan"):
        jsx.check_grad(np.sin, np.nan, 1.0)
    with pytest.raises(ValueError, match=r"shapes \[\(2,\)\]"):
        jsx.check_grad(np.sum, np.ones(3), np.ones(2))
