"""Workers on this machine. Each has a pool of its own, so that its death costs one job."""

from __future__ import annotations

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


class LocalWorkers(AbstractContextManager):
    def __init__(self, count: int) -> None:
        self._count = count
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: dict[Future, ProcessPoolExecutor] = {}

    def __exit__(self, *_: object) -> None:
        for future in list(self._busy):
            self.cancel(future)
        for pool in self._idle:
            pool.shutdown()

    def room(self) -> int:
        return self._count

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future:
        pool = self._idle.pop() if self._idle else ProcessPoolExecutor(1, _context(), _prepare)
        try:
            with _starting():
                future = pool.submit(task, *arguments)
        except BrokenProcessPool:  # it died while idle
            return self.submit(task, *arguments)
        self._busy[future] = pool
        return future

    def outcome(self, future: Future) -> Any:
        pool, error = self._busy.pop(future), future.exception()
        if isinstance(error, BrokenProcessPool):
            pool.shutdown()
            return WorkerDied()
        self._idle.append(pool)
        return error or future.result()

    def cancel(self, future: Future) -> None:
        if pool := self._busy.pop(future, None):
            # Before Python 3.14, a pool has no public way to stop a job that runs.
            for process in list((getattr(pool, "_processes", None) or {}).values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


def _context() -> Any:
    """Return the program's own choice of start method, or else the quickest safe one."""
    can_fork = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    # A notebook's kernel has threads that hold locks, and so is never forked.
    usual = "fork" if can_fork and "ipykernel" not in sys.modules else "spawn"
    return multiprocessing.get_context(multiprocessing.get_start_method(allow_none=True) or usual)


@contextmanager
def _starting() -> Iterator[None]:
    """Hide the user's script, which a new process would run again though it needs nothing of it."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        with warnings.catch_warnings():
            # Our own threads hold no lock that a worker needs.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            yield
    finally:
        main.update(hidden)


def _prepare() -> None:
    """Leave Ctrl-C to the main process, and end with it however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
