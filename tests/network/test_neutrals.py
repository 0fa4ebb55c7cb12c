"""Earthed neutrals and further supplies, against OpenDSS on the whole model."""

import numpy as np
import pytest
from feeders import SOURCE, feeder, line_ohm, opendss
from rebuilt_area import grid_volts

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.opendss.flow import Flow
from pp_impedance_est.network.areas import split_into_areas, with_earthing_scaled
from pp_impedance_est.network.circuit import Circuit, power_flow
from pp_impedance_est.network.reduction import divide_among_lines, reduce_to_grid
from pp_impedance_est.network.tables import Corrections, LineChange

CODES = """
New LineCode.main nphases=4 units=km rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .5]
~ xmatrix=[.78|.7 .78|.68 .7 .78|.7 .68 .7 .79]
New LineCode.drop nphases=2 units=km rmatrix=[1.25|.05 1.25] xmatrix=[.8|.71 .8]
"""
ON_NEUTRAL = SOURCE.replace("m0]", "m0.1.2.3.4]")
ROD = "New Reactor.star phases=1 bus1=m0.4 r=2 x=0"
HEADS = {  # the supply, and the neutral's node at the busbar
    "solid": (SOURCE, 0),
    "star on a rod": (ON_NEUTRAL + ROD, 4),
    "star floating": (ON_NEUTRAL, 4),
    "star with rneut": (ON_NEUTRAL + "~ wdg=2 rneut=3", 4),
    "star apart from the neutral": (SOURCE + ROD.replace("r=2", "r=0.5"), 4),
    "source on the neutral": (
        f"New Circuit.c basekv=.416 bus1=m0.1.2.3 bus2=m0.4.4.4 mvasc3=9 mvasc1=9\n{ROD}",
        4,
    ),
}
EXTRAS = {
    "ring": "New Line.tie bus1=m1.1.2.3.4 bus2=m3.1.2.3.4 linecode=main length=0.2",
    "rod at a dead end": "New Line.end bus1=m3.1.2.3.4 bus2=end.1.2.3.4 linecode=main length=0.1\n"
    "New Reactor.end phases=1 bus1=end.4 r=2 x=1",
    "solid far end": "New Line.end bus1=m3.1.2.3.4 bus2=end.1.2.3.0 linecode=main length=0.1",
    "capacitors": "New Capacitor.a bus1=m2 kv=.416 kvar=9\n"
    "New Capacitor.b phases=1 bus1=m3.1 bus2=m3.4 kv=.24 kvar=4",
    "branch without neutral": "New Line.b1 bus1=m2 bus2=p r1=.3 x1=.1 r0=1 x0=.4 length=.05\n"
    "New Line.b2 bus1=p bus2=q r1=.3 x1=.1 r0=1 x0=.4 length=.05\n"
    "New Load.q phases=1 bus1=q.2 kv=.24",
    "two neutrals": "New LineCode.two nphases=3 units=km rmatrix=[1|.05 2|.05 .05 3]"
    " xmatrix=[.8|.7 .8|.65 .7 .8]\nNew Line.two bus1=m1.2.4.4 bus2=q.2.4.4 linecode=two"
    " length=.1\n"
    "New Load.q phases=1 bus1=q.2.4 kv=.24\nNew Reactor.q phases=1 bus1=q.4 r=3 x=0",
    "second supply": "New Transformer.t2 buses=[sourcebus m3.1.2.3.4] conns=[delta wye]"
    " kvs=[11 .42] kvas=[250 250] xhl=4",
}


def street(rod_ohm, head="solid", extra="", stretch=1.0):
    """Three mains and six houses with rods; every other service has four cores."""
    supply, neutral = HEADS[head]
    rows = ["Set DefaultBaseFrequency=50", supply, CODES]
    for k in range(3):
        start = f"m{k}.1.2.3.{4 if k else neutral}"
        for name, ends in (
            ("a", (start, f"j{k}.1.2.3.4")),
            ("b", (f"j{k}.1.2.3.4", f"m{k + 1}.1.2.3.4")),
        ):
            rows.append(
                f"New Line.main{k}{name} bus1={ends[0]} bus2={ends[1]} linecode=main"
                f" length={0.04 * stretch}"
            )
    for k in range(6):
        load_nodes = f"{k % 3 + 1}.4"
        nodes, code = (load_nodes, "drop") if k % 2 else ("1.2.3.4", "main")
        rows += [
            f"New Line.drop{k} bus1=m{k // 2 + 1}.{nodes} bus2=h{k}.{nodes} linecode={code}"
            f" length={0.03 * stretch}",
            f"New Load.house{k} phases=1 bus1=h{k}.{load_nodes} kv=.24 kw=3",
            f"New Reactor.rod{k} phases=1 bus1=h{k}.4 r={rod_ohm} x=0",
        ]
    return "\n".join([*rows, extra])


