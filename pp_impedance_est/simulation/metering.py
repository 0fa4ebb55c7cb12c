"""Turns true values by the minute into what meters with given habits report."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..network.tables import Network
from . import meter_errors
from .channels import Channel, meter_numbers, street_order

START = "2026-01-05"
# The usual periods of smart meters' means and of their instantaneous values.
INTERVAL_MINUTES, INSTANT_MINUTES = 15, 5
# The share of customers' meters that give a voltage under `few-voltages`: a clear minority, but
# still several on a feeder.
VOLTAGE_METER_SHARE = 0.25
FILLED_POWER_FACTOR = 0.95  # A usual assumption where Q is not measured.


@dataclass(frozen=True, eq=False)
class Series:
    """P, Q and voltage [step, channel] at meter channels, NaN where a channel has none."""

    channels: list[Channel]
    p_w: np.ndarray
    q_var: np.ndarray
    v_volt: np.ndarray

    def columns(self, chosen: list[int]) -> Series:
        """Return a copy of the series with only the channels at the `chosen` indices."""
        values = (quantity[:, chosen] for quantity in (self.p_w, self.q_var, self.v_volt))
        return Series([self.channels[k] for k in chosen], *values)

    def table(self, step_minutes: int) -> pd.DataFrame:
        """Return the series as a long table of readings, with a row for each time step and channel.

        The columns are time, meter, phase, p_kw, q_kvar and v_volt. The times start at `START`.
        """
        steps = len(self.v_volt)
        times = pd.date_range(START, periods=steps, freq=f"{step_minutes}min")
        return pd.DataFrame({
            "time": times.repeat(len(self.channels)),
            "meter": [channel.meter for channel in self.channels] * steps,
            "phase": [channel.phase for channel in self.channels] * steps,
            "p_kw": self.p_w.ravel() / 1000,
            "q_kvar": self.q_var.ravel() / 1000,
            "v_volt": self.v_volt.ravel(),
        })  # fmt: skip


def meter_readings(
    true: Series,
    network: Network,
    habits: frozenset[str],
    accuracy_class: float,
    field: bool,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Turn true one-minute P, Q and voltages into a table of noisy simulated meter readings.

    They are quarter-hour means unless `habits`, the names of meter behaviours such as "instant" or
    "no-q", say otherwise. `accuracy_class` is in percent. With `field`, each channel also has a
    constant calibration error in its voltage.
    """
    clock_rng, error_rng, choice_rng = rng.spawn(3)
    series = _with_generation_netted(true) if "import-only" in habits else true
    if "totals" in habits:
        series = _with_totals(series)
    if "import-only" in habits:
        loads = [bool(c.customer and c.customer.kind == "load") for c in series.channels]
        series = replace(series, p_w=np.where(loads, series.p_w.clip(0), series.p_w))
    if "instant" in habits:
        series = _instants(series, clock_rng)
    else:
        series = _interval_means(series, snapshot="snapshot" in habits)
    series = _with_errors(
        series, network, "real-errors" in habits, accuracy_class, field, error_rng
    )
    if "few-voltages" in habits:
        series = _with_few_voltages(series, choice_rng)
    if "no-q" in habits:
        series = replace(series, q_var=np.full_like(series.q_var, np.nan))
    if "filled-q" in habits:
        series = replace(series, q_var=series.p_w * np.tan(np.arccos(FILLED_POWER_FACTOR)))
    return series.table(INSTANT_MINUTES if "instant" in habits else INTERVAL_MINUTES)


def _with_generation_netted(series: Series) -> Series:
    """Return the series with each generator's P and Q added to a load on the same bus and phases.

    This is net metering, so the generator's channels are dropped. A generator with a phase that no
    load's meter covers stays as it is.
    """
    customers = [(k, c.port, c.customer) for k, c in enumerate(series.channels) if c.customer]
    hosts = {port: k for k, port, customer in reversed(customers) if customer.kind == "load"}
    p_w, q_var, netted = series.p_w.copy(), series.q_var.copy(), set()
    for k, port, customer in customers:
        covered = all((customer.bus, terminal) in hosts for terminal in customer.terminals)
        if customer.kind == "generator" and covered:
            p_w[:, hosts[port]] += p_w[:, k]
            q_var[:, hosts[port]] += q_var[:, k]
            netted.add(k)
    kept = [k for k in range(len(series.channels)) if k not in netted]
    return replace(series, p_w=p_w, q_var=q_var).columns(kept)


