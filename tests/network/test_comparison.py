"""The tables' voltages against OpenDSS's, and what is said when they differ."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import feeder, node_volts, opendss
from table_flow import table_volts

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.network.comparison import mismatches


@pytest.fixture
def solved(tmp_path):
    """A feeder's tables, its loads' powers, and OpenDSS's voltages by bus."""
    path = feeder(kw=3).with_phases({0: 2, 3: 2}).write(tmp_path / "a.dss")
    engine, volts = opendss(path), {}
    for node, volt in node_volts(engine).items():
        bus, phase = node.split(".")
        volts.setdefault(bus, np.full((1, 3), np.nan, complex))[0, int(phase) - 1] = volt
    s_va = {
        f"load.{load.Name()}": 1000 * np.array([[complex(*engine.CktElement.Powers()[:2])]])
        for load in engine.Loads
    }
    return load_model(path).network, s_va, volts


def test_table_volts_are_those_of_opendss(solved):
    network, s_va, volts = solved
    for given in (None, volts):
        from_tables = table_volts(network, s_va, given)
        for bus in ("sourcebus", "m0", "m4"):
            assert from_tables[bus] == pytest.approx(volts[bus], rel=1e-6)
    assert mismatches(network, s_va, volts, "OpenDSS") == {}


@pytest.mark.parametrize(("factor", "buses"), [(1.02, []), (1.5, ["m3"]), (500, ["m0"])])
def test_a_mismatch_that_matters_is_named_where_it_begins(solved, factor, buses):
    network, s_va, volts = solved
    lines = [
        replace(line, z_ohm=factor * line.z_ohm) if line.name == "main2a" else line
        for line in network.lines
    ]
    found = mismatches(replace(network, lines=tuple(lines)), s_va, volts, "OpenDSS")
    assert list(found) == buses
    assert all(text.startswith(f"From bus {bus} on") for bus, text in found.items())
