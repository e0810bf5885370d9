"""What happens when NVRTC, the check, the driver or the cache of cubins fails."""

import gzip
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.linalg.native.cuda import compiler, devices
from jaxsimplex.linalg.native.cuda import kernel as cuda_kernel
from testbed import simulated

ARGUMENTS = np.float32([[1, 1], [0, 2]]), np.float32([0, 3, 4])
PROGRAM = compiler.Program("solve", "float", (8, 23))


def lowered(implementation):
    def run(steps, values):
        return jsx.solve(jsx.gsg(0 * steps[0], steps), values, implementation=implementation)

    return jax.jit(run).lower(*ARGUMENTS)


@pytest.fixture
def driver(cuda):
    if jax.default_backend() != "cpu":
        pytest.skip("only the stand-in can be made to fail")
    yield simulated.driver()
    simulated.driver().fail_launches_with(0)
    simulated.driver().claim_capability(90)


def test_the_default_is_the_kernel_once_it_has_passed_its_check(driver):
    before = driver.launch_count()
    with warnings.catch_warnings(action="error"):
        program = lowered(None)
    assert "jaxsimplex_launch" in program.as_text() and driver.launch_count() == before + 2
    np.testing.assert_allclose(program.compile()(*ARGUMENTS).gradient, [1, 2], rtol=1e-6)
    assert driver.launch_count() == before + 4


@pytest.mark.parametrize("fault", ["NVRTC", "LAUNCH_FAILED", "known answers"])
def test_the_default_warns_once_and_native_raises(fault, driver, monkeypatch):
    if fault == "NVRTC":
        monkeypatch.setattr(compiler, "nvrtc_version", lambda: __import__("no_such_package"))
    elif fault == "LAUNCH_FAILED":
        driver.fail_launches_with(719)
    else:  # the hard sets are left unsolved
        passes = cuda_kernel.CudaLeastSquares.passes
        monkeypatch.setattr(cuda_kernel.CudaLeastSquares, "passes", lambda *x: passes(*x)[:1])
    with pytest.warns(RuntimeWarning, match=f"plain JAX on CUDA.*{fault}") as said:
        programs = lowered(None), (jax.clear_caches(), lowered(None))[1]
    assert len(said) == 1 and "jaxsimplex_launch" not in programs[1].as_text()
    np.testing.assert_allclose(programs[0].compile()(*ARGUMENTS).gradient, [1, 2], rtol=1e-6)
    with pytest.raises(RuntimeError, match=f"implementation='native' needs.*{fault}"):
        lowered("native")


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("fail_launches_with", 719, "cuLaunchKernel gave CUDA_ERROR_LAUNCH_FAILED: unspecified"),
        ("fail_launches_with", 12345, "cuLaunchKernel gave the error 12345"),
        ("claim_capability", 86, "compiled for another GPU than this sm_86"),
    ],
)
def test_a_failed_launch_names_its_cause(setting, value, words, driver):
    program = lowered("native").compile()
    getattr(driver, setting)(value)
    with pytest.raises(jax.errors.JaxRuntimeError, match=words):
        jax.block_until_ready(program(*ARGUMENTS))


@pytest.mark.parametrize(
    ("fault", "words"),
    [("driver", "CUDA driver is missing"), ("cubin", "cuLibraryLoadData"), ("scratch", "FAILED")],
)
def test_so_does_whatever_else_is_wrong(fault, words, driver, monkeypatch, kernel):
    found = devices.find()
    if fault == "driver":
        monkeypatch.setattr(cuda_kernel, "DRIVER", "libabsent.so")
    elif fault == "cubin":
        monkeypatch.setattr(compiler, "cubin", lambda *_: compiler.Cubin(b"nonsense", 0, 0))
    else:
        found = found._replace(library=kernel._replace(scratch_entries=lambda *_: 8))
        monkeypatch.setattr(cuda_kernel, "_MOST_IN_REGISTERS", 0)
    solver = cuda_kernel.CudaLeastSquares(jsx.Format(8, 23), "qr", *found[:2])
    with pytest.raises(jax.errors.JaxRuntimeError, match=words):
        jax.block_until_ready(solver.extremes(ARGUMENTS[0][None]))


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """The calls of a compiler that takes no time. `cubin` forgets what it has in memory."""
    calls = []

    def compiled(program, architecture):
        calls.append(program)
        return compiler.Cubin(repr((program, architecture)).encode() * 999, 40, 8)

    monkeypatch.setenv(compiler.CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "compiled", compiled)
    monkeypatch.setattr(compiler, "nvrtc_version", lambda: (13, 0))
    monkeypatch.setattr(compiler, "cubin", compiler.cubin.__wrapped__)
    return calls


def test_a_cubin_is_kept_for_all_that_decides_it(compiles, monkeypatch):
    assert compiler.cubin(PROGRAM, 90) == compiler.cubin(PROGRAM, 90) and len(compiles) == 1
    compiler.cubin(PROGRAM, 80), compiler.cubin(PROGRAM._replace(bounded=True), 90)
    for name, value in {"nvrtc_version": (13, 1), "sources_digest": "changed"}.items():
        monkeypatch.setattr(compiler, name, lambda value=value: value)
        compiler.cubin(PROGRAM, 90)
    assert len(compiles) == 5


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda whole: whole[:-9],
        lambda whole: bytes(len(whole)),
        lambda whole: whole[:60] + bytes([whole[60] ^ 1]) + whole[61:],
        lambda whole: gzip.compress(b"another" + gzip.decompress(whole)),
    ],
)
def test_a_damaged_cache_costs_one_compile(damage, compiles, tmp_path):
    expected = compiler.cubin(PROGRAM, 90)
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert compiler.cubin(PROGRAM, 90) == compiler.cubin(PROGRAM, 90) == expected
    assert len(compiles) == 2


def test_so_does_one_that_cannot_be_written(compiles, tmp_path):
    # Permissions would not stop the root user.
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert compiler.cubin(PROGRAM, 90) == compiler.cubin(PROGRAM, 90) and len(compiles) == 2


def test_writers_at_once_leave_one_whole_file(compiles, tmp_path):
    with ThreadPoolExecutor(16) as pool:
        assert len(set(pool.map(lambda _: compiler.cubin(PROGRAM, 90), range(64)))) == 1
    compiles.clear()
    assert compiler.cubin(PROGRAM, 90).registers == 40 and not compiles
    assert len(list((tmp_path / "cache").iterdir())) == 1
