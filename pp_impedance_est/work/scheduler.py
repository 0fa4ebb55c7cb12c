"""Hands jobs to workers, a few at a time, and gives each a second chance."""

from __future__ import annotations

import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, Protocol, Self

from threadpoolctl import threadpool_limits

from ..errors import ImpedanceError, InputError
from . import cluster
from .local import LocalWorkers

TICK_SECONDS = 1.0
ATTEMPTS = 2  # an error may pass, as a file server's does, and a worker may die of another's fault

_TURN = threading.RLock()


class Workers(Protocol):
    def room(self) -> int:
        """Return how many jobs can run at once. Raises ImpedanceError if none ever will."""

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Return the future of a call."""

    def outcome(self, future: Any) -> Any:
        """Return the value of a future that is done, or the exception that it ended with."""

    def cancel(self, future: Any) -> None:
        """Stop a job whose outcome nobody awaits."""


def check_workers(workers: Any, scheduler: Any) -> None:
    """Raise InputError unless these name a count of processes or a Dask cluster."""
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise InputError(f"workers={workers!r} is not a count. Give 1 or more.")
    if scheduler is not None:
        cluster.check_scheduler(scheduler)


def one_thread() -> threadpool_limits:
    """Hold BLAS to one thread: NumPy's and SciPy's spin against each other at these sizes."""
    return threadpool_limits(1, "blas")


class Scheduler(AbstractContextManager):
    """Starts its workers when first needed, and stops those that it has started."""

    def __init__(self, workers: int | None = None, dask: Any = None) -> None:
        """`dask` is a scheduler's address or a client. By default each core gets a process."""
        check_workers(workers, dask)
        self._dask, self._stack = dask, ExitStack()
        self._workers: Workers | None = None
        # In the user's own pool, the cores are taken already.
        cores = int(workers or (1 if multiprocessing.parent_process() else _usable_cores()))
        self._cores = 1 if multiprocessing.current_process().daemon else cores

    def __enter__(self) -> Self:
        if self._dask is not None:  # a wrong address is refused before any work
            self.workers  # noqa: B018
        return self

    def __exit__(self, *_: object) -> None:
        self._workers = None
        self._stack.close()

    def release(self) -> None:
        """Give the memory of local workers back. They start anew if there is more to do."""
        if not self.is_remote:
            self.__exit__()

    @property
    def is_parallel(self) -> bool:
        return self._dask is not None or self._cores > 1

    @property
    def is_remote(self) -> bool:
        return self._dask is not None

    @property
    def workers(self) -> Workers:
        if self._workers is None:
            started = cluster.connected(self._dask) if self.is_remote else LocalWorkers(self._cores)
            self._workers = self._stack.enter_context(started)
        assert self._workers is not None
        return self._workers

    def run(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], tick: Callable[[], object] = int
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield each job's place among the jobs with its outcome, as it ends.

        An outcome is the task's value, or the exception that it raised at its last attempt. A job
        is taken from `jobs` only once a worker is free. `tick` is called about once a second.
        """
        waiting, ended = ((k, job, 1) for k, job in enumerate(jobs)), SimpleQueue[Future]()
        running: dict[Any, tuple[int, Any, int]] = {}
        again: list[tuple[int, Any, int]] = []

        def fill() -> None:
            room = self.workers.room()
            while len(running) < max(room, 1) and (
                entry := again.pop() if again else next(waiting, None)
            ):
                running[future := self.workers.submit(alone, task, entry[1])] = entry
                future.add_done_callback(ended.put)

        try:
            fill()
            while running:
                tick()
                try:
                    future = ended.get(timeout=TICK_SECONDS)
                except Empty:
                    fill()
                    continue
                outcome = self.workers.outcome(future)
                place, job, attempt = running.pop(future)
                is_final = attempt == ATTEMPTS or not _may_pass(outcome)
                again += [] if is_final else [(place, job, attempt + 1)]
                fill()
                if is_final:
                    yield place, outcome
        finally:
            for future in running:
                self.workers.cancel(future)


def _may_pass(outcome: Any) -> bool:
    return isinstance(outcome, BaseException) and not isinstance(outcome, ImpedanceError)


def alone(task: Callable[[Any], Any], job: Any) -> Any:
    """Run a job by itself: BLAS limits, warning filters and OpenDSS belong to a whole process."""
    with _TURN, one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task(job)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
