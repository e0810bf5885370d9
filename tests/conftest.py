import functools
import os
import platform
import re

import jax
import pytest

import jaxsimplex as jsx
from jaxsimplex.linalg.native import loader
from jaxsimplex.linalg.native.cuda import compiler
from testbed import simulated
from tests import shapes

# Several processes share a GPU, and each would take most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault(compiler.CACHE_VARIABLE, str(simulated.BUILT.with_name("cubins")))
# XLA then reads its flags again for each program, so that a test can have its own.
XLA_FLAGS = os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true"
# Black boxes are called through the CPU's back end.
if jax.config.jax_platforms and "cpu" not in jax.config.jax_platforms:
    os.environ["JAX_PLATFORMS"] = f"{jax.config.jax_platforms},cpu"
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time, so the workers and later runs share what is compiled.
jax.config.update("jax_compilation_cache_dir", str(simulated.BUILT.with_name("jax-cache")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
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


@pytest.fixture
def on_cpu():
    """For tests of what only a CPU has, on a machine with a GPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def can_have_cuda(kernel):
    if jax.default_backend() == "cpu" and platform.machine() != "x86_64":
        pytest.skip("a GPU is simulated only on x86-64")


@pytest.fixture
def cuda(can_have_cuda):
    """A GPU if JAX has one, and otherwise a simulated one."""
    with simulated.on_cuda():
        yield


@pytest.fixture
def take_path(request, monkeypatch):
    """Makes a path the default of the functions that have several."""

    def take(path):
        if path == "simulated" and jax.default_backend() != "cpu":
            pytest.skip("the native path is the real GPU's")
        if path != "xla":
            request.getfixturevalue("cuda" if path == "simulated" else "kernel")
        chosen = "xla" if path == "xla" else "native"
        for name in ("solve", "solve_hessian", "fit", "gradient_operator"):
            function = functools.partial(getattr(jsx, name), implementation=chosen)
            monkeypatch.setattr(jsx, name, function)
        return chosen

    return take


@pytest.fixture(params=["native", "xla", pytest.param("simulated", marks=pytest.mark.slow)])
def implementation(request, take_path):
    """Runs a test on each path."""
    return take_path(request.param)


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
    """Tests of the arithmetic and of the main paths keep XLA's optimiser, as users do."""
    quick = not request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", quick)
    if jax.__version_info__ < (0, 11):
        # Its older generator of code takes under half the time. Later versions lack it.
        flag = f"--xla_cpu_use_fusion_emitters={str(not quick).lower()}"
        os.environ["XLA_FLAGS"] = f"{XLA_FLAGS} {flag}"
