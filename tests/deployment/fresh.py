"""Running code in a process that has imported nothing yet."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
GIGABYTE = 2**30


def run(script, *arguments, limits=None, code=0, **environment):
    """The process's output. `limits` maps the names of `resource`'s limits to their values.

    It runs on the CPU, since CUDA takes more addresses than such limits allow.
    """
    limiting = "".join(
        f"resource.setrlimit(resource.{name}, ({most}, {most}))\n"
        for name, most in (limits or {}).items()
    )
    text = "import resource, sys\n" + limiting + textwrap.dedent(script)
    done = subprocess.run(
        [sys.executable, "-c", text, *map(str, arguments)],
        env=os.environ
        | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_PLATFORMS": "cpu"}
        | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == code, done.stderr
    return done.stdout + done.stderr
