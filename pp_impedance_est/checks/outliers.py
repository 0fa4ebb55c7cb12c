"""Single readings and runs of them that the fitted model contradicts."""

from __future__ import annotations

import numpy as np

from ..engines.native.newton import Fit
from ..fitting.sampling import windows
from ..meters.bound.measurements import Measurements
from ..problem.problem import row_gains
from ..problem.study import Study
from ..trust.validation import state_fit
from .screening import repeats, run_sums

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


def _stuck(study: Study, fit: Fit, steps: np.ndarray) -> list[np.ndarray]:
    """A value that stands still is stuck only where the model says that it should have moved."""
    data, noise, masks = study.data, study.noise, []
    # A meter that is stuck for long has been given a noise level to match.
    inflation = noise.volt / (noise.level * np.hypot(noise.class_volt, noise.rounding_volt))
    volt_z, power_z = _standardised(study, fit, steps)
    for values, z in ((data.volts[steps], volt_z * inflation), (data.power[steps, ::2], power_z)):
        same = repeats(values)
        lengths = run_sums(same)
        short = lengths < STUCK_STEPS
        usual = same.sum(axis=0, where=short) / short.sum(axis=0).clip(1)
        by_chance = (2 * usual).clip(0.05, 1) ** (lengths - 1) > 1e-4
        contradicted = run_sums(same, np.minimum(z**2, 9)) > 3 * lengths + 25
        masks.append(~short & ~by_chance & contradicted)
    return masks


def _spikes(study: Study, fit: Fit, steps: np.ndarray) -> list[np.ndarray]:
    """At each step, blames one power if that explains more than the worst voltages do alone."""
    volt_z, power_z = (np.abs(z) for z in _standardised(study, fit, steps))
    volts, loads = volt_z > SPIKE_STD, np.zeros(power_z.shape, bool)
    worst, squares = power_z.max(axis=1, initial=0), np.sort(volt_z, axis=1)[:, -2:] ** 2
    explains = (worst**2 > 0.9 * squares.sum(axis=1)) & (worst**2 > squares[:, -1] + 9)
    if len(blamed := np.flatnonzero((worst > SPIKE_STD) & explains)):
        loads[blamed, power_z[blamed].argmax(axis=1)] = True
        volts[blamed] = False
    return [volts, loads]


class _Marks:
    """Readings to set aside, over the whole period."""

    def __init__(self, data: Measurements) -> None:
        self.volts = np.zeros(data.volts.shape, bool)
        self.loads = np.zeros((len(data.times), len(data.loads)), bool)

    def add(self, steps: np.ndarray, masks: list[np.ndarray]) -> None:
        self.volts[steps], self.loads[steps] = masks


_STUCK = "stuck", "one value while the feeder moved; set aside"


def without_stuck(study: Study, fit: Fit, steps: np.ndarray) -> Measurements:
    stuck = _Marks(study.data)
    stuck.add(steps, _stuck(study, fit, steps))
    return study.data.set_aside(*_STUCK, stuck.volts, stuck.loads)


def screened_by_model(study: Study, z_ohm: np.ndarray) -> Study:
    """Stuck readings go first, and a step gives up one power at a time, so this looks again."""
    for _ in range(3):
        before = data = study.data
        stuck, spikes = _Marks(data), _Marks(data)
        for steps in windows(data.seen_steps):
            fit = state_fit(study, z_ohm, steps)
            stuck.add(steps, _stuck(study, fit, steps))
            spikes.add(steps, _spikes(study, fit, steps))
        sound = ~np.hstack([stuck.volts, stuck.loads]).any(axis=1, keepdims=True)
        zero, contradicted = (
            data.power[:, ::2] == 0,
            "a power that the voltages contradict; set aside",
        )
        data = data.set_aside(*_STUCK, stuck.volts, stuck.loads)
        data = data.set_aside("spike", "far from the model; set aside", spikes.volts & sound)
        data = data.set_aside("zero", contradicted, None, spikes.loads & sound & zero)
        data = data.set_aside("spike", contradicted, None, spikes.loads & sound & ~zero)
        study = study.with_data(data)
        if data.power is before.power and sound.all():
            break
    return study
