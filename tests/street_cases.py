"""Made-up streets with simulated readings of realistic meters, scored against OpenDSS."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import pp_impedance_est as pie
from benchmarks import scoring, streets

STEPS = 480
_READINGS = {}


def simulated(street, folder, habits=("real-errors",), steps=STEPS, **options):
    if (key := repr((street, sorted(habits), steps, options))) not in _READINGS:
        truth = street.write(folder / "truth.dss")
        _READINGS[key] = pie.simulate(truth, steps, habits=habits, **options)
    return _READINGS[key].copy()


@dataclass(frozen=True)
class Scored:
    result: pie.Result
    model: Path
    true: streets.Street

    @cached_property
    def true_volt(self):
        instant = self.result.summary["voltage_sampling"] == "instant"
        return scoring.voltage_error_volt(self.result, self.model, self.true, instant)

    @property
    def stated_volt(self):
        return self.result.summary["model_error_volt"]

    @property
    def covered(self):
        customers = self.result.customers.drop_duplicates(["bus", "phase"])  # or panels count too
        true_ohm = customers.bus.map(lambda bus: self.true.path_ohm(bus).real)
        return ((customers.r_ohm - true_ohm).abs() <= 2.5 * customers.r_std_ohm).mean()


def scored(true, recorded, readings, folder, seed=0, **options):
    """The record gets wrong lengths and types, unless `seed` is None."""
    if seed is not None:
        recorded = streets.misrecorded(recorded, np.random.default_rng(seed))
    model = recorded.write(folder / "model.dss")
    return Scored(pie.estimate(model, readings, **options), model, true)
