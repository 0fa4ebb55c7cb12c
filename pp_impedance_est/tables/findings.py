"""What was found wrong with the meters and the network, as the tables that users read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..meters.bound.columns import median
from ..meters.bound.measurements import Finding, Measurements
from ..network.tables import Corrections, Network, terminal_label
from ..problem.case import Certainty, Suspicion
from ..problem.events import CONDUCTORS
from ..trust.outcome import Outcome
from . import public

# Times the median meter's noise. Sound meters differ by less, and a reading that is this noisy has
# a quarter of the usual weight.
MIN_NOISY_RATIO = 2.0
# Customers named near unmetered demand and behind a moved line: enough to find the place, and few
# enough for one cell of a table.
MAX_NAMED_NEARBY, MAX_NAMED_DOWNSTREAM = 5, 12


def _frame(rows: Sequence[tuple], columns: list[str]) -> pd.DataFrame:
    """Return the rows as a table, which has the right column types even if there are no rows."""
    return pd.DataFrame(rows, columns=columns) if rows else public.empty_table(columns)


def _noisy_meters(outcome: Outcome) -> Iterator[Finding]:
    """Yield a "noisy" finding for each voltage channel with over twice the median channel's noise.

    Each channel's estimated noise is taken relative to what its accuracy class implies. One within
    half of its class's noise is never reported, nor is any in a subnetwork that was not fitted.
    """
    data = outcome.case.data
    counts = np.isfinite(data.volts).sum(axis=0)
    if outcome.learnt and counts.any():
        noise_volt = outcome.learnt.noise_volt
        ratio = noise_volt / outcome.case.noise.volt
        # A meter within half of its class's noise is sound, however quiet the others are.
        for k in np.flatnonzero(
            (ratio > max(MIN_NOISY_RATIO * median(ratio[counts > 0]), 0.5)) & (counts > 0)
        ):
            detail = f"{noise_volt[k]:.2g} V of noise; down-weighted"
            yield Finding(data.voltmeters[k].meter, "noisy", int(counts[k]), detail)


def suspects_table(outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each suspect meter and kind of fault, with its count of bad readings."""
    rows, listed = [], set[tuple[str, str]]()
    for outcome in outcomes:  # the busbar's meter is in several sections
        found = (*outcome.case.data.findings, *_noisy_meters(outcome))
        new = [
            finding
            for finding in found
            if finding.meter and (finding.meter, finding.reason) not in listed
        ]
        rows += [(f.meter, f.reason, f.readings, f.detail, outcome.area.name) for f in new]
        listed |= {(finding.meter, finding.reason) for finding in new}
    table = pd.DataFrame(rows, columns="meter reason readings detail area".split())
    joined = {"readings": "sum", "detail": lambda texts: ". ".join(dict.fromkeys(texts))}
    return (
        table.groupby(["meter", "reason"], sort=False).agg(joined | {"area": "first"}).reset_index()
    )


