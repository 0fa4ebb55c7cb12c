"""A net means here what it means to pandapower, before and after it is corrected."""

import copy
from dataclasses import replace
from itertools import count

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower_nets import pandapower_volts, random_net, street, table_volts

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.pandapower import model as pandapower_model
from pp_impedance_est.adapters.pandapower.twin import twin_of
from pp_impedance_est.meters.bound.matching import match_meters, with_model_scaling
from pp_impedance_est.meters.reader import read_readings
from pp_impedance_est.network.areas import split_into_areas
from pp_impedance_est.network.tables import Corrections, LineChange

NO_TABLES = pd.DataFrame(index=pd.Index([], dtype=str)), pd.DataFrame()


def written(model, corrections):
    return model.corrected(corrections, NO_TABLES, inplace=False)


def changed_columns(before, after):
    tables = [name for name, value in before.items() if isinstance(value, pd.DataFrame)]
    assert all(list(before[name]) == list(after[name]) for name in tables)
    return {
        f"{name}.{column}"
        for name in tables
        for column in (before[name] if len(before[name]) else ())
        if not before[name][column].equals(after[name][column])
    }


@pytest.mark.parametrize("seed", [1, 2, 8, 14, 33])
def test_random_nets_have_pandapowers_voltages_before_and_after(seed):
    net = random_net(seed, unbalanced=seed % 2)
    original = copy.deepcopy(net)
    model = load_model(net, stiff_grid=True)
    assert model.network.mismatches == {}
    ports, volts = table_volts(model.network)
    assert volts == pytest.approx(pandapower_volts(net, ports), abs=0.003)

    rng, changes = np.random.default_rng(seed), {}
    for k, line in enumerate(line for line in model.network.lines if line.adjustable):
        factor = rng.uniform(0.6, 1.5)
        z_ohm = factor * line.z_ohm + k % 2 * (0.004 + 0.002j) * (np.eye(3) + 0.3)
        changes[line.key] = LineChange(z_ohm, None if k % 2 else factor)
    corrected = written(model, Corrections(changes))
    ports, volts = table_volts(model.network, Corrections(changes))
    # The tables keep a line's conductance at its recorded length.
    limit_volt = 0.1 if net.line.g_us_per_km.any() else 0.003
    assert volts == pytest.approx(pandapower_volts(corrected, ports), abs=limit_volt)
    assert changed_columns(original, net) == set()
    assert changed_columns(original, corrected) == {
        "line.length_km", *(f"line.{part}_ohm_per_km" for part in ("r", "x", "r0", "x0"))
    }  # fmt: skip


def test_a_shunt_follows_its_table():
    net = street()
    pp.create_shunt(net, 4, -0.001, step=2, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.01, -0.03], "p_mw": [0, 0.001]}
    )
    ports, volts = table_volts(load_model(net, stiff_grid=True).network)
    assert volts == pytest.approx(pandapower_volts(net, ports), abs=0.003)


@pytest.mark.parametrize("example", [examples.create_cigre_network_mv, examples.example_simple])
def test_no_false_alarm_on_meshed_and_open_ended_examples(example):
    network = load_model(example(), stiff_grid=True).network
    assert network.mismatches == {}
    assert network.open_switches


def test_a_trait_that_is_not_read_is_named_where_it_begins():
    net = street()
    net.bus["name"] = ["grid", "busbar", "corner", "church", "mill", "school"]
    net.bus.loc[[3, 4], "vn_kv"] = 0.42  # pandapower makes a transformer of the line between
    ((bus, sentence),) = load_model(net).network.mismatches.items()
    assert bus == "b3"
    assert sentence.startswith("From bus church on") and "vn_kv" in sentence


@pytest.mark.parametrize(
    ("column", "factor", "fixed", "buses"),
    [
        ("vk_percent", 1.3, False, ["b1"]),
        ("vk0_percent", 2, False, ["b1"]),
        ("vn_lv_kv", 1.002, True, ["b1"]),
        ("vn_lv_kv", 1.002, False, []),  # a free source takes up the level
    ],
)
def test_a_misread_transformer_is_caught(monkeypatch, column, factor, fixed, buses):
    def misreading(net, *arguments):
        other = copy.deepcopy(net)
        other.trafo[column] *= factor
        return twin_of(other, *arguments)[0], twin_of(net, *arguments)[1]

    net = street(vector_group="Dyn", vk0_percent=4, vkr0_percent=1.2, mag0_percent=1e4)
    pp.create_asymmetric_load(net, 4, 0.003)
    monkeypatch.setattr(pandapower_model, "twin_of", misreading)
    assert list(load_model(net, stiff_grid=fixed).network.mismatches) == buses


