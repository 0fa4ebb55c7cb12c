"""Reads a table of readings that is too large for memory.

One pass splits its rows by meter into temporary files, the piles. Workers read each pile like any
table and leave it on disk by channel, and the main process keeps only the names and the times.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np
import pyarrow as pa

from .._version import __version__
from ..errors import ImpedanceError, InputError, StorageError
from ..work.scheduler import Scheduler
from ..work.store import Store, dump, reporting_write_errors
from .files.names import load_names
from .files.splitting import NotSplittable, Pile, Stream, split_rows_by_meter
from .format import MeterFormat
from .layouts.layout import find_layout
from .reader import read_tables
from .readings import GRIDS, Readings
from .stored import StoredGrid
from .words.context import Context

# Smaller files can hardly hold enough rows, so they are not opened here.
MIN_BYTES = 4_000_000
MIN_ROWS = 2_500_000  # below this, reading all at once takes under 400 MB
# Under a third of the rows above, so that several workers fit in that memory.
PILE_ROWS = 750_000
MAX_PILES = 500  # each is an open file, and 1,024 is the usual limit
MIN_METERS_IN_PILE = 20  # in a pile; the reader tells signs and stamps from many meters together


@dataclass(frozen=True, eq=False)
class _Job:
    """One worker's task: the rows of a batch of meters, and the file to write their arrays to."""

    piles: list[Pile]  # the same meters in each of the user's files
    meter_format: MeterFormat
    origin: str
    path: Path


@dataclass(frozen=True, eq=False)
class _Split:
    """The task of splitting the user's files by meter into `count` piles."""

    streams: list[Stream]
    meter_columns: list[int]
    names: dict[str, str]  # in the model, by meter
    count: int
    meter_format: MeterFormat
    origin: str
    stem: Path  # of the files' names

    @property
    def signal(self) -> Path:
        """Return the file that exists once the main process is free to deal the piles out."""
        return Path(f"{self.stem}-free")


def files_digest(source: object, meter_format: MeterFormat | None) -> str | None:
    """Return a cache key for large meter files, from their paths, sizes, dates, format and names.

    Return None if `source` is small, unreadable or no path, or `meter_format` is of a wrong type.
    """
    if not isinstance(source, str | os.PathLike) or not isinstance(
        meter_format, MeterFormat | None
    ):
        return None
    try:
        facts = [
            (str(file), file.stat().st_size, file.stat().st_mtime_ns)
            for file in _list_files(source)
        ]
    except (OSError, ValueError):
        return None
    if sum(fact[1] for fact in facts) < MIN_BYTES:
        return None
    names = meter_format and sorted(load_names(Context(meter_format)).items())
    text = repr((facts, meter_format, names, __version__)).encode(errors="replace")
    return "readings-" + hashlib.sha256(text).hexdigest()[:16]


def _list_files(source: str | os.PathLike[str]) -> list[Path]:
    """Return a folder's sorted entries, or a list of the one file that `source` names.

    Its hidden and temporary files, whose names start with ".", "_" or "~$", are left out.
    """
    path = Path(source).expanduser()
    if not path.is_dir():
        return [path]
    return [file for file in sorted(path.iterdir()) if not file.name.startswith((".", "_", "~$"))]


