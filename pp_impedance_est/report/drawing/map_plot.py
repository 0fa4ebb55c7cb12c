"""The maps of the corrections and of the headroom."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, list_names
from ...tables.public import ResultTables
from .. import findings
from . import style
from .forest import Forest, spanning_forest
from .geography import model_positions
from .picture import Caption, Curve, Dots, Picture, Scale, Tag, empty_picture
from .tree_layout import tree_positions

# Dark colours mark changes beyond what a cable's temperature explains, at 0.4% per kelvin.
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
_UNDETERMINED, _UNCHANGED, _DRAWN = 0, 1, 6  # positions in _CLASSES
_THICK_PT, _THIN_PT = 3.2, 1.2  # far enough apart to tell a located correction at a glance
_CROWDED_SEGMENTS = 250  # more run together, unless the map is taller and its lines thinner
_MAP_PT = (420, 360)  # a guess, since numbers are placed before the layout is known
_MAX_NAMED_AREAS = 30  # more captions would overlap
_CROWDED_TIPS = 200  # branch ends; with a row for each, rows would be only a few points apart
_NO_POINTS = np.zeros((0, 2))


def feeder_map(
    result: ResultTables,
    area: str | None = None,
    part: str = "r",
    numbered: int = findings.SHORTLIST_LENGTH,
    coordinates: bool = True,
) -> Picture:
    """Return a map of the lines, coloured by impedance correction, with the faults found marked.

    `area` None draws all areas, and `part` is "r" for resistance or "x" for reactance. The
    `numbered` largest corrections, and the first few that are located in a single segment, are
    tagged with their rank. Without `coordinates`, or if the model has too few, the map is a
    schematic tree.
    """
    title = f"{style.quantity_name(part).capitalize()} against the record"
    if (layout := _map_layout(result, area, coordinates)) is None:
        return empty_picture("The model has no lines in service.")
    lines, forest, xy, captions, schematic, left_out = layout
    title += f"\n({left_out:,} unloaded lines left out)" * bool(left_out)
    routes = _routes(forest, xy, schematic)
    events = list(_event_marks(result, lines, routes, forest, xy))
    tags = [tag for _, tag in events if tag.text]
    for row in findings.shortlist(
        findings.significant_corrections(result, part), numbered
    ).itertuples():
        if (in_segment := lines["segment"].fillna(-1).to_numpy(int) == row.segment).any():
            tags.append(
                Tag(
                    _tag_position(routes[in_segment]),
                    str(row.rank),
                    np.zeros(2),
                    hollow=not row.located,
                )
            )
    marks = _merge_by_label([mark for event_marks, _ in events for mark in event_marks])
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
            *_line_curves(lines, findings.segment_changes(result, part), forest, routes),
            *_bus_markers(result, forest, xy),
            *(mark for mark in marks if isinstance(mark, Dots)),
            *_offset_tags(tags, routes),
            *(
                Caption(spot, style.shorten(buses[root][0], 24))
                for root, spot in zip(forest.roots, captions, strict=True)
                if 1 < len(forest.roots) <= _MAX_NAMED_AREAS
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
    """Return a map of the customers, coloured by the kW that each can add within voltage limits.

    The colours are classes between the rounded quartiles, and one more for 0 kW. `direction` is
    "export" or "import", and `area` None draws all areas. Without `coordinates`, or if the model
    has too few, the map is a schematic tree.
    """
    if direction not in ("export", "import"):
        raise InputError(f"direction={direction!r}: give 'export' or 'import'.")
    table = result.headroom.dropna(subset=f"{direction}_kw")
    if table.empty or (layout := _map_layout(result, area, coordinates)) is None:
        return empty_picture("There is no headroom to map.")
    forest, xy = layout.forest, layout.xy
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
            Curve(
                _polyline(_routes(forest, xy, layout.schematic), forest.ends), style.LIGHT_GREY, 1
            ),
            Dots(xy[forest.roots], style.INK, 7, "busbar", "s"),
            *(
                Dots(xy[buses][classes == k], colour, size_pt, label)
                for k, label, colour in kinds
                if (classes == k).any()
            ),
        ],
        legend_title=f"Headroom to {direction} (kW)",
        to_scale=not layout.schematic,
    )


class _MapLayout(NamedTuple):
    """The lines that a map shows, and the positions of their buses."""

    lines: pd.DataFrame
    forest: Forest
    xy: np.ndarray  # by bus
    captions: np.ndarray  # by root: where its name goes
    schematic: bool  # whether it is a tree, for want of coordinates
    left_out: int  # lines that carry nothing


def _map_layout(result: ResultTables, area: str | None, coordinates: bool) -> _MapLayout | None:
    """Return the lines and bus positions for a map of one area, or of all if `area` is None.

    The positions are the model's coordinates if these are wanted and suffice, or else a schematic
    tree, which drops unloaded branches if it is crowded. Returns None if no line is in service, and
    raises InputError for an unknown area.
    """
    lines = result.lines.query("area != '' and from_bus != ''")  # not idle, and with a supply
    if area is not None:
        names = lines["area"].unique().tolist()
        if area not in names:
            raise InputError(f"area={area!r}: give one of {list_names(names, 20)}.")
        lines = lines[lines["area"] == area]
    if lines.empty:
        return None
    busbars = result.buses.loc[result.buses["is_busbar"], ["area", "bus"]]
    roots = list(busbars.itertuples(index=False, name=None))
    forest, count = spanning_forest(lines, roots), len(lines)
    if coordinates and (xy := model_positions(forest, result.buses)) is not None:
        return _MapLayout(lines, forest, xy, xy[forest.roots], False, 0)
    # In a crowded tree, branches that carry nothing would take the rows of those that do.
    used = forest.leading_to(lines["segment"].notna().to_numpy())
    if len(forest.parent) - len(set(forest.parent)) > _CROWDED_TIPS and used.any():
        lines = lines[used]
        forest = spanning_forest(lines, roots)
    return _MapLayout(lines, forest, *tree_positions(forest), True, count - len(lines))


def _routes(forest: Forest, xy: np.ndarray, schematic: bool) -> np.ndarray:
    """Return each line's start, bend and end point on the map, as [line, 3 points, x and y].

    In a schematic, lines bend at right angles, and only those that close loops run aslant.
    """
    start, end = xy[forest.ends.T]
    bend = (start + end) / 2
    if schematic:
        in_tree = np.array(forest.parent)[forest.ends[:, 1]] == forest.ends[:, 0]
        bend[in_tree] = np.c_[start[:, 0], end[:, 1]][in_tree]
        bend[~in_tree] += 0.03 * np.ptp(xy, axis=0)  # or it could hide under the tree's lines
    return np.stack([start, bend, end], axis=1)


def _polyline(routes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the lines' routes as one polyline [point, 2], with a row of NaN at each gap.

    One path is far quicker to draw than many, and its dashes run on across short lines. `ends`
    holds each line's two bus numbers.
    """
    order = np.argsort(ends[:, 1], kind="stable")
    points = np.concatenate([np.full((len(order), 1, 2), np.nan), routes[order]], axis=1)
    kept = np.ones(points.shape[:2], bool)
    kept[1:, :2] = (ends[order[1:], 0] != ends[order[:-1], 1])[:, None]
    return points[kept]


