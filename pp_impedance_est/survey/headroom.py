"""Computes each customer's headroom: within one part, and across parts that limit each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import ConvergenceError
from ..meters.bound.columns import mean_of_readings, median
from ..network.areas import draw_key
from ..network.tables import Network
from ..planning.headroom import Margins, Planning
from ..planning.study import LEVEL_APART_STD, Study, study_of
from ..trust.outcome import Outcome
from .boundaries.upward import PartFlow
from .parts.tree import PartTree

Limits = tuple[float, float] | None


def levelled_busbar_volt(flow: PartFlow) -> np.ndarray:
    """Return the complex busbar voltage, [step, phase], rescaled to fit all meters' mean readings.

    The power flow may follow a meter at the busbar alone, and then carries that meter's offset. The
    phases' mean voltages are shrunk toward each other as far as meter offsets can explain their
    differences (empirical Bayes).
    """
    case, supply = flow.case, flow.case.data.area.supply
    rows = np.flatnonzero(case.data.is_meter & np.isfinite(case.data.volts).any(axis=0))
    if flow.port_volt is None or not len(rows):
        return flow.busbar_volt.astype(np.complex64)
    offsets_pu = mean_of_readings(flow.residual_volt, np.nan)[rows] / case.data.nominal_volt[rows]
    class_pu = median(case.noise.volt[rows] / case.data.nominal_volt[rows])
    on_phase = np.abs(case.layout.circuit.port_vector[case.layout.rows.port[rows]])
    on_phase /= on_phase.sum(axis=1, keepdims=True)
    live = list(supply.phases)
    present_pu = np.ones(3)
    present_pu[live] = np.abs(flow.source_volt[:, live] / supply.v_volt[live]).mean(axis=0)
    levels_pu = offsets_pu + on_phase @ present_pu
    # A meter four class deviations off is of another kind, and says nothing of the level.
    levels_pu = levels_pu.clip(
        *median(offsets_pu) + on_phase @ present_pu + 4 * class_pu * np.array([[-1], [1]])
    )
    counts = on_phase.sum(axis=0)
    apart_pu = (levels_pu - levels_pu.mean()) @ on_phase / counts.clip(1e-9)
    variance = (
        np.sum((levels_pu - levels_pu.mean() - on_phase @ apart_pu) ** 2) + 2 * class_pu**2
    ) / (len(rows) + 1)
    noise_variance = variance / counts.clip(1e-9)
    between_variance = max(np.mean((apart_pu**2 - noise_variance)[counts > 0]), LEVEL_APART_STD**2)
    wanted_pu = levels_pu.mean() + apart_pu * between_variance / (between_variance + noise_variance)
    return (flow.busbar_volt * (wanted_pu / present_pu)).astype(np.complex64)


def with_local_headroom(
    outcome: Outcome, network: Network, voltage_limits: Limits, is_watched: bool
) -> tuple[Outcome, Margins | None]:
    """Compute the kW that each customer can add within limits, in a subnetwork studied by itself.

    Returns the outcome with that headroom table, and the customers' voltage margins if a network
    upstream needs them (`is_watched`), else None. `voltage_limits` is (lowest, highest), or None
    for the standard ones. Returns (outcome, None) if there is nothing to study, such as no
    customers, or if the power flow diverges.
    """
    with suppress(ConvergenceError):
        if (study := study_of(outcome, network, voltage_limits)) and study.customers:
            planning = Planning(study, network, outcome, {})
            recorded = (
                replace(planning, study=study.with_recorded_model())
                if _differs_from_record(outcome)
                else None
            )
            table = _headroom_table(planning, recorded)
            return replace(outcome, headroom=table), planning.margins() if is_watched else None
    return outcome, None


def with_headroom_across_parts(
    outcomes: Sequence[Outcome],
    margins: Sequence[Margins | None],
    tree: PartTree,
    network: Network,
    voltage_limits: Limits,
) -> list[Outcome]:
    """Return the outcomes with headroom tables for the subnetworks that cannot be studied alone.

    Headroom is the kW that a customer can add within limits. In a section of a split area, or a
    subnetwork that feeds others, that power also moves voltages elsewhere. `margins` holds the
    voltage margins of the subnetworks that were studied alone.
    """
    places = [
        k
        for k, outcome in enumerate(outcomes)
        if tree.plans_with_others[k] and outcome.busbar_volt is not None
    ]
    studies = {
        k: study for k in places if (study := study_of(outcomes[k], network, voltage_limits))
    }
    delivered = _linked_plannings(studies, outcomes, margins, tree, network)
    on_record = {k: study.with_recorded_model() for k, study in studies.items()}
    differs = any(_differs_from_record(outcomes[k]) for k in studies)
    recorded = (
        _linked_plannings(on_record, outcomes, margins, tree, network) if differs else delivered
    )
    found = list(outcomes)
    for place, planning in delivered.items():
        if planning.study.customers and (place in recorded or differs):
            table = _headroom_table(planning, recorded.get(place), is_known=place in recorded)
            found[place] = replace(outcomes[place], headroom=table)
    return found


def _linked_plannings(
    studies: Mapping[int, Study],
    outcomes: Sequence[Outcome],
    margins: Sequence[Margins | None],
    tree: PartTree,
    network: Network,
) -> dict[int, Planning]:
    """Return, by index, each subnetwork's hosting-capacity study linked to its neighbours' limits.

    A sweep up the tree passes on the voltage margins of the subnetworks downstream. A sweep down
    gives each section of a split area the limits in the rest of that area. A subnetwork whose lines
    cannot carry its demand is left out.
    """
    known_margins, found = list(margins), dict[int, Planning]()
    keys = [
        draw_key(outcome.area.supply, outcome.area.supply.draws[0].bus)
        if outcome.area.supply.draws
        else ""
        for outcome in outcomes
    ]
    for place, study in studies.items():
        below = {
            keys[k]: known
            for k in tree.below[place]
            if (known := known_margins[k]) and tree.is_watched[k]
        }
        with suppress(ConvergenceError):
            planning = Planning(study, network, outcomes[place], below)
            known_margins[place], found[place] = planning.margins(), planning
    for place in reversed(found):
        for child in (
            k for k in tree.below[place] if k in found and outcomes[k].area.supply.section
        ):
            found[child] = replace(found[child], above=found[place].seen_from_section(keys[child]))
    return found


def _differs_from_record(outcome: Outcome) -> bool:
    """Return whether any estimated impedance or connection differs from the user's model."""
    return (
        bool(outcome.delivery.method)
        or outcome.case.is_edited
        or outcome.transformer.factors != (1, 1)
    )


def _headroom_table(
    delivered: Planning, recorded: Planning | None, is_known: bool = True
) -> dict[str, np.ndarray]:
    """Return columns of the kW that each customer can export or import before a limit is broken.

    `delivered` is the study of the corrected model. The "before" columns hold the voltage-limited
    kW in the original model, `recorded`; with that None, they repeat the corrected model's. They
    are NaN unless `is_known`. The column "key" has the customers' keys.
    """
    columns = delivered.columns()
    before_kw = (
        recorded.voltage_headroom_kw() if recorded else (columns["export_kw"], columns["import_kw"])
    )
    for name, kw in zip(("export", "import"), before_kw, strict=True):
        columns[f"{name}_before_kw"] = kw if is_known else np.full(len(kw), np.nan)
    return columns | {"key": np.array([c.key for c in delivered.study.customers], object)}