def read_large(
    source: object,
    meter_format: MeterFormat | None,
    scheduler: Scheduler,
    store: Store,
    meanwhile: Callable[[], object] = int,
) -> Readings | None:
    """Read a large meter export in batches, and return readings whose arrays stay on disk.

    Return None if the export must be read whole: it is small, cannot be split by meter, or its
    batches do not fit together. An earlier result in `store` is reused; otherwise the store is
    cleared first. `meanwhile` is called again and again while workers read, and may take long.
    Raise InputError like `read_readings`.
    """
    if (name := files_digest(source, meter_format)) is None:
        return None
    assert isinstance(source, str | os.PathLike)
    meter_format = meter_format or MeterFormat()
    try:
        streams, columns, names = _open_streams(source, meter_format)
    except (NotSplittable, InputError, OSError, pa.ArrowException):  # `read_readings` will say why
        return None
    if (rows := sum(stream.rows for stream in streams)) < MIN_ROWS:
        return None
    if known := store.load(store.folder / name):
        return known
    store.keep_only(())
    count = min(2 * -(-rows // (2 * PILE_ROWS)), MAX_PILES)
    split = _Split(
        streams, columns, names, count, meter_format, os.fsdecode(source), store.folder / name
    )

    def keep_busy() -> None:
        """Call `meanwhile`, and then tell the splitting worker to hand the other piles back."""
        meanwhile()
        with reporting_write_errors(store.folder):
            split.signal.touch()

    scheduler.start()
    if (found := scheduler.run_beside(_split_and_read, split, keep_busy)[0]) is None:
        return None
    outcomes, jobs = found
    ended = (
        scheduler.run(_read_pile, jobs, meanwhile)
        if scheduler.is_parallel
        else enumerate(map(_read_pile, jobs))
    )
    outcomes += [outcome for _, outcome in sorted(ended, key=lambda pair: pair[0])]
    readings = _join_readings(outcomes)
    if readings:
        dump(store.folder / name, readings)
    return readings


def _open_streams(
    source: str | os.PathLike[str], meter_format: MeterFormat
) -> tuple[list[Stream], list[int], dict[str, str]]:
    """Return a row stream for each file, each file's meter column, and the map of meter names.

    The map gives a meter's name in the model. Raise NotSplittable if a file cannot be split by
    meter.
    """
    context = Context(meter_format)
    streams = [Stream.of(file, context) for file in _list_files(source)]
    columns = [find_layout(stream.head, context).labels.get("meter", -1) for stream in streams]
    names = load_names(context)
    if context.faults or min(columns, default=-1) < 0:
        raise NotSplittable
    return streams, columns, names


def _merge_small_piles(piles: list[list[Pile]]) -> list[list[Pile]]:
    """Merge consecutive batches of meter data until each has `MIN_METERS_IN_PILE` meters.

    A batch is a list of temporary files of rows. The reader needs many meters together to infer the
    conventions for signs and timestamps.
    """
    found, meters = [list[Pile]()], 0
    for same in piles:
        if meters >= MIN_METERS_IN_PILE:
            found, meters = [*found, []], 0
        found[-1] += same
        meters += max(len(pile.names) for pile in same)
    if meters < MIN_METERS_IN_PILE and len(found) > 1:
        found[-2:] = [found[-2] + found[-1]]
    return found


def _split_and_read(split: _Split) -> tuple[list[Readings | BaseException], list[_Job]] | None:
    """Split the files into piles, and read those one by one until the main process is free.

    Return what was read and the jobs that are left, or None if the files cannot be split.
    """
    piles: dict[int, list[Pile]] = {}
    try:
        with reporting_write_errors(split.stem.parent):
            for k, pair in enumerate(zip(split.streams, split.meter_columns, strict=True)):
                stem, encoding = Path(f"{split.stem}-{k}"), split.meter_format.encoding
                by_number = split_rows_by_meter(*pair, split.count, stem, split.names, encoding)
                for number, pile in by_number.items():
                    piles.setdefault(number, []).append(pile)
    except (NotSplittable, pa.ArrowException, UnicodeError):  # such as rows of unequal length
        return None
    pa.default_memory_pool().release_unused()
    jobs = [
        _Job(same, split.meter_format, split.origin, Path(f"{split.stem}-grid{k}"))
        for k, same in enumerate(_merge_small_piles([piles[number] for number in sorted(piles)]))
    ]
    outcomes: list[Readings | BaseException] = []
    while jobs and not split.signal.exists():
        outcomes.append(_read_pile(jobs.pop(0)))
    return outcomes, jobs


def _read_pile(job: _Job) -> Readings | InputError:
    """Read one batch of meters and delete its temporary files; return its readings or its faults.

    P, Q and voltage go to `job.path`, channel by channel. Faults are returned, since the other
    batches may have further ones.
    """
    try:
        readings = read_tables([pile.table() for pile in job.piles], job.meter_format, job.origin)
    except InputError as error:
        return error
    count, steps, grids = len(readings.meters), len(readings.times), {}
    with reporting_write_errors(job.path.parent), job.path.open("wb") as file:
        for k, name in enumerate(GRIDS):
            grid = getattr(readings, name)
            file.write(np.ascontiguousarray(grid.T).data)
            grids[name] = StoredGrid(
                (str(job.path),), (), steps, np.zeros(count, int), k * count + np.arange(count),
                np.isfinite(grid).any(axis=0), (grid > 0).any(axis=0), (abs(grid) > 0).any(axis=0),
            )  # fmt: skip
    for pile in job.piles:
        pile.path.unlink()
    return replace(readings, **grids)  # type: ignore[arg-type]


def _join_readings(outcomes: list[Readings | BaseException]) -> Readings | None:
    """Return the readings of all batches as one, or raise the errors that reading them gave.

    Return None if the batches differ in time zone or interval, or share a meter.
    """
    for error in (outcome for outcome in outcomes if isinstance(outcome, BaseException)):
        if isinstance(error, StorageError) or not isinstance(error, ImpedanceError):
            raise error
    if faults := [
        text for error in outcomes if isinstance(error, InputError) for text in error.faults
    ]:
        raise InputError(*dict.fromkeys(faults))
    piles = [outcome for outcome in outcomes if isinstance(outcome, Readings)]
    meters = tuple(meter for pile in piles for meter in pile.meters)
    if len({pile.times.dtype for pile in piles}) > 1 or len(set(meters)) < sum(
        len(set(p.meters)) for p in piles
    ):
        return None
    times = reduce(lambda found, pile: found.union(pile.times), piles, piles[0].times)
    if (
        len({np.diff(axis.asi8).min(initial=2**62) for axis in (times, *(p.times for p in piles))})
        > 1
    ):
        return None
    every_step = np.arange(len(times))
    steps_of = tuple(
        every_step if len(p.times) == len(times) else times.get_indexer(p.times) for p in piles
    )
    counts = [len(pile.meters) for pile in piles]

    def joined_grid(name: str) -> StoredGrid:
        """Return one on-disk array [step, channel] that spans all batches, for the field `name`."""
        parts = [getattr(pile, name) for pile in piles]
        by_channel = (
            np.concatenate([getattr(part, field) for part in parts])
            for field in ("series", "is_read", "is_positive", "is_nonzero")
        )
        paths = tuple(part.paths[0] for part in parts)
        return StoredGrid(
            paths, steps_of, len(times), np.arange(len(parts)).repeat(counts), *by_channel
        )

    def merged_messages(name: str) -> tuple[str, ...]:
        """Return the messages in the field `name` of all batches of meters, without near repeats.

        Of those that differ only in the meters listed after the last colon, the first is kept, with
        a remark that there are more.
        """
        found = (text for pile in piles for text in getattr(pile, name))
        kinds: dict[str, list[str]] = {}
        for text in dict.fromkeys(found):
            kinds.setdefault(text.rpartition(": ")[0] or text, []).append(text)
        return tuple(
            same[0] + " The same holds for further ones." * (len(same) > 1)
            for same in kinds.values()
        )

    firsts = np.cumsum([0, *counts]).tolist()
    return replace(
        piles[0],
        times=times,
        meters=meters,
        phases=tuple(phase for pile in piles for phase in pile.phases),
        v_per_unit=np.concatenate([pile.v_per_unit for pile in piles]),
        unknown_words={meter: text for pile in piles for meter, text in pile.unknown_words.items()},
        guessed_q=frozenset(
            first + k for first, pile in zip(firsts, piles, strict=False) for k in pile.guessed_q
        ),
        **{name: joined_grid(name) for name in GRIDS},  # type: ignore[arg-type]
        **{name: merged_messages(name) for name in ("notes", "warnings", "doubts")},  # type: ignore[arg-type]
    )
