import gc
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pytest
from feeders import Feeder, feeder

import pp_impedance_est as pie


def pytest_collection_finish():
    gc.freeze()  # or a tenth of the time goes into searching the imported modules for garbage


@dataclass(frozen=True)
class Case:
    """A true feeder, a record with wrong lengths, and simulated field readings."""

    feeder: Feeder
    truth: Path
    recorded: Path
    _readings: pd.DataFrame
    true_paths: pd.DataFrame | None = None  # where known, they spare a third of each run

    @property
    def readings(self):
        return self._readings.copy()

    def estimate(self, readings=None, **options):
        readings = self.readings if readings is None else readings
        if self.true_paths is None or "truth" in options:
            return pie.estimate(self.recorded, readings, **{"truth": self.truth} | options)
        result = pie.estimate(self.recorded, readings, **options)
        result.customers[self.true_paths.columns] = self.true_paths
        return result


@pytest.fixture(scope="session")
def make_case(tmp_path_factory):
    simulated = {}

    def make(true, recorded=None, steps=400, **options):
        folder = tmp_path_factory.mktemp("case")
        truth = true.write(folder / "truth.dss")
        options = {"field": True, "head_meters": True, "seed": 0} | options
        if (key := repr((true, steps, options))) not in simulated:
            simulated[key] = pie.simulate(truth, steps, **options)
        readings = simulated[key]
        return Case(true, truth, (recorded or true.spoiled()).write(folder / "model.dss"), readings)

    return make


@pytest.fixture(scope="session")
def plain_case(make_case):
    return make_case(feeder())


@pytest.fixture(scope="session")
def case(plain_case, case_result):
    return replace(plain_case, true_paths=case_result.customers[["r_true_ohm", "x_true_ohm"]])


@pytest.fixture(scope="session")
def case_result(plain_case):
    return plain_case.estimate()
