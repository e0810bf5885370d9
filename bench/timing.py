"""Timing on a noisy machine: contenders take turns, and only their ratios are reported."""

from __future__ import annotations

import platform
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
    """The median time of each run, after a call to warm it up."""
    for run in runs.values():
        seconds(run)
    times = [{name: seconds(run) for name, run in runs.items()} for _ in range(rounds)]
    return {name: statistics.median(row[name] for row in times) for name in runs}


def peak_bytes(compiled: Any) -> int:
    """What XLA allocates for one call, beyond its arguments."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def machine() -> str:
    device = jax.devices()[0]
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {device.device_kind}"
