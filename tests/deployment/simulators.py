"""Functions that misbehave at some points. Workers import this, so it imports little."""

import importlib
import os
import signal
import time


def exits(x, code):
    if x > 1:
        os._exit(code)
    return x * x


def hangs_on_the_right(x):
    while x[..., 0].max() > 1.05:
        try:  # noqa: SIM105
            time.sleep(60)
        except Exception:  # as a simulator's own handler might
            pass
    return (x * x).sum(-1)


def ignores_signals(x):
    """As compiled code does that never returns to Python."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    try:
        return hangs_on_the_right(x)
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])


def import_and_wait(barrier):
    importlib.import_module("jaxsimplex")
    barrier.wait()


def slow(x):
    time.sleep(0.2)
    return (x * x).sum()


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"diverged at step {step}")
        self.residual = residual


def diverges(x, picklable):
    raise Diverged(7, 1e9 if picklable else lambda: 1e9)


def swallows_everything(x):
    try:
        return hangs_on_the_right(x)
    except BaseException:
        return 1e10
