"""Stencil plus `solve(...).gradient` against its peers, on whatever device JAX finds."""

from __future__ import annotations

import argparse
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx

from .timing import interleaved, machine, peak_bytes

DIAMETER = 0.1


def make_sets(count: int, p: int, n: int, dtype: str, shared: bool = False) -> tuple[Any, ...]:
    """x, directions, the values of a linear function, and its gradient."""
    rng = np.random.default_rng(0)
    x, slope = rng.normal(size=(2, count, n)).astype(dtype)
    directions = (DIAMETER * rng.normal(size=(p, n) if shared else (count, p, n))).astype(dtype)
    steps = np.asarray(jsx.gsg(x, directions).points, float) - x[:, None]
    values = np.einsum("sqn,sn->sq", steps, slope).astype(dtype)
    return jnp.asarray(x), jnp.asarray(directions), jnp.asarray(values), steps[:, 1:]


def ours(solver: str, mapped: bool = False, **constants: float) -> Callable[..., Any]:
    def run(x: Any, directions: Any, values: Any) -> Any:
        found = jsx.solve(jsx.gsg(x, directions), values, solver=solver, **constants)
        return (found.gradient, found.bound) if constants else found.gradient

    return jax.jit(jax.vmap(run) if mapped else run)


def peers(matrix: np.ndarray, rhs: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Each is handed Aᵀ and δ ready made, which we have to form."""
    on_device = jnp.asarray(matrix), jnp.asarray(rhs)
    baseline = jax.jit(jax.vmap(lambda a, b: jnp.linalg.pinv(a) @ b))
    runs = {
        "vmap(pinv)": lambda: baseline(*on_device),
        "numpy": lambda: (np.linalg.pinv(matrix) @ rhs[..., None])[..., 0],
    }
    if importlib.util.find_spec("torch"):
        import torch

        device = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"
        a, b = torch.tensor(matrix, device=device), torch.tensor(rhs[..., None], device=device)
        runs["torch pinv"] = lambda: (torch.linalg.pinv(a) @ b)[..., 0].cpu().numpy()
        runs["torch lstsq"] = lambda: torch.linalg.lstsq(a, b).solution[..., 0].cpu().numpy()
    return runs


def compare(p: int, n: int, dtype: str, rounds: int, quick: bool) -> str:
    count = 16384 if max(p, n) <= 8 else 2048
    *own, steps = make_sets(count, p, n, dtype)
    *common, common_steps = make_sets(count, p, n, dtype, shared=True)
    runs = peers(steps.astype(dtype), np.asarray(own[2][:, 1:]))
    if quick:
        runs = {"vmap(pinv)": runs["vmap(pinv)"]}
    paths = {"svd": (ours("svd"), own), "qr": (ours("qr"), own), "shared": (ours("svd"), common)}
    if not quick:
        paths["svd, vmap"] = (ours("svd", mapped=True), own)
        paths["svd + bound"] = (ours("svd", lipschitz=1.0), own)
        paths["qr + bound"] = (ours("qr", lipschitz=1.0), own)

    compiling, memory = [], []
    for name, (function, inputs) in paths.items():
        jax.clear_caches()
        start = time.perf_counter()
        compiled = function.lower(*inputs).compile()
        compiling.append(f"{time.perf_counter() - start:.1f}")
        memory.append(f"{peak_bytes(compiled) / sum(x.nbytes for x in inputs):.2f}")
        runs[name] = lambda compiled=compiled, inputs=inputs: compiled(*inputs)
        matrix = common_steps if name == "shared" else steps
        check(name, jax.tree.leaves(runs[name]())[0], matrix, inputs[2], dtype)

    times = interleaved(runs, rounds)
    baseline = times.pop("vmap(pinv)")
    ratios = "  ".join(f"{name} {baseline / taken:.3g}" for name, taken in times.items())
    return (
        f"{dtype} {p}x{n} ({1e6 * baseline / count:.1f} us a set)\n  speed-up: {ratios}\n"
        f"  compile s: {' '.join(compiling)}   peak / inputs: {' '.join(memory)}"
    )


def check(name: str, gradient: Any, matrix: np.ndarray, values: Any, dtype: str) -> None:
    """Stop unless the first 256 answers match NumPy's in float64 to 30·κ·eps."""
    matrix, rhs = matrix[:256], np.asarray(values[:256, 1:], float)
    expected = (np.linalg.pinv(matrix) @ rhs[..., None])[..., 0]
    error = np.linalg.norm(gradient[:256] - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
    worst = np.max(error / np.linalg.cond(matrix)) / np.finfo(dtype).eps
    if not worst < 30:
        raise SystemExit(f"{name} is off by {worst:.0f} times condition times eps")


def million() -> str:
    shapes = [jax.ShapeDtypeStruct((10**6, *s), np.float32) for s in ((8,), (8, 8), (9,))]
    peak = peak_bytes(ours("svd", lipschitz=1.0).lower(*shapes).compile())
    return f"a million 8x8 sets: peak / inputs {peak / sum(4 * s.size for s in shapes):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = ["2", "4", "8", "16", "32", "64", "16x4", "4x16", "128x8", "8x128"]
    parser.add_argument("--sizes", nargs="+", default=sizes, help="N, or PxN")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="only the baseline and three paths")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for dtype in options.dtypes:
        for size in options.sizes:
            p, _, n = size.partition("x")
            print(compare(int(p), int(n or p), dtype, options.rounds, options.quick), flush=True)
    print(million())


if __name__ == "__main__":
    main()
