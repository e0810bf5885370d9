"""Compile for an H100 without one, and check each program's kernels, loops and temporary memory.

Nothing runs, so this measures no speed. It needs JAX's CUDA compiler, at jaxlib's version:

    pip install --no-deps jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2
    JAX_PLATFORMS=cpu python -m bench.h100
"""

from __future__ import annotations

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxsimplex as jsx

from .speed import ours

SETS = 2**20
# The most kernels for easy sets in float32; and for each of those programs, the other limits.
MOST_KERNELS = {"qr 4": 8, "qr 8": 8, "svd 4": 8, "svd 8": 14}
MOST_LOOPS, MOST_TEMPORARIES, MOST_SECONDS = 1, 2, 30


class Program(NamedTuple):
    """Of the part that always runs. What is inside a loop or a branch is not counted."""

    kernels: int
    loops: int
    # As a multiple of the inputs' memory.
    temporaries: float
    seconds: float


def compiled(function: Callable, *arrays: tuple[tuple[int, ...], str]) -> Program:
    description = Path(__file__).with_name("h100.txtpb").read_text("utf-8")
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    inputs, start = (
        [jax.ShapeDtypeStruct(*x, sharding=sharding) for x in arrays],
        time.perf_counter(),
    )
    program = jax.jit(function).lower(*inputs).compile()
    seconds, text = time.perf_counter() - start, program.as_text()
    entry = text[text.index("\nENTRY") :]
    kernels, loops = (
        len(re.findall(rf" (?:{kinds})\(", entry))
        for kinds in ("fusion|custom-call|copy|sort", "while|conditional")
    )
    given = sum(x.size * x.dtype.itemsize for x in inputs)
    return Program(kernels, loops, program.memory_analysis().temp_size_in_bytes / given, seconds)


def solving(solver: str, n: int, dtype: str = "float32", **constants: float) -> tuple:
    shapes = (SETS, n), (SETS, n, n), (SETS, n + 1)
    return ours(solver, dtype=dtype, **constants), *((shape, dtype) for shape in shapes)


def programs() -> dict[str, tuple]:
    def floats(*shape: int) -> tuple[tuple[int, ...], str]:
        return (SETS, *shape), "float32"

    return {
        "vmap(pinv) 8": (jax.vmap(lambda a, b: jnp.linalg.pinv(a) @ b), floats(8, 8), floats(8)),
        **{f"{solver} {n}": solving(solver, n) for solver in ("qr", "svd") for n in (4, 8)},
        "qr 12": solving("qr", 12),
        "qr 8, bound": solving("qr", 8, lipschitz=1.0),
        "qr 4, bfloat16": solving("qr", 4, "bfloat16"),
        "fit 12x3": (jsx.fit, floats(12, 3), floats(12)),
        "operator 12x3": (jsx.gradient_operator, floats(3), ((SETS, 12), "int32")),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(programs()))
    print(f"{SETS:,} sets     kernels  loops  temporaries / inputs  compiling, s")
    missed = []
    for name in parser.parse_args().names:
        found = compiled(*programs()[name])
        print("{:16}{:10}{:7}{:22.2f}{:14.1f}".format(name, *found), flush=True)
        limits = MOST_KERNELS.get(name), MOST_LOOPS, MOST_TEMPORARIES, MOST_SECONDS
        if limits[0] and any(x > most for x, most in zip(found, limits, strict=True)):
            missed.append(name)
    if missed:
        raise SystemExit(f"beyond their limits: {', '.join(missed)}")


if __name__ == "__main__":
    main()
