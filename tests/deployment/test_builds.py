"""Compiler flags from the environment change neither the kernel's arithmetic nor the process's."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxsimplex.linalg.native import loader
from tests.deployment import fresh

pytestmark = pytest.mark.usefixtures("kernel")
SOURCE = fresh.ROOT / "jaxsimplex/linalg/native"
# The kernel's own check in a library that is small enough to compile at once.
CHECK = f"""
#include "{SOURCE}/cpu/ieee.h"
#pragma GCC visibility push(default)
extern "C" int jaxsimplex_interface() {{ return jaxsimplex::kInterface; }}
extern "C" int jaxsimplex_arithmetic_is_sound() {{
  return jaxsimplex::baseline::arithmetic_is_sound();
}}
"""
RELAXING = [
    "-ffast-math",
    "-Ofast",
    "-funsafe-math-optimizations",
    "-ffinite-math-only",
    "-fassociative-math -fno-signed-zeros -fno-trapping-math",
    "-freciprocal-math",
]


def flushes_subnormals():
    return np.float32(1e-38) / np.float32(64) == 0


def compiled(folder, flags):
    (folder / "check.cc").write_text(CHECK)
    command = f"c++ -std=c++17 -O2 -shared -fPIC -DJAXSIMPLEX_ISA=baseline {flags} check.cc -o a.so"
    subprocess.run(command.split(), cwd=folder, check=True)
    return folder / "a.so"


def test_a_clean_build_passes_the_check(tmp_path):
    assert ctypes.CDLL(str(compiled(tmp_path, ""))).jaxsimplex_arithmetic_is_sound()


@pytest.mark.parametrize("flags", RELAXING)
def test_a_kernel_with_relaxed_arithmetic_is_refused(flags, tmp_path):
    with pytest.warns(RuntimeWarning, match="plain JAX.*-ffast-math.*Reinstall"):
        found = loader._open(compiled(tmp_path, flags), "")
    assert isinstance(found, loader.Missing) and not flushes_subnormals()


@pytest.mark.parametrize("through", ["CXXFLAGS", "CXX", "a wrapper"])
def test_the_build_overrides_the_flags(through, tmp_path):
    """The project's CMakeLists.txt, with the check as the only source."""
    source = tmp_path / SOURCE.relative_to(fresh.ROOT)
    shutil.copytree(SOURCE, source, ignore=shutil.ignore_patterns("*.so"))
    for real in source.glob("*/*.cc"):
        real.write_text("")
    (source / "cpu/handler.cc").write_text("#define JAXSIMPLEX_ISA baseline\n" + CHECK)
    shutil.copy(fresh.ROOT / "CMakeLists.txt", tmp_path)
    flags, wrapper = " ".join(RELAXING), tmp_path / "wrapper"
    wrapper.write_text('#!/bin/sh\nexec c++ -ffast-math "$@"\n')
    wrapper.chmod(0o755)
    given = {
        "CXXFLAGS": {"CXXFLAGS": flags, "LDFLAGS": flags},
        "CXX": {"CXX": f"c++ {flags}"},
        "a wrapper": {"CXX": str(wrapper)},
    }[through]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    configure = f"-B out -G Ninja -DCMAKE_BUILD_TYPE=Release -DPython_EXECUTABLE={sys.executable}"
    for arguments in (configure, "--build out"):
        environment = os.environ | given | {"PATH": path}
        subprocess.run(["cmake", *arguments.split()], cwd=tmp_path, env=environment, check=True)
    script = """
        import ctypes
        assert ctypes.CDLL(sys.argv[1]).jaxsimplex_arithmetic_is_sound()
        assert sys.float_info.min / len(sys.argv) > 0
    """
    fresh.run(script, tmp_path / "out/libkernel.so")
