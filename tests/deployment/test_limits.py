"""Requests that are too large are refused at once, and messages name what went wrong."""

import shlex

import numpy as np
import pytest

import jaxsimplex as jsx
from tests.deployment import fresh

CAPPED = {"RLIMIT_AS": 8 * fresh.GIGABYTE}
COMMAND = "from jaxsimplex.sweep.cli import main; sys.exit(main(sys.argv[1:]))"


def test_a_sweeps_chunk(tmp_path):
    flags = ["sweep", "--sets", "1000000000", "--chunk-size", "1000000000", "--out"]
    said = fresh.run(COMMAND, *flags, tmp_path / "out", limits=CAPPED, code=2)
    assert "--chunk-size" in said and "at most" in said and not (tmp_path / "out").exists()


def test_derivatives_and_fits():
    script = """
        import numpy as np, pytest, jaxsimplex as jsx
        x, squares = np.ones(60_000), lambda x: x * x
        total = jsx.blackbox(lambda x: x @ x)
        for words, request in [
            ("3,600,000,000 entries.*sparsity", lambda: jsx.jacobian(squares)(x)),
            ("entries.*sparsity", lambda: jsx.estimate(jsx.blackbox(squares), x, step=0.1)),
            ("entries.*sparsity", lambda: jsx.objective(squares).jac(x)),
            ("entries.*sparsity", lambda: jsx.hessian(total)(x)),
            ("chunk_size must be at most", lambda: jsx.grad(total, chunk_size=10**9)(x)),
            ("num_directions", lambda: jsx.grad(total)(np.ones(10**6))),
            ("degree=1", lambda: jsx.fit(np.eye(3000, dtype="f"), np.ones(3000, "f"), degree=2)),
            ("fewer directions", lambda: jsx.gcsh(np.ones(3000, "f"), np.eye(3000, dtype="f"))),
        ]:
            with pytest.raises(ValueError, match=words):
                request()
    """
    fresh.run(script, limits=CAPPED)


@pytest.mark.slow
def test_a_sparse_jacobian_is_not_held_to_the_limits_of_a_dense_one():
    script = """
        import numpy as np, scipy.sparse, jaxsimplex as jsx
        x = np.linspace(1, 2, 100_000)
        pattern, squares = scipy.sparse.eye_array(len(x), format="csr"), lambda x: x * x
        objective = jsx.objective(squares, sparsity=pattern)
        for derivative in (jsx.jacobian(jsx.blackbox(squares), sparsity=pattern), objective.jac):
            for point in (x, 1.01 * x):
                np.testing.assert_allclose(derivative(point).diagonal(), 2 * point, rtol=1e-5)
    """
    fresh.run(script, limits=CAPPED)


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    flags = [*shlex.split("sweep --function sines --method gsg --sets 8"), "--out"]
    said = fresh.run(COMMAND, *flags, tmp_path, limits={"RLIMIT_FSIZE": 100}, code=2)
    assert "File too large" in said and str(tmp_path / "settings.json") in said


@pytest.mark.parametrize("where", ["at x", "nearby"])
@pytest.mark.parametrize("wrong", ["oops", None, {"error": "diverged"}], ids=repr)
def test_what_a_black_box_returned_is_shown(wrong, where):
    box = jsx.blackbox(lambda x: wrong if where == "at x" or x[0] > 1 else x.sum())
    with pytest.raises((TypeError, ValueError), match="oops|None|diverged"):
        jsx.estimate(box, np.ones(2))
