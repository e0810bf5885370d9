"""What importing the package does and does not do, and which of JAX's names it depends on."""

import re
import types

import jax
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.core import backend, jax_support
from jaxsimplex.linalg.native import loader
from tests.deployment import fresh


def test_optax_the_sweep_and_the_backend_wait_until_they_are_used():
    script = """
        import jax, jaxsimplex as jsx
        assert not {"optax", "jaxsimplex.optim", "jaxsimplex.sweep"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 3)
        assert jax.device_count() == 3 and {"optim", "sweep"} <= set(dir(jsx))
        assert callable(jsx.optim.in_place) and callable(jsx.sweep.run)
    """
    fresh.run(script, PYTHONWARNINGS="error::DeprecationWarning:jaxsimplex")


def test_a_serialised_program_runs_after_a_bare_import(kernel, tmp_path):
    if loader._running_ffi() > loader._NEWEST_KNOWN_FFI:
        pytest.skip("with an unknown jaxlib the handlers are registered at their first use")
    start = """
        import pathlib, pickle, jax, numpy as np, jaxsimplex as jsx
        from jax.experimental import serialize_executable as executables
        path = pathlib.Path(sys.argv[1])
        arguments = np.float32([[1, 1], [0, 2]]), np.float32([0, 3, 4])
    """
    save = """
        solved = jax.jit(lambda d, values: jsx.solve(jsx.gsg(0 * d[0], d), values).gradient)
        program = solved.lower(*arguments).compile()
        assert "jaxsimplex_solve" in program.as_text()
        path.write_bytes(pickle.dumps(executables.serialize(program)))
    """
    load = """
        program = executables.deserialize_and_load(*pickle.loads(path.read_bytes()))
        np.testing.assert_allclose(program(*arguments), [1, 2], rtol=1e-6)
    """
    for script in (save, load):
        fresh.run(start + script, tmp_path / "program")


def test_an_unknown_jaxlib_is_asked_only_at_the_first_use(monkeypatch):
    monkeypatch.setattr(loader, "_running_ffi", lambda: (0, 999))
    monkeypatch.setattr(loader, "load", lambda: pytest.fail("that would start the backend"))
    assert loader.load_at_import() is None


def test_unstable_names_stand_in_one_module():
    unstable = re.compile(
        r"jax\._|DO_NOT_USE|\bprimitive_batchers|module_context|eval_context|opaque_trace"
    )
    files = (fresh.ROOT / "jaxsimplex").rglob("*.py")
    assert [x.name for x in files if unstable.search(x.read_text("utf-8"))] == ["jax_support.py"]


def test_the_answers_are_right_without_those_names(monkeypatch):
    bare = types.SimpleNamespace()
    assert jax_support.device_count(bare) == 1 and not jax_support.knows_its_devices(bare)
    monkeypatch.setattr(jax_support, "_attribute", lambda owner, path, default: default)
    monkeypatch.setattr(backend, "_is_untransformed", jax_support.untransformed_test())
    solved = jax.jit(lambda d, values: jsx.solve(jsx.gsg(np.zeros(2), d), values).gradient)
    arguments = np.array([[[1.0, 1], [0, 2]]] * 7), np.array([0.0, 3, 4])
    assert "@jaxsimplex_solve" not in solved.lower(*arguments).as_text()
    np.testing.assert_allclose(solved(*arguments), [[1, 2]] * 7)
    slope = jsx.grad(jsx.blackbox(np.sin), step="quick")
    np.testing.assert_allclose([slope(1.0), jax.jit(lambda: slope(1.0))()], np.cos(1), rtol=1e-8)
    jax.clear_caches()
