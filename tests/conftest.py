import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="every case of test_accuracy.py")


@pytest.fixture
def without_x64():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def strict():
    """The promotion rules that the library must work under."""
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