def read(tmp_path, text):
    (tmp_path / "a.dss").write_text(text)
    model = load_model(tmp_path / "a.dss")
    area = split_into_areas(model.network)[-1]
    return model, area, circuit_of(area)


def circuit_of(area):
    ports = [(c.bus, terminal) for c in area.customers for terminal in c.terminals]
    return Circuit(reduce_to_grid(area), ports, len(ports))


def demand(circuit):
    return 6000 * np.random.default_rng(0).uniform(-0.3, 1, (2, 2 * circuit.loads)).view(complex)


def solved(circuit, z_ohm):
    source_volt = np.tile(circuit.grid.supply.v_volt, (2, 1))
    return power_flow(circuit.response(z_ohm), demand(circuit), source_volt, 1e-10)


def in_opendss(engine, model, circuit):
    flow = Flow(engine, model.wiring, circuit.ports, circuit.loads)
    return np.array([flow.solve(s_va) for s_va in demand(circuit)])


def check(model, circuit):
    volts = solved(circuit, circuit.grid.z_ohm)[0]
    assert np.abs(volts - in_opendss(model.engine(), model, circuit)).max() < 1e-6 * 240
    rebuilt = grid_volts(circuit.grid, circuit.ports, demand(circuit))
    assert np.abs(volts - rebuilt).max() < 1e-5 * 240
    assert not model.network.mismatches


@pytest.mark.parametrize(
    ("rod_ohm", "head", "extra"),
    [
        *((ohm, "solid", "") for ohm in (1e-5, 1, 100)),
        *((10, head, "") for head in HEADS),
        *((5, "star on a rod", extra) for extra in EXTRAS),
    ],
)
def test_an_earthed_neutral_agrees_with_opendss(tmp_path, rod_ohm, head, extra):
    model, _, circuit = read(tmp_path, street(rod_ohm, head, EXTRAS.get(extra, "")))
    assert circuit.conductors == 4
    check(model, circuit)


@pytest.mark.parametrize("head", ["solid", "star on a rod", "star apart from the neutral"])
def test_one_earth_needs_no_fourth_conductor(tmp_path, head):
    model, _, circuit = read(tmp_path, street(1, head, "BatchEdit Reactor.rod.* enabled=no"))
    assert circuit.conductors == 3
    volts = solved(circuit, circuit.grid.z_ohm)[0]
    assert np.abs(volts - in_opendss(model.engine(), model, circuit)).max() < 1e-5 * 240


def test_neutral_voltages_are_those_of_opendss_for_any_earthing(tmp_path):
    _, area, _ = read(tmp_path, street(20))
    circuit = circuit_of(with_earthing_scaled(area, 10))
    drive = solved(circuit, circuit.grid.z_ohm)[1][-1]
    neutral_volt = (circuit.node_gain(circuit.grid.z_ohm) @ drive)[3::4]
    model, engine = read(tmp_path, street(2))[0], opendss(street(2))
    in_opendss(engine, model, circuit)
    engine.Circuit.SetActiveBus("h5")
    expected = complex(*engine.Bus.Voltages()[-2:])
    assert abs(expected) > 0.3
    assert neutral_volt[circuit.grid.bus_index["h5"]] == pytest.approx(expected, abs=1e-4)


