"""Gives the parts of a circuit to the scheduler in batches, and keeps their results on disk."""

from __future__ import annotations

import hashlib
import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ...errors import DEBUG, ImpedanceError, StorageError, WorkerDied
from ...network.areas import Area
from ...network.sections import terminals_in
from ...work.memory import return_freed_memory
from ...work.progress import make_progress_bar
from ...work.scheduler import Scheduler, run_exclusively
from ...work.store import Store, dump, load_mapped
from .estimator import Job

# Terminals beside the largest part's; for less, processes cost more than they save.
MIN_PARALLEL_TERMINALS = 60
PART_COST = 5  # in terminals: what any part takes, however small
DOUBLE_COST_TERMINALS = 100  # in so large a part, the dense algebra doubles each one's cost
BATCH_TERMINALS = 200  # about a second, against some ten milliseconds of sending
MAX_BATCHES = 150  # full ones, of one stage; each stays an open file
LAST_BATCHES = 4  # no batch takes much more than one in so many of the work that is left
_NOT_SHARED = (
    "{}: a worker's files are not there. Give a work folder that all workers see under the same "
    "path."
)

Value = TypeVar("Value")
AnyJob = TypeVar("AnyJob", bound=Job)


@dataclass(eq=False)
class Work:
    """The workers, work folder and progress bar of one run. By default parts run here, in turn."""

    scheduler: Scheduler = field(default_factory=lambda: Scheduler(1))
    store: Store | None = None
    shown: tqdm = field(default_factory=lambda: make_progress_bar(1, False, ""))
    _name: Callable[[], str] = str  # of the run: equal only where all inputs are
    _stages: int = 0
    _failed: tuple[int, ...] = ()  # the places of parts, on whose failure later stages rest

    def resume(self, digest: Callable[[], str]) -> None:
        """Arrange to reuse the results that an interrupted run with the same inputs left on disk.

        `digest` returns a hash of the inputs, and is called only once results are to be stored.
        """

        @cache
        def name() -> str:
            """Return the prefix of this run's result files, and delete other runs' files."""
            assert self.store is not None
            found = f"parts-{digest()}" if self.store.is_kept else f"parts-{uuid.uuid4().hex}"
            self.store.keep_only((found, "readings-"))
            return found

        self._name = name

    def begin(self, label: str, parts: int) -> None:
        """Begin a stage: free the last one's memory, and count up to `parts` under this label."""
        return_freed_memory()
        self.shown.reset(parts)
        self.shown.set_description_str(label)

    def run_each(
        self,
        task: Callable[[AnyJob], Value],
        areas: Mapping[int, Area],
        job_of: Callable[[int], AnyJob],
        fallback: Callable[[AnyJob, ImpedanceError], Value],
    ) -> dict[int, Value]:
        """Run `task` on the job of each independent subnetwork, and return the values by index.

        Where it pays, jobs run in parallel batches, whose values are stored on disk and reused by a
        resumed run. A job that fails unexpectedly, or kills its worker, gets the value of
        `fallback(job, error)`. An ImpedanceError propagates.
        """
        sizes = {place: _cost(area) for place, area in areas.items()}
        found: dict[int, Any] = {}
        if (
            self.store is None
            or sum(sizes.values()) - max(sizes.values(), default=0) < MIN_PARALLEL_TERMINALS
        ):
            for place in areas:
                found[place] = _value_or_error(task, job_of(place))
                self.shown.update()
        else:
            self._stages += 1
            lost = self._run_in_batches(task, areas, job_of, _batches(sizes), found)
            # One part may have brought the others of its batch down.
            singly = [[place] for batch, _ in lost if len(batch) > 1 for place in batch]
            lost += self._run_in_batches(task, areas, job_of, singly, found)
            found |= {batch[0]: error for batch, error in lost if len(batch) == 1}
        self._failed += tuple(k for k in areas if isinstance(found[k], BaseException))
        return {
            place: fallback(job_of(place), _error_for_user(areas[place], value))
            if isinstance(value := found[place], BaseException)
            else value
            for place in areas
        }

    def _run_in_batches(
        self,
        task: Callable[[AnyJob], Any],
        areas: Mapping[int, Area],
        job_of: Callable[[int], AnyJob],
        batches: list[list[int]],
        found: dict[int, Any],
    ) -> list[tuple[list[int], BaseException]]:
        """Run `task` on batches of subnetworks, or load stored results; put the values in `found`.

        Returns each batch that gave no values, with its exception. Raises ImpedanceError if the
        disk or the cluster fails, or a job raises one.
        """
        store = self.store
        assert store is not None
        stem, lost = f"{self._name()}-{self._stages}", []
        paths = [
            store.folder / f"{stem}-{_digest([areas[k] for k in batch], self._failed)}"
            for batch in batches
        ]

        def load_batch(number: int, whole_only: bool = False) -> bool:
            """Load a batch's stored values into `found`, and return whether that succeeded.

            With `whole_only`, a batch in which any part failed is not loaded, so that it runs
            again.
            """
            values = store.load(paths[number])
            if values is None or (whole_only and any(isinstance(v, Exception) for v in values)):
                return False
            found.update(zip(batches[number], values, strict=True))
            self.shown.update(len(values))
            return True

        waiting = [
            number for number in range(len(batches)) if not load_batch(number, whole_only=True)
        ]
        jobs = (_Batch(task, [job_of(place) for place in batches[k]], paths[k]) for k in waiting)
        ends: Iterator[tuple[int, Any]] = (
            self.scheduler.run(_run_stored_batch, map(_stored, jobs), self.shown.refresh)
            if waiting and self.scheduler.is_parallel
            else enumerate(run_exclusively(_run_batch, job) for job in jobs)
        )
        for k, error in ends:
            if isinstance(error, ImpedanceError):  # of the disk or the cluster, not of a part
                raise error
            if error is not None:
                lost.append((batches[waiting[k]], error))
            elif not load_batch(waiting[k]):
                raise StorageError(_NOT_SHARED.format(store.folder))
        return lost


