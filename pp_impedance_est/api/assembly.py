"""Gathers the outcomes of all areas into one `Result`."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ..adapters.models import Model
from ..cables.stage import names_table
from ..fitting.fitted import state_fit
from ..network.areas import with_added_elements
from ..network.circuit import power_flow
from ..network.split_phase import on_both_legs
from ..network.tables import Corrections, Network
from ..planning.what_if import what_if
from ..problem.options import Options
from ..result import Result, State
from ..survey.secondaries.additions import with_additions
from ..survey.secondaries.listed import unread_warnings
from ..survey.survey import Survey
from ..tables import findings, tabulation
from ..tables.headroom import headroom_table
from ..tables.previous import Handover, handover_bytes
from ..tables.profile import profile_table
from ..tables.storage import Changes
from ..tables.summary import run_summary, truth_summary
from ..tables.transformers import transformers_table
from ..tables.truth import compare_with_truth
from ..tables.warnings import warnings_table
from ..trust.outcome import Outcome


def assemble_result(
    survey: Survey,
    given: Options,
    outcomes: list[Outcome],
    truth: Model | None,
    inputs: tuple[Path, ...],
    earlier: Handover | None,
) -> Result:
    """Build the `Result`, with all its tables and corrections, from the subnetworks' outcomes.

    `given` are the options with the user's element names, `truth` is the true model of a
    simulation, `inputs` are the input files, and `earlier` is what a previous period's run learnt.
    """
    model, network = survey.model, survey.network
    found = model.writable(Corrections().merged(*(outcome.corrections() for outcome in outcomes)))
    corrections = with_additions(survey, outcomes, found)
    if any(supply.legs for supply in network.supplies):
        corrections = on_both_legs(corrections, network, survey.listed_network)
    whole = with_added_elements(model.network, corrections)
    lines = tabulation.lines_table(whole, outcomes, corrections, set(survey.options.fix))
    if survey.catalogue:
        names = {key: name for outcome in outcomes for key, name in outcome.delivery.names.items()}
        lines = lines.join(names_table(names, lines.index))
    customers = tabulation.customers_table(network, outcomes)
    summary = run_summary(survey, given, outcomes)
    summary["warnings"] += model.format_warnings(corrections) + unread_warnings(
        network, survey.matches
    )
    errors = pd.DataFrame({"before_volt": [], "after_volt": []})
    if truth is not None:
        true = compare_with_truth(survey, corrections, truth, outcomes)
        customers = customers.assign(r_true_ohm=true.path_ohm.real, x_true_ohm=true.path_ohm.imag)
        summary["truth"] = truth_summary(true, customers)
        errors = pd.DataFrame({name: getattr(true, name).ravel() for name in errors})
    changes = Changes.from_network(
        model.network, corrections, list(lines.index), list(customers.index)
    )
    events, series = findings.changes_tables(outcomes)
    return Result(
        summary=summary,
        areas=tabulation.areas_table(outcomes),
        meters=tabulation.meters_table(outcomes),
        lines=lines.reset_index(drop=True),
        segments=tabulation.segments_table(network, outcomes),
        customers=customers.reset_index(drop=True),
        suspects=findings.suspects_table(outcomes),
        phase_changes=findings.phase_changes_table(outcomes, found),
        buses=tabulation.buses_table(network, outcomes),
        voltages=tabulation.voltages_table(outcomes),
        truth_errors=errors,
        topology_changes=findings.topology_changes_table(network, outcomes, found),
        changes=events,
        change_series=series,
        unmetered_demand=findings.unmetered_demand_table(network, outcomes),
        transformers=transformers_table(network, outcomes),
        area_warnings=warnings_table(outcomes),
        profile=profile_table(network, outcomes),
        headroom=headroom_table(network, outcomes),
        _changes=changes,
        _model_files=partial(model.files, corrections),
        _state=partial(_estimated_state, network, outcomes),
        _inputs=inputs,
        _what_if=partial(what_if, outcomes, network, given.voltage_limits),
        _learnt=handover_bytes(survey, outcomes, lines, earlier),
    )


def _estimated_state(network: Network, outcomes: list[Outcome]) -> State:
    """Return the estimated complex bus voltages and line currents of all estimated subnetworks.

    Each table has a row per fitted time step, and a column per phase of each bus or segment (lines
    in series).
    """
    volts: list[pd.DataFrame] = []
    amps: list[pd.DataFrame] = []
    first = 0
    for outcome in outcomes:
        case, circuit = outcome.case, outcome.case.layout.circuit
        count, width = len(circuit.grid.segments), circuit.conductors
        if outcome.solved and outcome.learnt:
            solution, steps, z_ohm = (
                outcome.solved.solution,
                outcome.solved.steps,
                outcome.delivery.z_ohm,
            )
            if len(solution.source_pu) != len(steps) or not outcome.delivery.method:
                solution = state_fit(case, outcome.learnt.errors, z_ohm, steps)
            supply, response = circuit.grid.supply, circuit.response(z_ohm)
            source_volt, tolerance_volt = (
                solution.source_pu * supply.v_volt,
                1e-10 * supply.nominal_volt,
            )
            s_va = solution.s_va if len(solution.s_va) else case.power[steps].view(complex)
            drive = power_flow(response, s_va, source_volt, tolerance_volt)[1]
            conductors, nodes = (live.reshape(-1, width)[:, :3].ravel() for live in circuit.live)
            conductors = conductors & np.repeat(
                [bool(segment.lines) for segment in circuit.grid.segments], 3
            )
            buses, times = (
                [network.bus_names[bus] for bus in circuit.grid.buses],
                case.data.times[steps],
            )
            for frames, gain, live, level, names in (
                (volts, circuit.node_gain(z_ohm), nodes, "bus", buses),
                (amps, response.i_gain, conductors, "segment", list(range(first, first + count))),
            ):
                gain = gain.reshape(-1, width, drive.shape[1])[:, :3].reshape(len(live), -1)
                columns = pd.MultiIndex.from_product([names, list("abc")], names=[level, "phase"])
                frames.append(pd.DataFrame(drive @ gain[live].T, times, columns[live]))
        first += count - len(circuit.grid.supplies)
    return State(_join_columns(volts), _join_columns(amps))


def _join_columns(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables column-wise, keeping the first of a repeated column; empty if there are none."""
    table = pd.concat(frames, axis=1) if frames else pd.DataFrame()
    return table.loc[:, ~table.columns.duplicated()]  # a boundary bus is in several sections
