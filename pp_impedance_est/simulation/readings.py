"""Simulated meter readings for any model, from power flows in OpenDSS."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.models import load_model
from ..adapters.opendss.flow import Flow
from ..errors import ConvergenceError, InputError
from ..network.areas import split
from ..network.circuit import Port
from ..network.tables import NEUTRAL, Customer, Network, terminal_label
from ..progress import bar
from ..tables.storage import as_csv
from . import profiles

PARTS = 3  # five-minute values in each quarter-hour
SMALLEST_LOAD_W = 1000.0
MOST_READINGS = 50_000_000


@dataclass(frozen=True)
class _Meter:
    name: str
    label: str
    port: Port
    customer: Customer | None


def simulate(
    net: Any,
    steps: int = 960,
    *,
    seed: int = 0,
    accuracy_class: float = 0.5,
    load_scale: float = 1.0,
    head_meters: bool = True,
    field: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Readings that the model would give under made-up demand, as Vanin et al. make them.

    Five-minute power flows get Gaussian noise of a third of the accuracy class, and are averaged
    to quarter-hours. Loads average about 0.6 of their rated power; generators follow the sun.

    Args:
        net: A pandapower net, an OpenDSS instance, or the path of a model.
        steps: Quarter-hours.
        seed: The same seed gives the same readings.
        accuracy_class: The meters' largest error in percent. 0 gives exact snapshots.
        load_scale: A factor on all powers.
        head_meters: Whether each busbar has a voltage meter.
        field: Let the source voltage wander, and give each meter a constant error.
        progress: Show a progress bar on a terminal.

    Returns:
        The columns time, meter, phase, p_kw, q_kvar and v_volt.
    """
    if not isinstance(steps, Integral) or steps < 1 or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"steps={steps!r}, seed={seed!r}: give 1 step or more, and a seed from 0.")
    if not (0 <= accuracy_class <= 20 and 0 < load_scale < np.inf):
        raise InputError("Give an accuracy class from 0 to 20 percent, and a load scale above 0.")
    model, rng = load_model(net), np.random.default_rng(seed)
    meters = _customer_meters(model.network)
    loads = len(meters)
    if not loads:
        raise InputError(f"{model.origin}: has no load or generator in service. Add customers.")
    meters += _head_meters(model.network) if head_meters else []
    if steps * len(meters) > MOST_READINGS:
        raise InputError(f"That is over {MOST_READINGS:,} readings. Simulate fewer steps.")

    s_va = load_scale * _powers([m.customer for m in meters if m.customer], PARTS * steps, rng)
    source = 1 + field * 0.008 * profiles.wander((len(s_va),), 0.98, rng)
    if not accuracy_class:  # averaging is an error too
        s_va, source = s_va[::PARTS], source[::PARTS]
    flow = Flow(model.engine(), model.wiring, [meter.port for meter in meters], loads)
    volts = np.empty((len(s_va), len(meters)))
    with bar(len(s_va), progress, "simulating in OpenDSS") as shown:
        for step, (own_va, factor) in enumerate(zip(s_va, source, strict=True)):
            try:
                volts[step] = np.abs(flow.solve(own_va, factor))
            except ConvergenceError as error:
                raise ConvergenceError(f"{model.origin}: {error} Or lower --load-scale.") from None
            shown.update()

    def metered(values: np.ndarray) -> np.ndarray:
        noisy = values * (1 + accuracy_class / 300 * rng.standard_normal(values.shape))
        means = noisy.reshape(steps, -1, values.shape[1]).mean(axis=1)
        return np.pad(means, ((0, 0), (0, len(meters) - means.shape[1])), constant_values=np.nan)

    gain = 1 + field * accuracy_class / 300 * rng.standard_normal(len(meters))
    return pd.DataFrame({
        "time": pd.date_range("2026-01-05", periods=steps, freq="15min").repeat(len(meters)),
        "meter": [meter.name for meter in meters] * steps,
        "phase": [meter.label for meter in meters] * steps,
        "p_kw": metered(s_va.real).ravel() / 1000,
        "q_kvar": metered(s_va.imag).ravel() / 1000,
        "v_volt": (metered(volts) * gain).ravel(),
    })  # fmt: skip


def readings_csv(readings: pd.DataFrame) -> str:
    return as_csv(readings.assign(time=readings["time"].dt.strftime("%Y-%m-%dT%H:%M:%S")))


def _meter_name(network: Network, key: str, *wishes: str) -> str:
    fitting = (
        name for name in (*wishes, *network.aliases) if network.aliases.get(name.lower()) == [key]
    )
    return next(fitting)


def _customer_meters(network: Network) -> list[_Meter]:
    meters = []
    for customer in (c for c in network.customers if c.kind != "capacitor"):
        name = _meter_name(network, customer.key, customer.name, customer.key)
        labels = [terminal_label(terminal) for terminal in customer.terminals]
        if len(labels) == 1:
            labels = [""]
        elif sorted(labels) == list("abc"):  # a meter counts its phases as it is wired
            labels = list("abc")
        for label, terminal in zip(labels, customer.terminals, strict=True):
            meters.append(_Meter(name, label, (customer.bus, terminal), customer))
    return meters


def _head_meters(network: Network) -> list[_Meter]:
    meters = []
    for area in (area for area in split(network) if area.lines):
        supply = area.supply
        name = _meter_name(network, f"bus.{supply.bus}", f"Bus.{area.name}", area.name)
        for phase in supply.phases:
            terminal = phase, (phase + 1) % 3 if supply.three_wire else NEUTRAL
            meters.append(_Meter(name, terminal_label(terminal), (supply.bus, terminal), None))
    return meters


def _powers(customers: list[Customer], steps: int, rng: np.random.Generator) -> np.ndarray:
    """[step, terminal], with a customer listed once for each of its terminals."""
    kinds = np.array([customer.kind for customer in customers])
    rated_va = np.array([customer.rated_va for customer in customers])
    count = np.array([len(customer.terminals) for customer in customers])
    rated_w = np.where(
        kinds == "load", np.abs(rated_va.real).clip(SMALLEST_LOAD_W), np.abs(rated_va.real)
    )
    rated_w = rated_w / count
    p_w = rated_w * np.select(
        [kinds == "load", kinds == "generator"],
        [profiles.demand(steps, rated_w, rng), -profiles.sunshine(steps, len(kinds), rng)],
        profiles.cycling(steps, len(kinds), rng),
    )
    tan_phi = np.divide(
        rated_va.imag, rated_va.real, np.zeros(len(kinds)), where=rated_va.real != 0
    )
    swing = 0.12 * profiles.wander(p_w.shape, 0.97, rng) * (kinds == "load")
    return p_w * (1 + 1j * (tan_phi.clip(-2, 2) + swing))