@dataclass(frozen=True, eq=False)
class _Batch:
    """The jobs that one worker runs in one go, and the file for their results."""

    task: Callable[[Any], Any]
    jobs: list[Job]
    path: Path


def _run_batch(batch: _Batch) -> None:
    """Run a batch's task on each job, and write the values or errors to the batch's file."""
    dump(batch.path, [_value_or_error(batch.task, job) for job in batch.jobs])


def _stored(batch: _Batch) -> Path:
    """Write a batch to a file and return its path. Its arrays are slow to send through a pipe."""
    dump(path := batch.path.with_name(f"{batch.path.name}-jobs.part"), batch)
    return path


def _run_stored_batch(path: Path) -> None:
    """Run the batch in this file, and then delete the file."""
    if (found := load_mapped(path)) is None:
        raise StorageError(_NOT_SHARED.format(path.parent))
    _run_batch(found[0])
    with suppress(OSError):  # Windows keeps a mapped file, which then goes with the folder
        path.unlink()


def _value_or_error(task: Callable[[AnyJob], Value], job: AnyJob) -> Value | Exception:
    """Return `task(job)`, or a picklable stand-in for an unexpected exception that it raises.

    ImpedanceError and warnings raised as errors propagate, and so does any exception in debug mode.
    """
    try:
        return task(job)
    except (ImpedanceError, Warning):
        raise
    except Exception as error:
        if os.environ.get(DEBUG):
            raise
        # Not every exception can be pickled.
        return (
            MemoryError()
            if isinstance(error, MemoryError)
            else RuntimeError(f"{type(error).__name__}: {error}")
        )


def _error_for_user(area: Area, error: BaseException) -> ImpedanceError:
    """Return an error for the user that says why an area's estimate crashed, and what to do."""
    if isinstance(error, WorkerDied | MemoryError):
        what = "its worker died twice" if isinstance(error, WorkerDied) else "memory ran out"
        return ImpedanceError(
            f"The estimate failed, as {what}. Area {area.name} may need more memory: give a "
            "shorter period, or fewer workers."
        )
    return ImpedanceError(
        f"The estimate failed by a fault in pp-impedance-est. In area {area.name}: {error}. Please "
        f"report it, with the traceback that {DEBUG}=1 prints."
    )


def _cost(area: Area) -> int:
    """Return about how long an area's job takes, in terminals of a small one."""
    terminals = terminals_in(area)
    return PART_COST + terminals + terminals**2 // DOUBLE_COST_TERMINALS if area.lines else 1


def _batches(sizes: Mapping[int, int]) -> list[list[int]]:
    """Group the keys of `sizes` into batches of about equal total size, the largest items first.

    The last ones are smaller, so that the workers end together. The batches do not depend on the
    number of workers, so any run can reuse the stored ones.
    """
    left, batches, size = sum(sizes.values()), list[list[int]](), float("inf")
    full_size = min_size = max(BATCH_TERMINALS, left / MAX_BATCHES)
    for place in sorted(sizes, key=lambda place: -sizes[place]):
        if size >= min_size:
            batches.append([])
            size, min_size = 0, min(full_size, left / LAST_BATCHES)
        batches[-1].append(place)
        size, left = size + sizes[place], left - sizes[place]
    return batches


def _digest(areas: Sequence[Area], failed: tuple[int, ...]) -> str:
    """Return a hash of these areas' topology and the failed jobs' indices, to name a file."""
    facts = [
        (area.supply.bus, area.supply.section,
         [(ln.key, ln.from_bus, ln.to_bus) for ln in area.lines],
         [(c.key, c.terminals) for c in area.customers])
        for area in areas
    ]  # fmt: skip
    return hashlib.sha256(ascii((facts, failed)).encode()).hexdigest()[:16]
