"""Puts the sections of an area together again."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..checks.strangers import strangers_in
from ..network.areas import draw_key
from ..network.circuit import Circuit
from ..network.tables import NEUTRAL, Terminal
from ..trust.outcome import Outcome, Path
from ..trust.verdicts import Verdict


def faults_in(outcome: Outcome) -> int:
    """How many of its findings a connection to another area or section could explain."""
    case = outcome.case
    return (
        (outcome.verdict == Verdict.DOUBTFUL)
        + len(strangers_in(case.data))
        + len(outcome.learnt.unmetered if outcome.learnt else ())
        + len(case.events)
        + len(case.suspicions)
        + sum(not key.startswith("phase of") for key in case.certainty)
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
        for grid, z_ohm in ((recorded, recorded.z_ohm), (case.layout.grid, above.z_ohm))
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
