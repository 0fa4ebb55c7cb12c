"""Time and memory for one model and one table of many substations."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

import pp_impedance_est as pie

from . import streets
from .runs import Row, Settings
from .speed import measured

COUNTS = (100, 1000)
KINDS = 10  # of demand that are simulated; each substation gets one, with fresh noise
NOISE_VOLT = 0.1
_NAMES = re.compile(r"(New (?:Line|Load|Transformer)\.|bus[12]=|buses=\[\w+ )")


def write_utility(
    folder: Path, count: int, steps: int, homes: int = 30
) -> tuple[Path, Path, dict[str, float]]:
    """Write a wrong record of many substations on one bus, and simulated readings in the order of
    time. Return both files, and the true path resistance in ohms by bus of a home's street."""
    true, rng = streets.street(homes), np.random.default_rng(count)
    truth = true.write(folder / "street.dss")
    kinds = [
        pie.simulate(truth, steps, seed=k, accuracy_class=0.1, head_meters=False)
        for k in range(min(count, KINDS))
    ]
    of_all = []
    for k in range(count):
        rows = streets.misrecorded(true, rng).script.splitlines()
        of_all += [_NAMES.sub(rf"\1s{k}_", row) for row in rows if _NAMES.match(row)]
        of_all += [row for row in rows if row.lower().startswith("new linecode")]
    shared = [row for row in true.script.splitlines() if not _NAMES.match(row)]
    last = max(k for k, row in enumerate(shared) if row.startswith("New"))
    codes = dict.fromkeys(row for row in of_all if not _NAMES.match(row) and row not in shared)
    elements = [row for row in of_all if _NAMES.match(row)]
    script = [*shared[: last + 1], *codes, *elements, *shared[last + 1 :]]
    (folder / "network.dss").write_text("\n".join(script) + "\n")
    times, names = (kinds[0][column].unique() for column in ("time", "meter"))
    meters = pa.array([f"s{k}_{name}" for k in range(count) for name in names])
    grids = {
        column: np.array(
            [
                kind.pivot(index="time", columns="meter", values=column).loc[times, names]
                for kind in kinds
            ]
        )
        for column in ("p_kw", "q_kvar", "v_volt")
    }

    def table(step: int) -> pa.Table:
        # Substations with the same voltages would pass for one, so each repeat is shifted in time.
        repeat, kind = np.divmod(np.arange(count), KINDS)
        shifted = (step + repeat * (steps // (repeat.max() + 1))) % steps
        values = {name: grid[kind, shifted].ravel() for name, grid in grids.items()}
        values["v_volt"] = values["v_volt"] + rng.normal(0, NOISE_VOLT, len(meters))
        time = np.full(len(meters), np.datetime64(times[step], "us"))
        return pa.table(
            {"time": time, "meter": meters} | {k: v.round(3) for k, v in values.items()}
        )

    with parquet.ParquetWriter(folder / "meters.parquet", table(0).schema) as writer:
        for chunk in np.array_split(range(steps), -(-steps // 24)):
            writer.write_table(pa.concat_tables(map(table, chunk)))
    r_ohm = {house.bus: true.path_ohm(house.bus).real for house in true.houses}
    return folder / "network.dss", folder / "meters.parquet", r_ohm


def rows(settings: Settings, counts: Sequence[int] = COUNTS) -> Iterator[Row]:
    """Yield a row for each count of substations; `--only` gives other counts."""
    for count in map(int, settings.only or counts):
        (folder := settings.folder / str(count)).mkdir()
        model, meters, r_ohm = write_utility(folder, count, settings.steps)
        run = measured(
            ["-m", "pp_impedance_est", "estimate", model, meters, "--out", folder / "out"]
        )
        found = pd.read_csv(folder / "out" / "customers.csv")
        errors = found["r_ohm"] / found["bus"].str.partition("_")[2].map(r_ohm) - 1
        size_bytes = sum(file.stat().st_size for file in (folder / "out").rglob("*"))
        yield {
            "Substations": f"{count:,}",
            "Meters": f"{len(found):,}",
            "Time (s)": f"{run.seconds:.0f}",
            "Memory (MB)": f"{run.megabytes:,.0f}",
            "Results (MB)": f"{size_bytes / 1e6:.0f}",
            "R error (%)": f"{100 * errors.abs().median():.1f}",
        }
