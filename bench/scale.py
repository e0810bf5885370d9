"""One cell of a sweep at one and ten million sets: its time and the process's peak memory."""

from __future__ import annotations

import resource
import sys
import time

from jaxsimplex import sweep

from .timing import machine


def seconds(sets: int) -> tuple[float, float]:
    """In all, and scaled up from the chunks after the first, which waits for the compiler."""
    start, marks = time.perf_counter(), []
    cell = {"method": "gcsg", "precision": "float32", "diameter": 1e-3, "sets": sets}
    sweep.run(
        "rosenbrock", progress=lambda done, _: marks.append((done, time.perf_counter())), **cell
    )
    (share, first), (_, last) = marks[1], marks[-1]
    return last - start, (last - first) / (1 - share)


def main() -> None:
    print(machine())
    for sets in (10**6, 10**7):
        whole, running = seconds(sets)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        print(
            f"{sets:>10,} sets: {whole:.0f} s, {running:.1f} s without compiling, "
            f"peak {peak / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    main()
