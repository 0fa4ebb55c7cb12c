"""Networks that the record lacks, against the OpenDSS models that gave the readings."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from click.testing import CliRunner
from feeders import opendss
from lane import household_kva, table, volts_of, wander

import pp_impedance_est as pie
from benchmarks import circuits, streets
from benchmarks.drawing import drawn_mains, true_mains
from benchmarks.scoring import alarms_of, voltage_error_volt
from pp_impedance_est.cli import main

TRUE = streets.street(18, seed=3)
NAMES = [house.name for house in TRUE.houses]
LISTED = pd.DataFrame({"meter": NAMES, "transformer": "t1"})
BARE = replace(TRUE, cables=(), houses=())
AT_TERMINALS = replace(BARE, houses=tuple(replace(h, bus="busbar") for h in TRUE.houses))
STAR = replace(
    TRUE,
    cables=tuple(
        streets.Cable(f"stub{k}", "busbar", h.bus, streets.SERVICES[0], 1.0, h.phases)
        for k, h in enumerate(TRUE.houses)
    ),
)


def readings_of(street, steps=480, seed=0, noise_volt=0.15):
    rng = np.random.default_rng(seed)
    kva = household_kva(rng, steps, len(street.houses))
    volts = volts_of(street.script, kva, rng) + rng.normal(0, noise_volt, kva.shape)
    return table([house.name for house in street.houses], kva, volts)


@pytest.fixture(scope="module")
def readings():
    return readings_of(TRUE)


@pytest.fixture(scope="module")
def listed(readings, tmp_path_factory):
    lump = "New Load.lump bus1=busbar kv=.416 kw=36 kvar=9 daily=default"
    model = BARE.with_commands(lump).write(tmp_path_factory.mktemp("listed") / "model.dss")
    spots = LISTED.assign(x=np.arange(len(NAMES)) * 10.0, y=5.0)
    return model, pie.estimate(model, readings, meter_list=spots)


def check_drawn(result, model, limit_volt=0.3):
    error_volt = voltage_error_volt(result, model, TRUE, instant=False)
    assert error_volt < min(limit_volt, result.summary["model_error_volt"])
    assert (result.verdict, alarms_of(result)) == ("improved", "")
    assert set(result.lines.status) == {"drawn"}
    true, drawn = true_mains(TRUE), drawn_mains(result)
    assert {homes for homes, r_ohm in true.items() if r_ohm > 0.02} <= drawn.keys()
    assert all(homes in true for homes, support in drawn.items() if support > 0.8)


@pytest.mark.parametrize("record", [AT_TERMINALS, STAR], ids=["terminals", "star"])
def test_the_tree_is_drawn(record, readings, tmp_path):
    model = record.write(tmp_path / "model.dss")
    result = pie.estimate(model, readings, truth=TRUE.write(tmp_path / "true.dss"))
    check_drawn(result, model)
    assert {cable.name for cable in record.cables} <= set(result.lines.line)
    assert result.customers.r_before_ohm.max() < 0.002
    truth = result.summary["truth"]
    assert truth["after"]["v_p99_volt"] < 0.3 < 2 < truth["before"]["v_p99_volt"]
    assert result.summary["correction_volt"] == pytest.approx(truth["before"]["v_p99_volt"], 0.3)
    assert pie.validate(model, readings, result).verdict == "improved"


def test_listed_meters_take_over_a_lumped_load(listed, readings):
    model, result = listed
    check_drawn(result, model)
    engine = result.apply(model)
    kw = {load.Name(): load.kW() for load in engine.Loads}
    energy = readings.groupby("meter").p_kw.sum()
    assert kw == pytest.approx(dict(36 * energy / energy.sum()), rel=1e-4)
    assert {load.Daily() for load in engine.Loads} == {"default"}
    engine("Solve")
    assert min(engine.Circuit.AllBusMagPu()) > 0.96 and max(engine.Circuit.AllBusMagPu()) < 1.03


def test_a_drawn_result_is_saved_with_its_map_and_applies_again(listed, tmp_path):
    model, result = listed
    result.save(tmp_path)
    assert "electrical equivalents" in (tmp_path / "report.html").read_text(encoding="utf-8")
    features = json.loads((tmp_path / "lines.geojson").read_text())["features"]
    assert [f["properties"]["line"] for f in features] == list(result.lines.line)
    service = next(f for f in features if f["properties"]["to_bus"] == "house7")
    assert service["geometry"]["coordinates"][1] == [70, 5]
    loaded = pie.load_result(tmp_path)
    edited = opendss(model)
    edited(f'Redirect "{tmp_path / "corrections.dss"}"')
    volts = []
    for engine in (loaded.apply(model), opendss(tmp_path / "corrected.dss"), edited):
        engine("Solve")
        volts.append(sorted(engine.Circuit.AllBusVMag()))
    assert volts[0] == pytest.approx(volts[1]) and volts[0] == pytest.approx(volts[2])
    with pytest.raises(pie.InputError, match="corrected already"):
        loaded.apply(tmp_path / "corrected.dss")


def test_keeping_the_topology_draws_nothing_and_states_the_lack(readings, tmp_path):
    model = AT_TERMINALS.write(tmp_path / "model.dss")
    result = pie.estimate(model, readings, mend_topology=False)
    assert result.lines.empty
    error_volt = voltage_error_volt(result, model, TRUE, instant=False)
    assert 0.7 * error_volt < result.summary["model_error_volt"] < 3 * error_volt


@pytest.mark.parametrize("seed", range(4))
def test_a_true_star_stays(seed, tmp_path):
    cables = tuple(replace(cable, metres=15 + 2 * k) for k, cable in enumerate(STAR.cables))
    true = replace(STAR, cables=cables)
    record = replace(streets.misrecorded(true, np.random.default_rng(seed)), transformer_kva=250)
    result = pie.estimate(record.write(tmp_path / "model.dss"), readings_of(true, seed=seed))
    assert set(result.lines.from_bus) == {"busbar"} and "drawn" not in set(result.lines.status)


def test_a_main_on_the_wrong_joint_is_moved_and_keeps_its_name(tmp_path):
    true = streets.street(30, seed=1)
    side = max(
        (main for main in true.mains if 3 < true.houses_fed[main.name] < 12),
        key=lambda main: true.path_ohm(main.start).real,
    )
    record = streets.misrecorded(true, np.random.default_rng(0))
    model = record.with_cable(side.name, start=true.mains[0].end).write(tmp_path / "model.dss")
    result = pie.estimate(model, readings_of(true))
    (move,) = result.topology_changes.itertuples()
    assert (move.element, move.kind, move.after, move.written) == (
        side.name,
        "route",
        side.start,
        True,
    )
    assert voltage_error_volt(result, model, true, instant=False) < 0.3
    assert f"Main {side.name} leaves from bus {side.start}" in str(result)
    result.save(tmp_path / "out")


def test_listed_homes_get_services_from_a_recorded_route(readings, tmp_path):
    lost = {service.end: service for service in TRUE.services[4:7]}
    record = replace(
        TRUE,
        cables=tuple(cable for cable in TRUE.cables if cable.end not in lost),
        houses=tuple(house for house in TRUE.houses if house.bus not in lost),
    )
    rows = [(h.name, lost[h.bus].start) for h in TRUE.houses if h.bus in lost]
    model = record.write(tmp_path / "model.dss")
    result = pie.estimate(model, readings, meter_list=pd.DataFrame(rows, columns=["meter", "bus"]))
    assert (result.lines.status == "drawn").sum() == 3
    assert voltage_error_volt(result, model, TRUE, instant=False) < 0.3


def test_branches_of_one_phase_with_errors_that_linger_and_are_shared(tmp_path):
    """As real readings are: lag-one correlation of 0.5, heavy tails, and unseen neighbours."""
    cables, houses, rng = [], [], np.random.default_rng(0)
    for k in range(15):
        above = f"pole{k - 1}" if k % 5 else "busbar"
        cables.append(streets.Cable(f"main{k}", above, f"pole{k}", streets.MAINS[7], 40))
        cables.append(streets.Cable(f"s{k}", f"pole{k}", f"home{k}", streets.SERVICES[0], 15, (1,)))
        houses.append(streets.House(f"house{k}", f"home{k}", (1,)))
    true = streets.Street(tuple(cables), tuple(houses), 250)
    readings = readings_of(true, 960, noise_volt=0)
    tails = 0.06 * rng.standard_t(5, (960, 15)) + 0.08 * wander(rng, (960, 15), 0.5)
    readings["v_volt"] += (tails + 0.1 * wander(rng, (960, 3), 0.5).repeat(5, axis=1)).ravel()
    model = replace(true, cables=(), houses=()).write(tmp_path / "model.dss")
    result = pie.estimate(model, readings, meter_list=LISTED[:15])
    assert result.customers.phase.nunique() == 1
    assert drawn_mains(result).keys() == true_mains(true).keys()


@pytest.mark.parametrize("style", circuits.STYLES)
def test_split_phase_homes_at_their_transformers(style, tmp_path):
    true = replace(circuits.circuit(4, seed=2), style=style)
    text = "\n".join(row for row in true.script.splitlines() if not row.startswith("New Line.to_"))
    for home in true.homes:
        text = text.replace(f"bus1={home}.", f"bus1={true.unit_of(home)}.")
    (model := tmp_path / "model.dss").write_text(text)
    result = pie.estimate(model, circuits.readings(replace(true, style="across")))
    error_volt = circuits.voltage_error_volt(result.apply(model), true)
    assert error_volt < min(0.3, result.summary["model_error_volt"])


def test_a_busbar_with_a_neutral_of_its_own(readings, tmp_path):
    script = BARE.script.replace("sourcebus busbar]", "sourcebus busbar.1.2.3.4]")
    rod = "New Reactor.rod phases=1 bus1=busbar.4 r=10 x=0\nSet Volt"
    (model := tmp_path / "model.dss").write_text(script.replace("Set Volt", rod))
    engine = pie.estimate(model, readings, meter_list=LISTED).apply(model)
    engine("Solve")
    engine.Circuit.SetActiveElement("Reactor.rod")
    assert engine.CktElement.CurrentsMagAng()[0] < 1e-3
    assert engine.Circuit.TotalPower()[0] == pytest.approx(-readings.p_kw.mean() * 18, rel=0.03)


def pandapower_error_volt(net, readings):
    """Return the rms error of runpp_3ph at the homes, with each step's mean by phase taken out."""
    loads, errors = net.asymmetric_load, []
    phase = loads[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().argmax(axis=1)
    for _, step in list(readings.groupby("time"))[:12]:
        step = step.set_index("meter").loc[loads.name]
        for k, letter in enumerate("abc"):
            loads[f"p_{letter}_mw"] = step.p_kw.to_numpy() / 1000 * (phase == k)
            loads[f"q_{letter}_mvar"] = step.q_kvar.to_numpy() / 1000 * (phase == k)
        pp.runpp_3ph(net, numba=False)
        v_pu = net.res_bus_3ph.loc[loads.bus, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
        base_volt = net.bus.vn_kv[loads.bus].to_numpy() * 1000 / np.sqrt(3)
        error = step.v_volt - base_volt * v_pu[range(len(phase)), phase]
        errors.append(error - error.groupby(phase).transform("mean"))
    return np.sqrt(np.mean(np.square(errors)))


def test_from_nothing_to_a_pandapower_net(readings):
    net, result = pie.draw(readings, 416)
    assert sorted(net.asymmetric_load.name) == sorted(NAMES)
    assert list(net.res_line_impedance.line) == list(net.line.name)
    assert pandapower_error_volt(net, readings) < 0.17  # the noise is 0.15 V
    assert abs(result.summary["level_error_volt"]) < 0.5


def test_from_nothing_on_the_command_line(readings, tmp_path):
    readings.to_csv(tmp_path / "meters.csv", index=False)
    arguments = ["draw", str(tmp_path / "meters.csv"), "--out", str(tmp_path / "out"), "--voltage"]
    assert CliRunner().invoke(main, [*arguments, "240/416", "--format", "opendss"]).exit_code == 0
    assert sorted(opendss(tmp_path / "out/corrected.dss").Loads.AllNames()) == sorted(NAMES)
    for level, words in (("690", "about 24"), ("high", "not known"), ("3x230", "Choose opendss")):
        assert words in CliRunner().invoke(main, [*arguments, level]).output


def test_from_nothing_behind_a_pole_transformer():
    true = circuits.circuit(1, seed=5, most_homes=8)
    engine, result = pie.draw(circuits.readings(true), "120/240", format="opendss")
    engine("Solve")
    assert len(true.homes) > 3 and engine.Solution.Converged()
    assert result.summary["fit_after"]["rms_volt"] < 1.2 * result.summary["noise_volt"] < 0.3


def test_from_nothing_in_a_three_wire_network():
    rows = [
        "New Circuit.c basekv=11",
        "New Transformer.t buses=[sourcebus m0.1.2.3.4] conns=[delta wye] kvs=[11 .23] xhl=4",
    ]
    rows += [f"New Line.m{k} bus1=m{k} bus2=m{k + 1} r1=.4 x1=.08 length=.05" for k in range(4)]
    pairs = ["1.2", "2.3", "3.1"] * 4
    for k, pair in enumerate(pairs):
        rows.append(f"New Line.d{k} bus1=m{k // 3 + 1} bus2=h{k} r1=.9 x1=.09 length=.02")
        rows.append(f"New Load.h{k} phases=1 bus1=h{k}.{pair} kv=.23 kw=3 vminpu=.7")
    rng = np.random.default_rng(0)
    kva = pd.DataFrame(household_kva(rng, 480, 12), columns=[f"h{k}" for k in range(12)])
    volts = circuits.load_volts(opendss("\n".join(rows)), kva) + rng.normal(0, 0.1, kva.shape)
    engine, result = pie.draw(
        table(kva.columns, kva.to_numpy(), volts.to_numpy()), "3x230", format="opendss"
    )
    error_volt = circuits.load_volts(engine, kva[:48]) - volts[:48]
    assert error_volt.to_numpy().std() < 0.15 and len(drawn_mains(result)) == 3


def test_a_pandapower_net_with_its_homes_at_the_busbar(readings):
    net = pp.create_empty_network()
    grid, busbar = pp.create_bus(net, 11), pp.create_bus(net, 0.416, name="busbar")
    pp.create_ext_grid(net, grid, 1.02, s_sc_max_mva=95, rx_max=0.25, x0x_max=1, r0x0_max=0.3)
    pp.create_transformer_from_parameters(
        net, grid, busbar, 0.154, 11, 0.416, 1, 4.12, 0, 0, 150, name="t1", vector_group="Dyn",
        vk0_percent=4.12, vkr0_percent=1, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9,
    )  # fmt: skip
    pp.create_load(net, busbar, 0.03, name="lump")
    for house in TRUE.houses[:9]:
        power = {f"p_{' abc'[house.phases[0]]}_mw": 0.003}
        pp.create_asymmetric_load(net, busbar, name=house.name, **power)
    before = pp.to_json(net)
    corrected = pie.estimate(net, readings, meter_list=LISTED[9:]).apply(net)
    assert pp.to_json(net) == before and not corrected.load.in_service.any()
    assert corrected.asymmetric_load.bus.nunique() == len(NAMES)
    assert pandapower_error_volt(corrected, readings) < 0.17


def test_names_stay_text_in_opendss(readings, tmp_path):
    odd = {"house1": "Müller 12.a", "house2": 'x" !kw=9', "house3": "busbar"}
    model = BARE.write(tmp_path / "model.dss")
    result = pie.estimate(model, readings.replace(odd), meter_list=LISTED.replace(odd))
    assert {name.lower() for name in odd.values()} < set(result.apply(model).Loads.AllNames())


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("meter,transformer\nhouse1,t1\nHouse1,t1", "row 3: meter 'House1' is listed twice.*row 2"),
        ("meter;transformer\nhouse1;t2", r"row 2: transformer 't2' .*nearest: 't1'"),
        ("meter,bus\nhouse1,nowhere", "row 2: bus 'nowhere'"),
        ("meter,transformer\nhouse1,", "no transformer and no bus"),
        ("meter,transformer,phase\nhouse1,t1,q", "'q' is no phase"),
        ("meter,transformer,x,y\nhouse1,t1,1,", "not two numbers"),
        ("name,street\nhouse1,t1", "needs a header"),
        ("meter,transformer", "lists no meter"),
    ],
)
def test_a_faulty_meter_list_is_refused_with_its_row(rows, words, readings, tmp_path):
    (tmp_path / "list.csv").write_text(rows)
    with pytest.raises(pie.InputError, match=f"list.csv.*{words}"):
        pie.estimate(BARE.write(tmp_path / "model.dss"), readings, meter_list=tmp_path / "list.csv")


def test_a_listed_meter_without_readings_is_named(readings, tmp_path):
    pd.DataFrame({"Meter": [*NAMES, "ghost"], "Trafo": "T1"}).to_excel(tmp_path / "list.xlsx")
    model = BARE.write(tmp_path / "model.dss")
    result = pie.estimate(model, readings, meter_list=tmp_path / "list.xlsx")
    assert any("no readings: ghost" in warning for warning in result.warnings)
    assert "ghost" in result.apply(model).Loads.AllNames()