def _line_curves(
    lines: pd.DataFrame, changes: pd.DataFrame, forest: Forest, routes: np.ndarray
) -> Iterator[Curve]:
    """Yield the curves that draw a map's lines, and their legend entries.

    A significant impedance correction is coloured by its sign and relative size, and is thick
    unless the readings cannot separate it from its neighbours'. Other lines are grey, and dashed if
    the readings do not determine them. Lines that were inferred from the readings are green.
    """
    line_changes = changes.set_index("segment").reindex(lines["segment"].fillna(-1).astype(int))
    share = line_changes["change_share"].fillna(np.inf).to_numpy(float)
    corrected = (
        line_changes["significant"].eq(True).to_numpy()
        & (lines["status"] == "estimated").to_numpy()
    )
    determined = lines["determined"].to_numpy()
    classes = np.where(determined == "no", _UNDETERMINED, _UNCHANGED)
    classes[corrected] = 2 + np.digitize(share[corrected], [-_LARGE_SHARE, 0, _LARGE_SHARE])
    drawn = (lines["status"] == "drawn").to_numpy()
    if drawn.any():
        classes[drawn] = _DRAWN + (lines["support"][drawn] < findings.FIRM_SUPPORT)
    is_unlocated = corrected & (determined != "alone")

    scale = 0.7 if lines["segment"].nunique() > _CROWDED_SEGMENTS else 1.0

    for k, (label, colour) in enumerate(_CLASSES.items()):
        width_pt = scale * {_UNDETERMINED: 0.8, _UNCHANGED: _THIN_PT, _DRAWN: 2, _DRAWN + 1: 2}.get(
            k, _THICK_PT
        )
        dashed = k == _UNDETERMINED
        for which, stroke_pt, name in (
            ((classes == k) & ~is_unlocated, width_pt, label),
            ((classes == k) & is_unlocated, scale * _THIN_PT, f"{label}, jointly"),
        ):
            if which.any():
                points = _polyline(routes[which], forest.ends[which])
                yield Curve(points, colour, stroke_pt, dashed=dashed, name=name)
        if (classes == k).any():
            yield Curve(_NO_POINTS, colour, width_pt, label, dashed)
    if is_unlocated.any():
        colour = list(_CLASSES.values())[classes[is_unlocated].max()]
        yield Curve(_NO_POINTS, colour, scale * _THIN_PT, "thin: only with neighbours")


