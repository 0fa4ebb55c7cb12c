"""The outcomes of all areas as the tables that users read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..meters.bound.measurements import Measurements
from ..network.tables import Corrections, Line, Network, terminal_label
from ..trust.outcome import Outcome
from ..trust.uncertainty import self_ohm
from ..trust.validation import Trial, rms

MOST_VOLTAGES = 6000
_OHMS = "r_before_ohm r_ohm r_std_ohm x_before_ohm x_ohm x_std_ohm"


def _frame(rows: Iterable[tuple], columns: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=columns.split())


def _ohms(before: complex, after: complex, std: complex) -> tuple[float, ...]:
    return before.real, after.real, std.real, before.imag, after.imag, std.imag


def _self_and_mutual_ohm(z_ohm: np.ndarray, phases: int) -> tuple[complex, complex]:
    return z_ohm.trace() / phases, (z_ohm.sum() - z_ohm.trace()) / max(phases * (phases - 1), 1)


def _segments(outcomes: list[Outcome]) -> Iterator[tuple[int, Outcome, int]]:
    pairs = ((o, k) for o in outcomes for k in range(1, len(o.study.layout.grid.segments)))
    return ((number, *pair) for number, pair in enumerate(pairs, start=1))


def _determined(outcome: Outcome, k: int) -> str:
    if k not in outcome.determined:
        return "no"
    return "alone" if k in outcome.uncertainty.alone else "jointly"


def segments_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    self_ohms = {
        o: (self_ohm(o.study, o.study.layout.grid.z_ohm), self_ohm(o.study, o.z_ohm))
        for o in outcomes
    }
    rows = []
    for number, outcome, k in _segments(outcomes):
        grid = outcome.study.layout.grid
        segment, (before, after) = grid.segments[k], self_ohms[outcome]
        status = "estimated" if k in outcome.estimated else "recorded"
        rows.append((
            number, outcome.area.name,
            *(network.bus_names[grid.buses[bus]] for bus in (segment.from_bus, segment.to_bus)),
            segment.lines[0].name, segment.lines[-1].name, len(segment.lines),
            "service" if segment.is_service else "main", "".join("abc"[p] for p in segment.phases),
            status if segment.free_lines else "fixed", _determined(outcome, k),
            sum(line.length_m for line in segment.lines),
            *_ohms(before[k], after[k], outcome.uncertainty.segment_ohm[k]),
        ))  # fmt: skip
    columns = (
        "segment area from_bus to_bus first_line last_line lines kind phases status determined"
    )
    return _frame(rows, f"{columns} length_before_m {_OHMS}")


def lines_table(
    network: Network, outcomes: list[Outcome], corrections: Corrections, fixed: Collection[str]
) -> pd.DataFrame:
    """Indexed by key. A line shares its segment's relative standard deviation."""
    areas = {line.key: outcome.area.name for outcome in outcomes for line in outcome.area.lines}
    places: dict[str, tuple[int, str, complex]] = {}
    for number, outcome, k in _segments(outcomes):
        segment = outcome.study.layout.grid.segments[k]
        free_ohm = (outcome.z_ohm[k] - segment.z_fixed_ohm).trace() / len(segment.phases)
        std_ohm = outcome.uncertainty.segment_ohm[k]
        share = std_ohm.real / max(free_ohm.real, 1e-12) + 1j * std_ohm.imag / max(
            free_ohm.imag, 1e-12
        )
        places |= {line.key: (number, "no", 0j) for line in segment.lines}
        places |= {
            line.key: (number, _determined(outcome, k), share) for line in segment.free_lines
        }

    def row(line: Line) -> tuple:
        number, determined, share = places.get(line.key, (None, "no", complex(np.nan, np.nan)))
        change = corrections.lines.get(line.key)
        before, _ = _self_and_mutual_ohm(line.z_ohm, len(line.phases))
        after, mutual = _self_and_mutual_ohm((change or line).z_ohm, len(line.phases))
        kept = "fixed" if line.key in fixed or not line.adjustable else "recorded"
        return (
            line.name, areas.get(line.key, ""), number,
            network.bus_names[line.from_bus], network.bus_names[line.to_bus],
            "estimated" if change else kept, determined,
            line.length_m, line.length_m * ((change and change.length_factor) or 1.0),
            *_ohms(before, after, complex(share.real * after.real, share.imag * after.imag)),
            mutual.real, mutual.imag,
        )  # fmt: skip

    rows = [row(line) for line in network.lines]
    rows += [
        (name, "", None, "", "", "recorded", "no", *[np.nan] * 10)
        for name in network.idle_lines.values()
    ]
    columns = "line area segment from_bus to_bus status determined length_before_m length_m"
    table = _frame(rows, f"{columns} {_OHMS} r_mutual_ohm x_mutual_ohm").astype(
        {"segment": "Int64"}
    )
    return table.set_axis([*(line.key for line in network.lines), *network.idle_lines])


