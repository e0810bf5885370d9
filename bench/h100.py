"""Compile `solve` for an H100 without one, and count its fusions, loops and temporary memory.

Nothing runs, so this measures no speed. It needs JAX's CUDA compiler, at jaxlib's version:

    pip install --no-deps jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2
    JAX_PLATFORMS=cpu python -m bench.h100
"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import topologies

from .speed import ours

SETS, N = 65536, 8


def report(name: str, function: Callable[..., Any], dtype: str, *shapes: tuple[int, ...]) -> str:
    description = Path(__file__).with_name("h100.txtpb").read_text("utf-8")
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    inputs = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape in shapes]
    compiled = function.lower(*inputs).compile()
    fusions, loops = (
        len(re.findall(rf" {op}\(", compiled.as_text())) for op in ("fusion", "while")
    )
    given = sum(x.size * x.dtype.itemsize for x in inputs)
    temporary = compiled.memory_analysis().temp_size_in_bytes
    return f"{name:22}{fusions:8}{loops:6}{temporary / given:22.2f}"


def main() -> None:
    print(f"{SETS} sets of {N}x{N}{'fusions':>13} loops  temporaries / inputs")
    baseline = jax.jit(jax.vmap(lambda a, b: jnp.linalg.pinv(a) @ b))
    print(report("vmap(pinv)", baseline, "float32", (SETS, N, N), (SETS, N)))
    shapes = (SETS, N), (SETS, N, N), (SETS, N + 1)
    for name, solver, dtype, constants in (
        ("svd", "svd", "float32", {}),
        ("qr", "qr", "float32", {}),
        ("svd + bound", "svd", "float32", {"lipschitz": 1.0}),
        ("bfloat16 + bound", "svd", "bfloat16", {"lipschitz": 1.0}),
    ):
        print(report(name, ours(solver, dtype=dtype, **constants), dtype, *shapes), flush=True)


if __name__ == "__main__":
    main()
