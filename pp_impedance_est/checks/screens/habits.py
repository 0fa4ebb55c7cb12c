"""Powers that were not measured, though they look it: Q filled in, and export shown as zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...meters.bound.measurements import Finding, Measurements
from ...problem.case import Case

IMPORT_ONLY = "import only"
FEWEST_READINGS = 24
EXACT = 1e-4  # two measured channels never keep a ratio so closely
COARSEST_VAR = 10.0  # that an export may round Q to
ZERO_SHARE = 0.02  # of a meter's readings
# The length of the mean direction of the zeros on a 24-hour dial. Sunny hours give over 0.7.
AT_ONE_TIME_OF_DAY = 0.6
DAYLIGHT_HOURS = (9, 15)
ROOF_W = 3000.0  # what the panels of a home export around noon
EDGE_STEPS = 2  # before and after, in which a home exports for part of the interval


def with_filled_q_marked(case: Case) -> Case:
    """A Q that is P times a constant is a guess. It is kept, with the deviation of a guess."""
    data = case.data
    p_w, q_var = (
        np.nan_to_num(data.power[:, part::2]) * np.isfinite(data.power[:, 1 - part :: 2])
        for part in (0, 1)
    )
    size = np.abs(p_w)
    rises = np.diff(np.sort(q_var, axis=0), axis=0)
    resolution_var = np.where(rises > 1e-9, rises, np.inf).min(axis=0, initial=COARSEST_VAR)
    exact = np.zeros(len(data.loads), bool)
    for basis in (p_w, size):
        ratio = (basis * q_var).sum(axis=0) / ((basis**2).sum(axis=0) + 1e-30)
        rest_var = np.abs(q_var - ratio * basis).mean(axis=0)
        exact |= rest_var <= EXACT * np.abs(q_var).mean(axis=0) + resolution_var / 2
    is_load = {c.key for c in data.area.customers if c.kind == "load"}
    exact &= ((size > 0).sum(axis=0) >= FEWEST_READINGS) & (size.std(axis=0) > 50)
    exact &= np.array([bool(load.meter) and load.key in is_load for load in data.loads], bool)
    if not exact.any():
        return case
    filled_q = data.filled_q | set(np.flatnonzero(exact).tolist())
    return case.with_data(replace(data, filled_q=filled_q))


def without_clipped_export(case: Case) -> Case:
    """A meter that shows import only reads zero while its home exports. How much went out is not
    known, and it moves every voltage on the feeder, so those steps are left out."""
    data = case.data
    hidden, findings = np.zeros(len(data.times), bool), []
    for load, channel in enumerate(data.loads):
        p_w = data.power[:, 2 * load]
        zero = p_w == 0
        if (
            zero.sum() > max(ZERO_SHARE * len(zero), 8)
            and not (p_w < 0).any()
            and _in_sunshine(data, channel.key, zero)
        ):
            hidden |= zero
            detail = "0 kW in sunny hours and never less: it seems to hide export"
            detail += "; those steps were left out"
            findings.append(Finding(channel.meter, IMPORT_ONLY, int(zero.sum()), detail))
    hidden = np.convolve(hidden, np.ones(2 * EDGE_STEPS + 1), "same")[: len(hidden)] > 0
    if not findings or hidden.mean() > 0.8:
        return case
    data = replace(data, volts=np.where(hidden[:, None], np.nan, data.volts)).found(*findings)
    remark = (
        f"{len(findings)} meters seem to show import only while their homes export, so "
        f"{hidden.mean():.0%} of the steps were left out. Add their export registers."
    )
    return case.with_data(data.remarked(remark))


def hidden_export_w(case: Case) -> np.ndarray:
    """[step, load]: a typical roof's export, wherever an import-only meter reads zero."""
    data = case.data
    meters = {finding.meter for finding in data.findings if finding.reason == IMPORT_ONLY}
    roof_w = [ROOF_W * load.share * (load.meter in meters) for load in data.loads]
    return (data.power[:, ::2] == 0) * np.array(roof_w)


def _in_sunshine(data: Measurements, key: str, zero: np.ndarray) -> bool:
    """Zeros at one time of each day: around noon, or else (the zone may be any) at high voltage."""
    hours = np.asarray(data.times.hour + data.times.minute / 60)
    direction = np.exp(2j * np.pi * hours[zero] / 24).mean()
    if (
        abs(direction) < AT_ONE_TIME_OF_DAY
        or np.ptp(data.ticks[zero]) * data.interval.total_seconds() < 86_400 / 2
    ):
        return False
    if data.times.tz is None:
        return bool(DAYLIGHT_HOURS[0] < np.angle(direction) * 12 / np.pi % 24 < DAYLIGHT_HOURS[1])
    volts = np.nan_to_num(data.volts[:, data.rows_of(key)] - np.nanmean(data.volts)).sum(axis=1)
    return bool(volts[zero].mean() > volts[~zero].mean())
