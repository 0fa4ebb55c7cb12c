"""Gathers the outcomes of all areas into one `Result`."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ..adapters.models import Model
from ..network.tables import Corrections, Network
from ..problem.options import Options
from ..problem.state import flow_of
from ..result import Result, State
from ..survey.walk import Survey
from ..tables import tabulation
from ..tables.storage import Changes
from ..tables.summary import run_summary, truth_summary
from ..tables.truth import against_truth
from ..trust.outcome import Outcome
from ..trust.validation import state_fit


def assembled(
    survey: Survey,
    given: Options,
    outcomes: list[Outcome],
    truth: Model | None,
    inputs: tuple[Path, ...],
) -> Result:
    model, network = survey.model, survey.model.network
    parts = [outcome.corrections() for outcome in outcomes]
    corrections = model.writable(
        Corrections(
            {key: change for part in parts for key, change in part.lines.items()},
            {key: change for part in parts for key, change in part.terminals.items()},
            {key: change for part in parts for key, change in part.line_phases.items()},
        )
    )
    lines = tabulation.lines_table(network, outcomes, corrections, set(survey.options.fix))
    customers = tabulation.customers_table(network, outcomes)
    summary = run_summary(survey, given, outcomes)
    summary["warnings"] += model.format_warnings(corrections)
    errors = pd.DataFrame({"before_volt": [], "after_volt": []})
    if truth is not None:
        found = against_truth(model, corrections, truth, outcomes)
        customers = customers.assign(r_true_ohm=found.path_ohm.real, x_true_ohm=found.path_ohm.imag)
        summary["truth"] = truth_summary(found, customers)
        errors = pd.DataFrame({name: getattr(found, name).ravel() for name in errors})
    changes = Changes(
        corrections,
        {line.key: line.z_ohm for line in network.lines if line.key in corrections.lines},
        {c.key: c.terminals for c in network.customers if c.key in corrections.terminals},
        list(lines.index),
        list(customers.index),
    )
    return Result(
        summary=summary,
        areas=tabulation.areas_table(outcomes),
        meters=tabulation.meters_table(outcomes),
        lines=lines.reset_index(drop=True),
        segments=tabulation.segments_table(network, outcomes),
        customers=customers.reset_index(drop=True),
        suspects=tabulation.suspects_table(outcomes),
        phase_changes=tabulation.phase_changes_table(outcomes, corrections),
        buses=tabulation.buses_table(network, outcomes),
        voltages=tabulation.voltages_table(outcomes),
        truth_errors=errors,
        _changes=changes,
        _model_files=partial(model.files, corrections),
        _state=partial(_state, network, outcomes),
        _inputs=inputs,
    )


def _state(network: Network, outcomes: list[Outcome]) -> State:
    volts: list[pd.DataFrame] = []
    amps: list[pd.DataFrame] = []
    first = 0
    for outcome in outcomes:
        circuit, solution = outcome.study.layout.circuit, outcome.solution
        count = len(circuit.grid.segments)
        if solution is not None:
            if len(solution.s_va) < len(outcome.steps):  # it was fitted window by window
                solution = state_fit(outcome.study, outcome.z_ohm, outcome.steps)
            drive, times = flow_of(circuit, solution)[1], outcome.study.data.times[outcome.steps]
            conductors, nodes = circuit.live
            buses = [network.bus_names[bus] for bus in circuit.grid.buses]
            for frames, gain, live, level, names in (
                (volts, circuit.node_gain(solution.z_ohm), nodes, "bus", buses),
                (
                    amps,
                    circuit.response(solution.z_ohm).i_gain,
                    conductors & (np.arange(3 * count) >= 3),  # the supply is no segment
                    "segment",
                    list(range(first, first + count)),
                ),
            ):
                columns = pd.MultiIndex.from_product([names, list("abc")], names=[level, "phase"])
                frames.append(pd.DataFrame(drive @ gain[live].T, times, columns[live]))
        first += count - 1
    return State(
        *(pd.concat(frames, axis=1) if frames else pd.DataFrame() for frames in (volts, amps))
    )
