"""Simulates meter readings for any model, from its power flows as OpenDSS has them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.models import Model, load_model
from ..adapters.opendss.flow import Flow
from ..errors import ConvergenceError, InputError, list_names
from ..network.circuit import Port
from ..network.tables import Customer
from ..tables.storage import as_csv
from ..work.progress import make_progress_bar
from . import appliances, meter_errors, profiles, surroundings
from .channels import Channel, busbar_channels, customer_channels
from .habits import checked_habits
from .metering import INTERVAL_MINUTES, Series, meter_readings
from .thevenin import Thevenin

SAMPLES_PER_STEP = 3  # Five-minute values in each quarter-hour, as in Vanin et al.
MAX_READINGS = 50_000_000  # All are held in memory, and so many take gigabytes.


class DemandScaled(UserWarning):
    """The warning that the model could not carry the made-up demand, so some of it was lowered."""


@dataclass(frozen=True, eq=False)
class _Setup:
    """A model to simulate, with its meter channels, the customers' first, and the run's options."""

    model: Model
    channels: list[Channel]
    load_scale: float
    progress: bool

    @property
    def customers(self) -> list[Customer]:
        """Return the customer of each meter channel, in order, skipping supply buses' meters."""
        return [channel.customer for channel in self.channels if channel.customer]

    @property
    def ports(self) -> list[Port]:
        """Return the bus and the two conductors that each meter channel measures across."""
        return [channel.port for channel in self.channels]


def simulate(
    net: Any,
    steps: int = 960,
    *,
    seed: int = 0,
    accuracy_class: float = 0.5,
    load_scale: float = 1.0,
    head_meters: bool = True,
    field: bool = False,
    habits: Sequence[str] = (),
    progress: bool = False,
) -> pd.DataFrame:
    """Return the meter readings that the model would give under made-up demand.

    Without habits they are made as by Vanin et al.: five-minute power flows get Gaussian noise of
    a third of the accuracy class, and are averaged to quarter-hours. With any habit, appliances
    switch by the minute, the source wanders and steps, and other feeders load the busbar.
    Demand that the model cannot carry is lowered, with a warning, unless `load_scale` is over 1.

    Args:
        net: A pandapower net, an OpenDSS instance, or the path of a model.
        steps: Quarter-hours.
        seed: The same seed gives the same readings.
        accuracy_class: The meters' largest error in percent. 0 gives exact values, which
            without habits are snapshots.
        load_scale: A factor on all powers.
        head_meters: Whether each busbar has a voltage meter.
        field: Let the source voltage wander, and give each meter a constant error.
        habits: What real meters do: any of "minutes", "snapshot", "instant", "real-errors",
            "totals", "few-voltages", "no-q", "filled-q", "hidden-loads" and "import-only".
            docs/simulation.md describes each.
        progress: Show a progress bar on a terminal.

    Returns:
        The columns time, meter, phase, p_kw, q_kvar and v_volt.
    """
    if not isinstance(steps, Integral) or steps < 1 or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"steps={steps!r}, seed={seed!r}: give 1 step or more, and a seed from 0.")
    if not (0 <= accuracy_class <= 20 and 0 < load_scale < np.inf):
        raise InputError("Give an accuracy class from 0 to 20 percent, and a load scale above 0.")
    chosen, model, rng = checked_habits(habits), load_model(net), np.random.default_rng(seed)
    channels = customer_channels(model.network)
    if not channels:
        raise InputError(f"{model.origin}: has no load or generator in service. Add customers.")
    channels += busbar_channels(model.network) if head_meters else []
    # Values by the minute take five times the memory, so the limit is lower with habits.
    max_readings = (
        MAX_READINGS * SAMPLES_PER_STEP // (INTERVAL_MINUTES if chosen else SAMPLES_PER_STEP)
    )
    if steps * len(channels) > max_readings:
        raise InputError(f"That is over {max_readings:,} readings. Simulate fewer steps.")

    setup = _Setup(model, channels, load_scale, progress)
    if not chosen:
        return _gaussian_readings(setup, steps, accuracy_class, field, rng).table(INTERVAL_MINUTES)
    world_rng, meter_rng = rng.spawn(2)
    true = _true_minute_values(setup, INTERVAL_MINUTES * steps, "hidden-loads" in chosen, world_rng)
    return meter_readings(true, model.network, chosen, accuracy_class, field, meter_rng)


def readings_csv(readings: pd.DataFrame) -> str:
    """Return a table of readings as CSV text, with ISO 8601 times."""
    return as_csv(readings.assign(time=readings["time"].dt.strftime("%Y-%m-%dT%H:%M:%S")))


