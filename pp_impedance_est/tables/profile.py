"""The voltage along each primary at peak demand, with the recorded and with the delivered lines.

Both power flows have the same demand, on the phases and connections that were found, and the same
voltage at the head of each primary: the one that its meters imply. Only the impedances differ.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import ConvergenceError
from ..network.areas import draw_key
from ..network.circuit import Port, power_flow
from ..network.tables import NEUTRAL, Network, Terminal, terminal_label, terminal_vector
from ..problem.case import Case
from ..problem.feed import linear_drop_volt
from ..survey.boundaries.upward import followed_terminal, terminals_on
from ..trust.outcome import Outcome
from .public import PROFILE_COLUMNS, empty_table
from .sections import by_area

# the terminals of a wye connection
TO_NEUTRAL = ((0, NEUTRAL), (1, NEUTRAL), (2, NEUTRAL))
BETWEEN_PHASES = ((0, 1), (1, 2), (0, 2))  # and of a delta connection
MIN_PRIMARY_VOLT = 600.0  # phase to neutral, where the low-voltage level ends

Phasors = dict[str, np.ndarray]  # by bus: the three phases' voltages, NaN for an absent phase


class _Reading(NamedTuple):
    """A voltage on a primary, as a meter reads it or as the meters behind a transformer imply."""

    port: Port
    volt: float
    is_implied: bool
    is_at_head: bool


def profile_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a table of the per-unit voltages along the medium-voltage feeders at peak demand.

    There is a row for each phase of each bus at which a feeder branches or supplies anything. It
    has the voltage with recorded and with corrected impedances, and the one worked out from the
    meters behind a transformer there.
    """
    primaries = _primaries(network, outcomes)
    if not primaries:
        return empty_table(PROFILE_COLUMNS)
    places = _parents_and_distances(primaries)
    step = _peak_step(primaries, places)
    time = primaries[0][0].case.data.times[step].isoformat()
    parts_below = {
        draw_key(supply, draw.bus): outcome
        for outcome in outcomes
        if not ((supply := outcome.area.supply).section or supply.regulated)
        for draw in supply.draws
    }
    names, rows = network.bus_names, []
    for sections in primaries:
        area, readings = sections[0].area, _primary_readings(sections, parts_below, step)
        before, after = _flows_before_and_after(sections, readings, step)
        implied_volt = defaultdict(list)
        for reading in (reading for reading in readings if reading.is_implied):
            implied_volt[reading.port].append(reading.volt)
        is_delta = 2 * sum(NEUTRAL in terminal for _, terminal in implied_volt) < len(implied_volt)
        usual = BETWEEN_PHASES if is_delta or area.supply.three_wire else TO_NEUTRAL
        phase_volt = network.bus_nominal_volt.get(area.supply.bus) or area.supply.nominal_volt
        for bus, terminal in ((bus, t) for bus in after for t in (*TO_NEUTRAL, *BETWEEN_PHASES)):
            implied = implied_volt.get((bus, terminal))
            after_volt = _magnitude_volt(after[bus], terminal)
            if np.isfinite(after_volt) and (implied or terminal in usual):
                volts = (
                    _magnitude_volt(before[bus], terminal),
                    after_volt,
                    np.mean(implied or np.nan),
                )
                base_volt = phase_volt * (1 if NEUTRAL in terminal else np.sqrt(3))
                from_bus, distance_m = places[bus]
                rows.append((
                    area.name, names[bus], terminal_label(terminal), names.get(from_bus, ""),
                    distance_m, *(volt / base_volt for volt in volts), base_volt, time,
                ))  # fmt: skip
    return pd.DataFrame(rows, columns=PROFILE_COLUMNS) if rows else empty_table(PROFILE_COLUMNS)


