"""A black box that sleeps, on one worker and on eight."""

from __future__ import annotations

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxsimplex as jsx

from .timing import interleaved, machine


def slow(x: np.ndarray) -> float:
    time.sleep(0.05)
    return float(np.sum(np.sin(x)))


def main() -> None:
    print(machine())
    for n in (4, 8, 16):
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(8) as eight:
            boxes = {
                "one": jsx.blackbox(slow, executor=one),
                "eight": jsx.blackbox(slow, executor=eight),
            }
            x = np.linspace(1, 2, n)
            times = interleaved(
                {k: functools.partial(jsx.estimate, box, x) for k, box in boxes.items()}, 1
            )
        print(f"n = {n}, 50 ms a call: {times['one'] / times['eight']:.1f} times faster on eight")


if __name__ == "__main__":
    main()
