import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from report_cases import BAD_LINE, emptied, in_areas, with_coordinates, with_findings

import pp_impedance_est as pie
from pp_impedance_est.report.drawing.forest import spanning_forest
from pp_impedance_est.report.drawing.picture import Dots, Picture, Scale
from pp_impedance_est.report.drawing.svg import svg
from pp_impedance_est.report.drawing.tree_layout import tree_positions


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, name):
    """The points of the line with this id or, failing that, this label."""
    lines = {line.get_label(): line for line in ax.lines} | {a.get_gid(): a for a in ax.lines}
    points = lines[name].get_xydata()
    return points[np.isfinite(points).all(axis=1)]


def labels(texts):
    return [text.get_text() for text in texts]


@pytest.mark.parametrize("name", pie.plots.__all__)
def test_each_plot_returns_its_axes_and_draws_hostile_names(street_result, ax, name):
    assert getattr(pie.plots, name)(with_findings(street_result), ax) is ax
    assert ax.has_data()
    ax.figure.draw_without_rendering()


def test_without_axes_a_figure_is_made(street_result):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = pie.plots.feeder_map(street_result).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_the_tree_puts_the_bad_cable_at_its_recorded_distance(street_result, ax):
    pie.plots.feeder_map(street_result, ax)
    assert drawn(ax, "over 25% higher")[[0, -1], 0] == pytest.approx([120, 160])
    assert drawn(ax, "not determined, or fixed")[[0, -1], 0] == pytest.approx([120, 150])
    assert len(drawn(ax, "customer")) == 9
    assert len(drawn(ax, "phase changed")) == len(drawn(ax, "suspect meter")) == 1
    assert "1" in labels(ax.texts)


def test_the_map_uses_coordinates_and_fills_in_missing_ones(street_result, ax):
    result = with_coordinates(street_result, missing=["<u>pole0", "h4"])
    pie.plots.feeder_map(result, ax)
    end = result.buses.set_index("bus").loc["<u>pole1", ["x", "y"]].tolist()
    assert drawn(ax, "over 25% higher")[-1].tolist() == end
    assert len(drawn(ax, "customer")) == 9
    assert drawn(ax, "customer").min() > 990


def test_too_few_or_identical_coordinates_give_a_tree(street_result):
    few = with_coordinates(street_result, missing=street_result.buses["bus"][4:])
    for result in few, replace(few, buses=few.buses.assign(x=0.0, y=0.0)):
        assert "distance" in pie.plots.feeder_map(result, Figure().subplots()).get_xlabel()


def test_a_line_that_closes_a_loop_is_drawn(street_result, ax):
    lines = street_result.lines
    tie = lines[lines["line"] == "spare"].assign(from_bus="h3", to_bus="h8")
    pie.plots.feeder_map(replace(street_result, lines=pd.concat([lines, tie])), ax)
    ends = {tuple(point) for point in drawn(ax, "not determined, or fixed")}
    assert len(ends & {tuple(point) for point in drawn(ax, "customer")}) == 2


def test_a_crowded_tree_says_that_it_leaves_out_unloaded_lines(street_result, ax):
    lines = street_result.lines
    stubs = lines.loc[lines.index[lines["line"] == "spare"].repeat(300)]
    stubs = stubs.assign(to_bus=[f"stub{k}" for k in range(300)])
    pie.plots.feeder_map(replace(street_result, lines=pd.concat([lines, stubs])), ax)
    assert "301 unloaded lines" in ax.get_legend().get_title().get_text()
    assert len(drawn(ax, "customer")) == 9


def test_no_branches_of_a_deep_tree_overlap_or_cross():
    rng = np.random.default_rng(0)
    ends = np.arange(1, 3000)
    starts = np.where(rng.random(len(ends)) < 0.9, ends - 1, rng.integers(0, ends))
    lengths_m = rng.uniform(1, 9, len(ends))
    lines = pd.DataFrame(
        {"area": "a", "from_bus": starts, "to_bus": ends, "length_before_m": lengths_m}
    ).assign(status="recorded", length_m=lengths_m)
    forest = spanning_forest(lines, [("a", 0)])
    (x0, y0), (x1, y1) = tree_positions(forest)[0][forest.ends].transpose(1, 2, 0)
    overlap = (y1[:, None] == y1) & (x0[:, None] < x1) & (x0 < x1[:, None])
    assert overlap.sum() == len(lines)  # each with itself
    between = (y1[:, None] - y0) * (y1[:, None] - y1) < 0
    assert not (between & (x0[:, None] < x0) & (x0 < x1[:, None])).any()


def test_the_map_shows_the_suspect_stretches_and_the_edits(street_result, ax):
    pie.plots.feeder_map(with_findings(street_result), ax)
    assert np.unique(drawn(ax, "stretch with a failing joint")[:, 0]).tolist() == [0, 120, 160, 240]
    assert drawn(ax, "from its recorded joint")[[0, -1], 0].tolist() == [120, 240]
    assert len(drawn(ax, "switch in another state")) == 2