def test_a_path_impedance_is_what_a_test_load_sees(tmp_path):
    model, _, circuit = read(tmp_path, street(1))
    path_ohm, share = circuit.path_impedance_ohm(circuit.grid.z_ohm)
    ports = [*circuit.ports, *(("m0", terminal) for _, terminal in circuit.ports)]
    flow = Flow(model.engine(), model.wiring, ports, 6)
    for k, s_va in enumerate(np.eye(6) * (5000 + 0j)):
        volts = flow.solve(s_va)
        seen_ohm = (volts[6 + k] - volts[k]) / np.conj(5000 / volts[k])
        assert path_ohm[k] == pytest.approx(seen_ohm, rel=1e-3)
    whole_ohm = circuit.whole_ohm(circuit.grid.z_ohm)
    assert share.shape == (len(whole_ohm), 4, 6)


def test_a_change_of_length_and_a_bad_neutral_joint_expand_exactly(tmp_path):
    longer = read(tmp_path, street(1, stretch=1.6))[2]
    circuit = read(tmp_path, street(1))[2]
    assert circuit.whole_ohm(longer.grid.z_ohm) == pytest.approx(
        longer.whole_ohm(longer.grid.z_ohm)
    )
    joints = circuit.expanded(np.array([np.ones((3, 3)), np.diag([0, 1, 0])]), np.array([1, 1]))
    assert joints[0] == pytest.approx(np.outer([1, 1, 1, -1], [1, 1, 1, -1]))
    assert joints[1] == pytest.approx(np.diag([0, 1, 0, 0]))


@pytest.mark.parametrize("extra", ["", "two neutrals", "branch without neutral"])
@pytest.mark.parametrize("lengths_only", [True, False])
def test_the_written_model_is_the_estimated_circuit(tmp_path, extra, lengths_only):
    model, _, circuit = read(tmp_path, street(1, extra=EXTRAS.get(extra, "")))
    grid, rng = circuit.grid, np.random.default_rng(1)
    r_factor, x_factor, neutral = rng.uniform(0.6, 1.6, (3, len(grid.segments), 1, 1))
    z_ohm = grid.z_ohm * r_factor
    if not lengths_only:
        z_ohm = z_ohm.real + 1j * x_factor * grid.z_ohm.imag + 0.004 * neutral * (grid.z_ohm != 0)
    z_ohm[0] = grid.z_ohm[0]
    changes = {}
    for segment, segment_ohm in zip(grid.segments[1:], z_ohm[1:], strict=True):
        changes |= divide_among_lines(segment, segment_ohm, lengths_only)
    engine = opendss(model.files(Corrections(changes), None)["corrected.dss"])
    assert np.abs(solved(circuit, z_ohm)[0] - in_opendss(engine, model, circuit)).max() < 1e-3


@pytest.mark.parametrize(
    "second",
    [
        "New Transformer.t2 buses=[sourcebus m4] conns=[delta wye] kvs=[11 .41] kvas=[250 250]",
        "New Vsource.other bus1=m3 basekv=.42 angle=-31 mvasc3=4 mvasc1=4",
    ],
)
def test_an_area_fed_at_two_buses_agrees_with_opendss(tmp_path, second):
    model, area, circuit = read(tmp_path, feeder(extra=second).text)
    assert area.solvable_supplies
    assert [supply.bus for supply in circuit.grid.supplies.values()] == [
        s.bus for s in area.supplies
    ]
    check(model, circuit)


def test_corrections_of_a_kron_reduced_record_still_apply(tmp_path):
    read(tmp_path, street(0.01))
    model = load_model(tmp_path / "a.dss", earth_currents=False)
    line, z_ohm = model.network.lines[0], line_ohm(opendss(street(0.01)), "main0a")
    assert line.z_ohm == pytest.approx(kron(z_ohm))
    engine = model.corrected(Corrections({line.key: LineChange(2 * line.z_ohm, None)}), None, False)
    assert kron(line_ohm(engine, "main0a")) == pytest.approx(2 * line.z_ohm)


def kron(z_ohm):
    return z_ohm[:3, :3] - np.outer(z_ohm[3, :3], z_ohm[3, :3]) / z_ohm[3, 3]


def test_supplies_on_other_phases_are_not_solvable(tmp_path):
    second = "New Vsource.other phases=1 bus1=m3.1 basekv=.24 angle=-30 z1=[.1 .1] z0=[.1 .1]"
    _, area, circuit = read(tmp_path, feeder(extra=second).text)
    assert not area.solvable_supplies
    assert circuit.grid.radial
