"""Find the faults that show in the readings alone, before any fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError, list_names
from ...meters.bound.columns import median
from ...meters.bound.measurements import Finding, Measurements, typical_volt
from ...problem.case import Case

# Wider than any supply's range, but a factor of sqrt(3) falls outside.
USUAL_PU = (0.7, 1.3)
FROZEN_STEPS = 8  # a live meter hardly repeats both its voltage and its power for so long
# Of the rated power. An idle generator or battery consumes a little, which is no wrong sign.
STANDBY_SHARE = 0.05


def run_sums(same: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """Return, for each cell, the length of its run of equal readings, or the run's sum of `values`.

    `same` is [step, column], true where a reading equals that of the step before.
    """
    starts = ~same.T.copy()
    starts[:, :1] = True
    run = np.cumsum(starts.ravel())
    sums = np.bincount(run, None if values is None else values.T.ravel()).astype(np.float32)
    return sums[run].reshape(starts.shape).T


def has_run(same: np.ndarray, steps: int) -> np.ndarray:
    """Return, by column, whether a reading keeps one value for at least `steps` steps in a row.

    `same` is [step, column], true where a reading equals that of the step before.
    """
    for _ in range(steps - 2):
        same = same[1:] & same[:-1]
    return np.asarray(same.any(axis=0))


def repeats(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values, [step, column], that equal the one at the step before."""
    return np.vstack([np.zeros((1, values.shape[1]), bool), values[1:] == values[:-1]])


def check_voltage_level(data: Measurements, origin: str) -> None:
    """Raise InputError if the voltage readings look like a wrong unit or like nominal values.

    That is so if over half of the meters typically read outside 0.7 to 1.3 pu, or if there are
    several meters and no voltage ever changes. `origin` opens the message.
    """
    medians_volt = typical_volt(data.volts).tolist()
    levels = {
        voltmeter.meter: (volt, nominal)
        for voltmeter, volt, nominal in zip(
            data.voltmeters, medians_volt, data.nominal_volt, strict=True
        )
        if volt > 0
    }
    span_volt = np.fmax.reduce(data.volts) - np.fmin.reduce(data.volts)
    if len(data.voltage_steps) > FROZEN_STEPS and len(levels) > 1 and not (span_volt > 0).any():
        raise InputError(
            f"{origin}: the voltages of meters {list_names(list(levels), 3)} never change. Export "
            "the measured voltage, not the nominal one."
        )
    far = [
        m for m, (volt, nominal) in levels.items() if not USUAL_PU[0] < volt / nominal < USUAL_PU[1]
    ]
    if len(far) > len(levels) / 2:
        volt, nominal = levels[far[0]]
        raise InputError(
            f"{origin}: meters {list_names(far, 3)} read about {volt:.4g} V where the model has "
            f"{nominal:.4g} V. Give --voltage-unit, or correct the model's voltage level."
        )


def without_plain_faults(case: Case) -> Case:
    """Return the case cleaned of the faults that show in the readings alone, before any fit.

    Voltages that are zero, far from nominal or stuck are set aside, as are powers that are zero or
    stuck with them. A load that never consumes, or a generator that only does, is negated.
    """
    return case.with_data(_screen_readings(case.data))