def _bus_markers(result: ResultTables, forest: Forest, xy: np.ndarray) -> Iterator[Dots]:
    """Yield a map's markers for customers, busbars, suspect meters and customers' phase changes."""
    customers = result.customers
    names = customers["customer"].astype(str).str.lower()  # OpenDSS names have no case

    def customers_named(wanted: pd.Series) -> pd.DataFrame:
        """Return the rows of the customers table whose names are in `wanted`, ignoring case."""
        return customers[names.isin(wanted.astype(str).str.lower())]

    changes, suspects = result.phase_changes, findings.meter_findings(result)[0]
    moved = changes.loc[changes["phase_before"] != "", "customer"]
    for label, rows, size_pt, marker in (
        ("customer", customers, 2.5 if len(customers) < 150 else 1.6, "o"),
        ("phase changed", customers_named(moved), 9, "D"),
        ("suspect meter", customers_named(suspects["meter"]), 10, "^"),
    ):
        buses = zip(rows["area"], rows["bus"], strict=True)
        if found := [forest.numbers[bus] for bus in buses if bus in forest.numbers]:
            yield Dots(xy[found], style.INK, size_pt, label, marker, hollow=marker != "o")
    yield Dots(xy[forest.roots], style.INK, 7, "busbar", "s")


def _event_marks(
    result: ResultTables, lines: pd.DataFrame, routes: np.ndarray, forest: Forest, xy: np.ndarray
) -> Iterator[tuple[list[Curve | Dots], Tag]]:
    """Yield the map symbols and the lettered tag of each event that lies on this map.

    An event is a failing cable joint, a switching, a correction to the topology or unmetered
    demand.
    """
    anywhere = {name: number for (_, name), number in forest.numbers.items()}

    def bus_position(area: str, bus: str) -> np.ndarray | None:
        """Return a bus's x and y, looking in `area` first, or None if it is not on the map."""
        number = forest.numbers.get((area, bus), anywhere.get(bus))  # a service may change its area
        return None if number is None else xy[number]

    for kind, letter, row in findings.events(result):
        marks: list[Curve | Dots] = []
        if kind in ("joint", "switching", "switch"):
            is_affected = findings.listed_in(
                lines["line"], row.element if kind == "switch" else row.lines
            )
            if not is_affected.any():
                continue
            at = _tag_position(routes[is_affected])
            if kind == "joint":
                stretch = _polyline(routes[is_affected], forest.ends[is_affected])
                marks.append(Curve(stretch, style.LIGHT_PURPLE, 10, "stretch with a failing joint"))
            else:
                marks.append(Dots(at[None], style.PURPLE, 9, "switch in another state", "s", True))
        elif (found := bus_position(row.area, row.bus if kind == "demand" else row.after)) is None:
            continue
        elif kind != "demand":
            at = found
            marks.append(Dots(at[None], style.PURPLE, 9, "joint that a line hangs on", "o", True))
            if (before := bus_position(row.area, row.before)) is not None:
                way = _arc(before, at, np.maximum(np.ptp(xy, axis=0), 1e-12))
                marks.append(Curve(way, style.PURPLE, 1.2, "from its recorded joint", dashed=True))
        else:
            at = found
            marks.append(Dots(at[None], style.PURPLE, 8, "unmetered demand", "x"))
        yield marks, Tag(at, letter, np.zeros(2), style.PURPLE)


