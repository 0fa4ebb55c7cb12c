"""Reduction and our power flow, against OpenDSS on the whole model."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import STIFF, feeder
from rebuilt_area import grid_volts

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.opendss.flow import Flow
from pp_impedance_est.cli.demo import european_lv
from pp_impedance_est.errors import ConvergenceError
from pp_impedance_est.network.areas import apply_corrections, split_into_areas
from pp_impedance_est.network.circuit import Circuit, power_flow
from pp_impedance_est.network.reduction import divide_among_lines, reduce_to_grid
from pp_impedance_est.network.tables import Corrections

EXTRAS = {
    "radial": "",
    "meshed": "New Line.tie bus1=m0 bus2=m3 linecode=thin length=200 units=m",
    "parallel": "New Line.twin bus1=m1 bus2=j1 linecode=thin length=40 units=m",
    "capacitor": "New Capacitor.c bus1=m3 kv=0.416 kvar=20",
    "delta": "New Load.d bus1=m2 conn=delta kv=0.416 kw=9\nNew Load.e phases=1"
    " bus1=m3.2.3 kv=0.416 kw=3",
    "two-phase": "New Line.two phases=2 bus1=m2.1.3 bus2=t.1.3 r1=1 x1=0.2 r0=2"
    " x0=0.5 length=0.05\n"
    "New Load.t1 phases=1 bus1=t.1 kv=0.24 kw=2\nNew Load.t3 phases=1 bus1=t.3 kv=0.24 kw=2",
    "switch": "New Line.sw bus1=m4 bus2=s switch=y\nNew Generator.g bus1=s kv=0.416 kw=5",
}


def volts_of(area, s_va, z_ohm=None):
    grid = reduce_to_grid(area)
    ports = [(c.bus, terminal) for c in area.customers for terminal in c.terminals]
    response = Circuit(grid, ports, len(ports)).response(grid.z_ohm if z_ohm is None else z_ohm)
    source_volt = np.tile(area.supply.v_volt, (len(s_va), 1))
    return power_flow(response, s_va, source_volt, 1e-10)[0], ports


def demand(area, seed, size_va=3000):
    count = sum(len(customer.terminals) for customer in area.customers)
    return size_va * np.random.default_rng(seed).uniform(-0.5, 1, (3, 2 * count)).view(complex)


def check_against_opendss(model, seed=0, size_va=3000):
    area = split_into_areas(model.network)[-1]
    s_va = demand(area, seed, size_va)
    volts, ports = volts_of(area, s_va)
    flow = Flow(model.engine(), model.wiring, ports, len(ports))
    assert np.abs(volts - [flow.solve(s) for s in s_va]).max() < 1e-6 * area.supply.nominal_volt
    rebuilt = grid_volts(reduce_to_grid(area), ports, s_va)
    assert np.abs(volts - rebuilt).max() < 1e-5 * area.supply.nominal_volt


@pytest.mark.parametrize("kind", EXTRAS)
@pytest.mark.parametrize("seed", range(2))
def test_agrees_with_opendss(tmp_path, kind, seed):
    street = feeder(seed=seed, extra=EXTRAS[kind], main_code="uneven", single_phase_services=seed)
    check_against_opendss(load_model(street.write(tmp_path / "a.dss")), seed)


def test_line_charging_counts_at_medium_voltage(tmp_path):
    cable = "r1=0.16 x1=0.11 r0=0.6 x0=0.4 c1=400 c0=400 length=6 units=km"
    rows = [f"New Line.l{k} bus1=b{k} bus2=b{k + 1} {cable}" for k in range(4)]
    rows += ["New Load.a bus1=b1 kv=20 kw=900", "New Load.b bus1=b3 kv=20 kw=900"]
    (tmp_path / "a.dss").write_text("\n".join(["New Circuit.mv bus1=b0 basekv=20", *rows]))
    check_against_opendss(load_model(tmp_path / "a.dss"), size_va=3e5)


def test_european_lv_feeder_has_109_segments():
    model = load_model(european_lv())
    area = split_into_areas(model.network)[-1]
    grid = reduce_to_grid(area)
    assert (len(area.lines), len(grid.segments) - 1) == (905, 109)
    assert [len(s.phases) for s in grid.segments if s.is_service] == [1] * 55
    check_against_opendss(model)


def test_one_load_has_a_closed_form(tmp_path):
    line = "New Line.l phases=1 bus1=m0.1 bus2=x.1 rmatrix=[0.5] xmatrix=[0] cmatrix=[0]"
    (tmp_path / "a.dss").write_text(f"{STIFF}\n{line}\nNew Load.x phases=1 bus1=x.1 kv=0.24")
    (area,), source_volt = (
        split_into_areas(load_model(tmp_path / "a.dss").network),
        416 / np.sqrt(3),
    )
    expected = source_volt / 2 + np.sqrt(source_volt**2 / 4 - 0.5 * 9000)
    assert volts_of(area, np.array([[9000 + 0j]]))[0].item() == pytest.approx(expected, rel=1e-7)
    with pytest.raises(ConvergenceError, match="more than the model's lines can carry"):
        volts_of(area, np.array([[40000 + 0j]]))


@pytest.mark.parametrize("seed", range(4))
def test_spreading_an_estimate_keeps_its_voltages(tmp_path, seed):
    area = split_into_areas(load_model(feeder(seed=seed).write(tmp_path / "a.dss")).network)[-1]
    grid, rng, lengths_only = reduce_to_grid(area), np.random.default_rng(seed), seed % 2
    r_factor, x_factor = rng.uniform(0.3, 3, (2, len(grid.segments), 1, 1))
    r_factor[0] = x_factor[0] = 1
    z_ohm = grid.z_ohm.real * r_factor + 1j * grid.z_ohm.imag * (
        r_factor if lengths_only else x_factor
    )
    changes = {}
    for segment, segment_ohm in zip(grid.segments[1:], z_ohm[1:], strict=True):
        changes |= divide_among_lines(segment, segment_ohm, lengths_only)
    s_va, spread_out = demand(area, seed), apply_corrections(area, Corrections(changes))
    assert volts_of(spread_out, s_va)[0] == pytest.approx(volts_of(area, s_va, z_ohm)[0])


@pytest.mark.parametrize("kind", ["delta", "two-phase"])
def test_sums_down_the_tree_equal_the_factorisation(tmp_path, kind):
    area = split_into_areas(
        load_model(feeder(extra=EXTRAS[kind]).write(tmp_path / "a.dss")).network
    )[-1]
    grid = reduce_to_grid(area)
    grid = replace(grid, shunt_siemens=0 * grid.shunt_siemens)
    ports = [(c.bus, terminal) for c in area.customers for terminal in c.terminals]
    summed, factorised = (
        Circuit(variant, ports, len(ports) - 2)
        for variant in (grid, replace(grid, shunt_siemens=grid.shunt_siemens + 1e-30))
    )
    for name in ("v_gain", "i_gain", "share"):
        expected = getattr(factorised.response(grid.z_ohm), name)
        assert np.abs(getattr(summed.response(grid.z_ohm), name) - expected).max() < 1e-12
    assert np.abs(summed.node_gain(grid.z_ohm) - factorised.node_gain(grid.z_ohm)).max() < 1e-12
