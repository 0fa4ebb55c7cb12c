from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from feeders import Feeder, feeder

import pp_impedance_est as pie


@dataclass(frozen=True)
class Case:
    """A true feeder, a record with wrong lengths, and simulated field readings."""

    feeder: Feeder
    truth: Path
    recorded: Path
    _readings: pd.DataFrame

    @property
    def readings(self):
        return self._readings.copy()

    def estimate(self, readings=None, **options):
        readings = self.readings if readings is None else readings
        return pie.estimate(self.recorded, readings, truth=self.truth, **options)


@pytest.fixture(scope="session")
def make_case(tmp_path_factory):
    def make(true, recorded=None, steps=400, **options):
        folder = tmp_path_factory.mktemp("case")
        truth = true.write(folder / "truth.dss")
        readings = pie.simulate(truth, steps, **{"field": True} | options)
        return Case(true, truth, (recorded or true.spoiled()).write(folder / "model.dss"), readings)

    return make


@pytest.fixture(scope="session")
def case(make_case):
    return make_case(feeder())


@pytest.fixture(scope="session")
def case_result(case):
    return case.estimate()
