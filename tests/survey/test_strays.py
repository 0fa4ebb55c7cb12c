"""A service that the record has behind the wrong transformer."""

from itertools import product

import pandas as pd
import pytest
from feeders import CODES, alarms, feeder, pandapower_net, r_error

import pp_impedance_est as pie


def two_streets(stray_at, phase=2, stretch=1.0):
    rows = ["New Circuit.town bus1=grid basekv=11 isc3=3000 isc1=2500", CODES]

    def house(name, joint, phase):
        return (
            f"New Line.to_{name} bus1={joint}.{phase} bus2=at_{name}.{phase} linecode=single"
            f" length={0.02 * stretch}\nNew Load.{name} phases=1 bus1=at_{name}.{phase} kv=.24 kw=4"
        )

    for side in "ab":
        rows.append(
            f"New Transformer.{side} buses=[grid {side}0] conns=[delta wye] kvs=[11 .416]"
            " kvas=[200 200] xhl=4"
        )
        for k in range(3):
            ends = f"bus1={side}{k} bus2={side}{k + 1}"
            rows.append(f"New Line.{side}{k} {ends} linecode=main length={0.08 * stretch}")
            rows += [house(f"{side}{k}{p}", f"{side}{k + 1}", p) for p in (1, 2, 3)]
    rows.append(house("stray", stray_at, phase))
    return "\n".join([*rows, "Set VoltageBases=[11 .416]", "CalcVoltageBases"])


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    (path := tmp_path_factory.mktemp("strays") / "truth.dss").write_text(two_streets("b2"))
    return path, pie.simulate(path, 400, habits=["real-errors"])


@pytest.mark.parametrize(("phase", "stretch"), [(2, 1.0), (1, 1.3)])
def test_it_is_moved_to_its_area(truth, tmp_path, phase, stretch):
    (model := tmp_path / "model.dss").write_text(two_streets("a3", phase, stretch))
    result = pie.estimate(model, truth[1], truth=truth[0] if stretch != 1 else None)
    (row,) = result.topology_changes.itertuples()
    assert (row.element, row.before, row.after, row.area) == ("to_stray", "a3", "b2", "b0")
    assert row.written and row.confidence > 0.99 and row.customers == "stray"
    assert alarms(result) == {"topology_changes"} | ({"phase_changes"} if phase != 2 else set())
    assert result.verdict == "improved"
    if stretch != 1:
        assert r_error(result).median() < 0.03
        assert result.summary["truth"]["after"]["v_p99_volt"] < 0.2
    result.save(tmp_path / "out")
    corrected = pie.load_result(tmp_path / "out").apply(model)
    corrected.Lines.Name("to_stray")
    assert corrected.Lines.Bus1() == "b2.2"


def test_it_is_moved_in_a_pandapower_net(truth):
    import pandapower as pp

    net = pandapower_net(feeder(poles=0))
    net.trafo = pd.concat([net.trafo] * 2, ignore_index=True).assign(name=["a", "b"], sn_mva=0.2)
    buses = {f"{s}{k}": pp.create_bus(net, 0.416, f"{s}{k}") for s in "ab" for k in range(4)}
    net.trafo["lv_bus"] = buses["a0"], buses["b0"]
    net.bus = net.bus.query("name != 'm0'")

    def line(name, start, end, km, r1, x1, r0, x0):
        zero = {"r0_ohm_per_km": r0, "x0_ohm_per_km": x0, "c0_nf_per_km": 0.0}
        return pp.create_line_from_parameters(net, start, end, km, r1, x1, 0.0, 0.3, name, **zero)

    def house(name, joint, phase):
        home = pp.create_bus(net, 0.416, f"at_{name}")
        pp.create_asymmetric_load(net, home, name=name, **{f"p_{' abc'[phase]}_mw": 0.004})
        return line(f"to_{name}", buses[joint], home, 0.02, 1.2, 0.09, 1.2, 0.09)

    for side, k in product("ab", range(3)):
        ends = buses[f"{side}{k}"], buses[f"{side}{k + 1}"]
        line(f"main_{side}{k}", *ends, 0.08, 0.32, 0.08, 1.1, 0.2)
        for phase in (1, 2, 3):
            house(f"{side}{k}{phase}", f"{side}{k + 1}", phase)
    service = house("stray", "a3", 2)
    result = pie.estimate(net, truth[1])
    assert alarms(result) == {"topology_changes"}
    assert result.apply(net).line.from_bus[service] == buses["b2"]


def test_a_meter_of_no_area_stays_set_aside(truth):
    readings, other = truth[1], pie.simulate(truth[0], 400, habits=["real-errors"], seed=1)
    readings = pd.concat([readings.query("meter != 'a11'"), other.query("meter == 'a11'")])
    result = pie.estimate(truth[0], readings)
    assert result.topology_changes.empty
    assert "other feeder" in set(result.suspects.query("meter == 'a11'").reason)
