"""The programs for CUDA as NVRTC really compiles them, with no GPU at hand."""

import re
import sys

import pytest

from jaxsimplex.linalg.native.cuda import compiler, devices
from jaxsimplex.linalg.native.cuda import kernel as cuda_kernel
from testbed import cubins, simulated
from testbed.cubins import building_an_operator, fitting, hessians, solving
from tests.deployment import fresh

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is for Linux")
IN_REGISTERS = {
    **{f"{x} {n}x{n}": solving(n, n, solver=x) for x in ("svd", "qr") for n in range(1, 9)},
    "12x3": solving(12, 3),
    "4x8": solving(4, 8, method="gcsg", solver="qr"),
    "adapted": solving(8, 8, method="gacsg"),
    "bound": solving(6, 6, bound=True),
    "shared": solving(4, 4, shared=True),
    "hessian": hessians(3),
    "fit": fitting(12, 3),
    "operator": building_an_operator(12, 3),
}
OTHERS = {
    "12x6": solving(12, 6),
    "12x12": solving(12, 12),
    "40x3 fit": fitting(40, 3),
    "bound at 8x8": solving(8, 8, bound=True),
    "adapted with a bound": solving(3, 7, method="gacsg", bound=True),
    "float64": solving(8, 8, "float64", bound=True),
    "bfloat16": solving(8, 8, "bfloat16"),
    "long float16": solving(20, 3, "float16", bound=True),
    "e8m40": solving(9, 9, "float64", bound=True, format="e8m40"),
    "16x16": solving(16, 16, bound=True),
    "64x64": solving(64, 64, "float64", solver="qr"),
    "1000x3": solving(1000, 3),
    "3x1000": solving(3, 1000, "bfloat16"),
    "long fit": fitting(100, 3, "float64"),
    "fit with a bound": fitting(10, 2, lipschitz=1.0),
    "quadratic ridge": fitting(12, 2, degree=2, ridge=0.1),
    "bfloat16 fit": fitting(8, 3, format="bfloat16"),
}


@pytest.fixture(autouse=True)
def for_an_h100(kernel, monkeypatch):
    monkeypatch.setattr(devices, "one_of_each_kind", dict)
    simulated.forget_devices()
    yield
    simulated.forget_devices()


def checked_cubins(job):
    text, found = cubins.lowered(job)
    assert set(re.findall(r"custom_call @(\w+)", text)) == {"jaxsimplex_launch"}
    assert "stablehlo.while" not in text
    for cubin in found.values():
        assert cubin.code.startswith(b"\x7fELF") and 0 < cubin.registers <= 255
        assert cubin.stack_bytes * cubins.THREADS_OF_AN_H100 < 10**9
    return found


@pytest.mark.slow_cases("^(?!svd 4x4)")
@pytest.mark.parametrize("name", IN_REGISTERS)
def test_a_small_set_stays_in_registers(name):
    found = checked_cubins(IN_REGISTERS[name])
    assert {cubin.stack_bytes for program, cubin in found.items() if program.easy_only} == {0}
    assert all(program.in_registers for program in found if program.easy_only)
    # The stack is really read from the compiler's report.
    assert all(cubin.stack_bytes > 0 for program, cubin in found.items() if not program.easy_only)


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_every_size_and_format_is_our_kernel_and_reserves_little(name):
    assert checked_cubins(OTHERS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["12x12", "40x3 fit"])
def test_a_middling_set_in_float32_needs_no_scratch_memory(name):
    found = checked_cubins(OTHERS[name])
    assert [program.in_registers > 0 for program in found] == [True, False]


@pytest.mark.slow
def test_a_set_that_spills_gets_scratch_memory(monkeypatch):
    monkeypatch.setattr(cuda_kernel, "_MOST_IN_REGISTERS", 400)
    found = checked_cubins(solving(60, 2, "float64"))
    assert len(found) == 2 and not any(program.in_registers for program in found)


def test_without_a_device_to_check_the_default_is_plain_jax():
    with pytest.warns(RuntimeWarning, match="no CUDA device here.*implementation='native'"):
        text, found = cubins.lowered(solving(2, 2, implementation=None))
    assert not found and "jaxsimplex_launch" not in text


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    script = """
        from jaxsimplex.linalg.native.cuda import compiler
        from testbed import cubins
        if sys.argv[1] == "second":
            del compiler.compiled
        assert len(cubins.lowered(cubins.solving(2, 2))[1]) == 2
    """
    for process in ("first", "second"):
        fresh.run(script, process, **{compiler.CACHE_VARIABLE: str(tmp_path)})
    assert len(list(tmp_path.iterdir())) == 2
