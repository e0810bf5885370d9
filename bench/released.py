"""Running code on the package as it was at a commit, to measure beside it."""

from __future__ import annotations

import io
import os
import subprocess
import sys
import tarfile
import tempfile

# An editable install's finder would come before the working folder.
_OWN_FOLDER_FIRST = (
    "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'Scikit' not in repr(f)]\n"
)


def run_at(commit: str | None, code: str) -> None:
    """In a fresh process, which can import bench and testbed. None is the working tree."""
    if commit is None:
        subprocess.run([sys.executable, "-c", code], check=True)
        return
    archive = subprocess.check_output(["git", "archive", commit, "jaxsimplex"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        command = [sys.executable, "-c", _OWN_FOLDER_FIRST + code]
        subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": os.getcwd()}, check=True
        )
