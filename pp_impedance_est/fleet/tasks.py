"""Estimate each feeder: a small one on one worker, a large one with its parts on all."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .._version import __version__
from ..api.calls import estimate_survey, read_survey
from ..errors import ImpedanceError, InputError, WorkerDied
from ..survey.parts.parallel import Work
from ..work.scheduler import Scheduler, run_exclusively
from ..work.store import Store
from .fingerprint import fingerprint
from .folders import STAGING_FOLDER, ResultFolder
from .manifest import Feeder
from .settings import Settings
from .table import Row, done_row, failed_row

LARGE_BYTES = 30_000_000  # of readings: a thousand meters and ten days, or ten seconds of work

_NOT_SHARED_MESSAGE = (
    "{} cannot see {}. Put inputs and results on a shared file system, under the same paths on "
    "every machine."
)
_WORKER_DIED_MESSAGE = (
    "Its worker died twice. The usual cause is too little memory: give a shorter period, or "
    "workers with more memory."
)


@dataclass(frozen=True)
class Job:
    """One feeder to estimate, with the fleet's settings and output folder."""

    feeder: Feeder
    settings: Settings
    out: Path

    @property
    def folder(self) -> ResultFolder:
        """Return the folder for this feeder's result, under the fleet's output folder."""
        return ResultFolder(self.out / self.feeder.name)


def run_jobs(
    scheduler: Scheduler, jobs: Sequence[Job], tick: Callable[[], object]
) -> Generator[tuple[Job, Row], None, None]:
    """Estimate each job's feeder on the scheduler; yield (job, summary row) as each one ends.

    Small feeders run first, one to a worker, and `tick` is called from time to time meanwhile. Each
    large one is then read in this process, and its subnetworks go to all workers. If the scheduler
    is not parallel, all count as small. An error becomes a "failed" row.
    """
    is_shared = [scheduler.is_parallel and _is_large(job) for job in jobs]
    whole = [job for job, shared in zip(jobs, is_shared, strict=True) if not shared]
    waiting = set(range(len(whole)))
    try:
        with closing(scheduler.run(_estimate_feeder, whole, tick)) as outcomes:
            for place, outcome in outcomes:
                waiting.remove(place)
                yield whole[place], _as_row(outcome)
    except ImpedanceError as error:  # the cluster is lost
        yield from ((whole[place], _as_row(error)) for place in sorted(waiting))
    for job in (job for job, shared in zip(jobs, is_shared, strict=True) if shared):
        try:
            with Store(job.out / STAGING_FOLDER, job.feeder.name) as store:
                outcome = run_exclusively(
                    partial(_estimate_feeder, work=Work(scheduler, store)), job
                )
        except Exception as error:
            outcome = error
        yield job, _as_row(outcome)


def _is_large(job: Job) -> bool:
    """Return whether a feeder's readings exceed 30 MB, so that all workers should share it."""
    meters = Path(job.feeder.meters)
    try:
        files = [file for file in (meters, *meters.rglob("*")) if file.is_file()]
        return sum(file.stat().st_size for file in files) > LARGE_BYTES
    except OSError:  # its worker meets the same error, and there it costs only this feeder
        return False


def _as_row(outcome: Row | BaseException) -> Row:
    """Return a job's table row as it is, or turn its exception into a failed row with advice."""
    if not isinstance(outcome, BaseException):
        return outcome
    if isinstance(outcome, WorkerDied):
        return failed_row(_WORKER_DIED_MESSAGE)
    if isinstance(outcome, ImpedanceError):
        return failed_row(str(outcome))
    if isinstance(outcome, MemoryError):
        return failed_row("There is not enough memory. Give a shorter period, or fewer workers.")
    return failed_row(
        f"{type(outcome).__name__}: {outcome}. Try this feeder with estimate; if that works, check "
        "that the scheduler and the workers have the same packages as this machine."
    )


def _estimate_feeder(job: Job, work: Work | None = None) -> Row:
    """Estimate one feeder's impedances, save its result folder, and return its summary row.

    If the folder already holds a result for the same inputs, only its stored row is returned.
    """
    began, feeder, settings = time.perf_counter(), job.feeder, job.settings
    _check_worker(job)
    job.folder.prepare()
    # Taken first, so that an input that changes from here on counts as changed in the next run.
    digest = fingerprint(feeder, settings)
    if row := job.folder.reusable_row(digest):  # by a worker that died before it could say so
        return row
    work = work or Work()
    survey = read_survey(
        feeder.network, feeder.meters, settings.meter_format, settings.options, work
    )
    result, outcomes = estimate_survey(survey, settings.options, work, (), began)
    row = done_row(result, outcomes)
    job.folder.publish(result, digest, row)
    return row


def _check_worker(job: Job) -> None:
    """Raise InputError unless this worker has the job's package version and can see its files."""
    worker = f"The worker on {socket.gethostname()}"
    if job.settings.version != __version__:
        raise InputError(
            f"{worker} has pp-impedance-est {__version__}. Install {job.settings.version} there."
        )
    for path in (
        job.feeder.network,
        job.feeder.meters,
        job.settings.names_file,
        job.settings.catalogue_file,
    ):
        if path and not os.path.exists(path):
            raise InputError(_NOT_SHARED_MESSAGE.format(worker, path))
    if not os.path.isdir(job.out / STAGING_FOLDER):
        raise InputError(_NOT_SHARED_MESSAGE.format(worker, job.out))
