"""Hands jobs to workers, a few at a time, and retries each once if it fails."""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack
from functools import cache, lru_cache
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, Protocol, Self, TypeVar

from threadpoolctl import ThreadpoolController

from ..errors import ImpedanceError, InputError
from . import cluster
from .local import LocalWorkers

TICK_SECONDS = 1.0  # the progress bar's clock shows whole seconds
ATTEMPTS = 2  # an error may pass, as a file server's does, and a worker may die of another's fault

_JOB_LOCK = threading.RLock()

Value = TypeVar("Value")
Other = TypeVar("Other")


class Workers(Protocol):
    """The interface to a set of workers: local processes or a Dask cluster."""

    def capacity(self) -> int:
        """Return how many jobs can run at once. Raises ImpedanceError if none ever will."""

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start `task(*arguments)` on a worker, and return its future."""

    def outcome(self, future: Any) -> Any:
        """Return the value of a future that is done, or the exception that it ended with."""

    def cancel(self, future: Any) -> None:
        """Stop the job of this future, whose result is no longer needed."""


def check_workers(workers: Any, scheduler: Any) -> None:
    """Raise InputError for an invalid process count or Dask scheduler, or if both are given."""
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise InputError(f"workers={workers!r} is not a count. Give 1 or more.")
    if scheduler is not None:
        cluster.check_scheduler(scheduler)


def one_thread() -> AbstractContextManager:
    """Return a context that limits BLAS to one thread.

    NumPy's and SciPy's threads spin against each other at these matrix sizes.
    """
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Return the loaded libraries' thread pools. The slow search is repeated after any import."""
    return ThreadpoolController()


class Scheduler(AbstractContextManager):
    """A runner of parallel jobs, which starts its workers on demand and stops them on exit."""

    def __init__(self, workers: int | None = None, dask: Any = None) -> None:
        """Set up to run jobs on `workers` local processes, or on the Dask address or client `dask`.

        The default is one process per core, or just one within a child process. Nothing starts yet.
        """
        check_workers(workers, dask)
        self._dask, self._stack = dask, ExitStack()
        self._workers: Workers | None = None
        # Within a pool of the user's, the cores are taken already.
        cores = int(workers or (1 if multiprocessing.parent_process() else _usable_cores()))
        self._cores = 1 if multiprocessing.current_process().daemon else cores

    def __enter__(self) -> Self:
        """Connect to the Dask cluster, if there is one, and return the scheduler."""
        if self._dask is not None:  # a wrong address is refused before any work
            self.workers  # noqa: B018
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the local workers, or close the connection that was made to a cluster."""
        self._workers = None
        self._stack.close()

    def start(self) -> None:
        """Start the local worker processes now, if any are to be used.

        Forked later, they would each keep a copy of whatever this process changes of its memory.
        """
        if self.is_parallel and isinstance(workers := self.workers, LocalWorkers):
            workers.start()

    def release(self) -> None:
        """Stop the local worker processes, to free their memory. More jobs start new ones."""
        if isinstance(self._workers, LocalWorkers):
            self._workers.stop_idle()

    def run_beside(
        self, task: Callable[[Any], Value], job: Any, other: Callable[[], Other]
    ) -> tuple[Value, Other]:
        """Return `task(job)` from a worker, and `other()`, which this process runs meanwhile.

        Both run here if the run has been too small for local workers, since starting one costs more
        than it saves. A task that fails on the worker runs here again, and raises its error.
        """
        other, outcomes = cache(other), []
        if isinstance(self._workers, LocalWorkers):
            outcomes = [outcome for _, outcome in self.run(task, [job], other)]
        here = other()
        is_done = outcomes and not isinstance(outcomes[0], BaseException)
        return outcomes[0] if is_done else task(job), here

    @property
    def is_parallel(self) -> bool:
        """Return whether jobs go to a Dask cluster or to more than one local process."""
        return self._dask is not None or self._cores > 1

    @property
    def is_remote(self) -> bool:
        """Return whether jobs go to a Dask cluster."""
        return self._dask is not None

    @property
    def workers(self) -> Workers:
        """Return the local or cluster workers, starting or connecting to them at first use."""
        if self._workers is None:
            started = cluster.connect(self._dask) if self.is_remote else LocalWorkers(self._cores)
            self._workers = self._stack.enter_context(started)
        assert self._workers is not None
        return self._workers

    def run(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], meanwhile: Callable[[], object] = int
    ) -> Generator[tuple[int, Any], None, None]:
        """Run `task` on each job in parallel, and yield (job's index, outcome) as each one ends.

        An outcome is the task's value, or its exception. A job that fails is tried once more,
        unless it raised ImpedanceError. A job is taken from `jobs` only once a worker is free, and
        running jobs are cancelled if the caller stops early. `meanwhile` is called once the first
        jobs have started, and then about once a second and as jobs end.
        """
        waiting, ended = ((k, job, 1) for k, job in enumerate(jobs)), SimpleQueue[Future]()
        running: dict[Any, tuple[int, Any, int]] = {}
        retries: list[tuple[int, Any, int]] = []

        def fill_workers() -> None:
            """Submit jobs until every worker is busy or none is left, taking the retries first."""
            capacity = self.workers.capacity()
            while len(running) < max(capacity, 1) and (
                entry := retries.pop() if retries else next(waiting, None)
            ):
                running[future := self.workers.submit(run_exclusively, task, entry[1])] = entry
                future.add_done_callback(ended.put)

        try:
            fill_workers()
            while running:
                meanwhile()
                try:
                    future = ended.get(timeout=TICK_SECONDS)
                except Empty:
                    fill_workers()
                    continue
                outcome = self.workers.outcome(future)
                place, job, attempt = running.pop(future)
                is_final = attempt == ATTEMPTS or not _is_worth_retrying(outcome)
                retries += [] if is_final else [(place, job, attempt + 1)]
                fill_workers()
                if is_final:
                    yield place, outcome
        finally:
            for future in running:
                self.workers.cancel(future)


def _is_worth_retrying(outcome: Any) -> bool:
    """Return whether an outcome is an exception that a retry may cure: any but ImpedanceError."""
    return isinstance(outcome, BaseException) and not isinstance(outcome, ImpedanceError)


def run_exclusively(task: Callable[[Any], Any], job: Any) -> Any:
    """Return `task(job)`, run under a process-wide lock with one BLAS thread and no warnings.

    BLAS limits, warning filters and OpenDSS belong to a whole process, so jobs must not overlap.
    """
    with _JOB_LOCK, one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task(job)


def _usable_cores() -> int:
    """Return the number of CPU cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
