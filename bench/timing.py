"""Timing on a noisy machine: contenders take turns, and only their ratios are reported."""

from __future__ import annotations

import platform
import random
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def interleaved(runs: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The median time of each run, after a call to warm it up.

    The order changes each round, since a library's idle threads slow whichever run comes next.
    """
    for run in runs.values():
        seconds(run)
    orders = (random.Random(seed).sample(list(runs), len(runs)) for seed in range(rounds))
    times = [{name: seconds(runs[name]) for name in order} for order in orders]
    return {name: statistics.median(row[name] for row in times) for name in runs}


def machine() -> str:
    from jaxsimplex.linalg.dispatch import describe  # which earlier commits lack

    device, path = jax.devices()[0], describe(None)
    return (
        f"JAX {jax.__version__}, Python {platform.python_version()}, {device.device_kind}, {path}"
    )
