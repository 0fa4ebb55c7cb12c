"""The traps of pandapower, with its power flows as the judge."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import feeder, pandapower_net, r_error
from pandapower.timeseries import DFData

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.opendss.flow import Flow


@pytest.fixture(scope="module")
def nets():
    true = pandapower_net(feeder(main_code="thin"))
    return true, pandapower_net(feeder().spoiled()), pie.simulate(true, 300, field=True)


@pytest.fixture(scope="module")
def result(nets):
    return pie.estimate(nets[1], nets[2])


def awkward_net():
    net = pp.create_empty_network()
    hv = pp.create_bus(net, 20, index=7)
    a, b, c, d, e = (pp.create_bus(net, 0.4, index=k, name="same") for k in (10, 25, 31, 40, 55))
    pp.create_ext_grid(net, hv, vm_pu=1.01)
    pp.create_transformer(net, hv, a, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_line(net, a, b, 0.2, "NAYY 4x150 SE", parallel=2, index=3)
    pp.create_line(net, c, d, 0.1, "NAYY 4x50 SE", index=8)
    pp.create_line(net, b, e, 0.15, "NAYY 4x50 SE", index=9)
    pp.create_line(net, a, d, 0.3, "NAYY 4x50 SE", in_service=False, index=12)
    pp.create_switch(
        net, e, pp.create_line(net, d, e, 0.1, "NAYY 4x50 SE", index=20), "l", closed=False
    )
    pp.create_switch(net, b, c, "b")
    pp.create_load(net, d, 0.04, 0.01, scaling=0.5, name="twin", index=4)
    pp.create_load(net, e, 0.02, 0.005, name="twin", index=6)
    pp.create_load(net, e, 5.0, in_service=False, index=9)
    pp.create_sgen(net, d, 0.01, index=3)
    pp.create_storage(net, c, 0.008, 1.0)
    pp.create_shunt(net, b, q_mvar=-0.01)
    return net


def test_the_twin_has_pandapowers_voltages():
    net = awkward_net()
    model = load_model(net, stiff_grid=True)
    customers = model.network.customers
    ports = [(c.bus, terminal) for c in customers for terminal in c.terminals]
    s_va = np.array([c.rated_va / 3 for c in customers for _ in range(3)])
    volts = np.abs(Flow(model.engine(), model.wiring, ports, len(ports)).solve(s_va))
    pp.runpp(net, numba=False)
    expected = [net.res_bus.vm_pu[int(bus[1:])] * 400 / np.sqrt(3) for bus, _ in ports]
    assert volts == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("method", ["lle", "transposed"])
def test_an_awkward_net_is_corrected(method):
    true, recorded = awkward_net(), awkward_net()
    recorded.line["length_km"] *= [1.5, 0.6, 1.4, 1, 1]
    readings = pie.simulate(true, 300)
    assert {"load.4", "load.6", "sgen.3"} < set(readings.meter)
    result = pie.estimate(recorded, readings, method=method)
    assert "Z0 = 4 Z1" in " ".join(result.summary["assumptions"])
    corrected = result.apply(recorded)
    assert corrected.res_line_impedance.status.to_dict() == {
        3: "estimated", 8: "estimated", 9: "estimated", 12: "recorded", 20: "recorded",
    }  # fmt: skip
    assert corrected.line.std_type[[3, 8, 9]].isna().all() == (method != "lle")
    assert corrected.line.loc[[12, 20], recorded.line.columns].equals(recorded.line.loc[[12, 20]])
    for net in (true, corrected):
        pp.runpp(net, numba=False)
    assert corrected.res_bus.vm_pu.to_numpy() == pytest.approx(true.res_bus.vm_pu, abs=5e-4)


def test_the_corrected_net_has_the_stated_impedances_and_runs(nets, result):
    true, recorded, _ = nets
    untouched = pp.to_json(recorded)
    corrected = pp.from_json_string(pp.to_json(result.apply(recorded)))
    assert pp.to_json(recorded) == untouched
    line = corrected.line
    self_ohm = (2 * line.r_ohm_per_km + line.r0_ohm_per_km) / 3 * line.length_km
    assert self_ohm.to_numpy() == pytest.approx(result.lines.r_ohm)
    assert corrected.res_line_impedance.r_ohm.to_numpy() == pytest.approx(result.lines.r_ohm)
    assert list(corrected.res_customer_impedance.element) == list(range(12))
    volts = []
    for net in (copy.deepcopy(true), corrected):
        net.asymmetric_load.loc[[0, 3], "p_a_mw"] = 0.008
        pp.runpp_3ph(net, numba=False)
        volts.append(net.res_bus_3ph.vm_a_pu[net.asymmetric_load.bus[::3]].to_numpy())
    assert volts[1] == pytest.approx(volts[0], abs=1e-3)


def test_in_place_on_request_and_only_once(nets, result):
    net = copy.deepcopy(nets[1])
    assert result.apply(net, inplace=True) is net
    assert not net.line.r_ohm_per_km.equals(nets[1].line.r_ohm_per_km)
    with pytest.raises(pie.InputError, match="corrected already"):
        result.apply(net)


def test_full_matrices_go_into_a_table_that_survives_json(nets):
    _, recorded, readings = nets
    result = pie.estimate(recorded, readings, method="untransposed")
    corrected = pp.from_json_string(pp.to_json(result.apply(recorded)))
    matrices = corrected.line_impedance_matrix
    self_ohm = (
        matrices[[f"r_{p}{p}_ohm_per_km" for p in "abc"]].mean(axis=1) * corrected.line.length_km
    )
    assert self_ohm[:4].to_numpy() == pytest.approx(result.lines.r_ohm[:4])
    assert "miss a matrix entry by up to" in result.warnings[0]


@pytest.mark.parametrize("missing", [np.nan, None])
def test_empty_zero_sequence_columns(nets, missing):
    net = copy.deepcopy(nets[1])
    net.line["r0_ohm_per_km"] = net.line["x0_ohm_per_km"] = net.line["c0_nf_per_km"] = missing
    result = pie.estimate(net, nets[2], truth=nets[0])
    corrected = result.apply(net)
    pp.runpp_3ph(corrected, numba=False)
    assert corrected.res_bus_3ph.vm_a_pu.notna().all()
    assert r_error(result).median() < 0.02


@pytest.mark.parametrize(("name", "save"), [("net.json", pp.to_json), ("net.xlsx", pp.to_excel)])
def test_files(tmp_path, nets, result, name, save):
    save(nets[1], str(tmp_path / name))
    pie.estimate(tmp_path / name, nets[2]).save(tmp_path / "out", report=False)
    line = pp.from_json(str(tmp_path / "out/corrected.json")).line
    assert line.r_ohm_per_km.to_numpy() == pytest.approx(
        result.apply(nets[1]).line.r_ohm_per_km, rel=1e-4
    )


def test_frames_of_a_balanced_time_series():
    true = pandapower_net(feeder(poles=2), balanced=True)
    recorded = pandapower_net(feeder(poles=2).spoiled(), balanced=True)
    rng = np.random.default_rng(0)
    p_mw, q_mvar = (pd.DataFrame(rng.uniform(0, size, (40, 6))) for size in (0.02, 0.008))
    vm_pu = []
    for step in range(40):
        true.load["p_mw"], true.load["q_mvar"] = p_mw.loc[step], q_mvar.loc[step]
        pp.runpp(true, numba=False)
        vm_pu.append(true.res_bus.vm_pu[[1, *true.load.bus]].copy())
    frames = {
        "load.p_mw": p_mw,
        "load.q_mvar": q_mvar,
        "res_bus.vm_pu": pd.DataFrame(vm_pu, range(40)),
    }
    result = pie.estimate(recorded, {key: DFData(frame) for key, frame in frames.items()})
    assert result.verdict == "improved"
    assert result.apply(recorded).line.length_km.to_numpy() == pytest.approx(
        true.line.length_km, rel=0.002
    )


def test_all_faults_are_named_at_once():
    net = awkward_net()
    pp.create_xward(net, 25, 0.01, 0, 0, 0, 0.1, 0.1, 1.0)
    net.line.loc[8, "length_km"] = np.nan
    with pytest.raises(pie.InputError) as caught:
        load_model(net)
    assert [fault.split(": ")[1] for fault in caught.value.faults] == ["line 8", "xward 0"]


def test_a_customer_that_is_cut_off_is_named():
    net = awkward_net()
    net.line.loc[9, "in_service"] = False
    with pytest.raises(
        pie.InputError, match=r"load 6 \(twin\): is cut off from the source at bus 55"
    ):
        load_model(net)
