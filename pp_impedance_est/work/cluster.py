"""Runs jobs on a Dask cluster. Dask is optional and slow to import, so it is imported late."""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..errors import ImpedanceError, InputError, WorkerDied

# A finished job's result is small, so a longer wait means that its worker died.
FETCH_SECONDS = 60.0
# How long a cluster may have no workers: one that scales on demand takes minutes to start some.
PATIENCE_SECONDS = 600.0

_NO_WORKERS = "The cluster has no workers. Start some, and run again."
_SCHEDULER_LOST = "The scheduler was lost, or cancelled the task. Run again."


def check_scheduler(scheduler: Any) -> None:
    """Raise ImpedanceError unless Dask is installed and `scheduler` an address or open client."""
    try:
        import distributed
    except ImportError:
        raise ImpedanceError(
            'A scheduler needs Dask. In this project\'s folder, run: pip install ".[fleet]"'
        ) from None
    if isinstance(scheduler, distributed.Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputError("The Dask client is closed or asynchronous. Give an open, plain one.")
    elif not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(
            f"scheduler={scheduler!r} is neither an address like tcp://host:8786 nor a Dask Client."
        )


@contextmanager
def connect(scheduler: Any) -> Iterator[ClusterWorkers]:
    """Connect to a Dask scheduler, given as an address or a client, and yield its workers.

    A connection made here is closed on exit; the user's client stays open. Raises InputError if no
    scheduler answers.
    """
    import distributed
    from distributed.utils import silence_logging_cmgr

    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            # Dask logs tracebacks for the failures that we explain.
            stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
            try:
                client = distributed.Client(scheduler.strip(), set_as_default=False)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler} ({error}). Check that it runs, and "
                    "give its address like tcp://host:8786."
                ) from None
            stack.enter_context(client)
        yield ClusterWorkers(client)


class ClusterWorkers:
    """The workers of a Dask cluster, behind the scheduler's `Workers` interface."""

    def __init__(self, client: Any) -> None:
        """Keep the Dask client, and start the timeout for how long the cluster may lack workers."""
        self._client, self._had_workers_at = client, time.monotonic()

    def capacity(self) -> int:
        """Return how many jobs may run at once: one for each worker that the cluster has now.

        No job is queued, since Dask blames a worker's death on its waiting jobs too. Raises
        ImpedanceError if the scheduler is lost, or the cluster has long had no workers.
        """
        if self._client.status != "running":
            raise ImpedanceError(_SCHEDULER_LOST)
        count = 0
        with suppress(OSError):  # Dask cancels the futures when it loses the scheduler
            count = len(self._client.nthreads())
        if count:
            self._had_workers_at = time.monotonic()
        elif time.monotonic() - self._had_workers_at > PATIENCE_SECONDS:
            raise ImpedanceError(_NO_WORKERS)
        return count

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start `task(*arguments)` on the cluster, and return its Dask future."""
        # No key comes twice, since a job's files may have changed while its arguments have not.
        return self._client.submit(task, *arguments, key=f"job-{uuid.uuid4().hex}")

    def outcome(self, future: Any) -> Any:
        """Return a finished Dask future's value or exception, and release it.

        The death of its worker gives `WorkerDied`.
        """
        from distributed import KilledWorker

        try:
            return future.result(FETCH_SECONDS)
        except (KilledWorker, TimeoutError):  # the latter where it died before handing over
            return WorkerDied()
        except CancelledError:
            return ImpedanceError(_SCHEDULER_LOST)
        except Exception as error:
            return error
        finally:
            self.cancel(future)

    def cancel(self, future: Any) -> None:
        """Release a Dask future, so that the cluster drops its job and its result."""
        future.release()
