"""What all results of a function's derivatives have in common."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxsimplex as jsx

X = np.array([0.5, 2.0])
BOX, SINES = jsx.blackbox(lambda x: np.sin(x).sum()), jsx.blackbox(np.sin)


def tracked(fun, x, **options):
    track = jsx.tracker(fun, **options)
    return track.update(track.init(x), x + x / 100)[0]


RESULTS = {
    "estimate": lambda x: jsx.estimate(BOX, x),
    "directions": lambda x: jsx.estimate(BOX, x, directions="simplex"),
    "hessian": lambda x: jsx.estimate_hessian(BOX, x),
    "sparse hessian": lambda x: jsx.estimate_hessian(BOX, x, sparsity=np.eye(2)),
    "tracker": lambda x: tracked(BOX, x),
    "sparse tracker": lambda x: tracked(SINES, x, sparsity=np.eye(2)),
}


def libraries(result):
    leaves = jax.tree.leaves([getattr(result, field.name) for field in dataclasses.fields(result)])
    return {"JAX" if isinstance(leaf, jax.Array) else "NumPy" for leaf in leaves}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize(
    ("dtype", "x64", "library"),
    [("float64", False, "NumPy"), ("float64", True, "JAX"), ("float32", False, "JAX")],
)
def test_a_results_fields_come_from_one_library(name, dtype, x64, library):
    with jax.enable_x64(x64):
        assert libraries(RESULTS[name](X.astype(dtype))) == {library}


def test_they_are_numpys_beside_a_table_or_a_scipy_matrix():
    assert libraries(jsx.estimate(BOX, pd.Series(X))) == {"NumPy"}
    assert libraries(jsx.estimate_hessian(BOX, X, sparsity=scipy.sparse.eye_array(2))) == {"NumPy"}


def test_a_jax_functions_are_jaxs(without_x64):
    assert libraries(jsx.estimate(lambda x: jnp.sin(x).sum(), X, directions="simplex")) == {"JAX"}


def test_a_float64_value_does_not_keep_a_bare_gradient_from_jax(without_x64):
    slopes = jsx.grad(jsx.blackbox(lambda x: float(x @ x)))(jnp.ones(2))
    assert isinstance(slopes, jax.Array) and slopes.tolist() == pytest.approx([2, 2], 1e-4)


@pytest.mark.parametrize("sparsity", [None, np.eye(2)], ids=["dense", "sparse"])
def test_each_entry_of_a_hessian_has_a_status(sparsity):
    kinked = jsx.blackbox(lambda x: abs(x[0]) + x[1] ** 3)
    found = jsx.estimate_hessian(kinked, np.array([0.0, 2.0]), sparsity=sparsity)
    assert found.entry_status.dtype == np.int32
    assert found.entry_status[0, 0] == found.status != jsx.Status.OK == found.entry_status[1, 1]
    np.testing.assert_array_equal(np.isnan(found.hessian), found.entry_status != 0)
    assert found.hessian[1, 1] == pytest.approx(12)
