"""Nets as people have them in a study: solved before, indexed by text, with odd busbars."""

import copy
import pickle

import pandapower as pp
import pandas as pd
import pytest
from feeders import feeder, pandapower_net
from pandapower_nets import BUSBAR, street

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model

TEXTS = "line trafo switch asymmetric_load sgen shunt".split()


@pytest.fixture(scope="module")
def readings():
    return pie.simulate(pandapower_net(feeder(poles=2)), 200)


@pytest.fixture(scope="module")
def numbered():
    net = pandapower_net(feeder(poles=2).spoiled())
    pp.create_switch(net, 2, pp.create_bus(net, 0.416), "b")
    pp.create_sgen(net, 2, 0.0, in_service=False)
    pp.create_shunt(net, 2, 1e-6)
    return net


@pytest.fixture(scope="module")
def result(numbered, readings):
    return pie.estimate(numbered, readings)


def with_text_indices(net):
    """The customers' names become their index; the other labels would upset a command."""
    net = copy.deepcopy(net)
    names = net.asymmetric_load.name.tolist()
    for table in TEXTS:
        net[table].index = [f'"{table} !{k}' for k in net[table].index]
    net.asymmetric_load = net.asymmetric_load.set_axis(names).assign(name=None)
    return net


def test_text_indices_give_the_same_corrections_under_the_users_labels(numbered, readings, result):
    net = with_text_indices(numbered)
    labelled = pie.estimate(net, readings)
    pd.testing.assert_frame_equal(labelled.customers, result.customers, rtol=1e-4)
    net.line = net.line[::-1]  # a label finds its row in any order
    corrected = labelled.apply(net)
    assert result.verdict == "improved"
    assert list(corrected.line.length_km[::-1]) == pytest.approx(
        list(result.apply(numbered).line.length_km), rel=1e-4
    )
    assert all(corrected[table].index.equals(net[table].index) for table in TEXTS)
    assert corrected.res_line_impedance.line.to_dict() == net.line.name.to_dict()
    assert list(corrected.res_customer_impedance.element) == list(net.asymmetric_load.index)


def test_meters_and_messages_name_a_text_index():
    net = street()
    net.load = net.load.set_axis(["Mill", "b", "c", 7]).assign(name=["farm", None, None, None])
    aliases = load_model(net).network.aliases
    assert aliases["farm"] == aliases["mill"] == aliases["load.mill"] != aliases["load.7"]
    net.line = net.line.set_axis(list("wxyz"))
    net.line.at["z", "in_service"] = False
    with pytest.raises(pie.InputError, match="load 7: is cut off"):
        load_model(net)
    net.line.at["x", "length_km"] = -1
    with pytest.raises(pie.InputError, match="line x: has a negative length"):
        load_model(net)


@pytest.mark.parametrize(
    ("table", "index"),
    [
        ("bus", list("abcdef")),
        ("ext_grid", ["grid"]),
        ("load", ["a", None, "c", "d"]),
        ("load", pd.MultiIndex.from_product([list("ab"), [1, 2]])),
    ],
)
def test_an_index_that_cannot_be_used_is_named(table, index):
    net = street()
    net[table].index = index
    with pytest.raises(pie.InputError, match=f"{table}: its index .* Number the rows"):
        load_model(net)


@pytest.mark.parametrize("inplace", [False, True])
def test_a_corrected_net_shows_no_results_of_the_record(numbered, result, inplace):
    net = copy.deepcopy(numbered)
    pp.runpp_3ph(net, numba=False)
    pp.runpp(net, numba=False)
    net["res_survey"] = pd.DataFrame({"metres": [12.0]})
    before_pu = net.res_bus.vm_pu.copy()
    corrected = result.apply(net, inplace=inplace)
    filled = {name for name in corrected if name.startswith("res_") and len(corrected[name])}
    assert filled == {"res_line_impedance", "res_customer_impedance", "res_survey"}
    assert not corrected.converged and net.converged != inplace
    pp.runpp(corrected, numba=False)
    assert (corrected.res_bus.vm_pu - before_pu).abs().max() > 1e-4


def test_the_result_for_a_net_pickles(numbered, result):
    again = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(again.apply(numbered).line, result.apply(numbered).line)


def behind_a_breaker(busbar_kv, **switch):
    net = street()
    net.bus.at[BUSBAR, "vn_kv"] = busbar_kv
    net.line.at[0, "from_bus"] = bay = pp.create_bus(net, 0.4)
    pp.create_switch(net, BUSBAR, bay, "b", **switch)
    return net


@pytest.mark.parametrize("z_ohm", [0, 0.001])
def test_a_switch_between_voltage_levels_is_refused(z_ohm):
    with pytest.raises(pie.InputError, match=r"Switch 0 joins bus 1 with a vn_kv of 0.42 to bus 6"):
        load_model(behind_a_breaker(0.42, z_ohm=z_ohm))


def test_a_switch_between_voltage_levels_costs_only_its_area():
    net = behind_a_breaker(0.42)
    busbar, home = pp.create_buses(net, 2, 0.4)
    pp.create_transformer(net, 0, busbar, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, busbar, home, 0.1, "NAYY 4x50 SE")
    pp.create_load(net, home, 0.01)
    ((bus, sentence),) = load_model(net).network.mismatches.items()
    assert bus == f"b{BUSBAR}" and "vn_kv of 0.42" in sentence


def test_a_rounded_voltage_level_changes_no_impedance():
    network = load_model(behind_a_breaker(0.4001)).network
    assert not network.mismatches and not any("temperature" in note for note in network.notes)
    assert network.lines[0].z_ohm == pytest.approx(load_model(street()).network.lines[0].z_ohm)
