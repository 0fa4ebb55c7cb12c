"""Random scripts are read and corrected as OpenDSS computes them, and the guards catch the rest."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from feeders import STIFF, feeder, node_volts, opendss
from scipy import sparse
from table_flow import table_volts

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.opendss.flow import Flow
from pp_impedance_est.adapters.opendss.system import System
from pp_impedance_est.adapters.opendss.writing import writer
from pp_impedance_est.errors import ImpedanceError
from pp_impedance_est.network.areas import apply_corrections
from pp_impedance_est.network.tables import Corrections, LineChange, terminal_vector

CONDUCTORS = """
New WireData.w rac=.4 runits=km gmrac=.4 gmrunits=cm diam=1.1 radunits=cm normamps=200
New CNData.cn rac=.3 runits=km gmrac=.5 gmrunits=cm diam=1.4 radunits=cm k=13 diastrand=.16
~ gmrstrand=.063 rstrand=9 epsr=2.3 inslayer=.5 diains=2.7 diacable=3.3 normamps=250
New LineGeometry.pole nconds=4 nphases=3 reduce={reduce} cond=1 wire=w x=-.3 h=8 units=m
~ cond=2 wire=w x=0 h=8 cond=3 wire=w x=.4 h=8 cond=4 wire=w x=0 h=7.5
New LineGeometry.cable nconds=3 nphases=3 cond=1 cncable=cn x=-.1 h=-1 units=m
~ cond=2 cncable=cn x=0 h=-1 cond=3 cncable=cn x=.1 h=-1
New LineSpacing.three nconds=4 nphases=3 x=[-.3 0 .4 0] h=[8 8 8 7.5] units=m
New LineSpacing.four nconds=4 nphases=4 x=[-.3 0 .4 0] h=[8 8 8 7.5] units=m
New LineCode.three r1=.3 x1=.08 r0=1.1 x0=.3 units=km basefreq=50
New LineCode.four nphases=4 units=mi rmatrix=[.6|.08 .6|.08 .08 .6|.08 .08 .08 .8]
~ xmatrix=[1.2|1.1 1.2|1.07 1.1 1.2|1.1 1.07 1.1 1.2]
"""
KINDS = {
    3: [
        "linecode=three",
        "r1=.3 x1=.1 r0=1 x0=.4",
        "geometry=pole",
        "geometry=pole earthmodel=carson rho=30",
        "geometry=cable",
        "spacing=three wires=[w w w w]",
    ],
    4: ["linecode=four", "geometry=pole", "spacing=four wires=[w w w w]"],
}


def random_script(rng):
    """A tree of any kind of line behind a transformer, perhaps four-wire and with rods."""
    wires = int(rng.choice([3, 4]))
    nodes, neutral = (".1.2.3", 0) if wires == 3 else (".1.2.3.4", 4)
    rows = [
        f"Set DefaultBaseFrequency={rng.choice([50, 60])}",
        "New Circuit.c basekv=11 bus1=mv",
        f"New Transformer.t buses=[mv b0{nodes}] conns=[delta wye] kvs=[11 .4] kvas=[400 400]",
        CONDUCTORS.format(reduce="y" if wires == 3 else "n"),
        "New Reactor.star phases=1 bus1=b0.4 r=1 x=0" * (wires == 4),
    ]
    for k in range(1, 8):
        kind, km = rng.choice(KINDS[wires]), rng.uniform(0.02, 0.09)
        size = rng.choice([f"{km} units=km", f"{km * 1000} units=m", f"{km * 3281} units=ft"])
        ends = rng.permutation([f"b{rng.integers(k)}{nodes}", f"b{k}{nodes}"])
        load = rng.choice([f"phases=1 bus1=b{k}.{k % 3 + 1}.{neutral}", f"bus1=b{k} conn=delta"])
        rows += [
            f"New Line.l{k} bus1={ends[0]} bus2={ends[1]} {kind} normamps={90 + k} emergamps=133"
            f" faultrate=0.3 length={f'{km} units=km' if kind.startswith('r1') else size}",
            f"New Load.c{k} {load} kv=.4 kw=4",
        ]
        if wires == 4 and rng.random() < 0.3:
            rows.append(f"New Reactor.r{k} phases=1 bus1=b{k}.4 r={rng.uniform(1, 100)} x=0")
        if rng.random() < 0.1:
            rows.append(f"New Capacitor.k{k} bus1=b{k} kv=.4 kvar=5 conn=delta")
    return "\n".join(
        [*rows, "Set VoltageBases=[11 .4]", "CalcVoltageBases", rng.choice(["Solve", ""])]
    )


def assert_solves_alike(engine, model, network, rng):
    ports = [(c.bus, terminal) for c in network.customers for terminal in c.terminals]
    s_va = {
        c.key: rng.uniform(0, 3000, (1, 2 * len(c.terminals))).view(complex)
        for c in network.customers
    }
    volts = table_volts(network, s_va)
    ours = [np.nan_to_num(volts[bus][0]) @ terminal_vector(terminal) for bus, terminal in ports]
    flow = Flow(engine, model.wiring, ports, len(ports))
    assert np.abs(ours - flow.solve(np.hstack(list(s_va.values()))[0])).max() < 2e-3


def properties(engine):
    """Everything about the circuit's elements but the lines' impedances."""
    found = {}
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        compared = [
            "bus1",
            "bus2",
            "enabled",
            "normamps",
            "emergamps",
            "faultrate",
            "repair",
            "rho",
        ]
        compared = compared if name.startswith("Line.") else engine.CktElement.AllPropertyNames()
        results = ("WdgCurrents", "CMatrix")  # a capacitor without one shows stray memory
        found |= {(name, p): engine.Properties.Value(p) for p in compared if p not in results}
    return found


@pytest.mark.parametrize("seed", range(12))
def test_random_scripts_before_and_after(tmp_path, seed):
    rng = np.random.default_rng(seed)
    (path := tmp_path / "a.dss").write_text(random_script(rng))
    model = load_model(path)
    assert not model.network.mismatches
    assert_solves_alike(opendss(path), model, model.network, rng)
    changes = {}
    for line in model.network.lines:
        r, x = rng.uniform(0.6, 1.6, 2)
        longer = LineChange(r * line.z_ohm, r)
        other = LineChange(r * line.z_ohm.real + 1j * x * line.z_ohm.imag, None)
        changes[line.key] = longer if rng.random() < 0.5 else other
    edits = Corrections(changes)
    engine = opendss(model.files(edits, None)["corrected.dss"])
    assert properties(engine) == properties(opendss(path))
    assert_solves_alike(engine, model, apply_corrections(model.network, edits), rng)


def test_what_the_tables_cannot_hold_is_named_by_its_bus(tmp_path):
    """The service's neutral is earthed beside a main neutral that it is not joined to."""
    (path := tmp_path / "a.dss").write_text(f"""{STIFF}{CONDUCTORS.format(reduce="n")}
    New Line.a bus1=m0.1.2.3.0 bus2=m1.1.2.3.4 linecode=four length=200 units=m
    New Line.b bus1=m1.1.2.3.0 bus2=m2.1.2.3.4 linecode=four length=20 units=m
    New Load.one phases=1 bus1=m1.1.4 kv=.24
    New Load.two phases=1 bus1=m2.2.4 kv=.24""")
    assert list(load_model(path).network.mismatches) == ["m1"]


