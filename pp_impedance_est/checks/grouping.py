"""A fresh start for the phases, where the record has none or is too wrong to mend one by one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..meters.bound.measurements import Measurements
from ..network.tables import NEUTRAL
from .phases import AS_RECORDED, Moves, Unit

FEWEST_METERS = 6


def phaseless(data: Measurements) -> frozenset[str]:
    """Customers to which neither the model nor the meter gives a phase."""
    by_phase = {c.key for c in (*data.loads, *data.voltmeters) if c.share == 1}
    unknown = {c.key for c in data.area.customers if not c.phase_known}
    return frozenset(unknown & {v.key for v in data.voltmeters} - by_phase)


def on_one_phase(data: Measurements, keys: frozenset[str]) -> Measurements:
    """With these customers' totals on their first terminal."""

    def kept(channels: tuple) -> list[int]:
        first = {c.key: k for k, c in reversed(list(enumerate(channels)))}
        return [k for k, c in enumerate(channels) if c.key not in keys or first[c.key] == k]

    def whole(channels: tuple, indices: list[int]) -> tuple:
        return tuple(
            replace(c, share=1.0) if c.key in keys else c for c in (channels[k] for k in indices)
        )

    loads, rows = kept(data.loads), kept(data.voltmeters)
    scale = [1 / data.loads[k].share if data.loads[k].key in keys else 1.0 for k in loads]
    power = data.power.reshape(len(data.times), -1, 2)[:, loads] * np.array(scale)[:, None]
    customers = tuple(
        replace(c, terminals=c.terminals[:1]) if c.key in keys else c for c in data.area.customers
    )
    doubt_va = {
        new: data.doubt_va[k]
        for new, k in enumerate(loads)
        if k in data.doubt_va and data.loads[k].key not in keys
    }
    return replace(
        data,
        area=replace(data.area, customers=customers),
        loads=whole(data.loads, loads),
        power=np.ascontiguousarray(power).reshape(len(data.times), -1),
        voltmeters=whole(data.voltmeters, rows),
        volts=data.volts[:, rows],
        doubt_va=doubt_va,
    )


def single_phase_rows(data: Measurements, units: list[Unit]) -> dict[Unit, int]:
    """A voltmeter of each unit that is on one phase and could be on any."""
    rows = {unit: next(row for key in unit.keys for row in data.rows_of(key)) for unit in units}
    return {
        unit: row
        for unit, row in rows.items()
        if len(unit.orders) == 3 and data.voltmeters[row].port[1][1] == NEUTRAL
    }


def groups_of(volts: np.ndarray) -> np.ndarray:
    """Three groups of columns that move alike, once what they all share is taken out."""
    moves = np.nan_to_num(np.diff(volts, axis=0))
    limit = 8 * np.abs(moves).mean()
    moves = moves.clip(-limit, limit)
    common = moves.mean(axis=1)
    moves -= np.outer(common, common @ moves / (common @ common + 1e-30))
    moves /= np.linalg.norm(moves, axis=0) + 1e-30
    # Three phases span a plane, in which they lie a third of a turn apart.
    points = np.linalg.eigh(moves.T @ moves)[1][:, -2:] @ [1, 1j]
    thirds = np.angle((points**3 / (np.abs(points) + 1e-30)).sum())
    return np.round((3 * np.angle(points) - thirds) / (2 * np.pi)).astype(int) % 3


def moves_to(recorded: Measurements, rows: Mapping[Unit, int], phases: np.ndarray) -> Moves:
    orders = {}
    for (unit, row), phase in zip(rows.items(), phases, strict=True):
        own = recorded.voltmeters[row].port[1][0]
        orders[unit] = next(order for order in unit.orders if order[own] == phase)
    return Moves({unit: order for unit, order in orders.items() if order != AS_RECORDED})
