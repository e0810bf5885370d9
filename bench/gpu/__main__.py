"""Run the tests, a slice of the campaign, the timings, a sweep and a training step on JAX's default
device, and write one report. A part that fails or runs out of time does not stop the others."""

from __future__ import annotations

import argparse
import contextlib
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_WORKERS = min(12, max(1, (os.cpu_count() or 1) - 2))
_TESTS = "tests/cuda tests/simplex/test_accuracy.py tests/fits tests/linalg/test_native.py"
PARTS = {
    "device": "bench.gpu.jobs device",
    "tests": f"pytest -n {_WORKERS} --tb=short -k 'not xla and not simulated' {_TESTS}",
    "campaign": "bench.campaign --cuda --sets 2e6 --share 0 17 --parts solve fit hessians",
    "sweep": "bench.gpu.jobs sweep",
    "training": "bench.gpu.jobs training",
    "speed": "bench.gpu.speed",
}
# The parts that run together, and their seconds. With the build they take under eight minutes.
STAGES = [(["device"], 30), (["tests", "campaign", "sweep", "training"], 170), (["speed"], 170)]
# For a part to say what it has found, once it is interrupted.
_GRACE = 5


def run(name: str, limit: float, say: Callable[[str], None]) -> str:
    """The part's outcome. Its output is passed on as it comes."""
    start, command = time.monotonic(), [sys.executable, "-u", "-m", *shlex.split(PARTS[name])]
    process = subprocess.Popen(
        command,
        # The parts share the GPU, and each would take most of its memory.
        env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    )

    def send(number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, number)

    timers = [
        threading.Timer(after, send, [number])
        for after, number in ((limit, signal.SIGINT), (limit + _GRACE, signal.SIGKILL))
    ]
    for timer in timers:
        timer.start()
    for line in process.stdout:
        say(f"[{name}] {line.rstrip()}")
    code, taken = process.wait(), time.monotonic() - start
    for timer in timers:
        timer.cancel()
    outcome = "passed" if code == 0 else "ran out of time" if taken >= limit else "FAILED"
    return f"{outcome} after {taken:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--patience", type=float, default=1, help="multiplies the time limits")
    parser.add_argument("--report", type=Path, default=Path("build/gpu-report.txt"))
    options, outcomes = parser.parse_args(), {}
    options.report.parent.mkdir(parents=True, exist_ok=True)
    with options.report.open("w", encoding="utf-8") as report:

        def say(line: str) -> None:
            for file in (sys.stdout, report):
                print(line + "\n", end="", file=file, flush=True)

        for names, seconds in STAGES:
            with ThreadPoolExecutor() as pool:
                for name in (name for name in names if name in options.parts):
                    outcomes[name] = pool.submit(run, name, seconds * options.patience, say)
        for name, outcome in outcomes.items():
            say(f"{name:10}{outcome.result()}")
    print(f"The report is {options.report}.")
    raise SystemExit(not all(x.result().startswith("passed") for x in outcomes.values()))


if __name__ == "__main__":
    main()
