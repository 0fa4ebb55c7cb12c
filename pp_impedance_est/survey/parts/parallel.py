"""Gives the parts of a circuit to the scheduler in batches, and keeps their results on disk."""

from __future__ import annotations

import hashlib
import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ...errors import DEBUG, ImpedanceError, StorageError, WorkerDied
from ...network.areas import Area
from ...network.sections import terminals_in
from ...work.progress import bar
from ...work.scheduler import Scheduler, alone
from ...work.store import Store, dump
from .estimator import Job

LEAST_WORK = 60  # terminals beside the largest part's; for less, processes cost more than they save
PART_COST = 5  # in terminals: what any part takes, however small
BATCH_TERMINALS = 120  # about half a second, against a few milliseconds of sending
MOST_BATCHES = 150  # of one stage; each stays an open file

Value = TypeVar("Value")


@dataclass(eq=False)
class Work:
    """Where the parts of one run are done. By default they are done here, one after another."""

    scheduler: Scheduler = field(default_factory=lambda: Scheduler(1))
    store: Store | None = None
    shown: tqdm = field(default_factory=lambda: bar(1, False, ""))
    _name: Callable[[], str] = str  # of the run: equal only where all inputs are
    _stages: int = 0
    _failed: tuple[int, ...] = ()  # the places of parts, on whose failure later stages rest

    def resume(self, digest: Callable[[], str]) -> None:
        """Take over the parts that a run with the same digest of its inputs has left."""

        @cache
        def name() -> str:
            assert self.store is not None
            found = f"parts-{digest()}" if self.store.is_kept else f"parts-{uuid.uuid4().hex}"
            self.store.keep_only((found, "readings-"))
            return found

        self._name = name

    def begin(self, label: str, parts: int) -> None:
        """Show a new stage of so many parts."""
        self.shown.reset(parts)
        self.shown.set_description_str(label)

    def each(
        self,
        task: Callable[[Job], Value],
        areas: Mapping[int, Area],
        job_of: Callable[[int], Job],
        instead: Callable[[Job, ImpedanceError], Value],
    ) -> dict[int, Value]:
        """Return the task's value for each of some parts that do not wait for each other.

        A part whose task fails, or kills its worker, gets what `instead` makes of that.
        """
        sizes = {place: terminals_in(a) + PART_COST if a.lines else 1 for place, a in areas.items()}
        found: dict[int, Any] = {}
        if self.store is None or sum(sizes.values()) - max(sizes.values(), default=0) < LEAST_WORK:
            for place in areas:
                found[place] = _tried(task, job_of(place))
                self.shown.update()
        else:
            self._stages += 1
            lost = self._in_batches(task, areas, job_of, _batches(sizes), found)
            # One part may have brought the others of its batch down.
            singly = [[place] for batch, _ in lost if len(batch) > 1 for place in batch]
            lost += self._in_batches(task, areas, job_of, singly, found)
            found |= {batch[0]: error for batch, error in lost if len(batch) == 1}
        self._failed += tuple(k for k in areas if isinstance(found[k], BaseException))
        return {
            place: instead(job_of(place), _explained(areas[place], value))
            if isinstance(value := found[place], BaseException)
            else value
            for place in areas
        }

    def _in_batches(
        self,
        task: Callable[[Job], Any],
        areas: Mapping[int, Area],
        job_of: Callable[[int], Job],
        batches: list[list[int]],
        found: dict[int, Any],
    ) -> list[tuple[list[int], BaseException]]:
        """Put the values into `found`, and return the batches that gave none, each with why."""
        store = self.store
        assert store is not None
        stem, lost = f"{self._name()}-{self._stages}", []
        paths = [
            store.folder / f"{stem}-{_digest([areas[k] for k in batch], self._failed)}"
            for batch in batches
        ]

        def is_taken(number: int, whole_only: bool = False) -> bool:
            values = store.load(paths[number])
            if values is None or (whole_only and any(isinstance(v, Exception) for v in values)):
                return False
            found.update(zip(batches[number], values, strict=True))
            self.shown.update(len(values))
            return True

        waiting = [
            number for number in range(len(batches)) if not is_taken(number, whole_only=True)
        ]
        jobs = (_Batch(task, [job_of(place) for place in batches[k]], paths[k]) for k in waiting)
        ends: Iterator[tuple[int, Any]] = (
            self.scheduler.run(_run, jobs, self.shown.refresh)
            if waiting and self.scheduler.is_parallel
            else enumerate(alone(_run, job) for job in jobs)
        )
        for k, error in ends:
            if isinstance(error, ImpedanceError):  # of the disk or the cluster, and no part's own
                raise error
            if error is not None:
                lost.append((batches[waiting[k]], error))
            elif not is_taken(waiting[k]):
                raise StorageError(
                    f"{store.folder}: a worker's result is not there. Give a work folder that all "
                    "workers see under the same path."
                )
        return lost


@dataclass(frozen=True, eq=False)
class _Batch:
    task: Callable[[Job], Any]
    jobs: list[Job]
    path: Path


def _run(batch: _Batch) -> None:
    dump(batch.path, [_tried(batch.task, job) for job in batch.jobs])


def _tried(task: Callable[[Job], Value], job: Job) -> Value | Exception:
    """Return the task's value, or the error that nobody foresaw."""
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


def _explained(area: Area, error: BaseException) -> ImpedanceError:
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


def _batches(sizes: Mapping[int, int]) -> list[list[int]]:
    """Return the parts in batches, the largest first. No count of workers has a say in them."""
    least, batches, size = (
        max(BATCH_TERMINALS, sum(sizes.values()) / MOST_BATCHES),
        [],
        float("inf"),
    )
    least = min(least, sum(sizes.values()) / 4)
    for place in sorted(sizes, key=lambda place: -sizes[place]):
        if size >= least:
            batches.append(list[int]())
            size = 0
        batches[-1].append(place)
        size += sizes[place]
    return batches


def _digest(areas: Sequence[Area], failed: tuple[int, ...]) -> str:
    """Return a name for some areas as they are connected now, after these failures."""
    facts = [
        (area.supply.bus, area.supply.section,
         [(ln.key, ln.from_bus, ln.to_bus) for ln in area.lines],
         [(c.key, c.terminals) for c in area.customers])
        for area in areas
    ]  # fmt: skip
    return hashlib.sha256(ascii((facts, failed)).encode()).hexdigest()[:16]
