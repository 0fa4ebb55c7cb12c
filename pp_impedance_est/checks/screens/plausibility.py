"""Compare the powers with the recorded model, before any fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...fitting.steps import sample_steps
from ...meters.bound.columns import mean_of_readings, mean_over_steps, quantile, zero_filled
from ...meters.bound.measurements import Finding
from ...problem.case import Case
from ...problem.rows import row_gains

UNIT_FACTOR = 30.0  # no model is this wrong, and every wrong unit is


def without_absurd_powers(case: Case) -> Case:
    """Return the case with the power readings set aside that the lines could not carry.

    Such a reading is above the limit of maximum power transfer, U^2 / (4 Z), and also above ten
    times its meter's 90th percentile.
    """
    data, circuit = case.data, case.layout.circuit
    self_ohm = np.abs(circuit.response(case.layout.grid.z_ohm).v_gain.diagonal()[: circuit.loads])
    size_va = np.fmax(np.abs(data.power[:, ::2]), np.abs(data.power[:, 1::2]))
    # No load can draw more than U^2 / (4 Z), the limit of maximum power transfer.
    absurd = size_va * self_ohm > 0.25 * data.area.supply.nominal_volt**2
    for load in np.flatnonzero(absurd.any(axis=0)):
        load_va = size_va[:, load]
        absurd[:, load] &= load_va > 10 * quantile(load_va[load_va > 0], 0.9)
    detail = "more power than the lines could carry; set aside"
    return case.with_data(data.set_aside("spike", detail, None, absurd))


def check_power_level(case: Case, origin: str, doubts: Sequence[str] = ()) -> None:
    """Raise InputError if the metered powers give absurd voltage drops in the recorded model.

    Absurd drops exceed the nominal voltage, or swing many times more or less than the measured
    voltages. That points to a wrong unit of power or of length. `origin` opens the message, and
    `doubts` are sentences that are appended to it.
    """
    # A sample is enough, since a wrong unit shows at any step.
    steps = sample_steps(case, case.data.voltage_steps, 256)
    rows, count = case.layout.rows, len(case.data.voltmeters)
    power_gain, source_gain = (
        g[:count] for g in row_gains(case.layout.circuit, case.layout.grid.z_ohm, rows)
    )
    expected = case.power[steps] @ power_gain.T
    remedy = " ".join(["Give --power-unit, or check the unit of the line lengths.", *doubts])
    if quantile(np.abs(expected / case.data.nominal_volt).max(axis=1), 0.9) > 1:
        sizes = np.abs(case.power[steps]).mean(axis=0) * np.abs(power_gain).max(axis=0)
        load = int(sizes.argmax()) // 2
        raise InputError(
            f"{origin}: these powers would take the model's voltages to zero; meter "
            f"{case.data.loads[load].meter!r} averages "
            f"{np.abs(case.power[steps, 2 * load]).mean() / 1000:,.0f} kW. {remedy}"
        )
    if len({channel.key for channel in case.data.voltmeters}) < 2:
        return  # one meter cannot tell its drop from the source's moves
    # What is common to a meter or to a phase may be an offset or the source.
    apart = np.eye(count) - source_gain @ np.linalg.pinv(source_gain, rcond=0.05)
    volts, read = case.data.volts[steps], np.isfinite(case.data.volts[steps])
    measured = zero_filled(volts - mean_of_readings(volts)) @ apart
    expected = ((expected - mean_over_steps(expected)) * read) @ apart
    size, overlap = (expected**2).sum(), (expected * measured).sum()
    norm_product = np.sqrt((measured**2).sum() * size)
    # Larger swings count only if they correlate with the expected ones, well beyond chance.
    too_small = overlap > max(UNIT_FACTOR * size, max(0.3, 6 / np.sqrt(read.sum())) * norm_product)
    too_large = size > (UNIT_FACTOR / 2) ** 2 * (measured**2).sum() > 0
    if too_small or too_large:
        ratio = overlap / size if too_small else size / norm_product
        raise InputError(
            f"{origin}: the voltages in area {case.data.area.name} move about {ratio:,.0f} times "
            f"{'more' if too_small else 'less'} than these powers and the model imply. {remedy}"
        )


def with_checked_flows(case: Case) -> Case:
    """Return the case with each metered line or busbar flow checked against its customers' sum.

    The test is on P, and allows 15%, or more where demand is guessed. A flow that matches the sum
    is kept, and one that matches its negative has its P and Q negated. Any other is dropped, as is
    one in a mesh. Each change gets a finding.
    """
    data, steps = case.data, sample_steps(case, case.data.voltage_steps, 2000)
    if not data.flows:
        return case
    gain = case.recorded_gain[len(data.voltmeters) :]
    unmetered = np.isnan(data.power).all(axis=0)
    flow, findings = data.flow.copy(), []
    for meter in dict.fromkeys(channel.meter for channel in data.flows):
        columns = np.repeat([channel.meter == meter for channel in data.flows], 2)
        read_w = flow[steps][:, columns][:, ::2].sum(axis=1)
        known, total = np.isfinite(read_w), gain[columns][::2].sum(axis=0)
        power, read_w = case.power[steps[known]], read_w[known]
        summed_w, guessed_w = power @ total, np.abs(power @ (total * unmetered))
        # Allow for losses and meter errors, and for guessed demand being mostly wrong.
        allowed_w = (0.15 * np.abs(summed_w) + 0.8 * guessed_w).sum()
        if total.any() and np.abs(read_w - summed_w).sum() <= allowed_w:
            continue
        count = int(np.isfinite(flow[:, columns]).any(axis=1).sum())
        if total.any() and np.abs(read_w + summed_w).sum() <= allowed_w:
            flow[:, columns] *= -1
            detail = "the negative of its customers' sum; P and Q were negated"
            findings.append(Finding(meter, "reversed sign", count, detail))
        else:
            flow[:, columns] = np.nan
            why = "is not the sum of the model's customers" if total.any() else "is in a mesh"
            findings.append(Finding(meter, "power not used", count, f"its flow {why}"))
    return case.with_data(replace(data, flow=flow).with_meter_findings(*findings))
