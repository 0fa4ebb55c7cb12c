from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cable_cases import MAINS, TYPES, catalogue, evidence_on, grid_of, model_of, script
from feeders import feeder, line_ohm, pandapower_net

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.cables.catalogue import read_catalogue
from pp_impedance_est.cables.naming import name_cables
from pp_impedance_est.cables.types import matrix_ohm
from pp_impedance_est.cables.writing import typed_lines
from pp_impedance_est.network.tables import Corrections, LineChange, NewType


@pytest.fixture
def named(tmp_path):
    def run(true=MAINS, recorded=("al240",) * 8, factors=None, types=None, **noise):
        model = model_of(script(recorded, factors), tmp_path / "model.dss")
        grid, truth = grid_of(model), grid_of(model_of(script(true), tmp_path / "true.dss"))
        evidence, types = evidence_on(grid, truth, **noise), types or catalogue()
        naming = name_cables(grid, types, evidence)
        run.model, run.typed = model, lambda: typed_lines(grid, types, naming, evidence)
        run.length_std = naming.length_std
        return {key.removeprefix("line."): line for key, line in naming.lines.items()}

    return run


def is_right(line, true):
    return abs(TYPES[line.cable_type][0] / TYPES[true][0] - 1) <= 0.1


def test_default_types_are_replaced_by_the_true_ones(named):
    lines = named(factors=np.random.default_rng(0).normal(1, 0.03, 99))
    for k, true in enumerate(MAINS):
        line = lines[f"main{k}a"]
        assert is_right(line, true) and line.cable_type_probability > 0.7
        assert line.cable_length_m == pytest.approx(30, rel=0.05)
        assert line.cable_type_probability + line.runner_up_probability <= 1
    thin = lines["main7b"]
    assert (thin.recorded_type, thin.rating_before_amp, thin.rating_amp) == ("al240", 360, 140)
    assert thin.resistance_ratio == pytest.approx(0.641 / 0.125, rel=0.1)
    assert thin.recorded_type_probability < 0.01 < 0.9 < lines["main1a"].recorded_type_probability
    assert {lines["main4a"].cable_type, lines["main4a"].alike_types} == {"al150", "cu95"}
    assert named.length_std < 0.08


def test_a_type_that_the_catalogue_lacks_is_not_named_surely(named):
    lines = named(true=["al240"] * 4 + ["al50"] * 4, types=catalogue(without="al50"))
    chances = [lines[f"main{k}a"].cable_type_probability for k in range(4, 8)]
    assert max(chances) < 0.7 and chances[-1] < 0.1
    assert lines["main7a"].recorded_type_probability < 0.01


def test_a_segment_of_two_types(named):
    lines = named(true=["al240"] * 4 + [("al240", "al50")] + ["al50"] * 3)
    assert (lines["main4a"].cable_type, lines["main4b"].cable_type) == ("al240", "al50")


def test_poor_lengths_are_found_out_and_make_no_right_type_wrong(named):
    lines = named(recorded=MAINS, factors=np.exp(np.random.default_rng(1).normal(0.2, 0.3, 99)))
    assert named.length_std > 0.15
    assert min(line.recorded_type_probability for line in lines.values()) > 0.05


def test_one_blunder_in_a_length_is_no_other_type(named):
    factors = np.ones(99)
    factors[3 * 4] = 0.125 / 0.206
    line = named(true=["al240"] * 8, factors=factors)["main4a"]
    assert line.cable_type == "al240" and line.cable_length_m == pytest.approx(30, rel=0.1)


def test_rough_zero_sequence_values_mislead_no_main_and_are_not_written(named):
    lines = named(types=catalogue(r0_factor=0.6))
    assert all(is_right(lines[f"main{k}a"], true) for k, true in enumerate(MAINS))
    assert not named.typed()


def test_readings_that_say_nothing_give_no_sure_type(named):
    assert max(line.cable_type_probability for line in named(noise_ohm=10).values()) < 0.8


def test_sure_types_are_written_as_the_models_own_linecodes(named):
    named(factors=np.random.default_rng(0).normal(1, 0.03, 99), noise_ohm=1e-4)
    changes = named.typed()
    engine = named.model.engine(Corrections(changes))
    assert {"line.main1a", "line.main7b", "line.service3"} <= changes.keys()
    engine.Lines.Name("main7b")
    assert (engine.Lines.LineCode(), engine.Lines.NormAmps()) == ("al50", 140)
    assert engine.Lines.Length() == pytest.approx(30, rel=0.01)
    assert line_ohm(engine, "main7b")[0, 0].real == pytest.approx(0.03 * 3.842 / 3, rel=0.01)


def test_a_new_type_never_takes_the_name_of_other_values(tmp_path):
    change = LineChange(
        0.06 * matrix_ohm(0.4 + 0.1j, 1.6 + 0.4j, (0, 1, 2)), None, NewType("al50", 2.0, np.nan)
    )
    hostile = replace(change, new_type=NewType('x" ~ r1=9\n', 2.0, np.nan))
    changes = {"line.main0a": change, "line.main0b": change, "line.main1a": hostile}
    engine = model_of(script(MAINS), tmp_path / "m.dss").engine(Corrections(changes))
    codes = [engine.Lines.LineCode() for _ in engine.Lines]
    assert codes[:2] == ["al50_", "al50_"] and codes[4] == "x____r1_9_" and codes[-3] == "al50"
    assert line_ohm(engine, "main1a") == pytest.approx(change.z_ohm)


def test_pandapower_gets_standard_types_and_parallel_cables_stay_parallel():
    true, net = (pandapower_net(feeder(main_code=code)) for code in ("main", "thin"))
    for network in (true, net):
        network.line.loc[0, "parallel"] = 2
    pp.create_std_type(
        net, dict(true.line.loc[0, true.line.columns.str.contains("_per_|max_i")]), "x"
    )
    net.std_types["line"] = {"good": net.std_types["line"]["x"] | {"max_i_ka": 0.21}}
    model = load_model(net)
    grid, types = grid_of(model), read_catalogue("model", model)
    evidence = evidence_on(grid, grid_of(load_model(true)), 1e-4)
    naming = name_cables(grid, types, evidence)
    first = naming.lines[grid.segments[1].lines[0].key]
    assert (first.cable_type, first.rating_before_amp, first.rating_amp) == ("good", 600, 420)
    sure = {key: line._replace(cable_type_probability=1) for key, line in naming.lines.items()}
    changes = typed_lines(grid, types, replace(naming, lines=sure), evidence)
    empty = pd.DataFrame(index=pd.Index([], dtype=object))
    line = model.corrected(Corrections(changes), (empty, empty), False).line
    assert line.std_type[0] == "good" and line.std_type[4] is None  # a service is no such cable
    assert line.loc[0, ["r_ohm_per_km", "max_i_ka"]].tolist() == pytest.approx([0.32, 0.21])
    assert line.length_km[0] == pytest.approx(true.line.length_km[0], rel=0.02)