def _with_totals(series: Series) -> Series:
    """Return the series with each three-phase customer's P and Q summed in one more channel.

    The new channel has no phase or voltage, and the phases' channels keep only their voltages.
    """
    by_meter = defaultdict(list)
    for k, channel in enumerate(series.channels):
        if channel.customer and len(channel.customer.terminals) == 3:
            by_meter[channel.meter].append(k)
    count = len(series.channels)
    wider = series.columns([*range(count), *(columns[0] for columns in by_meter.values())])
    for total, columns in enumerate(by_meter.values(), start=count):
        wider.channels[total] = replace(wider.channels[total], phase="")
        wider.v_volt[:, total] = np.nan
        for power in (wider.p_w, wider.q_var):
            power[:, total] = power[:, columns].sum(axis=1)
            power[:, columns] = np.nan
    return wider


def _interval_means(series: Series, snapshot: bool) -> Series:
    """Return the quarter-hour means of a series by the minute.

    With `snapshot`, customers' voltages are those of each interval's last minute.
    """
    shape = -1, INTERVAL_MINUTES, len(series.channels)
    p_w, q_var, v_volt = (
        values.reshape(shape).mean(axis=1, dtype=float)
        for values in (series.p_w, series.q_var, series.v_volt)
    )
    if snapshot:
        customers = [channel.customer is not None for channel in series.channels]
        v_volt = np.where(customers, series.v_volt.reshape(shape)[:, -1], v_volt)
    return Series(series.channels, p_w, q_var, v_volt)


def _instants(series: Series, rng: np.random.Generator) -> Series:
    """Sample a one-minute series every five minutes, at a random offset for each meter."""
    meters = meter_numbers(series.channels)
    offset_minutes = rng.integers(INSTANT_MINUTES, size=meters.max() + 1)[meters]
    minutes = np.arange(0, len(series.v_volt), INSTANT_MINUTES)[:, None] + offset_minutes
    values = (series.p_w, series.q_var, series.v_volt)
    return Series(
        series.channels, *(np.take_along_axis(v, minutes, 0).astype(float) for v in values)
    )


def _with_errors(
    series: Series,
    network: Network,
    realistic: bool,
    accuracy_class: float,
    field: bool,
    rng: np.random.Generator,
) -> Series:
    """Return the series with Gaussian relative noise on P, Q and voltage, as from meters.

    `accuracy_class` is in percent. `field` adds a constant relative voltage error to each channel.
    `realistic` does too, makes the voltage noise correlated and heavy-tailed, and rounds to 0.1 V.
    """
    steps, count = shape = series.v_volt.shape
    p_error, q_error, v_error = meter_errors.independent_errors((3, *shape), accuracy_class, rng)
    offset = meter_errors.calibration_errors(count, accuracy_class, rng) * (field or realistic)
    if realistic:
        meters, ranks = meter_numbers(series.channels), street_order(network, series.channels)
        v_error = meter_errors.realistic_errors(steps, meters, ranks, accuracy_class, rng)
    v_volt = series.v_volt * (1 + offset + v_error)
    p_w, q_var = series.p_w * (1 + p_error), series.q_var * (1 + q_error)
    return Series(series.channels, p_w, q_var, v_volt.round(1) if realistic else v_volt)


def _with_few_voltages(series: Series, rng: np.random.Generator) -> Series:
    """Return the series with NaN voltages at a random three quarters of the customers' meters.

    The supply buses' meters keep their voltages, and all powers are kept.
    """
    meters = list(dict.fromkeys(channel.meter for channel in series.channels if channel.customer))
    count = int(np.ceil(VOLTAGE_METER_SHARE * len(meters)))
    silent = {meters[k] for k in rng.permutation(len(meters))[count:]}
    lacking = [channel.meter in silent for channel in series.channels]
    return replace(series, v_volt=np.where(lacking, np.nan, series.v_volt))
