import pytest
from feeders import feeder, pandapower_net, r_error

import pp_impedance_est as pie

WRONG = {1: 3, 5: 1, 9: 2}


def nodes(engine, name):
    engine("Solve")
    engine.Circuit.SetActiveElement(name)
    return engine.CktElement.NodeOrder()


@pytest.mark.parametrize("head_meters", [True, False])
@pytest.mark.parametrize("single", [True, False])
def test_wrong_phases_are_corrected(make_case, head_meters, single):
    true = feeder(single_phase_services=single)
    case = make_case(true, true.spoiled().with_phases(WRONG), head_meters=head_meters)
    result = case.estimate()
    changes = result.phase_changes.set_index("customer")
    assert changes.phase.to_dict() == {"house1": "b", "house5": "c", "house9": "a"}
    assert changes.phase_before.to_dict() == {"house1": "c", "house5": "a", "house9": "b"}
    assert (changes.confidence > 0.99).all()
    corrected = result.apply(case.recorded)
    assert [nodes(corrected, f"Load.house{k}")[0] for k in range(12)] == list(true.phases)
    assert result.summary["truth"]["after"]["v_p99_volt"] < 0.4


@pytest.mark.parametrize("head_meters", [True, False])
def test_a_record_with_everyone_on_one_phase(make_case, head_meters):
    recorded = feeder().spoiled().with_phases(dict.fromkeys(range(12), 1))
    result = make_case(feeder(), recorded, head_meters=head_meters).estimate()
    found = "".join(result.customers.phase)
    assert sorted(found[:3]) == list("abc")
    assert found == ("abc" if head_meters else found[:3]) * 4
    assert r_error(result).median() < (0.02 if head_meters else 0.05)


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_it_can_be_switched_off(make_case):
    case = make_case(feeder(), feeder().spoiled().with_phases(WRONG))
    result = case.estimate(identify_phases=False, truth=None)
    assert result.phase_changes.empty
    assert result.verdict == "doubtful"


def test_order_of_a_three_phase_meter(make_case):
    shop = "New Load.shop phases=3 bus1=m3.{} kv=0.416 kw=12"
    case = make_case(
        feeder(extra=shop.format("2.3.1")), feeder(extra=shop.format("1.2.3")).spoiled()
    )
    result = case.estimate(truth=None)
    assert result.phase_changes[["customer", "phase"]].values.tolist() == [["shop", "b,c,a"]]
    assert nodes(result.apply(case.recorded), "Load.shop")[:3] == [2, 3, 1]


def test_a_head_meter_wired_in_another_order_moves_no_customer(make_case):
    other_feeders = "New Load.others bus1=m0 kv=0.416 kw=150"
    case = make_case(feeder(extra=other_feeders), feeder().spoiled())
    readings = case.readings.query("meter != 'others'").replace({"phase": {"a": "b", "b": "a"}})
    result = case.estimate(readings)
    assert result.phase_changes[["customer", "written"]].values.tolist() == [["Bus.m0", False]]
    assert r_error(result).median() < 0.02


def test_phases_are_written_into_a_pandapower_net(case):
    true, recorded = pandapower_net(feeder()), pandapower_net(feeder().spoiled().with_phases(WRONG))
    corrected = pie.estimate(recorded, case.readings).apply(recorded)
    columns = [f"{q}_{phase}_{unit}" for phase in "abc" for q, unit in (("p", "mw"), ("q", "mvar"))]
    assert corrected.asymmetric_load[columns].equals(true.asymmetric_load[columns])


@pytest.mark.parametrize("head_meters", [True, False])
def test_single_phase_meters_on_loads_that_have_no_phase(case, head_meters):
    readings = case.readings.query("@head_meters or meter != 'Bus.m0'")
    readings["phase"] = readings.phase.where(readings.meter == "Bus.m0", "")
    result = pie.estimate(pandapower_net(feeder().spoiled(), balanced=True), readings)
    found = "".join(result.customers.phase)
    assert sorted(found[:3]) == list("abc")
    assert found == ("abc" if head_meters else found[:3]) * 4
    assert result.verdict == "improved"
    assert not result.phase_changes.written.any()
    assert result.summary["fit_after"]["rms_volt"] < 0.26
