"""A Dask client: the user's own, one for an address, or one with local processes."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any

from ..errors import ImpedanceError, InputError

Client = Any  # a distributed.Client; Dask is optional, and slow to import

_LOCAL_CONFIG = {
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A local worker's death shows at once; silence only means a long solve or a slow restart.
    "distributed.scheduler.worker-ttl": None,
    "distributed.deploy.lost-worker-timeout": "1h",
    "distributed.worker.profile.enabled": False,
    # Dask's default makes the allocator fetch every large array anew from the system.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}
# Ctrl-C reaches every process of a terminal. This one alone is to answer, and stop the others.
_IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_SET_BY_DASK = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONHASHSEED")


def check_cluster(workers: Any, scheduler: Any) -> None:
    try:
        import distributed
    except ImportError:
        raise ImpedanceError(
            'A fleet needs Dask. In this project\'s folder, run: pip install ".[fleet]"'
        ) from None
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise InputError(f"workers={workers!r} is not a count. Give 1 or more.")
    if isinstance(scheduler, distributed.Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputError("The Dask client is closed or asynchronous. Give an open, plain one.")
    elif scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(
            f"scheduler={scheduler!r} is neither an address like tcp://host:8786 nor a Dask Client."
        )


@contextmanager
def connected(workers: int | None, scheduler: Any) -> Iterator[Client]:
    """Closes only what it has opened."""
    with ExitStack() as stack:
        if scheduler is None:
            yield _local(workers, stack)
        elif isinstance(scheduler, str):
            yield _remote(scheduler.strip(), stack)
        else:
            yield scheduler


def _remote(address: str, stack: ExitStack) -> Client:
    import distributed

    stack.enter_context(_quiet())
    try:
        return stack.enter_context(distributed.Client(address, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check that it runs, and give its "
            "address like tcp://host:8786."
        ) from None


def _local(workers: int | None, stack: ExitStack) -> Client:
    import dask.config
    import dask.system
    import distributed

    for context in (_quiet(), _main_hidden(), _environment_kept(), dask.config.set(_LOCAL_CONFIG)):
        stack.enter_context(context)
    cluster = distributed.LocalCluster(
        n_workers=int(workers or dask.system.CPU_COUNT),
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # Even without a dashboard, the scheduler would take port 8787 on every interface.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=0,  # an equal share for each would stop a large feeder with memory to spare
        silence_logs=logging.CRITICAL,
        preload=[_IGNORE_INTERRUPTS, *dask.config.get("distributed.worker.preload")],
    )
    stack.enter_context(cluster)
    return stack.enter_context(distributed.Client(cluster, set_as_default=False))


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for the failures that fleet.csv explains."""
    from distributed.utils import silence_logging_cmgr

    with silence_logging_cmgr(logging.CRITICAL):
        yield


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A new process would run the user's script again, of which a worker needs nothing.

    It lasts for the whole run, since a worker that dies is replaced at any time.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask passes its workers their thread limits through this process's environment."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in _SET_BY_DASK:
            os.environ.pop(name, None)
            if name in before:
                os.environ[name] = before[name]
