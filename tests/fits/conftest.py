import pytest

OTHERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("xla", "simulated")]


@pytest.fixture(autouse=True, params=["native", *OTHERS])
def path(request, take_path):
    """Every test here runs on each path."""
    take_path(request.param)