def _screen_readings(data: Measurements) -> Measurements:
    """Return the data without voltages that are zero, far from nominal or stuck.

    A meter's power goes too where it is zero or stuck with its voltage. The powers of a load that
    never consumes, or of a generator that only consumes, are negated.
    """
    load_at = {(load.key, load.port): k for k, load in enumerate(data.loads)}
    pairs = [(row, load_at.get((v.key, v.port))) for row, v in enumerate(data.voltmeters)]
    rows, loads = np.array([pair for pair in pairs if pair[1] is not None], int).reshape(-1, 2).T
    p_w = np.ascontiguousarray(data.power[:, ::2])

    def load_mask(volts: np.ndarray, also: np.ndarray) -> np.ndarray:
        """Return the mask `also`, [step, load], kept only where the load's voltage is flagged too.

        `volts` holds those flags, [step, voltage channel]. A load with no voltage channel is False.
        """
        mask = np.zeros(p_w.shape, bool)
        if volts.any():
            mask[:, loads] = volts[:, rows] & also[:, loads]
        return mask

    level = data.volts / data.nominal_volt
    # No live supply is under 5% of its nominal voltage, or half of it away.
    zero, frozen = level < 0.05, np.zeros(level.shape, bool)
    spike = ~zero & (np.abs(level - 1) > 0.5)
    same = repeats(data.volts)
    has_runs = has_run(same, FROZEN_STEPS).any()
    if has_runs:
        both = same[:, rows] & (repeats(p_w) & (p_w != 0))[:, loads]
        frozen[:, rows] = (run_sums(both) >= FROZEN_STEPS) & ~zero[:, rows]
    # Where most is frozen, it is the demand that stands still.
    if np.count_nonzero(frozen) > 0.5 * np.count_nonzero(np.isfinite(level)):
        frozen[:] = False
    # A busbar may be regulated, but no customer's voltage stands still far longer than the others'.
    lengths = run_sums(same) * ~zero if has_runs else np.ones((1, len(data.voltmeters)))
    remote = np.array([v.port[0] != data.area.supply.bus for v in data.voltmeters], bool)
    longest = median(lengths.max(axis=0)[remote]) if remote.sum() > 2 else np.inf
    still = (lengths >= max(FROZEN_STEPS, 5 * longest)) & remote & ~spike
    data = data.set_aside("zero", "0 V; set aside", zero, load_mask(zero, p_w == 0))
    data = data.set_aside("spike", "far from the nominal voltage; set aside", spike)
    detail = "the same readings over and over; set aside"
    data = data.set_aside("stuck", detail, frozen | still, load_mask(frozen, np.isfinite(p_w)))

    p_w = np.ascontiguousarray(data.power[:, ::2].T)
    by_load = np.array([(p_w > 0).sum(axis=1), (p_w < 0).sum(axis=1)]).T.tolist()
    peak_w = np.fmax.reduce(p_w, axis=1, initial=0).tolist()
    for customer in data.area.customers:
        its_loads = [column // 2 for column in data.columns_of(customer.key)[::2]]
        consumed, produced = (sum(by_load[k][sign] for k in its_loads) for sign in (0, 1))
        exceeds_standby = max((peak_w[k] for k in its_loads), default=0) * len(
            its_loads
        ) > STANDBY_SHARE * abs(customer.rated_va)
        # A hundred to one, and over ten readings: a home with panels still consumes at night.
        if customer.kind == "load" and produced > 100 * consumed + 10:
            data = with_sign_reversed(data, customer.key, "a load that never consumes")
        elif customer.kind == "generator" and consumed > 100 * produced + 10 and exceeds_standby:
            data = with_sign_reversed(data, customer.key, "a generator that only consumes")
    return data


def with_sign_reversed(data: Measurements, key: str, evidence: str) -> Measurements:
    """Return the data with a meter's P and Q negated, and a finding that quotes `evidence`.

    A second reversal of the same meter removes the first one's finding instead.
    """
    columns, power = data.columns_of(key), data.power.copy()
    power[:, columns] *= -1
    meter = data.loads[columns[0] // 2].meter
    others = tuple(f for f in data.findings if (f.meter, f.reason) != (meter, "reversed sign"))
    if len(others) < len(data.findings):  # a first guess, which the voltages have overruled
        return replace(data, power=power, findings=others)
    count = int(np.isfinite(power[:, columns]).any(axis=1).sum())
    finding = Finding(meter, "reversed sign", count, f"{evidence}; P and Q were negated")
    return replace(data, power=power).with_meter_findings(finding)