def test_a_model_that_would_give_other_voltages_is_not_written(tmp_path, monkeypatch):
    model = load_model(feeder().write(tmp_path / "a.dss"))
    line, edits_for = model.network.lines[0], writer.edits_for

    def faulty(*arguments):
        edits = edits_for(*arguments)
        return replace(edits, commands=[*edits.commands, "Edit Line.main2a length=150"])

    monkeypatch.setattr(writer, "edits_for", faulty)
    with pytest.raises(ImpedanceError, match=r"nothing was written\. From bus m3 on"):
        model.files(Corrections({line.key: LineChange(2 * line.z_ohm, 2.0)}), None)


def test_variables_and_options_beside_a_data_path_are_kept(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/loads.dss").write_text("New Load.x bus1=m0 kv=.416 kw=@demand")
    (path := tmp_path / "a.dss").write_text(
        f'Set DefaultBaseFrequency=50 DataPath="{tmp_path / "parts"}"\n{STIFF}\n'
        "var @demand=7 @part=loads\nRedirect @part.dss"
    )
    model = load_model(path)
    assert model.network.customers[0].rated_va.real == 7000
    assert opendss(model.files(Corrections(), None)["corrected.dss"]).Solution.Frequency() == 50


def test_a_live_instance_with_copied_elements_is_read(tmp_path):
    extra = """New Line.more like=main0a bus1=m4 bus2=y length=0.1 units=km
    New Load.more like=house0 bus1=y.2"""
    engine = opendss(feeder(extra=extra).text)
    assert node_volts(load_model(engine).engine()) == pytest.approx(node_volts(engine))


@pytest.mark.parametrize("spans", [1, 30])
def test_entries_of_the_impedance_matrix_are_those_of_the_inverse(tmp_path, spans):
    rows = ["New Circuit.c bus1=n0_0 basekv=0.4"]
    for way in range(60 // spans):  # many short spurs have sparse vectors, and long ones do not
        buses = ["n0_0", *(f"n{way}_{k + 1}" for k in range(spans))]
        rows += [f"New Line.{b} bus1={a} bus2={b} length=0.1" for a, b in pairwise(buses)]
    (tmp_path / "model.dss").write_text("\n".join(rows))
    engine = load_model(tmp_path / "model.dss").engine()
    system = System(engine, "model")
    inverse = np.pad(
        np.linalg.inv(sparse.csc_matrix(engine.YMatrix.getYsparse()).toarray()), (0, 1)
    )
    for bus in ("n0_1", f"n1_{spans}", f"n1_{spans // 2 + 1}"):
        indices = system.node_indices((bus, node) for node in range(4))
        np.testing.assert_allclose(
            system.impedance_ohm(indices), inverse[np.ix_(indices, indices)], rtol=1e-6
        )
