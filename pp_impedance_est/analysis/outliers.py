"""Single readings and runs of them that the fitted model contradicts."""

from __future__ import annotations

import numpy as np

from ..engines.native.newton import Fit
from ..meters.measurements import Measurements
from ..meters.screening import repeats, run_lengths
from ..problem.problem import row_gains
from ..problem.study import Study

SPIKE_STD = 5.5
STUCK_STEPS = 6
BEND = 0.15


def power_evidence(
    study: Study, fit: Fit, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """By step and load: the voltages' pull on P, and their information on it.

    The pull over the information is the change of P that they ask for. `rows` [voltmeter, load]
    selects the voltages that are heard on each load.
    """
    problem, count = fit.problem, len(study.data.voltmeters)
    gain, source_gain = (g[:count] for g in row_gains(problem.circuit, fit.z_ohm, problem.rows))
    gain, weight = gain[:, ::2], problem.rows.weight[:, :count] ** 2
    if problem.source.level_std is not None:
        root = np.sqrt(weight.mean(axis=0))[:, None]
        gain = gain - source_gain @ np.linalg.lstsq(source_gain * root, gain * root, rcond=0.05)[0]
    if rows is not None:
        gain = gain * rows
    return (np.nan_to_num(fit.residual[:, :count]) * weight) @ gain, weight @ gain**2 + 1e-30


def _standardised(study: Study, fit: Fit, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In standard deviations: each voltage's residual, and the pull on each metered power."""
    count = len(study.data.voltmeters)
    volts = np.nan_to_num(fit.residual[:, :count]) * fit.problem.rows.weight[:, :count]
    pull, information = power_evidence(study, fit)
    metered = np.isfinite(study.data.power[steps, ::2]) & [bool(c.meter) for c in study.data.loads]
    # Demand that swings within an interval bends its mean voltage, by the square of the drop.
    powers, nominal_volt = fit.problem.powers, study.data.area.supply.nominal_volt
    drop_volt = np.abs(powers.value @ powers.pseudo_gain[:count].T).max(axis=1, keepdims=True)
    trust = 1 / np.hypot(1, BEND * drop_volt**2 / nominal_volt / np.median(study.noise.volt))
    return volts * trust, pull / np.sqrt(information) * metered * trust


def _set_aside(
    data: Measurements, steps: np.ndarray, reason: str, detail: str, *masks: np.ndarray
) -> Measurements:
    whole = [np.zeros((len(data.times), mask.shape[1]), bool) for mask in masks]
    for target, mask in zip(whole, masks, strict=True):
        target[steps] = mask
    return data.set_aside(reason, detail, *whole)


def without_stuck(study: Study, fit: Fit, steps: np.ndarray) -> Measurements:
    """A value that stands still is stuck only where the model says that it should have moved."""
    data, masks = study.data, []
    noise = study.noise
    # A meter that is stuck for long has been given a noise level to match.
    inflation = noise.volt / (noise.level * np.hypot(noise.class_volt, noise.rounding_volt))
    volt_z, power_z = _standardised(study, fit, steps)
    for values, z in ((data.volts[steps], volt_z * inflation), (data.power[steps, ::2], power_z)):
        same = repeats(values)
        lengths = run_lengths(same)
        run = np.cumsum(~same.T.ravel())
        squares = np.bincount(run, np.minimum(z.T.ravel() ** 2, 9))[run].reshape(z.T.shape).T
        moving = same.sum(axis=0, where=lengths < STUCK_STEPS) / (lengths < STUCK_STEPS).sum(
            0
        ).clip(1)
        by_chance = np.maximum(2 * moving, 0.05).clip(max=1) ** (lengths - 1) > 1e-4
        masks.append((lengths >= STUCK_STEPS) & ~by_chance & (squares > 3 * lengths + 25))
    # A stuck power shows in its own voltage, and the other way round; only one of them repeats.
    detail = "one value while the feeder moved; set aside"
    return _set_aside(data, steps, "stuck", detail, *masks)


def without_spikes(study: Study, fit: Fit, steps: np.ndarray) -> Measurements:
    """At each step, blames one power if that explains more than the worst voltages do alone."""
    volt_z, power_z = (np.abs(z) for z in _standardised(study, fit, steps))
    volts, loads = volt_z > SPIKE_STD, np.zeros(power_z.shape, bool)
    if power_z.size:
        worst = power_z.max(axis=1)
        two_worst = (np.sort(volt_z, axis=1)[:, -2:] ** 2).sum(axis=1)
        blamed = np.flatnonzero((worst > SPIKE_STD) & (worst**2 > 0.9 * two_worst))
        alone = volt_z[blamed].max(axis=1, initial=0) ** 2 > worst[blamed] ** 2 - 9
        loads[blamed[~alone], power_z[blamed[~alone]].argmax(axis=1)] = True
        volts[blamed[~alone]] = False
    data = _set_aside(
        study.data, steps, "spike", "far from the model; set aside", volts, 0 * loads > 0
    )
    zero = data.power[steps, ::2] == 0
    detail = "a power that the voltages contradict; set aside"
    for reason, mask in (("zero", loads & zero), ("spike", loads & ~zero)):
        data = _set_aside(data, steps, reason, detail, np.zeros_like(volts), mask)
    return data
