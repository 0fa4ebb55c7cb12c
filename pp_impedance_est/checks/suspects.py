"""Whole meters that the fitted model contradicts: their sign, their clock or their feeder."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..engines.native.newton import Fit
from ..meters.bound.measurements import Finding, Measurements
from ..network.tables import NEUTRAL
from ..problem.study import Study
from .outliers import power_evidence
from .screening import with_sign_reversed
from .taps import Taps, memory

SIGNIFICANT_STD = 5.0
MISFIT_VARIANCE = 3.0  # times the usual meter's
FOREIGN, ELSEWHERE = "other feeder", "connected elsewhere"


def _power_scale(
    study: Study, fit: Fit, steps: np.ndarray, key: str, evidence: tuple[np.ndarray, np.ndarray]
) -> tuple[float, float]:
    """The factor on a meter's P that the voltages ask for, and its standard deviation."""
    loads = [column // 2 for column in study.data.columns_of(key)[::2]]
    read = np.isfinite(study.data.power[steps[:, None], 2 * np.array(loads, int)])
    p_w = study.power[steps[:, None], 2 * np.array(loads, int)]
    swing_w = (p_w - p_w.mean(axis=0)) * read
    information = (evidence[1][:, loads] * swing_w**2).sum() + 1e-30
    return 1 + (evidence[0][:, loads] * swing_w).sum() / information, information**-0.5


def _own_rows(data: Measurements) -> np.ndarray:
    return np.array([v.key for v in data.voltmeters])[:, None] == [c.key for c in data.loads]


def with_signs_righted(study: Study, fit: Fit, steps: np.ndarray) -> Measurements:
    """No impedance lets a voltage rise with demand."""
    data = study.data
    heard = [power_evidence(study, fit), power_evidence(study, fit, _own_rows(data))]
    proof = {}
    for key in dict.fromkeys(load.key for load in data.loads if load.meter):
        scales = [_power_scale(study, fit, steps, key, evidence) for evidence in heard]
        proof[key] = max(-scale / std for scale, std in scales)
    # One reversed meter disturbs its neighbours, so the clearest go first.
    least = max(SIGNIFICANT_STD, 0.5 * max(proof.values(), default=0))
    for key in (key for key in proof if proof[key] > least):
        data = with_sign_reversed(data, key, "voltages rise with its demand")
    return data


def misfits(taps: Taps) -> dict[int, float]:
    """The rows that fit clearly worse than most, with their variance over the usual one."""
    data, noise = taps.study.data, taps.study.noise
    classed = noise.class_volt**2 + noise.rounding_volt**2
    noisy = np.flatnonzero(noise.volt**2 > 1.2 * noise.level**2 * classed).tolist()
    found = {row: taps.mismatch(row, [data.voltmeters[row].port[1]]) for row in noisy}
    return {row: m.variance[0] / classed[row] / noise.level**2 for row, m in found.items() if m}


def with_clocks_set(taps: Taps, ratios: dict[int, float]) -> Measurements:
    data = taps.study.data
    per_hour = pd.Timedelta(hours=1) / data.interval
    sizes = {*range(1, 9), *(round(hours * per_hour) for hours in (*range(1, 15), 24))} - {0}
    shifts = [0, *sizes, *(-size for size in sizes)]
    three_phase = len(data.area.supply.phases) == 3
    for key in dict.fromkeys(data.voltmeters[row].key for row in ratios):
        row = max((row for row in data.rows_of(key) if row in ratios), key=ratios.__getitem__)
        terminal = data.voltmeters[row].port[1]
        terminals = [terminal]
        if three_phase and terminal[1] == NEUTRAL:  # its phase may be wrong as well
            terminals = [(phase, NEUTRAL) for phase in range(3)]
        found = [taps.mismatch(row, terminals, shift) for shift in shifts]
        variances = np.array([m.variance.min() if m else np.inf for m in found])
        best = int(variances.argmin())
        if variances[best] < 0.75 * variances[0]:
            data = _shifted(data, key, shifts[best])
    return data


def _shifted(data: Measurements, key: str, shift: int) -> Measurements:
    source = data.shifted(np.arange(len(data.times)), shift)
    meter = data.voltmeters[data.rows_of(key)[0]].meter
    flows = np.flatnonzero(np.repeat([flow.meter == meter for flow in data.flows], 2))
    tables = []
    for table, own in (
        (data.volts, data.rows_of(key)),
        (data.power, data.columns_of(key)),
        (data.flow, flows),
    ):
        tables.append(table.copy())
        tables[-1][:, own] = np.where(source[:, None] >= 0, table[:, own][source], np.nan)
    minutes = abs(shift * data.interval.total_seconds() / 60)
    detail = f"{minutes:g} minutes {'ahead' if shift > 0 else 'behind'}; its readings were moved"
    count = int(np.isfinite(data.volts[:, data.rows_of(key)]).any(axis=1).sum())
    data = replace(data, volts=tables[0], power=tables[1], flow=tables[2])
    return data.found(Finding(meter, "clock", count, detail))


def without_strangers(taps: Taps, fit: Fit, ratios: dict[int, float]) -> Measurements:
    """A noisy meter's error is white and its own. A stranger's lingers, or mirrors this feeder."""
    study = taps.study
    data, least = study.data, max(MISFIT_VARIANCE, 0.3 * max(ratios.values(), default=0))
    by_others = power_evidence(study, fit, ~_own_rows(data))
    for key in dict.fromkeys(data.voltmeters[row].key for row in ratios):
        rows = [row for row in data.rows_of(key) if ratios.get(row, 0) > least]
        found = taps.mismatch(rows[0], [data.voltmeters[rows[0]].port[1]]) if rows else None
        if not found or data.voltmeters[rows[0]].share < 1:
            continue
        residual, tap_volt = found.residual[:, 0], found.tap_volt[:, 0]
        mirrors = np.corrcoef(residual, tap_volt + 1e-9 * np.arange(found.count))[0, 1] ** 2
        if max(memory(residual), mirrors) < 0.25 + 2 / np.sqrt(found.count):
            continue
        scale, std = _power_scale(study, fit, taps.steps, key, by_others)
        volts = np.isfinite(data.volts) & [v.key == key for v in data.voltmeters]
        if scale > max(0.6, 3 * std):
            detail = (
                "its demand is on this feeder, but its voltage is not that of its bus; set aside"
            )
            data = data.set_aside(ELSEWHERE, detail, volts)
        else:
            loads = np.isfinite(data.power[:, ::2]) & [load.key == key for load in data.loads]
            detail = "its voltage does not follow this feeder; set aside"
            data = data.set_aside(FOREIGN, detail, volts, loads)
    return data


def noisy_meters(study: Study) -> list[Finding]:
    noise, data = study.noise, study.data
    ratio = noise.volt / np.hypot(noise.class_volt, noise.rounding_volt)
    counts = np.isfinite(data.volts).sum(axis=0)
    return [
        Finding(v.meter, "noisy", int(counts[k]), f"{noise.volt[k]:.2g} V of noise; down-weighted")
        for k, v in enumerate(data.voltmeters)
        if ratio[k] > max(2 * noise.level, 0.5) and counts[k]
    ]
