"""Frequencies, controlled capacitors and controlled switches, with OpenDSS as the judge."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import feeder, line_ohm, node_volts, opendss, r_error

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.network.tables import Corrections
from pp_impedance_est.tables.outputs import write_files

AT_50_HZ = "Set DefaultBaseFrequency=50"
TIE = "New Line.tie bus1=m0 bus2=m2 linecode=main length=90 units=m"
TRIPS = "phasetrip=800 groundtrip=400"
CONTROLS = {
    "recloser": f"New Recloser.c monitoredobj=Line.tie {TRIPS}",
    "relay": f"New Relay.c monitoredobj=Line.main0a switchedobj=Line.tie switchedterm=2 {TRIPS}",
    "fuse": "New Fuse.c monitoredobj=Line.tie ratedcurrent=400",
    "switch control": "New SwtControl.c switchedobj=Line.tie",
    "two reclosers": f"New Recloser.a monitoredobj=Line.tie {TRIPS} normal=closed\n"
    f"New Recloser.c monitoredobj=Line.tie monitoredterm=2 {TRIPS}",
}
BANK = "New Capacitor.bank bus1=m2 kv=0.416 kvar=10"
BANK_CONTROL = (
    "New CapControl.c capacitor=bank element=Line.main0a type=current onsetting=900 offsetting=800"
)


def at_60_hz_until(after_source="", at_the_end=""):
    text = feeder(poles=2, extra=at_the_end).text.replace("Frequency=50", "Frequency=60", 1)
    return text.replace("isc1=2500", f"isc1=2500 {after_source}")


@pytest.mark.parametrize(
    "text",
    [
        at_60_hz_until(f"\n{AT_50_HZ}"),
        at_60_hz_until(at_the_end=AT_50_HZ),
        at_60_hz_until("\nSet Frequency=50"),
        at_60_hz_until("\nSet BaseFrequency=50"),
        at_60_hz_until("frequency=50"),
    ],
    ids=["after the circuit", "at the end", "solution", "base", "source alone"],
)
def test_a_source_at_another_frequency_is_refused(tmp_path, text):
    assert not any(node_volts(opendss(text)).values())
    (path := tmp_path / "a.dss").write_text(text)
    with pytest.raises(
        pie.InputError, match=r"vsource.source: has a frequency.*before New Circuit"
    ):
        pie.simulate(path, 4)


def test_a_source_without_voltage_is_refused(tmp_path):
    path = feeder(extra="Edit Vsource.source pu=0").write(tmp_path / "a.dss")
    with pytest.raises(pie.InputError, match=r"vsource\.source: has no voltage"):
        load_model(path)


def test_a_late_frequency_that_the_source_shares_is_read_as_opendss_does(tmp_path):
    (path := tmp_path / "a.dss").write_text(at_60_hz_until("frequency=50\nSet Frequency=50"))
    for source in path, opendss(path):
        line = load_model(source).network.lines[0]
        assert line.z_ohm == pytest.approx(line_ohm(opendss(path), line.name))


def test_a_live_instance_with_a_late_frequency_is_told_so():
    with pytest.raises(pie.InputError, match="has a frequency of 60 Hz"):
        load_model(opendss(at_60_hz_until(at_the_end=AT_50_HZ)))


@pytest.mark.parametrize(
    "bank",
    [
        f"{BANK} states=[0]\n{BANK_CONTROL}",
        f"{BANK} numsteps=2 conn=delta states=[0 0]\n{BANK_CONTROL}",
        f"{BANK}\n{BANK_CONTROL}\nOpen Capacitor.bank 1",
        f"{BANK}\n{BANK_CONTROL}",  # which the control switches off
    ],
    ids=["off", "steps in delta", "opened", "switched off"],
)
def test_a_controlled_capacitor_is_a_customer_in_any_state(tmp_path, bank):
    path = feeder(poles=2, extra=bank).write(tmp_path / "a.dss")
    switched_on = opendss(path)
    switched_on("BatchEdit Load..* enabled=no\nSet ControlMode=off\nClose Capacitor.bank 1")
    switched_on.Capacitors.Name("bank")
    switched_on.Capacitors.States([1] * switched_on.Capacitors.NumSteps())
    switched_on("Solve")
    switched_on.Circuit.SetActiveElement("Capacitor.bank")
    full_var = 1000 * switched_on.CktElement.TotalPowers()[1]
    for source in path, opendss(path):
        network = load_model(source).network
        (customer,) = (c for c in network.customers if c.kind == "capacitor")
        assert len(customer.terminals) == 3
        assert customer.rated_va == pytest.approx(1j * full_var, rel=0.03)
        assert not network.mismatches and not network.shunts


def test_a_capacitor_that_is_off_stays_off_and_does_no_harm(case, tmp_path):
    recorded = replace(case.feeder.spoiled(), extra=f"{BANK} states=[0]\n{BANK_CONTROL}")
    path = recorded.write(tmp_path / "a.dss")
    result = pie.estimate(path, case.readings)
    homes = result.customers[result.customers.metered].reset_index(drop=True)
    homes = homes.assign(r_true_ohm=case.true_paths.r_true_ohm)
    assert result.verdict == "improved" and r_error(replace(result, customers=homes)).mean() < 0.1
    banks = result.apply(path).Capacitors
    banks.Name("bank")
    assert list(banks.States()) == [0]


def held_tie(kind, normal, state):
    if kind == "fuse":
        normal, state = (f"[{word} {word} {word}]" for word in (normal, state))
    return f"{TIE}\n{CONTROLS[kind]} normal={normal} state={state}"


def assert_stays(folder, path, corrections, closed):
    """Both written scripts give the voltages of a plain tie, in a daily solve as well."""
    model = load_model(path)
    write_files(folder, model.files(corrections, None))
    patched = opendss(path)
    patched(f'Redirect "{folder / "corrections.dss"}"')
    expected = node_volts(opendss(feeder(poles=2, extra=TIE * closed).text))
    for engine in opendss(folder / "corrected.dss"), patched, model.engine(corrections):
        assert node_volts(engine) == pytest.approx(expected, abs=1e-4)
        engine("Set Mode=daily Number=1\nSolve")
        assert node_volts(engine) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", CONTROLS)
@pytest.mark.parametrize("state", ["open", "closed"])
def test_a_control_holds_the_corrected_state(tmp_path, kind, state):
    path = feeder(poles=2, extra=held_tie(kind, state, state)).write(tmp_path / "a.dss")
    network = load_model(path).network
    (tie,) = network.open_switches if state == "open" else (n for n in network.lines if n.switch)
    assert not network.notes
    closed = state == "open"
    assert_stays(tmp_path, path, Corrections(switches={tie.key: closed}), closed)


@pytest.mark.parametrize("kind", CONTROLS)
@pytest.mark.parametrize(("normal", "state"), [("open", "closed"), ("closed", "open")])
def test_a_line_stays_in_the_state_that_it_was_estimated_in(tmp_path, kind, normal, state):
    path = feeder(poles=2, extra=held_tie(kind, normal, state)).write(tmp_path / "a.dss")
    (note,) = load_model(path).network.notes
    assert "line.tie at the next change of mode" in note
    assert_stays(tmp_path, path, Corrections(), state == "closed")


@pytest.mark.parametrize(
    "commands", ["Set Mode=daily Number=1\nOpen Line.tie 1", "~ normal=open\nSolve Mode=daily"]
)
def test_a_script_in_another_mode_has_the_switch_states_of_opendss(tmp_path, commands):
    extra = f"{TIE}\n{CONTROLS['recloser']}\n{commands}"
    path = feeder(poles=2, extra=extra).write(tmp_path / "a.dss")
    engine = opendss(path)
    engine.Circuit.SetActiveElement("Line.tie")
    assert engine.CktElement.IsOpen(1, 0)
    assert [line.name for line in load_model(path).network.open_switches] == ["tie"]


@pytest.mark.parametrize("action", [" action=open", "\n~ Action=o", "\nFuse.c.action=open"])
def test_a_fuse_may_be_opened_by_its_action(tmp_path, action):
    path = feeder(poles=2, extra=f"{TIE}\n{CONTROLS['fuse']}{action}").write(tmp_path / "a.dss")
    model = load_model(path)
    assert [line.name for line in model.network.open_switches] == ["tie"]
    write_files(tmp_path, model.files(Corrections(switches={"line.tie": True}), None))
    closed = opendss(tmp_path / "corrected.dss")
    expected = node_volts(opendss(feeder(poles=2, extra=TIE).text))
    assert node_volts(closed) == pytest.approx(expected, abs=1e-4)


def test_no_fuse_blows_under_simulated_demand(tmp_path):
    fuse = "New Fuse.f monitoredobj=Line.main1a ratedcurrent=0.1"
    plain, fused = (
        pie.simulate(feeder(poles=2, extra=extra).write(tmp_path / "a.dss"), 8).v_volt
        for extra in ("", fuse)
    )
    np.testing.assert_allclose(fused, plain)
