"""For the owner of a GPU: check our answers there, and time them beside `vmap(pinv)` and `lstsq`.

Install JAX for your GPU and this package, and run `python -m bench.gpu` in a clone.
"""

from __future__ import annotations

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex as jsx
from testbed.campaign.fits import fits
from testbed.campaign.plan import Trial
from testbed.campaign.stencils import gradients
from testbed.sets import hostile_systems

from .speed import check, make_sets, ours
from .timing import interleaved, machine


def ratios(n: int, dtype: str, count: int) -> str:
    *inputs, steps = make_sets(count, n, n, dtype)
    ready = jnp.asarray(steps, dtype), inputs[2][:, 1:]
    peers = {
        "pinv": lambda a, b: jnp.linalg.pinv(a) @ b,
        "lstsq": lambda a, b: jnp.linalg.lstsq(a, b)[0],
    }
    runs = {name: functools.partial(jax.jit(jax.vmap(run)), *ready) for name, run in peers.items()}
    for solver in ("svd", "qr"):
        runs[solver] = functools.partial(ours(solver), *inputs)
        check(solver, np.asarray(runs[solver]().gradient), steps, inputs[2], dtype)
    times = interleaved(runs)
    each = (f"{times[peer] / times[solver]:12.1f}" for solver in ("svd", "qr") for peer in peers)
    return f"{dtype:8}{n:4}{count:10,}" + "".join(each)


def statuses_agree(n: int) -> bool:
    """With those from the CPU, on sets with faults."""
    steps, values = hostile_systems(4000, n, n, "float64")
    found = []
    for device in (jax.devices()[0], jax.devices("cpu")[0]):
        with jax.default_device(device):
            found.append(np.asarray(jsx.solve(jsx.gsg(np.zeros(n), steps), values).status))
    return np.array_equal(*found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 8, 12, 16, 32])
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--sets", type=int, default=2**18, help="at n = 8 and below")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine())
    if jax.default_backend() == "cpu":
        print("JAX found no GPU, so these figures are the CPU's.")
    trials = [Trial(gradients, (kind, 3, 3, "float32")) for kind in ("gsg", "gcsg", "gacsg")]
    broken = sum(trial(0, 50_000).violations for trial in (*trials, Trial(fits, (6, 2, "float32"))))
    agree = statuses_agree(4)
    print(f"bounds exceeded on 200,000 hostile sets: {broken}; statuses as on the CPU: {agree}")
    print("dtype      n      sets    SVD/pinv   SVD/lstsq     QR/pinv    QR/lstsq  (our speed-ups)")
    for dtype in options.dtypes:
        for n in options.sizes:
            print(ratios(n, dtype, max(1, options.sets * 64 // max(64, n * n))), flush=True)
    raise SystemExit(int(broken > 0 or not agree))


if __name__ == "__main__":
    main()