def test_what_pandapower_refuses_is_refused_with_its_reason():
    net = street()
    pp.set_user_pf_options(net, consider_line_temperature=True)
    with pytest.raises(pie.InputError, match="temperature_degree_celsius"):
        load_model(net)


def test_customers_have_their_scaling_and_no_phase_while_all_zero():
    net = street()
    net.load["scaling"] = 0.6
    pp.create_asymmetric_load(net, 4)
    pp.create_asymmetric_load(net, 5, p_b_mw=0.002, scaling=0)
    found = [
        (c.scaling, c.phase_known, len(c.terminals)) for c in load_model(net).network.customers
    ]
    assert found == [(0.6, False, 3)] * 4 + [(1, False, 3), (0, True, 1)]


def test_id_columns_name_customers_but_yield_to_names():
    net = street()
    net.load["name"] = ["Mill  Lane\n12", "m-2", None, None]
    net.load["ean"] = [871000000000000001 + k for k in range(4)]
    net.load["meter_id"] = ["M-2", "M-7", " M  8", None]
    net.load["serial"] = [501.0, 502.0, np.nan, 504.0]
    net.load["tariff"] = ["day", "day", "night", "flat"]
    net.load["yearly_kwh"] = [3500, 4000, 4500, 5000]
    aliases = load_model(net).network.aliases
    for name, index in {"mill lane 12": 0, "m-2": 1, "871000000000000003": 2, "m 8": 2}.items():
        assert aliases[name] == [f"load.load_{index}"]
    assert aliases["504"] == aliases["load.504"] == ["load.load_3"]
    assert not {"night", "3500", "5", "wye"} & set(aliases)


@pytest.fixture(scope="module")
def ring():
    """A link box at 4-6 is closed and a tie from 7 to 5 open; 8 hangs on a switch alone."""
    net = street(parents=(1, 2, 3, 2))
    pp.create_buses(net, 4, 0.4)
    box, tie = (pp.create_line(net, 6 + k, (7, 5)[k], 0.1, "NAYY 4x50 SE") for k in range(2))
    pp.create_switch(net, 4, 6, "b", name="link box")
    pp.create_switch(net, 7, 8, "b")
    pp.create_switch(net, 7, tie, "l", closed=False)
    pp.create_switch(net, 5, tie, "l", closed=False)
    pp.create_switch(net, 2, 3, "l")
    pp.create_switch(net, 3, 5, "b", closed=False, name="spare")
    pp.create_switch(net, 1, 9, "b")
    net.line.loc[0, "from_bus"] = 9
    net.line.loc[[box, tie], ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 2.0, 0.3, 0
    pp.create_load(net, 8, 0.02)
    return net, load_model(net, stiff_grid=True)


def test_only_switches_that_could_be_wrong_are_branches(ring):
    network = ring[1].network
    assert {line.name for line in network.lines if line.switch} == {"link box", "line.3"}
    assert {line.name for line in network.open_switches} == {"spare", "line.5"}
    assert network.aliases["bus.8"] == network.aliases["bus.7"]
    assert network.aliases["bus.9"] == network.aliases["bus.1"]


def test_switching_and_reconnecting_are_written(ring):
    net, model = ring
    tie = next(line for line in model.network.open_switches if line.adjustable)
    corrections = Corrections(
        lines={tie.key: LineChange(1.5 * tie.z_ohm, None)},
        switches={tie.key: True, "line.switch_0": False},
        reconnections={"line.line_3": ("b2", "b3")},
    )
    corrected = written(model, corrections)
    assert corrected.switch.closed.tolist() == [False, True, True, True, True, False, True]
    assert corrected.line.from_bus[3] == corrected.switch.bus[4] == 3
    assert corrected.line.r_ohm_per_km[5] == pytest.approx(1.5 * net.line.r_ohm_per_km[5])
    ports, volts = table_volts(model.network, corrections)
    assert volts == pytest.approx(pandapower_volts(corrected, ports), abs=0.003)
    assert np.abs(volts - pandapower_volts(net, ports)).max() > 0.5
    assert model.engine(corrections).Lines.Count() == 8

    opened = written(model, replace(corrections, switches={tie.key: True, "line.line_3": False}))
    assert opened.switch.closed.tolist() == [True, True, True, True, False, False, True]


def test_doubts_survive_json(ring):
    corrected = written(ring[1], Corrections(doubts={"bus.1": "The residuals are large."}))
    table = pp.from_json_string(pp.to_json(corrected)).doubtful_area
    assert table.to_dict("records") == [
        {"name": "bus.1", "bus": 1, "reason": "The residuals are large."}
    ]


def test_a_transformer_with_a_tap_controller_is_regulated():
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2}
    net = street(tap_changer_type="Ratio", **tap)
    DiscreteTapControl(net, 0, 0.99, 1.02)
    assert [supply.regulated for supply in load_model(net).network.supplies] == [False, True]


