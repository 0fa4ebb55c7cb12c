"""Simulated meter readings for any model, from its power flows as OpenDSS has them."""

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
from ..errors import ConvergenceError, InputError, some
from ..network.circuit import Port
from ..network.tables import Customer
from ..tables.storage import as_csv
from ..work.progress import bar
from . import appliances, meter_errors, profiles, surroundings
from .channels import Channel, busbar_channels, customer_channels
from .habits import checked_habits
from .metering import INTERVAL_MINUTES, Series, reported
from .thevenin import Thevenin

PARTS = 3  # five-minute values in each quarter-hour
MOST_READINGS = 50_000_000


class DemandScaled(UserWarning):
    """The model could not carry the made-up demand, so some of it was lowered."""


@dataclass(frozen=True, eq=False)
class _Bench:
    """A model with its meters, the customers' channels first."""

    model: Model
    channels: list[Channel]
    load_scale: float
    progress: bool

    @property
    def customers(self) -> list[Customer]:
        return [channel.customer for channel in self.channels if channel.customer]

    @property
    def ports(self) -> list[Port]:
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
    """Readings that the model would give under made-up demand.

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
    most = MOST_READINGS * PARTS // (INTERVAL_MINUTES if chosen else PARTS)  # the same memory
    if steps * len(channels) > most:
        raise InputError(f"That is over {most:,} readings. Simulate fewer steps.")

    bench = _Bench(model, channels, load_scale, progress)
    if not chosen:
        return _as_in_the_paper(bench, steps, accuracy_class, field, rng).table(INTERVAL_MINUTES)
    world_rng, meter_rng = rng.spawn(2)
    true = _by_the_minute(bench, INTERVAL_MINUTES * steps, "hidden-loads" in chosen, world_rng)
    return reported(true, model.network, chosen, accuracy_class, field, meter_rng)


def readings_csv(readings: pd.DataFrame) -> str:
    return as_csv(readings.assign(time=readings["time"].dt.strftime("%Y-%m-%dT%H:%M:%S")))


def _as_in_the_paper(
    bench: _Bench, steps: int, accuracy_class: float, field: bool, rng: np.random.Generator
) -> Series:
    s_va = bench.load_scale * profiles.powers_va(bench.customers, PARTS * steps, rng)
    source = 1 + field * 0.008 * profiles.wander((len(s_va),), 0.98, rng)
    if not accuracy_class:  # averaging is an error too
        s_va, source = s_va[::PARTS], source[::PARTS]
    try:
        volts = _opendss_volts(bench, s_va, source)
    except ConvergenceError:
        s_va, volts = _carried(bench, bench.ports, s_va, source)

    def metered(values: np.ndarray) -> np.ndarray:
        noisy = values * (1 + accuracy_class / 300 * rng.standard_normal(values.shape))
        return _padded(noisy.reshape(steps, -1, values.shape[1]).mean(axis=1), bench)

    gain = 1 + field * meter_errors.constant(len(bench.channels), accuracy_class, rng)
    return Series(bench.channels, metered(s_va.real), metered(s_va.imag), metered(volts) * gain)


def _by_the_minute(bench: _Bench, minutes: int, hidden: bool, rng: np.random.Generator) -> Series:
    """The true values. Each part has its own random stream, so habits leave the demand alone."""
    own_rng, source_rng, place_rng, unseen_rng = rng.spawn(4)
    network = bench.model.network
    unseen = surroundings.other_feeders(network)
    unseen += surroundings.hidden_loads(network, place_rng) if hidden else []
    s_va = np.hstack([
        surroundings.demand_va(unseen, minutes, unseen_rng),
        appliances.powers_va(bench.customers, minutes, own_rng),
    ])  # fmt: skip
    s_va *= bench.load_scale
    ports = [port for port, _ in unseen] + bench.ports
    s_va, volts = _carried(bench, ports, s_va, surroundings.source_factors(minutes, source_rng))
    s_va, volts = s_va[:, len(unseen) :], volts[:, len(unseen) :]
    return Series(bench.channels, _padded(s_va.real, bench), _padded(s_va.imag, bench), volts)


def _padded(values: np.ndarray, bench: _Bench) -> np.ndarray:
    """With NaN for the busbar meters, which read no power."""
    missing = len(bench.channels) - values.shape[1]
    return np.pad(values, ((0, 0), (0, missing)), constant_values=np.nan)


def _opendss_volts(bench: _Bench, s_va: np.ndarray, source: np.ndarray) -> np.ndarray:
    flow = Flow(bench.model.engine(), bench.model.wiring, bench.ports, s_va.shape[1])
    volts = np.empty((len(s_va), len(bench.channels)))
    with bar(len(s_va), bench.progress, "simulating in OpenDSS") as shown:
        for step, (own_va, factor) in enumerate(zip(s_va, source, strict=True)):
            volts[step] = np.abs(flow.solve(own_va, factor))
            shown.update()
    return volts


def _carried(
    bench: _Bench, ports: list[Port], s_va: np.ndarray, source: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The powers that the model can carry, and the voltages at the ports under them."""

    def volts(powers_va: np.ndarray) -> np.ndarray:
        with bar(len(s_va), bench.progress, "simulating") as shown:
            return Thevenin(bench.model, ports, s_va.shape[1]).volts(
                powers_va, source, shown.update
            )

    try:
        try:
            return s_va, volts(s_va)
        except ConvergenceError:
            if bench.load_scale > 1:  # the user asked for this much
                raise
        shares = Thevenin(bench.model, ports, s_va.shape[1]).bearable_shares(s_va)
        carried = s_va * shares, volts(s_va * shares)
    except ConvergenceError:
        raise ConvergenceError(
            f"{bench.model.origin}: the power flow did not converge. Check that the model can "
            "carry its load, or lower --load-scale."
        ) from None
    own_shares = shares[len(ports) - len(bench.ports) :]
    cut = [c.meter for c, share in zip(bench.channels, own_shares, strict=False) if share < 1]
    warnings.warn(
        f"{bench.model.origin}: cannot carry the peaks of the made-up demand, so the power of "
        f"{some(list(dict.fromkeys(cut))) or 'unmetered loads'} was scaled down, to no less than "
        f"{100 * shares.min():.2g}%.",
        DemandScaled,
        stacklevel=4,
    )
    return carried
