"""Puts test loads on a circuit in OpenDSS and on its tables, and compares the voltages."""

from __future__ import annotations

import numpy as np

from ...network.areas import split_into_areas
from ...network.comparison import mismatches
from ...network.tables import NEUTRAL, Customer, Network, terminal_vector
from .engine import Node
from .system import System
from .wiring import Wiring

# Several random loadings, since errors can cancel under one; each costs a solve.
TEST_LOADINGS = 3
# The largest drop under a test load: that of a well-loaded feeder, so that a difference shows at
# the size that it has in real readings.
TEST_DROP_PU = 0.05
# So that a customer with no rating is tested too, at about a household's demand.
UNRATED_VA = 1000.0


def mismatches_with(
    system: System, network: Network, wiring: Wiring, leeway: float = 1.0
) -> dict[str, str]:
    """Check that the network as read gives OpenDSS's voltages under random test loads.

    Return a message for each feeding area that differs, by the first bus that does, for
    `Network.mismatches`. `system` is the OpenDSS circuit with its customers disabled; the test
    currents flow at their nodes. `leeway` multiplies the tolerance. Nothing is checked if there is
    no customer, or one has no voltage at no load.
    """
    if not network.customers:
        return {}
    row = {bus: k for k, bus in enumerate(network.bus_names)}
    nodes = [(bus, wiring.port_node(bus, phase)) for bus in row for phase in range(4)]
    indices = np.reshape(system.node_indices(nodes), (-1, 4))
    has_floating = any(supply.three_wire for supply in network.supplies)
    floating = (
        [area for area in split_into_areas(network) if area.supply.three_wire]
        if has_floating
        else []
    )

    def at_buses(volts: np.ndarray) -> np.ndarray:
        """Convert node voltages [node, loading] to phase-to-neutral ones [bus, loading, phase].

        In a three-wire area, the zero-sequence voltage at its supply bus is subtracted.
        """
        phase_volt = (volts[indices[:, :3]] - volts[indices[:, 3:]]).transpose(0, 2, 1)
        for area in floating:
            common = phase_volt[row[area.supply.bus]].mean(axis=1, keepdims=True)
            phase_volt[[row[bus] for bus in area.buses]] -= common
        return phase_volt

    ports = [(customer, t) for customer in network.customers for t in customer.terminals]
    port_bus = [row[customer.bus] for customer, _ in ports]
    vectors = np.array([terminal_vector(terminal) for _, terminal in ports])

    def at_ports(volts: np.ndarray) -> np.ndarray:
        """Return the voltage across each customer terminal [terminal, loading].

        `volts` holds the phase-to-neutral voltages [bus, loading, phase].
        """
        return np.einsum("mp,mlp->ml", vectors, volts[port_bus])

    idle_volt = at_buses(system.idle_volt[:, None])
    idle_port_volt = at_ports(idle_volt)
    if not idle_port_volt.all():
        return {}
    amps = np.conj(_test_powers_va(network.customers) / idle_port_volt)
    out_of, into = (
        system.node_indices(
            _customer_node(customer, terminal[end], wiring) for customer, terminal in ports
        )
        for end in (0, 1)
    )
    rise_volt = at_buses(system.rise_volt(into, out_of, amps))
    # The floor keeps the scale finite on a circuit with next to no impedance.
    scale = TEST_DROP_PU / max(np.abs(at_ports(rise_volt) / idle_port_volt).max(), 1e-4)
    volts = idle_volt + scale * rise_volt
    ends = np.cumsum([len(customer.terminals) for customer in network.customers])
    s_va = np.split(at_ports(volts) * np.conj(scale * amps), ends[:-1])
    powers = {c.key: va.T for c, va in zip(network.customers, s_va, strict=True)}
    return mismatches(network, powers, dict(zip(row, volts, strict=True)), "OpenDSS", leeway)


def _test_powers_va(customers: tuple[Customer, ...]) -> np.ndarray:
    """Return complex test powers [customer terminal, loading] for three random loadings.

    Each customer draws 0 to 100% of its rated VA, or of 1 kVA if it has none, at a random power
    factor and split evenly over its terminals. Generators draw too. The seed is fixed.
    """
    rng = np.random.default_rng(0)
    terminals = np.array([len(customer.terminals) for customer in customers])
    size_va = np.array([abs(customer.rated_va) or UNRATED_VA for customer in customers]) / terminals
    share, angle = rng.uniform(0, 1, (2, len(customers), TEST_LOADINGS))
    # Angles from -0.3 to 0.7 rad, leading and lagging, test X as well as R.
    return np.repeat(size_va[:, None] * share * np.exp(1j * (angle - 0.3)), terminals, axis=0)


def _customer_node(customer: Customer, phase: int, wiring: Wiring) -> Node:
    """Return the (bus, node) by which a customer's element is connected to a phase or neutral.

    If the element has no such node, return the bus's node for the phase, or the ground.
    """
    bus, element = customer.bus, wiring.elements.get(customer.key)
    nodes = element.nodes[0] if element else ()
    usual = 0 if phase == NEUTRAL else wiring.node_of(bus, phase)
    return bus, next((node for node in nodes if wiring.phase_of(bus, node) == phase), usual)
