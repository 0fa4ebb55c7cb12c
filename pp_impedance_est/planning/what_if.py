"""The voltages and loadings of the readings' period, had there been further connections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import ConvergenceError, InputError
from ..network.areas import draw_key
from ..network.tables import Network, terminal_label
from ..trust.outcome import Outcome
from .headroom import Planning
from .limits import ALLOWED_SHARE
from .requests import place_connections
from .study import Study, study_of

INTERVAL_STDS = 1.96  # two-sided 95% of a normal distribution
SUPPLY_SWEEPS = 4  # each shrinks the error by the supply's relative drop, a few percent


class WhatIf(NamedTuple):
    """The areas of the new connections, with those in place. Each interval is one of 95%."""

    voltages: pd.DataFrame  # a row for each customer's terminal
    loadings: pd.DataFrame  # a row for each transformer and segment whose rating is known
    outside_percent: float  # of the steps, in which some customer is outside the voltage limits
    fits: bool  # whether voltages and loadings are within their limits in 99% of the steps
    surely_fits: bool  # whether they are so at the far end of every interval too


@dataclass(frozen=True, eq=False)
class _BeforeAfter:
    """A part's power flow before and after the new connections are added."""

    before: Study
    after: Study
    above_std_volt: float  # of the change at its busbar, where that is a section's boundary


def what_if(
    outcomes: Sequence[Outcome],
    network: Network,
    given: tuple[float, float] | None,
    connections: Mapping[str, Any],
) -> WhatIf:
    """Return the voltages and loadings over the readings' period, with new `connections` added.

    The result also says whether they stay within limits. `connections` has kW by customer or bus
    name. Only the areas that get one are solved, or all if there is none. `outcomes` are the
    subnetworks' results from the source down, and `given` has the user's voltage limits, if any.
    Raise InputError for an unusable connection, and where the power flow has no solution.
    """
    outcomes, added_va = place_connections(connections, outcomes, network)
    touched = {
        outcome.area.cut_from or outcome.area.supply.bus
        for outcome in outcomes
        if not added_va or any(c.key in added_va for c in outcome.case.data.area.customers)
    }
    parts = [o for o in outcomes if (o.area.cut_from or o.area.supply.bus) in touched]
    studies = {outcome: study for outcome in parts if (study := study_of(outcome, network, given))}
    if added_va and (lost := [outcome for outcome in parts if outcome not in studies]):
        raise InputError(
            f"Area {lost[0].area.name}: has no power flow. See its warnings for the cause."
        )
    try:
        solved = _solve_with_added(studies, added_va)
        voltages = pd.concat(
            [_voltage_table(part, o.area.name) for o, part in solved.items()], ignore_index=True
        )
    except ConvergenceError:
        raise InputError(
            "The lines cannot carry these connections at all. Give less power, in kW."
        ) from None
    loadings = pd.concat(
        [_loading_table(part, o, network) for o, part in solved.items()], ignore_index=True
    )
    is_outside = np.any(
        [(part.after.margins_volt < 0).any(axis=(0, 2)) for part in solved.values()], axis=0
    )
    fits = is_outside.mean() <= ALLOWED_SHARE and (loadings["loading_percent"] <= 100).all()
    is_sure = (
        (voltages["lowest_from_volt"] >= voltages["low_limit_volt"]).all()
        and (voltages["highest_to_volt"] <= voltages["high_limit_volt"]).all()
        and (loadings["loading_to_percent"] <= 100).all()
    )
    return WhatIf(
        voltages, loadings, float(100 * is_outside.mean()), bool(fits), bool(fits and is_sure)
    )


def _solve_with_added(
    studies: dict[Outcome, Study], added_va: Mapping[str, np.ndarray]
) -> dict[Outcome, _BeforeAfter]:
    """Return each subnetwork's power flow before and after adding `added_va`, by customer key.

    The added powers are summed towards the source, from each subnetwork into the one that it was
    cut from. The topmost busbar's voltage falls by their drop in the supply's impedance, and the
    voltage changes are then passed back downstream.
    """
    by_phase_va: dict[str, np.ndarray] = {}  # by the key of a section
    extra_va, feeding = {}, {}
    for outcome, study in reversed(studies.items()):
        extra = np.zeros(study.s_va.shape, complex)
        for customer, shares in zip(study.customers, study.shares, strict=True):
            extra += np.outer(added_va[customer.key], shares) if customer.key in added_va else 0
        for key in [c.key for c in outcome.area.customers if c.key in by_phase_va]:
            feeding[key], loads = outcome, study.loads_of(key)
            extra[:, loads] += by_phase_va[key] @ study.vectors[loads].T
        extra_va[outcome], on_phase = extra, np.abs(study.vectors)
        supply = outcome.area.supply
        by_phase_va[draw_key(supply, supply.bus)] = extra @ (
            on_phase / on_phase.sum(axis=1)[:, None]
        )
    solved: dict[Outcome, _BeforeAfter] = {}
    for outcome, before in studies.items():
        after, std_volt = replace(before, s_va_added=extra_va[outcome]), 0.0
        if parent := feeding.get(key := draw_key(outcome.area.supply, outcome.area.supply.bus)):
            above, loads = solved[parent], solved[parent].before.loads_of(key)
            ratio = above.after.volts[:, loads] / above.before.volts[:, loads] - 1
            after = replace(
                after, busbar_volt=before.busbar_volt * (1 + ratio @ above.before.vectors[loads])
            )
            std_volt = float(
                _added_std_volt(above, np.abs(ratio).argmax(axis=0), np.array(loads)).max()
            )
        for _ in range(0 if parent else SUPPLY_SWEEPS):
            drop_volt = _added_amp(before, after, slice(None)) @ before.vectors @ before.z_ohm[0].T
            after = replace(after, busbar_volt=before.busbar_volt - drop_volt)
        solved[outcome] = _BeforeAfter(before, after, std_volt)
    return solved


