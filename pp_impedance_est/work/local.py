"""Runs jobs in processes on this machine."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ..errors import WorkerDied

LARGEST_KEPT_BYTES = 30_000_000  # just under the most that glibc adapts to


class LocalWorkers(AbstractContextManager):
    """Worker processes on this machine, each in a separate pool so that its death costs one job."""

    def __init__(self, count: int) -> None:
        """Allow `count` worker processes. Each starts with its first job."""
        self._count = count
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: dict[Future, ProcessPoolExecutor] = {}

    def __exit__(self, *_: object) -> None:
        """Kill the workers that are still busy, and shut down the idle ones."""
        for future in list(self._busy):
            self.cancel(future)
        self.stop_idle()

    def start(self) -> None:
        """Start all worker processes that are not running yet, without waiting for them."""
        while len(self._idle) + len(self._busy) < self._count:
            self._idle.append(pool := _new_pool())
            with _main_script_hidden():
                pool.submit(int)

    def stop_idle(self) -> None:
        """Shut down the idle worker processes. New ones start if more jobs come."""
        while self._idle:
            self._idle.pop().shutdown()

    def capacity(self) -> int:
        """Return how many jobs may run at once: the number of worker processes allowed."""
        return self._count

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future:
        """Start `task(*arguments)` in an idle or a new worker process, and return its future."""
        pool = self._idle.pop() if self._idle else _new_pool()
        try:
            with _main_script_hidden():
                future = pool.submit(task, *arguments)
        except BrokenProcessPool:  # it died while idle
            return self.submit(task, *arguments)
        self._busy[future] = pool
        return future

    def outcome(self, future: Future) -> Any:
        """Return a finished future's value or exception, and free its worker.

        The death of its worker gives `WorkerDied`.
        """
        pool, error = self._busy.pop(future), future.exception()
        if isinstance(error, BrokenProcessPool):
            pool.shutdown()
            return WorkerDied()
        self._idle.append(pool)
        return error or future.result()

    def cancel(self, future: Future) -> None:
        """Stop a running job by killing its worker process."""
        if pool := self._busy.pop(future, None):
            # Before Python 3.14, a pool has no public way to stop a job that runs.
            for process in list((getattr(pool, "_processes", None) or {}).values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


def _new_pool() -> ProcessPoolExecutor:
    """Return a pool for one worker process, which starts with its first job."""
    return ProcessPoolExecutor(1, _process_context(), _initialise_worker)


def _process_context() -> Any:
    """Return the multiprocessing context for workers, with the start method that the program set.

    If it set none, that is "fork" in the main thread on Linux outside a notebook, else "spawn".
    """
    can_fork = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    # A notebook's kernel has threads that hold locks, and so is never forked.
    usual = "fork" if can_fork and "ipykernel" not in sys.modules else "spawn"
    return multiprocessing.get_context(multiprocessing.get_start_method(allow_none=True) or usual)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Hide the user's main script while a worker process starts, and silence the fork warning.

    A spawned process would run that script again, though it needs nothing of it.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        with warnings.catch_warnings():
            # Our threads hold no lock that a worker needs.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            yield
    finally:
        main.update(hidden)


def _initialise_worker() -> None:
    """Set up a new worker process to ignore Ctrl-C, and to exit when the main process ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Having freed such a block, glibc reuses smaller arrays' pages instead of clearing new ones.
    bytes(LARGEST_KEPT_BYTES)
    gc.freeze()  # a search for garbage would copy every page that a fork shares with its parent

    def exit_with_parent() -> None:
        """Wait until the parent process has ended, and then end this worker process at once."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
