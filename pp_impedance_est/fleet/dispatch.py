"""Hands jobs to Dask, and turns whatever becomes of them into rows."""

from __future__ import annotations

import queue
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from ..errors import ImpedanceError
from . import tasks
from .cluster import Client
from .table import Row, failed_row
from .tasks import Job

RETRIES = 1  # for an error that may pass, such as a file server's
TICK_SECONDS = 1.0
FETCH_SECONDS = 10.0
PATIENCE_SECONDS = 600.0  # with a cluster that has no workers

_KILLED = (
    "Its worker died each time, also when this feeder ran alone. The usual cause is too little "
    "memory: give a shorter period, or workers with more memory."
)
_DESERTED = "The cluster has no workers. Start some, and run again."
_CUT_OFF = "The scheduler was lost, or cancelled the task. Run again."

Future = Any


def dispatched(
    client: Client, jobs: Sequence[Job], tick: Callable[[], None]
) -> Generator[tuple[Job, Row], None, None]:
    """Each job with its row, as it ends. `tick` is called about once a second at the least."""
    from distributed import KilledWorker

    # Dask blames a death on every task that the worker held, even on those that only waited.
    # So each task that it gives up on is tried again at the end, with no other beside it.
    suspects = []
    dispatcher = _Dispatcher(client, tick)
    for job, end in dispatcher.run(jobs):
        if isinstance(end, KilledWorker) and len(jobs) > 1:
            suspects.append(job)
        else:
            yield job, _row(end)
    for suspect in suspects:
        for job, end in dispatcher.run([suspect]):
            yield job, _row(end)


def _row(end: Row | BaseException) -> Row:
    from distributed import KilledWorker

    if not isinstance(end, BaseException):
        return end
    if isinstance(end, KilledWorker):
        return failed_row(_KILLED)
    if isinstance(end, CancelledError):
        return failed_row(_CUT_OFF)
    if isinstance(end, ImpedanceError):
        return failed_row(str(end))
    if isinstance(end, MemoryError):
        return failed_row("There is not enough memory. Give a shorter period, or fewer workers.")
    return failed_row(
        f"{type(end).__name__}: {end}. Try this feeder with estimate; if that works, check that "
        "the scheduler and the workers have the same packages as this machine."
    )


class _Dispatcher:
    def __init__(self, client: Client, tick: Callable[[], None]) -> None:
        self.client, self.tick = client, tick
        self.ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self.watched: dict[Future, Job] = {}
        self.nets: dict[str, Future] = {}  # by name, while their outline is awaited
        self.manned_at = time.monotonic()

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Row | BaseException]]:
        if self.client.status != "running":
            yield from ((job, CancelledError()) for job in jobs)
            return
        try:
            keys = [_key(tasks.begin) for _ in jobs]
            futures = self.client.map(tasks.begin, jobs, key=keys, retries=RETRIES)
            for future, job in zip(futures, jobs, strict=True):
                self._watch(future, job)
            while self.watched:
                self.tick()
                try:
                    future = self.ended.get(timeout=TICK_SECONDS)
                except queue.Empty:
                    future = None
                if future in self.watched and (end := self._end_of(future)) is not None:
                    self.manned_at = time.monotonic()
                    yield self._drop(future), end
                elif self._is_deserted():
                    for job in [self._drop(future) for future in list(self.watched)]:
                        yield job, ImpedanceError(_DESERTED)
        finally:  # a user's cluster must not go on with an interrupted run
            for future in (*self.watched, *self.nets.values()):
                future.release()

    def _end_of(self, future: Future) -> Row | BaseException | None:
        """None while there is more to wait for."""
        job = self.watched[future]
        name = job.feeder.name
        try:
            if future.status == "error":
                return future.exception(FETCH_SECONDS)
            # Its type tells a row from a net without fetching it.
            is_beginning = future.key.startswith(tasks.begin.__name__)
            if is_beginning and future.type is not dict and not future.cancelled():
                self._watch(self._submit(tasks.outline, future), job)
                self.nets[name] = future
                del self.watched[future]
                return None
            found = future.result(FETCH_SECONDS)
            if isinstance(found, dict):
                return found
            self._watch(self._areas(self.nets[name], found), job)
            self._drop(future)
        except TimeoutError:  # its worker has died since, and Dask computes it again
            self.ended.put(future)
        except (Exception, CancelledError) as error:
            return error if self.client.status == "running" else CancelledError()
        return None

    def _areas(self, net: Future, below: list[list[int]]) -> Future:
        parts: list[Future] = []
        for place, needs in enumerate(below):
            parts.append(self._submit(tasks.area, net, place, *(parts[k] for k in needs)))
        return self._submit(tasks.finish, net, *parts)

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Future:
        # Ahead of the feeders not yet begun, so that few nets are in memory at a time.
        return self.client.submit(task, *arguments, key=_key(task), retries=RETRIES, priority=1)

    def _watch(self, future: Future, job: Job) -> None:
        self.watched[future] = job
        future.add_done_callback(self.ended.put)

    def _drop(self, future: Future) -> Job:
        job = self.watched.pop(future)
        future.release()
        if net := self.nets.pop(job.feeder.name, None):
            net.release()
        return job

    def _is_deserted(self) -> bool:
        try:
            if self.client.status == "running" and self.client.nthreads():
                self.manned_at = time.monotonic()
        except OSError:  # Dask cancels the futures when it loses the scheduler
            pass
        return time.monotonic() - self.manned_at > PATIENCE_SECONDS


def _key(task: Callable[..., Any]) -> str:
    """Never the same twice, since a task's files may have changed while its arguments have not."""
    return f"{task.__name__}-{uuid.uuid4().hex}"
