import functools
import os
import re

import jax
import pytest

import jaxsimplex as jsx
from jaxsimplex.linalg.native import loader
from jaxsimplex.steps import replay
from tests import shapes

jax.config.update("jax_enable_x64", True)
shapes.install()


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="every case of test_accuracy.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`slow_cases(pattern)` marks as slow the cases of a test whose ids match the pattern."""
    for item in items:
        for mark in item.iter_markers("slow_cases"):
            if re.search(mark.args[0], item.callspec.id):
                item.add_marker("slow")


@pytest.fixture
def kernel():
    """The native kernel. Only a machine without a compiler may do without it."""
    library = loader.load()
    if isinstance(library, loader.Missing):
        give_up = pytest.fail if os.environ.get("JAXSIMPLEX_STRICT") else pytest.skip
        give_up(f"no native kernel: {library.cause}")
    return library


@pytest.fixture(params=["native", "xla"])
def implementation(request, monkeypatch):
    """Runs a test on each path, by making that path the default of `jsx.solve`."""
    if request.param == "native":
        request.getfixturevalue("kernel")
    monkeypatch.setattr(jsx, "solve", functools.partial(jsx.solve, implementation=request.param))
    return request.param


@pytest.fixture(params=["on a tape", "directly"])
def search_path(request, monkeypatch):
    """Runs a test's step searches from tapes, and also in NumPy or plain JAX alone."""
    if request.param == "directly":
        monkeypatch.setattr(replay, "_MOST_ENTRIES", 0)
    else:
        request.getfixturevalue("kernel")


@pytest.fixture
def without_x64():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def strict(request):
    """The promotion rules that the library must work under, with its shapes checked afresh."""
    shapes.begin(checking=not request.node.get_closest_marker("slow"))
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def quick_compiling(request):
    """Compiling is most of the suite's time. Tests of the arithmetic itself keep the optimiser."""
    jax.config.update(
        "jax_disable_most_optimizations", not request.node.get_closest_marker("optimised")
    )