def test_a_weak_grid_is_stiff_as_in_runpp_even_with_a_free_source():
    net = street()
    net.ext_grid["s_sc_max_mva"] = 10.0
    ports, volts = table_volts(load_model(net).network)
    assert volts == pytest.approx(pandapower_volts(net, ports), abs=0.003)


def test_a_capacitor_further_up_frees_the_source():
    net = street()
    net.ext_grid["bus"] = grid = pp.create_bus(net, 20)
    pp.create_line(net, grid, 0, 10, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_shunt(net, 0, q_mvar=-2)
    assert [area.shares_upstream for area in split_into_areas(load_model(net, True).network)] == [
        False,
        True,
    ]


def drawn_by_set_points(net, buses):
    """The readings that the net's set points and runpp's voltages at `buses` make."""
    frames = {
        f"{table}.{name}": net[table][name].to_frame(0).T
        for table in ("load", "sgen")
        for name in ("p_mw", "q_mvar")
    }
    readings = read_readings(frames | {"res_bus.vm_pu": net.res_bus.vm_pu[buses].to_frame(0).T})
    network = load_model(net).network
    return with_model_scaling(network, readings, match_meters(network, readings, False)[0])


@pytest.mark.parametrize("depends", [True, False])
def test_set_points_follow_the_voltage_as_in_runpp(depends):
    net = street()
    pp.create_load(net, 5, 0.01, 0.002, scaling=0.5)
    pp.create_sgen(net, 4, 0.005, 0.001)
    net.load["const_z_p_percent"] = [100, 0, 40, 20, 80]
    net.load["const_i_p_percent"] = [0, 0, 50, 30, 0]
    net.load["const_z_q_percent"] = [0, 70, 10, 0, 0]
    net.load["const_i_q_percent"] = [60, 0, 20, 0, 100]
    pp.set_user_pf_options(net, voltage_depend_loads=depends)
    pp.runpp(net, numba=False)
    readings = drawn_by_set_points(net, [2, 3, 4, 5])
    for power, end in ((readings.p_w, "p_{}_mw"), (readings.q_var, "q_{}_mvar")):
        # Nothing but the lines and the customers is on the buses behind the busbar.
        delivered = (
            net.res_line[end.format("from")][1:].sum() + net.res_line[end.format("to")].sum()
        )
        assert np.nansum(power) == pytest.approx(-1e6 * delivered, rel=1e-5)
    assert not readings.doubts
    doubts = drawn_by_set_points(net, [2, 4, 5]).doubts
    assert ["load.1 depends on the voltage" in doubt for doubt in doubts] == [True] * depends


@pytest.mark.parametrize(("solved", "words"), [(0, "without load"), (1, "under a test load")])
def test_a_comparison_that_runpp_cannot_make_is_noted(monkeypatch, solved, words):
    runpp, calls = pp.runpp, count()

    def failing(net, **options):
        runpp(net, **options)
        if next(calls) >= solved:
            raise pp.LoadflowNotConverged

    assert "converge" not in " ".join(load_model(street()).network.notes)
    monkeypatch.setattr(pp, "runpp", failing)
    assert f"does not converge {words}" in load_model(street()).network.notes[-1]
