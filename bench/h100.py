"""Compile for an H100 without one: what each thread takes, and the time that compiling takes.

Nothing runs, so this measures no speed. It needs JAX's CUDA compiler, at jaxlib's version:

    pip install --no-deps jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2
    JAX_PLATFORMS=cpu python -m bench.h100
"""

from __future__ import annotations

import argparse
import os
import re
import tempfile
import time
from pathlib import Path

import jax
from jax.experimental import topologies

from jaxsimplex.linalg.native.cuda import compiler
from testbed import cubins
from testbed.cubins import building_an_operator, fitting, solving

JOBS = {
    **{f"{x} {n}x{n}": solving(n, n, solver=x) for n in (4, 8) for x in ("svd", "qr")},
    **{f"{x} 8x8 bfloat16": solving(8, 8, "bfloat16", solver=x) for x in ("svd", "qr")},
    "svd 8x8 bound": solving(8, 8, bound=True),
    "svd 8x8 float64": solving(8, 8, "float64"),
    "svd 12x6": solving(12, 6),
    "svd 64x64": solving(64, 64),
    "fit 12x3": fitting(12, 3),
    "operator 12x3": building_an_operator(12, 3),
}


def measured(job: cubins.Job) -> tuple[float, str]:
    """The seconds to lower and compile it, as in a new process, and the rest of its row."""
    description = Path(__file__).with_name("h100.txtpb").read_text("utf-8")
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in job.arguments]
    jax.clear_caches(), compiler.cubin.cache_clear()
    start = time.perf_counter()
    program = jax.jit(job.run).lower(*inputs).compile()
    seconds, text = time.perf_counter() - start, program.as_text()
    fusions = len(re.findall(r" (?:fusion|copy|sort)\(", text[text.index("\nENTRY") :]))
    loops = len(re.findall(r" (?:while|conditional)\(", text))
    easy, *others = cubins.lowered(job)[1].values()
    reserved = max(x.stack_bytes for x in (easy, *others)) * cubins.THREADS_OF_AN_H100 / 1e9
    return seconds, f"{easy.registers:11}{easy.stack_bytes:7}{reserved:14.2f}{fusions:15}{loops:7}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(JOBS))
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    print(f"{'':18}  registers  stack  reserved, GB  XLA's kernels  loops  first, s  cached, s")
    for name in names:
        with tempfile.TemporaryDirectory() as os.environ[compiler.CACHE_VARIABLE]:
            (first, row), (cached, _) = measured(JOBS[name]), measured(JOBS[name])
        print(f"{name:18}{row}{first:10.1f}{cached:11.1f}", flush=True)


if __name__ == "__main__":
    main()
