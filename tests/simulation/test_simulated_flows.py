"""The simulator's power flows against OpenDSS's, and models that cannot carry the demand."""

import numpy as np
import pytest
from click.testing import CliRunner
from feeders import feeder

import pp_impedance_est as pie
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.adapters.opendss.flow import Flow
from pp_impedance_est.cli import main
from pp_impedance_est.simulation import appliances, thevenin
from pp_impedance_est.simulation.channels import busbar_channels, customer_channels

DELTA_AND_SUN = """
New Load.works phases=3 conn=delta bus1=m2 kv=0.416 kw=12
New Generator.roof phases=1 bus1=h0.1 kv=0.24 kw=4
New Capacitor.bank bus1=m1 kv=0.416 kvar=10
"""
REGULATED = """
New Transformer.reg buses=[m2 r0] kvs=[0.416 0.416] kvas=[200 200] xhl=1
New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio=2
New Line.on bus1=r0 bus2=r1 linecode=main length=80 units=m
New Load.far bus1=r1 kv=0.416 kw=90
"""
FOUR_WIRES = """
New LineCode.four nphases=4 units=km rmatrix=[.4|.05 .4|.05 .05 .4|.05 .05 .05 .6]
~ xmatrix=[.75|.68 .75|.66 .68 .75|.68 .66 .68 .75]
New Line.four bus1=m2.1.2.3.0 bus2=f.1.2.3.4 linecode=four length=120 units=m
New Reactor.rod phases=1 bus1=f.4 r=5 x=0
New Load.farm phases=1 bus1=f.2.4 kv=0.24 kw=5
"""
IDLE_NEUTRAL = FOUR_WIRES.replace("f.2.4 kv", "f.2.0 kv").replace("New Reactor", "! New Reactor")
WEAK_SPUR = """
New Line.spur bus1=m1 bus2=barn linecode=service length=900 units=m
New Load.barn phases=1 bus1=barn.1 kv=0.24 kw=40
"""


@pytest.mark.parametrize("dense", [0, 1000], ids=["sparse", "dense"])
@pytest.mark.parametrize(
    "extra",
    [DELTA_AND_SUN, REGULATED, FOUR_WIRES, IDLE_NEUTRAL],
    ids=["delta", "taps", "rod", "earth return"],
)
def test_voltages_are_those_of_opendss(extra, dense, tmp_path, monkeypatch):
    monkeypatch.setattr(thevenin, "DENSE_ADVANTAGE", dense)
    monkeypatch.setattr(thevenin, "CONTROL_STEPS", 1)
    model = load_model(feeder(poles=2, extra=extra).write(tmp_path / "model.dss"))
    loads = customer_channels(model.network)
    ports = [channel.port for channel in loads + busbar_channels(model.network)]
    rng = np.random.default_rng(0)
    s_va = appliances.powers_va([channel.customer for channel in loads], 1440, rng)[::90]
    source = rng.uniform(0.97, 1.03, len(s_va))
    flow = Flow(model.engine(), model.wiring, ports, len(loads))
    expected = np.abs([flow.solve(s, factor) for s, factor in zip(s_va, source, strict=True)])
    found = thevenin.Thevenin(model, ports, len(loads)).volts(s_va, source)
    assert found == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("habits", [(), ["minutes"]])
def test_only_demand_behind_a_bottleneck_is_lowered(habits, tmp_path):
    weak = feeder(poles=2, extra=WEAK_SPUR).write(tmp_path / "weak.dss")
    with pytest.warns(UserWarning, match="power of barn was scaled down"):
        readings = pie.simulate(weak, 96, habits=habits)
    light = pie.simulate(weak, 96, habits=habits, load_scale=0.01)
    share = readings.groupby("meter").p_kw.sum() / (100 * light.groupby("meter").p_kw.sum())
    assert share["barn"] < 0.5
    assert share.filter(like="house").to_numpy() == pytest.approx(1)
    assert 0.75 * 245 < readings.v_volt.min() < 0.95 * 245
    with pytest.raises(pie.ConvergenceError, match="lower --load-scale"):
        pie.simulate(weak, 96, habits=habits, load_scale=2)


def test_the_command_takes_habits_and_says_what_it_lowered(tmp_path):
    weak, out = feeder(poles=2, extra=WEAK_SPUR).write(tmp_path / "weak.dss"), tmp_path / "m.csv"
    flags = ["--steps", "96", "--habit", "instant", "--habit", "no-q", "--out", str(out)]
    done = CliRunner().invoke(main, ["simulate", str(weak), *flags])
    assert "barn was scaled down" in done.output
    assert f"{96 * 3 * 10:,} simulated readings" in done.output
    assert out.read_text().splitlines()[1].split(",")[4] == ""
