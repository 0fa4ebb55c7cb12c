"""Four-core cables and earthed neutrals, with no options."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import SOURCE, alarms, feeder, node_volts, opendss

import pp_impedance_est as pie


def four_core():
    """Cores in a square, 13 mm apart: Carson's equations, and Kron's reduction of the neutral."""
    spots_m = 0.013 * np.array([0, 1, 1 + 1j, 1j])
    apart_m = np.abs(spots_m[:, None] - spots_m) + 0.0043 * np.eye(4)
    z_ohm = 0.32 * np.eye(4) + 0.0493 + 0.0628j * np.log(931 / apart_m)
    z_ohm = z_ohm[:3, :3] - np.outer(z_ohm[:3, 3], z_ohm[3, :3]) / z_ohm[3, 3]
    r, x = (
        " | ".join(" ".join(map(str, row)) for row in matrix) for matrix in (z_ohm.real, z_ohm.imag)
    )
    return (
        f"New LineCode.square nphases=3 units=km rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0|0 0|0 0 0]"
    )


def test_four_core_cables_behind_a_record_in_sequence_values(make_case):
    true = feeder(source=SOURCE + four_core(), main_code="square", kw=6.0)
    result = make_case(true, replace(true, main_code="main").spoiled()).estimate()
    assert (result.verdict, result.summary["method"]) == ("improved", "untransposed")
    assert not alarms(result)
    true_volt = result.summary["truth"]["after"]["v_p99_volt"]
    assert true_volt < min(0.2, result.summary["model_error_volt"])


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_lengths_alone_are_judged_against_the_unequal_phases(make_case):
    true = feeder(source=SOURCE + four_core(), main_code="square", kw=6.0)
    right, sequence = (
        make_case(true, replace(true, main_code=code).spoiled()).estimate(method="lle").summary
        for code in ("square", "main")
    )
    assert right["verdict"] == "improved"
    assert right["truth"]["after"]["v_p99_volt"] < right["model_error_volt"] < 0.3
    assert sequence["verdict"] == "doubtful"
    true_volt = sequence["truth"]["after"]["v_p99_volt"]
    assert sequence["model_error_volt"] == pytest.approx(true_volt, rel=0.2)


def earthed(stretch):
    """Three four-wire mains, and six houses with a rod of 3 ohms each."""
    rows = [
        "Set DefaultBaseFrequency=50",
        SOURCE,
        "New LineCode.main nphases=4 units=km rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .5]",
        "~ xmatrix=[.78|.7 .78|.68 .7 .78|.7 .68 .7 .79]",
        "New LineCode.drop nphases=2 units=km rmatrix=[1.25|.05 1.25] xmatrix=[.8|.71 .8]",
    ]
    for k in range(3):
        ends = f"bus1=m{k}.1.2.3.{4 if k else 0} bus2=m{k + 1}.1.2.3.4"
        rows.append(f"New Line.main{k} {ends} linecode=main length={0.1 * stretch}")
    for k in range(6):
        nodes = f"{k % 3 + 1}.4"
        rows += [
            f"New Line.drop{k} bus1=m{k // 2 + 1}.{nodes} bus2=h{k}.{nodes} linecode=drop"
            f" length={0.02 * stretch}",
            f"New Load.house{k} phases=1 bus1=h{k}.{nodes} kv=.24 kw=5 vminpu=0.5 vmaxpu=1.5",
            f"New Reactor.rod{k} phases=1 bus1=h{k}.4 r=3 x=0",
        ]
    return "\n".join([*rows, "Set VoltageBases=[11 0.416]", "CalcVoltageBases"])


def volts_under(engine, readings):
    """[step, house, phase and neutral] to earth, by OpenDSS."""
    rows = []
    for _, step in readings[readings.meter.str.startswith("house")].groupby("time"):
        engine("\n".join(f"Load.{r.meter}.kw={r.p_kw} kvar={r.q_kvar}" for r in step.itertuples()))
        volts = node_volts(engine)
        rows.append([[volts[f"h{k}.{node}"] for node in (k % 3 + 1, 4)] for k in range(6)])
    return np.array(rows)


@pytest.mark.parametrize("stretch", [1.0, 1.4])
def test_earth_rods(stretch, tmp_path):
    (truth := tmp_path / "truth.dss").write_text(earthed(1.0))
    (model := tmp_path / "model.dss").write_text(earthed(stretch))
    readings = pie.simulate(truth, 300, field=True)
    result = pie.estimate(model, readings)
    assert result.verdict == ("unchanged" if stretch == 1 else "improved")
    assert not alarms(result)
    true, found = (
        volts_under(engine, readings) for engine in (opendss(truth), result.apply(model))
    )
    error_volt = np.abs(np.diff(found)) - np.abs(np.diff(true))
    assert np.percentile(np.abs(error_volt), 99) < min(0.2, result.summary["model_error_volt"])
    neutral_volt = np.percentile(np.abs(true[..., 1]), 99, axis=0)
    assert result.customers.neutral_volt.to_numpy() == pytest.approx(neutral_volt, rel=0.06)
    assert result.customers.neutral_std_volt.between(0.01, 0.3 * neutral_volt).all()