def _added_amp(before: Study, after: Study, steps: np.ndarray | slice) -> np.ndarray:
    """Return [step, load]: the change of the loads' currents from `before` to `after`."""
    return after.amps(steps) - before.amps(steps)


def _added_std_volt(
    part: _BeforeAfter, steps: np.ndarray, loads: np.ndarray, whole: bool = True
) -> np.ndarray:
    """Return the standard deviation of the voltage change that the new connections cause.

    Entry k is for `loads[k]` at `steps[k]`. It covers the impedance errors on the `whole` path from
    the source, or else only those upstream of the busbar.
    """
    study, amps = part.after, _added_amp(part.before, part.after, steps)
    assert study.errors_ohm is not None
    errors_ohm = study.errors_ohm[:, 0] * (not study.circuit.grid.supply.section)
    in_supply = np.einsum("kp,dpq,kq->dk", study.vectors[loads], errors_ohm, amps @ study.vectors)
    errors = np.einsum("dkl,kl->dk", study.gain_errors[:, loads], amps) if whole else in_supply
    turned = (errors * np.exp(-1j * np.angle(study.volts[steps, loads]))).real
    return np.hypot(np.sqrt(np.mean(turned**2, axis=0)), part.above_std_volt)


def _voltage_table(part: _BeforeAfter, area: str) -> pd.DataFrame:
    """Return a table of the 1st and the 99th percentile over time of each terminal's voltage.

    It has them before the new connections, and after them with 95% intervals. It also has the
    voltage limits, and the percentage of steps that are then outside them.
    """
    study, loads = part.after, part.after.watched
    data = study.case.data
    names = {customer.key: customer.name for customer in study.customers}
    columns: dict[str, Any] = {
        "customer": [names[data.loads[load].key] for load in loads],
        "phase": [terminal_label(data.loads[load].port[1]) for load in loads],
        "area": area,
    }
    for side, name in enumerate(("lowest", "highest")):
        steps, was = (
            np.argpartition(s.margins_volt[side], s.rank, axis=0)[s.rank]
            for s in (study, part.before)
        )
        volt = np.abs(study.volts[steps, loads]).astype(float)
        std_volt = np.sqrt(np.mean(study.volt_errors(steps, loads) ** 2, axis=0))
        half_volt = INTERVAL_STDS * np.hypot(
            std_volt, _added_std_volt(part, steps, loads, whole=False)
        )
        columns |= {
            f"{name}_before_volt": np.abs(part.before.volts[was, loads]).astype(float),
            f"{name}_volt": volt,
            f"{name}_from_volt": volt - half_volt,
            f"{name}_to_volt": volt + half_volt,
        }
    columns["outside_percent"] = 100 * (study.margins_volt < 0).any(axis=0).mean(axis=0)
    columns["low_limit_volt"], columns["high_limit_volt"] = study.limits_volt[:, loads]
    return pd.DataFrame(columns)


def _loading_table(part: _BeforeAfter, outcome: Outcome, network: Network) -> pd.DataFrame:
    """Return a table of loadings in percent of the rating, before and after the new connections.

    The transformer and each segment's weakest line have a row, if rated. A loading is the 99th
    percentile over time of the largest phase current, with a 95% interval.
    """
    before, after = (Planning(s, network, outcome, {}).loading() for s in (part.before, part.after))
    (was_amp, _), (amp, std_amp) = before.peak_amp(), after.peak_amp()
    percent = 100 / after.rating_amp
    return pd.DataFrame({
        "element": after.names, "area": outcome.area.name, "rating_amp": after.rating_amp,
        "loading_before_percent": was_amp * percent, "loading_percent": amp * percent,
        "loading_from_percent": (amp - INTERVAL_STDS * std_amp).clip(0) * percent,
        "loading_to_percent": (amp + INTERVAL_STDS * std_amp) * percent,
    })  # fmt: skip
