"""How often wrong connections, failing joints and hidden loads are found, and how often invented.

The seeds take turns over the feeders. Records have wrong lengths and types too.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pp_impedance_est as pie

from . import defects, layouts, scoring, streets
from .defects import Defect
from .runs import Row, Settings, figure, groups, percent, pooled, simulated

FEEDERS = ("14", "22", "30", "40", layouts.EUROPEAN)
SEEDS = 20
KINDS = {
    "moved-service": defects.moved_service,
    "wrong-open-point": defects.wrong_open_point,
    "closed-ring": defects.closed_ring,
    "phase-joint": partial(defects.failing_joint, neutral=False),
    "neutral-joint": partial(defects.failing_joint, neutral=True),
    "switching": defects.switching,
    "hidden-load": defects.hidden_load,
    "sound": defects.sound,
}
JOINT_MILLIOHMS = (100, 50, 20, 10)
NEAR_IN_TIME = pd.Timedelta(hours=12)
NEAR_METRES = 60.0


def rows(settings: Settings) -> Iterator[Row]:
    feeders = settings.feeders or FEEDERS
    jobs = [
        {
            "seed": seed,
            "feeder": feeders[seed % len(feeders)],
            "kind": kind,
            "milliohms": JOINT_MILLIOHMS[seed % len(JOINT_MILLIOHMS)] * kind.endswith("joint"),
        }
        for seed in settings.seed_range(SEEDS)
        for kind in settings.chosen(KINDS)
    ]
    table = pooled(run, jobs, settings).sort_values("milliohms", kind="stable")
    table["feeder"] = table.feeder.map(layouts.label)
    table["size"] = table.milliohms.map(lambda size: f"joints of {size} mΩ" if size else None)
    for name, group in groups(table, "kind", "size", "feeder"):
        joints = group.milliohms[group.found.eq(True) & (group.milliohms > 0)]
        yield {
            "Case": name,
            "Runs": len(group),
            "Failed": group.failed.sum(),
            "Found (%)": percent(group.found[group.kind != "sound"]),
            "False alarms (%)": percent(group.alarms != ""),
            "Wrongly edited (%)": percent(group.wrongly_edited),
            "Smallest joint found (mΩ)": figure(joints.min(), 0),
            "True error (V)": figure(group.true_volt.median(), 3),
            "Worst (V)": figure(group.true_volt.max(), 2),
        }


def run(folder: Path, steps: int, seed: int, feeder: str, kind: str, milliohms: int) -> list[Row]:
    street, kind_seed = layouts.named(feeder), seed * len(KINDS) + list(KINDS).index(kind)
    rng = np.random.default_rng(kind_seed)
    defect = KINDS[kind](street, rng, **({"ohm": milliohms / 1000} if milliohms else {}))
    model = streets.misrecorded(defect.recorded, rng).write(folder / "model.dss")
    simulate = partial(simulated, steps=steps, seed=kind_seed, habits=["real-errors"])
    readings, time = defect.readings(simulate)
    result = pie.estimate(model, readings)
    true_volt = scoring.voltage_error_volt(result, model, defect.true, instant=False)
    return [{**judged(result, street, defect, time), "true_volt": true_volt}]


def judged(
    result: pie.Result, street: streets.Street, defect: Defect, time: pd.Timestamp | None
) -> Row:
    """Whether the defect was found in its place, and which kinds of finding were false."""
    edits = list(result.topology_changes.itertuples())
    right_edits = [edit for edit in edits if _is_right_edit(edit, defect)]
    changes = [_is_right_change(row, defect, time) for row in result.changes.itertuples()]
    loads = [_is_right_load(row, street, defect) for row in result.unmetered_demand.itertuples()]
    if time is not None:
        found = any(changes)
    elif defect.switches:
        found = len(right_edits) == len(defect.switches)
    else:
        found = bool(right_edits) or any(loads)
    homes = {cable.end for cable in street.cables if cable.name == defect.service}
    misplaced = {house.name for house in street.houses if house.bus in homes}
    alarms = {
        "topology": len(edits) > len(right_edits),
        "changes": not all(changes),
        "unmetered": not all(loads),
        "phases": len(result.phase_changes),
        "set-aside": scoring.meters_set_aside(result) - misplaced,
        "doubtful": result.verdict == "doubtful" and defect.true == defect.recorded,
    }
    wrong_edits = (
        edit.written and (edit not in right_edits or (defect.service and edit.after != defect.bus))
        for edit in edits
    )
    return {
        "verdict": result.verdict,
        "found": found,
        "alarms": " ".join(name for name, raised in alarms.items() if raised),
        "wrongly_edited": bool(any(wrong_edits) or result.phase_changes["written"].any()),
    }


def _names(text: object) -> list[str]:
    """The bare names in a cell, without a class such as "Line."."""
    return [name.split(".")[-1] for name in re.findall(r"[\w.]+", str(text).lower())]


def _is_right_edit(edit: tuple, defect: Defect) -> bool:
    element = _names(edit.element)[0]
    if edit.kind == "switch":
        return element in defect.switches
    return element == defect.service and defect.bus in _names(f"{edit.after} {edit.alternatives}")


def _is_right_change(change: tuple, defect: Defect, time: pd.Timestamp | None) -> bool:
    if time is None or abs(pd.Timestamp(change.time).tz_localize(None) - time) > NEAR_IN_TIME:
        return False
    if not defect.joint_cable:
        return change.kind == "switching"
    in_place = defect.joint_cable in _names(change.lines) and change.conductor == defect.conductor
    return change.kind == "joint" and in_place


def _is_right_load(load: tuple, street: streets.Street, defect: Defect) -> bool:
    if defect.true.houses[-1].name != defects.HIDDEN or defect.conductor not in str(load.phase):
        return False
    # The ring's two buses are not in the radial street: take the joints that they adjoin.
    cables = {cable.name: cable for cable in street.cables}
    adjoining = {
        "box": next(cables[c.name].start for c in defect.true.cables if c.start == "box"),
        "tie": defect.true.cables[-1].start,
    }
    return street.metres_between(adjoining.get(load.bus, load.bus), defect.bus) <= NEAR_METRES
