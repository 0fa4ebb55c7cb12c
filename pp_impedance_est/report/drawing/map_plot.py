"""The maps of the corrections and of the headroom."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, some
from ...tables.public import ResultTables
from .. import findings
from . import style
from .forest import Forest, spanning_forest
from .geography import model_positions
from .picture import Caption, Curve, Dots, Picture, Scale, Tag, empty
from .tree_layout import tree_positions

_LARGE_SHARE = 0.25
# In the order of drawing, so that corrections lie on top.
_CLASSES = {
    "not determined, or fixed": style.LIGHT_GREY,
    "no significant change": style.GREY,
    f"over {_LARGE_SHARE:.0%} lower": style.BLUE,
    f"up to {_LARGE_SHARE:.0%} lower": style.LIGHT_BLUE,
    f"up to {_LARGE_SHARE:.0%} higher": style.LIGHT_ORANGE,
    f"over {_LARGE_SHARE:.0%} higher": style.ORANGE,
    "drawn": style.GREEN,
    f"drawn, in under {findings.FIRM_SUPPORT:.0%} of resamples": style.LIGHT_GREEN,
}
_UNDETERMINED, _UNCHANGED, _DRAWN = 0, 1, 6
_THICK_PT, _THIN_PT, _CROWDED_SEGMENTS = 3.2, 1.2, 250
_MAP_PT = (420, 360)  # a guess, since numbers are placed before the layout is known
_MOST_NAMED_AREAS, _CROWDED_TIPS = 30, 200
_NO_POINTS = np.zeros((0, 2))


def feeder_map(
    result: ResultTables,
    area: str | None = None,
    part: str = "r",
    numbered: int = findings.SHORTLIST,
    coordinates: bool = True,
) -> Picture:
    """`plots.feeder_map` explains the arguments."""
    title = f"{style.quantity(part).capitalize()} against the record"
    if (plan := _plan_of(result, area, coordinates)) is None:
        return empty("The model has no lines in service.")
    lines, forest, xy, captions, schematic, left_out = plan
    title += f"\n({left_out:,} unloaded lines left out)" * bool(left_out)
    routes = _routes(forest, xy, schematic)
    events = list(_events(result, lines, routes, forest, xy))
    tags = [tag for _, tag in events if tag.text]
    for row in findings.shortlist(
        findings.significant_corrections(result, part), numbered
    ).itertuples():
        if (own := lines["segment"].fillna(-1).to_numpy(int) == row.segment).any():
            tags.append(
                Tag(_middle(routes[own]), str(row.rank), np.zeros(2), hollow=not row.located)
            )
    marks = _merged([mark for own, _ in events for mark in own])
    crowded, sparse = (
        len(result.segments) > _CROWDED_SEGMENTS or len(forest.roots) > 4,
        len(result.segments) < 25,
    )
    buses = list(forest.numbers)
    distance = "Equivalent" if (lines["status"] == "drawn").any() else "Recorded"
    return Picture(
        (10, 8.5 if crowded else 4 if sparse else 5.8),
        [
            *(mark for mark in marks if isinstance(mark, Curve)),
            *_lines(lines, findings.segment_changes(result, part), forest, routes),
            *_places(result, forest, xy),
            *(mark for mark in marks if isinstance(mark, Dots)),
            *_set_apart(tags, routes),
            *(
                Caption(spot, style.short(buses[root][0], 24))
                for root, spot in zip(forest.roots, captions, strict=True)
                if 1 < len(forest.roots) <= _MOST_NAMED_AREAS
            ),
        ],
        Scale(f"{distance} distance from the busbar (m)" * (schematic and len(forest.roots) == 1)),
        legend_title=title,
        to_scale=not schematic,
    )


def headroom_map(
    result: ResultTables,
    direction: str = "export",
    area: str | None = None,
    coordinates: bool = True,
) -> Picture:
    """`plots.headroom_map` explains the arguments."""
    if direction not in ("export", "import"):
        raise InputError(f"direction={direction!r}: give 'export' or 'import'.")
    table = result.headroom.dropna(subset=f"{direction}_kw")
    if table.empty or (plan := _plan_of(result, area, coordinates)) is None:
        return empty("There is no headroom to map.")
    forest, xy = plan.forest, plan.xy
    buses = [forest.numbers.get(bus, -1) for bus in zip(table["area"], table["bus"], strict=True)]
    kw, buses = (
        table[f"{direction}_kw"].to_numpy()[np.array(buses) >= 0],
        [k for k in buses if k >= 0],
    )
    quartiles = np.quantile(kw, [0.25, 0.5, 0.75]) if len(kw) else kw
    edges = sorted({float(f"{edge:.2g}") for edge in quartiles} - {0})
    labels = [f"{low:,g} to {high:,g}" for low, high in pairwise([0, *edges])]
    labels.append(f"over {edges[-1]:,g}" if edges else "any")
    classes = np.where(kw > 0, np.searchsorted(edges, kw), -1)
    colours = [style.ORANGE, style.LIGHT_ORANGE, style.LIGHT_BLUE, style.BLUE][-len(labels) :]
    kinds = [*zip(range(len(labels)), labels, colours, strict=True), (-1, "none", style.PURPLE)]
    size_pt = 7 if len(kw) < 150 else 3.5
    return Picture(
        (10, 8.5 if len(forest.roots) > 4 else 4.6),
        [
            Curve(_joined(_routes(forest, xy, plan.schematic), forest.ends), style.LIGHT_GREY, 1),
            Dots(xy[forest.roots], style.INK, 7, "busbar", "s"),
            *(
                Dots(xy[buses][classes == k], colour, size_pt, label)
                for k, label, colour in kinds
                if (classes == k).any()
            ),
        ],
        legend_title=f"Headroom to {direction} (kW)",
        to_scale=not plan.schematic,
    )


class _Plan(NamedTuple):
    """Where the lines of a map lie."""

    lines: pd.DataFrame
    forest: Forest
    xy: np.ndarray  # by bus
    captions: np.ndarray  # by root: where its name goes
    schematic: bool  # whether it is a tree, for want of coordinates
    left_out: int  # lines that carry nothing


def _plan_of(result: ResultTables, area: str | None, coordinates: bool) -> _Plan | None:
    """Return the plan of one area or of all, or None if no line is in service."""
    lines = result.lines.query("area != '' and from_bus != ''")  # not idle, and with a supply
    if area is not None:
        names = lines["area"].unique().tolist()
        if area not in names:
            raise InputError(f"area={area!r}: give one of {some(names, 20)}.")
        lines = lines[lines["area"] == area]
    if lines.empty:
        return None
    busbars = result.buses.loc[result.buses["is_busbar"], ["area", "bus"]]
    roots = list(busbars.itertuples(index=False, name=None))
    forest, count = spanning_forest(lines, roots), len(lines)
    if coordinates and (xy := model_positions(forest, result.buses)) is not None:
        return _Plan(lines, forest, xy, xy[forest.roots], False, 0)
    # In a crowded tree, branches that carry nothing would take the rows of those that do.
    used = forest.leading_to(lines["segment"].notna().to_numpy())
    if len(forest.parent) - len(set(forest.parent)) > _CROWDED_TIPS and used.any():
        lines = lines[used]
        forest = spanning_forest(lines, roots)
    return _Plan(lines, forest, *tree_positions(forest), True, count - len(lines))


def _routes(forest: Forest, xy: np.ndarray, schematic: bool) -> np.ndarray:
    """[line, 3, 2]: start, bend and end. In a tree, only the lines that close loops run aslant."""
    start, end = xy[forest.ends.T]
    bend = (start + end) / 2
    if schematic:
        in_tree = np.array(forest.parent)[forest.ends[:, 1]] == forest.ends[:, 0]
        bend[in_tree] = np.c_[start[:, 0], end[:, 1]][in_tree]
        bend[~in_tree] += 0.03 * np.ptp(xy, axis=0)  # or it could hide under the tree's lines
    return np.stack([start, bend, end], axis=1)


def _joined(routes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """One path with gaps. It is far quicker than many, and dashes run on across short lines."""
    order = np.argsort(ends[:, 1], kind="stable")
    points = np.concatenate([np.full((len(order), 1, 2), np.nan), routes[order]], axis=1)
    kept = np.ones(points.shape[:2], bool)
    kept[1:, :2] = (ends[order[1:], 0] != ends[order[:-1], 1])[:, None]
    return points[kept]


def _lines(
    lines: pd.DataFrame, changes: pd.DataFrame, forest: Forest, routes: np.ndarray
) -> Iterator[Curve]:
    own = changes.set_index("segment").reindex(lines["segment"].fillna(-1).astype(int))
    share = own["change_share"].fillna(np.inf).to_numpy(float)
    corrected = own["significant"].eq(True).to_numpy() & (lines["status"] == "estimated").to_numpy()
    determined = lines["determined"].to_numpy()
    classes = np.where(determined == "no", _UNDETERMINED, _UNCHANGED)
    classes[corrected] = 2 + np.digitize(share[corrected], [-_LARGE_SHARE, 0, _LARGE_SHARE])
    drawn = (lines["status"] == "drawn").to_numpy()
    if drawn.any():
        classes[drawn] = _DRAWN + (lines["support"][drawn] < findings.FIRM_SUPPORT)
    joint = corrected & (determined != "alone")

    scale = 0.7 if lines["segment"].nunique() > _CROWDED_SEGMENTS else 1.0

    for k, (label, colour) in enumerate(_CLASSES.items()):
        width_pt = scale * {_UNDETERMINED: 0.8, _UNCHANGED: _THIN_PT, _DRAWN: 2, _DRAWN + 1: 2}.get(
            k, _THICK_PT
        )
        dashed = k == _UNDETERMINED
        for which, own_pt, name in (
            ((classes == k) & ~joint, width_pt, label),
            ((classes == k) & joint, scale * _THIN_PT, f"{label}, jointly"),
        ):
            if which.any():
                points = _joined(routes[which], forest.ends[which])
                yield Curve(points, colour, own_pt, dashed=dashed, name=name)
        if (classes == k).any():
            yield Curve(_NO_POINTS, colour, width_pt, label, dashed)
    if joint.any():
        colour = list(_CLASSES.values())[classes[joint].max()]
        yield Curve(_NO_POINTS, colour, scale * _THIN_PT, "thin: only with neighbours")


def _places(result: ResultTables, forest: Forest, xy: np.ndarray) -> Iterator[Dots]:
    customers = result.customers
    names = customers["customer"].astype(str).str.lower()  # OpenDSS names have no case

    def named(wanted: pd.Series) -> pd.DataFrame:
        return customers[names.isin(wanted.astype(str).str.lower())]

    changes, suspects = result.phase_changes, findings.meter_findings(result)[0]
    moved = changes.loc[changes["phase_before"] != "", "customer"]
    for label, own, size_pt, marker in (
        ("customer", customers, 2.5 if len(customers) < 150 else 1.6, "o"),
        ("phase changed", named(moved), 9, "D"),
        ("suspect meter", named(suspects["meter"]), 10, "^"),
    ):
        buses = zip(own["area"], own["bus"], strict=True)
        if found := [forest.numbers[bus] for bus in buses if bus in forest.numbers]:
            yield Dots(xy[found], style.INK, size_pt, label, marker, hollow=marker != "o")
    yield Dots(xy[forest.roots], style.INK, 7, "busbar", "s")


def _events(
    result: ResultTables, lines: pd.DataFrame, routes: np.ndarray, forest: Forest, xy: np.ndarray
) -> Iterator[tuple[list[Curve | Dots], Tag]]:
    """The marks and the letter of each change, edit and unmetered demand that is on this map."""
    anywhere = {name: number for (_, name), number in forest.numbers.items()}

    def spot(area: str, bus: str) -> np.ndarray | None:
        number = forest.numbers.get((area, bus), anywhere.get(bus))  # a service may change its area
        return None if number is None else xy[number]

    for kind, letter, row in findings.events(result):
        marks: list[Curve | Dots] = []
        if kind in ("joint", "switching", "switch"):
            own = findings.listed_in(lines["line"], row.element if kind == "switch" else row.lines)
            if not own.any():
                continue
            at = _middle(routes[own])
            if kind == "joint":
                stretch = _joined(routes[own], forest.ends[own])
                marks.append(Curve(stretch, style.LIGHT_PURPLE, 10, "stretch with a failing joint"))
            else:
                marks.append(Dots(at[None], style.PURPLE, 9, "switch in another state", "s", True))
        elif (found := spot(row.area, row.bus if kind == "demand" else row.after)) is None:
            continue
        elif kind != "demand":
            at = found
            marks.append(Dots(at[None], style.PURPLE, 9, "joint that a line hangs on", "o", True))
            if (before := spot(row.area, row.before)) is not None:
                way = _arc(before, at, np.maximum(np.ptp(xy, axis=0), 1e-12))
                marks.append(Curve(way, style.PURPLE, 1.2, "from its recorded joint", dashed=True))
        else:
            at = found
            marks.append(Dots(at[None], style.PURPLE, 8, "unmetered demand", "x"))
        yield marks, Tag(at, letter, np.zeros(2), style.PURPLE)


def _arc(start: np.ndarray, end: np.ndarray, span: np.ndarray) -> np.ndarray:
    """A straight way would hide under the main that both ends lie on."""
    share, across = np.linspace(0, 1, 16)[:, None], ((end - start) / span)[::-1] * [-1, 1] * span
    points = start + share * (end - start) + share * (1 - share) * across
    return np.r_[points, [[np.nan, np.nan]]]


def _merged(marks: list[Curve | Dots]) -> list[Curve | Dots]:
    """One mark for each label, so that the legend has it once."""
    return [
        mark._replace(xy=np.concatenate([own.xy for own in marks if own.label == label]))
        for label, mark in {own.label: own for own in marks}.items()
    ]


def _middle(routes: np.ndarray) -> np.ndarray:
    """The point on one of these lines that is nearest to their centre."""
    middles = routes[:, 1:].mean(axis=1)
    return middles[np.hypot(*(middles - middles.mean(axis=0)).T).argmin()]


def _set_apart(tags: list[Tag], routes: np.ndarray) -> Iterator[Tag]:
    """Each on the side of its place where it is farthest from the lines and the earlier tags."""
    span = np.maximum(np.ptp(routes.reshape(-1, 2), axis=0), 1e-12)
    around = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12) * [[17], [27]]
    offsets_pt, to_pt = around.ravel(), _MAP_PT / span * [1, 1j]
    corners_pt = routes @ to_pt
    lines_pt = np.linspace(corners_pt[:, :2], corners_pt[:, 1:], max(2, 400 // len(routes))).ravel()
    lines_pt = lines_pt[:: len(lines_pt) // 3000 + 1]
    placed = [complex(np.inf)]
    for tag in tags:
        options_pt = tag.xy @ to_pt + offsets_pt
        to_tags_pt, to_lines_pt = (
            np.abs(options_pt[:, None] - others).min(axis=1) for others in (placed, lines_pt)
        )
        best = (2 * np.minimum(to_tags_pt, 20) + np.minimum(to_lines_pt, 11)).argmax()
        placed.append(options_pt[best])
        yield tag._replace(offset_pt=np.array([offsets_pt[best].real, offsets_pt[best].imag]))
