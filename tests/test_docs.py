"""Every code block in the README and in docs/ is run."""

import doctest
import re
import shlex
import subprocess
from pathlib import Path

import pytest

import jaxsimplex as jsx
from jaxsimplex.sweep import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "jaxsimplex":
        assert cli.main(arguments) == 0
    elif program == "make":  # it would start this suite again, so its recipe is only resolved
        subprocess.run(["make", "--dry-run", "-C", ROOT, *arguments], check=True)
    else:
        subprocess.run(line, shell=True, check=True)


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


def test_every_public_name_is_documented():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    names = [*jsx.__all__, *jsx.bounds.__all__, *jsx.optim.__all__, *jsx.sweep.__all__]
    names += [status.name for status in jsx.Status]
    assert [name for name in names if name not in text] == ["__version__"]
