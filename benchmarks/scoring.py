"""A result against the true street: voltages in OpenDSS, and what it claims to have found."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pp_impedance_est as pie
from pp_impedance_est.adapters.opendss.engine import new_engine, node_index, node_volts
from pp_impedance_est.simulation import appliances, profiles

from .streets import Street

FRESH_STEPS = 192
FRESH_SEED = 2**31  # no simulation of readings uses it
SET_ASIDE = ("other feeder", "connected elsewhere")


def voltage_error_volt(
    result: pie.Result | None, model: Path, true: Street, instant: bool
) -> float:
    """The corrected model's error, or with no result the record's, as the 99th percentile.

    Both models get the same source and two days of fresh demand: quarter-hour means, or with
    `instant` single minutes. Loads that the record lacks draw nothing.
    """
    corrected, engine = result.apply(model) if result else new_engine(), new_engine()
    if result is None:
        corrected(model.read_text())
    engine(true.script)
    known = set(corrected.Loads.AllNames())
    houses = [house for house in true.houses if house.name in known]
    rng = np.random.default_rng(FRESH_SEED)
    minutes_va = np.array(
        [appliances.load_va(1e3 * h.kw, 0.25, 15 * FRESH_STEPS, rng) for h in houses]
    )
    quarters_va = minutes_va.T.reshape(FRESH_STEPS, 15, -1)
    s_kva = (quarters_va[:, 0] if instant else quarters_va.mean(axis=1)) / 1000
    s_kva -= profiles.sunshine(3 * FRESH_STEPS, len(houses), rng)[::3] * [
        h.solar_kw for h in houses
    ]
    demand = pd.DataFrame(s_kva, columns=[house.name for house in houses])
    return float(np.percentile(np.abs(_volts(corrected, demand) - _volts(engine, demand)), 99))


def _volts(engine: Any, demand_kva: pd.DataFrame) -> np.ndarray:
    """[step, phase of a load], with the loads at the demand and all else off."""
    engine("BatchEdit Load..* kw=0 kvar=0\nBatchEdit Generator..* enabled=no")
    engine("Set Tolerance=1e-7 MaxIterations=100\nSolve")
    loads, index, numbers, places = engine.Loads, node_index(engine), [], []
    for name in demand_kva:
        loads.Name(name)
        numbers.append(loads.Idx())
        bus = engine.CktElement.BusNames()[0].split(".")[0]
        places += [index[bus, node] for node in engine.CktElement.NodeOrder() if node]
    rows = []
    for step_kva in demand_kva.to_numpy().tolist():
        for number, s_kva in zip(numbers, step_kva, strict=True):
            loads.Idx(number)
            loads.kW(s_kva.real)
            loads.kvar(s_kva.imag)
        engine.Solution.Solve()
        rows.append(np.abs(node_volts(engine)[places]))
    return np.array(rows)


def meters_set_aside(result: pie.Result) -> set[str]:
    return set(result.suspects["meter"][result.suspects["reason"].isin(SET_ASIDE)])


def alarms_of(result: pie.Result) -> str:
    """Return the kinds of finding that would send a crew out, separated by spaces."""
    alarms = {
        "doubtful": result.verdict == "doubtful",
        "set-aside": len(meters_set_aside(result)),
        "topology": len(result.topology_changes),
        "changes": len(result.changes),
        "phases": len(result.phase_changes),
    }
    return " ".join(name for name, raised in alarms.items() if raised)
