"""Running code on the package as it was at a commit, to measure beside it."""

from __future__ import annotations

import compileall
import functools
import os
import subprocess
import sys
from pathlib import Path

# An editable install's finder would come before the working folder.
_OWN_FOLDER_FIRST = (
    "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'Scikit' not in repr(f)]\n"
)


@functools.cache
def _compile_once() -> None:
    """To bytecode, as pip does for the other package, even where Python is told to write none."""
    compileall.compile_dir("jaxsimplex", quiet=1)


def run_at(commit: str | None, code: str) -> None:
    """In a fresh process, which can import bench and testbed. None is the working tree."""
    if commit is None:
        _compile_once()
        subprocess.run([sys.executable, "-c", code], check=True)
        return
    # Installed by pip, so that it has its own kernel. That takes minutes, so it is kept.
    folder = Path("build", "released", commit).resolve()
    if not folder.exists():
        source = f"git+{Path.cwd().as_uri()}@{commit}"
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--target", folder, source], check=True)
    command = [sys.executable, "-c", _OWN_FOLDER_FIRST + code]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": os.getcwd()}, check=True)
