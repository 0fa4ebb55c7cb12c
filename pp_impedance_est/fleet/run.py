"""Run a fleet, from its manifest to `fleet.csv`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, list_names
from ..work.progress import make_progress_bar
from ..work.scheduler import Scheduler, check_workers
from .fingerprint import fingerprint
from .folders import STAGING_FOLDER
from .manifest import Feeder, read_manifest
from .settings import Settings, checked_settings
from .table import FAILED, TABLE, FleetTable, Row, failed_row
from .tasks import Job, run_jobs

CHECKING_THREADS = 8  # they mostly wait for files


def estimate_fleet(
    manifest: str | os.PathLike[str] | pd.DataFrame,
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: Any = None,
    options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Estimate many feeders, and the areas of large nets, in parallel.

    A feeder that is finished and unchanged is skipped. One that fails gets its reason in the
    table, and the others go on. docs/fleets.md has the details.

    Args:
        manifest: A CSV file or a DataFrame with the columns name, network and meters. Relative
            paths start from the file's folder, or for a DataFrame from the working directory.
        out: The folder for `fleet.csv`, and for a folder of results under each name.
        workers: The number of local processes; by default one for each core.
        scheduler: A Dask scheduler's address or a Dask `Client`, to use instead. Its workers must
            see the inputs and `out` under the same paths. A client is left open.
        options: Keyword arguments of `estimate` for every feeder, except `truth` and `progress`.
        progress: Show a progress bar on a terminal.

    Returns:
        The table in `fleet.csv`: a row for each feeder, the worst model first.

    Raises:
        InputError: Before any work, with every fault of the manifest and the options.
    """
    folder = Path(os.path.expanduser(out)).absolute()
    feeders, settings = _check_inputs(manifest, folder, workers, scheduler, options)
    table = FleetTable(folder, (feeder.name for feeder in feeders))
    with make_progress_bar(len(feeders), progress, "looking for earlier results") as progress_bar:

        def record_row(job: Job, row: Row) -> None:
            """Put a finished feeder's row into the table, and advance the progress bar."""
            table[job.feeder.name] = _with_stale_result_noted(job, row)
            progress_bar.update()

        jobs, waiting = [Job(feeder, settings, folder) for feeder in feeders], []
        with ThreadPoolExecutor(CHECKING_THREADS) as pool:
            for job, row in zip(jobs, pool.map(_row_without_estimating, jobs), strict=True):
                if row is None:
                    waiting.append(job)
                else:
                    record_row(job, row)
        table.write()
        if waiting:
            progress_bar.set_description_str("estimating")
            try:
                _make_staging_folder(folder)
                with (
                    Scheduler(workers, scheduler) as running,
                    closing(run_jobs(running, waiting, table.refresh)) as rows,
                ):
                    for job, row in rows:
                        record_row(job, row)
            finally:
                with suppress(OSError):
                    (folder / STAGING_FOLDER).rmdir()
                table.write()
    frame = table.frame()
    if failed := frame.loc[frame["status"] == FAILED, "name"].tolist():
        warnings.warn(f"Failed: {list_names(failed)}. {folder / TABLE} says why.", stacklevel=2)
    return frame


def _check_inputs(
    manifest: Any, out: Path, workers: Any, scheduler: Any, options: Mapping[str, Any] | None
) -> tuple[list[Feeder], Settings]:
    """Return the manifest's feeders and the settings, or raise InputError with all their faults."""
    faults: list[str] = []
    try:
        check_workers(workers, scheduler)
    except InputError as error:
        faults += error.faults
    try:
        feeders = read_manifest(manifest)
        faults += _overlap_faults(feeders, out)
    except InputError as error:
        faults += error.faults
    try:
        settings = checked_settings(options)
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(*faults)
    return feeders, settings


def _overlap_faults(feeders: list[Feeder], out: Path) -> list[str]:
    """Return a message for each input path that contains `out` or lies where a result would go.

    A result must neither replace an input nor be taken for readings.
    """
    out = Path(os.path.realpath(out))
    written = {TABLE, *(feeder.name.casefold() for feeder in feeders)}
    faults = []
    for given in dict.fromkeys(path for f in feeders for path in (f.network, f.meters)):
        path = Path(os.path.realpath(given))
        if out.is_relative_to(path):
            faults.append(f"{given}: is an input, and would hold the results. Put them elsewhere.")
        elif path.is_relative_to(out) and path.relative_to(out).parts[0].casefold() in written:
            faults.append(f"{given}: is an input, and lies where results go. Put them elsewhere.")
    return faults


def _row_without_estimating(job: Job) -> Row | None:
    """Return a feeder's row for `fleet.csv` if it needs no estimating, else None.

    That is the stored row of an earlier result whose inputs are unchanged, or a "failed" row if its
    inputs are missing or unreadable or its result folder cannot be used.
    """
    try:
        job.folder.prepare()
        paths = (job.feeder.network, job.feeder.meters)
        if missing := [path for path in paths if not os.path.exists(path)]:
            raise InputError(
                f"There is no {' and no '.join(map(str, missing))}. Check the manifest."
            )
        if job.folder.record() is None:
            return None
        row = job.folder.reusable_row(fingerprint(job.feeder, job.settings))
    except InputError as error:
        return failed_row(str(error))
    except Exception:  # a worker will meet it too, and there it costs only this feeder
        return None
    return row and {**row, "reused": True}


def _with_stale_result_noted(job: Job, row: Row) -> Row:
    """Return the row, with a note added if the feeder failed but its folder has an older result."""
    if row["status"] == FAILED and job.folder.record():
        return failed_row(f"{row['reason']} Its folder holds an earlier result, not a current one.")
    return row


def _make_staging_folder(out: Path) -> None:
    """Create the hidden staging folder in `out`, or raise InputError.

    A worker that finds it knows that it sees the same output folder.
    """
    try:
        (out / STAGING_FOLDER).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{out / STAGING_FOLDER}: cannot be made ({error.strerror}). Choose another folder."
        ) from None
