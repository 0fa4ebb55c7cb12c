"""What the benchmarks share: their options, cached simulations, and a pool of workers."""

from __future__ import annotations

import getpass
import hashlib
import multiprocessing
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd
from tqdm import tqdm

import pp_impedance_est as pie
from pp_impedance_est import simulation

from .streets import Street

Row = dict[str, object]
Run = Callable[..., list[Row]]  # of a private folder, the number of steps, and a job's fields


@dataclass(frozen=True)
class Settings:
    """Empty values leave a benchmark its defaults."""

    folder: Path
    seeds: int | None = None
    first_seed: int = 0
    feeders: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    steps: int = 960
    workers: int = 2
    minutes: float | None = None
    runs_csv: Path | None = None

    def seed_range(self, usual: int) -> range:
        return range(self.first_seed, self.first_seed + (self.seeds or usual))

    def chosen(self, cases: Iterable[str]) -> list[str]:
        if unknown := set(self.only) - set(cases):
            raise click.UsageError(f"--only {min(unknown)}: choose from {', '.join(cases)}.")
        return [case for case in cases if not self.only or case in self.only]


def cached(key: object, suffix: str, write: Callable[[Path], object]) -> Path:
    """A file that is written once for each key and each version of the simulator."""
    digest = hashlib.sha256(repr(key).encode())
    for source in sorted(Path(simulation.__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    folder = Path(tempfile.gettempdir(), f"pp-impedance-est-benchmarks-{getpass.getuser()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    path = folder / f"{digest.hexdigest()[:24]}{suffix}"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder) as draft:  # others may want the same file
            write(Path(draft, path.name))
            Path(draft, path.name).replace(path)
    return path


def simulated(street: Street, steps: int, **options: Any) -> pd.DataFrame:
    def write(path: Path) -> None:
        pie.simulate(street.write(path.with_suffix(".dss")), steps, **options).to_parquet(path)

    return pd.read_parquet(cached((street.script, steps, options), ".parquet", write))


def pooled(run: Run, jobs: Sequence[Row], settings: Settings) -> pd.DataFrame:
    """The rows of all jobs, each with its job's fields and `failed`.

    Jobs that have not begun when the time is up are left out, so give them seed by seed.
    """
    deadline = time.time() + 60 * settings.minutes if settings.minutes else float("inf")
    attempt = partial(_attempt, run, settings.steps, deadline)
    with ProcessPoolExecutor(settings.workers, multiprocessing.get_context("spawn")) as pool:
        done = list(tqdm(pool.map(attempt, jobs), total=len(jobs), disable=None, leave=False))
    if left := sum(not rows for rows in done):
        click.echo(f"The time was up with {left} of {len(jobs)} runs left.\n")
    table = pd.DataFrame([row for rows in done for row in rows])
    if settings.runs_csv:
        table.to_csv(settings.runs_csv, index=False)
    if table.empty or table["failed"].all():
        raise click.ClickException("No run gave a result.")
    return table


def _attempt(run: Run, steps: int, deadline: float, job: Row) -> list[Row]:
    if time.time() > deadline:
        return []
    warnings.filterwarnings("ignore", "Do not trust")
    began = time.process_time()
    try:
        with tempfile.TemporaryDirectory() as folder:
            rows = [{"failed": False, **row} for row in run(Path(folder), steps, **job)]
    except Exception:  # one failure is a figure, and must not cost the other runs
        click.echo(f"{job} failed:\n{traceback.format_exc(limit=-3)}", err=True)
        rows = [{"failed": True}]
    return [{**job, **row, "cpu_seconds": time.process_time() - began} for row in rows]


def groups(table: pd.DataFrame, *columns: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows for each value of each column, and then all rows."""
    for column in columns:
        yield from table.groupby(column, sort=False)
    yield "**all**", table


def percent(flags: pd.Series, missing: bool = False) -> str:
    """The share that is true. A failed run counts as `missing`."""
    return f"{100 * flags.astype(float).fillna(float(missing)).mean():.0f}" if len(flags) else "-"


def figure(value: float, digits: int) -> str:
    return "-" if pd.isna(value) else f"{value:.{digits}f}"
