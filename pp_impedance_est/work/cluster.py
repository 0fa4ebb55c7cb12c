"""The workers of a Dask cluster. Dask is optional, and slow to import."""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..errors import ImpedanceError, InputError, WorkerDied

FETCH_SECONDS = 60.0
PATIENCE_SECONDS = 600.0  # with a cluster that has no workers

_DESERTED = "The cluster has no workers. Start some, and run again."
_CUT_OFF = "The scheduler was lost, or cancelled the task. Run again."


def check_scheduler(scheduler: Any) -> None:
    """Raise ImpedanceError unless Dask is there, and this is an address or an open client."""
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
def connected(scheduler: Any) -> Iterator[ClusterWorkers]:
    """Yield the workers at an address or of a client. The user's own client stays open."""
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
    def __init__(self, client: Any) -> None:
        self._client, self._manned_at = client, time.monotonic()

    def room(self) -> int:
        """Return the count of workers. Dask blames a death on waiting jobs too, so none waits."""
        if self._client.status != "running":
            raise ImpedanceError(_CUT_OFF)
        count = 0
        with suppress(OSError):  # Dask cancels the futures when it loses the scheduler
            count = len(self._client.nthreads())
        if count:
            self._manned_at = time.monotonic()
        elif time.monotonic() - self._manned_at > PATIENCE_SECONDS:
            raise ImpedanceError(_DESERTED)
        return count

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        # No key comes twice, since a job's files may have changed while its arguments have not.
        return self._client.submit(task, *arguments, key=f"job-{uuid.uuid4().hex}")

    def outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result(FETCH_SECONDS)
        except (KilledWorker, TimeoutError):  # the latter where it died before handing over
            return WorkerDied()
        except CancelledError:
            return ImpedanceError(_CUT_OFF)
        except Exception as error:
            return error
        finally:
            self.cancel(future)

    def cancel(self, future: Any) -> None:
        future.release()