def _gaussian_readings(
    setup: _Setup, steps: int, accuracy_class: float, field: bool, rng: np.random.Generator
) -> Series:
    """Simulate quarter-hour readings as in Vanin et al.: means of noisy five-minute power flows.

    With `field`, the source voltage wanders and each channel has a constant voltage error. An
    accuracy class of 0 gives exact instantaneous values, one for each quarter-hour.
    """
    s_va = setup.load_scale * profiles.powers_va(setup.customers, SAMPLES_PER_STEP * steps, rng)
    # In the field the source wanders by 0.8%, over some four hours.
    source = 1 + field * 0.008 * profiles.ar1_series((len(s_va),), 0.98, rng)
    if not accuracy_class:  # averaging is an error too
        s_va, source = s_va[::SAMPLES_PER_STEP], source[::SAMPLES_PER_STEP]
    try:
        volts = _opendss_volts(setup, s_va, source)
    except ConvergenceError:
        s_va, volts = _solve_within_capacity(setup, setup.ports, s_va, source)

    def metered(values: np.ndarray) -> np.ndarray:
        """Add Gaussian relative meter noise to true values, and return their quarter-hour means.

        The result is [quarter-hour, channel], padded with NaN for channels that `values` lacks.
        """
        noisy = values * (1 + accuracy_class / 300 * rng.standard_normal(values.shape))
        return _with_busbar_columns(noisy.reshape(steps, -1, values.shape[1]).mean(axis=1), setup)

    gain = 1 + field * meter_errors.calibration_errors(len(setup.channels), accuracy_class, rng)
    return Series(setup.channels, metered(s_va.real), metered(s_va.imag), metered(volts) * gain)


def _true_minute_values(
    setup: _Setup, minutes: int, hidden: bool, rng: np.random.Generator
) -> Series:
    """Simulate the noise-free P, Q and voltage [minute, channel] under random appliance demand.

    The source voltage varies, other feeders load the supply buses, and `hidden` adds unmetered
    loads. Each of these has a separate random stream, so none changes the customers' demand.
    """
    demand_rng, source_rng, place_rng, unmetered_rng = rng.spawn(4)
    network = setup.model.network
    unmetered = surroundings.other_feeders(network)
    unmetered += surroundings.hidden_loads(network, place_rng) if hidden else []
    s_va = np.hstack([
        surroundings.demand_va(unmetered, minutes, unmetered_rng),
        appliances.powers_va(setup.customers, minutes, demand_rng),
    ])  # fmt: skip
    s_va *= setup.load_scale
    ports = [port for port, _ in unmetered] + setup.ports
    s_va, volts = _solve_within_capacity(
        setup, ports, s_va, surroundings.source_factors(minutes, source_rng)
    )
    s_va, volts = s_va[:, len(unmetered) :], volts[:, len(unmetered) :]
    return Series(
        setup.channels,
        _with_busbar_columns(s_va.real, setup),
        _with_busbar_columns(s_va.imag, setup),
        volts,
    )


def _with_busbar_columns(values: np.ndarray, setup: _Setup) -> np.ndarray:
    """Pad `values` [step, channel] with columns of NaN up to the number of meter channels.

    The missing channels are the last ones, the supply buses' meters, which read no power.
    """
    missing = len(setup.channels) - values.shape[1]
    return np.pad(values, ((0, 0), (0, missing)), constant_values=np.nan)


def _opendss_volts(setup: _Setup, s_va: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return voltage magnitudes [step, channel] from one OpenDSS power flow for each step.

    `s_va` is [step, load], and `source` [step] is a factor on the source voltages.
    """
    flow = Flow(setup.model.engine(), setup.model.wiring, setup.ports, s_va.shape[1])
    volts = np.empty((len(s_va), len(setup.channels)))
    with make_progress_bar(len(s_va), setup.progress, "simulating in OpenDSS") as shown:
        for step, (step_va, factor) in enumerate(zip(s_va, source, strict=True)):
            volts[step] = np.abs(flow.solve(step_va, factor))
            shown.update()
    return volts


def _solve_within_capacity(
    setup: _Setup, ports: list[Port], s_va: np.ndarray, source: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve a power flow for each step, scaling down loads that the network cannot carry.

    Return the powers used [step, load] and the voltage magnitudes [step, port] at `ports`, each a
    bus and two conductors. `source` [step] is a factor on the source voltages.

    Only if a power flow diverges are the loads behind a bottleneck lowered, each by one factor for
    all steps, with a warning. Raises ConvergenceError if that fails too, or instead of lowering
    them if `setup.load_scale` is over 1.
    """

    def volts(powers_va: np.ndarray) -> np.ndarray:
        """Solve a power flow for each step's powers, with a progress bar; return |U| by step."""
        with make_progress_bar(len(s_va), setup.progress, "simulating") as shown:
            return Thevenin(setup.model, ports, s_va.shape[1]).volts(
                powers_va, source, shown.update
            )

    try:
        try:
            return s_va, volts(s_va)
        except ConvergenceError:
            if setup.load_scale > 1:  # the user asked for this much
                raise
        shares = Thevenin(setup.model, ports, s_va.shape[1]).bearable_shares(s_va)
        carried = s_va * shares, volts(s_va * shares)
    except ConvergenceError:
        raise ConvergenceError(
            f"{setup.model.origin}: the power flow did not converge. Check that the model can "
            "carry its load, or lower --load-scale."
        ) from None
    metered_shares = shares[len(ports) - len(setup.ports) :]
    cut = [c.meter for c, share in zip(setup.channels, metered_shares, strict=False) if share < 1]
    warnings.warn(
        f"{setup.model.origin}: cannot carry the peaks of the made-up demand, so the power of "
        f"{list_names(list(dict.fromkeys(cut))) or 'unmetered loads'} was scaled down, to no less "
        f"than {100 * shares.min():.2g}%.",
        DemandScaled,
        stacklevel=4,
    )
    return carried
