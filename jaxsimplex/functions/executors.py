"""Running jobs in an executor: waiting for them, timing them out, and noticing a dead worker."""

from __future__ import annotations

import concurrent.futures
import contextlib
import enum
import multiprocessing
import pickle
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from multiprocessing.pool import Pool
from typing import TYPE_CHECKING, NamedTuple, NoReturn

if TYPE_CHECKING:
    from jaxtyping import PyTree

OnDone = Callable[[int], object]
# Seconds between looks at a pool's workers.
_POLL = 0.1
# A worker stops its own job at the timeout, unless compiled code never returns to Python. The
# caller gives up this many seconds later, which leaves time for new workers to start.
_GRACE = 30.0
# Seconds between alarms, which leave a function time to clean up.
_ALARM_AGAIN = 1.0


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


def _until_alarm(run: Callable[[], PyTree], seconds: float) -> PyTree:
    """A function that catches everything gets the alarm again, and its result does not count."""
    alarms = []

    def ring(*_: object) -> NoReturn:
        alarms.append(_Alarm())
        raise alarms[-1]

    before = signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds, _ALARM_AGAIN)
            result = run()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except BaseException:
        if not alarms:
            raise
    finally:
        signal.signal(signal.SIGALRM, before)
    return Outcome.TIMED_OUT if alarms else result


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


def _rebuilt(kind: type[Exception], args: tuple, attributes: dict) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


class _InTransit(Exception):
    """Holds an exception, which it unpickles as without calling its `__init__`."""

    def __reduce__(self) -> tuple:
        return _rebuilt, (type(self.args[0]), self.args[0].args, vars(self.args[0]))


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _in_worker(job: Job) -> PyTree:
    """A pool waits for ever for an exception that it cannot unpickle."""
    try:
        return _timed(job)
    except Exception as error:
        in_own_process = (
            multiprocessing.parent_process()
            and threading.current_thread() is threading.main_thread()
        )
        if not in_own_process or _survives_pickling(error):
            raise
        if _survives_pickling(wrapped := _InTransit(error)):
            raise wrapped from error
        raise RuntimeError(f"a worker raised {error!r}, which cannot be pickled") from error


def _timed(job: Job) -> PyTree:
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
    ready: Sequence[Callable[[], bool]],
    pause: Callable[[int], object],
    patience: float,
    on_done: OnDone,
) -> None:
    """Until all are done, or none has ended for `patience` seconds. `pause` waits a little."""
    pending, since = list(range(len(ready))), time.monotonic()
    while pending and time.monotonic() - since < patience:
        pause(pending[-1])
        ended = {place for place in pending if ready[place]()}
        for place in ended:
            on_done(place)
            since = time.monotonic()
        pending = [place for place in pending if place not in ended]


def _from_futures(executor: Executor, jobs: Sequence[Job], on_done: OnDone) -> list[PyTree]:
    futures = [executor.submit(_in_worker, job) for job in jobs]

    def pause(place: int) -> None:
        # Not every executor's futures suit `concurrent.futures.wait`.
        with contextlib.suppress(Exception):
            futures[place].result(_POLL)

    try:
        if jobs[0].timeout is None:
            for place, future in enumerate(futures):
                future.result()
                on_done(place)
            return [future.result() for future in futures]
        _wait([future.done for future in futures], pause, _patience(jobs), on_done)
        return [future.result() if future.done() else _given_up(future) for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _given_up(future: Future) -> Outcome:
    future.cancel()
    return Outcome.TIMED_OUT


def _from_pool(pool: Pool, jobs: Sequence[Job], on_done: OnDone) -> list[PyTree]:
    """A pool replaces a dead worker and loses its job with no error, so its workers are watched.

    It has no public way to list them. Without the private one, only a timeout ends the wait.
    """
    workers = {worker for worker in list(getattr(pool, "_pool", ())) if worker.exitcode is None}
    # With `maxtasksperchild`, workers leave in good order between jobs.
    orderly = (None, 0) if getattr(pool, "_maxtasksperchild", None) else (None,)
    results = [pool.apply_async(_in_worker, (job,)) for job in jobs]

    def pause(place: int) -> None:
        results[place].wait(_POLL)
        workers.update(w for w in list(getattr(pool, "_pool", ())) if w.exitcode is None)
        if codes := [worker.exitcode for worker in workers if worker.exitcode not in orderly]:
            raise BrokenExecutor(
                f"a worker of the pool ended with exit code {codes[0]} while the black box's "
                "points were being evaluated"
            )

    _wait([result.ready for result in results], pause, _patience(jobs), on_done)
    return [result.get() if result.ready() else Outcome.TIMED_OUT for result in results]


def can_time_out(executor: object) -> bool:
    return hasattr(executor, "submit") or hasattr(executor, "apply_async")


def run_all(executor: PyTree, jobs: Sequence[Job], on_done: OnDone) -> list[PyTree]:
    """Each job's result in order, or TIMED_OUT. `on_done` is told the place of each that ends."""
    if not jobs:
        return []
    if hasattr(executor, "submit"):
        return _from_futures(executor, jobs, on_done)
    if hasattr(executor, "apply_async"):
        return _from_pool(executor, jobs, on_done)
    return executor.starmap(_in_worker, [(job,) for job in jobs], 1)
