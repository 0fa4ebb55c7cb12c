"""The streets that a benchmark runs on: made-up ones, and the layouts of real models."""

from __future__ import annotations

from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.network.areas import split_into_areas
from pp_impedance_est.network.tables import NEUTRAL, Line

from . import streets
from .streets import BUSBAR, Cable, CableType, House, Street

EUROPEAN = "european"


@cache
def named(feeder: str) -> Street:
    """From a number of customers, "european", or the path of a model or of its folder."""
    if feeder.isdigit():
        return streets.street(int(feeder))
    if feeder == EUROPEAN:
        from pandapower.networks import ieee_european_lv_asymmetric

        return layout_of(ieee_european_lv_asymmetric())
    path = Path(feeder)
    masters = [file for file in sorted(path.glob("*")) if file.name.lower().startswith("master")]
    return layout_of(masters[0] if masters else path)


def label(feeder: str) -> str:
    name = "made up" if feeder.isdigit() else Path(feeder).name
    return f"{name}, {len(named(feeder).houses)} customers"


def layout_of(model: Any) -> Street:
    """A model's largest area, with a made-up transformer and demand.

    Dead ends are dropped, rings are cut, and each run between junctions becomes one cable of the
    type of its longest line.
    """
    area = max(split_into_areas(load_model(model).network), key=lambda area: len(area.customers))
    loads = [c for c in area.customers if c.kind == "load"]
    if area.supply.nominal_volt > 600 or not loads or np.isnan(_metres(area.lines)):
        raise click.ClickException(f"{model}: give a low-voltage feeder with loads and lengths.")
    around = defaultdict(list)
    for line in area.lines:
        around[line.from_bus].append(line)
        around[line.to_bus].append(line)
    order, feeding = [area.supply.bus], {}
    for bus in order:
        for line in around[bus]:
            if (end := line.other_end(bus)) not in feeding and end != order[0]:
                feeding[end] = line
                order.append(end)
    homes, beyond = {load.bus for load in loads}, defaultdict(list)
    for bus in reversed(order[1:]):
        if bus in homes or beyond[bus]:
            beyond[feeding[bus].other_end(bus)].append(bus)

    names, cables, types = {order[0]: BUSBAR}, [], {}
    for start in (bus for bus in order if bus in names):
        for end in beyond[start]:
            run = [feeding[end]]
            while end not in homes and len(beyond[end]) == 1:
                end = beyond[end][0]
                run.append(feeding[end])
            values = _sequence_ohm_per_km(max(run, key=lambda line: line.length_m))
            kind = types.setdefault(values, CableType(f"own{len(types)}", *values))
            names[end], phases = f"bus{len(cables)}", tuple(p + 1 for p in run[-1].phases)
            cables.append(
                Cable(f"cable{len(cables)}", names[start], names[end], kind, _metres(run), phases)
            )
    houses = (
        House(f"house{k}", names[c.bus], tuple(p + 1 for p, to in c.terminals if to == NEUTRAL))
        for k, c in enumerate(loads)
    )
    wye = tuple(house for house in houses if house.phases)
    return Street(tuple(cables), wye, streets.transformer_kva(len(wye)))


def _metres(lines: Any) -> float:
    return sum(line.length_m for line in lines if line.adjustable) or 1.0


def _sequence_ohm_per_km(line: Line) -> tuple[float, ...]:
    """R1, X1, R0 and X0, from Z1 = self - mutual and Z0 = self + 2 mutual."""
    count, z_ohm = len(line.phases), line.z_ohm * 1000 / _metres([line])
    self_ohm = z_ohm.trace() / count
    mutual = (z_ohm.sum() - z_ohm.trace()) / max(count * (count - 1), 1)
    z1, z0 = self_ohm - mutual, self_ohm + 2 * mutual
    return tuple(float(f"{part:.3g}") for part in (z1.real, z1.imag, z0.real, z0.imag))
