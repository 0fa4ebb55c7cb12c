"""What pandapower's OutputWriter logs is read as it is, from memory and from its files."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.errors import InputError
from pp_impedance_est.meters.bound.matching import match_meters
from pp_impedance_est.meters.reader import read_readings

P_MW = pd.DataFrame([[0.01, 0.02, 0.01], [0.03, 0.01, 0.01]], columns=[4, 7, 9])
BY_POSITION = pd.DataFrame([[1.0, 1.01, 1.02]])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The buses are out of order and named like others' indices. A switch joins two of them."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 0.4, index=[0, 3, 1, 2, 4], name=[*"12340"])
    net.bus.loc[4, "in_service"] = False
    pp.create_ext_grid(net, 0)
    pp.create_switch(net, 0, 1, "b")
    pp.create_lines(net, [1, 2], [2, 3], 0.1, "NAYY 4x50 SE")
    pp.create_loads(net, [2, 3, 3], 0.01, index=P_MW.columns, in_service=[True, True, False])
    network, folder = load_model(copy.deepcopy(net)).network, tmp_path_factory.mktemp("study")
    ConstControl(net, "load", "p_mw", P_MW.columns, P_MW.columns, DFData(P_MW))
    writer = OutputWriter(net, range(2))
    run_timeseries(net, range(2), verbose=False, numba=False)
    for suffix in (".json", ".csv", ".csv.gz", ".xlsx", ".p"):
        writer.output_path, writer.output_file_type = str(folder / suffix[1:]), suffix
        writer._save_separate(False)
        (folder / suffix[1:] / "load").mkdir()
        P_MW.to_csv(folder / suffix[1:] / "load/p_mw.csv")
    pp.runpp(net, numba=False)
    return network, writer.output, folder, net.res_bus.vm_pu


@pytest.mark.parametrize("form", ["output", "json", "csv", "csv.gz", "xlsx"])
def test_default_output_reaches_the_right_elements(study, form):
    network, output, folder, last_pu = study
    source = output | {"load.p_mw": P_MW} if form == "output" else folder / form
    readings = read_readings(source, None, network.row_indices)
    matches, notes = match_meters(network, readings, False)
    for bus in range(4):
        (key,) = network.aliases[f"bus.#{bus}"]
        assert readings.v_volt[-1, matches[key][""]] == pytest.approx(last_pu[bus], abs=1e-7)
    (key,) = network.aliases["load.#7"]
    assert_allclose(readings.p_w[:, matches[key][""]], 1e6 * P_MW[7])
    assert "out of service were left out: load.9." in notes[0] and "bus.1." in notes[1]
    assert not readings.doubts


def test_pickles_are_not_opened(study):
    with pytest.raises(InputError, match=r"vm_pu\.p: is a pickle.*output_file_type"):
        read_readings(study[2] / "p")


def test_columns_that_may_be_positions_or_indices():
    def read(frame, indices):
        return read_readings({"res_bus.vm_pu": frame}, None, {"bus": indices})

    labelled = BY_POSITION.set_axis(np.arange(3), axis=1)
    assert read(BY_POSITION, [*"201"]).meters == ("bus.2", "bus.0", "bus.1")
    assert read(labelled, [*"567"]).meters == ("bus.5", "bus.6", "bus.7")
    assert "If they are positions" in read(labelled, [*"201"]).doubts[0]
    assert not read(labelled[[2, 0, 1]], [*"201"]).doubts


def test_steps_that_failed_are_left_out():
    parameters = pd.DataFrame({"powerflow_failed": [False, True, False]})
    got = read_readings({"Parameters": parameters, "res_load.p_mw": pd.DataFrame([1e-3, 0, 2e-3])})
    assert_allclose(got.p_w[:, 0], [1000, 2000])
