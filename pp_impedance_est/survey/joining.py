"""Joins the parts into one circuit: headroom, levels, errors and paths from the source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..checks.other_feeder import other_feeder_findings
from ..network.areas import draw_key
from ..network.circuit import Circuit
from ..network.tables import NEUTRAL, Terminal
from ..trust.outcome import Outcome, Path
from ..trust.verdicts import Verdict
from .headroom import with_headroom_across_parts
from .levels import with_levels
from .parts.estimator import Part
from .survey import Survey
from .units import with_units_checked


def join_parts(survey: Survey, parts: Sequence[Part]) -> list[Outcome]:
    """Add the results that span several subnetworks, and return all outcomes from the source down.

    Those are hosting capacity, transformer taps, mean voltage errors, accumulated error bounds,
    unit checks and path impedances. If some subnetwork failed, and none with lines and readings
    succeeded, the first failure is raised.
    """
    faults = [part.fault for part in parts if part.fault]
    estimated_data = (part.outcome.case.data for part in parts if not part.fault)
    if faults and not any(
        data.area.lines and data.is_meter.any() and len(data.voltage_steps)
        for data in estimated_data
    ):
        raise faults[0]
    outcomes, drops = [part.outcome for part in parts], [part.drops for part in parts]
    margins, limits = [part.margins for part in parts], survey.options.voltage_limits
    outcomes = with_headroom_across_parts(outcomes, margins, survey.tree, survey.network, limits)
    outcomes = with_levels(survey.network, outcomes, drops, survey.tree.parents)
    outcomes = _with_errors_from_source(outcomes, survey.tree.below)
    return with_paths_to_boundaries(with_units_checked(outcomes[::-1]))


def _with_errors_from_source(outcomes: list[Outcome], below: list[list[int]]) -> list[Outcome]:
    """Accumulate voltage error bounds and corrections from the source down to each subnetwork.

    Each outcome gets `from_source_pu`: the bound on the corrected model's voltage error, and how
    far the corrections move the voltage. Bounds add in squares; unexplained offsets of the mean
    voltage and corrections add linearly. `below` lists the subnetworks that each one feeds.
    `outcomes` is changed in place and returned.
    """
    above = np.zeros((len(outcomes), 3))  # squared bound, unexplained level, correction
    for place in reversed(range(len(outcomes))):
        outcome = outcomes[place]
        lines, transformer = outcome.model_error, outcome.transformer
        nominal_volt = outcome.area.supply.nominal_volt
        route_volt = outcome.area.route_error_volt * (not outcome.area.supply.section)
        total = above[place] + [
            (lines.bound_volt**2 + transformer.error_volt**2 + route_volt**2) / nominal_volt**2,
            transformer.unexplained_pu,
            (lines.correction_volt + transformer.correction_volt) / nominal_volt
            + abs(np.log(transformer.ratio_factor)) * transformer.is_written,
        ]
        above[below[place]] = np.maximum(above[below[place]], total)
        from_source_pu = float(np.sqrt(total[0]) + total[1]), float(total[2])
        outcomes[place] = replace(outcome, from_source_pu=from_source_pu)
    return outcomes


def count_connection_symptoms(outcome: Outcome) -> int:
    """Count the findings in a subnetwork that a wrong connection to another one could explain.

    They are a doubtful verdict, meters that seem to be on another feeder, unmetered demand, steps
    in a line's resistance, and lines or switches that were changed or are suspected.
    """
    case = outcome.case
    return (
        (outcome.verdict == Verdict.DOUBTFUL)
        + len(other_feeder_findings(case.data))
        + len(outcome.learnt.unmetered if outcome.learnt else ())
        + len(case.events)
        + len(case.suspicions)
        + len(case.certainty)
    )


def with_paths_to_boundaries(outcomes: list[Outcome]) -> list[Outcome]:
    """Return the outcomes with the impedance from the busbar to the start of each section added.

    A large area is split into sections that are estimated apart, but a customer's path impedance
    counts from the area's busbar. The outcomes must be ordered from the source down.
    """
    joined: list[Outcome] = []
    feeding: dict[str, Outcome] = {}
    for outcome in outcomes:
        supply = outcome.area.supply
        if above := feeding.get(draw_key(supply, supply.bus)):
            outcome = replace(outcome, paths_to_boundary=_paths_to(supply.bus, above))
        feeding |= {
            customer.key: outcome for customer in outcome.area.customers if customer.is_section
        }
        joined.append(outcome)
    return joined


def _paths_to(boundary_bus: str, above: Outcome) -> dict[Terminal, Path]:
    """Return, by terminal, the impedance from the area's busbar to a bus in the section `above`.

    Each path holds the recorded and the corrected impedance and its standard deviation, in ohms.
    """
    phases = above.area.supply.phases
    terminals = [(one, other) for one in phases for other in (*phases, NEUTRAL) if other != one]
    ports, case = [(boundary_bus, terminal) for terminal in terminals], above.case
    recorded = case.as_recorded().layout.grid
    before, after = (
        Circuit(grid, ports, len(ports)).path_impedance_ohm(z_ohm)[0]
        for grid, z_ohm in ((recorded, recorded.user_model_ohm), (case.layout.grid, above.z_ohm))
    )
    std_ohm: dict[int, complex] = defaultdict(complex)
    for load, path_std_ohm in zip(case.data.loads, above.impedance_std.path_ohm, strict=True):
        if load.port[0] == boundary_bus and load.port[1][1] == NEUTRAL:
            std_ohm[load.port[1][0]] = path_std_ohm
    paths = {}
    for k, (one, other) in enumerate(terminals):
        path = Path(before[k], after[k], np.add(std_ohm[one], std_ohm[other]))
        paths[one, other] = path.in_series_with(above.paths_to_boundary.get((one, other)))
    return paths
