import functools

import pytest

import jaxsimplex as jsx


@pytest.fixture(autouse=True, params=["native", pytest.param("xla", marks=pytest.mark.slow)])
def path(request, monkeypatch):
    """Every test here runs on both implementations."""
    if request.param == "native":
        request.getfixturevalue("kernel")
    for name in ("fit", "gradient_operator", "solve"):
        chosen = functools.partial(getattr(jsx, name), implementation=request.param)
        monkeypatch.setattr(jsx, name, chosen)
