"""How well a street is drawn from its readings, by days of readings and class of meter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import pp_impedance_est as pie
from pp_impedance_est.report.findings import FIRM_SUPPORT

from . import layouts, scoring
from .runs import Row, Settings, figure, groups, percent, pooled, simulated
from .streets import Street, street

SEEDS = 20
FEEDERS = ("8", "14", "30", "55", "european")
CONDITIONS = ((2, 0.5), (5, 0.5), (14, 0.5), (5, 0.2), (5, 1.0))  # days, and the meters' class
STEPS_PER_DAY = 96
VISIBLE_OHM = 0.01  # about 20 m of a usual main


def rows(settings: Settings) -> Iterator[Row]:
    jobs = [
        {"seed": seed, "feeder": feeder}
        for seed in settings.seed_range(SEEDS)
        for feeder in settings.feeders or FEEDERS
    ]
    for name, runs in groups(pooled(run, jobs, settings), "readings", "street"):
        total = runs.sum(numeric_only=True)
        yield {
            "Readings": name,
            "Runs": len(runs),
            "Failed": runs.failed.sum(),
            "True error (V)": figure(runs.true_volt.median(), 2),
            "Worst (V)": figure(runs.true_volt.max(), 2),
            "Stated error holds (%)": percent(runs.true_volt <= runs.stated_volt),
            "Mains found (%)": figure(100 * total.found / total.mains, 0),
            "Of 10 mΩ or more (%)": figure(100 * total.visible_found / total.visible, 0),
            "Drawn mains right (%)": figure(100 * total.found / total.drawn, 0),
            "Of firm ones (%)": figure(100 * total.firm_right / total.firm, 0),
        }


def run(folder: Path, steps: int, seed: int, feeder: str) -> list[Row]:
    """Draw one street under each condition, from a model that has only its transformer."""
    true = street(int(feeder), seed) if feeder.isdigit() else layouts.named(feeder)
    most_steps = STEPS_PER_DAY * max(days for days, _ in CONDITIONS)
    exact = simulated(
        true, most_steps, seed=seed, accuracy_class=0, field=True, head_meters=seed % 2 == 0
    )
    model = replace(true, cables=(), houses=()).write(folder / "model.dss")
    listed = pd.DataFrame({"meter": [house.name for house in true.houses], "transformer": "t1"})
    true_ohm, found = true_mains(true), []
    visible = {homes for homes, r_ohm in true_ohm.items() if r_ohm >= VISIBLE_OHM}
    for days, accuracy_class in CONDITIONS:
        readings = _with_noise(exact, days, accuracy_class, seed)
        result = pie.estimate(model, readings, meter_list=listed, accuracy_class=accuracy_class)
        support = drawn_mains(result)
        firm = {homes for homes, share in support.items() if share >= FIRM_SUPPORT}
        found.append({
            "readings": f"{days} days, class {accuracy_class:g}",
            "street": f"{'European, ' * (feeder == 'european')}{len(true.houses)} homes",
            "true_volt": scoring.voltage_error_volt(result, model, true, instant=False),
            "stated_volt": result.summary["model_error_volt"],
            "mains": len(true_ohm), "found": len(true_ohm.keys() & support.keys()),
            "visible": len(visible), "visible_found": len(visible & support.keys()),
            "drawn": len(support), "firm": len(firm), "firm_right": len(firm & true_ohm.keys()),
        })  # fmt: skip
    return found


def _with_noise(exact: pd.DataFrame, days: int, accuracy_class: float, seed: int) -> pd.DataFrame:
    """Return the first days, with no phases at the homes, and the class as three deviations."""
    readings = exact[exact.time < exact.time.min() + pd.Timedelta(days=days)]
    noise = np.random.default_rng(seed).normal(1, accuracy_class / 300, len(readings))
    phase = readings.phase.where(readings.meter.str.startswith("Bus."), "")
    return readings.assign(v_volt=(readings.v_volt * noise).round(1), phase=phase)


def true_mains(true: Street) -> dict[frozenset[str], float]:
    """Return the resistance of each run of cable that feeds several homes but not all, by homes."""
    fed: dict[str, set[str]] = {cable.name: set() for cable in true.cables}
    for house in true.houses:
        for cable in true.path(house.bus):
            fed[cable.name].add(house.name)
    found: dict[frozenset[str], float] = {}
    for cable in (cable for cable in true.cables if 1 < len(fed[cable.name]) < len(true.houses)):
        homes, r_ohm = frozenset(fed[cable.name]), cable.type.self_ohm_per_km.real * cable.metres
        found[homes] = found.get(homes, 0) + r_ohm / 1000
    return found


def drawn_mains(result: pie.Result) -> dict[frozenset[str], float]:
    """Return the support of each drawn line that feeds several homes but not all, by its homes."""
    lines, fed = result.lines.set_index("to_bus"), dict[str, set[str]]()
    for home in result.customers.itertuples():
        bus = home.bus
        while bus in lines.index:
            fed.setdefault(bus, set()).add(home.customer)
            bus = lines.from_bus[bus]
    count = result.customers.customer.nunique()
    return {frozenset(h): lines.support[bus] for bus, h in fed.items() if 1 < len(h) < count}
