"""Ties each channel of the readings to the conductors of an area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...network.areas import Area
from ...network.tables import (
    NEUTRAL,
    Customer,
    Network,
    Terminal,
    labelled_terminal,
    terminal_label,
)
from ...network.topology import spanning_tree
from ..readings import Readings
from .boundary import Boundaries, Boundary
from .matching import Matches
from .measurements import (
    Channel,
    Finding,
    FlowChannel,
    Measurements,
    port_nominal_volt,
    typical_volt,
)
from .overlap import without_unpowered_stretches
from .population import Population

# The standard deviation of one phase's P, plus j times that of its Q, relative to an equal share of
# a metered total P. It is wide because a home's appliances mostly load one phase at a time.
SPLIT_STD = 0.7 + 0.28j


@dataclass(eq=False)
class _Binder:
    """A builder that collects an area's loads, voltages and flows, with their readings.

    A `labels` argument maps a meter's phase labels to channels of the readings; "" is its total.
    """

    network: Network
    area: Area
    readings: Readings
    live: dict[str, set[int]]
    loads: list[Channel] = field(default_factory=list)
    power: list[np.ndarray] = field(default_factory=list)
    voltmeters: list[Channel] = field(default_factory=list)
    volts: list[np.ndarray] = field(default_factory=list)
    flows: list[FlowChannel] = field(default_factory=list)
    flow: list[np.ndarray] = field(default_factory=list)
    power_std_va: dict[int, np.ndarray] = field(default_factory=dict)
    switched_var: dict[str, dict[int, float]] = field(default_factory=dict)  # by key and load
    filled_q: set[int] = field(default_factory=set)
    findings: list[Finding] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @cached_property
    def level_volt(self) -> np.ndarray:
        """Return the median positive voltage of each channel (a meter's phase) of the readings."""
        return typical_volt(self.readings.v_volt)

    def channels_with(self, is_read: np.ndarray, labels: Mapping[str, int]) -> dict[str, int]:
        """Return the entries of `labels` (phase label -> column of readings) that `is_read` marks.

        The meter's total, labelled "", is included only if none of its phases is marked.
        """
        found = {k: c for k, c in labels.items() if is_read[c]}
        return {k: c for k, c in found.items() if k} or found

    def channels_in_use(self, labels: Mapping[str, int]) -> dict[str, int]:
        """Return the entries of `labels` (phase label -> column of readings) that hold real data.

        Those have a positive voltage or a non-zero P at some step. If none has, all are returned.
        Exports often give a single-phase meter three columns, two of them zero.
        """
        coverage = self.readings.coverage
        used = {
            label: c
            for label, c in labels.items()
            if coverage.has_positive_voltage[c] or coverage.has_nonzero_power[c]
        }
        return used or dict(labels)

    def reaches(self, bus: str, terminal: Terminal) -> bool:
        """Return whether the phases of `terminal` are present at `bus`."""
        return set(terminal) - {NEUTRAL} <= self.live[bus]

    def check_phase(self, meter: str, bus: str, terminal: Terminal) -> bool:
        """Return whether the phases of `terminal` are present at `bus`.

        If not, an input error that names `meter` is recorded.
        """
        if not self.reaches(bus, terminal):
            self.faults.append(
                f"{self.readings.origin}: meter {meter!r} has phase {terminal_label(terminal)}, "
                f"which does not reach bus {self.network.bus_names[bus]}. Correct the phase "
                "column or the model's lines."
            )
        return self.reaches(bus, terminal)

    def add_customer(self, customer: Customer, labels: Mapping[str, int]) -> Customer:
        """Add a customer's power and voltage readings to the measurements being built.

        `labels` maps its meter's phase labels to columns of the readings. A total is split equally
        among the phases, and unread powers are NaN. Return the customer with the terminals that the
        readings were put on. If one does not reach its bus, an input error is recorded instead.
        """
        readings, labels = self.readings, self.channels_in_use(labels)
        meter = readings.meters[next(iter(labels.values()))] if labels else ""
        powered, seen = (
            self.channels_with(readings.coverage.has_power, labels),
            self.channels_with(readings.coverage.has_voltage, labels),
        )
        places = _terminals_by_label(
            customer, [label for label in powered or seen if label], bool(powered)
        )
        terminals = tuple(places.values())
        if not all(self.check_phase(meter, customer.bus, terminal) for terminal in terminals):
            return customer
        for label, terminal in places.items():
            share = 1 / len(terminals) if "" in powered else 1.0
            channel = powered.get(label, powered.get(""))
            if channel in readings.guessed_q:
                self.filled_q.add(len(self.loads))
            self.loads.append(Channel(customer.key, meter, label, (customer.bus, terminal), share))
            for values in (readings.p_w, readings.q_var):
                if channel is None:
                    self.power.append(np.full(len(values), np.nan))
                elif labels.get("", channel) != channel and np.isnan(values[:, channel]).all():
                    self.power.append(values[:, labels[""]] / len(terminals))
                else:
                    self.power.append(values[:, channel] * share)
        for label, channel in seen.items():
            alone = len(terminals) == 1 and len(seen) == 1
            read_at = (
                terminals if alone or not label else (places.get(label, labelled_terminal(label)),)
            )
            self.add_voltage(customer.key, channel, customer.bus, read_at)
        return (
            customer if terminals == customer.terminals else replace(customer, terminals=terminals)
        )

    def add_part_below(self, customer: Customer, boundary: Boundary) -> None:
        """Add the power that a downstream subnetwork draws, with its uncertainty, as loads.

        `customer` stands for that subnetwork here, and `boundary` holds its P and Q by step.
        """
        for terminal in customer.terminals:
            s_va = boundary.s_va[:, terminal[0]]
            self.power_std_va[len(self.loads)] = boundary.std_va[:, terminal[0]]
            for key, full_var in boundary.switched_var.items():
                self.switched_var.setdefault(key, {})[len(self.loads)] = full_var[terminal[0]]
            self.loads.append(Channel(customer.key, "", "", (customer.bus, terminal)))
            self.power += [s_va.real, s_va.imag]

    def add_capacitor(self, capacitor: Customer) -> None:
        """Add an unmetered switched capacitor as loads at half its rated reactive power."""
        full_var = capacitor.rated_va.imag / len(capacitor.terminals)
        for terminal in capacitor.terminals:
            self.switched_var.setdefault(capacitor.key, {})[len(self.loads)] = full_var
            self.loads.append(Channel(capacitor.key, "", "", (capacitor.bus, terminal)))
            self.power += [np.full(len(self.readings.times), value) for value in (0, full_var / 2)]

    def add_voltage(
        self, key: str, channel: int, bus: str, terminals: tuple[Terminal, ...]
    ) -> None:
        """Add the voltages in column `channel` of the readings, once for each of these `terminals`.

        A terminal is a pair of conductors at `bus`, and `key` names the metered element. Per-unit
        values are scaled to volts. For values in volts, their median decides between phase to
        neutral and phase to phase. On a split-phase supply modelled from leg to leg, readings on a
        120 V base are doubled. A phase that the bus lacks is recorded as an input error.
        """
        readings, area = self.readings, self.area
        meter, volts = readings.meters[channel], readings.v_volt[:, channel]
        if area.supply.legs:
            terminals = ((area.supply.phases[0], NEUTRAL),)
            # Many meters give the voltage between the legs on a base of 120 V.
            is_halved = np.nanmedian(volts) < 0.75 * area.supply.nominal_volt
            volts = volts * (2 if is_halved and not readings.v_per_unit[channel] else 1)
        for terminal in terminals:
            if area.supply.three_wire and terminal[1] == NEUTRAL and readings.v_per_unit[channel]:
                terminal = _swap_wye_delta(terminal)
            if not self.check_phase(meter, bus, terminal):
                continue
            scale = 1.0
            if readings.v_per_unit[channel]:
                base = self.network.bus_nominal_volt[bus] or area.supply.nominal_volt
                scale = port_nominal_volt(area, terminal) * base / area.supply.nominal_volt
            elif self.reaches(bus, other := _swap_wye_delta(terminal)):
                # The level tells line-to-line volts from phase-to-neutral ones.
                level = self.level_volt[channel] / port_nominal_volt(area, other)
                terminal = other if 0.85 < level < 1.15 else terminal
            label, share = readings.phases[channel], 1 / len(terminals)
            self.voltmeters.append(Channel(key, meter, label, (bus, terminal), share))
            self.volts.append(volts * scale)

    def add_network_meter(
        self, key: str, labels: Mapping[str, int], bus: str, line: str | None, flows: bool
    ) -> None:
        """Add the voltages and power flows of a meter on a bus, a line or a transformer.

        `line` is the key of the metered line, or None. Powers that cannot serve as a flow, as where
        `flows` is False, are reported as not used. Those at the bus where the subnetwork was cut
        from a larger feeder are skipped silently.
        """
        readings, labels = self.readings, self.channels_in_use(labels)
        phases = tuple(sorted(self.live[bus]))
        if line:
            phases = next(other.phases for other in self.area.lines if other.key == line)
        for label, channel in self.channels_with(readings.coverage.has_voltage, labels).items():
            wye = tuple((phase, NEUTRAL) for phase in phases)
            self.add_voltage(key, channel, bus, (labelled_terminal(label),) if label else wye)
        if self.area.supply.section and line is None and bus == self.area.supply.bus:
            return  # what flows into a boundary is not this section's alone
        for label, channel in self.channels_with(readings.coverage.has_power, labels).items():
            meter, flow_phases = (
                readings.meters[channel],
                labelled_terminal(label)[:1] if label else phases,
            )
            if flows and len(label) < 2 and set(flow_phases) <= set(phases):
                self.flows.append(FlowChannel(meter, label, bus, flow_phases, line))
                self.flow += [readings.p_w[:, channel], readings.q_var[:, channel]]
            else:
                detail = "P and Q count only by phase, at the busbar or in a line; not used"
                count = int(np.isfinite(readings.p_w[:, channel]).sum())
                self.findings.append(Finding(meter, "power not used", count, detail))


def _swap_wye_delta(terminal: Terminal) -> Terminal:
    """Return the phase-to-phase terminal for a phase-to-neutral one (a -> ab), and the reverse."""
    return terminal[0], (terminal[0] + 1) % 3 if terminal[1] == NEUTRAL else NEUTRAL


def _terminals_by_label(
    customer: Customer, labels: list[str], powered: bool
) -> dict[str, Terminal]:
    """Return the customer's terminals (pairs of conductors), keyed by its meter's phase labels.

    The model's terminals are kept, and paired with the labels by name or else in order. Only a
    meter that reads power (`powered`) overrides them: where its labels cannot be paired, or where
    it has one phase and the model cannot say that the customer is single-phase.
    """
    recorded = customer.terminals
    named = {terminal_label(terminal): terminal for terminal in recorded}
    if len(labels) == 1 and len(recorded) == 1:
        return {labels[0]: recorded[0]}
    if len(labels) == 1 and len(recorded) == 3 and powered and not customer.phase_known:
        return {labels[0]: labelled_terminal(labels[0])}
    wye = all(terminal[1] == NEUTRAL for terminal in recorded)
    if wye and all(len(label) == 1 for label in labels):
        if len(recorded) == 3:  # the meter's first phase is the element's first conductor
            return dict(zip("abc", recorded, strict=True))
        if len(labels) == len(recorded) and set(labels) != set(named):
            return dict(zip(sorted(labels), recorded, strict=True))
    if set(labels) <= set(named) or not powered:
        return named
    return {label: labelled_terminal(label) for label in sorted(labels)}


def live_phases(area: Area) -> dict[str, set[int]]:
    """Return, by bus of the area, the phases that its lines or the supply bring to it."""
    live: dict[str, set[int]] = {bus: set() for bus in area.buses}
    live[area.supply.bus].update(area.supply.phases)
    for line in area.lines:
        live[line.from_bus].update(line.phases)
        live[line.to_bus].update(line.phases)
    return live


def bind_readings(
    network: Network,
    area: Area,
    readings: Readings,
    matches: Matches,
    population: Population,
    drawn: Boundaries,
) -> Measurements:
    """Return a subnetwork's measurements: each reading assigned to a bus and pair of conductors.

    `matches` gives each element's columns of the readings, `population` the typical profiles for
    unmetered customers, and `drawn` the power that the subnetworks downstream take. Long periods in
    which most meters give no power are blanked. Raise InputError if a meter has a phase that does
    not reach its bus.
    """
    binder = _Binder(network, area, readings, live_phases(area))
    customers = []
    for customer in area.customers:
        if customer.key in drawn:
            binder.add_part_below(customer, drawn[customer.key])
        elif customer.kind == "capacitor" and customer.key not in matches:
            binder.add_capacitor(customer)
        else:
            customer = binder.add_customer(customer, matches.get(customer.key, {}))
        customers.append(customer)

    busbar, supplying = area.supply.bus, area.supply.element_keys
    tree = spanning_tree([busbar], [(line.from_bus, line.to_bus) for line in area.lines])
    rank = {bus: k for k, bus in enumerate(tree)}
    stations: dict[str, tuple[str, str | None, bool]] = {
        **{f"bus.{bus}": (bus, None, bus == busbar) for bus in rank},
        **dict.fromkeys(supplying, (busbar, None, len(supplying) == 1)),
        **{
            line.key: (min(line.from_bus, line.to_bus, key=rank.__getitem__), line.key, True)
            for line in area.lines
        },
    }
    for key, place in stations.items():
        if key in matches:
            binder.add_network_meter(key, matches[key], *place)
    if binder.faults:
        raise InputError(*dict.fromkeys(binder.faults))

    channels = binder.loads + binder.voltmeters
    if any(channel.meter and channel.share == 1 for channel in channels):  # some are read by phase
        for k, load in enumerate(binder.loads):
            if load.share < 1:
                binder.power_std_va[k] = SPLIT_STD * np.abs(binder.power[2 * k])

    def table(columns: list[np.ndarray]) -> np.ndarray:
        """Stack series as the columns of an array [step, column], which may have no columns."""
        return np.array(columns).T.copy() if columns else np.zeros((len(readings.times), 0))

    data = Measurements(
        replace(area, customers=tuple(customers)),
        readings.times,
        tuple(binder.loads),
        table(binder.power),
        tuple(binder.voltmeters),
        table(binder.volts),
        tuple(binder.flows),
        table(binder.flow),
        population,
        binder.power_std_va,
        tuple(binder.findings),
        frozenset(binder.filled_q),
        switched_var={
            key: np.bincount(list(by_load), list(by_load.values()), len(binder.loads))
            for key, by_load in binder.switched_var.items()
        },
    )
    return without_unpowered_stretches(data)
