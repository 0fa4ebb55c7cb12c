"""Expresses drawn lines and listed customers as additions to the user's model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...network.tables import Corrections, Line, LineChange, NewBus
from ...trust.outcome import Outcome
from ..survey import Survey
from .lines import with_usual_length


def with_additions(survey: Survey, outcomes: Sequence[Outcome], found: Corrections) -> Corrections:
    """Return the corrections to the user's model, including new buses, lines and customers.

    `found` is relative to a working network that already has the lines inferred from the readings
    and the customers from the meter list. Its changes to those are folded into the new elements.
    """
    areas = [outcome.case.data.area for outcome in outcomes]
    recorded_buses = survey.model.network.bus_names
    recorded = {line.key: line for line in survey.network.lines}
    drawn = {line.key: line for area in areas for line in area.lines if line.drawn}
    changes, reconnections, new_lines = dict(found.lines), dict(found.reconnections), {}
    for key, line in drawn.items():
        change = changes.pop(key, LineChange(line.z_ohm, 1.0))
        reconnections.pop(key, None)
        if key not in recorded:
            new_lines[key] = with_usual_length(replace(line, z_ohm=change.z_ohm))
            continue
        changes[key] = _relative_to_placeholder(change, line)
        if (old_bus := recorded[key].other_end(line.to_bus)) != line.from_bus:
            reconnections[key] = old_bus, line.from_bus
    was = {customer.key: customer for customer in survey.network.customers}
    placed = {
        # A format that cannot say that a load is single-phase keeps it as it is.
        c.key: replace(c, terminals=was[c.key].terminals) if c.key in outcome.case.unphased else c
        for outcome, area in zip(outcomes, areas, strict=True)
        for c in area.customers
        if c.listing or c.bus not in recorded_buses
    }
    return replace(
        found,
        lines=changes,
        reconnections=reconnections,
        terminals=_without(found.terminals, placed),
        line_phases=_without(found.line_phases, new_lines),
        new_buses={
            bus: NewBus(area.cut_from or area.supply.bus, area.coordinates.get(bus))
            for area in areas
            for bus in sorted(area.buses)
            if bus not in recorded_buses
        },
        new_lines=new_lines,
        placed=placed,
        lumps=dict(survey.lumps),
    )


def _without(table: Mapping, keys: Mapping) -> dict:
    """Return a copy of `table` without the entries whose keys are in `keys`."""
    return {key: value for key, value in table.items() if key not in keys}


def _relative_to_placeholder(change: LineChange, line: Line) -> LineChange:
    """Return `change` with its length factor relative to the placeholder line in the user's model.

    As given, the factor is relative to `line`, that placeholder rescaled to fit the readings.
    """
    assert line.drawn is not None
    factor = change.length_factor and change.length_factor / line.drawn.recorded_share
    return replace(change, length_factor=factor)
