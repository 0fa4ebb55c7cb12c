"""Puts the parts of a circuit together again: paths, levels and errors from the source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..checks.strangers import strangers_in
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


def outcomes_of(survey: Survey, parts: Sequence[Part]) -> list[Outcome]:
    """Return the outcomes from the top down. Raises the first fault if it left nothing to show."""
    faults = [part.fault for part in parts if part.fault]
    sound = (part.outcome.case.data for part in parts if not part.fault)
    if faults and not any(
        data.area.lines and data.is_meter.any() and len(data.seen_steps) for data in sound
    ):
        raise faults[0]
    outcomes, drops = [part.outcome for part in parts], [part.drops for part in parts]
    margins, limits = [part.margins for part in parts], survey.options.voltage_limits
    outcomes = with_headroom_across_parts(outcomes, margins, survey.tree, survey.network, limits)
    outcomes = with_levels(survey.network, outcomes, drops, survey.tree.parents)
    outcomes = _with_errors_from_source(outcomes, survey.tree.below)
    return with_paths_to_hubs(with_units_checked(outcomes[::-1]))


def _with_errors_from_source(outcomes: list[Outcome], below: list[list[int]]) -> list[Outcome]:
    """Return the outcomes with all errors above them. Bounds add in squares, the rest as it is."""
    above = np.zeros((len(outcomes), 3))  # squared bound, unexplained level, correction
    for place in reversed(range(len(outcomes))):
        outcome = outcomes[place]
        lines, unit = outcome.model_error, outcome.transformer
        nominal_volt = outcome.area.supply.nominal_volt
        route_volt = outcome.area.route_error_volt * (not outcome.area.supply.section)
        total = above[place] + [
            (lines.bound_volt**2 + unit.error_volt**2 + route_volt**2) / nominal_volt**2,
            unit.unexplained_pu,
            (lines.correction_volt + unit.correction_volt) / nominal_volt
            + abs(np.log(unit.ratio_factor)) * unit.is_written,
        ]
        above[below[place]] = np.maximum(above[below[place]], total)
        from_source_pu = float(np.sqrt(total[0]) + total[1]), float(total[2])
        outcomes[place] = replace(outcome, from_source_pu=from_source_pu)
    return outcomes


def faults_in(outcome: Outcome) -> int:
    """How many of its findings a connection to another area or section could explain."""
    case = outcome.case
    return (
        (outcome.verdict == Verdict.DOUBTFUL)
        + len(strangers_in(case.data))
        + len(outcome.learnt.unmetered if outcome.learnt else ())
        + len(case.events)
        + len(case.suspicions)
        + len(case.certainty)
    )


def with_paths_to_hubs(outcomes: list[Outcome]) -> list[Outcome]:
    """From the top down. A customer's path begins at the busbar, and not at its section's hub."""
    joined: list[Outcome] = []
    feeding: dict[str, Outcome] = {}
    for outcome in outcomes:
        supply = outcome.area.supply
        if above := feeding.get(draw_key(supply, supply.bus)):
            outcome = replace(outcome, to_hub=_paths_to(supply.bus, above))
        feeding |= {own.key: outcome for own in outcome.area.customers if own.is_section}
        joined.append(outcome)
    return joined


def _paths_to(hub: str, above: Outcome) -> dict[Terminal, Path]:
    phases = above.area.supply.phases
    terminals = [(one, other) for one in phases for other in (*phases, NEUTRAL) if other != one]
    ports, case = [(hub, terminal) for terminal in terminals], above.case
    recorded = case.as_recorded().layout.grid
    before, after = (
        Circuit(grid, ports, len(ports)).path_impedance_ohm(z_ohm)[0]
        for grid, z_ohm in ((recorded, recorded.users_ohm), (case.layout.grid, above.z_ohm))
    )
    std_ohm: dict[int, complex] = defaultdict(complex)
    for load, own in zip(case.data.loads, above.spread.path_ohm, strict=True):
        if load.port[0] == hub and load.port[1][1] == NEUTRAL:
            std_ohm[load.port[1][0]] = own
    paths = {}
    for k, (one, other) in enumerate(terminals):
        own = Path(before[k], after[k], np.add(std_ohm[one], std_ohm[other]))
        paths[one, other] = own.after_path(above.to_hub.get((one, other)))
    return paths