def customers_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Indexed by key, with a row for each terminal."""
    rows, keys = [], []
    for outcome in outcomes:
        data, layout = outcome.study.data, outcome.study.layout
        customers = {c.key: c for c in data.area.customers if c.kind != "area"}
        before, after = (
            layout.circuit.path_impedance_ohm(z)[0] for z in (layout.grid.z_ohm, outcome.z_ohm)
        )
        for k, load in enumerate(data.loads):
            if load.key in customers:
                std = outcome.uncertainty.path_ohm[k]
                keys.append(load.key)
                rows.append((
                    customers[load.key].name, terminal_label(load.port[1]), after[k].real,
                    after[k].imag, std.real, std.imag, before[k].real, before[k].imag,
                    outcome.area.name, network.bus_names[load.port[0]], bool(load.meter),
                ))  # fmt: skip
    columns = "customer phase r_ohm x_ohm r_std_ohm x_std_ohm r_before_ohm x_before_ohm"
    return _frame(rows, f"{columns} area bus metered").set_axis(pd.Index(keys, dtype=object))


def meters_table(outcomes: list[Outcome]) -> pd.DataFrame:
    rows = []
    for outcome in outcomes:
        data, nothing = outcome.study.data, np.full(len(outcome.study.data.voltmeters), np.nan)
        errors = [
            rms(t.residual_volt, 0) if t else nothing for t in (outcome.before, outcome.after)
        ]
        offsets = outcome.solution.offsets if outcome.solution else nothing
        noise, counts = outcome.study.noise.volt, np.isfinite(data.volts).sum(axis=0)
        rows += [
            (v.meter, v.label, outcome.area.name, int(counts[k]))
            + tuple(
                own[k] if counts[k] and outcome.solution else np.nan
                for own in (offsets, noise, *errors)
            )
            for k, v in enumerate(data.voltmeters)
        ]
    columns = "meter phase area readings offset_volt noise_volt rms_before_volt rms_after_volt"
    return _frame(rows, columns).drop_duplicates(["meter", "phase"], ignore_index=True)


def suspects_table(outcomes: list[Outcome]) -> pd.DataFrame:
    rows = [
        (f.meter, f.reason, f.readings, f.detail, outcome.area.name)
        for outcome in outcomes
        for f in outcome.study.data.findings
    ]
    groups = _frame(rows, "meter reason readings detail area").groupby(
        ["meter", "reason"], sort=False
    )
    joined = {"readings": "sum", "detail": lambda texts: ". ".join(dict.fromkeys(texts))}
    return groups.agg(joined | {"area": "first"}).reset_index()


def _labels(data: Measurements, key: str) -> str:
    channels = (channel for channel in (*data.loads, *data.voltmeters) if channel.key == key)
    return ",".join(dict.fromkeys(terminal_label(channel.port[1]) for channel in channels))


def phase_changes_table(outcomes: list[Outcome], corrections: Corrections) -> pd.DataFrame:
    rows = []
    for outcome in (outcome for outcome in outcomes if outcome.moves.orders):
        new, old = outcome.study.data, outcome.moves.undone(outcome.study.data)
        names = {v.key: v.meter for v in new.voltmeters} | {
            c.key: c.name for c in new.area.customers
        }
        for unit, confidence in outcome.moves.confidence.items():
            unrecorded = outcome.moves.unrecorded.issuperset(unit.keys)
            for key in unit.keys if unrecorded or unit in outcome.moves.orders else ():
                before, after = _labels(old, key), _labels(new, key)
                written = key in corrections.terminals
                before = "" if unrecorded else before
                rows.append((names[key], before, after, confidence, written, outcome.area.name))
    return _frame(rows, "customer phase_before phase confidence written area")


def areas_table(outcomes: list[Outcome]) -> pd.DataFrame:
    def both(outcome: Outcome, figure: Any) -> list[float]:
        return [figure(trial) if trial else np.nan for trial in (outcome.before, outcome.after)]

    rows = [
        (
            o.area.name, o.verdict, o.reason, o.method, len(o.area.lines),
            sum(c.kind != "area" for c in o.area.customers), len(o.steps),
            o.after.fit.problem.steps if o.after else 0,
            np.median(o.study.noise.volt) if o.solution else np.nan,
            *both(o, lambda trial: trial.rms_volt), *both(o, lambda trial: trial.fit.objective),
        )
        for o in outcomes
        if o.area.lines
    ]  # fmt: skip
    columns = "area verdict reason method lines customers steps held_out_steps noise_volt"
    return _frame(
        rows, f"{columns} rms_before_volt rms_after_volt objective_before objective_after"
    )


def buses_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    areas = {bus: outcome.area for outcome in outcomes for bus in outcome.area.buses}
    rows = [
        (
            name,
            areas[bus].name,
            bus == areas[bus].supply.bus,
            *network.coordinates.get(bus, (np.nan,) * 2),
        )
        for bus, name in network.bus_names.items()
        if bus in areas
    ]
    return _frame(rows, "bus area is_busbar x y")


def voltages_table(outcomes: list[Outcome]) -> pd.DataFrame:
    """A sample of held-out readings beside what each model gives, meter offsets included."""
    judged = [(outcome, outcome.after) for outcome in outcomes if outcome.after]
    rows: list[tuple] = []
    for outcome, after in judged:
        data, cells = outcome.study.data, np.argwhere(np.isfinite(after.residual_volt))
        count = min(len(cells), MOST_VOLTAGES // len(judged) + 1)
        step, row = cells[np.sort(np.random.default_rng(0).permutation(len(cells))[:count])].T
        read_volt = data.volts[after.steps[step], row]
        trials: tuple[Trial | None, ...] = (outcome.before, after)
        rows += zip(
            (time.isoformat() for time in data.times[after.steps[step]]),
            (data.voltmeters[k].meter for k in row),
            (data.voltmeters[k].label for k in row),
            [outcome.area.name] * count,
            read_volt,
            *(read_volt - (t.residual_volt[step, row] if t else np.nan) for t in trials),
            strict=True,
        )
    return _frame(rows, "time meter phase area measured_volt before_volt after_volt")
