"""P and Q from current, apparent power, power factor or angle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..layouts.series import Series
from ..words.context import Context
from ..words.hints import column_option, name_of
from ..words.vocabulary import KIND_NAMES
from . import reactive
from .instants import Derivation, derivation, is_instant_beside
from .signs import STRAY_SHARE

Values = dict[str, np.ndarray]  # by kind; "gross_p" and "gross_s" are import plus export
Sources = dict[tuple[str, str], Series]  # by phase and kind
_FACTORS = ("pf", "pf_export", "pf_leading")
_ANGLES = (*_FACTORS, "lag", "lead", "angle_i")
_LINE_PAIRS = ("ab", "bc", "ca")
AGREEING_SHARE = 0.8  # of the signs; one of an instant and one of a mean differ near zero


def complete_powers(
    meter: dict[str, Values], sources: Sources, context: Context
) -> dict[str, Derivation]:
    """Fill in the P and Q that a meter's phases lack. Return by phase what may rest on instants."""
    derivations = {}
    for phase, values in meter.items():
        # A power factor for the whole meter serves each of its phases.
        angled = phase if values.keys() & _ANGLES else ""
        kinds = {kind: one for (label, kind), one in sources.items() if label == angled}
        if "p" in values and "pf_export" in kinds and not (values["p"] < 0).any():
            values["p"] = np.where(meter[angled]["pf_export"] < 0, -values["p"], values["p"])
            context.accounted.add(kinds["pf_export"].header)
        if "p" in values and "q" in values:
            if is_instant_beside(sources[phase, "q"], sources[phase, "p"]):
                derivations[phase] = Derivation(sources[phase, "p"], sources[phase, "q"], True)
            continue
        size = next((kind for kind in ("p", "s", "i") if kind in values), None)
        if size is None:
            continue
        with context.collecting():
            turn = _unit_power(meter.get(angled, {}), kinds, values[size], size == "p", context)
            if turn is None:
                if size != "p" and "p" not in meter.get("", {}):
                    sources[phase, size].record_unused("there is no angle or power factor", context)
                continue
            angles = [one for kind, one in kinds.items() if kind not in ("p", "q", "v", "s", "i")]
            context.accounted.update(one.header for one in [*angles, sources[phase, size]])
            if size != "p":
                s_va = values["s"] if size == "s" else _apparent(phase, meter, sources, context)
                values["p"] = _active(s_va, turn, sources[phase, size], angles[0], context)
                values.setdefault("q", np.abs(s_va) * turn.imag)
            elif _add_reactive(phase, values, turn, angles[0], sources, context):
                continue
            power = values["p"] if size == "p" else s_va
            derivations[phase] = derivation(sources[phase, size], angles[0], power, turn)
    return derivations


