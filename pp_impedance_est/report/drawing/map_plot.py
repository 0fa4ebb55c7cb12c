"""The feeder map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, some
from .. import findings
from . import style
from .forest import Forest, spanning_forest
from .geography import model_positions
from .tree_layout import tree_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...tables.public import ResultTables

_LARGE_SHARE = 0.25
# In the order of drawing, so that corrections lie on top.
_CLASSES = {
    "not determined, or fixed": style.LIGHT_GREY,
    "no significant change": style.GREY,
    f"over {_LARGE_SHARE:.0%} lower": style.BLUE,
    f"up to {_LARGE_SHARE:.0%} lower": style.LIGHT_BLUE,
    f"up to {_LARGE_SHARE:.0%} higher": style.LIGHT_ORANGE,
    f"over {_LARGE_SHARE:.0%} higher": style.ORANGE,
}
_UNDETERMINED, _UNCHANGED = 0, 1
_THICK_PT, _THIN_PT, _CROWDED_SEGMENTS = 3.2, 1.2, 250
_MAP_PT = (420, 360)  # a guess, since numbers are placed before the layout is known
_MOST_NAMED_AREAS, _CROWDED_TIPS = 30, 200


def feeder_map(
    result: ResultTables,
    ax: Axes | None = None,
    *,
    area: str | None = None,
    part: str = "r",
    numbered: int = findings.SHORTLIST,
    coordinates: bool = True,
) -> Axes:
    """The lines, coloured by the significant correction of their segment.

    Args:
        area: Draw only this area.
        part: "r" for resistance or "x" for reactance.
        numbered: How many of the largest corrections get their number from `corrections`.
        coordinates: Use the model's coordinates if it has enough. Otherwise a tree is drawn,
            which leaves out branches without customers if it is crowded.
    """
    title = f"{style.quantity(part).capitalize()} against the record"
    lines = result.lines.query("area != '' and from_bus != ''")  # not idle, and with a supply
    if area is not None:
        names = lines["area"].unique().tolist()
        if area not in names:
            raise InputError(f"area={area!r}: give one of {some(names, 20)}.")
        lines = lines[lines["area"] == area]
    ax = style.prepared(ax, (10, 5.5))
    if lines.empty:
        return style.left_empty(ax, "The model has no lines in service.")

    busbars = result.buses.loc[result.buses["is_busbar"], ["area", "bus"]]
    roots = list(busbars.itertuples(index=False, name=None))
    forest = spanning_forest(lines, roots)
    xy = model_positions(forest, result.buses) if coordinates else None
    schematic = xy is None
    captions = None if xy is None else xy[forest.roots]
    if xy is None:
        # In a crowded tree, branches that carry nothing would take the rows of those that do.
        used = forest.leading_to(lines["segment"].notna().to_numpy())
        tips = len(forest.parent) - len(set(forest.parent))
        if tips > _CROWDED_TIPS and used.any() and not used.all():
            title += f"\n({(~used).sum():,} unloaded lines left out)"
            lines = lines[used]
            forest = spanning_forest(lines, roots)
        xy, captions = tree_positions(forest)
    routes = _routes(forest, xy, schematic)
    _draw_lines(ax, lines, findings.segment_changes(result, part), forest, routes)
    _draw_places(ax, result, forest, xy)
    ranked = findings.significant_corrections(result, part)
    _draw_numbers(ax, findings.shortlist(ranked, numbered), lines, routes)
    if 1 < len(forest.roots) <= _MOST_NAMED_AREAS:
        _draw_captions(ax, forest, captions)
    _frame(ax, schematic, len(forest.roots))
    ax.legend(
        title=title, loc="upper left", bbox_to_anchor=(1, 1),
        frameon=False, alignment="left", labelspacing=0.7,
    )  # fmt: skip
    return ax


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
    return points[kept].T


def _draw_lines(
    ax: Axes, lines: pd.DataFrame, changes: pd.DataFrame, forest: Forest, routes: np.ndarray
) -> None:
    own = changes.set_index("segment").reindex(lines["segment"].fillna(-1).astype(int))
    share = own["change_share"].fillna(np.inf).to_numpy(float)
    corrected = own["significant"].eq(True).to_numpy() & (lines["status"] == "estimated").to_numpy()
    determined = lines["determined"].to_numpy()
    classes = np.where(determined == "no", _UNDETERMINED, _UNCHANGED)
    classes[corrected] = 2 + np.digitize(share[corrected], [-_LARGE_SHARE, 0, _LARGE_SHARE])
    joint = corrected & (determined != "alone")

    scale = 0.7 if lines["segment"].nunique() > _CROWDED_SEGMENTS else 1.0

    def draw(which: np.ndarray, **look: Any) -> None:
        if which.any():
            ax.plot(*_joined(routes[which], forest.ends[which]), solid_capstyle="round", **look)

    for k, (label, colour) in enumerate(_CLASSES.items()):
        width_pt = {_UNDETERMINED: 0.8, _UNCHANGED: _THIN_PT}.get(k, _THICK_PT)
        dashes = (0, (2, 2)) if k == _UNDETERMINED else "-"
        look: dict[str, Any] = {"color": colour, "lw": scale * width_pt, "ls": dashes}
        draw((classes == k) & ~joint, gid=label, **look)
        draw((classes == k) & joint, gid=f"{label}, jointly", color=colour, lw=scale * _THIN_PT)
        if (classes == k).any():
            ax.plot([], [], label=label, **look)
    if joint.any():
        colour = list(_CLASSES.values())[classes[joint].max()]
        ax.plot(
            [],
            [],
            color=colour,
            lw=scale * _THIN_PT,
            label="thin colour: known only\nwith neighbours",
        )


def _draw_places(ax: Axes, result: ResultTables, forest: Forest, xy: np.ndarray) -> None:
    customers = result.customers
    names = customers["customer"].astype(str).str.lower()  # OpenDSS names have no case

    def named(wanted: pd.Series) -> pd.DataFrame:
        return customers[names.isin(wanted.astype(str).str.lower())]

    changes, suspects = result.phase_changes, findings.meter_findings(result)[0]
    moved = changes.loc[changes["phase_before"] != "", "customer"]
    ring: dict[str, Any] = {"mfc": "none", "mew": 1.1}
    for label, own, size_pt, look in (
        ("customer", customers, 2.5 if len(customers) < 150 else 1.6, {"mew": 0}),
        ("phase changed", named(moved), 8, ring | {"marker": "D"}),
        ("suspect meter", named(suspects["meter"]), 10, ring | {"marker": "^"}),
    ):
        buses = zip(own["area"], own["bus"], strict=True)
        if found := [forest.numbers[bus] for bus in buses if bus in forest.numbers]:
            style.dots(ax, xy[found, 0], xy[found, 1], style.INK, size_pt, label=label, **look)
    x, y = xy[forest.roots].T
    style.dots(ax, x, y, style.INK, 7, marker="s", label="busbar")


def _draw_numbers(ax: Axes, ranked: pd.DataFrame, lines: pd.DataFrame, routes: np.ndarray) -> None:
    segment = lines["segment"].fillna(-1).to_numpy(int)
    span = np.maximum(np.ptp(routes.reshape(-1, 2), axis=0), 1e-12)
    around = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12) * [[17], [27]]
    offsets_pt = np.c_[around.real.ravel(), around.imag.ravel()]
    lines_pt = routes.reshape(-1, 2) / span * _MAP_PT
    lines_pt = lines_pt[:: len(lines_pt) // 3000 + 1]
    placed = [np.full(2, np.inf)]
    for row in ranked.itertuples():
        middles = routes[segment == row.segment, 1:].mean(axis=1)
        if not len(middles):
            continue
        spot = middles[np.hypot(*((middles - middles.mean(axis=0)) / span).T).argmin()]
        options_pt = spot / span * _MAP_PT + offsets_pt
        to_numbers_pt, to_lines_pt = (
            np.linalg.norm(options_pt[:, None] - others, axis=2).min(axis=1)
            for others in (placed, lines_pt)
        )
        best = (2 * np.minimum(to_numbers_pt, 20) + np.minimum(to_lines_pt, 11)).argmax()
        placed.append(options_pt[best])
        ax.annotate(
            str(row.rank), spot, offsets_pt[best], textcoords="offset points", size=8,
            ha="center", va="center", color="white" if row.located else style.INK,
            bbox={"boxstyle": "circle,pad=0.25", "fc": style.INK if row.located else "white",
                  "ec": style.INK, "lw": 0.7},
            # Clipping the leader at the circle costs more than the rest of the map.
            arrowprops={"arrowstyle": "-", "color": style.INK, "lw": 0.7, "patchA": None,
                        "shrinkA": 0, "shrinkB": 0},
        )  # fmt: skip


def _draw_captions(ax: Axes, forest: Forest, spots: Any) -> None:
    buses = list(forest.numbers)
    for root, spot in zip(forest.roots, spots, strict=True):
        ax.annotate(
            style.short(buses[root][0], 24), spot, (0, 6), textcoords="offset points", size=8,
            weight="bold", color=style.INK, annotation_clip=False, **style.LITERAL,
        )  # fmt: skip


def _frame(ax: Axes, schematic: bool, trees: int) -> None:
    ax.margins(0.05, 0.08)
    if schematic and trees == 1:
        ax.spines["left"].set_visible(False)
        ax.set_yticks([])
        ax.set_xlabel("Recorded distance from the busbar (m)")
        return
    ax.set_axis_off()
    if not schematic:
        ax.set_aspect("equal", adjustable="datalim")
