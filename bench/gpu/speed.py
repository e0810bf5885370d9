"""`solve` in float32 on JAX's default device, beside its peers there and a copy of its inputs."""

from __future__ import annotations

import argparse
import functools
import importlib.util
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx

from ..speed import DIAMETER, check, ours
from ..timing import interleaved, seconds

_FEW = 4096


@functools.partial(jax.jit, static_argnums=(0, 1))
def make_sets(count: int, n: int) -> tuple[jax.Array, ...]:
    """As in bench/speed.py, but made on the device."""
    keys = jax.random.split(jax.random.key(0), 3)
    x, slope = (jax.random.normal(key, (count, n)) for key in keys[:2])
    directions = DIAMETER * jax.random.normal(keys[2], (count, n, n))
    return x, directions, jnp.sum((jsx.gsg(x, directions).points - x[:, None]) * slope[:, None], -1)


def peers(matrix: jax.Array, rhs: jax.Array) -> dict[str, Callable[[], object]]:
    mapped = {
        "pinv": lambda a, b: jnp.linalg.pinv(a) @ b,
        "lstsq": lambda a, b: jnp.linalg.lstsq(a, b)[0],
    }
    runs = {k: functools.partial(jax.jit(jax.vmap(run)), matrix, rhs) for k, run in mapped.items()}
    if importlib.util.find_spec("torch"):
        import torch

        on_gpu = jax.default_backend() != "cpu"
        if torch.cuda.is_available() or not on_gpu:
            device = "cuda" if on_gpu else "cpu"
            a, b = (torch.tensor(np.asarray(x), device=device) for x in (matrix, rhs[..., None]))
            # Reading one number waits for them all.
            runs["torch pinv"] = lambda: (torch.linalg.pinv(a) @ b)[0, 0].item()
            runs["torch lstsq"] = lambda: torch.linalg.lstsq(a, b).solution[0, 0].item()
    return runs


def compare(n: int, count: int) -> None:
    given = make_sets(count, n)
    x, directions, values = (np.asarray(array[:256]) for array in given)
    steps = ((x[:, None] + directions) - x[:, None]).astype(float)
    runs, first = {solver: functools.partial(ours(solver), *given) for solver in ("svd", "qr")}, []
    for solver, run in runs.items():
        first.append(seconds(run))
        check(solver, np.asarray(run().gradient[:256]), steps, values, "float32")
    runs["copy"] = functools.partial(jax.jit(lambda *x: jax.tree.map(jnp.copy, x)), *given)
    each = {name: taken / count for name, taken in interleaved(runs, 5).items()}
    # The peers would take minutes over them all. Above 32 variables they take one set at a time.
    some = min(count, 2**24 // n**2 if n <= 32 else 256)
    theirs = interleaved(peers(given[1][:some], given[2][:some, 1:]), 3)
    each |= {name: taken / some for name, taken in theirs.items()}
    ratios = ", ".join(f"{k} {taken / each['svd']:.3g}" for k, taken in each.items() if k != "svd")
    print(
        f"n = {n}, {count:,} sets (peers {some:,}): SVD {1e9 * each['svd']:.3g} ns a set, first "
        f"call {first[0]:.1f} s. Times over that: {ratios}"
    )


def other_jobs(size: float) -> None:
    """The time for each set of a large batch, and the share of them with a status."""

    def report(name: str, run: Callable, *given: jax.Array) -> None:
        taken = interleaved({name: lambda: run(*given)}, 5)[name] / len(given[0])
        flagged = jnp.mean(run(*given).status != 0)
        print(f"{name}, {len(given[0]):,} sets: {1e9 * taken:.3g} ns a set, {flagged:.1%} flagged")

    x, directions, values = given = make_sets(int(size / (4 * 9**2)), 8)
    report("8×8 with a bound", ours("svd", lipschitz=1.0), *given)
    report(
        "8×8, none of full rank", ours("svd"), x, directions.at[:, 0].set(directions[:, 1]), values
    )
    for dtype in ("bfloat16", "float64"):
        with jax.enable_x64(dtype == "float64"):
            report(f"8×8, {dtype}", ours("svd", dtype=dtype), *(a.astype(dtype) for a in given))
    for p in (12, 100):
        points = jax.random.normal(jax.random.key(0), (int(size / (16 * p)), p, 3))
        report(f"fit, {p}×3", jax.jit(jsx.fit), points, jnp.sin(points).sum(-1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 8, 16, 32, 64])
    parser.add_argument("--bytes", type=float, help="of the large batch: 1e9, or 3e7 on a CPU")
    options, failures = parser.parse_args(), 0
    size = options.bytes or (3e7 if jax.default_backend() == "cpu" else 1e9)
    for n in options.sizes:
        for count in (_FEW, int(size / (4 * (n + 1) ** 2))):
            try:
                compare(n, count)
            except (Exception, SystemExit) as error:  # the other sizes are still worth having
                print(f"n = {n}, {count:,} sets: FAILED: {error!r}")
                failures += 1
    other_jobs(size / 4)
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()