def _signs_agree(negative: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two readings are negative at the same steps, and so both mean export."""
    return bool((negative & other).sum() > AGREEING_SHARE * (negative | other).sum())


def _active(
    s_va: np.ndarray, turn: np.ndarray, size: Series, angle: Series, context: Context
) -> np.ndarray:
    """Return S cos(phi) in W, as export where the current or S, the angle, or both say so."""
    what = f"{KIND_NAMES[size.quantity.kind]} {size.header!r}"
    other = f"{KIND_NAMES[angle.quantity.kind]} {angle.header!r}"
    flows = (np.abs(s_va) > 0) & np.isfinite(turn)
    by_size, by_angle = flows & (s_va < 0), flows & (turn.real < -reactive.LOWEST_FACTOR)
    if by_size.any() and by_angle.any():
        context.note("Two minus signs were taken to mean one export", f"{what} and {other}")
        # A stray sign near zero power is noise; the signs that carry power must agree.
        p_w = np.nan_to_num(np.abs(s_va * turn.real))
        if p_w[by_size & by_angle].sum() < AGREEING_SHARE * p_w[by_size | by_angle].sum():
            context.doubts.append(
                f"The {what} and the {other} both have signs, which disagree on the direction of "
                "the power. Export the active power, or only one of the two with a sign."
            )
    return np.abs(s_va * turn.real) * np.where((s_va < 0) | (turn.real < 0), -1, 1)


def _add_reactive(
    phase: str, values: Values, turn: np.ndarray, angle: Series, sources: Sources, context: Context
) -> bool:
    """Add Q to the `values` of a phase that has P, and return whether S bears it out."""
    p_w, power = values["p"], sources[phase, "p"]
    values["q"] = reactive.q_from_angle(p_w, turn)
    if power.quantity.sampling == "instant":
        return False
    name = f"{KIND_NAMES[angle.quantity.kind]} {angle.header!r}"
    is_instant = angle.quantity.sampling == "instant"
    size = sources.get((phase, "s")) or ("v" in values and sources.get((phase, "i")))
    if size and size.quantity.sampling != "instant" and angle.phase == phase:
        gross_w = values.get("gross_p", np.abs(p_w))
        s_va = values["s"] if "s" in values else values["v"] * values["i"]
        s_va = values.get("gross_s", np.abs(s_va))
        if reactive.is_mean_apparent(gross_w, s_va, turn):
            if is_instant or reactive.contradicts_powers(p_w, s_va, turn):
                context.note(
                    f"Q was worked out from P and {size.header!r}, since the {name} is not that "
                    "of the mean powers",
                    angle.meter,
                )
                context.accounted.add(size.header)
                values["q"] = reactive.q_from_apparent(gross_w, s_va, turn)
                if "gross_p" not in values and (p_w < 0).any():
                    values["q"] = reactive.without_peaks(values["q"])
            return True
    return False


def _apparent(
    phase: str, meter: dict[str, Values], sources: Sources, context: Context
) -> np.ndarray:
    current = sources[phase, "i"]
    labels = [phase] if "v" in meter[phase] else []
    if not labels and phase:
        labels = [pair for pair in _LINE_PAIRS if "v" in meter.get(pair, {})]
    if not labels or any(sources[label, "v"].quantity.unit == "pu" for label in labels):
        raise InputError(
            f"{current.place}: the current of meter {current.label} gives no power without the "
            f"volts of that phase. Add them, or give {column_option(current.header, 'ignore')}."
        )
    v_volt = np.mean([meter[label]["v"] for label in labels], axis=0)
    if labels != [phase]:
        context.note("Line-to-line volts were taken as balanced to find power", current.meter)
        v_volt = v_volt / np.sqrt(3)
    context.note("Power was worked out from voltage and current", current.meter)
    return np.where(v_volt > 0, v_volt, np.nan) * meter[phase]["i"]


def _unit_power(
    values: Values, sources: dict[str, Series], size: np.ndarray, is_active: bool, context: Context
) -> np.ndarray | None:
    """Return cos(phi) + j sin(phi), with phi the lag of the current behind its voltage.

    `size` is P if `is_active`, or else S or the current. Its signs tell what the factor's mean.
    """
    if "angle_i" in values and "angle_v" in values:
        return np.exp(1j * np.radians(values["angle_v"] - values["angle_i"]))
    for kind, sign in (("lag", 1), ("lead", -1)):
        if kind in values:
            turn = np.exp(1j * sign * np.radians(values[kind]))
            _check_reference(sources[kind], turn, context)
            return turn
    for kind in _FACTORS:
        if kind in values:
            return _from_factor(values[kind], sources[kind], size, is_active, context)
    if "angle_i" in values:
        one = sources["angle_i"]
        raise InputError(
            f"{one.place}: without a voltage angle, the sign of this angle is not known. Give "
            f"{_as_kind(one, 'lag')} if it is positive for an inductive load, or "
            f"{_as_kind(one, 'lead')} if it is negative."
        )
    return None


def _as_kind(one: Series, kind: str) -> str:
    return column_option(one.header, name_of(replace(one.quantity, kind=kind)))


def _check_reference(one: Series, turn: np.ndarray, context: Context) -> None:
    if context.mapped(one.header):
        return
    context.note("Angles were taken as positive for an inductive load", repr(one.header))
    mean = np.nanmean(turn)
    if one.phase in ("b", "c") and abs(mean) > 0.8 and 85 < abs(np.angle(mean, deg=True)) < 140:
        raise InputError(
            f"{one.place}: the angles seem to be counted from phase a. Give each current's angle "
            "to its own voltage, or add the voltage angles; if they are right as they are, give "
            f"{_as_kind(one, 'lag')}."
        )


def _from_factor(
    factor: np.ndarray, one: Series, size: np.ndarray, is_active: bool, context: Context
) -> np.ndarray:
    if np.median(np.abs(one.values)) > 1.5:
        factor = factor / 100
    if (np.abs(factor) > 1.01).any():
        row = one.rows[np.argmax(np.abs(one.values))]
        raise InputError(f"{one.place}, row {row}: a power factor is at most 1. Correct the cell.")
    kind, negative = one.quantity.kind, factor < 0
    if kind == "pf" and negative.any():
        flows = (np.abs(size) > 0) & ~np.isnan(factor)
        exports = _signs_agree(negative & flows, (size < 0) & flows)
        if not (is_active or exports or (size < 0).mean() > STRAY_SHARE):
            raise InputError(
                f"{one.place}: a negative power factor may mean export or a leading current. Give "
                f"{_as_kind(one, 'pf_export')} or {_as_kind(one, 'pf_leading')}."
            )
        kind = "pf_leading" if not exports and (negative & (size > 0)).any() else "pf_export"
    cos = np.minimum(np.abs(factor), 1)
    sin = np.sqrt(1 - cos**2)
    if kind == "pf_leading":
        context.note("A negative power factor was taken as capacitive", repr(one.header))
        return cos + 1j * np.where(negative, -sin, sin)
    context.note("Reactive power from a power factor was taken as inductive", repr(one.header))
    return np.where(negative, -cos, cos) + 1j * sin