def test_a_change_steps_up_at_its_time(street_result, ax):
    result = with_findings(street_result)
    pie.plots.change_over_time(result, ax)
    assert drawn(ax, "the step that was found")[1:3].tolist() == [[3.75, 0], [3.75, 30]]
    assert drawn(ax, "measured")[:, 1] == pytest.approx(1000 * result.change_series["size_ohm"])
    with pytest.raises(pie.InputError, match="change=7"):
        pie.plots.change_over_time(result, ax, change=7)


def test_the_svg_puts_marks_where_its_ticks_say():
    dots = Dots(np.array([[20.0, 0.4]]), "red", 3, "dot")
    picture = Picture((5, 4), [dots], Scale("x", limits=(0, 30)), Scale("y", limits=(0, 1)))
    root = ElementTree.fromstring(svg(picture, 360))
    at = {
        label.text: re.findall(r"[\d.]+", label.get("transform"))
        for label in root.findall("{*}text")
    }
    x, y = re.findall(r"[\d.]+", root.find("{*}path[@stroke='red']").get("d"))[:2]
    assert [float(x), float(y)] == pytest.approx([float(at["20"][0]), float(at["0.4"][1])], abs=0.4)


def test_one_area_can_be_picked(street_result, ax):
    result = in_areas(street_result, ["improved"] * 3)
    pie.plots.feeder_map(result, ax, area=result.areas["area"][1])
    assert len(drawn(ax, "customer")) == 9
    with pytest.raises(pie.InputError, match="area='nope': give one of"):
        pie.plots.feeder_map(result, ax, area="nope")


def test_corrections_have_intervals_of_two_standard_deviations(street_result, ax):
    pie.plots.corrections(street_result, ax)
    bad = street_result.segments.set_index("first_line").loc[BAD_LINE]
    assert labels(ax.get_yticklabels())[0] == f"1. {BAD_LINE}"
    expected_ohm = bad.r_ohm - bad.r_before_ohm + np.array([-2, 2]) * bad.r_std_ohm
    assert drawn(ax, "higher")[:2, 0] == pytest.approx(1000 * expected_ohm)


@pytest.mark.parametrize("part", "rx")
def test_path_resistance_pairs_before_and_after(street_result, ax, part):
    pie.plots.path_resistance(street_result, ax, part=part)
    customers = street_result.customers.sort_values(f"{part}_ohm")
    for label, column in ("before", "_before"), ("after", ""), ("true", "_true"):
        assert drawn(ax, label)[:, 1] == pytest.approx(1000 * customers[f"{part}{column}_ohm"])


def test_voltage_fit_shows_volts_unless_levels_differ(street_result, ax):
    sample = street_result.voltages.copy()
    pie.plots.voltage_fit(street_result, ax)
    assert (drawn(ax, "after") == sample[["measured_volt", "after_volt"]].to_numpy()).all()
    sample.loc[sample["meter"] == "house0", ["measured_volt", "before_volt", "after_volt"]] *= 50
    mixed = pie.plots.voltage_fit(replace(street_result, voltages=sample), Figure().subplots())
    assert drawn(mixed, "after") == pytest.approx(100, abs=15)


def test_boxes_take_results_by_label(street_result, ax):
    pie.plots.power_flow_error_boxes({50: street_result, r"$\q$": street_result}, ax)
    ax.figure.draw_without_rendering()
    assert labels(ax.get_xticklabels()) == ["before", "50", r"$\q$"]
    tops = [box.get_path().vertices[:, 1].max() for box in ax.patches]
    errors = street_result.truth_errors.abs().quantile(0.75)
    assert tops == pytest.approx(errors[["before_volt", "after_volt", "after_volt"]].tolist())


def test_impedance_boxes_keep_the_sign(street_result, ax):
    pie.plots.impedance_error_boxes(street_result, ax)
    before, after = (box.get_path().vertices[:, 1] for box in ax.patches)
    assert before.min() < -10
    assert np.abs(after).max() < 10


@pytest.mark.parametrize("name", ["power_flow_error_boxes", "impedance_error_boxes"])
def test_boxes_need_a_truth(street_result, name):
    plot = getattr(pie.plots, name)
    with pytest.raises(pie.InputError, match=r"Result 'b' has no true model.*truth="):
        plot({"a": street_result, "b": emptied(street_result)})
    for wrong in {}, [street_result]:
        with pytest.raises(pie.InputError, match="Give a Result"):
            plot(wrong)


def test_an_unknown_part_is_refused(street_result):
    with pytest.raises(pie.InputError, match="part='z'"):
        pie.plots.corrections(street_result, part="z")
