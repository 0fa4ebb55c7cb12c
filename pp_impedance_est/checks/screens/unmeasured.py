"""Find powers that look measured but are not: a Q that was filled in, and export shown as zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...meters.bound.columns import sum_over_steps, zero_filled
from ...meters.bound.measurements import Finding, Measurements
from ...problem.case import Case

IMPORT_ONLY = "import only"
MIN_READINGS = 24  # a few readings may keep one ratio of Q to P by chance
RATIO_TOLERANCE = 1e-4  # two measured channels never keep a ratio so closely
# Files round Q to this at most. Wider gaps between its values are those of the demand.
MAX_RESOLUTION_VAR = 10.0
MIN_ZERO_SHARE = 0.02  # of a meter's readings; rarer zeros may be outages or gaps
# The length of the mean direction of the zeros on a 24-hour dial. Sunny hours give over 0.7.
MIN_RESULTANT_LENGTH = 0.6
# Export centres on noon, give or take summer time and the roof's aspect.
DAYLIGHT_HOURS = (9, 15)
ROOF_W = 3000.0  # what the panels of a home export around noon
EDGE_STEPS = 2  # before and after, in which a home exports for part of the interval


def with_filled_q_marked(case: Case) -> Case:
    """Return the case with each metered load's Q marked as a guess if it is P times a constant.

    Such a Q was filled in and not measured. It is kept, with the standard deviation of a guess.
    Generators, and loads whose P has few readings or hardly varies, are not marked.
    """
    data = case.data
    is_load = {c.key for c in data.area.customers if c.kind == "load"}
    exact = np.array([bool(load.meter) and load.key in is_load for load in data.loads], bool)
    s_va = np.ascontiguousarray(data.power).view(complex).T
    s_va = np.ascontiguousarray(zero_filled(s_va))  # [load, step], where both P and Q are read
    p_w, q_var = s_va.real.copy(), s_va.imag.copy()
    size = np.abs(p_w)
    rest_var = np.minimum(_mean_rest_var(q_var, p_w), _mean_rest_var(q_var, size))
    rest_var -= RATIO_TOLERANCE * np.abs(q_var).mean(axis=1)
    exact &= rest_var <= MAX_RESOLUTION_VAR / 2
    for load in np.flatnonzero(exact):
        rises = np.diff(np.sort(q_var[load]))
        resolution_var = rises[rises > 1e-9].min(initial=MAX_RESOLUTION_VAR)
        # A P that swings by under 50 W keeps its ratio to Q trivially.
        varies = np.count_nonzero(size[load]) >= MIN_READINGS and size[load].std() > 50
        exact[load] = varies and rest_var[load] <= resolution_var / 2
    if not exact.any():
        return case
    filled_q = data.filled_q | set(np.flatnonzero(exact).tolist())
    return case.with_data(replace(data, filled_q=filled_q))


def _mean_rest_var(q_var: np.ndarray, p_w: np.ndarray) -> np.ndarray:
    """Return each load's mean |Q - k P|, at its least-squares ratio k. Both are [load, step]."""
    ratio = np.einsum("ls,ls->l", p_w, q_var) / (np.einsum("ls,ls->l", p_w, p_w) + 1e-30)
    return np.abs(q_var - ratio[:, None] * p_w).mean(axis=1)


def without_clipped_export(case: Case) -> Case:
    """Return the case without the voltages of the steps in which a meter seems to hide export.

    Such a meter reads zero in sunny hours, and never less. How much went out is not known, and it
    moves every voltage, so all meters lose those steps and two on either side. The case is
    unchanged if over four fifths of the steps would go.
    """
    data = case.data
    hidden, findings = np.zeros(len(data.times), bool), []
    # A handful of zeros cannot show a time of day.
    has_zeros = sum_over_steps(data.power[:, ::2] == 0) > max(MIN_ZERO_SHARE * len(hidden), 8)
    for load in np.flatnonzero(has_zeros).tolist():
        channel, p_w = data.loads[load], data.power[:, 2 * load]
        zero = p_w == 0
        if not (p_w < 0).any() and _zeros_are_in_sunshine(data, channel.key, zero):
            hidden |= zero
            detail = "0 kW in sunny hours and never less: it seems to hide export"
            detail += "; those steps were left out"
            findings.append(Finding(channel.meter, IMPORT_ONLY, int(zero.sum()), detail))
    hidden = np.convolve(hidden, np.ones(2 * EDGE_STEPS + 1), "same")[: len(hidden)] > 0
    # With over four fifths of the steps gone, too few would remain for a fit.
    if not findings or hidden.mean() > 0.8:
        return case
    data = replace(data, volts=np.where(hidden[:, None], np.nan, data.volts)).with_meter_findings(
        *findings
    )
    remark = (
        f"{len(findings)} meters seem to show import only while their homes export, so "
        f"{hidden.mean():.0%} of the steps were left out. Add their export registers."
    )
    return case.with_data(data.with_remark(remark))


def hidden_export_w(case: Case) -> np.ndarray:
    """Return the solar export that is assumed to be missing from the readings, [step, load], in W.

    It is a typical roof's output wherever a meter that shows only import reads zero, and else 0.
    """
    data = case.data
    meters = {finding.meter for finding in data.findings if finding.reason == IMPORT_ONLY}
    roof_w = [ROOF_W * load.share * (load.meter in meters) for load in data.loads]
    return (data.power[:, ::2] == 0) * np.array(roof_w)


def _zeros_are_in_sunshine(data: Measurements, key: str, zero: np.ndarray) -> bool:
    """Return whether meter `key`'s readings of zero power gather at a sunny time of day.

    `zero` marks their steps, and the first and last must be 12 hours apart or more. For time stamps
    without a zone, sunny means centred between 9:00 and 15:00. With a zone the local time is not
    known, so it means that the meter's voltage is higher than at other steps.
    """
    hours = np.asarray(data.times.hour + data.times.minute / 60)
    direction = np.exp(2j * np.pi * hours[zero] / 24).mean()
    if (
        abs(direction) < MIN_RESULTANT_LENGTH
        or np.ptp(data.ticks[zero]) * data.interval.total_seconds() < 86_400 / 2
    ):
        return False
    if data.times.tz is None:
        return bool(DAYLIGHT_HOURS[0] < np.angle(direction) * 12 / np.pi % 24 < DAYLIGHT_HOURS[1])
    volts = np.nan_to_num(data.volts[:, data.rows_of(key)] - np.nanmean(data.volts)).sum(axis=1)
    return bool(volts[zero].mean() > volts[~zero].mean())
