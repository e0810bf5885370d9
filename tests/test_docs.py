"""Every code block in the README and in docs/ is run."""

import doctest
import inspect
import re
import shlex
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.sweep import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "jaxsimplex":
        assert cli.main(arguments) == 0
    elif program == "make":  # it would start this suite again, so its recipe is only resolved
        subprocess.run(["make", "--dry-run", "-C", ROOT, *arguments], check=True)
    else:
        subprocess.run(line, shell=True, check=True)


@pytest.mark.slow_cases("sweeps|optax|optimisers")
@pytest.mark.lenient
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, without_x64):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.S | re.M):
        assert language in ("pycon", "sh")
        for line in block.splitlines() * (language == "sh"):
            run_command(line)
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0
    for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / target).exists()


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jsx, jsx.bounds, jsx.optim, jsx.sweep)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.slow_cases("(?i)sweep|bounds.(total|minimal|floating|inversion)")
@pytest.mark.lenient
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_each_public_name(name, tmp_path, monkeypatch, without_x64):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "jsx": jsx, "np": np}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_documented(name):
    assert f"::: {name}\n" in (ROOT / "docs/api.md").read_text("utf-8")
    if not inspect.isclass(PUBLIC[name]):
        text = PUBLIC[name].__doc__
        arguments = inspect.signature(PUBLIC[name]).parameters
        assert [x for x in arguments if not re.search(rf"^ +\**{x}: ", text, re.M)] == []
        assert "Returns:" in text


def test_every_status_is_documented():
    text = (ROOT / "docs/failures.md").read_text("utf-8")
    assert all(f"| {status.value} | `{status.name}` |" in text for status in jsx.Status)