def _phase_labels(data: Measurements, key: str) -> str:
    """Return the phases of a customer's or meter's channels as text, such as "a" or "a,b,c"."""
    loads = (data.loads[column // 2] for column in data.columns_of(key)[::2])
    channels = (*loads, *(data.voltmeters[row] for row in data.rows_of(key)))
    return ",".join(dict.fromkeys(terminal_label(channel.port[1]) for channel in channels))


def phase_changes_table(outcomes: list[Outcome], corrections: Corrections) -> pd.DataFrame:
    """Return a row for each customer or meter that was found on other phases than recorded.

    `phase_before` is "" where none was recorded, and `written` says whether the corrected model has
    the change.
    """
    rows = []
    for outcome in (outcome for outcome in outcomes if outcome.case.is_edited):
        case, new = outcome.case, outcome.case.data
        names = {c.key: c.name * (c.kind != "area") for c in new.area.customers}
        names |= {v.key: v.meter for v in new.voltmeters if v.key not in names}
        for key, name in names.items():
            before, after = (
                "" if key in case.unphased else _phase_labels(case.recorded, key),
                _phase_labels(new, key),
            )
            if before != after and name:
                confidence = case.phase_confidence.get(key, 1.0)
                rows.append(
                    (
                        name,
                        before,
                        after,
                        confidence,
                        key in corrections.terminals,
                        outcome.area.name,
                    )
                )
    columns = "customer phase_before phase confidence written area".split()
    return pd.DataFrame(rows, columns=columns).drop_duplicates(columns[:3], ignore_index=True)


def topology_changes_table(
    network: Network, outcomes: list[Outcome], corrections: Corrections
) -> pd.DataFrame:
    """Return a row for each line found at another bus, and each switch found in another state.

    Edits that are only suspected are listed too. `written` says whether the corrected model has the
    edit.
    """
    rows, lines = [], {line.key: line.name for line in (*network.lines, *network.open_switches)}
    lines |= {ln.key: ln.name for outcome in outcomes for ln in outcome.area.lines if ln.drawn}
    for outcome in (
        outcome for outcome in outcomes if outcome.case.certainty or outcome.case.suspicions
    ):
        case, edits = outcome.case, outcome.corrections()
        made = list(_reconnected_lines(outcome, edits))
        made += [
            Suspicion.of_switch(k, closed, case.certainty[k])
            for k, closed in edits.switches.items()
        ]
        drawn = {line.key for line in case.data.area.lines if line.drawn}
        for edit in (*made, *(edit for edit in case.suspicions if edit.key not in drawn)):
            is_service = edit.kind != "switch"
            names = network.bus_names if is_service else lines
            rows.append((
                lines[edit.key], edit.kind,
                *(names[bus] if is_service else bus for bus in (edit.before, edit.after)),
                edit.certainty.confidence,
                edit in made and edit.key in corrections.reconnections | corrections.switches,
                " ".join(names[other] for other in edit.certainty.alternatives),
                " ".join(_customers_behind(outcome, edit.key)[:MAX_NAMED_DOWNSTREAM])
                if is_service else "",
                outcome.area.name,
            ))  # fmt: skip
    return _frame(rows, public.TOPOLOGY_CHANGES_COLUMNS)


def _reconnected_lines(outcome: Outcome, corrections: Corrections) -> Iterator[Suspicion]:
    """Yield a topology finding for each line that was found at another bus than recorded.

    A line that was inferred from the readings has no recorded route, so it counts only if its
    customer moved to another transformer's area.
    """
    case, supply = outcome.case, outcome.area.supply
    lines = {line.key: line for line in case.data.area.lines}
    mains = (s for s in case.layout.grid.segments if not s.is_service)
    in_mains = {line.key for segment in mains for line in segment.lines}
    for key, buses in corrections.reconnections.items():
        certainty, drawn = case.certainty[key], lines[key].drawn if key in lines else None
        if drawn is None:
            yield Suspicion(key, "route" if key in in_mains else "service", *buses, certainty)
        elif key in outcome.adopted.reconnections:
            yield Suspicion(
                key, "service", drawn.recorded_bus, supply.bus, Certainty(certainty.confidence)
            )


def _customers_behind(outcome: Outcome, key: str) -> list[str]:
    """Return the names of the customers whose path from the busbar runs through the line `key`."""
    grid, area = outcome.case.layout.grid, outcome.case.data.area
    has_line = [any(line.key == key for line in segment.lines) for segment in grid.segments]
    return [c.name for c in area.customers if grid.on_path[has_line, grid.bus_index[c.bus]].any()]


def changes_tables(outcomes: list[Outcome]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return two tables: the failing cable joints and switchings found, and their time series.

    The first has each event's time, lines and step in ohms. The second has its extra resistance
    over time, with the first's row number in the column `change`.
    """
    rows: list[tuple] = []
    series: list[tuple] = []
    for outcome in outcomes:
        times = outcome.case.data.times
        for event in sorted(outcome.case.events, key=lambda event: event.step):
            series += [(len(rows), times[step].isoformat(), *ohms) for step, *ohms in event.history]
            names = " ".join(line.name for line in event.lines)
            conductor = "" if event.conductor is None else CONDUCTORS[event.conductor]
            length_m = sum(line.length_m for line in event.lines if line.adjustable)
            when, sizes_ohm = times[event.step].isoformat(), (event.size_ohm, event.std_ohm)
            rows.append(
                (when, event.kind, names, conductor, *sizes_ohm, length_m, outcome.area.name)
            )
    return _frame(rows, public.CHANGES_COLUMNS), _frame(series, public.CHANGE_SERIES_COLUMNS)


def unmetered_demand_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each site where the voltages reveal demand that no meter reads.

    It has the bus, the phase, the demand's standard deviation (`swing_kw`) and nearby customers.
    """
    rows = []
    for outcome in outcomes:
        data = outcome.case.data
        names = {customer.key: customer.name for customer in data.area.customers}
        for demand in outcome.learnt.unmetered if outcome.learnt else ():
            bus, terminal = data.loads[demand.loads[0]].port
            near = dict.fromkeys(names.get(data.loads[load].key) for load in demand.loads)
            rows.append(
                (
                    network.bus_names[bus],
                    terminal_label(terminal),
                    demand.swing_w / 1000,
                    " ".join([name for name in near if name][:MAX_NAMED_NEARBY]),
                    outcome.area.name,
                )
            )
    return _frame(rows, public.UNMETERED_DEMAND_COLUMNS)
