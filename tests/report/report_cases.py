"""A small feeder with hostile names, and variations on its result."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandapower as pp
import pandas as pd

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