def _primaries(network: Network, outcomes: list[Outcome]) -> list[list[Outcome]]:
    """Return the results of the medium-voltage feeders, as a list of section results for each.

    Feeders and sections are in order from the source. Such a feeder (a primary) is an area with
    lines that feeds other areas, or that continues a primary beyond a regulator at over 600 V. An
    area with only switches and reactors counts only if a primary feeds it.
    """
    order = {supply.bus: k for k, supply in enumerate(network.supplies)}
    areas = [
        sorted(sections, key=lambda section: section.area.supply.section)
        for sections in by_area(outcomes, listed_only=False)
        if any(section.area.lines for section in sections)
    ]
    primaries: list[list[Outcome]] = []
    buses: set[str] = set()
    for sections in sorted(areas, key=lambda sections: order[sections[0].area.supply.bus]):
        supply = sections[0].area.supply
        customers = (customer for section in sections for customer in section.area.customers)
        feeds_areas = any(c.kind == "area" and not c.is_section for c in customers)
        if any(draw.bus in buses for draw in supply.draws):
            is_primary = feeds_areas or (
                supply.regulated and supply.nominal_volt > MIN_PRIMARY_VOLT
            )
        else:  # a substation's reactors and switches are no primary
            lines = (line for section in sections for line in section.area.lines)
            is_primary = feeds_areas and any(line.adjustable for line in lines)
        if is_primary:
            primaries.append(sections)
            buses.update(*(section.area.buses for section in sections))
    return primaries


def _parents_and_distances(primaries: Sequence[Sequence[Outcome]]) -> dict[str, tuple[str, float]]:
    """Return, by medium-voltage bus, its parent bus and its recorded metres from the feeder head.

    The parent of the head is "".
    """
    places: dict[str, tuple[str, float]] = {}
    for grid in (section.case.layout.grid for sections in primaries for section in sections):
        above = next((draw.bus for draw in grid.supply.draws if draw.bus in places), "")
        places.setdefault(grid.buses[0], (above, places[above][1] if above else 0.0))
        for bus, segment in zip(grid.buses[1:], grid.segments[1:], strict=False):
            above = grid.buses[segment.from_bus]
            length_m = float(np.nansum([line.length_m for line in segment.lines]))
            places[bus] = above, places[above][1] + length_m
    return places


def _peak_step(primaries: Sequence[Sequence[Outcome]], places: Mapping[str, tuple]) -> int:
    """Return the time step at which the total demand on the medium-voltage feeders peaks.

    Only steps with at least half as many voltage readings as the best-covered step count. `places`
    gives each bus's parent, so that a feeder which another one supplies is not counted twice.
    """
    cases = [section.case for sections in primaries for section in sections]
    heads = [top.case for top, *_ in primaries if not places[top.area.supply.bus][0]]
    demand_watt = np.sum([case.power[:, ::2].sum(axis=1) for case in heads], axis=0)
    counts = np.sum([np.isfinite(case.data.volts).sum(axis=1) for case in cases], axis=0)
    return int(np.where(counts >= counts.max() / 2, demand_watt, -np.inf).argmax())


def _primary_readings(
    sections: Sequence[Outcome], parts_below: Mapping[str, Outcome], step: int
) -> list[_Reading]:
    """Return the voltage magnitudes known on one medium-voltage feeder at one time step.

    Each is read by a meter there, or worked out from the meters behind a distribution transformer.
    `parts_below` holds the results of the subnetworks behind those transformers, by `draw_key`.
    """
    readings, head = [], sections[0].area.supply.bus
    for case in (section.case for section in sections):
        for row, recorded in enumerate(case.recorded.voltmeters):
            channel, volt = case.data.voltmeters[row], case.data.volts[step, row]
            (bus, terminal), key, is_meter = channel.port, channel.key, bool(channel.meter)
            if not is_meter:  # the primary's fit has rescaled this row, so its level is taken anew
                if key not in parts_below:
                    continue
                volt = case.recorded.volts[step, row]
                volt = _at_estimated_transformer(volt, recorded.port[1], parts_below[key], step)
            if np.isfinite(volt):
                port = bus, (min(terminal), max(terminal))
                readings.append(_Reading(port, volt, not is_meter, is_meter and bus == head))
    return readings


def _at_estimated_transformer(volt: float, above: Terminal, below: Outcome, step: int) -> float:
    """Return an implied primary voltage for the transformer's estimated impedance and ratio.

    `volt` is what the meters of the part `below` imply at this step through the recorded
    transformer, across the primary terminal `above`.
    """
    case, supply, fit = below.case, below.area.supply, below.transformer
    for terminal in terminals_on(supply.phases) if fit.factors != (1, 1) else ():
        if followed_terminal(supply, supply.draws[0], terminal) == above:
            idle_volt = terminal_vector(above) @ supply.draws[0].idle_volt
            ratio = abs(idle_volt / (terminal_vector(terminal) @ supply.v_volt))
            drop_volt = linear_drop_volt(case.data, case.power[[step]], [terminal]).ravel()
            volt += ratio * drop_volt @ np.subtract(fit.factors, 1)
            break
    return float(volt * fit.ratio_factor)


