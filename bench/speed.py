"""Stencil plus `solve`, with the whole `Estimate`, against its peers, on JAX's own device."""

from __future__ import annotations

import argparse
import functools
import importlib.util
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx
from testbed.networks import peak_bytes

from .released import run_at
from .timing import interleaved, machine

DIAMETER = 0.1


def make_sets(count: int, p: int, n: int, dtype: str, shared: bool = False) -> tuple[Any, ...]:
    """x, directions, the values of a linear function, and its gradient."""
    rng = np.random.default_rng(0)
    x, slope = rng.normal(size=(2, count, n)).astype(dtype)
    directions = (DIAMETER * rng.normal(size=(p, n) if shared else (count, p, n))).astype(dtype)
    steps = np.asarray(jsx.gsg(x, directions).points, float) - x[:, None]
    values = np.einsum("sqn,sn->sq", steps, slope).astype(dtype)
    return jnp.asarray(x), jnp.asarray(directions), jnp.asarray(values), steps[:, 1:]


def set_count(p: int, n: int) -> int:
    return 16384 if p * n <= 8 * 8 else 2048 if p * n <= 32 * 32 else 512


def ours(solver: str, mapped: bool = False, **options: Any) -> Callable[..., jsx.Estimate]:
    def run(x: Any, directions: Any, values: Any) -> jsx.Estimate:
        return jsx.solve(jsx.gsg(x, directions), values, solver=solver, **options)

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


def compare(p: int, n: int, dtype: str, options: argparse.Namespace) -> tuple[str, list[float]]:
    """The report for one size, and the first calls' times."""
    count = options.sets or set_count(p, n)
    *own, steps = make_sets(count, p, n, dtype)
    *common, common_steps = make_sets(count, p, n, dtype, shared=True)
    runs = peers(steps.astype(dtype), np.asarray(own[2][:, 1:]))
    path = {"implementation": options.implementation}
    paths = {}
    for name, solver, inputs in (("svd", "svd", own), ("qr", "qr", own), ("shared", "svd", common)):
        paths[name] = ours(solver, **path), inputs
        paths[f"{name} + bound"] = ours(solver, lipschitz=1.0, **path), inputs
    if options.quick:
        runs = {"vmap(pinv)": runs["vmap(pinv)"]}
    else:
        paths["svd, vmap"] = ours("svd", mapped=True, **path), own
        paths["svd, xla"] = ours("svd", implementation="xla"), own
    if (p, n, dtype) == (8, 8, "float32"):
        short = [array.astype("bfloat16") for array in own]
        paths["bfloat16"] = ours("svd", dtype="bfloat16", **path), short

    first = {}
    for name, (function, inputs) in paths.items():
        jax.clear_caches()
        start = time.perf_counter()
        compiled = function.lower(*inputs).compile()
        gradient = np.asarray(compiled(*inputs).gradient)
        first[name] = time.perf_counter() - start
        runs[name] = lambda compiled=compiled, inputs=inputs: compiled(*inputs)
        if name != "bfloat16":
            check(name, gradient, common_steps if "shared" in name else steps, inputs[2], dtype)

    times = interleaved(runs, options.rounds)
    baseline = times.pop("vmap(pinv)")
    ratios = "  ".join(f"{name} {baseline / taken:.3g}" for name, taken in times.items())
    costs = "  ".join(
        f"{name} {times[name + ' + bound'] / times[name]:.2f}" for name in ("svd", "qr", "shared")
    )
    report = (
        f"{dtype} {p}x{n} ({1e6 * baseline / count:.1f} us a set)\n  speed-up: {ratios}\n"
        f"  with bound / without: {costs}\n"
        f"  first call, s: {'  '.join(f'{name} {taken:.2f}' for name, taken in first.items())}"
    )
    return report, [first[name] for name in ("svd", "qr", "shared")]


def check(name: str, gradient: Any, matrix: np.ndarray, values: Any, dtype: str) -> None:
    """Stop unless the first 256 answers match NumPy's in float64 to 30·κ·eps."""
    matrix, rhs = matrix[:256], np.asarray(values[:256, 1:], float)
    expected = (np.linalg.pinv(matrix) @ rhs[..., None])[..., 0]
    error = np.linalg.norm(gradient[:256] - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
    worst = np.max(error / np.linalg.cond(matrix)) / np.finfo(dtype).eps
    if not worst < 30:
        raise SystemExit(f"{name} is off by {worst:.0f} times condition times eps")


def bound_costs(n: int, dtype: str, rounds: int) -> str:
    """The time with `bound` over that without, for the centred methods."""
    stencils = {"gcsg": jsx.gcsg, "gacsg": lambda x, steps: jsx.gacsg(x, steps, 1.5 * steps)}
    constants = {"without": {}, "with": {"lipschitz": 1.0, "hessian_norm": 1.0}}
    report = f"{dtype} {n}x{n} with bound / without:"
    for method, stencil in stencils.items():
        report += f"  {method}"
        for solver, shared in (("svd", False), ("qr", False), ("svd", True)):
            x, directions, *_ = make_sets(set_count(n, n), n, n, dtype, shared)
            values = jnp.sum(jnp.sin(stencil(x, directions).points), -1)

            def run(x, directions, values, stencil=stencil, solver=solver, **known):
                return jsx.solve(stencil(x, directions), values, solver=solver, **known)

            runs = {
                name: functools.partial(jax.jit(run), x, directions, values, **known)
                for name, known in constants.items()
            }
            times = interleaved(runs, rounds)
            report += f" {'shared' if shared else solver} {times['with'] / times['without']:.2f}"
    return report


def million() -> str:
    shapes = [jax.ShapeDtypeStruct((10**6, *s), np.float32) for s in ((8,), (8, 8), (9,))]
    peak = peak_bytes(ours("svd", lipschitz=1.0).lower(*shapes).compile())
    return f"a million 8x8 sets: peak / inputs {peak / sum(4 * s.size for s in shapes):.2f}"


def lone() -> None:
    """One set at a time, over the baseline on the same one."""
    for n in (4, 32, 256):
        *own, steps = make_sets(1, n, n, "float32")
        run = ours("svd")
        baseline = peers(steps.astype("float32"), np.asarray(own[2][:, 1:]))["vmap(pinv)"]
        times = interleaved({"ours": functools.partial(run, *own), "pinv": baseline}, 41)
        print(f"one {n}x{n} set: speed-up {times['pinv'] / times['ours']:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = ["2", "4", "8", "16", "32", "64", "16x4", "4x16", "128x8", "8x128"]
    parser.add_argument("--sizes", nargs="+", default=sizes, help="N, or PxN")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--sets", type=int, help="by default 16,384, 2,048 or 512, by size")
    parser.add_argument("--implementation", choices=["native", "xla"])
    parser.add_argument("--quick", action="store_true", help="no peer but the baseline")
    parser.add_argument("--against", metavar="COMMIT", help="also single sets as they were then")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine())
    first_calls = []
    for dtype in options.dtypes:
        for size in options.sizes:
            p, _, n = size.partition("x")
            report, first = compare(int(p), int(n or p), dtype, options)
            first_calls += first
            print(report, flush=True)
    print(f"median first call {statistics.median(first_calls):.2f} s")
    for dtype in options.dtypes:
        for n in (int(size) for size in options.sizes if size.isdigit()):
            print(bound_costs(n, dtype, options.rounds), flush=True)
    print(million())
    lone()
    if options.against:
        print(f"at {options.against}:", flush=True)
        run_at(options.against, "from bench.speed import lone; lone()")


if __name__ == "__main__":
    main()