def _arc(start: np.ndarray, end: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return the points [point, 2] of a bowed curve from `start` to `end`, and a last row of NaN.

    A straight line would hide under the main that both ends lie on. `span` is the map's width and
    height.
    """
    share, across = np.linspace(0, 1, 16)[:, None], ((end - start) / span)[::-1] * [-1, 1] * span
    points = start + share * (end - start) + share * (1 - share) * across
    return np.r_[points, [[np.nan, np.nan]]]


def _merge_by_label(marks: list[Curve | Dots]) -> list[Curve | Dots]:
    """Return one plot mark for each legend label, with the points of all marks that have it."""
    return [
        mark._replace(xy=np.concatenate([other.xy for other in marks if other.label == label]))
        for label, mark in {other.label: other for other in marks}.items()
    ]


def _tag_position(routes: np.ndarray) -> np.ndarray:
    """Return the x and y at which to label a group of lines on a map: on the most central line.

    `routes` holds each line's start, bend and end point. Of the midpoints between bend and end, the
    one nearest to their mean is taken.
    """
    middles = routes[:, 1:].mean(axis=1)
    return middles[np.hypot(*(middles - middles.mean(axis=0)).T).argmin()]


def _offset_tags(tags: list[Tag], routes: np.ndarray) -> Iterator[Tag]:
    """Yield each circled label of a map, offset to keep it clear of lines and earlier labels.

    Each takes the best of 24 positions around the point that it labels.
    """
    span = np.maximum(np.ptp(routes.reshape(-1, 2), axis=0), 1e-12)
    # Candidates lie in 12 directions, on a near and a far ring around the tagged point.
    around = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12) * [[17], [27]]
    offsets_pt, to_pt = around.ravel(), _MAP_PT / span * [1, 1j]
    corners_pt = routes @ to_pt
    # A few thousand points at most stand for the lines, which keeps large maps quick.
    lines_pt = np.linspace(corners_pt[:, :2], corners_pt[:, 1:], max(2, 400 // len(routes))).ravel()
    lines_pt = lines_pt[:: len(lines_pt) // 3000 + 1]
    placed = [complex(np.inf)]
    for tag in tags:
        options_pt = tag.xy @ to_pt + offsets_pt
        to_tags_pt, to_lines_pt = (
            np.abs(options_pt[:, None] - others).min(axis=1) for others in (placed, lines_pt)
        )
        # Clearance beyond a tag's size gains nothing, and covering a tag is worse than a line.
        best = (2 * np.minimum(to_tags_pt, 20) + np.minimum(to_lines_pt, 11)).argmax()
        placed.append(options_pt[best])
        yield tag._replace(offset_pt=np.array([offsets_pt[best].real, offsets_pt[best].imag]))
