"""A small feeder with hostile names, and variations on its result."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandapower as pp
import pandas as pd

from pp_impedance_est.tables import public

NAME = """<script>alert("1")</script>'&{{ 7*7 }}"""
BAD_LINE, MOVED, REVERSED = r"$\nope{$ <b>'x'", f"moved {NAME}", r"$x$ <i>$\q$"
TABLES = "areas meters lines segments customers suspects phase_changes buses voltages"


def add_house(net, bus, name, phase):
    power = {f"p_{phase}_mw": 0.005, f"q_{phase}_mvar": 0.001}
    pp.create_asymmetric_load(net, bus, name=name, **power)


def two_streets():
    net = pp.create_empty_network()
    grid, busbar = pp.create_bus(net, 20, name="grid"), pp.create_bus(net, 0.4, name="$bar$")
    pp.create_ext_grid(net, grid, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer_from_parameters(
        net, grid, busbar, 0.4, 20, 0.4, 1, 4, 0, 0, shift_degree=150, vector_group="Dyn",
        vk0_percent=4, vkr0_percent=1, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9,
    )  # fmt: skip

    def cable(start, name, km, r_ohm_per_km, end_name):
        end = pp.create_bus(net, 0.4, name=end_name)
        pp.create_line_from_parameters(
            net, start, end, km, r_ohm_per_km, 0.08, 0, 0.2, name=name,
            r0_ohm_per_km=3 * r_ohm_per_km, x0_ohm_per_km=0.24, c0_nf_per_km=0,
        )  # fmt: skip
        return end

    poles = [busbar]
    for k, start in enumerate((0, 1, 1)):
        name = BAD_LINE if k == 1 else f"main{k}"
        poles.append(cable(poles[start], name, 0.12, 0.4, f"<u>pole{k}"))
    # Two houses on one phase of a pole tell its main from their services.
    for k in range(9):
        bus = cable(poles[1 + k // 3], f"service{k}", 0.02 + 0.002 * k, 1.2, f"h{k}")
        add_house(net, bus, {3: MOVED, 7: REVERSED}.get(k, f"house{k}"), "abcaabbcc"[k])
    cable(poles[1], "spare", 0.03, 0.4, "nowhere")
    return net


def with_verdict(result, verdict, **summary):
    return replace(
        result,
        summary=result.summary | {"verdict": verdict, "reason": "some reason"} | summary,
        areas=result.areas.assign(verdict=verdict),
    )


def with_coordinates(result, missing=()):
    order = np.arange(len(result.buses), dtype=float)
    order[result.buses["bus"].isin(missing)] = np.nan
    return replace(result, buses=result.buses.assign(x=1000 + order, y=1000 + order**2 / 10))


def emptied(result):
    nothing = dict.fromkeys(result.summary["fit_before"])
    bare = with_verdict(
        result, "not estimated", fit_before=nothing, fit_after=nothing, noise_volt=None,
        method=None, truth=None, assumptions=[],
    )  # fmt: skip
    return replace(bare, **{name: getattr(bare, name)[:0] for name in TABLES.split()})


def in_areas(result, verdicts):
    """A copy of the feeder for each verdict."""

    def copied(name, k):
        table = getattr(result, name).assign(area=f"${k}$ {NAME}")
        if "segment" in table:
            table["segment"] += k * len(result.segments)
        return table.assign(verdict=verdicts[k]) if name == "areas" else table

    tables = {
        name: pd.concat([copied(name, k) for k in range(len(verdicts))], ignore_index=True)
        for name in TABLES.split()
    }
    warnings = [f"Area ${k}$ {NAME}: {NAME * 4}" for k in range(len(verdicts))]
    return replace(with_verdict(result, verdicts[0], warnings=warnings), **tables)


def with_findings(result):
    """One of each finding, made up."""
    area, lines = result.areas["area"][0], result.lines
    times = pd.date_range("2026-03-25 06:00", periods=12, freq="12h", tz="Europe/Berlin")
    changes = [
        (times[3].isoformat(), "switching", "spare", "", np.nan, np.nan, np.nan, area),
        (times[2].isoformat(), "joint", "main2", "b", 0.08, 0.004, 120.0, area),
        (times[7].isoformat(), "joint", f"main0 {BAD_LINE}", "neutral", 0.03, 0.002, 160.0, area),
    ]
    series = [
        (2, t.isoformat(), 0.03 * (k >= 7) + k % 3 / 1000, 0.002) for k, t in enumerate(times)
    ]
    edits = [
        ("service2", "service", "<u>pole0", "<u>pole2", 0.8, False, "<u>pole1", "house2", area),
        ("main2", "switch", "closed", "open", 0.999, True, "", "house6 house8", area),
    ]
    ratio = lines["line"].map({"main0": 0.5, "service1": 3.0, "main2": 2.0}).fillna(1.0)
    types = pd.DataFrame({
        "cable_type": np.where(lines["segment"].isna(), None, f"4x50 {NAME}"),
        "cable_type_probability": 0.93, "cable_length_m": lines["length_before_m"] + 1,
        "runner_up": "4x70", "runner_up_probability": 0.05, "alike_types": "3x50; 4x35 Cu",
        "recorded_type": "4x95", "recorded_type_probability": np.where(ratio == 1, 0.9, 0.001),
        "resistance_ratio": ratio, "rating_before_amp": 210.0, "rating_amp": 140.0,
    })  # fmt: skip
    profile = [
        (NAME, bus, "a", above, km * 1000, 1 - km / 200, 1 - km / 100, 1 - km / 90, 7200.0,
         times[0].isoformat())
        for km, (above, bus) in enumerate([("", NAME), (NAME, "$p1$"), ("$p1$", "p2")])
    ]  # fmt: skip
    headline = {"model_error_volt": 0.123, "correction_volt": 4.56, "voltage_sampling": "snapshot"}
    return replace(
        result,
        summary=result.summary | headline | {"narrow_by": "A busbar meter would narrow it most."},
        areas=result.areas.assign(**headline),
        lines=lines.join(types),
        customers=result.customers.assign(neutral_volt=1.25, neutral_std_volt=0.125),
        profile=pd.DataFrame(profile, columns=public.PROFILE_COLUMNS),
        changes=pd.DataFrame(changes, columns=public.CHANGES_COLUMNS),
        change_series=pd.DataFrame(series, columns=public.CHANGE_SERIES_COLUMNS),
        topology_changes=pd.DataFrame(edits, columns=public.TOPOLOGY_CHANGES_COLUMNS),
        unmetered_demand=pd.DataFrame(
            [("h6", "b", 2.5, "house6", area)], columns=public.UNMETERED_DEMAND_COLUMNS
        ),
    )


def without_headline(result):
    """As the first release saved it."""
    return replace(
        result, summary={k: v for k, v in result.summary.items() if k != "model_error_volt"}
    )


class Page(HTMLParser):
    """The tags of a page, its words by section, and the words in its images."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.images, self._words, self._section = [], [], {}, ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        if tag == "section":
            self._section = dict(attrs)["id"]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].split(",")[1]))
            self.images.append([text.text for text in svg.findall(".//{*}text")])

    def handle_data(self, data):
        self._words.setdefault(self._section, []).append(data)

    def text(self, section=""):
        return re.sub(r"\s+", " ", " ".join(self._words[section]))
