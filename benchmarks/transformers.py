"""How often wrong taps, sizes, pairings and primary phases are found, and sound ones edited."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import pp_impedance_est as pie

from . import circuits
from .runs import Row, Settings, figure, groups, pooled

SEEDS = 20
# Transformers, metres between them, and the most homes on one.
CIRCUITS = {"town": (12, 200, 8), "suburb": (24, 150, 4), "rural": (12, 900, 2)}
FAULTS = ("tap", "size", "phase", "pairing")


def rows(settings: Settings) -> Iterator[Row]:
    jobs = [
        {"seed": seed, "kind": kind}
        for seed in settings.seed_range(SEEDS)
        for kind in settings.chosen(CIRCUITS)
    ]
    for name, runs in groups(pooled(run, jobs, settings), "kind"):
        yield {
            "Circuit": name,
            "Runs": len(runs),
            "Failed": runs.failed.sum(),
            **{
                f"{fault.title()} found (%)": figure(100 * runs[fault].mean(), 0)
                for fault in FAULTS
            },
            "Sound transformers edited": f"{runs.false_units.sum():.0f} of {runs.sound.sum():.0f}",
            "Homes moved wrongly": f"{runs.false_moves.sum():.0f} of {runs.homes.sum():.0f}",
            "Stated error holds (%)": figure(100 * (runs.true_volt <= runs.stated_volt).mean(), 0),
            "True error (V)": figure(runs.true_volt.median(), 2),
        }


def run(folder: Path, steps: int, seed: int, kind: str) -> list[Row]:
    """Estimate a circuit with one fault of each kind, and with all lengths wrong."""
    units, span_m, most_homes = CIRCUITS[kind]
    true, rng = circuits.circuit(units, seed, span_m, most_homes), np.random.default_rng([seed, 19])
    record = circuits.with_wrong_lengths(true, seed, ["primary", *circuits.TRIPLEX])
    tapped, resized, turned, giver = (true.units[k] for k in rng.choice(units, 4, replace=False))
    stray = str(rng.choice([home for home in true.homes if true.unit_of(home) == giver.name]))
    # One or three poles away, so on another phase or on the same.
    neighbour = true.units[(true.units.index(giver) + rng.choice([-3, -1, 1, 3])) % units]
    tap_steps = int(rng.choice([-2, -1, 1, 2]))
    true = true.changed(tapped.name, tap=1 + 0.025 * tap_steps)
    record = record.changed(resized.name, kva=75 - resized.kva)
    record = record.changed(turned.name, phase=turned.phase % 3 + 1)
    model = record.changed(f"to_{stray}", start=neighbour.name).write(folder / "model.dss")
    result = pie.estimate(model, circuits.readings(true, steps, seed))

    table = result.transformers.set_index("transformer")
    home_in = result.customers.set_index("customer").area
    misplaced = [home for home in true.homes if home_in[home] != true.unit_of(home)]
    sound = table.drop([tapped.name, resized.name, turned.name])
    row = {
        "tap": table.tap[tapped.name] == tap_steps,
        "size": table.likeliest_size_kva[resized.name] == resized.kva,
        "phase": table.primary_phase[turned.name] == "abc"[turned.phase - 1],
        "pairing": stray not in misplaced,
        "false_units": sound.written.sum(),
        "sound": len(sound),
        "false_moves": len(set(misplaced) - {stray}),
        "homes": len(true.homes) - 1,
        "verdict": result.verdict,
        "stated_volt": result.summary["model_error_volt"],
        "true_volt": circuits.voltage_error_volt(result.apply(model), true),
    }
    return [row]
