import jax
import pytest

OTHERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("xla", "simulated")]


@pytest.fixture(autouse=True, params=["native", *OTHERS])
def path(request, take_path):
    """Every test here runs on each path."""
    take_path(request.param)


@pytest.fixture(params=[False, True], ids=["x64 off", "x64 on"])
def either_mode(request):
    with jax.enable_x64(request.param):
        yield
