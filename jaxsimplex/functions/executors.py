"""Running jobs in an executor: waiting for them, timing them out, and noticing a dead worker."""

from __future__ import annotations

import concurrent.futures
import contextlib
import enum
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from multiprocessing.pool import Pool
from typing import TYPE_CHECKING, NamedTuple, NoReturn

if TYPE_CHECKING:
    from jaxtyping import PyTree

# Seconds between looks at a pool's workers.
_POLL = 0.1
# A worker stops its own job at the timeout, unless compiled code never returns to Python. The
# caller gives up this many seconds later, which leaves time for new workers to start.
_GRACE = 30.0


class Outcome(enum.Enum):
    """An enum, so that it is still itself when it comes back from another process."""

    FAILED = enum.auto()
    TIMED_OUT = enum.auto()


class Job(NamedTuple):
    run: Callable[[], PyTree]
    # In seconds, from when a worker starts it.
    timeout: float | None


class _Alarm(BaseException):
    """Not an `Exception`, so that the function's own handlers let it through."""


def _raise_alarm(*_: object) -> NoReturn:
    raise _Alarm


def _until_alarm(run: Callable[[], PyTree], seconds: float) -> PyTree:
    before = signal.signal(signal.SIGALRM, _raise_alarm)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds)
            return run()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _Alarm:
        return Outcome.TIMED_OUT
    finally:
        signal.signal(signal.SIGALRM, before)


def _until_abandoned(run: Callable[[], PyTree], seconds: float) -> PyTree:
    """A thread cannot be stopped, so the job gets one of its own, which is left to run on."""
    future: Future = Future()

    def work() -> None:
        try:
            future.set_result(run())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    done = concurrent.futures.wait([future], seconds).done
    return future.result() if done else Outcome.TIMED_OUT


def _in_worker(job: Job) -> PyTree:
    """The worker keeps the time, so that waiting in the executor's queue does not count."""
    if job.timeout is None:
        return job.run()
    has_signals = threading.current_thread() is threading.main_thread()
    limited = _until_alarm if has_signals and hasattr(signal, "setitimer") else _until_abandoned
    return limited(job.run, job.timeout)


def _patience(jobs: Sequence[Job]) -> float:
    """How long to wait while no job ends."""
    return max(float("inf") if job.timeout is None else job.timeout for job in jobs) + _GRACE


def _wait(
    count_done: Callable[[], int], total: int, pause: Callable[[], object], patience: float
) -> None:
    """Until all are done, or none has ended for `patience` seconds."""
    done, since = 0, time.monotonic()
    while (now := count_done()) < total:
        if now > done:
            done, since = now, time.monotonic()
        elif time.monotonic() - since > patience:
            return
        pause()


def _from_futures(executor: Executor, jobs: Sequence[Job]) -> list[PyTree]:
    futures = [executor.submit(_in_worker, job) for job in jobs]

    def pause() -> None:
        if pending := [future for future in futures if not future.done()]:
            # Not every executor's futures suit `concurrent.futures.wait`.
            with contextlib.suppress(Exception):
                pending[-1].result(_POLL)

    try:
        if jobs[0].timeout is None:
            return [future.result() for future in futures]
        _wait(lambda: sum(f.done() for f in futures), len(jobs), pause, _patience(jobs))
        return [future.result() if future.done() else _given_up(future) for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _given_up(future: Future) -> Outcome:
    future.cancel()
    return Outcome.TIMED_OUT


def _from_pool(pool: Pool, jobs: Sequence[Job]) -> list[PyTree]:
    """A pool replaces a dead worker and loses its job with no error, so its workers are watched.

    It has no public way to list them. Without the private one, only a timeout ends the wait.
    """
    workers = {worker for worker in list(getattr(pool, "_pool", ())) if worker.exitcode is None}
    # With `maxtasksperchild`, workers leave in good order between jobs.
    orderly = (None, 0) if getattr(pool, "_maxtasksperchild", None) else (None,)
    results = [pool.apply_async(_in_worker, (job,)) for job in jobs]

    def pause() -> None:
        if pending := [result for result in results if not result.ready()]:
            pending[-1].wait(_POLL)
        workers.update(w for w in list(getattr(pool, "_pool", ())) if w.exitcode is None)
        if codes := [worker.exitcode for worker in workers if worker.exitcode not in orderly]:
            raise BrokenExecutor(
                f"a worker of the pool ended with exit code {codes[0]} while the black box's "
                "points were being evaluated"
            )

    _wait(lambda: sum(result.ready() for result in results), len(jobs), pause, _patience(jobs))
    return [result.get() if result.ready() else Outcome.TIMED_OUT for result in results]


def can_time_out(executor: object) -> bool:
    return hasattr(executor, "submit") or hasattr(executor, "apply_async")


def run_all(executor: PyTree, jobs: Sequence[Job]) -> list[PyTree]:
    """Each job's result in order, or TIMED_OUT."""
    if not jobs:
        return []
    if hasattr(executor, "submit"):
        return _from_futures(executor, jobs)
    if hasattr(executor, "apply_async"):
        return _from_pool(executor, jobs)
    return executor.starmap(_in_worker, [(job,) for job in jobs], 1)