def _flows_before_and_after(
    sections: Sequence[Outcome], readings: Sequence[_Reading], step: int
) -> tuple[Phasors, Phasors]:
    """Return a feeder's bus voltage phasors at one step, with recorded and corrected impedances.

    The source voltage is scaled so that the corrected power flow fits the `readings`. Both flows
    then have the same voltage at the feeder head, or at the source if that feeds several busbars.
    """
    supplies = sections[0].area.supplies
    delivered_ohm = [section.z_ohm for section in sections]
    recorded_ohm = [section.case.layout.grid.z_ohm for section in sections]
    source_volt = supplies[0].v_volt
    after = _area_flow(sections, delivered_ohm, step, source_volt, {})
    for _ in range(2):  # the drops depend a little on the voltage
        source_volt = source_volt * _level_factors(after, readings)
        after = _area_flow(sections, delivered_ohm, step, source_volt, {})
    # With several busbars, it is their common source that stays the same.
    head = {supplies[0].bus: after[supplies[0].bus]} if len(supplies) == 1 else {}
    return _area_flow(sections, recorded_ohm, step, source_volt, head), after


def _level_factors(modelled: Phasors, readings: Sequence[_Reading]) -> np.ndarray:
    """Return the factor on each phase's source voltage that best fits the model to the readings.

    It is a least-squares fit to each terminal's median ratio of read to modelled voltage. If there
    are readings at the feeder head, only they count. Without readings, the factors are 1.
    """
    trusted = [reading for reading in readings if reading.is_at_head] or readings
    ratios = defaultdict(list)
    for (bus, terminal), volt, *_ in trusted:
        if np.isfinite(ratio := volt / _magnitude_volt(modelled[bus], terminal)):
            ratios[terminal].append(ratio)
    if not ratios:
        return np.ones(3)
    medians = np.array([np.median(values) for values in ratios.values()])
    shares = np.abs([terminal_vector(terminal) for terminal in ratios])
    shares /= shares.sum(axis=1, keepdims=True)
    # The solution of least norm leaves a phase that nobody reads at the others' mean.
    return medians.mean() + np.linalg.pinv(shares) @ (medians - medians.mean())


def _area_flow(
    sections: Sequence[Outcome],
    z_ohm: Sequence[np.ndarray],
    step: int,
    source_volt: np.ndarray,
    given: Phasors,
) -> Phasors:
    """Return an area's voltage phasors by bus at one step, from a power flow of each section.

    `z_ohm` holds each section's impedances. A section starts from its first bus's voltage if that
    is `given` or already solved, and otherwise from `source_volt`.
    """
    volts = dict(given)
    for section, section_ohm in zip(sections, z_ohm, strict=True):
        grid, start_volt = section.case.layout.grid, source_volt
        if grid.buses[0] in volts:
            section_ohm, start_volt = section_ohm.copy(), np.nan_to_num(volts[grid.buses[0]])
            section_ohm[0] = 0
        found = _bus_volts(section.case, section_ohm, step, start_volt)
        volts = dict(zip(grid.buses, found, strict=True)) | volts
    return volts


def _bus_volts(case: Case, z_ohm: np.ndarray, step: int, source_volt: np.ndarray) -> np.ndarray:
    """Return the voltage phasors [bus, phase] from a power flow of one subnetwork at one step.

    Absent phases are NaN, and so is everything if the power flow does not converge.
    """
    circuit = case.layout.circuit
    s_va = np.ascontiguousarray(case.power[[step]]).view(complex)
    tolerance_volt = 1e-7 * circuit.grid.supply.nominal_volt  # far below what a plot shows
    try:
        drive = power_flow(circuit.response(z_ohm), s_va, source_volt[None], tolerance_volt)[1]
    except ConvergenceError:
        return np.full((len(circuit.grid.buses), 3), np.nan, complex)
    volts = np.where(circuit.live[1], circuit.node_gain(z_ohm) @ drive[0], np.nan)
    return volts.reshape(-1, circuit.conductors)[:, :3]


def _magnitude_volt(phasors_volt: np.ndarray, terminal: Terminal) -> float:
    """Return the voltage magnitude across a terminal: between two phases, or a phase and neutral.

    `phasors_volt` holds the bus's three phase voltages, and the neutral is taken to be at 0 V.
    """
    one, other = terminal
    return float(abs(phasors_volt[one] - (0 if other == NEUTRAL else phasors_volt[other])))
