from functools import cache

import pytest
from engine_cases import DELTA, FEEDERS, messy_readings, problem_of
from feeders import STIFF, feeder


@pytest.fixture(scope="session")
def tidy(make_case):
    return make_case(feeder(poles=3, source=STIFF), steps=100, field=False, head_meters=False)


@pytest.fixture(scope="session")
def messy(make_case):
    """By preset, a problem with every term: a free source, its angles, stand-ins and a flow."""
    case = make_case(feeder(poles=2, extra=DELTA), steps=24)

    @cache
    def problem(preset):
        # The paper's source is free only below a busbar meter.
        readings = messy_readings(case, busbar_meter=preset == "paper")
        return problem_of(case, readings, method="transposed", preset=preset)

    return problem


@pytest.fixture(scope="session")
def posed(make_case):
    """The problem of a feeder in FEEDERS."""
    case_of = cache(lambda name: make_case(*FEEDERS[name], steps=12))
    return cache(lambda name, **options: problem_of(case_of(name), **options))
