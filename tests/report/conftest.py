import copy

import pandapower as pp
import pytest
from report_cases import BAD_LINE, MOVED, NAME, REVERSED, add_house, two_streets

import pp_impedance_est as pie


@pytest.fixture(scope="session")
def street_result():
    """One cable far worse than recorded, one wrong phase and one meter wired backwards."""
    truth = two_streets()
    readings = pie.simulate(truth, 300, field=True, accuracy_class=0.2)
    readings.loc[readings["meter"] == REVERSED, ["p_kw", "q_kvar"]] *= -1
    recorded = copy.deepcopy(truth)
    recorded.line.loc[recorded.line["name"] == BAD_LINE, "length_km"] /= 3
    loads = recorded.asymmetric_load
    index = loads.index[loads["name"] == MOVED][0]
    bus = loads.at[index, "bus"]
    loads.drop(index, inplace=True)
    add_house(recorded, bus, MOVED, "b")
    pp.create_line(recorded, 2, 3, 0.1, "NAYY 4x50 SE", name="idle", in_service=False)
    result = pie.estimate(recorded, readings, truth=truth, accuracy_class=0.2)
    result.summary["network"] = f"net {NAME}"
    return result
