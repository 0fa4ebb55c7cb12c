"""Gathers aligned series into `Readings`, with P, Q and voltage for each meter and phase."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..layouts.series import Series
from ..powers.instants import Derivation, settle_instant_angles
from ..powers.netting import net_value
from ..powers.phasors import Values, complete_powers
from ..readings import PHASE_LABELS, Readings
from ..words import limits
from ..words.context import Context
from .clock import as_index

_KINDS = ("p", "q", "v")


def settle_voltage_units(series: list[Series], context: Context) -> None:
    """Set the unit of each voltage series that has none: per unit if near 1, or else volts."""
    for one in series:
        if one.quantity.kind == "v" and one.quantity.unit is None:
            live = one.values[one.values > 0]
            per_unit = live.size > 0 and 0.7 < np.median(live) < 1.3
            one.quantity = replace(one.quantity, unit="pu" if per_unit else "v")
            if per_unit:
                context.note("Taken as per unit (see --voltage-unit)", repr(one.header))


def to_readings(
    series: list[Series], zone: dt.tzinfo | None, origin: str, context: Context
) -> Readings:
    """Return time-aligned series as arrays of P, Q and voltage, [step, meter and phase].

    Import and export are netted, missing powers are derived from currents and angles, and totals
    that repeat their phases are dropped. `origin` names the file in messages.
    """
    times_ns = _all_times(series)
    meters: dict[str, dict[tuple[str, str], list[Series]]] = {}
    for one in series:
        meters.setdefault(one.meter, {}).setdefault((one.phase, one.quantity.kind), []).append(one)
    max_channels = len({(one.meter, one.phase) for one in series})
    limits.check_size(
        origin, len(times_ns) * max_channels, limits.MAX_GRID_CELLS, "steps times channels"
    )

    def on_steps(one: Series) -> np.ndarray:
        """Return a series' values on the common time axis, with NaN where it has no reading."""
        if len(one.times_ns) == len(times_ns):
            return one.values
        values = np.full(len(times_ns), np.nan)
        values[np.searchsorted(times_ns, one.times_ns)] = one.values
        return values

    grids = {kind: np.full((len(times_ns), max_channels), np.nan) for kind in _KINDS}
    channels: list[tuple[str, str, bool]] = []
    derivations: dict[int, Derivation] = {}
    for name, registers in meters.items():
        meter: dict[str, Values] = {}
        for (phase, kind), same in registers.items():
            meter.setdefault(phase, {})[kind] = net_value(same, on_steps, times_ns, context)
            if kind in ("p", "s") and len(same) > 1 and (phase, "q") not in registers:
                gross = np.nansum([np.abs(on_steps(one)) for one in same], axis=0)
                meter[phase][f"gross_{kind}"] = np.where(
                    np.isnan(meter[phase][kind]), np.nan, gross
                )
        sources = {key: same[0] for key, same in registers.items()}
        derived = complete_powers(meter, sources, context)
        _prefer_measured_total(name, meter, sources, context)
        _drop_repeated_totals(name, meter, context)
        for phase in sorted(meter, key=PHASE_LABELS.index):
            if kinds := meter[phase].keys() & _KINDS:
                for kind in kinds:
                    grids[kind][:, len(channels)] = meter[phase][kind]
                    context.accounted.update(one.header for one in registers.get((phase, kind), ()))
                per_unit = "v" in kinds and sources[phase, "v"].quantity.unit == "pu"
                if phase in derived and "q" in kinds:
                    derivations[len(channels)] = derived[phase]
                channels.append((name, phase, per_unit))
    context.stop_on_faults()
    guessed_q = settle_instant_angles(derivations, grids["q"], context)

    read = ~(np.isnan(grids["p"]) & np.isnan(grids["q"]) & np.isnan(grids["v"])).all(axis=1)
    if not read.any():
        raise InputError(f"{origin}: holds no power and no voltage. Check the export.")
    if not read.all() or len(channels) < max_channels:
        grids = {kind: grid[read, : len(channels)] for kind, grid in grids.items()}
    names, phases, per_units = zip(*channels, strict=True)
    set_points = frozenset(one.meter for one in series if one.quantity.set_point)
    return Readings(
        as_index(times_ns[read], zone),
        names,
        phases,
        grids["p"],
        grids["q"],
        grids["v"],
        np.array(per_units),
        origin,
        context.notes(),
        guessed_q=guessed_q,
        set_points=set_points,
        already_scaled=frozenset(
            (one.meter, one.quantity.kind)
            for one in series
            if one.meter in set_points and not one.quantity.set_point
        ),
    )


def _all_times(series: list[Series]) -> np.ndarray:
    """Return the sorted union of all the series' times, in ns."""
    longest = max((one.times_ns for one in series), key=len, default=np.empty(0, np.int64))
    others = []
    for one in series:
        if one.times_ns is not longest and not np.array_equal(one.times_ns, longest):
            at = np.searchsorted(longest, one.times_ns).clip(max=len(longest) - 1)
            others.append(one.times_ns[longest[at] != one.times_ns])
    return np.unique(np.concatenate([longest, *others]))


def _prefer_measured_total(
    name: str, meter: dict[str, Values], sources: dict[tuple[str, str], Series], context: Context
) -> None:
    """Delete a meter's phase powers derived from currents if they contradict its measured total.

    Currents seldom have a sign, so they can turn an export into an import.
    """
    powered = [phase for phase in "abc" if "p" in meter.get(phase, {})]
    derived = [phase for phase in powered if (phase, "p") not in sources]
    if not derived or ("", "p") not in sources:
        return
    total_w, summed_w = meter[""]["p"], np.sum([meter[phase]["p"] for phase in powered], axis=0)
    # 10% plus 50 W allows for rounded currents, and 5% of the steps for chance misses.
    if np.mean(np.abs(total_w - summed_w) > 0.1 * np.abs(total_w) + 50) > 0.05:
        context.note("Power from currents disagrees with the measured total, which was kept", name)
        for phase in derived:
            del meter[phase]["p"]
            if (phase, "q") not in sources:
                del meter[phase]["q"]


def _drop_repeated_totals(name: str, meter: dict[str, Values], context: Context) -> None:
    """Remove a meter's total P or Q at the steps where its phases give it too, in place.

    It would otherwise count twice. With fewer than three phases, the total is removed only if it
    agrees with their sum.
    """
    phases = [meter[phase] for phase in "abc" if phase in meter]
    for kind in ("p", "q"):
        if (
            not phases
            or kind not in meter.get("", {})
            or not all(kind in values for values in phases)
        ):
            continue
        total, summed = meter[""][kind], np.sum([values[kind] for values in phases], axis=0)
        known = ~np.isnan(summed)
        # With fewer than three phases, the total may hold power that they do not, so it must
        # agree with them to within rounding (5% plus 5 W).
        if len(phases) == 3 or np.allclose(total[known], summed[known], 0.05, 5, equal_nan=True):
            if (known & ~np.isnan(total)).any():
                context.note("Totals were left out where the phases give the same power", name)
            meter[""][kind] = np.where(known, np.nan, total)
            if np.isnan(meter[""][kind]).all():
                del meter[""][kind]
